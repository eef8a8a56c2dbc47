"""The reduced normal equations for the periods' coefficients, once the slopes are eliminated.

Let U hold the orthonormal columns of all the entities' regressions (see `EntitySlopes`), V those of
all the periods' (see `Projection`), and B = U'V. The regression of a scaled variable s on both has
the normal equations

    [ I   B ] [ a ]   [ U's ]
    [ B'  I ] [ g ] = [ V's ].

Eliminating a leaves equations in the periods' coordinates g, whose matrix is the Schur complement:

    (I - B'B) g = V'(I - UU') s.

That matrix is positive semi-definite, and singular: the part of the slopes that the basis explains
cannot be told apart from the periods' coefficients. Its nullity is the number of parameters that
the two regressions share, and every solution gives the same residuals. The matrix and its products
are sums over entities, so the entities may be spread over Dask's workers.

Shapes: N entities, T periods, k observed factors, r right-hand sides, and a basis of rank L that is
stored in p columns. The coordinates g have shape (T, L), and the matrix (T L, T L).

See "Absorbed effects" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.projection import PeriodCholeskys, Projection
from pife._layout.grid import Grid
from pife._memory import chunks, require_memory
from pife._typing import Floats

# Up to this condition number of the periods' Gram matrices, V'V is the identity to twelve digits.
_LARGEST_CONDITION = 1e5


@dataclass(frozen=True)
class ReducedNormalEquations:
    """The matrix I - B'B: as a product with vectors, as a dense matrix, or as a band.

    `grams` (T, p, p) are the periods' Gram matrices Phi_t' W_t Phi_t, and `periods` holds their
    inverse Cholesky factors R_t. `inv_chol` (p, L) is that of Phi'Phi over all entities.

    ``total(function, *args)`` sums ``function(entity_slopes, projection, *args)`` over the
    partitions of the entities. Data in memory are one partition.
    """

    observed_factors: Floats
    periods: PeriodCholeskys
    grams: Floats
    inv_chol: Floats
    n_entities: int
    n_rows: int
    longest_spell: int
    total: Callable[..., Any]

    @classmethod
    def in_memory(
        cls, entity_slopes: EntitySlopes, projection: Projection
    ) -> ReducedNormalEquations:
        """Return the equations of a panel whose entities are all in memory."""
        assert projection.grams is not None
        return cls(
            observed_factors=entity_slopes.observed_factors,
            periods=projection.periods,
            grams=projection.grams,
            inv_chol=projection.basis.inv_chol,
            n_entities=entity_slopes.layout.n_entities,
            n_rows=int(projection.layout.rows_per_period.sum()),
            longest_spell=entity_slopes.layout.longest_spell,
            total=SumInMemory(entity_slopes, projection),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (T, L) of the unknown coordinates."""
        return len(self.observed_factors), self.inv_chol.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_padding(self) -> Floats:
        """One for each coordinate beyond its period's rank, and zero for the others, (T L,).

        Such a coordinate only pads the array: its column of V is zero.
        """
        return (np.arange(self.shape[1]) >= self.periods.ranks[:, None]).ravel().astype(float)

    def apply(self, coordinates: Floats) -> Floats:
        """Return (I - B'B) g for `coordinates` g (r, T, L), whose padding must be zero.

        This is g - V'UU'Vg, or V'(I - UU')Vg if rounding leaves V'V too far from the identity.
        """
        coefficients = self.periods.coefficients(coordinates)
        if not self.is_well_conditioned:
            return self.periods.coordinates(self.total(_cross_of_entity_residuals, coefficients))
        return coordinates - self.periods.coordinates(
            self.total(_cross_of_entity_fits, coefficients)
        )

    @cached_property
    def is_well_conditioned(self) -> bool:
        """Whether V'V is the identity to twelve digits, so that it need not be computed."""
        # Rounding errors are relative to each function's own size, so what matters is the condition
        # of the Gram matrix once it is scaled to a unit diagonal.
        inv_chols, diagonals = self.periods.inv_chols, np.einsum("tpp->tp", self.grams)
        condition = np.einsum("tpl,tpl,tp->t", inv_chols, inv_chols, diagonals)
        return bool(condition.max() < _LARGEST_CONDITION)

    @property
    def has_thin_support(self) -> bool:
        """Whether some period has far less data for some basis functions than for others."""
        inv_chols, largest = self.periods.inv_chols, np.einsum("tpp->tp", self.grams).max(axis=1)
        condition = np.einsum("tpl,tpl->t", inv_chols, inv_chols) * largest
        return bool(condition.max() >= _LARGEST_CONDITION)

    def matrix(self) -> Floats:
        """Return I - B'B, with ones on the diagonal for the padding so that it is not null."""
        return np.asarray(self.total(_matrix) + np.diag(self.is_padding))

    def band(self) -> Floats:
        """Return the main diagonal of `matrix` and those below it, in LAPACK's band storage.

        Two periods interact only through an entity that is observed in both, so there are at most
        `longest_spell` times L such diagonals.
        """
        band: Floats = self.total(_band, self.longest_spell * self.shape[1])
        band[0] += self.is_padding
        return band


@dataclass(frozen=True)
class SumInMemory:
    """The `total` of equations whose entities are all in memory: a sum with one term."""

    entity_slopes: EntitySlopes
    projection: Projection

    def __call__(self, function: Callable[..., Any], *args: object) -> Any:
        return function(self.entity_slopes, self.projection, *args)


class Solver(ABC):
    """A method of solving the reduced normal equations, which also finds their `nullity`."""

    nullity: int

    @abstractmethod
    def solve(self, right: Floats, norms: Floats) -> Floats:
        """Return a solution g (r, T, L) for each of the right-hand sides `right` (r, T, L).

        `norms` (r,) are the norms of the variables they came from. Tolerances are relative to them.
        """


def require_room(n_floats: float) -> None:
    """Refuse a solver that would not fit in memory."""
    require_memory(
        n_floats,
        "Solving for the effects with missing cells or time-varying weights",
        "Use a smaller basis, or fewer factors.",
    )


def _cross_of_entity_residuals(
    entity_slopes: EntitySlopes, projection: Projection, coefficients: Floats
) -> Floats:
    """Return Phi_t' W_t e_t (r, p, T) for each set of `coefficients` c (r, p, T).

    Here e is the residual of each entity's regression of phi(z_i)'c_t on the observed factors.
    Multiplied by R_t', the result is V'(I - UU')Vg.
    """
    cross = np.empty(coefficients.shape)
    for j, c in enumerate(coefficients):
        fit = projection.fitted(c)
        entity_slopes.remove(fit, refine=True)
        fit *= projection.layout.sqrt_weights
        cross[j] = projection.cross(fit)
    return cross


def _cross_of_entity_fits(
    entity_slopes: EntitySlopes, projection: Projection, coefficients: Floats
) -> Floats:
    """Return Phi_t' W_t f_t (r, p, T) for each set of `coefficients` c (r, p, T).

    Here f_it = a_i'd_t is the fit of each entity's regression of phi(z_i)'c_t on the observed
    factors. Multiplied by R_t', the result is V'UU'Vg = B'Bg.
    """
    if _can_use_shortcut(entity_slopes, projection):
        return _cross_by_shortcut(entity_slopes, projection, coefficients)
    cross = np.empty(coefficients.shape)
    for j, c in enumerate(coefficients):
        fit = entity_slopes.layout.product(
            entity_slopes.remove(projection.fitted(c), refine=True),
            entity_slopes.observed_factors,
        )
        cross[j] = projection.cross(fit * projection.layout.sqrt_weights**2)
    return cross


def _can_use_shortcut(entity_slopes: EntitySlopes, projection: Projection) -> bool:
    """Return whether `_cross_by_shortcut` is accurate enough, and faster than forming the fits."""
    all_dense = projection.basis.stored.is_dense and isinstance(projection.layout, Grid)
    return not entity_slopes.is_ill_conditioned and (all_dense or projection.changes is not None)


def _cross_by_shortcut(
    entity_slopes: EntitySlopes, projection: Projection, coefficients: Floats
) -> Floats:
    """Compute `_cross_of_entity_fits` without forming a fitted value for every row.

    Only two sums are needed, with G_i the entity's Gram matrix of the observed factors:

        a_i = G_i^-1 sum_t w_it d_t c_t' phi(z_i),    Phi_t' W_t f_t = sum_i w_it phi(z_i) a_i' d_t.

    An entity's weight often changes only when it enters or leaves the panel. Summation by parts
    then gives both from those changes and from running sums over the periods, with no pass over the
    rows. Otherwise, on a grid with a dense basis, they are products with the matrix of weights.
    """
    (n_fits, width, n_periods), k = coefficients.shape, entity_slopes.observed_factors.shape[1]
    # The products c_t d_t', for each right-hand side, (T, p, k r).
    by_period = coefficients.T[:, :, None, :] * entity_slopes.observed_factors[:, None, :, None]
    by_period = by_period.reshape(n_periods, width, -1)

    def slopes(sums: Floats, entities: slice) -> Floats:
        inv_chols = entity_slopes.inv_chols[entities]
        if k == 1:
            return np.asarray(sums * inv_chols[:, 0] ** 2)
        solved = inv_chols @ (inv_chols.transpose(0, 2, 1) @ sums.reshape(len(sums), k, n_fits))
        return np.asarray(solved.reshape(sums.shape))

    changes: sparse.csr_array | None = projection.changes
    if changes is not None:
        tail_sums = np.cumsum(by_period[::-1], axis=0)[::-1].reshape(n_periods * width, -1)
        increments = _sparse_product(
            changes.T, slopes(_sparse_product(changes, tail_sums), slice(None))
        )
        cross = np.cumsum(increments.reshape(by_period.shape), axis=0)
    else:
        cross, flat = np.zeros(by_period.shape), by_period.reshape(n_periods, -1)
        all_weights = projection.layout.matrix(projection.layout.compact_weights)
        for entities in chunks(len(entity_slopes.inv_chols), flat.shape[1], 256):
            weights = all_weights[entities]
            basis = projection.basis.take(entities).stored.to_dense()[:, None, :]
            sums = basis @ (weights @ flat).reshape(len(weights), width, -1)
            products = basis.transpose(0, 2, 1) * slopes(sums[:, 0], entities)[:, None, :]
            cross += (weights.T @ products.reshape(len(weights), -1)).reshape(cross.shape)
    return np.asarray(
        np.einsum(
            "tpkr,tk->rpt", cross.reshape(n_periods, width, k, -1), entity_slopes.observed_factors
        )
    )


def _sparse_product(matrix: Any, columns: Floats) -> Floats:
    """Multiply a sparse matrix by `columns`. If they are few, SciPy is faster one at a time."""
    if columns.shape[1] > 4:
        return np.asarray(matrix @ columns)
    return np.column_stack([matrix @ column for column in columns.T])


def _matrix_terms(
    entity_slopes: EntitySlopes, projection: Projection
) -> Iterator[tuple[slice, Floats]]:
    """Yield the terms V'V - B'B of blocks of entities, each with its range of rows and columns.

    They sum to I - B'B. Its null eigenvalues come out as zero only if U and V are orthonormal to
    the last digit. So U is orthonormalised again by one Newton-Schulz step, and the computed V'V
    takes the place of I.
    """
    rank = projection.basis.rank
    for block in entity_slopes.layout.blocks((entity_slopes.observed_factors.shape[1] + 2) * rank):
        u, v = entity_slopes.orthonormal_columns(block), projection.orthonormal_columns(block)
        u = 1.5 * u - 0.5 * (u @ u.transpose(0, 2, 1)) @ u
        b = (u[..., None] * v[:, None]).reshape(-1, v[0].size)
        term, diagonal_blocks = -(b.T @ b), np.arange(v[0].size).reshape(-1, rank)
        term[diagonal_blocks[:, :, None], diagonal_blocks[:, None, :]] += v.transpose(
            1, 2, 0
        ) @ v.transpose(1, 0, 2)
        yield slice(block.periods.start * rank, block.periods.stop * rank), term


def _matrix(entity_slopes: EntitySlopes, projection: Projection) -> Floats:
    size = len(entity_slopes.observed_factors) * projection.basis.rank
    matrix = np.zeros((size, size))
    for span, term in _matrix_terms(entity_slopes, projection):
        matrix[span, span] += term
    return matrix


def _band(entity_slopes: EntitySlopes, projection: Projection, width: int) -> Floats:
    band = np.zeros((width, len(entity_slopes.observed_factors) * projection.basis.rank), order="F")
    for span, term in _matrix_terms(entity_slopes, projection):
        n_diagonals = min(width, len(term))
        # Strides that step down and across at once read each diagonal of the term as a row.
        padded = np.vstack([term, np.zeros((n_diagonals, len(term)))])
        down, across = padded.strides
        band[:n_diagonals, span] += np.lib.stride_tricks.as_strided(
            padded, (n_diagonals, len(term)), (down, down + across)
        )
    return band
