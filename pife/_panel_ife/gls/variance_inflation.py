"""By how much estimated weights widen the sandwich. See "GLS" in docs/formulas.md.

Shapes: Q orthonormal regressors; G groups of entities.

Repeat the whole of GLS without some entities, to learn what estimating Sigma costs.

See "GLS" in docs/formulas.md. Shapes as in `paths`; G groups of entities.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pife._panel_ife.gls.paths import Departure, NotIdentified, Paths, first_slopes
from pife._panel_ife.gls.shrinkage import Sigma
from pife._panel_ife.gls.unbalanced import UnbalancedPaths
from pife._progress import steps
from pife._sample.regression_data import (
    gram_matrix,
)
from pife._typing import Floats, Ints
from pife.exceptions import IdentificationError

# Simulated intervals under-cover if more than a fifth of the jackknife's variance is taken off.
_LEAST_KEPT = 0.8


@dataclass(frozen=True)
class VarianceInflation:
    """The jackknife's variance over that at a fixed Sigma, and the `multiplier` (Q, Q) of scores."""

    ratio: float
    multiplier: Floats

    @classmethod
    def uniform(cls, ratio: float, n_regressors: int) -> VarianceInflation:
        """Take one ratio for every direction."""
        return cls(ratio, np.sqrt(_kept(np.array(ratio)) * ratio) * np.eye(n_regressors))

    @classmethod
    def from_jackknives(cls, whole: Floats, fixed: Floats) -> VarianceInflation:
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

    def inflate(self, scores: Floats) -> Floats:
        """Widen scores (., Q)."""
        return np.asarray(scores @ self.multiplier.T)


def periods_per_entity(errors: Floats) -> float:
    """Measure p / m from whitened residuals (N, p); it is more where a few entities are large."""
    sizes = np.einsum("np,np->n", errors, errors)
    shares = sizes / (sizes.sum() or 1)
    return float(errors.shape[1] * shares @ shares)


def _kept(ratios: Floats) -> Floats:
    """Return the share that is kept of the jackknife's variance, which is too large.

    Without shrinkage it finds about (1 - p/m)^-3, where the sandwich is short by (1 - p/m)^-2.
    """
    return np.asarray(np.maximum(ratios ** (-1 / 3), _LEAST_KEPT))


MOST_GROUPS = 50


@dataclass(frozen=True)
class Refits:
    """The `paths` and their `basis`, the fit's `sigma`, and its `whitened`, orthonormal paths.

    `turn` (Q, Q) takes coefficients from the coordinates of the first to those of the last.
    """

    paths: Paths
    sigma: Sigma
    basis: Floats
    whitened: Floats
    turn: Floats

    def whole(self, groups: Sequence[Ints]) -> Floats:
        """Return the estimates (G, Q) without each group, up to a constant; NaN if undefined."""
        return self._each(
            groups, lambda group: self.turn @ self.paths.without(group).estimate().params
        )

    def at_fixed_sigma(self, groups: Sequence[Ints]) -> Floats:
        """Do the same with the whole sample's Sigma."""
        paths, gram = self.paths, gram_matrix(self.whitened)

        def without(group: Ints) -> Floats:
            if isinstance(paths, UnbalancedPaths):
                # Gaps raise the leverage, which the whitened paths alone do not show.
                return self.turn @ paths.without(group).slopes_under(self.sigma)
            left = Departure.of(self.basis[group]).scaled(self.whitened[:, group])
            return first_slopes(gram - gram_matrix(left), 1)

        return self._each(groups, without)

    def _each(self, groups: Sequence[Ints], refit: Callable[[Ints], Floats]) -> Floats:
        found = np.full((len(groups), len(self.turn)), np.nan)
        for row, group in zip(found, steps(groups, "refitting GLS"), strict=True):
            with suppress(NotIdentified):
                row[:] = refit(group)
        return found

    def jackknife_groups(self) -> list[Ints]:
        """Deal the entities into at most `MOST_GROUPS` groups, by the size of their residuals.

        So the groups are alike, and do not depend on the entities' labels.
        """
        sizes = np.einsum("knp,knp->kn", self.whitened, self.whitened)
        order = np.argsort(sizes[-1] / sizes[-1].sum() + 1e-3 * sizes[:-1].mean(axis=0))
        return [order[first::MOST_GROUPS] for first in range(min(len(order), MOST_GROUPS))]

    def variance_inflation(self) -> VarianceInflation:
        """Compare the whole jackknife with that at a fixed Sigma."""
        groups = self.jackknife_groups()
        whole, fixed = self.whole(groups), self.at_fixed_sigma(groups)
        usable = np.isfinite(whole + fixed).all(axis=1)
        if 2 * usable.sum() <= len(groups):
            raise IdentificationError(
                "GLS cannot be refitted without most of the entities, so it has no standard "
                "errors. Use fewer regressors, lower n_basis, or use method='ols'."
            )
        return VarianceInflation.from_jackknives(whole[usable], fixed[usable])
