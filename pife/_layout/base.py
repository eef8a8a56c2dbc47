"""`Layout`, the interface to a panel's cells and weights that `Grid` and `RowList` implement.

Code that uses only this interface takes time and memory in proportion to the number of rows.

One variable's values have the layout's `shape`. That is (N, T) on a `Grid`, with zero in a missing
cell, and (rows,) in a `RowList`. A *row* is an observed cell, and its *position* is its index in
the flattened values. Methods that work in chunks take `floats_per_cell`, the work space that the
caller needs for each cell, and size the chunks by it.

Shapes: N entities, T periods, k variables.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pife._memory import chunks
from pife._typing import Bools, Floats, Ints

# Matrix products are inefficient on blocks of fewer entities than this.
MIN_ENTITIES_PER_BLOCK = 64

# A function that rearranges values (..., *shape) from one layout into another.
Rearrangement = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    """Which cells of N entities and T periods are observed, and with what weights.

    `sqrt_weights` holds the square-root weights, and broadcasts to `shape`. A cell with zero weight
    counts as missing.
    """

    n_entities: int
    n_periods: int
    sqrt_weights: Floats

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one variable's values."""

    @property
    def has_identical_periods(self) -> bool:
        """Whether the panel is a balanced `Grid`, with weights that are constant within entity.

        Every period then has the same projection. Some entities may have zero weight throughout.
        """
        return False

    @cached_property
    def is_unweighted(self) -> bool:
        """Whether every weight is one or zero, in which case multiplying by them can be skipped."""
        return bool(((self.sqrt_weights == 1) | (self.sqrt_weights == 0)).all())

    @property
    def compact_weights(self) -> Floats:
        """The weights, in the shape of `sqrt_weights`. It may be that array: do not change it."""
        return self.sqrt_weights if self.is_unweighted else self.sqrt_weights**2

    def times_sqrt_weights(self, values: Floats) -> Floats:
        """Multiply scaled values by the square-root weights once more: sqrt(w) v becomes w v.

        `values` must be zero in the missing cells. Without weights it is returned, not copied.
        """
        return values if self.is_unweighted else values * self.sqrt_weights

    @property
    def weights(self) -> Floats:
        """The weight of each cell, as a read-only array of the layout's `shape`."""
        return np.broadcast_to(self.compact_weights, self.shape)

    @property
    def observed(self) -> Bools:
        """Whether each cell has positive weight, as a read-only array of the layout's `shape`."""
        return np.broadcast_to(self.sqrt_weights > 0, self.shape)

    @cached_property
    def rows_per_entity(self) -> Ints:
        return np.rint(self.sum_by_entity(self.sqrt_weights > 0)).astype(int)

    @cached_property
    def rows_per_period(self) -> Ints:
        return np.rint(self.sum_by_period(self.sqrt_weights > 0)).astype(int)

    @property
    def entity_weights(self) -> Floats:
        """Each entity's mean weight over its own periods, shape (N,)."""
        return _ratio(self._weight_by_entity, self.rows_per_entity)

    @cached_property
    def longest_spell(self) -> int:
        """An upper bound on the periods from an entity's first row to its last, both included."""
        return self.n_periods

    def entity_means(self, values: Floats) -> Floats:
        """Return weighted means (N,); zero for an entity with no weight."""
        return _ratio(self.sum_by_entity(values, self.compact_weights), self._weight_by_entity)

    def period_means(self, values: Floats) -> Floats:
        """Return weighted means (T,); zero for a period with no weight."""
        return _ratio(self.sum_by_period(values, self.compact_weights), self._weight_by_period)

    def ss_within_entities(self, values: Floats) -> float:
        """Return the weighted sum of squares about the entities' means."""
        deviations = values - self.of_entities(self.entity_means(values))
        deviations *= self.sqrt_weights
        return float(np.vdot(deviations, deviations))

    def grand_means(self, values: Floats) -> Floats:
        """Return the weighted mean over all rows of each variable in `values` (k, *shape)."""
        weights = self.compact_weights
        sums = [self.sum_by_period(variable, weights).sum() for variable in values]
        return np.asarray(np.array(sums) / self._weight_by_period.sum())

    @cached_property
    def _weight_by_entity(self) -> Floats:
        return self.sum_by_entity(self.compact_weights)

    @cached_property
    def _weight_by_period(self) -> Floats:
        return self.sum_by_period(self.compact_weights)

    def restricted_to(self, entities: Bools) -> Self:
        """Return a layout of the same shape, with zero weight outside the mask `entities` (N,)."""
        return replace(self, sqrt_weights=self.sqrt_weights * self.of_entities(entities))

    def flat(self, values: Floats) -> Floats:
        """Return one variable's values as a vector, which the positions from `cells` index."""
        return np.broadcast_to(values, self.shape).reshape(-1)

    def chunks_of_equal_length(
        self, entities: Ints, floats_per_cell: int = 16
    ) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Yield `entities` in chunks whose members have the same number of rows, for batched work.

        Each chunk is the entities (m,), their rows' positions (m, length), and those rows' periods
        (m, length). The periods need not be consecutive. Entities with no rows are skipped.
        """
        lengths = self.rows_per_entity[entities]
        for length in np.unique(lengths[lengths > 0]):
            same_length = entities[lengths == length]
            for part in chunks(len(same_length), floats_per_cell * length):
                positions, _, time = self.cells(same_length[part])
                yield same_length[part], positions.reshape(-1, length), time.reshape(-1, length)

    def entity_products(self, rows: Floats, weights: Floats | None = None) -> Floats:
        """Return each entity's sum_t weights_it v_it v_it' (N, k, k), for `rows` v (k, *shape).

        The layout's own weights are not applied.
        """
        sums = np.zeros((self.n_entities, len(rows), len(rows)))
        for entities, cells in self.series_chunks(len(rows)):
            block = rows[:, cells]
            weighted = block if weights is None else block * weights[cells]
            sums[entities] = weighted.transpose(1, 0, 2) @ block.transpose(1, 2, 0)
        return sums

    @abstractmethod
    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        """List the rows of some entities, which may repeat, by entity and then by period.

        Return each row's position, the index of its entity in `entities`, and its period.
        """

    @abstractmethod
    def weight_changes(self) -> tuple[Ints, Ints, Floats]:
        """Return the entity, the period and w_it - w_i,t-1 wherever that difference is not zero.

        They are ordered by entity and then by period. The weight before the first period is zero.
        """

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
        """Return one variable as an N x T matrix, dense or sparse, for use in matrix products."""

    @abstractmethod
    def product(self, by_entity: Floats, by_period: Floats) -> Floats:
        """Return a_i'g_t in each row, for `by_entity` a (N, k) and `by_period` g (T, k)."""

    @abstractmethod
    def dense(self, values: Floats) -> Floats:
        """Return values on the whole grid, (N, T)."""

    @abstractmethod
    def series_chunks(self, floats_per_cell: int) -> Iterator[tuple[slice | Ints, slice | Ints]]:
        """Yield chunks of n entities, each with the index that selects their time series.

        Indexing one variable with it gives an array (n, length), with a line for each entity.
        """

    @abstractmethod
    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        """Return sum_it v_it v_i,t-lag' (k, k), for `rows` v (k, *shape) and a positive `lag`."""

    @abstractmethod
    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        """Split the entities into blocks that are small enough to hold as dense arrays."""

    @abstractmethod
    def transposed(self) -> tuple[Layout, Rearrangement]:
        """Exchange entities and periods; return that layout and a function that converts values."""


@dataclass(frozen=True)
class Block:
    """Some entities, and a range of periods that holds all of their rows.

    `dense` turns values (..., *shape) into a dense array (..., entities, periods) for the block.
    """

    entities: slice | Ints
    periods: slice
    dense: Rearrangement


def product_at(by_entity: Floats, by_period: Floats, entity: Ints, time: Ints) -> Floats:
    """Return a_i'g_t in the cells (entity, time) alone, for a (N, k) and g (T, k)."""
    values = np.empty(len(entity))
    by_entity, by_period = np.ascontiguousarray(by_entity), np.ascontiguousarray(by_period)
    for rows in chunks(len(entity), 2 * by_entity.shape[1]):
        values[rows] = np.einsum(
            "nk,nk->n", by_entity.take(entity[rows], 0), by_period.take(time[rows], 0)
        )
    return values


def _ratio(numerator: Floats, denominator: Floats | Ints) -> Floats:
    """Divide, treating a denominator of zero as one, so that an empty sum has a mean of zero."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, 1))
