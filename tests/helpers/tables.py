"""Names that are hard to print, and checks of the HTML and LaTeX that hold them."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import pandas as pd
import pytest

import pife
from tests.helpers.panels import make_panel

AWKWARD = ["<b>x</b>", "a_b%&#$c", "=1+1", "[k]^~\\{"]


def awkward_results():
    data = make_panel()
    exog = pd.DataFrame(dict(zip(AWKWARD, [data.x1, data.x2, data.w, data.w**2], strict=True)))
    return pife.PanelIFE(data.y.rename("@y<i>"), exog, data.z1.rename("z_<u>")).fit()


def html_text(html):
    """Return the tags and the pieces of text that a browser would find."""
    parser, tags, text = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(html)
    return tags, text


def assert_compiles(latex, folder):
    if not shutil.which("pdflatex"):
        stop = pytest.fail if os.environ.get("PIFE_REQUIRE_LATEX") else pytest.skip
        stop("pdflatex is not installed")
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (folder / "table.tex").write_text(f"{preamble}\n{latex}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert b"Missing character" not in (folder / "table.log").read_bytes()
