"""What a worker computes from one partition, and how two such sums are merged.

Shapes: k = Q + 1 columns, P stored basis columns, T periods, n rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pife._distributed.effects import Pattern, scattered
from pife._distributed.partitions import Reader, positions_in
from pife._estimators.moments import leverage_scale
from pife._estimators.projected.fit import contrast_rows
from pife._estimators.regression import cross_products
from pife._formula.rows import Rows
from pife._formula.values import any_missing
from pife._formula.variables import conform
from pife._known.linked.leverage import raised
from pife._known.projection import EXACT_FIT, HIGH_LEVERAGE, PeriodRoots, period_grams
from pife._layout.base import Layout
from pife._layout.choose import lay_out
from pife._panel.build import evaluate_rows
from pife._panel.recipe import Recipe
from pife._panel.rounding import rounding_squares
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Plan:
    """The sample and its basis, of which `basis` holds no rows.

    With `alike`, all periods have every entity and no weights. `series` (T, any) are those on
    which each entity has slopes; with any, each partition holds whole entities.
    """

    reader: Reader
    recipe: Recipe
    sieve: Sieve
    basis: Basis
    series: Floats
    mean_weight: float
    alike: bool


@dataclass(frozen=True)
class Solution:
    """Each period's means (T, k) and coefficients (k, P, T), and the `step` (k, k) to residuals.

    The leverage's odds are `raised_by` a factor if the entities' slopes are linked to the periods.
    """

    plan: Plan
    periods: PeriodRoots
    thin: Bools
    means: Floats
    coefficients: Floats
    step: Floats
    raised_by: float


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

    It `is_even` if the entities with residuals have every period, with one weight each.
    """

    ranks: ByEntity
    squares: Floats
    longest_spell: int
    is_even: bool

    def merge(self, other: OwnSums) -> OwnSums:
        return OwnSums(
            ranks=self.ranks.merge(other.ranks),
            squares=self.squares + other.squares,
            longest_spell=max(self.longest_spell, other.longest_spell),
            is_even=self.is_even and other.is_even,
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
        return PeriodSums(weight, means, basis, cross, squares, grams, seen, rounding, own)


class _Rows:
    """A partition's rows of the sample, sorted by period; `entity` is among `entities`."""

    def __init__(self, frame: pd.DataFrame, plan: Plan, *, measure_rounding: bool = False) -> None:
        source, recipe = plan.reader.read(frame), plan.recipe
        index, given = source.table.index, Rows(source.table, source.namespace)
        variables, missing = evaluate_rows(source, given)
        known = positions_in(recipe.entities, index.entities)
        time = positions_in(recipe.periods, index.periods)[index.time]
        usable = ~any_missing(missing, len(index)) & (known >= 0)[index.entity] & (time >= 0)
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(time[rows].astype(np.min_scalar_type(time.max())), kind="stable")]
        self.entities, self.time = np.sort(known[known >= 0]), time[rows]
        self.shape = len(self.entities), len(recipe.periods)
        self.entity = np.searchsorted(self.entities, known)[index.entity[rows]]
        if not len(rows):
            return
        variables = {f: conform(v.take(rows), recipe.templates[f]) for f, v in variables.items()}
        columns = [column.values(variables) for column in recipe.columns]
        self.values: Floats = np.column_stack(
            [*columns, variables[recipe.formula.dependent].values]
        )
        weights = np.ones(len(rows)) if source.weights is None else source.weights[rows]
        self.weights = weights / plan.mean_weight
        self.rounding: Floats = np.zeros(self.values.shape[1])
        if measure_rounding and given.notes.single_precision:
            self.rounding = rounding_squares(source, recipe.columns, variables, rows, self.weights)
        own = {f: variable.take(self.entities) for f, variable in recipe.characteristics.items()}
        self.basis = plan.basis.like(plan.sieve(own))

    def by_period(self) -> Iterator[tuple[int, slice, Basis]]:
        periods, starts = np.unique(self.time, return_index=True)
        for t, start, stop in zip(periods, starts, [*starts[1:], len(self.time)], strict=True):
            yield int(t), slice(start, stop), self.basis.take(self.entity[start:stop])

    def laid_out(self) -> tuple[Layout, Ints]:
        """Return a layout of the rows, and their positions in it."""
        return lay_out(self.entity, self.time, self.shape, np.sqrt(self.weights))

    def project(self, solution: Solution) -> _Projected:
        """Take out the known part, and turn what is left by the solution's step."""
        if solution.plan.series.shape[1]:
            return self._project_with_slopes(solution)
        roots, alike = solution.periods.roots, solution.plan.alike
        leverage = (
            self.basis.squared_lengths(roots)[self.entity, 0] if alike else self.weights.copy()
        )
        for t, rows, basis in self.by_period():
            self.values[rows] -= solution.means[t]
            self.values[rows] -= basis.times(solution.coefficients[:, :, t].T)
            if not alike:
                leverage[rows] *= basis.squared_lengths(roots[t, None])[:, 0]
        root_weights = np.sqrt(self.weights)
        return _Projected(solution.step.T @ self.values.T * root_weights, leverage, root_weights)

    def _project_with_slopes(self, solution: Solution) -> _Projected:
        layout, positions = self.laid_out()
        pattern = Pattern.of(layout, solution.plan.series, self.basis)
        data = scattered(layout, positions, self.values.T * np.sqrt(self.weights))
        projection = pattern.residuals(data, solution.periods, solution.coefficients)
        return _Projected(
            columns=solution.step.T @ data.reshape(len(data), -1)[:, positions],
            leverage=layout.flat(projection.leverage)[positions],
            root_weights=layout.flat(pattern.heard.root_weights)[positions],
        )


@dataclass(frozen=True)
class _Projected:
    """The orthonormal regressors and the residuals (k, n); each row's part in the projection."""

    columns: Floats
    leverage: Floats
    root_weights: Floats


def period_sums(frame: pd.DataFrame, plan: Plan) -> tuple[PeriodSums, Pattern | None] | None:
    """Sum one partition's cross-products with the basis; with slopes, give its pattern too."""
    part = _Rows(frame, plan, measure_rounding=True)
    if not len(part.time):
        return None
    n_periods, width, k = len(plan.recipe.periods), len(plan.basis.root), part.values.shape[1]
    weight, means, squares = np.zeros(n_periods), np.zeros((n_periods, k)), np.zeros((k, k))
    cross = np.zeros((n_periods, width, k + 1))
    grams = np.zeros((0 if plan.alike else n_periods, width, width))
    seen = np.zeros((len(part.entities), (n_periods + 7) // 8), dtype=np.uint8)
    has_slopes = bool(plan.series.shape[1])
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


def _beside_slopes(sums: PeriodSums, part: _Rows, plan: Plan) -> tuple[PeriodSums, Pattern]:
    """Fill in the cross-products with the basis, from what the entities' own slopes leave."""
    layout, positions = part.laid_out()
    pattern = Pattern.of(layout, plan.series, part.basis)
    own, heard = pattern.own, pattern.heard
    data = scattered(layout, positions, part.values.T * np.sqrt(part.weights))
    for values, cross in zip(data, sums.cross.T, strict=True):
        own.remove(values, precisely=True)
        cross[:] = part.basis.cross(heard.matrix(values * heard.root_weights))
    if not plan.alike:
        sums.grams[:] = period_grams(part.basis, heard)[0]
    sums.seen.values[~own.leaves_residuals] = 0
    within = OwnSums(
        # The second column shows an entity that is in two partitions.
        ranks=ByEntity(part.entities, np.column_stack([own.ranks, np.ones_like(own.ranks)])),
        squares=cross_products(data),
        longest_spell=layout.longest_spell,
        is_even=heard.is_even or not own.leaves_residuals.any(),
    )
    return replace(sums, own=within), pattern


def entity_sums(frame: pd.DataFrame, solution: Solution) -> ByEntity | None:
    """Count each entity's rows: all, of high leverage and free; then sum its moments' triangles."""
    part = _Rows(frame, solution.plan)
    if not len(part.time):
        return None
    found = part.project(solution)
    columns, scale = found.columns, leverage_scale(raised(found.leverage, solution.raised_by))

    def summed(values: Any) -> Floats:
        return np.asarray(np.bincount(part.entity, values, len(part.entities)), dtype=float)

    high = (found.leverage > HIGH_LEVERAGE) & ~solution.thin[part.time]
    free = (found.leverage < 1 - EXACT_FIT) & (found.root_weights > 0)
    sums = [summed(None), summed(high), summed(free)]
    for left, right in zip(*np.triu_indices(len(columns)), strict=True):
        product = columns[left] * columns[right]
        sums += [summed(product), summed(product * scale), summed(product * scale**2)]
    return ByEntity(part.entities, np.column_stack(sums))


def contrast_cells(
    frame: pd.DataFrame, shared: tuple[Solution, Floats, Floats, int]
) -> dict[int, tuple[Ints, Ints, Floats]]:
    """Return the root weights and the `contrast_rows` (1 + any, n), in blocks of `size` periods."""
    solution, c, d, size = shared
    part = _Rows(frame, solution.plan)
    if not len(part.time):
        return {}
    found, (layout, positions) = part.project(solution), part.laid_out()
    scale = leverage_scale(raised(found.leverage, solution.raised_by))
    data = scattered(layout, positions, np.vstack([found.columns[:-1], scale]))
    rows = contrast_rows(layout, data[:-1], data[-1], c, d[part.entities])
    cells = np.vstack([found.root_weights, rows.reshape(-1, data[0].size)[:, positions]])
    entity, (blocks, time) = part.entities[part.entity], np.divmod(part.time, size)
    return {
        int(block): (entity[blocks == block], time[blocks == block], cells[:, blocks == block])
        for block in np.unique(blocks)
    }
