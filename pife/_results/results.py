"""`Results`, the base class of what the ``fit`` of every regression returns.

This file and `base` hold the documented interface, and the modules beside them do the work. A
subclass supplies the abstract methods: its factors, its predictions and its `Description`.
"""

from __future__ import annotations

from abc import abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._diagnostics.cd_test import Residuals, plain_cd_test, random_sign_cd_test
from pife._diagnostics.instruments import InstrumentDiagnostics
from pife._inference.bootstrap import Symmetric
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import HypothesisTest
from pife._messages import warning_once
from pife._options import checked_keywords, first_or_named, flag, significance
from pife._regression.regression import Assumption, Regression
from pife._regression.variation import Variation
from pife._report.fit_report import Description, EventStudyReport, FitReport
from pife._report.plots.estimates import plot_bootstrap
from pife._report.plots.event_study import plot_event_study
from pife._report.plots.factors import plot_factors, plot_scree
from pife._results.base import BaseResults
from pife._results.description import name_effects, report_on
from pife._results.event_study import EventStudy
from pife._results.factors import Factors
from pife._results.goodness_of_fit import (
    ALL_ZERO,
    LinearPart,
    classical_f_test,
    describe_counts,
    explained_by_intercept,
    undefined_test,
)
from pife._results.instruments import coefficient_table, read_null, strength_table
from pife._results.long_run import long_run_table
from pife._results.pretrend import PretrendInference
from pife._results.rows import data_with_columns, reserve_memory, unweighted_resids
from pife._sample.panel import Panel
from pife._typing import Floats, FrameLike, Seed
from pife.exceptions import FormulaError, IdentificationError, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Attributes that users of other packages or models look for, and where to find what they want.
_ELSEWHERE = {
    "f_pooled": "pife does not test whether the effects are needed; see loadings_test().",
    "loglik": "pife's estimators have no likelihood; see resid_ss.",
    "rsquared_inclusive": "It is the share of the outcome's variance that fitted_values explain.",
    "variance_decomposition": "Take the variances of estimated_effects and idiosyncratic.",
    "plot_loadings": "Only PanelIFE has loading functions; see factors().loadings.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Results(BaseResults):
    """What the ``fit`` of `PanelIFE`, `PCIFE` and `CCE` returns.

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

    _fit: Regression  # Its coefficients may lack a bias correction that `_params` has.
    _covariance: Covariance[Any]
    _inputs: CovarianceInputs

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
        """The R-squared of the regression net of all effects, the basis and the factors.

        Under GLS it is unweighted. There, and with instruments, it is below that of least squares
        and can be negative.
        """
        fit = self._fit
        if fit.first_stage:
            return 1 - self.resid_ss / self._net_endog_ss
        return (fit.explained_ss + (fit.resid_ss - self.resid_ss)) / self._net_endog_ss

    @property
    def rsquared_adj(self) -> float:
        """One less the ratio of `s2` to `total_ss` per degree of freedom, as in statsmodels."""
        return 1 - self.s2 * (self.df_resid + len(self._slopes)) / self.total_ss

    @property
    def rsquared_within(self) -> float:
        """The R-squared of x'b alone once each entity's means are removed, as in linearmodels.

        Period effects, the basis and factors count as unexplained, so it can be negative.
        """
        return self._linear_part("rsquared_within").rsquared_within

    @property
    def rsquared_between(self) -> float:
        """The R-squared of x'b alone for the entities' means, as in linearmodels.

        It is uncentred, unless the model was written with a constant.
        """
        return self._linear_part("rsquared_between").rsquared_between

    @property
    def rsquared_overall(self) -> float:
        """The R-squared of x'b alone over all rows, with the constant as in `rsquared_between`."""
        return self._linear_part("rsquared_overall").rsquared_overall

    @property
    def total_ss(self) -> float:
        """The outcome's sum of squares, net of any intercept, effects, basis and factors."""
        has_intercept = self._sample.spec.formula.intercept
        return self._net_endog_ss - explained_by_intercept(self._fit, has_intercept=has_intercept)

    @property
    def model_ss(self) -> float:
        """The part of `total_ss` that the regressors explain."""
        return self.total_ss - self.resid_ss

    @property
    def s2(self) -> float:
        """The residuals' variance: `resid_ss` over `df_resid`."""
        return self.resid_ss / self.df_resid

    @property
    def df_model(self) -> int:
        """The number of free parameters, absorbed ones included, as in linearmodels."""
        return self.nobs - self.df_resid

    @property
    def f_statistic(self) -> HypothesisTest:
        """The classical test that all slopes are zero, for independent errors of equal variance.

        Its statistic is NaN under GLS and the mean group. Report `f_statistic_robust` instead.
        """
        if not len(self._slopes) or Assumption.NORMAL_EQUATIONS not in self._fit.satisfies:
            return undefined_test("It needs a regressor, and least squares or 2SLS on all rows.")
        return classical_f_test(self._fit, has_intercept=self._sample.spec.formula.intercept)

    @property
    def f_statistic_robust(self) -> HypothesisTest:
        """The `wald_test` that all slopes are zero; NaN, with a note, if that is undefined."""
        if not len(self._slopes):
            return undefined_test("The model has no regressor.")
        try:
            return replace(self.wald_test(self._slopes), null=ALL_ZERO)
        except IdentificationError as error:
            return undefined_test(str(error))

    @property
    def included_effects(self) -> list[str]:
        """Which of ``"Entity"``, ``"Time"`` and ``"Entity trends"`` the model absorbs."""
        names = name_effects(self._sample.spec.formula)
        return [] if names == "None" else names.split(", ")

    @property
    def entity_info(self) -> pd.Series:
        """The mean, median, largest and least number of rows of an entity, and their number."""
        counts = self._panel("entity_info").layout.rows_per_entity
        return describe_counts(counts, "Observations per entity")

    @property
    def time_info(self) -> pd.Series:
        """The same as `entity_info`, for the periods."""
        counts = self._panel("time_info").layout.rows_per_period
        return describe_counts(counts, "Observations per time period")

    @property
    def estimated_effects(self) -> pd.DataFrame:
        """All of `fitted_values` but x'b: the effects, trends, basis and factors together.

        If the model was written with a constant, they have a mean of zero, as in linearmodels.
        """
        part = self._linear_part("estimated_effects")
        return self.resids.rsub(part.panel.by_row(part.errors)).to_frame("estimated_effects")

    @property
    def idiosyncratic(self) -> pd.DataFrame:
        """The name in linearmodels for `resids`, as a frame."""
        return self.resids.to_frame("idiosyncratic")

    @property
    def variation_left(self) -> pd.Series:
        """The share of each regressor, net of two-way effects, that survives the projection.

        Near zero, the basis, trends or factors absorb most of what would identify its
        coefficient. It is NaN for a regressor that two-way effects absorb.
        """
        shares = self._variation().shares if len(self._params) else self._params
        return self._by_regressor(shares, "variation_left")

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

    def first_stage(self) -> pd.DataFrame:
        """Measure how strong the instruments are.

        Returns
        -------
        pandas.DataFrame
            A row for each endogenous regressor. ``partial_rsquared`` is the share of it that the
            instruments explain, net of the effects and the exogenous regressors. ``f_stat`` is the
            Wald statistic over the number of instruments, and ``p_value`` its test.
            ``effective_f`` is Montiel Olea and Pflueger's, and the instruments are weak if it is
            below ``critical_value``. Those two are for a single endogenous regressor. With several
            they are NaN, and ``conditional_f`` is Sanderson and Windmeijer's. Where the
            instruments cannot be tested, the F statistics are NaN, and the summary says why.

        Notes
        -----
        This and the other diagnostics of instruments use CR2 and the HTZ test on the fit's
        clusters, or CR1 with over 500 groups. A fit with two-way, Conley's or Driscoll and Kraay's
        covariance, or with clusters that cut across entities, keeps its own.
        """
        return strength_table(self._instruments("first_stage()"))

    @checked_keywords
    def first_stage_params(
        self, alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return the instruments' coefficients in the first stage.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, indexed by ``endogenous`` and ``instrument``.
        """
        diagnostics = self._instruments("first_stage_params()")
        return coefficient_table(diagnostics, significance(alpha, level))

    @checked_keywords
    def anderson_rubin_test(self, null: Any = 0) -> HypothesisTest:
        """Test the endogenous regressors' coefficients, however weak the instruments are.

        Parameters
        ----------
        null : float, list or dict
            The coefficient under the null. With several, one for all or one for each.

        Returns
        -------
        HypothesisTest
            The test that the instruments do not explain y - w'null. With more instruments than
            endogenous regressors, it also rejects if some of them are invalid.
        """
        diagnostics = self._instruments("anderson_rubin_test()")
        with warning_once(self._warned):
            return diagnostics.anderson_rubin_test(read_null(null, diagnostics.names))

    @checked_keywords
    def anderson_rubin_set(
        self, level: float = 0.95, *, alpha: float | None = None
    ) -> list[tuple[float, float]]:
        """Return the coefficients that `anderson_rubin_test` does not reject.

        Parameters
        ----------
        level : float
            The set's coverage.
        alpha : float, optional
            One less the coverage, in its place.

        Returns
        -------
        list of (lower, upper)
            Usually one interval. With weak instruments it can be two rays or the whole line. It is
            empty if the instruments contradict one another.
        """
        diagnostics = self._instruments("anderson_rubin_set()")
        if len(diagnostics.names) > 1:
            raise OptionError(
                "anderson_rubin_set() is for one endogenous regressor. With several, test chosen "
                "values of all of them with anderson_rubin_test()."
            )
        with warning_once(self._warned):
            unless_default = None if alpha is not None and level == 0.95 else level
            return diagnostics.anderson_rubin_set(significance(alpha, unless_default))

    def overid_test(self) -> HypothesisTest:
        """Test whether the instruments agree with one another, by Hansen's J.

        Returns
        -------
        HypothesisTest
            Chi-square, under CR1 on the fit's clusters. A rejection says that an instrument is
            invalid, or that the effect differs between those whom the instruments move.
        """
        with warning_once(self._warned):
            return self._instruments("overid_test()").overid_test()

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
            dense, fit = layout.dense(self._resids_for_cd_test), self._fit
            resids = Residuals(dense, layout, fit.has_residuals, self.df_resid, *self._absorbed())
            if is_plain:
                return plain_cd_test(resids, draws)
            return random_sign_cd_test(resids, draws, seed)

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
        self._require_params("plot_bootstrap()")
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
    def ssr(self) -> float:
        """The name in statsmodels for `resid_ss`."""
        return self.resid_ss

    @property
    def fvalue(self) -> float:
        """The statistic of `f_statistic_robust`, as an F."""
        if np.isnan(self.f_pvalue):
            return np.nan
        return float(self.f_test(self._slopes).fvalue)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `f_statistic_robust`."""
        return self.f_statistic_robust.pval

    @property
    def resid(self) -> pd.Series:
        """The name in statsmodels for `resids`."""
        return self.resids

    @property
    def fittedvalues(self) -> pd.Series:
        """The name in statsmodels for `fitted_values`."""
        return self.fitted_values

    if not TYPE_CHECKING:  # Otherwise mypy would accept any misspelt attribute.

        def __getattr__(self, name: str) -> object:
            if name in _ELSEWHERE:
                raise AttributeError(f"{type(self).__name__} has no {name!r}. {_ELSEWHERE[name]}")
            return object.__getattribute__(self, name)

    @abstractmethod
    def _describe(self) -> Description:
        """Say what the estimator did, for the summary and for `compare`."""

    @abstractmethod
    def _variation(self) -> Variation:
        """Measure how much of each regressor is left once the effects and factors are removed."""

    @abstractmethod
    def _absorbed(self) -> tuple[Floats, int]:
        """Return the columns (T, k) fitted to each entity, and the number fitted to each period."""

    def _report(self) -> FitReport:
        return report_on(self)

    @property
    def _has_event_study(self) -> bool:
        return any(column.event for column in self._sample.spec.columns)

    def _instruments(self, purpose: str) -> InstrumentDiagnostics:
        if self._fit.first_stage is None:
            raise FormulaError(
                f"{purpose} is for a model with instruments, and this one has none. Write them as "
                "in 'y ~ x + [w ~ z1 + z2]'."
            )
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> InstrumentDiagnostics:
        return InstrumentDiagnostics(self._fit, self._covariance, self._inputs)

    def _warn_of_weak_instruments(self) -> None:
        if self._fit.first_stage:
            self._diagnostics.warn_if_weak()

    def _event_study(self, term: str | None) -> EventStudy:
        with warning_once(self._warned):
            return EventStudy.of(
                self._inference, lambda: self._pretrend, self._params, self._sample, term
            )

    def _event_study_report(self, term: str | None, alpha: float) -> EventStudyReport:
        with warning_once(self._warned):
            return self._event_study(term).report(alpha)

    @cached_property
    def _pretrend(self) -> PretrendInference:
        return PretrendInference.of(self._fit, self._inference, self._inputs)

    @property
    def _weighted_resids(self) -> Floats:
        """The residuals times the square-root weights, in the panel's layout."""
        return self._fit.rows.resid

    @property
    def _net_endog_ss(self) -> float:
        fit = self._fit
        return fit.first_stage.endog_ss if fit.first_stage else fit.explained_ss + fit.resid_ss

    @property
    def _slopes(self) -> Floats:
        """The rows that select every coefficient but an intercept."""
        return self._identity[int(self._sample.spec.formula.intercept) :]

    def _linear_part(self, purpose: str) -> LinearPart:
        formula = self._sample.spec.formula
        absorbs_constant = formula.asks_for_intercept and bool(self.included_effects)
        return LinearPart.of(self._panel(purpose), self._params, absorbs_constant=absorbs_constant)

    @property
    def _resids_for_cd_test(self) -> Floats:
        """The residuals, with each entity on the scale on which it enters the periods' fits."""
        return self._weighted_resids

    def _needs_rows(self, purpose: str, *, grids: int = 0) -> AbstractContextManager[None]:
        return reserve_memory(self._panel(purpose), purpose, grids)

    def _panel(self, purpose: str) -> Panel:
        return self._sample.in_memory(purpose)
