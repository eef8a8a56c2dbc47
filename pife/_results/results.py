"""`Results`, the base class of what every model's ``fit`` returns.

This file holds the documented interface, and the modules beside it do the work. An estimator's
subclass supplies the abstract methods: its factors, its predictions and its `Description`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._diagnostics.cd_test import Residuals, plain_cd_test, random_sign_cd_test
from pife._inference.bootstrap import Symmetric
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import HypothesisTest, Inference
from pife._messages import warning_once
from pife._options import checked_keywords, first_or_named, flag, significance, some_of
from pife._regression.regression import Regression
from pife._regression.variation import Variation
from pife._report.fit_report import Description, EventStudyReport
from pife._report.plots.estimates import plot_bootstrap, plot_coefficients
from pife._report.plots.event_study import plot_event_study
from pife._report.plots.factors import plot_factors, plot_scree
from pife._report.tables.maketables_view import MaketablesView
from pife._report.tables.summary import Summary
from pife._results.contrasts import contrast_table, tidy_table, wald_test
from pife._results.description import report_on
from pife._results.event_study import EventStudy
from pife._results.factors import Factors
from pife._results.long_run import long_run_table
from pife._results.nonlinear import delta_method
from pife._results.pretrend import PretrendInference
from pife._results.rows import data_with_columns, reserve_memory, unweighted_resids
from pife._sample.panel import Panel
from pife._sample.sample import Sample
from pife._typing import Floats, FrameLike, Seed
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Attributes that users of other packages or models look for, and where to find what they want.
_ELSEWHERE = {
    "f_statistic": "Use f_test('a = b = 0').",
    "rsquared_within": "rsquared is the share explained after the effects and factors.",
    "estimated_effects": "See factors() and fitted_values.",
    "plot_loadings": "Only PanelIFE has loading functions; see factors().loadings.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Results(ABC):
    """What every model's ``fit`` returns.

    Results are immutable, and each property returns a fresh copy. They have the attribute names
    of both linearmodels and statsmodels. Every interval and test of the coefficients uses the
    fit's own covariance and reference distribution, except `pretrend_test`.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> formula = "life ~ np.log(gdp) + EntityEffects + loadings(~ lat + lon)"
    >>> results = pife.PanelIFE.from_formula(formula, data).fit()
    >>> results.tidy().round(2)
                 estimate  std_error  statistic     df  p_value  lower  upper
    np.log(gdp)      1.17        0.7       1.67  35.61      0.1  -0.25   2.59
    >>> results.delta_method(lambda b: {"doubling": 0.693 * b["np.log(gdp)"]}).round(2)
              estimate  std_error  statistic     df  p_value  lower  upper
    doubling      0.81       0.49       1.67  35.61      0.1  -0.18   1.79
    """

    _model: Any
    _sample: Sample
    _fit: Regression
    _params: Floats  # These include any bias correction, and those of `_fit` may not.
    _inference: Inference
    _covariance: Covariance[Any]
    _inputs: CovarianceInputs
    _cov_type: str

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the formula's order."""
        return self._by_regressor(self._params, "parameter")

    @property
    def std_errors(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._by_regressor(self._inference.std_errors(self._identity), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """Each coefficient divided by its standard error."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; one is below alpha exactly when its interval excludes zero."""
        return self._by_regressor(self._inference.pvalues(self._identity, self._params), "pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        names = self._sample.names
        return pd.DataFrame(self._inference.cov, names, names, copy=True)

    @property
    def cov_type(self) -> str:
        """The kind of covariance, as given to ``fit``."""
        return self._cov_type

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value, a lag or lead, or a weight of zero."""
        return self._sample.n_dropped

    @property
    def n_entities(self) -> int:
        """The number of entities in the sample, N."""
        return self._sample.shape[0]

    @property
    def n_periods(self) -> int:
        """The number of periods in the sample, T."""
        return self._sample.shape[1]

    @property
    def df_resid(self) -> int:
        """The number of rows minus the number of free parameters, absorbed ones included."""
        return self._fit.df_resid

    @property
    def resid_ss(self) -> float:
        """The sum of squared residuals, under weights scaled to a mean of one."""
        return self._fit.resid_ss

    @property
    def rsquared(self) -> float:
        """The within R-squared: that of the regression net of the effects and factors.

        Under GLS it is unweighted, so it is below that of least squares and can be negative.
        """
        fit, total_ss = self._fit, self._fit.explained_ss + self._fit.resid_ss
        return (fit.explained_ss + (fit.resid_ss - self.resid_ss)) / total_ss

    @property
    def variation_left(self) -> pd.Series:
        """The share of each regressor, net of two-way effects, that survives the projection.

        Near zero, the basis, trends or factors absorb most of what would identify its
        coefficient. It is NaN for a regressor that two-way effects absorb.
        """
        return self._by_regressor(self._variation().shares, "variation_left")

    @property
    def resids(self) -> pd.Series:
        """The residuals, not weighted, in the order of the data's rows.

        They are indexed by entity and period. To set them beside a flat frame, use `augment`.
        """
        return unweighted_resids(self._panel("resids"), self._weighted_resids)

    @property
    def fitted_values(self) -> pd.Series:
        """The dependent variable minus the residuals, so the effects and factors are included."""
        panel = self._panel("fitted_values")
        return self.resids.rsub(panel.by_row(panel.data.endog)).rename("fitted_values")

    def augment(self) -> pd.DataFrame:
        """Return the data that the model was given, with its fitted values and residuals.

        Returns
        -------
        pandas.DataFrame
            The rows in their own order and under their own index, with the columns ``fitted``
            and ``resid`` added. Both are NaN in a row that was dropped.
        """
        panel = self._panel("augment()")
        return data_with_columns(panel, {"fitted": self.fitted_values, "resid": self.resids})

    @abstractmethod
    def factors(self, n_factors: int | None = None) -> Factors:
        """Return the factors and loadings."""

    @abstractmethod
    def predict(self, data: FrameLike = None) -> pd.Series:
        """Predict the dependent variable in the fitted periods."""

    @property
    def summary(self) -> Summary:
        """The summary table. ``summary()`` works too."""
        return Summary(report_on(self))

    @checked_keywords
    def conf_int(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Return confidence intervals, by default at 95%.

        Parameters
        ----------
        alpha : float, optional
            One minus the coverage, as in statsmodels: 0.05 for 95%.
        level : float, optional
            The coverage, as in linearmodels: 0.95 for 95%.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        below, above = self._inference.margins(self._identity, significance(alpha, level))
        limits = {"lower": self._params - below, "upper": self._params + above}
        return pd.DataFrame(limits, self._sample.names)

    @checked_keywords
    def tidy(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Return the table of coefficients as numbers.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_error``, ``statistic``, ``df``, ``p_value``,
            ``lower`` and ``upper``. ``df`` is NaN under the bootstrap.
        """
        alpha = significance(alpha, level)
        return tidy_table(self._inference, self._identity, self._params, self._sample.names, alpha)

    @checked_keywords
    def contrast(
        self, combinations: Any, alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients, with their intervals.

        Parameters
        ----------
        combinations : str, list of str or array_like
            Such as ``"con - gov"``, or one row of weights for each combination. An
            equation such as ``"con + gov = 1"`` stands for its left side minus its right.
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row for each combination, with the columns of `tidy`.
        """
        alpha, names = significance(alpha, level), self._sample.names
        return contrast_table(self._inference, self._params, names, combinations, alpha)

    @checked_keywords
    def wald_test(
        self, restriction: Any = None, value: Any = None, *, formula: Any = None
    ) -> HypothesisTest:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restriction : str, list of str or array_like
            Such as ``"con = gov = 0"``, or the matrix R of R b = r.
        value : array_like, optional
            The vector r that goes with a matrix; zero by default.
        formula : str or list of str, optional
            The name in linearmodels for a `restriction` in words.

        Returns
        -------
        HypothesisTest

        Notes
        -----
        The reference distribution follows the covariance: the HTZ approximation under
        CR2, the draws under the bootstrap, chi-square under the plug-in, and F otherwise.
        """
        if (restriction is None) == (formula is None):
            raise OptionError("Give the restriction once, as in wald_test('x1 = x2 = 0').")
        given = formula if restriction is None else restriction
        return wald_test(self._inference, self._params, self._sample.names, given, value)

    @checked_keywords
    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions one at a time, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Such as ``"x1 = x2"``; the matrix R of R b = 0; or the pair (R, r).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the fit's own p-values and intervals. `contrast` gives a frame instead.
            ``df_denom`` and ``dist_args`` hold each restriction's degrees of freedom, which
            are NaN under the bootstrap.
        """
        from pife._results.statsmodels_tests import TTestResults

        return TTestResults(self._inference, self._params, self._sample.names, r_matrix)

    @checked_keywords
    def f_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the p-value of `wald_test`. ``df_denom`` is infinite if that test is
            chi-square, and NaN under the bootstrap, whose p-value comes from the draws.
        """
        from pife._results.statsmodels_tests import as_f_test

        return as_f_test(self.wald_test(r_matrix))

    @checked_keywords
    def delta_method(
        self,
        function: Callable[[pd.Series], Any],
        alpha: float | None = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Estimate a smooth function of the coefficients.

        Parameters
        ----------
        function : callable
            Takes the coefficients as a Series, and returns a number, a list, a dict or a
            Series, as in ``lambda b: {"peak": -b["age"] / (2 * b["I(age ** 2)"])}``.
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row for each value, with the columns of `tidy`. Under a bootstrap the function
            is applied to every draw; otherwise it is linearised at the estimates.
        """
        return delta_method(self._inference, self.params, function, significance(alpha, level))

    @checked_keywords
    def long_run(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Estimate the long-run effect of a permanent change in each regressor.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row for each regressor, named without its lags, as `delta_method` gives it.

        Notes
        -----
        The effect is the sum of the regressor's coefficients, divided by one minus the sum of
        those on the outcome's lags. Every spelling of a model gives the same effect, as the
        error-correction form ``diff(y) ~ lag(y) + lag(x) + diff(x)`` does. Columns that are lags
        or differences of one another are found from the data. If the outcome's lag is interacted
        or enters nonlinearly, use `delta_method`.
        """
        alpha = significance(alpha, level)
        return long_run_table(self._inference, self._params, self._sample, alpha)

    @checked_keywords
    def event_study(
        self, alpha: float | None = None, *, level: float | None = None, term: str | None = None
    ) -> pd.DataFrame:
        """Return the effects of the formula's ``event`` term, by the time since the event.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.
        term : str, optional
            Which study, if there are several: such as ``"event(first):female"``.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, indexed by ``event_time``. The reference has an estimate of
            zero. Under ``by_cohort=True`` the cohorts are averaged, weighted by their rows.
            ``attrs["pretrend_test"]`` holds the fields of `pretrend_test`, if that is defined.
        """
        return self._event_study(term).table(significance(alpha, level))

    @checked_keywords
    def pretrend_test(self, *, term: str | None = None) -> HypothesisTest:
        """Test jointly that the effects in `event_study` are zero before the event.

        Parameters
        ----------
        term : str, optional
            As in `event_study`.

        Returns
        -------
        HypothesisTest
            The HTZ test under CR2 on the fit's clusters, whatever covariance the fit has; GLS
            keeps its own. Where CR2 is not available, it is the fit's `wald_test`, with a warning.
        """
        with warning_once(self._warned):
            return self._event_study(term).pretrend_test()

    @checked_keywords
    def cd_test(self, *, draws: int = 1, seed: Seed = 0, plain: bool = False) -> HypothesisTest:
        """Test the residuals for correlation across entities, by default with random signs.

        Parameters
        ----------
        draws : int
            How many sets of signs to draw. One gives Juodis and Reese's (2022) statistic,
            which is normal and has little power. More give a multiple of the sum of their
            squares, which is about chi-square; 30 are enough.
        seed : int, Generator or None
            For the signs.
        plain : bool
            Whether to use Pesaran's test, with no signs. It is refused once period effects,
            a basis, factors or averages are removed, as it is then invalid.

        Returns
        -------
        HypothesisTest

        Notes
        -----
        The test with signs assumes errors that are serially uncorrelated and of equal variance
        over time, and no more periods than entities. Otherwise it rejects too often, and more
        so with many draws. `PanelIFE` allows factors to remain in its residuals, so there a
        rejection only rules out the covariances ``"unadjusted"`` and ``"robust"``.
        """
        layout, is_plain = self._panel("cd_test()").layout, flag("plain", plain)
        with self._needs_rows("cd_test()", grids=7 if is_plain else 5):
            dense, fit = layout.dense(self._weighted_resids), self._fit
            resids = Residuals(dense, layout, fit.has_residuals, self.df_resid, *self._absorbed())
            if is_plain:
                return plain_cd_test(resids, draws)
            return random_sign_cd_test(resids, draws, seed)

    def for_maketables(self) -> object:
        """Return a view for maketables' ``ETable``, with this fit's own intervals and effects."""
        report = report_on(self)
        self._warn_if_unconverged("its column in maketables' table")
        return MaketablesView(report)

    @checked_keywords
    def plot_coefficients(
        self,
        ax: Axes | None = None,
        *,
        variables: Sequence[str] | None = None,
        level: float = 0.95,
        panels: bool = False,
    ) -> Any:
        """Plot the coefficients with their intervals. For several fits, see `compare`.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        variables : list of str, optional
            The coefficients to show. By default, all.
        level : float
            The intervals' coverage.
        panels : bool
            Whether each coefficient gets a panel with a scale of its own. Use it where their
            sizes differ. `ax` and the result are then arrays of axes.

        Returns
        -------
        matplotlib.axes.Axes
        """
        alpha = significance(None, level)
        table = self.tidy(alpha).loc[some_of("variables", variables, self._sample.names)]
        return plot_coefficients(ax, pd.concat({"": table}), alpha, in_panels=panels)

    @checked_keywords
    def plot_event_study(
        self, ax: Axes | None = None, *, level: float = 0.95, term: str | None = None
    ) -> Axes:
        """Plot ``event_study(level=level, term=term)``. For several fits, see `compare`."""
        alpha = significance(None, level)
        return plot_event_study(ax, {"Estimate": self._event_study_report(term, alpha)}, alpha, {})

    @checked_keywords
    def plot_bootstrap(
        self, ax: Axes | None = None, *, variable: str | None = None, level: float = 0.95
    ) -> Axes:
        """Plot the bootstrap's draws of one coefficient, by default the first."""
        name = first_or_named("variable", variable, self._sample.names)
        alpha, inference = significance(None, level), self._inference
        if not isinstance(inference, Symmetric):
            raise OptionError("This fit has no draws to plot. Use fit(cov_type='bootstrap').")
        position = self._sample.names.index(name)
        row, deviations = self.tidy(alpha).iloc[position], inference.deviations[:, position]
        return plot_bootstrap(ax, row, deviations, alpha, inference.reference)

    @checked_keywords
    def plot_factors(self, ax: Axes | None = None, *, n_factors: int | None = None) -> Axes:
        """Plot ``factors(n_factors)`` over time."""
        return plot_factors(ax, self.factors(n_factors).factors)

    @checked_keywords
    def plot_scree(self, ax: Axes | None = None, *, n_factors: int | None = None) -> Axes:
        """Plot the eigenvalues behind ``factors(n_factors)``."""
        factors = self.factors(n_factors)
        return plot_scree(ax, factors.eigenvalues, factors.n_factors)

    @property
    def bse(self) -> pd.Series:
        """The name in statsmodels for `std_errors`."""
        return self.std_errors

    @property
    def tvalues(self) -> pd.Series:
        """The name in statsmodels for `tstats`."""
        return self.tstats

    @property
    def resid(self) -> pd.Series:
        """The name in statsmodels for `resids`."""
        return self.resids

    @property
    def fittedvalues(self) -> pd.Series:
        """The name in statsmodels for `fitted_values`."""
        return self.fitted_values

    def cov_params(self) -> pd.DataFrame:
        """Return `cov`, as in statsmodels."""
        return self.cov

    if not TYPE_CHECKING:  # Otherwise mypy would accept any misspelt attribute.

        def __getattr__(self, name: str) -> object:
            if name in _ELSEWHERE:
                raise AttributeError(f"{type(self).__name__} has no {name!r}. {_ELSEWHERE[name]}")
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    @abstractmethod
    def _describe(self) -> Description:
        """Say what the estimator did, for the summary and for `compare`."""

    @abstractmethod
    def _variation(self) -> Variation:
        """Measure how much of each regressor is left once the effects and factors are removed."""

    @abstractmethod
    def _absorbed(self) -> tuple[Floats, int]:
        """Return the columns (T, k) fitted to each entity, and the number fitted to each period."""

    def _warn_if_unconverged(self, use: str) -> None:  # noqa: B027
        """Warn if the fit did not converge, for a `use` that has no place for a note."""

    def _event_study(self, term: str | None) -> EventStudy:
        with warning_once(self._warned):
            return EventStudy.of(
                self._inference, lambda: self._pretrend, self._params, self._sample, term
            )

    def _event_study_report(self, term: str | None, alpha: float) -> EventStudyReport:
        with warning_once(self._warned):
            return self._event_study(term).report(alpha)

    @cached_property
    def _warned(self) -> set[str]:
        """The warnings about these results that their methods have given."""
        return set()

    @cached_property
    def _pretrend(self) -> PretrendInference:
        return PretrendInference.of(self._fit, self._inference, self._inputs)

    @property
    def _weighted_resids(self) -> Floats:
        """The residuals times the square-root weights, in the panel's layout."""
        return self._fit.rows.resid

    @property
    def _identity(self) -> Floats:
        return np.eye(len(self._params))

    def _by_regressor(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._sample.names, name=name, copy=True)

    def _needs_rows(self, purpose: str, *, grids: int = 0) -> AbstractContextManager[None]:
        return reserve_memory(self._panel(purpose), purpose, grids)

    def _panel(self, purpose: str) -> Panel:
        return self._sample.in_memory(purpose)
