"""Sphinx settings. Nothing is run here: update.py has written the output into the pages."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import pife

project, author, release = "pife", "The pife developers", pife.__version__
copyright = author

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints", "jupyter_execute"]
default_role = "py:obj"
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_math_renderer = "mathml"
html_theme = "pydata_sphinx_theme"
html_title = "pife"
html_show_sourcelink = False
# Tables need the width more than short pages need a list of their sections.
html_theme_options = {"secondary_sidebar_items": []}
html_static_path, html_css_files = ["_static"], ["tables.css"]


def _write_mathml(translator, node):
    """Write MathML, which browsers set themselves, so that the manual needs no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # As in TeX, a slash has no space around it.
    mathml = mathml.replace("<mo>&#x0002F;", '<mo lspace="0" rspace="0">&#x0002F;')
    translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _add_contents(_, name, source):
    """Give each index the table of contents that its first table shows to a reader of the file."""
    if name.rpartition("/")[2] == "index":
        pages = re.findall(r"^\| \[.*?\]\((.*?)\) \|", source[0], re.MULTILINE)
        pages += ["docstrings"] * (name == "reference/index")
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def setup(app):
    """Register the renderer and the tables of contents."""
    app.connect("source-read", _add_contents)
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
