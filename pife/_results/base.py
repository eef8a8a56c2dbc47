"""`BaseResults`: the estimates, intervals, tests and tables that the results of every model have.

`Results` adds what belongs to a regression, and `CounterfactualResults` the imputed effects.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._inference.inference import HypothesisTest, Inference
from pife._options import checked_keywords, significance, some_of
from pife._report.fit_report import EventStudyReport, FitReport
from pife._report.plots.estimates import plot_coefficients
from pife._report.tables.maketables_view import MaketablesView
from pife._report.tables.summary import Summary
from pife._results.contrasts import contrast_table, tidy_table, wald_test
from pife._results.nonlinear import delta_method
from pife._sample.sample import Sample
from pife._typing import Floats
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class BaseResults(ABC):
    """Some estimates, with the sample that they come from and their `Inference`."""

    _model: Any
    _sample: Sample
    _params: Floats
    _inference: Inference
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
        names = self._names
        return pd.DataFrame(self._inference.cov, names, names, copy=True)

    @property
    def cov_type(self) -> str:
        """The kind of covariance, under pife's name for it."""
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
    def summary(self) -> Summary:
        """The summary table. ``summary()`` works too."""
        return Summary(self._report())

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
        return pd.DataFrame(limits, self._names)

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
        return tidy_table(self._inference, self._identity, self._params, self._names, alpha)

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
        self._require_params("contrast()")
        alpha = significance(alpha, level)
        return contrast_table(self._inference, self._params, self._names, combinations, alpha)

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
        If a two-way or Conley covariance had negative eigenvalues, a test of several
        restrictions on which they bear is refused.
        """
        self._require_params("wald_test()")
        if (restriction is None) == (formula is None):
            raise OptionError("Give the restriction once, as in wald_test('x1 = x2 = 0').")
        given = formula if restriction is None else restriction
        return wald_test(self._inference, self._params, self._names, given, value)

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

        self._require_params("t_test()")
        return TTestResults(self._inference, self._params, self._names, r_matrix)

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
        self._require_params("delta_method()")
        return delta_method(self._inference, self.params, function, significance(alpha, level))

    def for_maketables(self) -> object:
        """Return a view for maketables' ``ETable``, with this fit's own intervals and effects."""
        report = self._report()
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
        self._require_params("plot_coefficients()")
        alpha = significance(None, level)
        table = self.tidy(alpha).loc[some_of("variables", variables, self._names)]
        return plot_coefficients(ax, pd.concat({"": table}), alpha, in_panels=panels)

    @property
    def bse(self) -> pd.Series:
        """The name in statsmodels for `std_errors`."""
        return self.std_errors

    @property
    def tvalues(self) -> pd.Series:
        """The name in statsmodels for `tstats`."""
        return self.tstats

    def cov_params(self) -> pd.DataFrame:
        """Return `cov`, as in statsmodels."""
        return self.cov

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    def _warn_if_unconverged(self, use: str) -> None:  # noqa: B027
        """Warn if the fit did not converge, for a `use` that has no place for a note."""

    @cached_property
    def _warned(self) -> set[str]:
        """The warnings about these results that their methods have given."""
        return set()

    @property
    def _identity(self) -> Floats:
        return np.eye(len(self._params))

    def _by_regressor(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, copy=True)

    def _require_params(self, purpose: str) -> None:
        if not len(self._params):
            self._sample.require_regressor(purpose)

    @property
    def _names(self) -> list[str]:
        return self._sample.names

    @abstractmethod
    def _report(self) -> FitReport:
        """Collect what the tables need to know of the fit."""

    @property
    @abstractmethod
    def _has_event_study(self) -> bool:
        """Whether `_event_study_report` can be called."""

    @abstractmethod
    def _event_study_report(self, term: str | None, alpha: float) -> EventStudyReport:
        """Collect what the plot of an event study needs."""
