"""What a worker computes from one partition, and how two such sums are merged.

Shapes: k = Q + 1 columns, P stored basis columns, T periods, n rows.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pife._distributed.partitions import Reader
from pife._estimators.projected.fit import contrast_rows
from pife._estimators.regression import leverage_scale
from pife._formula.rows import Rows
from pife._formula.values import any_missing
from pife._formula.variables import conform
from pife._known.projection import HIGH_LEVERAGE, PeriodRoots
from pife._panel.build import evaluate_rows
from pife._panel.recipe import Recipe
from pife._panel.rounding import rounding_squares
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints

# pandas builds an index's hash table on first use, and threads that share it can see half of one.
_LOOKING_UP = threading.Lock()


@dataclass(frozen=True)
class Plan:
    """The sample and its basis, of which `basis` holds no rows.

    With `alike`, all periods have every entity and no weights.
    """

    reader: Reader
    recipe: Recipe
    sieve: Sieve
    basis: Basis
    mean_weight: float
    alike: bool


@dataclass(frozen=True)
class Solution:
    """Each period's means (T, k) and coefficients (k, P, T), and the `step` (k, k) to residuals."""

    plan: Plan
    periods: PeriodRoots
    thin: Bools
    means: Floats
    coefficients: Floats
    step: Floats


@dataclass(frozen=True)
class ByEntity:
    """A row of `values` for each of some `entities`, which are sorted positions."""

    entities: Ints
    values: NDArray[Any]

    def merge(self, other: ByEntity, combine: np.ufunc = np.add) -> ByEntity:
        entities = np.union1d(self.entities, other.entities)
        values = np.zeros((len(entities), self.values.shape[1]), self.values.dtype)
        values[np.searchsorted(entities, self.entities)] = self.values
        rows = np.searchsorted(entities, other.entities)
        values[rows] = combine(values[rows], other.values)
        return ByEntity(entities, values)


@dataclass(frozen=True)
class PeriodSums:
    """Weighted sums in each period, taken about its `means` so that offsets cost no digits.

    `weight` (T,), `means` (T, k), `basis` (T, P), `cross` (T, P, k), `squares` (k, k), and
    the basis's `grams` (T or 0, P, P). `seen` has a bit for each entity and period.
    `rounding` (k,) is as in `Panel`.
    """

    weight: Floats
    means: Floats
    basis: Floats
    cross: Floats
    squares: Floats
    grams: Floats
    seen: ByEntity
    rounding: Floats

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
        return PeriodSums(
            weight, means, basis, cross, squares, grams, seen, self.rounding + other.rounding
        )


class _Rows:
    """A partition's rows of the sample, sorted by period; `entity` is among `entities`."""

    def __init__(self, frame: pd.DataFrame, plan: Plan, *, measure_rounding: bool = False) -> None:
        source, recipe = plan.reader.read(frame), plan.recipe
        index, given = source.table.index, Rows(source.table, source.namespace)
        variables, missing = evaluate_rows(source, given)
        with _LOOKING_UP:
            known = recipe.entities.get_indexer(index.entities)
            time = recipe.periods.get_indexer(index.periods)[index.time]
        usable = ~any_missing(missing, len(index)) & (known >= 0)[index.entity] & (time >= 0)
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(time[rows].astype(np.min_scalar_type(time.max())), kind="stable")]
        self.entities, self.time = np.sort(known[known >= 0]), time[rows]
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

    def project(self, solution: Solution) -> tuple[Floats, Floats]:
        """Return the orthonormal regressors with the residuals (k, n), and the leverage (n,)."""
        roots, alike = solution.periods.roots, solution.plan.alike
        leverage = (
            self.basis.squared_lengths(roots)[self.entity, 0] if alike else self.weights.copy()
        )
        for t, rows, basis in self.by_period():
            self.values[rows] -= solution.means[t]
            self.values[rows] -= basis.times(solution.coefficients[:, :, t].T)
            if not alike:
                leverage[rows] *= basis.squared_lengths(roots[t, None])[:, 0]
        return solution.step.T @ self.values.T * np.sqrt(self.weights), leverage


def period_sums(frame: pd.DataFrame, plan: Plan) -> PeriodSums | None:
    """Sum one partition's cross-products with the basis."""
    part = _Rows(frame, plan, measure_rounding=True)
    if not len(part.time):
        return None
    n_periods, width, k = len(plan.recipe.periods), len(plan.basis.root), part.values.shape[1]
    weight, means, squares = np.zeros(n_periods), np.zeros((n_periods, k)), np.zeros((k, k))
    cross = np.zeros((n_periods, width, k + 1))
    grams = np.zeros((0 if plan.alike else n_periods, width, width))
    seen = np.zeros((len(part.entities), (n_periods + 7) // 8), dtype=np.uint8)
    for t, rows, basis in part.by_period():
        weights = part.weights[rows, None]
        weight[t] = weights.sum()
        means[t] = weights[:, 0] @ part.values[rows] / weight[t]
        centred = part.values[rows] - means[t]
        cross[t] = basis.cross(np.hstack([centred * weights, weights]))
        squares += (centred * weights).T @ centred
        seen[part.entity[rows], t // 8] |= 128 >> t % 8
        if not plan.alike:
            grams[t] = basis.grams(weights)[0]
    presence = ByEntity(part.entities, seen)
    return PeriodSums(
        weight=weight,
        means=means,
        basis=cross[:, :, -1],
        cross=cross[:, :, :-1],
        squares=squares,
        grams=grams,
        seen=presence,
        rounding=part.rounding,
    )


def entity_sums(frame: pd.DataFrame, solution: Solution) -> ByEntity | None:
    """Sum each entity's rows, its rows of high leverage, and its three `Moments`' triangles."""
    part = _Rows(frame, solution.plan)
    if not len(part.time):
        return None
    columns, leverage = part.project(solution)
    scale = leverage_scale(leverage)

    def summed(values: Floats | None) -> Floats:
        return np.asarray(np.bincount(part.entity, values, len(part.entities)), dtype=float)

    sums = [summed(None), summed(1.0 * (leverage > HIGH_LEVERAGE) * ~solution.thin[part.time])]
    for left, right in zip(*np.triu_indices(len(columns)), strict=True):
        product = columns[left] * columns[right]
        sums += [summed(product), summed(product * scale), summed(product * scale**2)]
    return ByEntity(part.entities, np.column_stack(sums))


def contrast_cells(
    frame: pd.DataFrame, shared: tuple[Solution, Floats, Floats, int]
) -> dict[int, tuple[Ints, Ints, Floats]]:
    """Return the root weights and two contrasts' rows (3, n), in blocks of `size` periods."""
    solution, left, right, size = shared
    part = _Rows(frame, solution.plan)
    if not len(part.time):
        return {}
    columns, leverage = part.project(solution)
    entity = part.entities[part.entity]
    values = [contrast_rows(side[:, entity], columns[:-1], leverage) for side in (left, right)]
    cells, (blocks, time) = np.array([np.sqrt(part.weights), *values]), np.divmod(part.time, size)
    return {
        int(block): (entity[blocks == block], time[blocks == block], cells[:, blocks == block])
        for block in np.unique(blocks)
    }
