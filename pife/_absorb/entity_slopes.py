"""`EntitySlopes`: each entity's weighted regression on the observed factors, over its own periods.

Let D_i hold the rows d_t' of the periods in which entity i is observed, and W_i their weights. The
entity-specific slopes of a variable v are

    a_i = G_i^-1 D_i' W_i v_i,  with the Gram matrix G_i = D_i' W_i D_i.

With d_t = 1 they are the entities' means. With an inverse Cholesky factor R_i, such that
R_i' G_i R_i = I, the columns of U_i = W_i^(1/2) D_i R_i are orthonormal, and G_i^-1 = R_i R_i'.

Shapes: N entities, T periods, k observed factors.

See "Absorbed effects" in docs/formulas.md.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._absorb.small_regressions import pseudo_inverse_choleskys, solve_each, weighted_grams
from pife._layout.base import Block, Layout
from pife._typing import Bools, Floats, Ints

# Over an entity's few periods, smooth observed factors can be nearly collinear. Its Gram matrix is
# factored only if the ratio of its least eigenvalue to its largest is above this.
_LEAST_EIGENVALUE_RATIO = 1e-4
# Otherwise the SVD of its rows is used, and a singular value this far below the largest is zero.
_SINGULAR_VALUE_TOLERANCE = 1e-8


@dataclass(frozen=True)
class EntitySlopes:
    """The regressions on `observed_factors` (T, k), with the R_i in `inv_chols` (N, k, k).

    Where G_i is singular, R_i has a column of zeros for each dimension that is lost, and R_i R_i'
    is the pseudo-inverse.
    """

    layout: Layout
    observed_factors: Floats
    inv_chols: Floats

    @classmethod
    def build(cls, layout: Layout, observed_factors: Floats) -> EntitySlopes:
        """Factor each entity's Gram matrix. `observed_factors` must have orthonormal columns."""
        k = observed_factors.shape[1]
        if layout.has_identical_periods or not k:
            # D is orthonormal, so the Gram matrix is w_i times the identity.
            norms = np.sqrt(layout.entity_weights) if k else np.ones(layout.n_entities)
            return cls(
                layout,
                observed_factors,
                np.eye(k) / np.where(norms > 0, norms, np.inf)[:, None, None],
            )
        grams = weighted_grams(layout.matrix(layout.compact_weights), observed_factors)
        if k == 1:
            return cls(layout, observed_factors, np.where(grams > 0, grams, np.inf) ** -0.5)
        eigenvalues, eigenvectors = np.linalg.eigh(grams)
        is_well_conditioned = eigenvalues[:, 0] > _LEAST_EIGENVALUE_RATIO * eigenvalues[:, -1]
        inv_chols = np.zeros(eigenvectors.shape)
        inv_chols[is_well_conditioned] = (
            eigenvectors[is_well_conditioned]
            / np.sqrt(eigenvalues[is_well_conditioned])[:, None, :]
        )
        sqrt_weights = layout.flat(layout.sqrt_weights)
        for entities, positions, periods in layout.chunks_of_equal_length(
            np.flatnonzero(~is_well_conditioned)
        ):
            rows = observed_factors[periods] * sqrt_weights[positions, None]
            _, singular_values, right_vectors = np.linalg.svd(rows, full_matrices=False)
            singular_values[
                singular_values <= _SINGULAR_VALUE_TOLERANCE * singular_values[:, :1]
            ] = np.inf
            inv_chols[entities, :, : singular_values.shape[1]] = (
                right_vectors.transpose(0, 2, 1) / singular_values[:, None]
            )
        return cls(layout, observed_factors, inv_chols)

    def remove(self, values: Floats, *, refine: bool = False) -> Floats:
        """Overwrite one scaled variable with its scaled residuals, and return the slopes (N, k).

        Observed factors that are nearly collinear over an entity's periods cost digits. With
        `refine`, a second regression, of the residuals, recovers them (iterative refinement).
        """
        layout = self.layout
        if refine and self.is_ill_conditioned:
            return self.remove(values) + self.remove(values)
        if not self.observed_factors.shape[1]:
            return np.zeros((layout.n_entities, 0))
        slopes = solve_each(
            self.inv_chols, layout.matrix(layout.times_sqrt_weights(values)) @ self.observed_factors
        )
        fit = layout.product(slopes, self.observed_factors)
        fit *= layout.sqrt_weights
        values -= fit
        return slopes

    @cached_property
    def ranks(self) -> Ints:
        """Each entity's number of parameters, (N,)."""
        return np.asarray(self.inv_chols.any(axis=1).sum(axis=1))

    @cached_property
    def has_spare_rows(self) -> Bools:
        """Whether each entity has more rows than parameters, and so is not a singleton, (N,)."""
        return np.asarray(self.layout.rows_per_entity > self.ranks)

    @cached_property
    def is_ill_conditioned(self) -> bool:
        """Whether some entity's W_i^(1/2) D_i has a condition number above ten."""
        if self.observed_factors.shape[1] < 2:
            return False
        lengths = np.linalg.norm(self.inv_chols, axis=1)
        shortest = lengths.min(axis=1, where=lengths > 0, initial=np.inf)
        return bool((lengths.max(axis=1, initial=0) > 10 * shortest).any())

    @cached_property
    def leverage(self) -> Floats:
        """Each row's leverage in its entity's regression, which is the diagonal of U_i U_i'."""
        squares = (
            np.square(column, out=column)
            for column in map(self.orthonormal_column, range(self.observed_factors.shape[1]))
        )
        return np.asarray(functools.reduce(np.add, squares))

    def orthonormal_column(self, j: int) -> Floats:
        """Return column j of every entity's orthonormal U_i, in the shape of the layout."""
        column = self.layout.product(self.inv_chols[:, :, j], self.observed_factors)
        column *= self.layout.sqrt_weights
        return column

    def orthonormal_columns(self, block: Block) -> Floats:
        """Return the transposed U_i for a block of entities, (entities, k, periods)."""
        columns = (
            self.inv_chols[block.entities].transpose(0, 2, 1)
            @ self.observed_factors[block.periods].T
        )
        return np.asarray(columns * block.dense(self.layout.sqrt_weights)[:, None, :])


def loadings_given_observed_factors(
    layout: Layout, values: Floats, factors: Floats, observed_factors: Floats
) -> Floats:
    """Return each entity's loadings (N, K) on `factors` (T, K), controlling for observed factors.

    They come from the weighted regression of the entity's unscaled `values` on both, with the
    observed factors partialled out. An entity with too few periods gets the minimum-norm solution.
    """
    entity_slopes = EntitySlopes.build(layout, observed_factors)
    weights = layout.matrix(layout.compact_weights)
    grams = weighted_grams(weights, factors)
    traces = np.einsum("nkk->n", grams).copy()
    for j in range(observed_factors.shape[1]):
        cross = layout.matrix(entity_slopes.orthonormal_column(j) * layout.sqrt_weights) @ factors
        grams -= cross[:, :, None] * cross[:, None, :]
    residuals = values * layout.sqrt_weights
    entity_slopes.remove(residuals)
    return solve_each(
        pseudo_inverse_choleskys(grams, traces),
        layout.matrix(residuals * layout.sqrt_weights) @ factors,
    )
