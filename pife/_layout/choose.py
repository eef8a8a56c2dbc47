"""The choice between a `Grid` and a `RowList`, for a sample or for a subsample of its entities."""

from __future__ import annotations

import numpy as np

from pife._layout.base import Layout, Rearrangement
from pife._layout.grid import Grid
from pife._layout.row_list import RowList
from pife._typing import Bools, Floats, Ints

# If a smaller share of the cells is observed, a `Grid` costs more than a `RowList`.
_LEAST_FILLED = 0.3


def fills_a_grid(n_rows: int, shape: tuple[int, int]) -> bool:
    """Return whether `n_rows` fill enough of an N x T `shape` to be stored as a `Grid`."""
    return n_rows >= _LEAST_FILLED * shape[0] * shape[1]


def lay_out(
    entity: Ints, time: Ints, shape: tuple[int, int], sqrt_weights: Floats | None
) -> tuple[Layout, Ints]:
    """Return the layout for rows in the cells (entity, time), and each row's position in it.

    `shape` is (N, T), and `sqrt_weights` has one value for each row, or is None for equal weights.
    """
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
) -> tuple[Layout, Rearrangement, Ints]:
    """Return the layout of a subsample of `entities`, which may repeat, and of `periods` (a mask).

    Periods in which these entities have no rows are dropped. The second result is a function that
    picks the subsample's values out of variables (k, *whole.shape), and the third holds the
    indices of the periods that remain.
    """
    if whole.has_identical_periods and (periods is None or periods.all()):
        grid = Grid(len(entities), whole.n_periods, whole.sqrt_weights[entities])
        return grid, lambda values: values[:, entities], np.arange(whole.n_periods)
    positions, entity, time = whole.cells(entities)
    if periods is not None:
        is_kept = periods[time]
        positions, entity, time = positions[is_kept], entity[is_kept], time[is_kept]
    kept_periods, time = np.unique(time, return_inverse=True)
    sqrt_weights = whole.flat(whole.sqrt_weights)[positions]
    layout, new_positions = lay_out(entity, time, (len(entities), len(kept_periods)), sqrt_weights)

    def pick(values: Floats) -> Floats:
        picked = np.zeros((len(values), *layout.shape))
        picked.reshape(len(values), -1)[:, new_positions] = values.reshape(len(values), -1)[
            :, positions
        ]
        return picked

    return layout, pick, kept_periods
