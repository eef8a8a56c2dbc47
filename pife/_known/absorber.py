"""Take phi(z)'c_t, and entity effects a_i if the model has them, out of a column."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._known.entity_effects import EntityEffects, ratio
from pife._known.projection import EXACT_FIT, Projection
from pife._sieve.basis import Basis
from pife._typing import Bools, Floats, Ints

_MOST_RAISED = 100.0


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
    """The projection, with or without entity effects.

    An entity that is seen once is fitted by its effect, and tells nothing about the periods.
    The projection gives it no weight; `alone` holds the entities and periods of those rows.
    """

    projection: Projection
    effects: EntityEffects | None
    rank: int
    alone: tuple[Ints, Ints]

    @classmethod
    def build(
        cls, basis: Basis, root_weights: Floats, n_periods: int, *, entity_effects: bool
    ) -> Absorber:
        """Count the parameters that are absorbed, under root weights (N, T or 1)."""
        entities = periods = np.arange(0)
        if entity_effects and root_weights.shape[1] > 1:
            entities = np.flatnonzero(np.count_nonzero(root_weights, axis=1) == 1)
            periods = root_weights[entities].argmax(axis=1)
        if len(entities):
            root_weights = root_weights.copy()
            root_weights[entities] = 0
            if (root_weights == root_weights[:, :1]).all():
                root_weights = root_weights[:, :1].copy()
        projection = Projection.build(basis, root_weights)
        effects = EntityEffects.build(projection, n_periods) if entity_effects else None
        rank = projection.rank(n_periods) + (effects.rank if effects else 0)
        return cls(projection, effects, rank, (entities, periods))

    @property
    def weighted_entities(self) -> Bools:
        """The entities that are not `alone`, shape (N,)."""
        return np.asarray(self.projection.root_weights.any(axis=1))

    def fits_exactly(self, n_periods: int) -> Bools:
        """Find the entities that are left with no residual, shape (N,)."""
        free = (self.projection.root_weights > 0) & (self.projection.leverage < 1 - EXACT_FIT)
        n_free = free.sum(axis=1) * (n_periods // free.shape[1])
        return np.asarray(n_free <= (1 if self.effects else 0))

    @cached_property
    def leverage(self) -> Floats:
        """Each row's leverage in the basis, shape (N, T or 1).

        Entity effects that do not commute with the projection use up part of what the other
        entities say about a period. All odds h / (1 - h) are then raised by one factor, so
        that the leverage within entities sums to the number of parameters, as it must.
        """
        leverage, effects = self.projection.leverage, self.effects
        if effects is None or effects.commutes:
            return leverage
        from scipy.optimize import brentq

        def raised(factor: float) -> Floats:
            return np.asarray(factor * leverage / (1 + (factor - 1) * leverage))

        def excess(factor: float) -> float:
            return float(np.vdot(raised(factor), within)) - (self.rank - len(leverage))

        within = 1 - effects.dummies**2
        if excess(1) >= 0 or excess(_MOST_RAISED) <= 0:
            return leverage if excess(1) >= 0 else raised(_MOST_RAISED)
        return raised(brentq(excess, 1, _MOST_RAISED, xtol=1e-14))

    def remove(self, grid: Floats) -> Absorbed:
        """Turn values (N, T) into their residuals times the root weights, in place."""
        projection, basis = self.projection, self.projection.basis
        scale = np.broadcast_to(projection.root_weights, grid.shape)
        weights = np.broadcast_to(projection.root_weights**2, grid.shape)
        values_alone = grid[self.alone]
        # The means are in the span. Removing them first keeps a large offset harmless.
        period_means = ratio(np.einsum("nt,nt->t", grid, weights), weights.sum(axis=0))
        grid -= period_means
        effects: Floats = np.zeros(len(grid))
        if self.effects:
            effects = ratio(np.einsum("nt,nt->n", grid, weights), weights.sum(axis=1))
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
            entities, periods = self.alone
            if len(entities):
                fits = basis.take(entities).times(coefficients)[np.arange(len(entities)), periods]
                effects[entities] = values_alone - fits
            # A new entity's effect is taken as zero, so c_t keeps all that the basis explains.
            explained = basis.fit(effects[:, None])
            coefficients += explained
            effects -= basis.times(explained)[:, 0]
        return Absorbed(coefficients, effects, centred_ss)
