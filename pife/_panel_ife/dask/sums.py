"""What a worker computes from one partition, and how two such sums are merged.

Shapes: k = Q + 1 columns, P stored basis columns, T periods, n rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pife._absorb.leverage import multiply_odds
from pife._absorb.projection import EXACT_FIT, HIGH_LEVERAGE, period_grams
from pife._panel_ife.dask.rows import PartitionRows, Pattern, Plan, Solution, scattered
from pife._regression.hat_matrix import adjusted_weights
from pife._regression.moments import leverage_scale
from pife._sample.regression_data import gram_matrix
from pife._typing import Floats, Ints


@dataclass(frozen=True)
class ByEntity:
    """A row of `values` for each of some `entities`, which are sorted positions."""

    entities: Ints
    values: NDArray[Any]

    def __sizeof__(self) -> int:
        # Dask decides by this when to spill to disk.
        return self.values.nbytes

    def merge(self, other: ByEntity, combine: np.ufunc = np.add) -> ByEntity:
        entities = np.union1d(self.entities, other.entities)
        values = np.zeros((len(entities), self.values.shape[1]), self.values.dtype)
        values[np.searchsorted(entities, self.entities)] = self.values
        rows = np.searchsorted(entities, other.entities)
        values[rows] = combine(values[rows], other.values)
        return ByEntity(entities, values)


@dataclass(frozen=True)
class OwnSums:
    """Each entity's number of slopes in `ranks`, and the `squares` (k, k) that they leave.

    It `has_identical_periods` if the entities with residuals have every period, with one weight each.
    """

    ranks: ByEntity
    squares: Floats
    longest_spell: int
    has_identical_periods: bool

    def merge(self, other: OwnSums) -> OwnSums:
        return OwnSums(
            ranks=self.ranks.merge(other.ranks),
            squares=self.squares + other.squares,
            longest_spell=max(self.longest_spell, other.longest_spell),
            has_identical_periods=self.has_identical_periods and other.has_identical_periods,
        )


@dataclass(frozen=True)
class PeriodSums:
    """Weighted sums in each period, taken about its `means` so that offsets cost no digits.

    `weight` (T,), `means` (T, k), `basis` (T, P), `cross` (T, P, k), `squares` (k, k), and
    the basis's `grams` (T or 0, P, P). `seen` has a bit for each entity and period
    that it informs.
    `rounding` (k,) is as in `Panel`. If entities have slopes of their `own`, `cross` is of what
    those leave, with no means taken out, and `basis` is zero.
    """

    weight: Floats
    means: Floats
    basis: Floats
    cross: Floats
    squares: Floats
    grams: Floats
    seen: ByEntity
    rounding: Floats
    own: OwnSums | None = None

    def merge(self, other: PeriodSums) -> PeriodSums:
        weight = self.weight + other.weight
        share = (other.weight / np.where(weight > 0, weight, 1))[:, None]
        means = np.where(share == 1, other.means, self.means + share * (other.means - self.means))
        cross, squares = self.cross + other.cross, self.squares + other.squares
        for part in (self, other):
            shift = part.means - means
            cross += part.basis[:, :, None] * shift[:, None, :]
            squares += (shift.T * part.weight) @ shift
        basis, grams = self.basis + other.basis, self.grams + other.grams
        seen = self.seen.merge(other.seen, np.bitwise_or)
        rounding = self.rounding + other.rounding
        own = self.own.merge(other.own) if self.own and other.own else None
        return PeriodSums(
            weight=weight,
            means=means,
            basis=basis,
            cross=cross,
            squares=squares,
            grams=grams,
            seen=seen,
            rounding=rounding,
            own=own,
        )


def period_sums(frame: pd.DataFrame, plan: Plan) -> tuple[PeriodSums, Pattern | None] | None:
    """Sum one partition's cross-products with the basis; with slopes, give its pattern too."""
    part = PartitionRows(frame, plan, measure_rounding=True)
    if not len(part.time):
        return None
    n_periods, width, k = len(plan.spec.periods), len(plan.basis.inv_chol), part.values.shape[1]
    weight, means, squares = np.zeros(n_periods), np.zeros((n_periods, k)), np.zeros((k, k))
    cross = np.zeros((n_periods, width, k + 1))
    grams = np.zeros((0 if plan.alike else n_periods, width, width))
    seen = np.zeros((len(part.entities), (n_periods + 7) // 8), dtype=np.uint8)
    has_slopes = bool(plan.observed_factors.shape[1])
    for t, rows, basis in part.by_period():
        weights = part.weights[rows, None]
        weight[t] = weights.sum()
        means[t] = weights[:, 0] @ part.values[rows] / weight[t]
        centred = part.values[rows] - means[t]
        squares += (centred * weights).T @ centred
        seen[part.entity[rows], t // 8] |= 128 >> t % 8
        if has_slopes:
            continue
        cross[t] = basis.cross(np.hstack([centred * weights, weights]))
        if not plan.alike:
            grams[t] = basis.grams(weights)[0]
    sums = PeriodSums(
        weight=weight,
        means=means,
        basis=cross[:, :, -1],
        cross=cross[:, :, :-1],
        squares=squares,
        grams=grams,
        seen=ByEntity(part.entities, seen),
        rounding=part.rounding,
    )
    return _beside_slopes(sums, part, plan) if has_slopes else (sums, None)


def _beside_slopes(sums: PeriodSums, part: PartitionRows, plan: Plan) -> tuple[PeriodSums, Pattern]:
    """Fill in the cross-products with the basis, from what the entities' own slopes leave."""
    layout, positions = part.laid_out()
    pattern = Pattern.of(layout, plan.observed_factors, part.basis)
    own, informative = pattern.entity_slopes, pattern.informative
    data = scattered(layout, positions, part.values.T * np.sqrt(part.weights))
    for values, cross in zip(data, sums.cross.T, strict=True):
        own.remove(values, refine=True)
        cross[:] = part.basis.cross(informative.matrix(values * informative.sqrt_weights))
    if not plan.alike:
        sums.grams[:] = period_grams(part.basis, informative)[0]
    sums.seen.values[~own.has_spare_rows] = 0
    within = OwnSums(
        # The second column shows an entity that is in two partitions.
        ranks=ByEntity(part.entities, np.column_stack([own.ranks, np.ones_like(own.ranks)])),
        squares=gram_matrix(data),
        longest_spell=layout.longest_spell,
        has_identical_periods=informative.has_identical_periods or not own.has_spare_rows.any(),
    )
    return replace(sums, own=within), pattern


def entity_sums(frame: pd.DataFrame, solution: Solution) -> ByEntity | None:
    """Count each entity's rows: all, of high leverage and free; then sum its moments' triangles."""
    part = PartitionRows(frame, solution.plan)
    if not len(part.time):
        return None
    found = part.project(solution)
    columns, scale = (
        found.columns,
        leverage_scale(multiply_odds(found.leverage, solution.odds_multiplied_by)),
    )

    def summed(values: Any) -> Floats:
        return np.asarray(np.bincount(part.entity, values, len(part.entities)), dtype=float)

    high = (found.leverage > HIGH_LEVERAGE) & ~solution.thin[part.time]
    free = (found.leverage < 1 - EXACT_FIT) & (found.sqrt_weights > 0)
    sums = [summed(None), summed(high), summed(free)]
    for left, right in zip(*np.triu_indices(len(columns)), strict=True):
        product = columns[left] * columns[right]
        sums += [summed(product), summed(product * scale), summed(product * scale**2)]
    return ByEntity(part.entities, np.column_stack(sums))


def contrast_cells(
    frame: pd.DataFrame, shared: tuple[Solution, Floats, Floats, int]
) -> dict[int, tuple[Ints, Ints, Floats]]:
    """Return the root weights and the `adjusted_weights` (1 + any, n), in blocks of `size` periods."""
    solution, c, d, size = shared
    part = PartitionRows(frame, solution.plan)
    if not len(part.time):
        return {}
    found, (layout, positions) = part.project(solution), part.laid_out()
    scale = leverage_scale(multiply_odds(found.leverage, solution.odds_multiplied_by))
    data = scattered(layout, positions, np.vstack([found.columns[:-1], scale]))
    rows = adjusted_weights(layout, data[:-1], data[-1], c, d[part.entities])
    cells = np.vstack([found.sqrt_weights, rows.reshape(-1, data[0].size)[:, positions]])
    entity, (blocks, time) = part.entities[part.entity], np.divmod(part.time, size)
    return {
        int(block): (entity[blocks == block], time[blocks == block], cells[:, blocks == block])
        for block in np.unique(blocks)
    }
