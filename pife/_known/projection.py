"""Each period's weighted regression on the basis.

Shapes: N entities, T periods, P stored columns, rank L. An axis marked T' has
length 1 when all periods are alike. Values are scaled by the root weights.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pife._chunks import chunks
from pife._layout.base import Block, Layout
from pife._layout.grid import Grid
from pife._layout.row_list import RowList
from pife._memory import require_memory
from pife._sieve.basis import Basis, root_of_gram, root_of_rows
from pife._typing import Bools, Floats, Ints

# A Cholesky factor keeps ten digits up to this condition number.
_LARGEST_CONDITION = 1e6
_MOST_CELLS_TO_FACTOR = 5_000_000
# A row whose leverage is this close to one is fitted exactly.
EXACT_FIT = 1e-9
HIGH_LEVERAGE = 0.99

# Gives a period's entities, and their root weights.
Members = Callable[[int], tuple[Ints, Floats]]


@dataclass(frozen=True)
class PeriodRoots:
    """For each period, R_t such that sqrt(w_t) Phi R_t is orthonormal.

    `roots` has shape (T', P, L), with zero columns beyond that period's rank.
    """

    roots: Floats
    ranks: Ints

    @classmethod
    def from_grams(cls, basis: Basis, grams: Floats, members: Members | None) -> PeriodRoots:
        """Factor `grams` (T', P, P); the rows of `members` resolve a nearly singular one better."""
        roots = np.zeros((len(grams), *basis.root.shape))
        ranks = np.zeros(len(grams), dtype=int)
        for period, gram in enumerate(basis.root.T @ grams @ basis.root):
            if not gram.any():
                continue
            root = _inverse_cholesky(gram)
            if root is None and members is not None:
                entities, scale = members(period)
                if len(entities) * basis.rank <= _MOST_CELLS_TO_FACTOR:
                    root = root_of_rows(basis.take(entities).times(basis.root) * scale[:, None])
            if root is None:
                root = root_of_gram(gram)
            ranks[period] = root.shape[1]
            roots[period, :, : root.shape[1]] = basis.root @ root
        return cls(roots, ranks)

    def coordinates(self, cross: Floats) -> Floats:
        """Turn Phi' W_t v_t (P, T) into coordinates (T, L) in the orthonormal bases."""
        if len(self.roots) == 1:
            return np.asarray(cross.T @ self.roots[0])
        return np.asarray((cross.T[:, None, :] @ self.roots)[:, 0])

    def coefficients(self, coordinates: Floats) -> Floats:
        """Turn coordinates (T, L) into coefficients (P, T) of the basis."""
        if len(self.roots) == 1:
            return np.asarray(self.roots[0] @ coordinates.T)
        return np.ascontiguousarray((self.roots @ coordinates[:, :, None])[:, :, 0].T)

    def solve(self, cross: Floats) -> Floats:
        """Turn Phi' W_t v_t (P, T) into regression coefficients (P, T)."""
        # The root is applied twice: its square would lose twice the digits.
        return self.coefficients(self.coordinates(cross))


def require_room_for_periods(basis: Basis, n_periods: int) -> None:
    """Refuse a basis whose cross-products in every period would not fit in memory."""
    require_memory(
        5 * n_periods * len(basis.root) ** 2 + 3 * basis.n_stored,
        f"A basis of rank {basis.rank:,} in {n_periods:,} unlike periods",
        "Lower n_basis, or merge categories.",
    )


def _inverse_cholesky(gram: Floats) -> Floats | None:
    try:
        inverse = np.asarray(np.linalg.inv(np.linalg.cholesky(gram).T))
    except np.linalg.LinAlgError:
        return None
    condition = np.diag(gram).max() * np.einsum("jk,jk->", inverse, inverse)
    return inverse if condition < _LARGEST_CONDITION else None


@dataclass(frozen=True)
class Projection(ABC):
    """The projection of every period on the basis. `grams` are the Phi' W_t Phi (T', P, P)."""

    basis: Basis
    layout: Layout
    periods: PeriodRoots
    grams: Floats | None

    @staticmethod
    def build(basis: Basis, layout: Layout) -> Projection:
        """Factor each period's cross-product of the basis."""
        kind: type[Projection] = OnList if isinstance(layout, RowList) else OnGrid
        if not basis.rank or (layout.is_even and (layout.root_weights == 1).all()):
            return kind(basis, layout, PeriodRoots(basis.root[None], np.array([basis.rank])), None)
        require_room_for_periods(basis, 1 if layout.is_even else layout.n_periods)
        grams, members = kind._grams(basis, layout)
        return kind(basis, layout, PeriodRoots.from_grams(basis, grams, members), grams)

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

    @cached_property
    def leverage(self) -> Floats:
        """Each row's weight in its own fit."""
        if not self.basis.rank:
            return np.zeros(self.layout.root_weights.shape)
        leverage = self._squared_lengths()
        leverage *= self.layout.root_weights
        leverage *= self.layout.root_weights
        return leverage

    def coordinates(self, values: Floats) -> Floats:
        """Return the values' coordinates (T, L) in each period's orthonormal basis."""
        if not self.basis.rank:
            return np.zeros((self.layout.n_periods, 0))
        weighted = self.layout.matrix(values * self.layout.root_weights)
        return self.periods.coordinates(self.basis.cross(weighted))

    def from_coordinates(self, coordinates: Floats) -> Floats:
        """Return the values that have these coordinates."""
        values = np.zeros(self.layout.shape)
        self.subtract(values, -self.periods.coefficients(coordinates), self.layout.root_weights)
        return values

    def basis_in_coordinates(self) -> Floats:
        """Return each period's coordinates of the basis's orthonormal functions, (T, L, L)."""
        assert self.grams is not None
        return np.asarray(self.periods.roots.transpose(0, 2, 1) @ self.grams @ self.basis.root)

    def units(self, block: Block) -> Floats:
        """Return each period's orthonormal basis in a block, (entities, periods, L)."""
        side_by_side = np.hstack(list(self.periods.roots[block.periods]))
        root_weights = block.dense(self.layout.root_weights)
        columns = self.basis.take(block.entities).times(side_by_side)
        return np.asarray(columns.reshape(*root_weights.shape, -1) * root_weights[:, :, None])

    @abstractmethod
    def subtract(self, values: Floats, coefficients: Floats, root_weights: Floats) -> None:
        """Subtract from values, in place, the scaled fit that `coefficients` (P, T) give."""

    @abstractmethod
    def between_entities(self, left: Floats, right: Floats, among: Bools | None = None) -> Floats:
        """Return sum_t left_it P_t[i, j] right_jt for the few entities `among`; by default all."""

    @staticmethod
    @abstractmethod
    def _grams(basis: Basis, layout: Any) -> tuple[Floats, Members]:
        """Return each period's cross-product of the basis, and who is in the period."""

    @abstractmethod
    def _squared_lengths(self) -> Floats:
        """Return |phi_i' R_t|^2 in each row."""


class OnGrid(Projection):
    """A projection whose layout is a `Grid`, so that periods are done together."""

    def subtract(self, values: Floats, coefficients: Floats, root_weights: Floats) -> None:
        if not self.basis.rank:
            return
        for entities in chunks(*values.shape):
            fit = self.basis.take(entities).times(coefficients)
            fit *= root_weights[entities]
            values[entities] -= fit

    def between_entities(self, left: Floats, right: Floats, among: Bools | None = None) -> Floats:
        some = slice(None) if among is None or among.all() else among
        basis, root_weights, roots = (
            self.basis.take(some),
            self.layout.root_weights[some],
            self.periods.roots,
        )
        same, left, right = left is right, left[some], right[some]
        if len(roots) == 1:
            shared = basis.times(roots[0]) * root_weights
            return np.asarray((shared @ shared.T) * (left @ right.T))
        total: Floats = np.zeros((len(left), len(left)))
        for periods in chunks(len(roots), len(left) * basis.rank // 8):
            columns = basis.times(np.hstack(list(roots[periods]))).reshape(
                len(left), -1, basis.rank
            )
            first, second = (
                (columns * (root_weights[:, periods] * side[:, periods])[..., None]).reshape(
                    len(left), -1
                )
                for side in (left, right)
            )
            total += first @ (first if same else second).T
        return total

    @staticmethod
    def _grams(basis: Basis, layout: Grid) -> tuple[Floats, Members]:
        def members(period: int) -> tuple[Ints, Floats]:
            entities = np.flatnonzero(layout.root_weights[:, period])
            return entities, layout.root_weights[entities, period]

        return basis.grams(layout.root_weights**2), members

    def _squared_lengths(self) -> Floats:
        return self.basis.squared_lengths(self.periods.roots)


class OnList(Projection):
    """A projection whose layout is a `RowList`."""

    layout: RowList

    def subtract(self, values: Floats, coefficients: Floats, root_weights: Floats) -> None:
        if self.basis.rank:
            values -= root_weights * self.basis.at(
                coefficients, self.layout.entity, self.layout.time
            )

    def between_entities(self, left: Floats, right: Floats, among: Bools | None = None) -> Floats:
        layout = self.layout
        among = np.ones(layout.n_entities, dtype=bool) if among is None else among
        place, total = np.cumsum(among) - 1, np.zeros((among.sum(), among.sum()))
        for period, rows in layout.by_period():
            rows = rows[among[layout.entity[rows]]]
            columns = self._columns(period, rows) * layout.root_weights[rows, None]
            members = place[layout.entity[rows]]
            total[np.ix_(members, members)] += (columns * left[rows, None]) @ (
                columns * right[rows, None]
            ).T
        return total

    @staticmethod
    def _grams(basis: Basis, layout: RowList) -> tuple[Floats, Members]:
        members = [
            (layout.entity[rows], layout.root_weights[rows]) for _, rows in layout.by_period()
        ]
        grams = np.empty((len(members), len(basis.root), len(basis.root)))
        for gram, (entities, scale) in zip(grams, members, strict=True):
            gram[:] = basis.take(entities).grams(scale[:, None] ** 2)[0]
        return grams, members.__getitem__

    def _squared_lengths(self) -> Floats:
        lengths = np.empty(self.layout.shape)
        for period, rows in self.layout.by_period():
            lengths[rows] = np.sum(self._columns(period, rows) ** 2, axis=1)
        return lengths

    def _columns(self, period: int, rows: Ints) -> Floats:
        return self.basis.take(self.layout.entity[rows]).times(self.periods.roots[period])
