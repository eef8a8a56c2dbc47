"""Each entity's weighted regression on some series, over its own periods.

Shapes: N entities, T periods, k series. Values are scaled by the root weights.
See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._absorb.small_regressions import pseudo_inverse_choleskys, solve_rows, weighted_grams
from pife._layout.base import Block, Layout
from pife._typing import Bools, Floats, Ints

# Over a short spell, smooth series are nearly collinear. Cross-products resolve them down to
# the first ratio of eigenvalues, and the rows themselves to the second, of singular values.
_RESOLVED = 1e-4
_INDEPENDENT = 1e-8


@dataclass(frozen=True)
class EntitySlopes:
    """For each entity, R_i (N, k, k) such that sqrt(w_i) d R_i is orthonormal.

    `build` needs `observed_factors` d (T, k) that are orthonormal. Columns beyond an entity's rank are zero.
    """

    layout: Layout
    observed_factors: Floats
    inv_chols: Floats

    @classmethod
    def build(cls, layout: Layout, observed_factors: Floats) -> EntitySlopes:
        """Factor each entity's cross-product of the series."""
        k = observed_factors.shape[1]
        if layout.is_even or not k:
            sizes = np.sqrt(layout.entity_weights) if k else np.ones(layout.n_entities)
            return cls(
                layout,
                observed_factors,
                np.eye(k) / np.where(sizes > 0, sizes, np.inf)[:, None, None],
            )
        grams = weighted_grams(layout.matrix(layout.squares), observed_factors)
        if k == 1:
            return cls(layout, observed_factors, np.where(grams > 0, grams, np.inf) ** -0.5)
        values, vectors = np.linalg.eigh(grams)
        clear = values[:, 0] > _RESOLVED * values[:, -1]
        inv_chols = np.zeros(vectors.shape)
        inv_chols[clear] = vectors[clear] / np.sqrt(values[clear])[:, None, :]
        sqrt_weights = layout.flat(layout.sqrt_weights)
        for entities, positions, periods in layout.spells(np.flatnonzero(~clear)):
            rows = observed_factors[periods] * sqrt_weights[positions, None]
            _, lengths, directions = np.linalg.svd(rows, full_matrices=False)
            lengths[lengths <= _INDEPENDENT * lengths[:, :1]] = np.inf
            inv_chols[entities, :, : lengths.shape[1]] = (
                directions.transpose(0, 2, 1) / lengths[:, None]
            )
        return cls(layout, observed_factors, inv_chols)

    @cached_property
    def ranks(self) -> Ints:
        """Each entity's number of parameters, (N,)."""
        return np.asarray(self.inv_chols.any(axis=1).sum(axis=1))

    @cached_property
    def has_spare_rows(self) -> Bools:
        """The entities that have more rows than parameters, (N,)."""
        return np.asarray(self.layout.rows_per_entity > self.ranks)

    @cached_property
    def lose_digits(self) -> bool:
        """Whether the series are nearly collinear in some entity's rows."""
        if self.observed_factors.shape[1] < 2:
            return False
        lengths = np.linalg.norm(self.inv_chols, axis=1)
        shortest = lengths.min(axis=1, where=lengths > 0, initial=np.inf)
        return bool((lengths.max(axis=1, initial=0) > 10 * shortest).any())

    @cached_property
    def leverage(self) -> Floats:
        """Each row's weight in its own fit."""
        squares = (
            np.square(unit, out=unit)
            for unit in map(self.unit, range(self.observed_factors.shape[1]))
        )
        return np.asarray(functools.reduce(np.add, squares))

    def unit(self, j: int) -> Floats:
        """Return each entity's j-th orthonormal series in its rows."""
        unit = self.layout.product(self.inv_chols[:, :, j], self.observed_factors)
        unit *= self.layout.sqrt_weights
        return unit

    def units(self, block: Block) -> Floats:
        """Return all of them for a block, (entities, k, periods)."""
        units = (
            self.inv_chols[block.entities].transpose(0, 2, 1)
            @ self.observed_factors[block.periods].T
        )
        return np.asarray(units * block.dense(self.layout.sqrt_weights)[:, None, :])

    def remove(self, values: Floats, *, precisely: bool = False) -> Floats:
        """Turn values into their residuals, in place; return the slopes (N, k).

        Series that are nearly collinear in an entity's rows cost digits, which are recovered
        if that is asked for `precisely`.
        """
        layout = self.layout
        if precisely and self.lose_digits:
            return self.remove(values) + self.remove(values)
        if not self.observed_factors.shape[1]:
            return np.zeros((layout.n_entities, 0))
        slopes = solve_rows(
            self.inv_chols, layout.matrix(layout.scaled_again(values)) @ self.observed_factors
        )
        fit = layout.product(slopes, self.observed_factors)
        fit *= layout.sqrt_weights
        values -= fit
        return slopes


def loadings_beside(
    layout: Layout, values: Floats, factors: Floats, observed_factors: Floats
) -> Floats:
    """Regress each entity's unscaled values on factors (T, K) and `observed_factors`; return (N, K).

    An entity with too few periods gets the shortest loadings.
    """
    entity_slopes, weights = (
        EntitySlopes.build(layout, observed_factors),
        layout.matrix(layout.squares),
    )
    grams = weighted_grams(weights, factors)
    sizes = np.einsum("nkk->n", grams).copy()
    for j in range(observed_factors.shape[1]):
        shared = layout.matrix(entity_slopes.unit(j) * layout.sqrt_weights) @ factors
        grams -= shared[:, :, None] * shared[:, None, :]
    left = values * layout.sqrt_weights
    entity_slopes.remove(left)
    return solve_rows(
        pseudo_inverse_choleskys(grams, sizes), layout.matrix(left * layout.sqrt_weights) @ factors
    )
