"""The variance that estimating Sigma adds to GLS, and the refits that measure it.

The sandwich of the whitened regression treats Sigma as known, so it is too small unless there are
many entities for each period. Two jackknives over G groups of entities show by how much. J is the
covariance of estimates that repeat all of GLS without each group, and J_0 that of estimates that
keep Sigma fixed. For orthonormal regressors, the overall inflation is

    rho = max(tr J / tr J_0, 1).

The jackknife overstates it. Without shrinkage, and with c = p / m, it finds about (1 - c)^-3 where
the sandwich is too small by (1 - c)^-2. So rho is multiplied by

    kappa(rho) = max(rho^(-1/3), 0.8).

With one regressor, the scores are multiplied by W = sqrt(kappa(rho) rho). With several, W is a
matrix, with the eigenvectors of

    (J + rho r I) (J_0 + r I)^-1,   where r = tr J_0 / G.

Each eigenvalue lambda of that, raised to one if it is less, becomes sqrt(kappa(lambda) lambda).

Shapes: N entities in G groups; series of length p; Q regressors; k = Q + 1 variables; a basis of
rank L; and m = N - L.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pife._panel_ife.gls.shrinkage import Sigma
from pife._panel_ife.gls.steps import GlsSample, HatBlock, NotIdentified, solve_if_identified
from pife._panel_ife.gls.unbalanced import UnbalancedSample
from pife._progress import steps
from pife._sample.regression_data import CrossProducts, RegressionData, gram_matrix
from pife._typing import Floats, Ints
from pife.exceptions import IdentificationError

# Simulated intervals under-cover if more than a fifth of the jackknife's variance is taken off.
_SMALLEST_KAPPA = 0.8
_MOST_GROUPS = 50


@dataclass(frozen=True)
class VarianceInflation:
    """The overall `ratio` rho, and the `multiplier` W (Q, Q) of the scores."""

    ratio: float
    multiplier: Floats

    @classmethod
    def uniform(cls, ratio: float, n_regressors: int) -> VarianceInflation:
        """Inflate every combination of the coefficients by the same ratio."""
        return cls(ratio, np.sqrt(_kappa(np.array(ratio)) * ratio) * np.eye(n_regressors))

    @classmethod
    def from_jackknives(cls, reestimated: Floats, fixed: Floats) -> VarianceInflation:
        """Compute rho and W from the estimates (G, Q) with Sigma `reestimated` and `fixed`."""
        n_groups, n_regressors = reestimated.shape
        j, j_0 = (np.atleast_2d(np.cov(params, rowvar=False)) for params in (reestimated, fixed))
        if not j_0.any():
            return cls.uniform(1.0, n_regressors)
        ratio = max(float(np.trace(j) / np.trace(j_0)), 1)
        # On real data the eigenvalues differ severalfold, so rho alone is not enough. They are
        # noisy if there are few groups for each regressor, so the ridge draws them toward rho.
        ridge = np.trace(j_0) / n_groups * np.eye(n_regressors)
        chol = np.linalg.cholesky(j_0 + ridge)
        inv_chol = np.linalg.inv(chol)
        ratios, eigenvectors = np.linalg.eigh(inv_chol @ (j + ratio * ridge) @ inv_chol.T)
        ratios = np.maximum(ratios, 1)
        symmetric = eigenvectors * np.sqrt(_kappa(ratios) * ratios) @ eigenvectors.T
        return cls(ratio, chol @ symmetric @ inv_chol)

    @property
    def share_of_df(self) -> float:
        """The factor kappa(rho), by which CR2's degrees of freedom are multiplied."""
        return float(_kappa(np.array(self.ratio)))

    def inflate(self, scores: Floats) -> Floats:
        """Multiply each row of `scores` (any, Q) by W."""
        return np.asarray(scores @ self.multiplier.T)


@dataclass(frozen=True)
class Refits:
    """Refits of GLS that each leave out a group of entities.

    Estimates are returned as coefficients of the fit's orthonormal regressors, and up to a constant
    that is the same for all groups. They are NaN where the other entities do not identify them.

    Attributes
    ----------
    sample, basis : (N, L)
        The entities' time series, and the orthonormal basis.
    sigma
        The covariance that was estimated from all the entities.
    whitened : (k, N, p)
        The fit's orthonormal regressors, with its residuals in the place of y.
    change_of_basis : (Q, Q)
        Turns coefficients of the regressors in `sample` into those of the regressors in `whitened`.
    """

    sample: GlsSample
    sigma: Sigma
    basis: Floats
    whitened: RegressionData
    change_of_basis: Floats

    def variance_inflation(self) -> VarianceInflation:
        """Run both jackknives, and compare them."""
        groups = self._jackknife_groups()
        reestimated, fixed = self.reestimating_sigma(groups), self.at_fixed_sigma(groups)
        is_defined = np.isfinite(reestimated + fixed).all(axis=1)
        if 2 * is_defined.sum() <= len(groups):
            raise IdentificationError(
                "GLS cannot be refitted without most of the entities, so it has no standard "
                "errors. Use fewer regressors, a smaller basis, or method='ols'."
            )
        return VarianceInflation.from_jackknives(reestimated[is_defined], fixed[is_defined])

    def reestimating_sigma(self, groups: Sequence[Ints]) -> Floats:
        """Return the estimates (G, Q) from repeating every step of GLS without each group."""
        return self._for_each(
            groups,
            lambda group: self.change_of_basis @ self.sample.without(group).estimate().params,
        )

    def at_fixed_sigma(self, groups: Sequence[Ints]) -> Floats:
        """Return the estimates (G, Q) without each group, under the Sigma of all the entities."""
        sample, products = self.sample, self.whitened.cross_products()

        def without(group: Ints) -> Floats:
            if isinstance(sample, UnbalancedSample):
                # Missing cells raise the leverage, so the update for a balanced panel is wrong.
                return self.change_of_basis @ sample.without(group).params_given(self.sigma)
            left_out = HatBlock.of(self.basis[group]).rescale(self.whitened.array[:, group])
            # Sigma is given, so no degrees of freedom are needed to estimate it.
            return solve_if_identified(CrossProducts(products.matrix - gram_matrix(left_out)), df=1)

        return self._for_each(groups, without)

    def _for_each(self, groups: Sequence[Ints], refit: Callable[[Ints], Floats]) -> Floats:
        """Call `refit` on each group, with a progress bar."""
        estimates = np.full((len(groups), len(self.change_of_basis)), np.nan)
        for row, group in zip(estimates, steps(groups, "refitting GLS"), strict=True):
            with suppress(NotIdentified):
                row[:] = refit(group)
        return estimates

    def _jackknife_groups(self) -> list[Ints]:
        """Sort the entities by their residual sum of squares, and assign them to groups in turn.

        The groups are then similar to one another, and do not depend on the entities' labels. The
        regressors' sums of squares break ties.
        """
        array = self.whitened.array
        squares = RegressionData(np.einsum("knp,knp->kn", array, array))
        order = np.argsort(squares.endog / squares.endog.sum() + 1e-3 * squares.exog.mean(axis=0))
        return [order[first::_MOST_GROUPS] for first in range(min(len(order), _MOST_GROUPS))]


def periods_per_entity(resid: Floats) -> float:
    """Return p sum_i w_i^2, for entity i's share w_i of the squared whitened residuals (N, p).

    This stands for c = p / m. It is p / N if the shares are equal, and more if a few dominate.
    """
    squares = np.einsum("np,np->n", resid, resid)
    shares = squares / (squares.sum() or 1)
    return float(resid.shape[1] * shares @ shares)


def _kappa(ratios: Floats) -> Floats:
    """Return kappa of each ratio: the share of the jackknife's variance that is kept."""
    return np.asarray(np.maximum(ratios ** (-1 / 3), _SMALLEST_KAPPA))
