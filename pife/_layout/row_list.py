"""`RowList`, the layout of a panel whose grid would be mostly empty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pife._layout.base import MIN_ENTITIES_PER_BLOCK, Block, Layout, Rearrangement, product_at
from pife._memory import chunks
from pife._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class RowList(Layout):
    """Stores only the observed cells, sorted by their `entity` and then their `time` (rows,)."""

    entity: Ints
    time: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.entity),)

    @cached_property
    def longest_spell(self) -> int:
        first, last = self._first_and_last_periods
        return int((last - first).max()) + 1

    def by_period(self) -> Iterator[tuple[int, Ints]]:
        """Yield each period with the positions of its rows."""
        order = self._in_time_order()
        starts = np.searchsorted(self.time[order], np.arange(1, self.n_periods))
        return enumerate(np.split(order, starts))

    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        starts, lengths = self._starts[entities], np.diff(self._starts)[entities]
        entity_index = np.repeat(np.arange(len(entities)), lengths)
        positions = (
            np.arange(len(entity_index)) + (starts - (lengths.cumsum() - lengths))[entity_index]
        )
        has_weight = self.sqrt_weights[positions] > 0
        return positions[has_weight], entity_index[has_weight], self.time[positions[has_weight]]

    def weight_changes(self) -> tuple[Ints, Ints, Floats]:
        weights = self.matrix(self.sqrt_weights**2)
        shape = self.n_entities, self.n_periods + 1
        before = sparse.csr_array((weights.data, self.time + 1, self._starts), shape=shape)
        changes = sparse.coo_array(weights - before[:, :-1])
        return changes.coords[0], changes.coords[1], changes.data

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

    def series_chunks(self, floats_per_cell: int) -> Iterator[tuple[slice | Ints, slice | Ints]]:
        for entities, positions, _ in self.chunks_of_equal_length(
            np.arange(self.n_entities), floats_per_cell + 6
        ):
            yield entities, positions

    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        if lag >= self.longest_spell:
            return np.zeros((len(rows), len(rows)))
        cell = self.entity.astype(np.int64) * self.n_periods + self.time
        earlier = np.searchsorted(cell, cell - lag)
        later = np.flatnonzero((self.time >= lag) & (cell[earlier] == cell - lag))
        return np.asarray(rows[:, later] @ rows[:, earlier[later]].T)

    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        first, last = self._first_and_last_periods
        order = np.argsort(first, kind="stable")
        # Entities that enter at about the same time share most of their periods, so a block of
        # them has few empty cells.
        cohort = first[order] // max(1, self.longest_spell // 4)
        for members in np.split(order, np.flatnonzero(np.diff(cohort)) + 1):
            for part in chunks(
                len(members), floats_per_cell * self.longest_spell // 8, MIN_ENTITIES_PER_BLOCK
            ):
                entities = members[part]
                yield self._block(
                    entities, int(first[entities].min()), int(last[entities].max()) + 1
                )

    def transposed(self) -> tuple[Layout, Rearrangement]:
        order = self._in_time_order()
        layout = RowList(
            self.n_periods,
            self.n_entities,
            self.sqrt_weights[order],
            self.time[order],
            self.entity[order],
        )
        return layout, lambda values: np.take(values, order, axis=-1)

    @cached_property
    def _starts(self) -> Ints:
        """The position of each entity's first row, followed by the number of rows, (N + 1,)."""
        return np.searchsorted(self.entity, np.arange(self.n_entities + 1))

    @cached_property
    def _first_and_last_periods(self) -> tuple[Ints, Ints]:
        return self.time[self._starts[:-1]], self.time[self._starts[1:] - 1]

    def _in_time_order(self) -> Ints:
        """Return the positions of the rows, sorted by period and then by entity."""
        # NumPy sorts small integers in linear time.
        return np.argsort(self.time.astype(np.min_scalar_type(self.n_periods)), kind="stable")

    def _block(self, entities: Ints, start: int, stop: int) -> Block:
        positions, entity_index, time = self.cells(entities)

        def dense(values: Floats) -> Floats:
            block = np.zeros((*values.shape[:-1], len(entities), stop - start))
            block[..., entity_index, time - start] = values[..., positions]
            return block

        return Block(entities, slice(start, stop), dense)
