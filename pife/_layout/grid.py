"""The layout of a panel that fills much of its grid, on which matrix products are fast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pife._layout.base import LEAST_IN_BLOCK, Block, Layout, Move
from pife._memory import chunks
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Grid(Layout):
    """Every cell. `sqrt_weights` is (N, 1) if the panel is even, and else (N, T)."""

    @classmethod
    def of(cls, sqrt_weights: Floats, n_periods: int) -> Grid:
        """Build a grid, keeping one column of the weights if all are alike."""
        if sqrt_weights.shape[1] > 1 and (sqrt_weights == sqrt_weights[:, :1]).all():
            sqrt_weights = sqrt_weights[:, :1].copy()
        return cls(len(sqrt_weights), n_periods, sqrt_weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_entities, self.n_periods

    @property
    def is_even(self) -> bool:
        return bool(self.sqrt_weights.shape[1] == 1)

    def only(self, entities: Bools) -> Self:
        return self.of(self.sqrt_weights * entities[:, None], self.n_periods)  # type: ignore[return-value]

    def cells(self, entities: Ints) -> tuple[Ints, Ints, Ints]:
        seen = np.broadcast_to(self.sqrt_weights[entities] > 0, (len(entities), self.n_periods))
        place, time = np.nonzero(seen)
        return entities[place] * self.n_periods + time, place, time

    def weight_changes(self) -> tuple[Ints, Ints, Floats]:
        scale = self.sqrt_weights
        changed = np.hstack([scale[:, :1] > 0, scale[:, 1:] != scale[:, :-1]])
        cells = np.flatnonzero(changed)
        entity, time = np.divmod(cells, scale.shape[1])
        before = np.where(time > 0, scale.take(cells - 1), 0)
        return entity, time, scale.take(cells) ** 2 - before**2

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
        if by_entity.shape[1] == 1:
            # BLAS is several times slower at this.
            return by_entity * by_period.T
        return by_entity @ by_period.T

    def dense(self, values: Floats) -> Floats:
        return np.broadcast_to(values, self.shape)

    def paths(self, floats_per_cell: int) -> Iterator[tuple[slice | Ints, slice | Ints]]:
        for entities in chunks(self.n_entities, floats_per_cell * self.n_periods):
            yield entities, entities

    def lagged_products(self, rows: Floats, lag: int) -> Floats:
        return np.tensordot(rows[:, :, lag:], rows[:, :, :-lag], axes=([1, 2], [1, 2]))

    def blocks(self, floats_per_cell: int) -> Iterator[Block]:
        for part in chunks(self.n_entities, floats_per_cell * self.n_periods // 8, LEAST_IN_BLOCK):

            def dense(values: Floats, part: slice = part) -> Floats:
                return np.broadcast_to(values, (*values.shape[:-2], *self.shape))[..., part, :]

            yield Block(part, slice(0, self.n_periods), dense)

    def transposed(self) -> tuple[Layout, Move]:
        def turn(values: Floats) -> Floats:
            return np.ascontiguousarray(np.swapaxes(values, -1, -2))

        return Grid(self.n_periods, self.n_entities, turn(self.dense(self.sqrt_weights))), turn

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
