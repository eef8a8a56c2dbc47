"""Each entity's weighted regression on some series, over its own periods.

Shapes: N entities, T periods, k series. Values are scaled by the root weights.
See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._known.small_regressions import pseudo_roots, solve_rows, weighted_grams
from pife._layout.base import Block, Layout
from pife._typing import Bools, Floats, Ints

# Over a short spell, smooth series are nearly collinear. Cross-products resolve them down to
# the first ratio of eigenvalues, and the rows themselves to the second, of singular values.
_RESOLVED = 1e-4
_INDEPENDENT = 1e-8


@dataclass(frozen=True)
class OwnSlopes:
    """For each entity, R_i (N, k, k) such that sqrt(w_i) d R_i is orthonormal.

    `build` needs `series` d (T, k) that are orthonormal. Columns beyond an entity's rank are zero.
    """

    layout: Layout
    series: Floats
    roots: Floats

    @classmethod
    def build(cls, layout: Layout, series: Floats) -> OwnSlopes:
        """Factor each entity's cross-product of the series."""
        k = series.shape[1]
        if layout.is_even or not k:
            sizes = np.sqrt(layout.entity_weights) if k else np.ones(layout.n_entities)
            return cls(
                layout, series, np.eye(k) / np.where(sizes > 0, sizes, np.inf)[:, None, None]
            )
        grams = weighted_grams(layout.matrix(layout.squares), series)
        if k == 1:
            return cls(layout, series, np.where(grams > 0, grams, np.inf) ** -0.5)
        values, vectors = np.linalg.eigh(grams)
        clear = values[:, 0] > _RESOLVED * values[:, -1]
        roots = np.zeros(vectors.shape)
        roots[clear] = vectors[clear] / np.sqrt(values[clear])[:, None, :]
        root_weights = layout.flat(layout.root_weights)
        for entities, positions, periods in layout.spells(np.flatnonzero(~clear)):
            rows = series[periods] * root_weights[positions, None]
            _, lengths, directions = np.linalg.svd(rows, full_matrices=False)
            lengths[lengths <= _INDEPENDENT * lengths[:, :1]] = np.inf
            roots[entities, :, : lengths.shape[1]] = (
                directions.transpose(0, 2, 1) / lengths[:, None]
            )
        return cls(layout, series, roots)

    @cached_property
    def ranks(self) -> Ints:
        """Each entity's number of parameters, (N,)."""
        return np.asarray(self.roots.any(axis=1).sum(axis=1))

    @cached_property
    def leaves_residuals(self) -> Bools:
        """The entities that have more rows than parameters, (N,)."""
        return np.asarray(self.layout.rows_per_entity > self.ranks)

    @cached_property
    def lose_digits(self) -> bool:
        """Whether the series are nearly collinear in some entity's rows."""
        if self.series.shape[1] < 2:
            return False
        lengths = np.linalg.norm(self.roots, axis=1)
        shortest = lengths.min(axis=1, where=lengths > 0, initial=np.inf)
        return bool((lengths.max(axis=1, initial=0) > 10 * shortest).any())

    @cached_property
    def leverage(self) -> Floats:
        """Each row's weight in its own fit."""
        squares = (
            np.square(unit, out=unit) for unit in map(self.unit, range(self.series.shape[1]))
        )
        return np.asarray(functools.reduce(np.add, squares))

    def unit(self, j: int) -> Floats:
        """Return each entity's j-th orthonormal series in its rows."""
        unit = self.layout.product(self.roots[:, :, j], self.series)
        unit *= self.layout.root_weights
        return unit

    def units(self, block: Block) -> Floats:
        """Return all of them for a block, (entities, k, periods)."""
        units = self.roots[block.entities].transpose(0, 2, 1) @ self.series[block.periods].T
        return np.asarray(units * block.dense(self.layout.root_weights)[:, None, :])

    def remove(self, values: Floats, *, precisely: bool = False) -> Floats:
        """Turn values into their residuals, in place; return the slopes (N, k).

        Series that are nearly collinear in an entity's rows cost digits, which are recovered
        if that is asked for `precisely`.
        """
        layout = self.layout
        if precisely and self.lose_digits:
            return self.remove(values) + self.remove(values)
        if not self.series.shape[1]:
            return np.zeros((layout.n_entities, 0))
        slopes = solve_rows(self.roots, layout.matrix(layout.scaled_again(values)) @ self.series)
        fit = layout.product(slopes, self.series)
        fit *= layout.root_weights
        values -= fit
        return slopes


def loadings_beside(layout: Layout, values: Floats, factors: Floats, series: Floats) -> Floats:
    """Regress each entity's unscaled values on factors (T, K) and `series`; return (N, K).

    An entity with too few periods gets the shortest loadings.
    """
    own, weights = OwnSlopes.build(layout, series), layout.matrix(layout.squares)
    grams = weighted_grams(weights, factors)
    sizes = np.einsum("nkk->n", grams).copy()
    for j in range(series.shape[1]):
        shared = layout.matrix(own.unit(j) * layout.root_weights) @ factors
        grams -= shared[:, :, None] * shared[:, None, :]
    left = values * layout.root_weights
    own.remove(left)
    return solve_rows(
        pseudo_roots(grams, sizes), layout.matrix(left * layout.root_weights) @ factors
    )
