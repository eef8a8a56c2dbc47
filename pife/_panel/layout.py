"""Where a panel's rows lie: on the whole entity-by-period grid, or in a list.

Values have the layout's `shape`: (N, T) on a `Grid`, with zero in an empty cell, and (rows,)
in a `RowList`. Code that keeps to `Layout`'s methods costs in proportion to the rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from pife._chunks import chunks
from pife._typing import Bools, Floats, Ints

# With fewer of its cells filled than this, a grid costs more than a list.
_LEAST_FILLED = 0.3
# Blocks of fewer entities make poor use of a matrix product.
_LEAST_IN_BLOCK = 64

# Turns values (..., *shape) of one layout into those of another.
Move = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Block:
    """Some entities, and a range of periods that holds all of their rows."""

    entities: slice | Ints
    periods: slice
    dense: Move


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    """N entities and T periods. `root_weights` broadcast to `shape`."""

    n_entities: int
    n_periods: int
    root_weights: Floats

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one variable's values."""

    @property
    def is_even(self) -> bool:
        """Whether every period has the same entities with the same weights."""
        return False

    @property
    def weights(self) -> Floats:
        return np.broadcast_to(self.root_weights**2, self.shape)

    @property
    def observed(self) -> Bools:
        return np.broadcast_to(self.root_weights > 0, self.shape)

    @cached_property
    def rows_per_entity(self) -> Ints:
        return np.rint(self.sum_by_entity(self.root_weights > 0)).astype(int)

    @cached_property
    def rows_per_period(self) -> Ints:
        return np.rint(self.sum_by_period(self.root_weights > 0)).astype(int)

    @property
    def entity_weights(self) -> Floats:
        """Each entity's mean weight over its own periods, shape (N,)."""
        return _ratio(self.sum_by_entity(self.root_weights**2), self.rows_per_entity)

    @cached_property
    def longest_spell(self) -> int:
        """The most periods from an entity's first row to its last."""
        return self.n_periods

    def entity_means(self, values: Floats) -> Floats:
        """Return weighted means (N,); zero for an entity with no weight."""
        weights = self.root_weights**2
        return _ratio(self.sum_by_entity(values, weights), self.sum_by_entity(weights))

    def period_means(self, values: Floats) -> Floats:
        """Return weighted means (T,); zero for a period with no weight."""
        weights = self.root_weights**2
        return _ratio(self.sum_by_period(values, weights), self.sum_by_period(weights))

    def grand_means(self, values: Floats) -> Floats:
        """Return the weighted mean of each of values (k, *shape)."""
        weights = self.root_weights**2
        sums = [self.sum_by_period(variable, weights).sum() for variable in values]
        return np.asarray(np.array(sums) / self.sum_by_period(weights).sum())

    def only(self, entities: Bools) -> Self:
        """Keep the shape, but give all other entities no weight."""
        return replace(self, root_weights=self.root_weights * self.of_entities(entities))

    def take(self, entities: Ints, periods: Bools | None = None) -> tuple[Layout, Move, Ints]:
        """Lay out some entities, with repeats, in those `periods` where they have rows.

        Also returns how to pick their values, and the positions of the periods that remain.
        """
        positions, entity, time = self.cells(entities)
        if periods is not None:
            inside = periods[time]
            positions, entity, time = positions[inside], entity[inside], time[inside]
        kept, time = np.unique(time, return_inverse=True)
        root_weights = self.flat(self.root_weights)[positions]
        layout, places = lay_out(entity, time, (len(entities), len(kept)), root_weights)

        def pick(values: Floats) -> Floats:
            picked = np.zeros((len(values), *layout.shape))
            picked.reshape(len(values), -1)[:, places] = values.reshape(len(values), -1)[
                :, positions
            ]
            return picked

        return layout, pick, kept

    def flat(self, values: Floats) -> Floats:
        """Return one variable's values in a line, as `cells` numbers them."""
        return np.broadcast_to(values, self.shape).reshape(-1)

    def spells(self, entities: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Yield entities (m,) with equally many rows, and those rows' positions and periods."""
        lengths = self.rows_per_entity[entities]
        for length in np.unique(lengths[lengths > 0]):
            alike = entities[lengths == length]
            for part in chunks(len(alike), 16 * length):
                positions, _, time = self.cells(alike[part])
                yield alike[part], positions.reshape(-1, length), time.reshape(-1, length)

    @abstractmethod
    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        """Return these entities' rows as positions, places in `entities`, and periods."""

    @abstractmethod
    def of_entities(self, values: Any) -> Any:
        """Give each row its entity's value, in a form that broadcasts to `shape`."""

    @abstractmethod
    def of_periods(self, values: Any) -> Any:
        """Give each row its period's value, in a form that broadcasts to `shape`."""

    @abstractmethod
    def sum_by_entity(self, values: Any, weights: Any = None) -> Floats:
        """Sum values times weights, both of which broadcast to `shape`; (N,)."""

    @abstractmethod
    def sum_by_period(self, values: Any, weights: Any = None) -> Floats:
        """Sum values times weights, both of which broadcast to `shape`; (T,)."""

    @abstractmethod
    def matrix(self, values: Floats) -> Any:
        """Return values as an N x T matrix, dense or sparse, to multiply with."""

    @abstractmethod
    def product(self, by_entity: Floats, by_period: Floats) -> Floats:
        """Return a_i'g_t in each row, for a (N, k) and g (T, k)."""

    @abstractmethod
    def dense(self, values: Floats) -> Floats:
        """Return values on the whole grid, (N, T)."""

    @abstractmethod
    def entity_products(self, rows: Floats, weights: Floats | None = None) -> Floats:
        """Return each entity's weighted sum of v v' for rows (k, *shape); (N, k, k)."""

    @abstractmethod
    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        """Return the sum of v_t v_(t - lag)' within entity for rows (k, *shape); (k, k)."""

    @abstractmethod
    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        """Cover the entities with blocks that are small enough to make dense."""

    @abstractmethod
    def transposed(self) -> tuple[Layout, Move]:
        """Exchange the entities and the periods."""


@dataclass(frozen=True, eq=False)
class Grid(Layout):
    """Every cell. `root_weights` is (N, 1) if the panel is even, and else (N, T)."""

    @classmethod
    def of(cls, root_weights: Floats, n_periods: int) -> Grid:
        """Build a grid, keeping one column of the weights if all are alike."""
        if root_weights.shape[1] > 1 and (root_weights == root_weights[:, :1]).all():
            root_weights = root_weights[:, :1].copy()
        return cls(len(root_weights), n_periods, root_weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_entities, self.n_periods

    @property
    def is_even(self) -> bool:
        return bool(self.root_weights.shape[1] == 1)

    def only(self, entities: Bools) -> Self:
        return self.of(self.root_weights * entities[:, None], self.n_periods)  # type: ignore[return-value]

    def take(self, entities: Ints, periods: Bools | None = None) -> tuple[Layout, Move, Ints]:
        if not self.is_even or (periods is not None and not periods.all()):
            return super().take(entities, periods)
        layout = Grid(len(entities), self.n_periods, self.root_weights[entities])
        return layout, lambda values: values[:, entities], np.arange(self.n_periods)

    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        seen = np.broadcast_to(self.root_weights[entities] > 0, (len(entities), self.n_periods))
        place, time = np.nonzero(seen)
        return entities[place] * self.n_periods + time, place, time

    def of_entities(self, values: Any) -> Any:
        return values[:, None]

    def of_periods(self, values: Any) -> Any:
        return values

    def sum_by_entity(self, values: Any, weights: Any = None) -> Floats:
        return self._sum(values, weights, "n")

    def sum_by_period(self, values: Any, weights: Any = None) -> Floats:
        return self._sum(values, weights, "t")

    def matrix(self, values: Floats) -> Any:
        whole = values.shape == self.shape and all(values.strides)
        return values if whole else np.broadcast_to(values, self.shape).copy()

    def product(self, by_entity: Floats, by_period: Floats) -> Floats:
        return by_entity @ by_period.T

    def dense(self, values: Floats) -> Floats:
        return np.broadcast_to(values, self.shape)

    def entity_products(self, rows: Floats, weights: Floats | None = None) -> Floats:
        sums = np.empty((self.n_entities, len(rows), len(rows)))
        for entities in chunks(self.n_entities, len(rows) * self.n_periods):
            block = rows[:, entities]
            weighted = block if weights is None else block * weights[entities]
            np.matmul(weighted.transpose(1, 0, 2), block.transpose(1, 2, 0), out=sums[entities])
        return sums

    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        return np.tensordot(rows[:, :, lag:], rows[:, :, :-lag], axes=([1, 2], [1, 2]))

    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        for part in chunks(self.n_entities, floats_per_cell * self.n_periods // 8, _LEAST_IN_BLOCK):

            def dense(values: Floats, part: slice = part) -> Floats:
                return np.broadcast_to(values, (*values.shape[:-2], *self.shape))[..., part, :]

            yield Block(part, slice(0, self.n_periods), dense)

    def transposed(self) -> tuple[Layout, Move]:
        def turn(values: Floats) -> Floats:
            return np.ascontiguousarray(np.swapaxes(values, -1, -2))

        return Grid(self.n_periods, self.n_entities, turn(self.dense(self.root_weights))), turn

    def _sum(self, values: Any, weights: Any, kept: str) -> Floats:
        if weights is None and np.shape(values) == (self.n_entities, 1):
            column = np.asarray(values[:, 0], dtype=float)
            return column * self.n_periods if kept == "n" else np.full(self.n_periods, column.sum())
        values = np.broadcast_to(values, self.shape)
        if np.shape(weights) == (self.n_entities, 1):
            column = weights[:, 0]
            return np.asarray(
                values @ np.ones(self.n_periods) * column if kept == "n" else column @ values
            )
        if weights is None:
            return np.asarray(values.sum(axis=1 if kept == "n" else 0, dtype=float))
        return np.asarray(np.einsum(f"nt,nt->{kept}", values, np.broadcast_to(weights, self.shape)))


@dataclass(frozen=True, eq=False)
class RowList(Layout):
    """The filled cells alone, in order of `entity` and then of `time`."""

    entity: Ints
    time: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.entity),)

    @cached_property
    def longest_spell(self) -> int:
        first, last = self._ends
        return int((last - first).max()) + 1

    def by_period(self) -> Iterator[tuple[int, Ints]]:
        """Yield each period with the positions of its rows."""
        order = np.argsort(self.time, kind="stable")
        starts = np.searchsorted(self.time[order], np.arange(1, self.n_periods))
        return enumerate(np.split(order, starts))

    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        starts, lengths = self._starts[entities], np.diff(self._starts)[entities]
        place = np.repeat(np.arange(len(entities)), lengths)
        positions = np.arange(len(place)) + (starts - (lengths.cumsum() - lengths))[place]
        seen = self.root_weights[positions] > 0
        return positions[seen], place[seen], self.time[positions[seen]]

    def of_entities(self, values: Any) -> Any:
        return values[self.entity]

    def of_periods(self, values: Any) -> Any:
        return values[self.time]

    def sum_by_entity(self, values: Any, weights: Any = None) -> Floats:
        values = values if weights is None else values * weights
        return np.asarray(np.bincount(self.entity, values, self.n_entities), dtype=float)

    def sum_by_period(self, values: Any, weights: Any = None) -> Floats:
        values = values if weights is None else values * weights
        return np.asarray(np.bincount(self.time, values, self.n_periods), dtype=float)

    def matrix(self, values: Floats) -> Any:
        shape = self.n_entities, self.n_periods
        return sparse.csr_array((values, self.time, self._starts), shape=shape)

    def product(self, by_entity: Floats, by_period: Floats) -> Floats:
        return product_at(by_entity, by_period, self.entity, self.time)

    def dense(self, values: Floats) -> Floats:
        return np.asarray(self.matrix(values).toarray())

    def entity_products(self, rows: Floats, weights: Floats | None = None) -> Floats:
        sums = np.zeros((self.n_entities, len(rows), len(rows)))
        for entities, positions, _ in self.spells(np.arange(self.n_entities)):
            block = rows[:, positions]
            weighted = block if weights is None else block * weights[positions]
            sums[entities] = weighted.transpose(1, 0, 2) @ block.transpose(1, 2, 0)
        return sums

    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        if lag >= self.longest_spell:
            return np.zeros((len(rows), len(rows)))
        cell = self.entity.astype(np.int64) * self.n_periods + self.time
        earlier = np.searchsorted(cell, cell - lag)
        later = np.flatnonzero((self.time >= lag) & (cell[earlier] == cell - lag))
        return np.asarray(rows[:, later] @ rows[:, earlier[later]].T)

    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        first, last = self._ends
        order = np.argsort(first, kind="stable")
        # Entities that start near one another share most of their periods.
        cohort = first[order] // max(1, self.longest_spell // 4)
        for members in np.split(order, np.flatnonzero(np.diff(cohort)) + 1):
            for part in chunks(
                len(members), floats_per_cell * self.longest_spell // 8, _LEAST_IN_BLOCK
            ):
                entities = members[part]
                yield self._block(
                    entities, int(first[entities].min()), int(last[entities].max()) + 1
                )

    def transposed(self) -> tuple[Layout, Move]:
        order = np.argsort(self.time, kind="stable")
        turned = RowList(
            self.n_periods,
            self.n_entities,
            self.root_weights[order],
            self.time[order],
            self.entity[order],
        )
        return turned, lambda values: np.take(values, order, axis=-1)

    @cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.entity, np.arange(self.n_entities + 1))

    @cached_property
    def _ends(self) -> tuple[Ints, Ints]:
        """Each entity's first and last period."""
        return self.time[self._starts[:-1]], self.time[self._starts[1:] - 1]

    def _block(self, entities: Ints, start: int, stop: int) -> Block:
        positions, place, time = self.cells(entities)

        def dense(values: Floats) -> Floats:
            block = np.zeros((*values.shape[:-1], len(entities), stop - start))
            block[..., place, time - start] = values[..., positions]
            return block

        return Block(entities, slice(start, stop), dense)


def fills_a_grid(n_rows: int, shape: tuple[int, int]) -> bool:
    """Whether so many rows are laid on the grid, rather than listed."""
    return n_rows >= _LEAST_FILLED * shape[0] * shape[1]


def lay_out(
    entity: Ints, time: Ints, shape: tuple[int, int], root_weights: Floats | None
) -> tuple[Layout, Ints]:
    """Choose the layout for some rows; also return each row's position in it."""
    cell = entity.astype(np.int64) * shape[1] + time
    if root_weights is None and len(cell) == shape[0] * shape[1] and fills_a_grid(len(cell), shape):
        return Grid(*shape, np.ones((shape[0], 1))), cell
    root_weights = np.ones(len(cell)) if root_weights is None else root_weights
    if fills_a_grid(len(cell), shape):
        grid = np.zeros(shape)
        grid.reshape(-1)[cell] = root_weights
        return Grid.of(grid, shape[1]), cell
    order = np.argsort(cell)
    positions = np.empty(len(cell), dtype=np.intp)
    positions[order] = np.arange(len(cell))
    return RowList(
        *shape, root_weights[order], entity[order].astype(np.intp), time[order].astype(np.intp)
    ), positions


def product_at(by_entity: Floats, by_period: Floats, entity: Ints, time: Ints) -> Floats:
    """Return a_i'g_t in the cells (entity, time), for a (N, k) and g (T, k)."""
    values = np.empty(len(entity))
    for rows in chunks(len(entity), 2 * by_entity.shape[1]):
        values[rows] = np.einsum("nk,nk->n", by_entity[entity[rows]], by_period[time[rows]])
    return values


def _ratio(numerator: Floats, denominator: Floats | Ints) -> Floats:
    return np.asarray(numerator / np.where(denominator > 0, denominator, 1))
