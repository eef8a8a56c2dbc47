"""By how much estimated weights widen the sandwich. See "GLS" in docs/formulas.md.

Shapes: Q orthonormal regressors; G groups of entities.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._typing import Floats

# Simulated intervals under-cover if more than a fifth of the jackknife's variance is taken off.
_LEAST_KEPT = 0.8


@dataclass(frozen=True)
class Allowance:
    """The jackknife's variance over that at a fixed Sigma, and the `widening` (Q, Q) of scores."""

    ratio: float
    widening: Floats

    @classmethod
    def uniform(cls, ratio: float, n_regressors: int) -> Allowance:
        """Take one ratio for every direction."""
        return cls(ratio, np.sqrt(_kept(np.array(ratio)) * ratio) * np.eye(n_regressors))

    @classmethod
    def from_jackknives(cls, whole: Floats, fixed: Floats) -> Allowance:
        """Compare the estimates (G, Q) of the whole procedure with those at a fixed Sigma."""
        n_groups, n_regressors = whole.shape
        above, below = (np.atleast_2d(np.cov(found, rowvar=False)) for found in (whole, fixed))
        if not below.any():
            return cls.uniform(1.0, n_regressors)
        ratio = max(float(np.trace(above) / np.trace(below)), 1)
        # The directions' own ratios differ severalfold on real data. They are noisy where the
        # groups are few for the regressors, so a ridge draws them toward the common one.
        ridge = np.trace(below) / n_groups * np.eye(n_regressors)
        root = np.linalg.cholesky(below + ridge)
        inverse = np.linalg.inv(root)
        ratios, directions = np.linalg.eigh(inverse @ (above + ratio * ridge) @ inverse.T)
        ratios = np.maximum(ratios, 1)
        stretch = directions * np.sqrt(_kept(ratios) * ratios) @ directions.T
        return cls(ratio, root @ stretch @ inverse)

    @property
    def share_of_df(self) -> float:
        """What estimating the weights leaves of the degrees of freedom."""
        return float(_kept(np.array(self.ratio)))

    def widen(self, scores: Floats) -> Floats:
        """Widen scores (., Q)."""
        return np.asarray(scores @ self.widening.T)


def crowding(errors: Floats) -> float:
    """Measure p / m from whitened residuals (N, p); it is more where a few entities are large."""
    sizes = np.einsum("np,np->n", errors, errors)
    shares = sizes / (sizes.sum() or 1)
    return float(errors.shape[1] * shares @ shares)


def _kept(ratios: Floats) -> Floats:
    """Return the share that is kept of the jackknife's variance, which is too large.

    Without shrinkage it finds about (1 - p/m)^-3, where the sandwich is short by (1 - p/m)^-2.
    """
    return np.asarray(np.maximum(ratios ** (-1 / 3), _LEAST_KEPT))
