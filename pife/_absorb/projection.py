"""Each period's weighted regression on the basis.

Shapes: N entities, T periods, P stored columns, rank L. An axis marked T' has
length 1 when all periods are alike. Values are scaled by the root weights.

Make the basis orthonormal among each period's entities.

Shapes: T periods, P stored columns, rank L. An axis marked T' has length 1 when all periods
are alike.

See "The known part" in docs/formulas.md.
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
from pife._sieve.basis import Basis, inverse_cholesky_of_gram, inverse_cholesky_of_rows
from pife._typing import Bools, Floats, Ints

# A Cholesky factor keeps ten digits up to this condition number.
_LARGEST_CONDITION = 1e6
_MOST_CELLS_TO_FACTOR = 5_000_000

# Gives a period's entities, and their root weights.
Members = Callable[[int], tuple[Ints, Floats]]


@dataclass(frozen=True)
class PeriodCholeskys:
    """For each period, R_t such that sqrt(w_t) Phi R_t is orthonormal.

    `inv_chols` has shape (T', P, L), with zero columns beyond that period's rank.
    """

    inv_chols: Floats
    ranks: Ints

    @classmethod
    def from_grams(cls, basis: Basis, grams: Floats, members: Members | None) -> PeriodCholeskys:
        """Factor `grams` (T', P, P); the rows of `members` resolve a nearly singular one better."""
        inv_chols = np.zeros((len(grams), *basis.inv_chol.shape))
        ranks = np.zeros(len(grams), dtype=int)
        for period, (gram, inv_chol) in enumerate(_factored(grams, basis.inv_chol)):
            if inv_chol is None and not gram.any():
                continue
            if inv_chol is None and members is not None:
                entities, scale = members(period)
                if len(entities) * basis.rank <= _MOST_CELLS_TO_FACTOR:
                    inv_chol = inverse_cholesky_of_rows(
                        basis.take(entities).times(basis.inv_chol) * scale[:, None]
                    )
            if inv_chol is None:
                inv_chol = inverse_cholesky_of_gram(gram)
            ranks[period] = inv_chol.shape[1]
            inv_chols[period, :, : inv_chol.shape[1]] = basis.inv_chol @ inv_chol
        return cls(inv_chols, ranks)

    def coordinates(self, cross: Floats) -> Floats:
        """Turn Phi' W_t v_t (..., P, T) into coordinates (..., T, L) in the orthonormal bases."""
        return _by_period(cross.swapaxes(-1, -2), self.inv_chols)

    def coefficients(self, coordinates: Floats) -> Floats:
        """Turn coordinates (..., T, L) into coefficients (..., P, T) of the basis."""
        coefficients = _by_period(coordinates, self.inv_chols.transpose(0, 2, 1))
        return np.ascontiguousarray(coefficients.swapaxes(-1, -2))

    def solve(self, cross: Floats) -> Floats:
        """Turn Phi' W_t v_t (P, T) into regression coefficients (P, T)."""
        # The root is applied twice: its square would lose twice the digits.
        return self.coefficients(self.coordinates(cross))


def _by_period(vectors: Floats, matrices: Floats) -> Floats:
    """Multiply vectors (..., T, m) by their period's matrix (T', m, n)."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0])
    stacked = vectors.reshape(-1, *vectors.shape[-2:]).transpose(1, 0, 2)
    products = np.ascontiguousarray(stacked) @ matrices
    return np.asarray(products.transpose(1, 0, 2).reshape(*vectors.shape[:-1], -1))


def require_room_for_periods(basis: Basis, n_periods: int) -> None:
    """Refuse a basis whose cross-products in every period would not fit in memory."""
    require_memory(
        5 * n_periods * len(basis.inv_chol) ** 2 + 3 * basis.n_stored,
        f"A basis of rank {basis.rank:,} in {n_periods:,} unlike periods",
        "Lower n_basis, or merge categories.",
    )


def _factored(grams: Floats, inv_chol: Floats) -> Iterator[tuple[Floats, Floats | None]]:
    """Yield each of grams (T, P, P) in the coordinates of `inv_chol`, with its inverse root."""
    for some in chunks(len(grams), 4 * grams[0].size):
        turned = inv_chol.T @ grams[some] @ inv_chol
        yield from zip(turned, _inverse_choleskys(turned), strict=True)


def _inverse_choleskys(grams: Floats) -> list[Floats | None]:
    """Return R with R' gram R = I for each of grams (n, L, L); None if it would lose digits."""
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


# Up to this many stored columns, a list's rows each keep their own copy of them.
_MOST_PER_ROW = 20
# A row whose leverage is this close to one is fitted exactly.
EXACT_FIT = 1e-9
HIGH_LEVERAGE = 0.99


@dataclass(frozen=True)
class Projection(ABC):
    """The projection of every period on the basis. `grams` are the Phi' W_t Phi (T', P, P)."""

    basis: Basis
    layout: Layout
    periods: PeriodCholeskys
    grams: Floats | None

    @staticmethod
    def build(basis: Basis, layout: Layout) -> Projection:
        """Factor each period's cross-product of the basis."""
        if not basis.rank or (layout.is_even and (layout.sqrt_weights == 1).all()):
            return Projection.on(
                basis, layout, PeriodCholeskys(basis.inv_chol[None], np.array([basis.rank]))
            )
        require_room_for_periods(basis, 1 if layout.is_even else layout.n_periods)
        grams, members = period_grams(basis, layout)
        return _kind(layout)(
            basis, layout, PeriodCholeskys.from_grams(basis, grams, members), grams
        )

    @staticmethod
    def on(basis: Basis, layout: Layout, periods: PeriodCholeskys) -> Projection:
        """Use `periods` that are factored already, perhaps over more entities than these."""
        return _kind(layout)(basis, layout, periods, None)

    @staticmethod
    def across(basis: Basis, weights: Floats) -> Projection:
        """Project one cross-section, with a weight (N,) for each entity."""
        return Projection.build(basis, Grid.of(np.sqrt(weights)[:, None], 1))

    @property
    def ranks(self) -> Ints:
        """The number of parameters in each period, (T,)."""
        return np.broadcast_to(self.periods.ranks, self.layout.n_periods)

    @property
    def rank(self) -> int:
        return int(self.ranks.sum())

    @property
    def n_floats(self) -> int:
        """How many numbers it holds, and works on in finding the leverage."""
        return self.basis.n_stored + 3 * self.periods.inv_chols.size

    @cached_property
    def leverage(self) -> Floats:
        """Each row's weight in its own fit."""
        if not self.basis.rank:
            return np.zeros(self.layout.sqrt_weights.shape)
        leverage = self._squared_lengths()
        leverage *= self.layout.squares
        return leverage

    @property
    def free(self) -> Bools:
        """The rows that keep a residual."""
        return np.asarray((self.layout.sqrt_weights > 0) & (self.leverage < 1 - EXACT_FIT))

    @cached_property
    def changes(self) -> Any:
        """The sparse matrix (N, T P) of phi_i times each change in its weight; None if large."""
        layout, block = self.layout, self.basis.stored
        entity, time, amounts = layout.weight_changes()
        per_row = block.values.shape[1]
        if len(entity) * per_row > self._most_changes_per_cell * math.prod(layout.shape):
            return None
        each = self.basis.take(entity).by_group(time, layout.n_periods)
        starts = per_row * np.searchsorted(entity, np.arange(layout.n_entities + 1))
        each.data.reshape(-1, per_row)[...] *= amounts[:, None]
        parts = each.data, each.indices, starts.astype(each.indices.dtype)
        return sparse.csr_array(parts, shape=(layout.n_entities, each.shape[0]))

    def coordinates(self, values: Floats) -> Floats:
        """Return the values' coordinates (T, L) in each period's orthonormal basis."""
        if not self.basis.rank:
            return np.zeros((self.layout.n_periods, 0))
        return self.periods.coordinates(self.cross(self.layout.scaled_again(values)))

    def units(self, block: Block) -> Floats:
        """Return each period's orthonormal basis in a block, (entities, periods, L)."""
        side_by_side = np.hstack(list(self.periods.inv_chols[block.periods]))
        sqrt_weights = block.dense(self.layout.sqrt_weights)
        columns = self.basis.take(block.entities).times(side_by_side)
        return np.asarray(columns.reshape(*sqrt_weights.shape, -1) * sqrt_weights[:, :, None])

    @property
    @abstractmethod
    def _most_changes_per_cell(self) -> int:
        """How many entries of `changes` there may be for each cell, if it is to save time."""

    @abstractmethod
    def cross(self, values: Floats) -> Floats:
        """Return Phi' v_t for each period, (P, T)."""

    @abstractmethod
    def fitted(self, coefficients: Floats) -> Floats:
        """Return the scaled fit that `coefficients` (P, T) give."""

    @abstractmethod
    def subtract(self, values: Floats, coefficients: Floats, sqrt_weights: Floats) -> None:
        """Subtract from values, in place, the scaled fit that `coefficients` (P, T) give."""

    @staticmethod
    @abstractmethod
    def _grams(basis: Basis, layout: Any) -> tuple[Floats, Members]:
        """Return each period's cross-product of the basis, and who is in the period."""

    @abstractmethod
    def _squared_lengths(self) -> Floats:
        """Return |phi_i' R_t|^2 in each row."""


class OnGrid(Projection):
    """A projection whose layout is a `Grid`, so that periods are done together."""

    @property
    def _most_changes_per_cell(self) -> int:
        # Nothing beats a product of dense matrices.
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
    def _grams(basis: Basis, layout: Grid) -> tuple[Floats, Members]:
        def members(period: int) -> tuple[Ints, Floats]:
            entities = np.flatnonzero(layout.sqrt_weights[:, period])
            return entities, layout.sqrt_weights[entities, period]

        return basis.grams(layout.squares), members

    def _squared_lengths(self) -> Floats:
        return self.basis.squared_lengths(self.periods.inv_chols)


class OnList(Projection):
    """A projection whose layout is a `RowList`."""

    layout: RowList

    @property
    def n_floats(self) -> int:
        per_row = self.basis.stored.values.shape[1]
        return super().n_floats + (2 * per_row * len(self.layout.time) if self._is_narrow else 0)

    def cross(self, values: Floats) -> Floats:
        if not self._is_narrow:
            return self.basis.cross(self.layout.matrix(values))
        return np.asarray(values @ self._dummies).reshape(self.layout.n_periods, -1).T

    def fitted(self, coefficients: Floats) -> Floats:
        return self._at_rows(coefficients) * self.layout.sqrt_weights

    def subtract(self, values: Floats, coefficients: Floats, sqrt_weights: Floats) -> None:
        if self.basis.rank:
            values -= sqrt_weights * self._at_rows(coefficients)

    @staticmethod
    def _grams(basis: Basis, layout: RowList) -> tuple[Floats, Members]:
        members = [
            (layout.entity[rows], layout.sqrt_weights[rows]) for _, rows in layout.by_period()
        ]
        if basis.stored.values.shape[1] <= _MOST_PER_ROW:
            return basis.grams(layout.matrix(layout.squares)), members.__getitem__
        grams = np.empty((len(members), len(basis.inv_chol), len(basis.inv_chol)))
        for gram, (entities, scale) in zip(grams, members, strict=True):
            gram[:] = basis.take(entities).grams(scale[:, None] ** 2)[0]
        return grams, members.__getitem__

    def _squared_lengths(self) -> Floats:
        lengths = np.empty(self.layout.shape)
        for period, rows in self.layout.by_period():
            for some in chunks(len(rows), 4 * self.basis.rank):
                basis = self.basis.take(self.layout.entity[rows[some]])
                columns = basis.times(self.periods.inv_chols[period])
                lengths[rows[some]] = np.einsum("nl,nl->n", columns, columns)
        return lengths

    @property
    def _most_changes_per_cell(self) -> int:
        return _MOST_PER_ROW

    @property
    def _is_narrow(self) -> bool:
        return bool(self.basis.stored.values.shape[1] <= _MOST_PER_ROW)

    @cached_property
    def _dummies(self) -> Any:
        """The basis times each period's dummy, as a sparse matrix (rows, T P)."""
        layout = self.layout
        return self.basis.take(layout.entity).by_group(layout.time, layout.n_periods).T

    def _at_rows(self, coefficients: Floats) -> Floats:
        if not self._is_narrow:
            return self.basis.at(coefficients, self.layout.entity, self.layout.time)
        return np.asarray(self._dummies @ coefficients.T.ravel())


def period_grams(basis: Basis, layout: Layout) -> tuple[Floats, Members]:
    """Return each period's cross-product of the basis (T', P, P), and who is in the period."""
    return _kind(layout)._grams(basis, layout)


def _kind(layout: Layout) -> type[Projection]:
    return OnList if isinstance(layout, RowList) else OnGrid
