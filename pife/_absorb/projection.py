"""The `Projection` of each period on the basis: the paper's P, for any weights and missing cells.

Let Phi_t hold the rows phi(z_i)' of the entities observed in period t, and W_t their weights. Then

    P_t = Phi_t G_t^-1 Phi_t' W_t,  with the Gram matrix G_t = Phi_t' W_t Phi_t.

In a balanced, unweighted panel every P_t is the paper's Phi (Phi'Phi)^-1 Phi'. No N x N matrix is
formed. With an inverse Cholesky factor R_t, such that R_t' G_t R_t = I, the columns of
V_t = W_t^(1/2) Phi_t R_t are orthonormal, and a scaled variable s_t = W_t^(1/2) v_t is projected in
three steps:

    g_t = V_t' s_t                                         `Projection.coordinates`
    c_t = R_t g_t = G_t^-1 Phi_t' W_t v_t                  `PeriodCholeskys.coefficients`
    s_t - W_t^(1/2) Phi_t c_t = W_t^(1/2) (I - P_t) v_t    `Projection.subtract`

Shapes: N entities, T periods, and a basis of rank L that is stored in p columns. An axis marked T'
has length 1 if all periods have the same entities and weights, and length T otherwise.

See "Absorbed effects" in docs/formulas.md.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pife._absorb.small_regressions import triangular_inverses
from pife._layout.base import Block, Layout
from pife._layout.grid import Grid
from pife._layout.row_list import RowList
from pife._memory import chunks, require_memory
from pife._messages import count
from pife._sieve.basis import Basis, inverse_cholesky_of_gram, inverse_cholesky_of_rows
from pife._typing import Bools, Floats, Ints

# A row whose leverage is within this distance of one is fitted exactly.
EXACT_FIT = 1e-9
HIGH_LEVERAGE = 0.99

# A Cholesky factor keeps ten digits up to this condition number.
_LARGEST_CONDITION = 1e6
# An ill-conditioned period is factored from its rows if they hold at most this many numbers.
_MOST_CELLS_TO_FACTOR = 5_000_000
# If phi(z_i) has at most this many stored entries, each row of a `RowList` keeps a copy of them.
_MOST_PER_ROW = 20

# A function from a period to the entities observed in it and their square-root weights.
PeriodEntities = Callable[[int], tuple[Ints, Floats]]


@dataclass(frozen=True)
class Projection(ABC):
    """The weighted regression of each period on the basis. There is a subclass for each layout.

    `periods` holds the R_t. `grams` holds the G_t (T', p, p), or None if they were not computed.
    """

    basis: Basis
    layout: Layout
    periods: PeriodCholeskys
    grams: Floats | None

    @staticmethod
    def build(basis: Basis, layout: Layout) -> Projection:
        """Compute and factor each period's Gram matrix."""
        # In a balanced, unweighted panel, every period has the Gram matrix of the basis itself.
        if not basis.rank or (layout.has_identical_periods and (layout.sqrt_weights == 1).all()):
            return Projection.from_choleskys(
                basis, layout, PeriodCholeskys(basis.inv_chol[None], np.array([basis.rank]))
            )
        require_room_for_periods(basis, 1 if layout.has_identical_periods else layout.n_periods)
        grams, entities_in = period_grams(basis, layout)
        return _projection_class(layout)(
            basis, layout, PeriodCholeskys.from_grams(basis, grams, entities_in), grams
        )

    @staticmethod
    def from_choleskys(basis: Basis, layout: Layout, periods: PeriodCholeskys) -> Projection:
        """Build a projection from given R_t, which may cover more entities than `layout`."""
        return _projection_class(layout)(basis, layout, periods, None)

    @staticmethod
    def of_cross_section(basis: Basis, weights: Floats) -> Projection:
        """Build the projection of a single cross-section whose entities have `weights` (N,)."""
        return Projection.build(basis, Grid.of(np.sqrt(weights)[:, None], 1))

    def coordinates(self, values: Floats) -> Floats:
        """Return the coordinates g_t = V_t' s_t of one scaled variable, (T, L)."""
        if not self.basis.rank:
            return np.zeros((self.layout.n_periods, 0))
        return self.periods.coordinates(self.cross(self.layout.times_sqrt_weights(values)))

    @property
    def ranks(self) -> Ints:
        """The number of parameters in each period, (T,)."""
        return np.broadcast_to(self.periods.ranks, self.layout.n_periods)

    @property
    def rank(self) -> int:
        """The number of parameters in all periods together."""
        return int(self.ranks.sum())

    @property
    def n_floats(self) -> int:
        """The memory estimate, in floats: what is stored, and the work space for the leverage."""
        return self.basis.n_stored + 3 * self.periods.inv_chols.size

    @cached_property
    def leverage(self) -> Floats:
        """Each row's leverage h_it = w_it |R_t' phi(z_i)|^2, which is the diagonal of P_t."""
        if not self.basis.rank:
            return np.zeros(self.layout.sqrt_weights.shape)
        leverage = self._squared_lengths()
        leverage *= self.layout.compact_weights
        return leverage

    @property
    def has_residual(self) -> Bools:
        """Whether each row has weight and is not fitted exactly by its period's regression."""
        return np.asarray((self.layout.sqrt_weights > 0) & (self.leverage < 1 - EXACT_FIT))

    @cached_property
    def changes(self) -> Any:
        """The sparse matrix (N, T p) whose block (i, t) is (w_it - w_i,t-1) phi(z_i)'.

        The reduced normal equations use it to skip the periods in which a weight does not change.
        It is None if the weights change too often for that to save time.
        """
        layout, stored = self.layout, self.basis.stored
        entity, time, amounts = layout.weight_changes()
        per_row = stored.values.shape[1]
        if len(entity) * per_row > self._most_changes_per_cell * math.prod(layout.shape):
            return None
        by_change = self.basis.take(entity).by_group(time, layout.n_periods)
        starts = per_row * np.searchsorted(entity, np.arange(layout.n_entities + 1))
        by_change.data.reshape(-1, per_row)[...] *= amounts[:, None]
        parts = by_change.data, by_change.indices, starts.astype(by_change.indices.dtype)
        return sparse.csr_array(parts, shape=(layout.n_entities, by_change.shape[0]))

    def orthonormal_columns(self, block: Block) -> Floats:
        """Return the orthonormal columns V_t for a block of entities, (entities, periods, L)."""
        side_by_side = np.hstack(list(self.periods.inv_chols[block.periods]))
        sqrt_weights = block.dense(self.layout.sqrt_weights)
        columns = self.basis.take(block.entities).times(side_by_side)
        return np.asarray(columns.reshape(*sqrt_weights.shape, -1) * sqrt_weights[:, :, None])

    @property
    @abstractmethod
    def _most_changes_per_cell(self) -> int:
        """The most entries that `changes` may have for each cell of the layout, and save time."""

    @abstractmethod
    def cross(self, values: Floats) -> Floats:
        """Return Phi_t' v_t for each period, (p, T). No weights are applied."""

    @abstractmethod
    def fitted(self, coefficients: Floats) -> Floats:
        """Return the scaled fitted values sqrt(w_it) phi(z_i)'c_t, for `coefficients` (p, T)."""

    @abstractmethod
    def subtract(self, values: Floats, coefficients: Floats, sqrt_weights: Floats) -> None:
        """Subtract sqrt_weights_it phi(z_i)'c_t from `values` in place, for `coefficients` (p, T).

        The weights are an argument so that singletons, which have none here, can be included.
        """

    @staticmethod
    @abstractmethod
    def _grams(basis: Basis, layout: Any) -> tuple[Floats, PeriodEntities]:
        """Compute `period_grams` for this subclass's layout."""

    @abstractmethod
    def _squared_lengths(self) -> Floats:
        """Return |R_t' phi(z_i)|^2 in each row."""


@dataclass(frozen=True)
class PeriodCholeskys:
    """Each period's inverse Cholesky factor R_t, with R_t' G_t R_t = I, and the rank of its G_t.

    `inv_chols` has shape (T', p, L), and `ranks` (T',). Where a period's entities do not span the
    whole basis, the columns of R_t beyond its rank are zero, and R_t R_t' is a generalised inverse.
    """

    inv_chols: Floats
    ranks: Ints

    @classmethod
    def from_grams(
        cls, basis: Basis, grams: Floats, entities_in: PeriodEntities | None
    ) -> PeriodCholeskys:
        """Factor the Gram matrices (T', p, p).

        A well-conditioned one is factored by Cholesky's method. Any other is factored from the
        period's rows, which reveal its rank more accurately, or by its eigenvalues if the rows are
        too many or `entities_in` is None. An empty period has rank zero.
        """
        inv_chols = np.zeros((len(grams), *basis.inv_chol.shape))
        ranks = np.zeros(len(grams), dtype=int)
        for period, (gram, inv_chol) in enumerate(_factor_grams(grams, basis.inv_chol)):
            if inv_chol is None and not gram.any():
                continue
            if inv_chol is None and entities_in is not None:
                entities, sqrt_weights = entities_in(period)
                if len(entities) * basis.rank <= _MOST_CELLS_TO_FACTOR:
                    inv_chol = inverse_cholesky_of_rows(
                        basis.take(entities).times(basis.inv_chol) * sqrt_weights[:, None]
                    )
            if inv_chol is None:
                inv_chol = inverse_cholesky_of_gram(gram)
            ranks[period] = inv_chol.shape[1]
            inv_chols[period, :, : inv_chol.shape[1]] = basis.inv_chol @ inv_chol
        return cls(inv_chols, ranks)

    def take(self, periods: Ints) -> PeriodCholeskys:
        """Keep some of the periods."""
        if len(self.inv_chols) == 1:
            return self
        return PeriodCholeskys(self.inv_chols[periods], self.ranks[periods])

    def coordinates(self, cross: Floats) -> Floats:
        """Turn Phi_t' W_t v_t (..., p, T) into the coordinates g_t (..., T, L), by R_t'."""
        return _multiply_by_period(cross.swapaxes(-1, -2), self.inv_chols)

    def coefficients(self, coordinates: Floats) -> Floats:
        """Turn coordinates g_t (..., T, L) into the coefficients c_t = R_t g_t (..., p, T)."""
        coefficients = _multiply_by_period(coordinates, self.inv_chols.transpose(0, 2, 1))
        return np.ascontiguousarray(coefficients.swapaxes(-1, -2))

    def solve(self, cross: Floats) -> Floats:
        """Turn Phi_t' W_t v_t (p, T) into the coefficients c_t = G_t^-1 Phi_t' W_t v_t (p, T)."""
        # R_t' and R_t are applied in turn, because forming R_t R_t' would lose twice the digits.
        return self.coefficients(self.coordinates(cross))


class _GridProjection(Projection):
    """A projection on a `Grid`, where one matrix product serves all periods."""

    @property
    def _most_changes_per_cell(self) -> int:
        # With a dense basis, dense matrix products are faster however few the changes are.
        return 0 if self.basis.stored.is_dense else 4

    def cross(self, values: Floats) -> Floats:
        return self.basis.cross(values)

    def fitted(self, coefficients: Floats) -> Floats:
        fit = self.basis.times(coefficients)
        fit *= self.layout.sqrt_weights
        return fit

    def subtract(self, values: Floats, coefficients: Floats, sqrt_weights: Floats) -> None:
        if not self.basis.rank:
            return
        for entities in chunks(*values.shape):
            fit = self.basis.take(entities).times(coefficients)
            fit *= sqrt_weights[entities]
            values[entities] -= fit

    @staticmethod
    def _grams(basis: Basis, layout: Grid) -> tuple[Floats, PeriodEntities]:
        def entities_in(period: int) -> tuple[Ints, Floats]:
            entities = np.flatnonzero(layout.sqrt_weights[:, period])
            return entities, layout.sqrt_weights[entities, period]

        return basis.grams(layout.compact_weights), entities_in

    def _squared_lengths(self) -> Floats:
        return self.basis.squared_lengths(self.periods.inv_chols)


class _RowListProjection(Projection):
    """A projection on a `RowList`, which works with sparse matrices."""

    layout: RowList

    @property
    def n_floats(self) -> int:
        per_row = self.basis.stored.values.shape[1]
        return super().n_floats + (
            2 * per_row * len(self.layout.time) if self._copies_basis_to_rows else 0
        )

    def cross(self, values: Floats) -> Floats:
        if not self._copies_basis_to_rows:
            return self.basis.cross(self.layout.matrix(values))
        return np.asarray(values @ self._dummies).reshape(self.layout.n_periods, -1).T

    def fitted(self, coefficients: Floats) -> Floats:
        return self._at_rows(coefficients) * self.layout.sqrt_weights

    def subtract(self, values: Floats, coefficients: Floats, sqrt_weights: Floats) -> None:
        if self.basis.rank:
            values -= sqrt_weights * self._at_rows(coefficients)

    @staticmethod
    def _grams(basis: Basis, layout: RowList) -> tuple[Floats, PeriodEntities]:
        by_period = [
            (layout.entity[rows], layout.sqrt_weights[rows]) for _, rows in layout.by_period()
        ]
        if basis.stored.values.shape[1] <= _MOST_PER_ROW:
            return basis.grams(layout.matrix(layout.compact_weights)), by_period.__getitem__
        grams = np.empty((len(by_period), len(basis.inv_chol), len(basis.inv_chol)))
        for gram, (entities, sqrt_weights) in zip(grams, by_period, strict=True):
            gram[:] = basis.take(entities).grams(sqrt_weights[:, None] ** 2)[0]
        return grams, by_period.__getitem__

    def _squared_lengths(self) -> Floats:
        lengths = np.empty(self.layout.shape)
        for period, rows in self.layout.by_period():
            for chunk in chunks(len(rows), 4 * self.basis.rank):
                basis = self.basis.take(self.layout.entity[rows[chunk]])
                columns = basis.times(self.periods.inv_chols[period])
                lengths[rows[chunk]] = np.einsum("nl,nl->n", columns, columns)
        return lengths

    @property
    def _most_changes_per_cell(self) -> int:
        return _MOST_PER_ROW

    @property
    def _copies_basis_to_rows(self) -> bool:
        return bool(self.basis.stored.values.shape[1] <= _MOST_PER_ROW)

    @cached_property
    def _dummies(self) -> Any:
        """The basis interacted with the period dummies, as a sparse matrix (rows, T p)."""
        layout = self.layout
        return self.basis.take(layout.entity).by_group(layout.time, layout.n_periods).T

    def _at_rows(self, coefficients: Floats) -> Floats:
        """Return the unscaled fitted values phi(z_i)'c_t in each row."""
        if not self._copies_basis_to_rows:
            return self.basis.at(coefficients, self.layout.entity, self.layout.time)
        return np.asarray(self._dummies @ coefficients.T.ravel())


def period_grams(basis: Basis, layout: Layout) -> tuple[Floats, PeriodEntities]:
    """Return the Gram matrices G_t (T', p, p), and a function that lists a period's entities."""
    return _projection_class(layout)._grams(basis, layout)


def require_room_for_periods(basis: Basis, n_periods: int) -> None:
    """Refuse a basis whose Gram matrices for `n_periods` periods would not fit in memory."""
    require_memory(
        5 * n_periods * len(basis.inv_chol) ** 2 + 3 * basis.n_stored,
        f"Factoring a basis of rank {basis.rank:,} for {count(n_periods, 'period')}",
        "Use a smaller basis, with fewer functions, categories or characteristics.",
    )


def _projection_class(layout: Layout) -> type[Projection]:
    return _RowListProjection if isinstance(layout, RowList) else _GridProjection


def _multiply_by_period(vectors: Floats, matrices: Floats) -> Floats:
    """Multiply vectors (..., T, m) by their period's matrix (T', m, n)."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0])
    stacked = vectors.reshape(-1, *vectors.shape[-2:]).transpose(1, 0, 2)
    products = np.ascontiguousarray(stacked) @ matrices
    return np.asarray(products.transpose(1, 0, 2).reshape(*vectors.shape[:-1], -1))


def _factor_grams(grams: Floats, inv_chol: Floats) -> Iterator[tuple[Floats, Floats | None]]:
    """Yield each Gram matrix transformed to R'G_t R (L, L), with its inverse Cholesky factor.

    R is `inv_chol`, which makes the basis orthonormal over all entities. The transformation drops
    collinear columns, and leaves a typical period well conditioned.
    """
    for periods in chunks(len(grams), 4 * grams[0].size):
        transformed = inv_chol.T @ grams[periods] @ inv_chol
        yield from zip(transformed, _inverse_choleskys(transformed), strict=True)


def _inverse_choleskys(grams: Floats) -> list[Floats | None]:
    """Return R with R'GR = I for each G in `grams` (n, L, L), or None if G is ill conditioned."""
    try:
        inverses = triangular_inverses(np.linalg.cholesky(grams)).transpose(0, 2, 1)
    except np.linalg.LinAlgError:
        if len(grams) == 1:
            return [None]
        return [_inverse_choleskys(gram[None])[0] for gram in grams]
    largest = np.einsum("tjj->tj", grams).max(axis=1)
    conditions = largest * np.einsum("tjk,tjk->t", inverses, inverses)
    return [
        inv_chol if condition < _LARGEST_CONDITION else None
        for inv_chol, condition in zip(inverses, conditions, strict=True)
    ]
