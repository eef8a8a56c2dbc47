"""The classical, heteroskedasticity-robust and Driscoll-Kraay covariances.

See "Covariances" in docs/formulas.md.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pife._data.periods import Calendar
from pife._inference.inference import Inference, Student
from pife._layout.base import Layout
from pife._layout.grid import Grid
from pife._options import one_of, whole_number
from pife._regression.least_squares import Regression, cross_products
from pife._typing import Floats
from pife.exceptions import OptionError

_KERNELS = ("bartlett", "parzen", "qs")


@dataclass(frozen=True)
class Unadjusted:
    """Independent errors of equal variance."""

    needs_rows: ClassVar[bool] = False

    def estimate(self, fit: Regression) -> Inference:
        return _with_df_resid(
            fit, np.eye(len(fit.params)) * fit.resid_ss / fit.nobs_with_residuals, "Unadjusted"
        )


@dataclass(frozen=True)
class Robust:
    """Independent errors of any variance (HC1)."""

    needs_rows: ClassVar[bool] = True

    def estimate(self, fit: Regression) -> Inference:
        return _with_df_resid(fit, cross_products(row_scores(fit)), "Robust (HC1)")


@dataclass(frozen=True)
class DriscollKraay:
    """Any dependence across entities, dying out over time."""

    needs_rows: ClassVar[bool] = True
    kernel: str = "bartlett"
    bandwidth: int | None = None

    def estimate(self, fit: Regression) -> Inference:
        _, layout = fit.in_memory
        by_period = np.array([[layout.sum_by_period(score)] for score in row_scores(fit)])
        if layout.n_periods < 2:
            raise OptionError("Driscoll-Kraay needs many periods; use cov_type='clustered'.")
        bandwidth = choose_bandwidth(self.bandwidth, fit.calendar)
        kernel = one_of("kernel", self.kernel, _KERNELS)
        meat = long_run_variance(
            Grid.of(np.ones((1, 1)), layout.n_periods), by_period, fit.calendar, kernel, bandwidth
        )
        note = f"Driscoll-Kraay kernel: {kernel}, bandwidth {bandwidth}."
        return _with_df_resid(fit, meat, "Driscoll-Kraay", note)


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
    """Sum the kernel-weighted autocovariances within entity of series (Q, ...).

    A lag counts the periods of the sample, as in linearmodels.
    """
    total = cross_products(series)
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


def row_scores(fit: Regression) -> Floats:
    """Return x e in each row, (Q, ...)."""
    rows, _ = fit.in_memory
    return np.asarray(rows[:-1] * rows[-1])


def _with_df_resid(fit: Regression, meat: Floats, name: str, *notes: str) -> Inference:
    cov = fit.sandwich(meat) * fit.nobs_with_residuals / fit.df_resid
    return Student.of(cov, name, fit.df_resid, *notes)
