"""The feasible GLS estimator, which starts from the least-squares fit of PanelIFE.

The projection leaves the errors gamma_i'f_t + u_it, which are correlated over an entity's periods.
GLS weights by the inverse of their covariance Sigma, which all entities are taken to share.

Let X_i (p, Q) and y_i (p,) be entity i's time series after the projection on a basis of rank L.
Their length p is T less the number of observed factors; see `rotation`. With E (N, p) the residuals
y_i - X_i b and m = N - L their degrees of freedom, the fit starts at least squares and takes three
steps of

    Sigma = shrink(E'E / m)                                       (see `shrinkage`)
    b = [sum_i X_i' Sigma^-1 X_i]^-1 sum_i X_i' Sigma^-1 y_i

In plain NumPy, for a balanced panel with no observed factors::

    def panel_ife_gls(y, x, phi, shrink):
        # y is (N, T), x is (N, T, Q), and phi is (N, L). shrink(S, m) shrinks a covariance S.
        annihilator = np.eye(len(y)) - phi @ np.linalg.pinv(phi)
        y, x = annihilator @ y, np.tensordot(annihilator, x, 1)
        m = len(y) - np.linalg.matrix_rank(phi)

        def step(sigma):
            weighted = np.linalg.inv(sigma) @ x
            return np.linalg.solve(np.einsum("itq,itr->qr", weighted, x), np.tensordot(y, weighted))

        b = step(np.eye(y.shape[1]))  # Least squares.
        for _ in range(3):
            resid = y - x @ b
            b = step(shrink(resid.T @ resid / m, m))
        return b

A step is least squares on the whitened series, which are X_i and y_i multiplied by a square root
of Sigma^-1. `fit_gls` keeps that regression, so that GLS shares CR2 and its degrees of freedom with
least squares. In an unbalanced panel Sigma is estimated by EM, and the projection depends on it;
see `unbalanced`.

Shapes: N entities, T periods, Q regressors, and k = Q + 1 variables.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pife._panel_ife.fit import InMemoryFit
from pife._panel_ife.gls.checks import check_sample, describe_suspect_outcome
from pife._panel_ife.gls.rotation import (
    balanced_projection,
    orthonormal_basis,
    periods_with_residuals,
    rotated_sample,
)
from pife._panel_ife.gls.shrinkage import Sigma
from pife._panel_ife.gls.steps import BalancedRows, balanced_for_refits, refits_use_sums
from pife._panel_ife.gls.unbalanced import UnbalancedSample
from pife._panel_ife.gls.variance_inflation import Refits, VarianceInflation, periods_per_entity
from pife._regression.hat_matrix import HatMatrixInMemory
from pife._regression.least_squares import least_squares
from pife._regression.moments import Moments
from pife._regression.regression import Assumption, FittedRows
from pife._sample.regression_data import RegressionData

# Below this ratio of periods to entities, the variance inflation is too small to be worth refits.
_FEW_PERIODS_PER_ENTITY = 0.05


def fit_gls(ols: InMemoryFit, sigma: Sigma | None = None) -> GlsFit:
    """Fit by GLS, starting from the least-squares fit `ols`.

    If `sigma` is given, as in the tests, it is not estimated and a single step is taken.
    """
    check_sample(ols)
    with _reserve_memory(ols):
        # 1. Take each entity's time series. To keep the problem well conditioned, the regressors
        #    are the orthonormal X R of least squares, and its residuals stand in for y.
        rotated = rotated_sample(ols)

        # 2. Estimate Sigma, by alternating between it and the coefficients.
        sigma = sigma or rotated.estimate().sigma

        # 3. Regress the whitened series, which overwrites them with the orthonormal regressors and
        #    the residuals. Because of step 1, the coefficients d give b = b_ols + R d.
        data = rotated.whitened(sigma)
        step = least_squares(data)
        params = ols.params + ols.inv_chol @ step.params

        # 4. Compute the residuals y - X b, not whitened, and scale the whitened ones to the same
        #    sum of squares. Dividing `inv_chol` by that scale leaves every covariance as it was.
        unwhitened = RegressionData(ols.rows.array.copy())
        unwhitened.endog[...] = unwhitened.resid(step.params)
        scale = np.linalg.norm(unwhitened.endog) / (np.linalg.norm(data.endog) or 1)
        data.endog[...] *= scale

        # 5. Keep what the covariances, factors and predictions need.
        n_held = rotated.data.array.size + unwhitened.array.size
        whitened, hat_matrix = _as_balanced_panel(ols, data, n_held)
        changes: dict[str, Any] = {
            "params": params,
            "inv_chol": ols.inv_chol @ step.inv_chol / (scale or 1),
            "moments": Moments.from_rows(whitened.layout, whitened.array, hat_matrix.leverage),
            "stored_rows": FittedRows(unwhitened.array, ols.rows.layout),
            "fitted_effects": ols.absorber.remove(ols.sample.data.resid(params)),
        }
        return GlsFit(
            **ols.as_keywords() | changes,
            ols=ols,
            rotated=rotated,
            sigma=sigma,
            whitened=whitened,
            whitened_hat_matrix=hat_matrix,
        )


@dataclass(frozen=True)
class GlsFit(InMemoryFit):
    """A fit by GLS.

    Its `inv_chol`, `moments` and `hat_matrix` are those of the whitened regression. `rows.resid`
    holds the residuals that are not whitened, and `fitted_effects` the effects that least squares
    gives at the GLS coefficients.

    Attributes
    ----------
    ols
        The least-squares fit from which the steps began.
    rotated
        The entities' time series, on which the steps were taken.
    sigma
        The covariance whose inverse weighted the last step.
    whitened
        The orthonormal regressors and the residuals of that step, as a balanced panel (N, p). The
        residuals are scaled to the sum of squares of `rows.resid`.
    """

    satisfies = Assumption.ESTIMATED_WEIGHTS

    ols: InMemoryFit
    rotated: BalancedRows | UnbalancedSample
    sigma: Sigma
    whitened: FittedRows
    whitened_hat_matrix: HatMatrixInMemory

    @property
    def hat_matrix(self) -> HatMatrixInMemory:
        return self.whitened_hat_matrix

    def unwhitened(self) -> InMemoryFit:
        return self.ols

    @property
    def explained_ss(self) -> float:
        """The sum of squares of the projected y, less that of the residuals."""
        return self.ols.explained_ss + self.ols.resid_ss - self.resid_ss

    @cached_property
    def variance_inflation(self) -> VarianceInflation:
        """How much the estimation of Sigma adds to the variance of the coefficients."""
        if self.rotated.data.endog.shape[1] == 1:
            # If p is one, Sigma is a scalar and GLS is least squares.
            return VarianceInflation.uniform(1.0, len(self.params))
        # An entity informs an entry of Sigma only if it is observed in both periods.
        c = periods_per_entity(self.whitened.resid) / self.rotated.share_observed**2
        if c < _FEW_PERIODS_PER_ENTITY:
            return VarianceInflation.uniform((1 - c) ** -3, len(self.params))
        return self.refits().variance_inflation()

    @cached_property
    def outcome_warning(self) -> str | None:
        """The text of a warning, if the outcome is of a kind that misleads GLS."""
        return describe_suspect_outcome(self.sample)

    def refits(self) -> Refits:
        """Prepare to refit without some entities. Singletons are skipped in their numbering."""
        rotated, change_of_basis = self.rotated, np.linalg.solve(self.inv_chol, self.ols.inv_chol)
        whitened = RegressionData(self.whitened.array[:, self.has_residuals])
        if isinstance(rotated, UnbalancedSample):
            return Refits(rotated, self.sigma, rotated.basis, whitened, change_of_basis)
        basis = orthonormal_basis(self.ols)
        sample = balanced_for_refits(rotated.data, basis, rotated.df)
        return Refits(sample, self.sigma, basis, whitened, change_of_basis)


def _reserve_memory(ols: InMemoryFit) -> AbstractContextManager[None]:
    """Reserve the most memory that the fit and its refits hold, or refuse the fit."""
    k, (n_entities, n_periods) = len(ols.rows.array), ols.sample.shape
    n_missing = n_entities * n_periods - ols.nobs
    has_sums = not n_missing and refits_use_sums(k, n_entities, n_periods)
    # Each missing cell has a dummy, which after whitening is as long as a time series.
    for_dummies = 5 * n_missing * n_periods
    for_sigma = 10 * n_periods**2
    for_basis = 5 * n_entities * ols.basis_rank
    for_sums = (k * n_periods) ** 2 if has_sums else 0
    memory = replace(ols.sample.memory, fix="Use fewer periods, or method='ols'.")
    return memory.reserve(
        "GLS",
        copies=k + 2,
        grids=(8 if n_missing else 4) * k,
        floats=for_dummies + for_sigma + for_basis + for_sums,
    )


def _as_balanced_panel(
    ols: InMemoryFit, data: RegressionData, n_held: int
) -> tuple[FittedRows, HatMatrixInMemory]:
    """Arrange the whitened regression `data` as a balanced panel; return it and its hat matrix.

    Singletons are put back, as rows of zeros. Whitening mixes an entity's periods, so where its
    leverage varies over them, it is given the mean. `n_held` counts the other floats that the fit
    holds, for the memory estimate.
    """
    layout, leverage, rows = ols.absorber.layout, ols.absorber.leverage, data.array
    if not layout.has_identical_periods:
        is_used = layout.of_periods(periods_with_residuals(ols)) & layout.observed
        sums, counts = layout.sum_by_entity(leverage * is_used), layout.sum_by_entity(is_used)
        leverage = (sums / np.maximum(counts, 1))[:, None]
    if not ols.has_residuals.all():
        rows = np.zeros((len(rows), layout.n_entities, rows.shape[2]))
        rows[:, ols.has_residuals] = data.array
    projection = balanced_projection(ols, rows.shape[2])
    whitened = FittedRows(rows, projection.layout)
    return whitened, HatMatrixInMemory(
        sample=ols.sample,
        basis_rank=ols.basis_rank,
        exog=whitened.exog,
        projection=projection,
        leverage=leverage,
        n_extra_floats=n_held + rows.size,
    )
