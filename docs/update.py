"""Write the examples' output, the studies' tables and the figures into the manual's pages.

    python docs/update.py [--check] [page ...]

The pages are plain Markdown, so that they can be read in the repository. Cog fills in whatever
stands between two of its comments, by running the code in the first. That code can call `run` for
the example just above, the functions of studies/show.py for a table, and `figure` for a plot.
With --check nothing is written, and the command fails if a page is out of date.
"""

import argparse
import contextlib
import difflib
import inspect
import io
import os
import re
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from cogapp import Cog
from studies import show

import pife

DOCS = Path(__file__).parent.resolve()
_WIDTH = 100


class Page:
    """One page, whose examples share their variables as the cells of a notebook do."""

    def __init__(self, path: Path, *, check: bool) -> None:
        self._path, self._check = path.resolve(), check
        self._variables: dict[str, object] = {}
        self._examples: Iterator[str] = iter(
            re.findall(
                r"^```python\n((?:(?!```).*\n)*)```\n\n<!-- \[\[\[cog run\(",
                path.read_text("utf-8"),
                re.MULTILINE,
            )
        )

    def update(self) -> bool:
        """Rewrite the page, or print how it is out of date; return False if it still is."""
        old, new = self._path.read_text("utf-8"), io.StringIO()
        cog = Cog()
        cog.options.print_output = True
        names = {"run": self.run, "figure": self.figure, "show": show, "api": api, "pife": pife}
        # An example may write files.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            cog.process_file(io.StringIO(old), new, self._path.name, names)
        if not self._check:
            self._path.write_text(new.getvalue(), "utf-8", newline="\n")
            return True
        lines = (text.splitlines(keepends=True) for text in (old, new.getvalue()))
        sys.stdout.writelines(difflib.unified_diff(*lines, str(self._path), "as it should be"))
        return old == new.getvalue()

    def run(self, figure: str | None = None, description: str = "") -> None:
        """Run the next example, and print its output, its warnings and any figure."""
        output = io.StringIO()

        def show_warning(message: Warning, category: type, *_: object) -> None:
            print(textwrap.fill(f"{category.__name__}: {message}", _WIDTH), file=output)

        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(output),
            pd.option_context("display.width", _WIDTH, "display.max_columns", 20),
        ):
            warnings.simplefilter("always", pife.exceptions.PifeWarning)
            warnings.showwarning = show_warning
            exec(next(self._examples), self._variables)
        if text := "\n".join(line.rstrip() for line in output.getvalue().splitlines()):
            print(f"\n```text\n{text}\n```\n")
        if figure:
            self.figure(figure, description)
        assert not plt.get_fignums(), "give run() a name and a description for the figure"

    def figure(self, name: str, description: str) -> None:
        """Store the current figure, and print the link to it."""
        assert plt.get_fignums(), f"nothing was drawn for {name}"
        file = DOCS / "figures" / f"{name}.png"
        # Pixels depend on the fonts and on matplotlib's version, so a check only draws the figure.
        plt.savefig(io.BytesIO() if self._check else file, dpi=100, bbox_inches="tight")
        plt.close("all")
        print(f"\n![{description}]({Path(os.path.relpath(file, self._path.parent)).as_posix()})\n")


def api(*things: object, without: type = object) -> None:
    """Print a table of functions, or of one class's members that it adds to those of `without`."""
    members = {thing.__name__: thing for thing in things}
    if len(things) == 1 and inspect.isclass(things[0]):
        names = [name for name in dir(things[0]) if not hasattr(without, name)]
        members = {name: getattr(things[0], name) for name in names if not name.startswith("_")}
    rows = {
        f"`{name}{'()' * inspect.isroutine(member)}`": " ".join(
            (inspect.getdoc(member) or "").partition("\n\n")[0].replace("``", "`").split()
        )
        for name, member in members.items()
    }
    show.table(pd.Series(rows, name="Purpose").rename_axis("Name").to_frame(), align=False)


def pages() -> list[Path]:
    """List the pages in which something is generated."""
    return [path for path in sorted(DOCS.glob("*/*.md")) if "[[[cog" in path.read_text("utf-8")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--check", action="store_true", help="fail if a page is out of date")
    options = parser.parse_args()
    plt.switch_backend("agg")
    done = [Page(path, check=options.check).update() for path in options.pages or pages()]
    sys.exit(not all(done))
