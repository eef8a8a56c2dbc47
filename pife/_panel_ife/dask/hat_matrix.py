"""The products with the hat matrix that CR2's degrees of freedom need, on a Dask frame.

They are a_g'P a_h, as in `_regression.hat_matrix`. P works one period at a time, and so needs all
entities of a period in one place. One more pass therefore computes the weights a in each partition
and cuts them into blocks of periods. A second task puts each block together on a worker, and the
products are summed over the blocks.

Shapes: N entities; B tests of q contrasts each; n rows of one partition in one block.
See "Degrees of freedom" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._absorb.count_sketch import CountSketch
from pife._absorb.projection import PeriodCholeskys, Projection
from pife._layout.grid import Grid
from pife._panel_ife.dask.group_leverage import passed_on_by_groups
from pife._panel_ife.dask.rows import PartitionRows, Solution, place_in_layout
from pife._panel_ife.dask.scan import DaskSample
from pife._panel_ife.dask.tasks import SharedArgument, compute_merged
from pife._regression.hat_matrix import HatMatrix, adjusted_weights
from pife._typing import Floats, Ints

_CELLS_PER_BLOCK = 2_000_000

# Each row's entity and its period within the block, and values (1 + B q, n): the square-root
# weights, and then the a of each contrast.
_BlockRows = tuple[Ints, Ints, Floats]


@dataclass(frozen=True)
class HatMatrixOnDask(HatMatrix):
    """The hat matrix of a fit whose rows the workers can recompute from the `solution`.

    `products_without` gives the regressors' X'X once they are projected without some entities. It
    is None unless entity-specific slopes tie the periods together.
    """

    sample: DaskSample
    basis_rank: int
    solution: Solution
    products_without: Callable[[Ints], Floats] | None

    @property
    def ties_periods(self) -> bool:
        return self.products_without is not None

    def passed_on(self, vectors: Floats, groups: Sequence[Ints]) -> Floats:
        return passed_on_by_groups(self.sample, self.solution, vectors, groups)

    def left_without(self, vectors: Floats, members: Ints) -> Floats:
        assert self.products_without is not None
        in_units = vectors @ self.solution.least_squares.inv_chol.T
        return np.asarray(np.sum(in_units @ self.products_without(members) * in_units, axis=1))

    def products(self, c: Floats, d: Floats, sketches: Sequence[CountSketch]) -> Iterator[Floats]:
        from dask.delayed import delayed

        model, choleskys = self.solution.model, self.solution.periods
        basis = model.basis.at_other_entities(model.sieve(model.spec.characteristics))
        (n_entities, n_periods), n_grids = self.sample.shape, 1 + c.shape[0] * c.shape[1]
        block_size = max(1, _CELLS_PER_BLOCK // (n_entities * n_grids))
        by_partition = self.sample.partitions.tasks(
            _adjusted_weights_by_block, (self.solution, c, d, block_size)
        )
        tasks, shared = [], SharedArgument.delayed((basis, sketches))
        for block, start in enumerate(range(0, n_periods, block_size)):
            periods = slice(start, start + block_size)
            if model.is_balanced_unweighted:
                periods = slice(None)  # One Cholesky factor serves all periods.
            of_block = SharedArgument.delayed(
                PeriodCholeskys(choleskys.inv_chols[periods], choleskys.ranks[periods])
            )
            rows = [delayed(_select_block)(blocks, block) for blocks in by_partition]
            shape = n_grids, n_entities, min(block_size, n_periods - start)
            tasks.append(delayed(_products_in_block)(shared, of_block, shape, *rows))
        return iter(compute_merged(tasks, _add_each) or [])


def _adjusted_weights_by_block(
    frame: pd.DataFrame, shared: tuple[Solution, Floats, Floats, int]
) -> dict[int, _BlockRows]:
    """Compute the `adjusted_weights` of one partition's rows, and group them by block."""
    solution, c, d, block_size = shared
    part = PartitionRows(frame, solution.model)
    if part.is_empty:
        return {}
    projected, (layout, positions) = part.project(solution), part.lay_out()
    exog = place_in_layout(layout, positions, projected.data.exog)
    scale = place_in_layout(layout, positions, solution.leverage_scale(projected.leverage)[None])[0]
    weights = adjusted_weights(layout, exog, scale, c, d[part.entities])
    values = np.vstack([projected.sqrt_weights, weights.reshape(-1, scale.size)[:, positions]])
    entity, (blocks, time) = part.entities[part.entity], np.divmod(part.time, block_size)
    return {
        int(block): (entity[blocks == block], time[blocks == block], values[:, blocks == block])
        for block in np.unique(blocks)
    }


def _select_block(blocks: dict[int, _BlockRows] | None, block: int) -> _BlockRows | None:
    return (blocks or {}).get(block)


def _products_in_block(
    shared: SharedArgument,
    choleskys: SharedArgument,
    shape: tuple[int, int, int],
    *rows: _BlockRows | None,
) -> list[Floats]:
    """Put one block's `rows` from all partitions on a grid, and return each test's products."""
    (basis, sketches), grids = shared.value, np.zeros(shape)
    for entity, time, values in filter(None, rows):
        grids[:, entity, time] = values
    sqrt_weights, weights = grids[0], grids[1:].reshape(len(sketches), -1, *shape[1:])
    layout = Grid(*shape[1:], sqrt_weights[:, : len(choleskys.value.inv_chols)])
    projection = Projection.from_choleskys(basis, layout, choleskys.value)
    return [
        sketch.projected_products(projection, of_test)
        for sketch, of_test in zip(sketches, weights, strict=True)
    ]


def _add_each(one: list[Floats], other: list[Floats]) -> list[Floats]:
    return list(map(np.add, one, other))
