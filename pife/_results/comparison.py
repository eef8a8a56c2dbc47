"""`compare`, which sets the results of pife and of other packages side by side.

This module reads the fits and the options. `_report.tables.comparison` lays out the table.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pife._options import checked_keywords, one_of, significance, some_of
from pife._report.plots.estimates import plot_coefficients
from pife._report.plots.event_study import plot_event_study
from pife._report.tables.comparison import (
    PRECISIONS,
    ComparedFit,
    ComparisonTable,
    Style,
    keyed_by_text,
    read_digits,
    read_labels,
    read_names,
    read_rows,
    read_stars,
)
from pife._report.tables.content import Row, UserText
from pife._results.base import BaseResults
from pife._results.foreign import read_foreign
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_STATS = (
    *("Dep. Variable", "Estimator", "Loadings", "Observed factors", "Factors", "Instruments"),
    *("First-stage F", "Controls", "Anticipation", "Bias correction", "Effects", "Weights"),
    *("Cov. Estimator", "Clustered by", "Entities", "No. Observations"),
)
_OTHER_STATS = (
    *("Basis", "Functions (J)", "Basis rank", "Time periods", "Clusters", "R-squared"),
    *("Effective F", "Conditional F"),
)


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

    # Only the fits with an event study are kept, because a fit keeps its data in memory.
    _studies: dict[str, BaseResults]
    _labels: dict[str, str]

    @property
    def summary(self) -> Comparison:
        """The table itself, under the name that linearmodels gives it."""
        return self

    @checked_keywords
    def plot(self, ax: Axes | None = None, *, panels: bool = False) -> Any:
        """Plot each fit's coefficients with its own intervals, as `Results.plot_coefficients`."""
        if (table := self.to_frame()).empty:
            raise OptionError("None of these fits has a coefficient to plot. Add a regressor.")
        return plot_coefficients(ax, table, self._style.alpha, in_panels=panels)

    @checked_keywords
    def plot_event_study(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Overlay the fits' event studies, as `Results.plot_event_study`."""
        for name in self._entries:
            if name not in self._studies:
                raise OptionError(
                    f"The fit {name!r} is neither a Counterfactual nor one of pife's with an "
                    "event(...) term. Leave it out; two-way fixed effects are PCIFE with both "
                    "effects and n_factors=0."
                )
        alpha = self._style.alpha
        studies = {
            name: fit._event_study_report(term, alpha) for name, fit in self._studies.items()
        }
        return plot_event_study(ax, studies, alpha, self._labels)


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
        Results of pife's models, linearmodels' panel and IV models, statsmodels' linear regressions
        or pyfixest. A dict's keys head the columns, and a list's are numbered.
    precision : {"std_errors", "intervals", "tstats", "pvalues"}
        What is printed under each coefficient. Intervals and p-values are each fit's own.
    stars : bool or list of float
        The significance levels that get a star; True means 0.1, 0.05 and 0.01.
    labels : dict, optional
        Names to print in place of the variables' own. Any that no fit has are not used.
        Coefficients of different fits share a row if they have the same label.
        For labels in LaTeX, see `Comparison.as_latex`.
    variables : list of str, optional
        The coefficients to show, in order. By default, all.
    stats : list of str, optional
        The rows at the foot, in order. By default, whichever apply of ``"Dep. Variable"``,
        ``"Estimator"``, ``"Loadings"``, ``"Observed factors"``, ``"Factors"``,
        ``"Instruments"``, ``"First-stage F"``, ``"Controls"``, ``"Anticipation"``,
        ``"Bias correction"``, ``"Effects"``, ``"Weights"``, ``"Cov. Estimator"``,
        ``"Clustered by"``, ``"Entities"`` and ``"No. Observations"``. ``"Controls"`` counts the
        regressors of a `Counterfactual`. There are also ``"Effective F"``, ``"Conditional F"``,
        ``"Basis"``, ``"Functions (J)"``, ``"Basis rank"``, ``"Time periods"``, ``"R-squared"``, and
        for pife's fits ``"Clusters"``, the number of entities or groups that the covariance
        clusters by, not counting periods.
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
        read_stars(stars),
        read_digits(digits),
        significance(alpha, level),
    )
    labels = read_labels(labels)
    fits = _named(results)
    entries = {name: _read_fit(name, fit, style.alpha, labels) for name, fit in fits.items()}
    known = list(dict.fromkeys(name for entry in entries.values() for name in entry.table.index))
    chosen = read_names("variables", variables)
    shown = known if chosen is None else some_of("variables", chosen, known)
    names = {name: labels.get(name, name) for name in shown}
    facts = [entry.foot_cells(labels, style.digits) for entry in entries.values()]
    foot = _foot_rows(facts, read_names("stats", stats))
    foot += read_rows(rows, list(entries), style.digits)
    comparison = Comparison(entries, names, foot, style)
    comparison._studies = {
        name: fit
        for name, fit in fits.items()
        if isinstance(fit, BaseResults) and fit._has_event_study
    }
    comparison._labels = labels
    return comparison


def _foot_rows(facts: list[dict[str, str]], stats: Sequence[str] | None) -> list[Row]:
    """Return the rows that `stats` names, or by default the usual ones that any fit has."""
    if stats is None:
        stats = [label for label in _DEFAULT_STATS if any(label in of_fit for of_fit in facts)]
    chosen = some_of("stats", stats, _DEFAULT_STATS + _OTHER_STATS) if len(stats) else []
    return [(label, *(of_fit.get(label, "") for of_fit in facts)) for label in chosen]


def _named(results: Any) -> dict[str, Any]:
    """Key the fits by their column heads, which are numbers if the user gave a list."""
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise OptionError(
            "compare takes a dict or a list of results, as in compare({'P-IFE': a, 'PC-IFE': b})."
        )
    if isinstance(results, Mapping):
        return {
            UserText(name): fit for name, fit in keyed_by_text("results", results.items()).items()
        }
    return {f"({number})": fit for number, fit in enumerate(results, 1)}


def _read_fit(name: str, fit: Any, alpha: float, labels: Mapping[str, str]) -> ComparedFit:
    if not isinstance(fit, BaseResults):
        return read_foreign(name, fit, alpha, labels)
    return ComparedFit.of(fit._report(), alpha, labels)
