"""Take phi(z)'c_t, and entity effects a_i if the model has them, out of a column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._sieve.entity_effects import EntityEffects
from pife._sieve.projection import Projection
from pife._typing import Floats


@dataclass(frozen=True)
class Absorbed:
    """What was taken out of one column: the c_t (P, T) and the a_i (N,).

    `centred_ss` is the column's sum of squares about its means.
    """

    coefficients: Floats
    effects: Floats
    centred_ss: float


@dataclass(frozen=True)
class Absorber:
    """The projection, with or without entity effects."""

    projection: Projection
    effects: EntityEffects | None
    rank: int

    @classmethod
    def build(cls, projection: Projection, n_periods: int, *, entity_effects: bool) -> Absorber:
        """Count the parameters that are absorbed."""
        effects = EntityEffects.build(projection, n_periods) if entity_effects else None
        return cls(
            projection, effects, projection.rank(n_periods) + (effects.rank if effects else 0)
        )

    def remove(self, grid: Floats) -> Absorbed:
        """Turn values (N, T) into their residuals times the root weights, in place."""
        projection, basis = self.projection, self.projection.basis
        scale = np.broadcast_to(projection.root_weights, grid.shape)
        weights = np.broadcast_to(projection.root_weights**2, grid.shape)
        # The means are in the span. Removing them first keeps a large offset harmless.
        period_means = np.einsum("nt,nt->t", grid, weights) / weights.sum(axis=0)
        grid -= period_means
        effects = np.zeros(len(grid))
        if self.effects:
            effects = np.einsum("nt,nt->n", grid, weights) / weights.sum(axis=1)
            grid -= effects[:, None]
        grid *= scale
        centred_ss = float(grid.ravel() @ grid.ravel())
        coefficients = projection.coefficients(grid)
        projection.remove(grid, coefficients)
        coefficients += basis.fit(np.ones((len(grid), 1))) * period_means
        if self.effects:
            if not self.effects.commutes:
                remainder = self.effects.remove(grid)
                effects += remainder
                coefficients -= projection.coefficients(scale * remainder[:, None])
            # A new entity's effect is taken as zero, so c_t keeps all that the basis explains.
            explained = basis.fit(effects[:, None])
            coefficients += explained
            effects -= basis.times(explained)[:, 0]
        return Absorbed(coefficients, effects, centred_ss)
