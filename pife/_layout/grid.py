"""`Grid`, the layout of a panel with many of its cells observed, where matrix products are fast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pife._layout.base import MIN_ENTITIES_PER_BLOCK, Block, Layout, Rearrangement
from pife._memory import chunks
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Grid(Layout):
    """Stores every cell, in N x T arrays. A missing cell has zero weight.

    `sqrt_weights` has shape (N, 1) if the panel is balanced with weights constant within entity,
    and (N, T) otherwise.
    """

    @classmethod
    def of(cls, sqrt_weights: Floats, n_periods: int) -> Grid:
        """Build a grid, keeping a single column of `sqrt_weights` if all its columns are equal."""
        if sqrt_weights.shape[1] > 1 and (sqrt_weights == sqrt_weights[:, :1]).all():
            sqrt_weights = sqrt_weights[:, :1].copy()
        return cls(len(sqrt_weights), n_periods, sqrt_weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_entities, self.n_periods

    @property
    def has_identical_periods(self) -> bool:
        return bool(self.sqrt_weights.shape[1] == 1)

    def restricted_to(self, entities: Bools) -> Self:
        return self.of(self.sqrt_weights * entities[:, None], self.n_periods)  # type: ignore[return-value]

    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        is_observed = np.broadcast_to(
            self.sqrt_weights[entities] > 0, (len(entities), self.n_periods)
        )
        entity_index, time = np.nonzero(is_observed)
        return entities[entity_index] * self.n_periods + time, entity_index, time

    def weight_changes(self) -> tuple[Ints, Ints, Floats]:
        sqrt_weights = self.sqrt_weights
        changed = np.hstack([sqrt_weights[:, :1] > 0, sqrt_weights[:, 1:] != sqrt_weights[:, :-1]])
        cells = np.flatnonzero(changed)
        entity, time = np.divmod(cells, sqrt_weights.shape[1])
        before = np.where(time > 0, sqrt_weights.take(cells - 1), 0)
        return entity, time, sqrt_weights.take(cells) ** 2 - before**2

    def of_entities(self, values: Any) -> Any:
        return values[:, None]

    def of_periods(self, values: Any) -> Any:
        return values

    def sum_by_entity(self, values: Any, weights: Any = None) -> Floats:
        return self._sum(values, weights, "n")

    def sum_by_period(self, values: Any, weights: Any = None) -> Floats:
        return self._sum(values, weights, "t")

    def matrix(self, values: Floats) -> Any:
        is_full_array = values.shape == self.shape and all(values.strides)
        return values if is_full_array else np.broadcast_to(values, self.shape).copy()

    def product(self, by_entity: Floats, by_period: Floats) -> Floats:
        if by_entity.shape[1] == 1:
            # For an outer product, broadcasting is several times faster than BLAS.
            return by_entity * by_period.T
        return by_entity @ by_period.T

    def dense(self, values: Floats) -> Floats:
        return np.broadcast_to(values, self.shape)

    def series_chunks(self, floats_per_cell: int) -> Iterator[tuple[slice | Ints, slice | Ints]]:
        for entities in chunks(self.n_entities, floats_per_cell * self.n_periods):
            yield entities, entities

    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        return np.tensordot(rows[:, :, lag:], rows[:, :, :-lag], axes=([1, 2], [1, 2]))

    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        for part in chunks(
            self.n_entities, floats_per_cell * self.n_periods // 8, MIN_ENTITIES_PER_BLOCK
        ):

            def dense(values: Floats, part: slice = part) -> Floats:
                return np.broadcast_to(values, (*values.shape[:-2], *self.shape))[..., part, :]

            yield Block(part, slice(0, self.n_periods), dense)

    def transposed(self) -> tuple[Layout, Rearrangement]:
        def transpose(values: Floats) -> Floats:
            return np.ascontiguousarray(np.swapaxes(values, -1, -2))

        return Grid(
            self.n_periods, self.n_entities, transpose(self.dense(self.sqrt_weights))
        ), transpose

    def _sum(self, values: Any, weights: Any, by: str) -> Floats:
        """Sum values times weights for each entity if `by` is "n", or each period if it is "t"."""
        if weights is None and np.shape(values) == (self.n_entities, 1):
            column = np.asarray(values[:, 0], dtype=float)
            return column * self.n_periods if by == "n" else np.full(self.n_periods, column.sum())
        values = np.broadcast_to(values, self.shape)
        if np.shape(weights) == (self.n_entities, 1):
            column = weights[:, 0]
            return np.asarray(
                values @ np.ones(self.n_periods) * column if by == "n" else column @ values
            )
        if weights is None:
            return np.asarray(values.sum(axis=1 if by == "n" else 0, dtype=float))
        return np.asarray(np.einsum(f"nt,nt->{by}", values, np.broadcast_to(weights, self.shape)))
