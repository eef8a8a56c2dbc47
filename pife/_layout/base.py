"""What both layouts offer. Code that keeps to it costs in proportion to the rows.

Values have the layout's `shape`: (N, T) on a `Grid`, with zero in an empty cell, and (rows,)
in a `RowList`.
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

# Blocks of fewer entities make poor use of a matrix product.
LEAST_IN_BLOCK = 64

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
    """N entities and T periods. `sqrt_weights` broadcast to `shape`."""

    n_entities: int
    n_periods: int
    sqrt_weights: Floats

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one variable's values."""

    @property
    def is_even(self) -> bool:
        """Whether every period has the same entities with the same weights."""
        return False

    @cached_property
    def is_unweighted(self) -> bool:
        """Whether every weight is one or zero, which spares many passes over the cells."""
        return bool(((self.sqrt_weights == 1) | (self.sqrt_weights == 0)).all())

    @property
    def squares(self) -> Floats:
        """The weights, in the shape of their roots. Not to be changed in place."""
        return self.sqrt_weights if self.is_unweighted else self.sqrt_weights**2

    def scaled_again(self, values: Floats) -> Floats:
        """Multiply by the root weights values that are zero in the gaps; perhaps with no copy."""
        return values if self.is_unweighted else values * self.sqrt_weights

    @property
    def weights(self) -> Floats:
        return np.broadcast_to(self.squares, self.shape)

    @property
    def observed(self) -> Bools:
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
        """The most periods from an entity's first row to its last."""
        return self.n_periods

    def entity_means(self, values: Floats) -> Floats:
        """Return weighted means (N,); zero for an entity with no weight."""
        return _ratio(self.sum_by_entity(values, self.squares), self._weight_by_entity)

    def period_means(self, values: Floats) -> Floats:
        """Return weighted means (T,); zero for a period with no weight."""
        return _ratio(self.sum_by_period(values, self.squares), self._weight_by_period)

    def ss_within_entities(self, values: Floats) -> float:
        """Return the weighted sum of squares about the entities' means."""
        rest = values - self.of_entities(self.entity_means(values))
        rest *= self.sqrt_weights
        return float(np.vdot(rest, rest))

    def grand_means(self, values: Floats) -> Floats:
        """Return the weighted mean of each of values (k, *shape)."""
        weights = self.squares
        sums = [self.sum_by_period(variable, weights).sum() for variable in values]
        return np.asarray(np.array(sums) / self._weight_by_period.sum())

    @cached_property
    def _weight_by_entity(self) -> Floats:
        return self.sum_by_entity(self.squares)

    @cached_property
    def _weight_by_period(self) -> Floats:
        return self.sum_by_period(self.squares)

    def only(self, entities: Bools) -> Self:
        """Keep the shape, but give all other entities no weight."""
        return replace(self, sqrt_weights=self.sqrt_weights * self.of_entities(entities))

    def flat(self, values: Floats) -> Floats:
        """Return one variable's values in a line, as `cells` numbers them."""
        return np.broadcast_to(values, self.shape).reshape(-1)

    def spells(
        self, entities: Ints, floats_per_cell: int = 16
    ) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Yield entities (m,) with equally many rows, and those rows' positions and periods."""
        lengths = self.rows_per_entity[entities]
        for length in np.unique(lengths[lengths > 0]):
            alike = entities[lengths == length]
            for part in chunks(len(alike), floats_per_cell * length):
                positions, _, time = self.cells(alike[part])
                yield alike[part], positions.reshape(-1, length), time.reshape(-1, length)

    def entity_products(self, rows: Floats, weights: Floats | None = None) -> Floats:
        """Return each entity's weighted sum of v v' for rows (k, *shape); (N, k, k)."""
        sums = np.zeros((self.n_entities, len(rows), len(rows)))
        for entities, cells in self.paths(len(rows)):
            block = rows[:, cells]
            weighted = block if weights is None else block * weights[cells]
            sums[entities] = weighted.transpose(1, 0, 2) @ block.transpose(1, 2, 0)
        return sums

    @abstractmethod
    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        """Return these entities' rows as positions, places in `entities`, and periods."""

    @abstractmethod
    def weight_changes(self) -> tuple[Ints, Ints, Floats]:
        """Return the entities and periods where the weight changes, in order, and by how much."""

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
    def paths(self, floats_per_cell: int) -> Iterator[tuple[slice | Ints, slice | Ints]]:
        """Yield a few entities at a time, and the index that gives their values, (n, length)."""

    @abstractmethod
    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        """Return the sum of v_t v_(t - lag)' within entity for rows (k, *shape); (k, k)."""

    @abstractmethod
    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        """Cover the entities with blocks that are small enough to make dense."""

    @abstractmethod
    def transposed(self) -> tuple[Layout, Move]:
        """Exchange the entities and the periods."""


def product_at(by_entity: Floats, by_period: Floats, entity: Ints, time: Ints) -> Floats:
    """Return a_i'g_t in the cells (entity, time), for a (N, k) and g (T, k)."""
    values = np.empty(len(entity))
    by_entity, by_period = np.ascontiguousarray(by_entity), np.ascontiguousarray(by_period)
    for rows in chunks(len(entity), 2 * by_entity.shape[1]):
        values[rows] = np.einsum(
            "nk,nk->n", by_entity.take(entity[rows], 0), by_period.take(time[rows], 0)
        )
    return values


def _ratio(numerator: Floats, denominator: Floats | Ints) -> Floats:
    return np.asarray(numerator / np.where(denominator > 0, denominator, 1))
