"""Set the results of pife and of linearmodels side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._options import checked_keywords, one_of, significance, some_of
from pife._plots.estimates import plot_coefficients
from pife._results.base import Results
from pife._tables.comparison import PRECISIONS, ComparisonTable, Entry, Style
from pife._tables.convergence import warn_unconverged
from pife._tables.layout import Figure, Own, Row, join
from pife._tables.options import by_text, decimals, name_list, own_labels, own_rows, star_levels
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_STATS = (
    *("Dep. Variable", "Estimator", "Loadings", "Observed factors", "Factors"),
    *("Bias correction", "Effects", "Cov. Estimator", "Entities", "No. Observations"),
)
_OTHER_STATS = ("Basis", "Functions (J)", "Basis rank", "Time periods", "R-squared")


class Comparison(ComparisonTable):
    """What `compare` returns: a table that prints, exports and plots."""

    @property
    def summary(self) -> Comparison:
        """The table itself, under the name that linearmodels gives it."""
        return self

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each fit's coefficients with its own intervals, and return the axes."""
        return plot_coefficients(ax, self.to_frame(), self._style.alpha)


@checked_keywords
def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    precision: str = "std_errors",
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | None = None,
    variables: Sequence[str] | None = None,
    stats: Sequence[str] | None = None,
    rows: Mapping[str, Sequence[object]] | None = None,
    digits: int = 4,
    alpha: float | None = None,
    level: float | None = None,
) -> Comparison:
    """Put several fits in one table.

    Parameters
    ----------
    results : dict or list
        Results of pife's models or of linearmodels' panel models. A dict's keys head the
        columns, and a list's are numbered.
    precision : {"std_errors", "intervals", "tstats", "pvalues"}
        What stands under each coefficient. Intervals and p-values are each fit's own.
    stars : bool or list of float
        The levels that earn a star; True means 0.1, 0.05 and 0.01.
    labels : dict, optional
        Names to print in place of the variables' own. Any that no fit has are not used.
        For labels in LaTeX, see `Comparison.as_latex`.
    variables : list of str, optional
        The coefficients to show, in order. By default, all.
    stats : list of str, optional
        The rows at the foot, in order. By default, whichever apply of ``"Dep. Variable"``,
        ``"Estimator"``, ``"Loadings"``, ``"Observed factors"``, ``"Factors"``,
        ``"Bias correction"``, ``"Effects"``, ``"Cov. Estimator"``, ``"Entities"`` and
        ``"No. Observations"``. There are also
        ``"Basis"``, ``"Functions (J)"``, ``"Basis rank"``, ``"Time periods"`` and ``"R-squared"``.
    rows : dict, optional
        Rows of your own, with a value or None for each fit: ``{"Hausman p": [None, 0.03]}``.
    digits : int
        The number of decimals, up to 100.
    alpha, level : float, optional
        The intervals' level, as in `Results.conf_int`.

    Returns
    -------
    Comparison
    """
    style = Style(
        one_of("precision", precision, PRECISIONS),
        star_levels(stars),
        decimals(digits),
        significance(alpha, level),
    )
    labels = own_labels(labels)
    entries = {name: _entry(name, fit, style, labels) for name, fit in _named(results).items()}
    known = list(dict.fromkeys(name for entry in entries.values() for name in entry.table.index))
    shown = some_of("variables", name_list("variables", variables), known)
    names = {name: labels.get(name, name) for name in shown}
    if len(set(names.values())) < len(names):
        raise OptionError("labels gives two coefficients the same name. Make them differ.")
    foot = _stats(list(entries.values()), name_list("stats", stats))
    foot += own_rows(rows, list(entries), style.digits)
    return Comparison(entries, names, foot, style)


def _stats(entries: list[Entry], stats: Sequence[str] | None) -> list[Row]:
    if stats is None:
        stats = [label for label in _DEFAULT_STATS if any(label in e.facts for e in entries)]
    chosen = some_of("stats", stats, _DEFAULT_STATS + _OTHER_STATS) if len(stats) else []
    return [(label, *(entry.facts.get(label, "") for entry in entries)) for label in chosen]


def _named(results: Any) -> dict[str, Any]:
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise OptionError(
            "compare takes a dict or a list of results, as in compare({'P-IFE': a, 'PC-IFE': b})."
        )
    if isinstance(results, Mapping):
        return {Own(name): fit for name, fit in by_text("results", results.items()).items()}
    return {f"({number})": fit for number, fit in enumerate(results, 1)}


def _entry(name: str, fit: Any, style: Style, labels: Mapping[str, str]) -> Entry:
    if isinstance(fit, Results):
        description, formula = fit._describe(), fit._sample.recipe.formula
        table, dependent, shape = fit.tidy(style.alpha), formula.dependent.name, fit._sample.shape
        facts = {**description.facts, "Cov. Estimator": fit._inference.name}
        method = facts.get("Method", "")
        estimator = f"{description.estimator} {method if method.isupper() else method.lower()}"
        if facts.get("Bias correction") == "None":
            del facts["Bias correction"]
        for row, inside in [("Loadings", formula.loadings), ("Observed factors", formula.factors)]:
            if inside:
                terms = (join(":", (labels.get(f.name, f.name) for f in t)) for t in inside)
                facts[row] = join(", ", terms)
    else:
        table, facts = _read_linearmodels(name, fit, style.alpha)
        estimator, dependent = fit.name, str(fit.model.dependent.vars[0])
        shape = int(fit.entity_info["total"]), int(fit.time_info["total"])
    sizes = {"Entities": shape[0], "Time periods": shape[1], "No. Observations": int(fit.nobs)}
    head = {"Dep. Variable": labels.get(dependent, dependent), "Estimator": estimator.strip()}
    facts["R-squared"] = Figure(f"{fit.rsquared:.{style.digits}f}")
    facts |= {label: Figure(size) for label, size in sizes.items()}
    failed = warn_unconverged(fit, f"The fit {name!r}", "its column of the table")
    return Entry(table, head | facts, converged=not failed)


def _read_linearmodels(name: str, fit: Any, alpha: float) -> tuple[pd.DataFrame, dict[str, str]]:
    from linearmodels.panel.results import PanelResults

    if not isinstance(fit, PanelResults):
        raise OptionError(
            f"{name!r} is a {type(fit).__name__}. compare takes what .fit() returns, from "
            "pife's models or from linearmodels' panel models."
        )
    columns = {
        "estimate": fit.params,
        "std_error": fit.std_errors,
        "statistic": fit.tstats,
        "df": float(fit.df_resid) if fit._debiased else np.inf,
        "p_value": fit.pvalues,
    }
    effects = getattr(fit, "included_effects", [])
    facts = {"Effects": ", ".join(effects) or "None", "Cov. Estimator": str(fit._cov_type)}
    return pd.DataFrame(columns).join(fit.conf_int(1 - alpha)).rename(index=str), facts
