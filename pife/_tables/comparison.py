"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pife._options import checked_keywords, flag
from pife._tables.formats import Printable
from pife._tables.latex_table import latex_table
from pife._tables.layout import Figure, Grid, Layout, Row, join, number

PRECISIONS = {
    "std_errors": "Standard errors in parentheses.",
    "tstats": "T-statistics in parentheses.",
    "pvalues": "P-values in parentheses.",
    "intervals": "Each fit's own {:g}% confidence intervals in brackets.",
}
_COLUMNS = {"std_errors": "std_error", "tstats": "statistic", "pvalues": "p_value"}


@dataclass(frozen=True)
class Entry:
    """One fit: its coefficients with the columns of ``tidy()``, and its facts."""

    table: pd.DataFrame
    facts: Mapping[str, str]
    converged: bool = True


@dataclass(frozen=True)
class Style:
    """How the coefficients are written. `stars` are levels, the largest first."""

    precision: str
    stars: Sequence[float]
    digits: int
    alpha: float


class ComparisonTable(Printable):
    """The table of `entries`, with a row for each of `variables`, a name and its label."""

    def __init__(
        self,
        entries: Mapping[str, Entry],
        variables: Mapping[str, str],
        foot: Sequence[Row],
        style: Style,
    ) -> None:
        self._entries, self._variables, self._style = entries, variables, style
        coefficients = [row for name, label in variables.items() for row in self._rows(name, label)]
        notes = [PRECISIONS[style.precision].format(100 * (1 - style.alpha))]
        if style.stars:
            levels = ", ".join(f"{'*' * k} p < {p:g}" for k, p in enumerate(style.stars, 1))
            notes.append(f"{levels}, by each fit's own test.")
        if failed := [name for name, entry in entries.items() if not entry.converged]:
            notes.append(join("", ["Did not converge: ", join(", ", failed), "."]))
            notes.append("Those estimates cannot be trusted.")
        grid = Grid(
            (("", *entries),),
            (tuple(coefficients), tuple(foot)),
            "l" + "c" * len(entries),
            flexible=tuple(range(len(entries) + 1)),
        )
        self._layout = Layout("", (grid,), tuple(notes))

    @checked_keywords
    def as_latex(self, *, escape: bool = True) -> str:
        """Return the table as LaTeX, which needs the package booktabs.

        A table that would be wider than an article's text is set tighter, and in smaller type.

        Parameters
        ----------
        escape : bool
            If False, your labels, column heads and own rows are LaTeX, and are written as
            they are. Names that have no label are escaped either way.

        Returns
        -------
        str
        """
        return latex_table(self._layout, flag("escape", escape))

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers: the columns of ``tidy()``, indexed by model and variable."""
        tables = {
            str(model): e.table.loc[[name for name in self._variables if name in e.table.index]]
            for model, e in self._entries.items()
        }
        frame = pd.concat(tables, names=["model", "variable"])
        labels = {name: str(label) for name, label in self._variables.items()}
        return frame.rename(index=labels, level="variable")

    def _rows(self, name: str, label: str) -> tuple[Row, Row]:
        cells = [
            self._cells(e.table.loc[name].to_dict()) if name in e.table.index else (Figure(),) * 2
            for e in self._entries.values()
        ]
        return (label, *(above for above, _ in cells)), ("", *(below for _, below in cells))

    def _cells(self, row: Mapping[object, float]) -> tuple[Figure, Figure]:
        style = self._style

        def write(column: str) -> str:
            return number(row[column], style.digits, smallest=0.5 * 10**-style.digits)

        stars = "*" * sum(row["p_value"] < level for level in style.stars)
        # Padded alike on both sides, so that stars do not move the digits off centre.
        above = Figure(" " * len(stars) + write("estimate") + stars)
        if style.precision == "intervals":
            return above, Figure(f"[{write('lower')}, {write('upper')}]")
        if style.precision == "pvalues":
            return above, Figure(f"({row['p_value']:.{style.digits}f})")
        return above, Figure(f"({write(_COLUMNS[style.precision])})")
