"""The classical, heteroskedasticity-robust and Driscoll-Kraay covariances.

Each is (X'X)^-1 M (X'X)^-1 n / df_resid, with a t(df_resid) reference, and they differ in M.
See "Covariances" in docs/formulas.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from pife._data.periods import Calendar
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import Inference, Student
from pife._inference.reliability import FOR_DRISCOLL_KRAAY, MORE_THAN_ONE, ClustersNeeded
from pife._layout.base import Layout
from pife._layout.grid import Grid
from pife._options import one_of, whole_number
from pife._regression.regression import Assumption, Regression
from pife._sample.clusters import PERIODS, Grouping
from pife._sample.regression_data import gram_matrix
from pife._typing import Floats
from pife.exceptions import OptionError

_KERNELS = ("bartlett", "parzen", "qs")


@dataclass(frozen=True)
class Unadjusted(Covariance[Regression]):
    """For independent errors of equal variance: M = X'X e'e / n."""

    assumes = Assumption.NORMAL_EQUATIONS
    needs_rows = False

    def estimate(self, fit: Regression, _inputs: CovarianceInputs, /) -> Inference:
        meat = np.eye(len(fit.params)) * fit.resid_ss / fit.nobs_with_residuals
        return _from_meat(fit, meat, "Unadjusted")

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        # The variance is pooled over all the entities, treated or not.
        return MORE_THAN_ONE


@dataclass(frozen=True)
class Robust(Covariance[Regression]):
    """For independent errors of any variance (HC1): M = sum_it x_it x_it' e_it^2."""

    assumes = Assumption.NORMAL_EQUATIONS
    needs_rows = True

    def estimate(self, fit: Regression, _inputs: CovarianceInputs, /) -> Inference:
        return _from_meat(fit, gram_matrix(fit.rows.scores), "Robust (HC1)")


@dataclass(frozen=True)
class DriscollKraay(Covariance[Regression]):
    """For any dependence across entities that dies out over time.

    M is the long-run variance of each period's total score, sum_i x_it e_it.
    """

    assumes = Assumption.NORMAL_EQUATIONS
    needs_rows = True

    kernel: str = "bartlett"
    bandwidth: int | None = None

    def estimate(self, fit: Regression, _inputs: CovarianceInputs, /) -> Inference:
        layout = fit.rows.layout
        by_period = np.array([[layout.sum_by_period(score)] for score in fit.rows.scores])
        if layout.n_periods < 2:
            raise OptionError("Driscoll-Kraay needs many periods; use cov_type='clustered'.")
        bandwidth = choose_bandwidth(self.bandwidth, fit.calendar)
        kernel = one_of("kernel", self.kernel, _KERNELS)
        one_series = Grid.of(np.ones((1, 1)), layout.n_periods)
        meat = long_run_variance(one_series, by_period, fit.calendar, kernel, bandwidth)
        note = f"Driscoll-Kraay kernel: {kernel}, bandwidth {bandwidth}."
        return _from_meat(fit, meat, "Driscoll-Kraay", note)

    def groupings(self, _inputs: CovarianceInputs, /) -> tuple[Grouping, ...]:
        return (PERIODS,)

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        return FOR_DRISCOLL_KRAAY


def choose_bandwidth(bandwidth: int | None, calendar: Calendar) -> int:
    """Check a bandwidth, or return Newey and West's floor(4 (T/100)^(2/9))."""
    n_periods = len(calendar.labels)
    if bandwidth is None:
        return min(math.floor(4 * (n_periods / 100) ** (2 / 9)), n_periods - 1)
    if whole_number("bandwidth", bandwidth, 0) >= n_periods:
        raise OptionError(f"bandwidth={bandwidth} must be below the {n_periods} periods.")
    return bandwidth


def long_run_variance(
    layout: Layout, series: Floats, calendar: Calendar, kernel: str, bandwidth: int
) -> Floats:
    """Return sum_i sum_ts k(|t - s|) v_it v_is' for the series v (Q, ...) and the kernel k.

    A lag counts the periods of the sample, as in linearmodels.
    """
    total = gram_matrix(series)
    if bandwidth == 0:
        return total
    calendar.require_order("A kernel covariance")
    for lag, weight in enumerate(_kernel_weights(kernel, bandwidth, layout.n_periods - 1)[1:], 1):
        lagged = layout.lagged_products(series, lag)
        total += weight * (lagged + lagged.T)
    return total


def _kernel_weights(kernel: str, bandwidth: int, most_lags: int) -> Floats:
    if kernel == "bartlett":
        # The default is spared linearmodels' slow import.
        return 1 - np.arange(min(bandwidth, most_lags) + 1) / (bandwidth + 1)
    from linearmodels.iv.covariance import KERNEL_LOOKUP

    return np.asarray(KERNEL_LOOKUP[kernel](bandwidth, most_lags))


def _from_meat(fit: Regression, meat: Floats, name: str, *notes: str) -> Inference:
    cov = fit.sandwich(meat) * fit.nobs_with_residuals / fit.df_resid
    return Student.of(cov, name, fit.df_resid, *notes)
