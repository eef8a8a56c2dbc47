"""Choose the layout that suits some rows."""

from __future__ import annotations

import numpy as np

from pife._layout.base import Layout, Move
from pife._layout.grid import Grid
from pife._layout.row_list import RowList
from pife._typing import Bools, Floats, Ints

# With fewer of its cells filled than this, a grid costs more than a list.
_LEAST_FILLED = 0.3


def fills_a_grid(n_rows: int, shape: tuple[int, int]) -> bool:
    """Whether so many rows are laid on the grid, rather than listed."""
    return n_rows >= _LEAST_FILLED * shape[0] * shape[1]


def lay_out(
    entity: Ints, time: Ints, shape: tuple[int, int], sqrt_weights: Floats | None
) -> tuple[Layout, Ints]:
    """Choose the layout for some rows; also return each row's position in it."""
    cell = entity.astype(np.int64) * shape[1] + time
    if sqrt_weights is None and len(cell) == shape[0] * shape[1] and fills_a_grid(len(cell), shape):
        return Grid(*shape, np.ones((shape[0], 1))), cell
    sqrt_weights = np.ones(len(cell)) if sqrt_weights is None else sqrt_weights
    if fills_a_grid(len(cell), shape):
        grid = np.zeros(shape)
        grid.reshape(-1)[cell] = sqrt_weights
        return Grid.of(grid, shape[1]), cell
    order = np.argsort(cell)
    positions = np.empty(len(cell), dtype=np.intp)
    positions[order] = np.arange(len(cell))
    return RowList(
        *shape, sqrt_weights[order], entity[order].astype(np.intp), time[order].astype(np.intp)
    ), positions


def take_entities(
    whole: Layout, entities: Ints, periods: Bools | None = None
) -> tuple[Layout, Move, Ints]:
    """Lay out some entities, with repeats, in those `periods` where they have rows.

    Also returns how to pick their values, and the positions of the periods that remain.
    """
    if whole.is_even and (periods is None or periods.all()):
        grid = Grid(len(entities), whole.n_periods, whole.sqrt_weights[entities])
        return grid, lambda values: values[:, entities], np.arange(whole.n_periods)
    positions, entity, time = whole.cells(entities)
    if periods is not None:
        inside = periods[time]
        positions, entity, time = positions[inside], entity[inside], time[inside]
    kept, time = np.unique(time, return_inverse=True)
    sqrt_weights = whole.flat(whole.sqrt_weights)[positions]
    layout, places = lay_out(entity, time, (len(entities), len(kept)), sqrt_weights)

    def pick(values: Floats) -> Floats:
        picked = np.zeros((len(values), *layout.shape))
        picked.reshape(len(values), -1)[:, places] = values.reshape(len(values), -1)[:, positions]
        return picked

    return layout, pick, kept
