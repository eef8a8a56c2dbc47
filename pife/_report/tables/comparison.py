"""Several fits side by side.

Checks on the options of a comparison.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pife._options import checked_keywords, flag, probability, whole_number
from pife._report.tables.content import CellGrid, Figure, Own, Row, TableContent, join, number
from pife._report.tables.formats import Printable
from pife._report.tables.latex_table import latex_table
from pife.exceptions import OptionError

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
        grid = CellGrid(
            (("", *entries),),
            (tuple(coefficients), tuple(foot)),
            "l" + "c" * len(entries),
            flexible=tuple(range(len(entries) + 1)),
        )
        self._layout = TableContent("", (grid,), tuple(notes))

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


_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 100


def decimals(digits: object) -> int:
    """Return the number of decimals."""
    number = whole_number("digits", digits, 0)
    if number > _MOST_DIGITS:
        raise OptionError(
            f"digits must be at most {_MOST_DIGITS}. For unrounded numbers, use to_frame()."
        )
    return number


def star_levels(stars: Any) -> list[float]:
    """Return the levels that earn a star, the largest first."""
    if isinstance(stars, bool | np.bool_):
        return list(_STARS) if stars else []
    if isinstance(stars, np.ndarray):
        stars = stars.tolist()
    if stars is None or isinstance(stars, str | Mapping):
        raise OptionError(
            f"stars must be True, False or a list of levels, as in [0.05, 0.01]; got {stars!r}."
        )
    levels = stars if _is_list(stars) else [stars]
    return sorted({probability("Each of stars", level) for level in levels}, reverse=True)


def name_list(option: str, names: Any) -> list[str] | None:
    """Return one name or several as a list, and None as it is."""
    if names is None:
        return None
    if isinstance(names, str):
        return [names] if names else []
    if not _is_list(names):
        raise OptionError(f"{option} must be a list of names, or None; got {names!r}.")
    return list(names)


def by_text(option: str, pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Key by text, where one of the keys 1 and "1" would silently replace the other."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if str(key) in found:
            raise OptionError(f"{option} has two keys that read {str(key)!r}. Make them differ.")
        found[str(key)] = value
    return found


def own_labels(labels: Any) -> dict[str, str]:
    """Return each name's label, from a dict, a Series or a list of pairs."""
    if labels is None:
        return {}
    given: Any = labels.items() if isinstance(labels, Mapping | pd.Series) else labels
    pairs = list(given) if _is_list(given) else [given]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise OptionError(
            "labels must be a dict from names to labels, as in {'gdp': 'GDP per head'}; got a "
            f"{type(labels).__name__}."
        )
    found = by_text("labels", pairs)
    return {name: _label(name, label) for name, label in found.items()}


def _label(name: str, label: object) -> str:
    if label is None or _is_list(label):
        raise OptionError(
            f"labels gives {name!r} the label {label!r}. Give text, or leave the name out."
        )
    return Own(label)


def own_rows(rows: Any, heads: Sequence[str], digits: int) -> list[Row]:
    """Return the user's rows, each with a cell under every one of `heads`."""
    if rows is None or (isinstance(rows, list | tuple) and not rows):
        return []
    if not isinstance(rows, Mapping):
        raise OptionError(
            "rows must be a dict with a list for each row, as in {'Controls': ['No', 'Yes']}; "
            f"got a {type(rows).__name__}."
        )
    return [
        (Own(label), *(_cell(value, digits) for value in _in_order(label, values, heads)))
        for label, values in by_text("rows", rows.items()).items()
    ]


def _in_order(label: str, values: Any, heads: Sequence[str]) -> list[object]:
    # A set has no order, and looping over a dict or a frame gives its keys.
    ordered = _is_list(values) and not isinstance(values, Mapping | set | frozenset | pd.DataFrame)
    if not ordered or not isinstance(values, Collection) or len(values) != len(heads):
        raise OptionError(
            f"The row {label!r} needs a list of {len(heads)}: a value or None for each fit."
        )
    keys = list(map(str, values.index)) if isinstance(values, pd.Series) else list(heads)
    if set(keys) == set(heads) and keys != list(heads):
        raise OptionError(f"The row {label!r} has the fits in another order. Put it in theirs.")
    return list(values)


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float):
        return Figure(f"{value:.{digits}f}")
    return "" if value is None else Own(value)


def _is_list(value: object) -> bool:
    """Whether `value` holds several things. An array with no axes only claims to."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return several and getattr(value, "ndim", 1) != 0
