"""Set the results of pife and of other packages side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pife._inference.clusters import count_clusters
from pife._options import checked_keywords, one_of, significance, some_of
from pife._report.convergence import warn_unconverged
from pife._report.plots.estimates import plot_coefficients
from pife._report.plots.event_study import plot_event_study
from pife._report.tables.comparison import (
    PRECISIONS,
    ComparisonTable,
    Entry,
    Style,
    by_text,
    decimals,
    name_list,
    own_labels,
    own_rows,
    star_levels,
)
from pife._report.tables.content import Figure, Own, Row, join
from pife._results.base import Results
from pife._results.foreign import read_foreign
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_STATS = (
    *("Dep. Variable", "Estimator", "Loadings", "Observed factors", "Factors"),
    *("Bias correction", "Effects", "Cov. Estimator", "Entities", "No. Observations"),
)
_OTHER_STATS = ("Basis", "Functions (J)", "Basis rank", "Time periods", "Clusters", "R-squared")


class Comparison(ComparisonTable):
    """What `compare` returns: a table that prints, exports and plots.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> plain = "life ~ np.log(gdp) + EntityEffects"
    >>> ours = pife.PanelIFE.from_formula(plain + " + loadings(~ lat + lon)", data).fit()
    >>> bais = pife.PCIFE.from_formula(plain + " + TimeEffects", data, n_factors=1).fit()
    >>> table = pife.compare({"P-IFE": ours, "PC-IFE": bais})
    >>> table.to_frame()[["estimate", "lower", "upper"]].round(2)
                        estimate  lower  upper
    model  variable
    P-IFE  np.log(gdp)      1.17  -0.25   2.59
    PC-IFE np.log(gdp)      1.29   0.21   2.37
    """

    # Only the fits with an event study are kept, as a fit holds its data.
    _studies: dict[str, Results]
    _labels: dict[str, str]

    @property
    def summary(self) -> Comparison:
        """The table itself, under the name that linearmodels gives it."""
        return self

    @checked_keywords
    def plot(self, ax: Axes | None = None, *, panels: bool = False) -> Any:
        """Plot each fit's coefficients with its own intervals, as `Results.plot_coefficients`."""
        return plot_coefficients(ax, self.to_frame(), self._style.alpha, in_panels=panels)

    @checked_keywords
    def plot_event_study(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Overlay the fits' event studies, as `Results.plot_event_study`."""
        for name in self._entries:
            if name not in self._studies:
                raise OptionError(
                    f"The fit {name!r} is not one of pife's with an event(...) term. Leave it out; "
                    "two-way fixed effects are PCIFE with both effects and n_factors=0."
                )
        return plot_event_study(ax, self._studies, term, self._style.alpha, self._labels)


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
        Results of pife's models, linearmodels' panel models, statsmodels' linear regressions or
        pyfixest. A dict's keys head the columns, and a list's are numbered.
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
        ``"No. Observations"``. There are also ``"Basis"``, ``"Functions (J)"``,
        ``"Basis rank"``, ``"Time periods"``, ``"R-squared"``, and for pife's fits ``"Clusters"``,
        the number of entities or groups that the covariance clusters by, periods aside.
    rows : dict, optional
        Rows of your own, with a value or None for each fit: ``{"Hausman p": [None, 0.03]}``.
    digits : int
        The number of decimals, up to 100.
    alpha, level : float, optional
        The intervals' level, as in `Results.conf_int`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> plain = "life ~ np.log(gdp) + EntityEffects"
    >>> ours = pife.PanelIFE.from_formula(plain + " + loadings(~ lat + lon)", data).fit()
    >>> bais = pife.PCIFE.from_formula(plain + " + TimeEffects", data, n_factors=1).fit()
    >>> pife.compare({"P-IFE": ours, "PC-IFE": bais}, digits=2, stars=False, stats=[])
    ===============================
                   P-IFE     PC-IFE
    -------------------------------
    np.log(gdp)     1.17      1.29
                   (0.70)    (0.55)
    ===============================
    Standard errors in parentheses.
    """
    style = Style(
        one_of("precision", precision, PRECISIONS),
        star_levels(stars),
        decimals(digits),
        significance(alpha, level),
    )
    labels = own_labels(labels)
    fits = _named(results)
    entries = {name: _entry(name, fit, style, labels) for name, fit in fits.items()}
    known = list(dict.fromkeys(name for entry in entries.values() for name in entry.table.index))
    shown = some_of("variables", name_list("variables", variables), known)
    names = {name: labels.get(name, name) for name in shown}
    if len(set(names.values())) < len(names):
        raise OptionError("labels gives two coefficients the same name. Make them differ.")
    foot = _stats(list(entries.values()), name_list("stats", stats))
    foot += own_rows(rows, list(entries), style.digits)
    comparison = Comparison(entries, names, foot, style)
    comparison._studies = {name: fit for name, fit in fits.items() if _has_events(fit)}
    comparison._labels = labels
    return comparison


def _has_events(fit: Any) -> bool:
    return isinstance(fit, Results) and any(c.event for c in fit._sample.spec.columns)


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
        table, facts = fit.tidy(style.alpha), _facts(fit, labels)
        dependent, rsquared = fit._sample.spec.formula.dependent.name, fit.rsquared
    else:
        found = read_foreign(name, fit, style.alpha)
        table = found.table
        facts = found.facts
        dependent = found.dependent
        rsquared = found.rsquared
    facts["Dep. Variable"] = labels.get(dependent, dependent)
    facts["R-squared"] = Figure("" if np.isnan(rsquared) else f"{rsquared:.{style.digits}f}")
    failed = isinstance(fit, Results) and warn_unconverged(
        fit, f"The fit {name!r}", "its column of the table"
    )
    return Entry(table, facts, converged=not failed)


def _facts(fit: Results, labels: Mapping[str, str]) -> dict[str, str]:
    description, formula = fit._describe(), fit._sample.spec.formula
    method = description.facts.get("Method", "")
    estimator = f"{description.estimator} {method if method.isupper() else method.lower()}"
    facts = {
        **description.facts,
        "Estimator": estimator.strip(),
        "Cov. Estimator": fit._inference.name,
        "Entities": Figure(fit.n_entities),
        "Time periods": Figure(fit.n_periods),
        "No. Observations": Figure(fit.nobs),
    }
    if hasattr(fit._covariance, "clusters"):
        facts["Clusters"] = Figure(count_clusters(fit._clusters, fit._fit.has_residuals))
    if facts.get("Bias correction") == "None":
        del facts["Bias correction"]
    for row, inside in [
        ("Loadings", formula.loadings),
        ("Observed factors", formula.observed_factors),
    ]:
        if inside:
            terms = (join(":", (labels.get(f.name, f.name) for f in t)) for t in inside)
            facts[row] = join(", ", terms)
    return facts
