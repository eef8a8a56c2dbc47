"""The table of several fits side by side, and the readers that check the options of `compare`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pife._options import checked_keywords, flag, probability, whole_number
from pife._report.fit_report import FitReport
from pife._report.tables.content import (
    CellGrid,
    NumericText,
    Row,
    TableContent,
    UserText,
    decimals,
    join,
    number,
)
from pife._report.tables.formats import Printable
from pife._report.tables.latex_table import latex_table
from pife.exceptions import OptionError

PRECISIONS = {
    "std_errors": "Standard errors in parentheses.",
    "tstats": "T-statistics in parentheses.",
    "pvalues": "P-values in parentheses.",
    "intervals": "Each fit's own {:g}% confidence intervals in brackets.",
}
_COLUMNS = {
    "std_errors": "std_error",
    "tstats": "statistic",
    "pvalues": "p_value",
    "intervals": "lower",
}
_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 100


@dataclass(frozen=True)
class ComparedFit:
    """One column of the comparison: a tidy `table` of coefficients, and `facts` for the foot.

    Unlike a `FitReport`, it can describe another package's fit, and keeps no data in memory.
    `rsquared` is NaN if the fit has none.
    """

    table: pd.DataFrame
    dependent: str
    rsquared: float
    facts: Mapping[str, str]
    converged: bool = True
    on_one_cluster: Sequence[str] = ()

    @classmethod
    def of(cls, report: FitReport, alpha: float, labels: Mapping[str, str]) -> ComparedFit:
        """Make the column for one of pife's fits, with the user's `labels` for variables."""
        description = report.description
        method = description.facts.get("Method", "")
        words = (word if word.isupper() else word.lower() for word in method.split())
        unsaid = (word for word in words if word not in description.estimator.split())
        estimator, table = " ".join([description.estimator, *unsaid]), report.tidy(alpha)
        facts = {
            **description.facts,
            "Estimator": estimator,
            "Entities": report.entities,
            "Time periods": NumericText(report.n_periods),
            "No. Observations": NumericText(report.nobs),
        }
        if not table.empty:
            facts["Cov. Estimator"] = report.cov_name
            if report.clustered_by:
                facts["Clustered by"] = join(", ", (labels.get(n, n) for n in report.clustered_by))
        if report.weights is not None:
            facts["Weights"] = labels.get(report.weights, report.weights)
        if report.n_clusters is not None:
            facts["Clusters"] = NumericText(report.n_clusters)
        if facts.get("Bias correction") == "None":
            del facts["Bias correction"]
        for row, terms in report.terms.items():
            labelled = (join(":", (labels.get(name, name) for name in term)) for term in terms)
            facts[row] = join(", ", labelled)
        rsquared = np.nan if report.rsquared is None else report.rsquared
        return cls(
            table, report.dependent, rsquared, facts, description.converged, report.on_one_cluster
        )

    def foot_cells(self, labels: Mapping[str, str], digits: int) -> dict[str, str]:
        """Return every cell that the foot of the table can show for this fit, by its row."""
        return {
            **self.facts,
            "Dep. Variable": labels.get(self.dependent, self.dependent),
            "R-squared": decimals(self.rsquared, digits),
        }


@dataclass(frozen=True)
class Style:
    """How the coefficients are written. `stars` are significance levels, the largest first."""

    precision: str
    stars: Sequence[float]
    digits: int
    alpha: float


class ComparisonTable(Printable):
    """A table with a column for each of `entries`, and the rows of the `foot` at the bottom.

    `variables` maps the name of each coefficient to show to its label. Coefficients of different
    fits that have the same label share a row.
    """

    def __init__(
        self,
        entries: Mapping[str, ComparedFit],
        variables: Mapping[str, str],
        foot: Sequence[Row],
        style: Style,
    ) -> None:
        self._entries, self._style = entries, style
        self._tables = {model: _by_label(model, e.table, variables) for model, e in entries.items()}
        labels = dict.fromkeys(variables.values())
        coefficients = [row for label in labels for row in self._rows(label)]
        notes = [PRECISIONS[style.precision].format(100 * (1 - style.alpha))] if labels else []
        if labels and style.stars:
            levels = ", ".join(f"{'*' * k} p < {p:g}" for k, p in enumerate(style.stars, 1))
            notes.append(f"{levels}, by each fit's own test.")
        if failed := [name for name, entry in entries.items() if not entry.converged]:
            notes.append(join("", ["Did not converge: ", join(", ", failed), "."]))
            notes.append("Those estimates cannot be trusted.")
        if invalid := [
            join(" in ", [join(", ", shown), model])
            for model, entry in entries.items()
            if (shown := [variables[name] for name in entry.on_one_cluster if name in variables])
        ]:
            notes.append(join("", ["Rests on one entity or cluster: ", join("; ", invalid), "."]))
            notes.append("Those standard errors and tests are not valid.")
        grid = CellGrid(
            (("", *entries),),
            (tuple(coefficients), tuple(foot)),
            "l" + "c" * len(entries),
            flexible=tuple(range(len(entries) + 1)),
        )
        self._content = TableContent("", (grid,), tuple(notes))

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
        return latex_table(self._content, flag("escape", escape))

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers: the columns of ``tidy()``, indexed by model and variable."""
        tables = {str(model): table for model, table in self._tables.items()}
        return pd.concat(tables, names=["model", "variable"])

    def _rows(self, label: str) -> tuple[Row, Row]:
        """Return a coefficient's two rows: the estimates, and their precision below them."""
        cells = [
            self._cells(table.loc[label].to_dict())
            if label in table.index
            else (NumericText(),) * 2
            for table in self._tables.values()
        ]
        return (label, *(above for above, _ in cells)), ("", *(below for _, below in cells))

    def _cells(self, row: Mapping[object, float]) -> tuple[NumericText, NumericText]:
        style = self._style

        def write(column: str) -> str:
            return number(row[column], style.digits, smallest=0.5 * 10**-style.digits)

        stars = "*" * sum(row["p_value"] < level for level in style.stars)
        # Padded on the left, so that the stars do not move the digits off centre.
        above = NumericText(" " * len(stars) + write("estimate") + stars)
        if np.isnan(row[_COLUMNS[style.precision]]):
            return above, NumericText()
        if style.precision == "intervals":
            return above, NumericText(f"[{write('lower')}, {write('upper')}]")
        if style.precision == "pvalues":
            return above, NumericText(f"({row['p_value']:.{style.digits}f})")
        return above, NumericText(f"({write(_COLUMNS[style.precision])})")


def _by_label(model: str, table: pd.DataFrame, variables: Mapping[str, str]) -> pd.DataFrame:
    """Return a fit's rows for the `variables`, under their labels and in the comparison's order."""
    names: dict[str, str] = {}
    for name, label in variables.items():
        if name in table.index and names.setdefault(label, name) != name:
            raise OptionError(
                f"labels gives {names[label]!r} and {name!r} the same name, {str(label)!r}, and "
                f"the fit {str(model)!r} has both. Make them differ, or leave one out of variables."
            )
    shown = [str(label) for label in dict.fromkeys(variables.values()) if label in names]
    return table.loc[[names[label] for label in shown]].set_axis(shown)


def read_digits(digits: object) -> int:
    """Return the number of decimals."""
    number = whole_number("digits", digits, 0)
    if number > _MOST_DIGITS:
        raise OptionError(
            f"digits must be at most {_MOST_DIGITS}. For unrounded numbers, use to_frame()."
        )
    return number


def read_stars(stars: Any) -> list[float]:
    """Return the significance levels that get a star, the largest first."""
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


def read_names(option: str, names: Any) -> list[str] | None:
    """Return one name or several as a list, and None as it is."""
    if names is None:
        return None
    if isinstance(names, str):
        return [names] if names else []
    if not _is_list(names):
        raise OptionError(f"{option} must be a list of names, or None; got {names!r}.")
    return list(names)


def keyed_by_text(option: str, pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Turn the keys into text, and refuse two that then coincide, such as 1 and "1"."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if str(key) in found:
            raise OptionError(f"{option} has two keys that read {str(key)!r}. Make them differ.")
        found[str(key)] = value
    return found


def read_labels(labels: Any) -> dict[str, str]:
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
    found = keyed_by_text("labels", pairs)
    return {name: _label(name, label) for name, label in found.items()}


def _label(name: str, label: object) -> str:
    if label is None or _is_list(label):
        raise OptionError(
            f"labels gives {name!r} the label {label!r}. Give text, or leave the name out."
        )
    return UserText(label)


def read_rows(rows: Any, heads: Sequence[str], digits: int) -> list[Row]:
    """Return the user's rows, each with a cell under every one of `heads`."""
    if rows is None or (isinstance(rows, list | tuple) and not rows):
        return []
    if not isinstance(rows, Mapping):
        raise OptionError(
            "rows must be a dict with a list for each row, as in {'Controls': ['No', 'Yes']}; "
            f"got a {type(rows).__name__}."
        )
    return [
        (UserText(label), *(_cell(value, digits) for value in _in_order(label, values, heads)))
        for label, values in keyed_by_text("rows", rows.items()).items()
    ]


def _in_order(label: str, values: Any, heads: Sequence[str]) -> list[object]:
    # A set has no order, and looping over a dict or a frame gives its keys.
    """Return a user's row as a list, and refuse it unless it follows the order of the fits."""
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
        return decimals(value, digits)
    return "" if value is None else UserText(value)


def _is_list(value: object) -> bool:
    """Whether `value` holds several items. Text does not, nor does an array with no axes."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return several and getattr(value, "ndim", 1) != 0
