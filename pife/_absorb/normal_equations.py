"""The linear system that is left once the entities' slopes are eliminated.

Let U and V hold orthonormal columns for the entities' and the periods' regressions, and
B = U'V. The periods' coordinates g (T, L) solve (I - B'B) g = r. The matrix is singular: what
the basis explains of the slopes cannot be told from the periods' coefficients. Its nullity is
the number of parameters that the two sides share. All of it is a sum over the entities, so
they may lie in many places. Shapes: r right-hand sides, and k series.

Multiply by B'B with no pass over the rows, where the system is well conditioned.

Only the sums over t of w_it phi_i'c_t, and over i of w_it phi_i a_i, are needed. An entity's
weight changes only where its spells begin and end, so these follow from running sums over the
periods. Shapes: N entities, T periods, P stored columns, r right-hand sides, k series.

See "The known part" in docs/formulas.md.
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

_LARGEST_CONDITION = 1e5


@dataclass(frozen=True)
class ReducedNormalEquations:
    """Both sides of a known part. `grams` are the periods' Phi' W_t Phi, and `inv_chol` the basis's.

    ``total(work, *args)`` sums ``work(own, projection, *args)`` over the places that hold entities.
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
        """Return the system of entities that are all here."""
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
        return len(self.observed_factors), self.inv_chol.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def unused(self) -> Floats:
        """One for each coordinate beyond its period's rank, where V has a column of zeros."""
        return (np.arange(self.shape[1]) >= self.periods.ranks[:, None]).ravel().astype(float)

    def apply(self, coordinates: Floats) -> Floats:
        """Multiply coordinates (r, T, L), of which the `unused` are zero, by the matrix."""
        coefficients = self.periods.coefficients(coordinates)
        if not self.is_well_conditioned:
            return self.periods.coordinates(self.total(_cross_of_residuals, coefficients))
        return coordinates - self.periods.coordinates(self.total(_cross_of_slopes, coefficients))

    @cached_property
    def is_well_conditioned(self) -> bool:
        """Whether V'V is the identity to twelve digits, so that it need not be formed."""
        inv_chols, largest = self.periods.inv_chols, np.einsum("tpp->tp", self.grams).max(axis=1)
        return bool(
            (np.einsum("tpl,tpl->t", inv_chols, inv_chols) * largest).max() < _LARGEST_CONDITION
        )

    def matrix(self) -> Floats:
        """Return the matrix, with ones for the `unused` coordinates."""
        return np.asarray(self.total(_matrix) + np.diag(self.unused))

    def band(self) -> Floats:
        """Return its main diagonal and those below it, as LAPACK stores a band."""
        band: Floats = self.total(_band, self.longest_spell * self.shape[1])
        band[0] += self.unused
        return band


@dataclass(frozen=True)
class SumInMemory:
    """The `total` of a system in one place."""

    entity_slopes: EntitySlopes
    projection: Projection

    def __call__(self, work: Callable[..., Any], *args: object) -> Any:
        return work(self.entity_slopes, self.projection, *args)


class Solver(ABC):
    """A way to solve the system, which also finds its `nullity`."""

    nullity: int

    @abstractmethod
    def solve(self, right: Floats, sizes: Floats) -> Floats:
        """Return solutions (r, T, L), to tolerances that the `sizes` (r,) of the data set."""


def require_room(n_floats: float) -> None:
    """Refuse a solver that would not fit in memory."""
    require_memory(n_floats, "Solving for the effects with gaps", "Lower n_basis or n_factors.")


def _cross_of_slopes(
    entity_slopes: EntitySlopes, projection: Projection, coefficients: Floats
) -> Floats:
    """Return Phi' W_t v_t (r, P, T), for v what the slopes take of each fit (r, P, T)."""
    if has_shortcut(entity_slopes, projection):
        return cross_of_slopes(entity_slopes, projection, coefficients)
    cross = np.empty(coefficients.shape)
    for j, one in enumerate(coefficients):
        fit = entity_slopes.layout.product(
            entity_slopes.remove(projection.fitted(one), precisely=True),
            entity_slopes.observed_factors,
        )
        cross[j] = projection.cross(fit * projection.layout.sqrt_weights**2)
    return cross


def _cross_of_residuals(
    entity_slopes: EntitySlopes, projection: Projection, coefficients: Floats
) -> Floats:
    """Do the same for what they leave."""
    cross = np.empty(coefficients.shape)
    for j, one in enumerate(coefficients):
        fit = projection.fitted(one)
        entity_slopes.remove(fit, precisely=True)
        fit *= projection.layout.sqrt_weights
        cross[j] = projection.cross(fit)
    return cross


def _terms(entity_slopes: EntitySlopes, projection: Projection) -> Iterator[tuple[slice, Floats]]:
    """Yield terms that sum to I - B'B, each with its range of rows and columns.

    The null space shows only if U and V are orthonormal to the last digit. So U is made so
    once more, and V'V stands for I.
    """
    rank = projection.basis.rank
    for block in entity_slopes.layout.blocks((entity_slopes.observed_factors.shape[1] + 2) * rank):
        u, v = entity_slopes.units(block), projection.units(block)
        u = 1.5 * u - 0.5 * (u @ u.transpose(0, 2, 1)) @ u
        rows = (u[..., None] * v[:, None]).reshape(-1, v[0].size)
        term, places = -(rows.T @ rows), np.arange(v[0].size).reshape(-1, rank)
        term[places[:, :, None], places[:, None, :]] += v.transpose(1, 2, 0) @ v.transpose(1, 0, 2)
        yield slice(block.periods.start * rank, block.periods.stop * rank), term


def _matrix(entity_slopes: EntitySlopes, projection: Projection) -> Floats:
    size = len(entity_slopes.observed_factors) * projection.basis.rank
    matrix = np.zeros((size, size))
    for place, term in _terms(entity_slopes, projection):
        matrix[place, place] += term
    return matrix


def _band(entity_slopes: EntitySlopes, projection: Projection, width: int) -> Floats:
    band = np.zeros((width, len(entity_slopes.observed_factors) * projection.basis.rank), order="F")
    for place, term in _terms(entity_slopes, projection):
        n_diagonals = min(width, len(term))
        padded = np.vstack([term, np.zeros((n_diagonals, len(term)))])
        down, across = padded.strides
        band[:n_diagonals, place] += np.lib.stride_tricks.as_strided(
            padded, (n_diagonals, len(term)), (down, down + across)
        )
    return band


def cross_of_slopes(
    entity_slopes: EntitySlopes, projection: Projection, coefficients: Floats
) -> Floats:
    """Return Phi' W_t v_t (r, P, T), for v what the slopes take of each fit (r, P, T)."""
    (n_fits, width, n_periods), k = coefficients.shape, entity_slopes.observed_factors.shape[1]
    # (T, P, k r): each fit times each series.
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
        from_here_on = np.cumsum(by_period[::-1], axis=0)[::-1].reshape(n_periods * width, -1)
        steps = _times(changes.T, slopes(_times(changes, from_here_on), slice(None)))
        cross = np.cumsum(steps.reshape(by_period.shape), axis=0)
    else:
        cross, flat = np.zeros(by_period.shape), by_period.reshape(n_periods, -1)
        all_weights = projection.layout.matrix(projection.layout.squares)
        for entities in chunks(len(entity_slopes.inv_chols), flat.shape[1], 256):
            weights = all_weights[entities]
            basis = projection.basis.take(entities).stored.to_dense()[:, None, :]
            sums = basis @ (weights @ flat).reshape(len(weights), width, -1)
            each = basis.transpose(0, 2, 1) * slopes(sums[:, 0], entities)[:, None, :]
            cross += (weights.T @ each.reshape(len(weights), -1)).reshape(cross.shape)
    return np.asarray(
        np.einsum(
            "tpkr,tk->rpt", cross.reshape(n_periods, width, k, -1), entity_slopes.observed_factors
        )
    )


def _times(matrix: Any, columns: Floats) -> Floats:
    """Multiply by a sparse matrix, for which SciPy does a few columns faster one by one."""
    if columns.shape[1] > 4:
        return np.asarray(matrix @ columns)
    return np.column_stack([matrix @ column for column in columns.T])


def has_shortcut(entity_slopes: EntitySlopes, projection: Projection) -> bool:
    """Whether `cross_of_slopes` is exact enough here, and quicker than the rows."""
    all_dense = projection.basis.stored.is_dense and isinstance(projection.layout, Grid)
    return not entity_slopes.lose_digits and (all_dense or projection.changes is not None)
