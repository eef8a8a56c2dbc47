"""Treatment effects by imputation: fit the untreated rows, and predict the treated ones.

Without the treatment, the outcome would be

    y_it(0) = x_it'beta + phi(z_i)'c_t + a_i'd_t + e_it,

where the basis phi spans a constant, and so do the observed factors d_t. The effect in a treated
row is y_it less the prediction of y_it(0). The basis is the paper's idea. The estimator is not in
the paper: by least squares it is that of Borusyak, Jaravel and Spiess (2024).

Let Z_i hold entity i's regressors and its basis times the period dummies, and let M_i be the
periods in which it is treated or missing. For a precision matrix K (T, T) with K D = 0,

    C_i = the inverse of K[M_i, M_i], padded with zeros;    P_i = K - K C_i K
    theta = (sum_i Z_i'P_i Z_i)^-1 sum_i Z_i'P_i y_i
    effects_i = C_i K (y_i - Z_i theta).

K = I - 11'/T gives least squares, and `gls` estimates K. In plain NumPy::

    def impute(y, z, untreated, precision):
        # y and untreated are (N, T), z is (N, T, k), and precision is (T, T).
        operators, zz, zy = [], 0, 0
        for y_i, z_i, untreated_i in zip(y, z, untreated):
            block = np.ix_(~untreated_i, ~untreated_i)
            c = np.zeros_like(precision)
            c[block] = np.linalg.inv(precision[block])
            p = precision - precision @ c @ precision
            operators.append(c @ precision)
            zz, zy = zz + z_i.T @ p @ z_i, zy + z_i.T @ p @ y_i
        theta = np.linalg.lstsq(zz, zy, rcond=1e-10)[0]
        return np.einsum("its,is->it", operators, y - z @ theta)

See "Imputation" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._counterfactual.design import Design
from pife._counterfactual.factors import impute_with_factors
from pife._counterfactual.gls import impute_by_gls
from pife._counterfactual.least_squares import Imputation, impute_by_least_squares
from pife._messages import count
from pife._options import one_of, whole_number
from pife._typing import Bools
from pife.exceptions import IdentificationError, OptionError


@dataclass(frozen=True)
class Estimator:
    """The `method`, "gls" or "ols", and the number of free factors."""

    method: str
    n_factors: int = 0

    @classmethod
    def read(cls, method: str | None, n_factors: int) -> Estimator:
        """Check the options as a user gave them."""
        n_factors = whole_number("n_factors", n_factors, 0)
        default = "ols" if n_factors else "gls"
        method = default if method is None else one_of("method", method, ["gls", "ols"])
        if method == "gls" and n_factors:
            raise OptionError(
                "Free factors are estimated by least squares, and GLS allows for factors through "
                "the errors' covariance. Leave out n_factors, or method='gls'."
            )
        return cls(method, n_factors)

    def fit(self, design: Design) -> Imputation:
        """Fit the untreated rows, and return the effects in the others."""
        if self.n_factors:
            return impute_with_factors(design, self.n_factors)
        return impute_by_gls(design) if self.method == "gls" else impute_by_least_squares(design)

    def fit_held_out(self, design: Design, n_periods: int) -> Imputation:
        """Move each adoption `n_periods` earlier, and fit again to find the placebo effects.

        The rows in those periods are then the treated ones. An entity takes part if enough earlier
        rows remain to estimate its slopes and loadings. The others stay as they are.
        """
        is_held_out = self._held_out_rows(design, n_periods)
        fewer = self.most_to_hold_out(design, n_periods - 1)
        fix = f"Pass pre_periods={fewer} to fit()" if fewer else "There is no test without them"
        too_early = IdentificationError(
            f"The pre-trend test holds out the {count(n_periods, 'period')} before adoption, and "
            f"needs {self._n_needed(design)} more before those, beside entities that are still "
            f"untreated. No treated entity has them. {fix}."
        )
        if not is_held_out.any():
            raise too_early
        fit = self.fit(replace(design, fit_weights=np.where(is_held_out, 0, design.fit_weights)))
        is_held_out &= fit.is_determined
        if not is_held_out.any():
            raise too_early
        return replace(fit, design=replace(fit.design, treated=is_held_out))

    def most_to_hold_out(self, design: Design, limit: int) -> int:
        """Return the most periods, up to `limit`, that some treated entity can spare."""
        choices = range(min(limit, design.treated.shape[1]), 0, -1)
        return next((n for n in choices if self._held_out_rows(design, n).any()), 0)

    def _held_out_rows(self, design: Design, n_periods: int) -> Bools:
        is_held_out = design.untreated & (design.event_times >= -n_periods)
        takes_part = (design.untreated & ~is_held_out).sum(axis=1) >= self._n_needed(design)
        return np.asarray(is_held_out & (takes_part & design.treated.any(axis=1))[:, None])

    def _n_needed(self, design: Design) -> int:
        """Return the number of untreated rows that an entity's slopes and loadings need."""
        return int(design.observed_factors.shape[1]) + self.n_factors
