"""One partition's rows of the sample, and their projection once the client has solved for it.

Shapes: k = Q + 1 columns, P stored basis columns, T periods, n rows.

The entities' own slopes, on partitions that hold whole entities.

The kernels are those of `_known`. Where gaps link the slopes to the periods, the workers keep
each partition's `Pattern`, and the client solves the system through sums over them.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._absorb.absorber import without_singletons
from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.projection import PeriodCholeskys, Projection
from pife._formula.rows import Rows
from pife._formula.values import any_missing
from pife._formula.variables import conform
from pife._layout.base import Layout
from pife._layout.choose import lay_out
from pife._panel_ife.dask.partitions import Opaque, Reader, positions_in, total
from pife._regression.least_squares import LeastSquares
from pife._sample.panel import evaluate_rows
from pife._sample.rounding import rounding_squares
from pife._sample.specification import ModelSpec
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Plan:
    """The sample and its basis, of which `basis` holds no rows.

    With `alike`, all periods have every entity and no weights. `observed_factors` (T, any) are those on
    which each entity has slopes; with any, each partition holds whole entities.
    """

    reader: Reader
    spec: ModelSpec
    sieve: Sieve
    basis: Basis
    observed_factors: Floats
    mean_weight: float
    alike: bool


@dataclass(frozen=True)
class Solution:
    """Each period's means (T, k) and coefficients (k, P, T), and the `least_squares` that follows.

    The leverage's odds are `odds_multiplied_by` a factor if the entities' slopes are linked to the periods.
    """

    plan: Plan
    periods: PeriodCholeskys
    thin: Bools
    means: Floats
    coefficients: Floats
    least_squares: LeastSquares
    odds_multiplied_by: float

    @property
    def transformation(self) -> Floats:
        return self.least_squares.transformation


class PartitionRows:
    """A partition's rows of the sample, sorted by period; `entity` is among `entities`."""

    def __init__(self, frame: pd.DataFrame, plan: Plan, *, measure_rounding: bool = False) -> None:
        source, spec = plan.reader.read(frame), plan.spec
        index, given = source.table.index, Rows(source.table, source.namespace)
        variables, missing = evaluate_rows(source, given)
        known = positions_in(spec.entities, index.entities)
        time = positions_in(spec.periods, index.periods)[index.time]
        usable = ~any_missing(missing, len(index)) & (known >= 0)[index.entity] & (time >= 0)
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(time[rows].astype(np.min_scalar_type(time.max())), kind="stable")]
        self.entities, self.time = np.sort(known[known >= 0]), time[rows]
        self.shape = len(self.entities), len(spec.periods)
        self.entity = np.searchsorted(self.entities, known)[index.entity[rows]]
        if not len(rows):
            return
        variables = {f: conform(v.take(rows), spec.templates[f]) for f, v in variables.items()}
        columns = [column.values(variables) for column in spec.columns]
        self.values: Floats = np.column_stack([*columns, variables[spec.formula.dependent].values])
        weights = np.ones(len(rows)) if source.weights is None else source.weights[rows]
        self.weights = weights / plan.mean_weight
        self.rounding: Floats = np.zeros(self.values.shape[1])
        if measure_rounding and given.notes.single_precision:
            self.rounding = rounding_squares(source, spec.columns, variables, rows, self.weights)
        own = {f: variable.take(self.entities) for f, variable in spec.characteristics.items()}
        self.basis = plan.basis.at_other_entities(plan.sieve(own))

    def by_period(self) -> Iterator[tuple[int, slice, Basis]]:
        periods, starts = np.unique(self.time, return_index=True)
        for t, start, stop in zip(periods, starts, [*starts[1:], len(self.time)], strict=True):
            yield int(t), slice(start, stop), self.basis.take(self.entity[start:stop])

    def laid_out(self) -> tuple[Layout, Ints]:
        """Return a layout of the rows, and their positions in it."""
        return lay_out(self.entity, self.time, self.shape, np.sqrt(self.weights))

    def project(self, solution: Solution) -> Projected:
        """Take out the known part, and turn what is left by the solution's step."""
        if solution.plan.observed_factors.shape[1]:
            return self._project_with_slopes(solution)
        inv_chols, alike = solution.periods.inv_chols, solution.plan.alike
        leverage = (
            self.basis.squared_lengths(inv_chols)[self.entity, 0] if alike else self.weights.copy()
        )
        for t, rows, basis in self.by_period():
            self.values[rows] -= solution.means[t]
            self.values[rows] -= basis.times(solution.coefficients[:, :, t].T)
            if not alike:
                leverage[rows] *= basis.squared_lengths(inv_chols[t, None])[:, 0]
        sqrt_weights = np.sqrt(self.weights)
        return Projected(
            solution.transformation.T @ self.values.T * sqrt_weights, leverage, sqrt_weights
        )

    def _project_with_slopes(self, solution: Solution) -> Projected:
        layout, positions = self.laid_out()
        pattern = Pattern.of(layout, solution.plan.observed_factors, self.basis)
        data = scattered(layout, positions, self.values.T * np.sqrt(self.weights))
        projection = pattern.residuals(data, solution.periods, solution.coefficients)
        return Projected(
            columns=solution.transformation.T @ data.reshape(len(data), -1)[:, positions],
            leverage=layout.flat(projection.leverage)[positions],
            sqrt_weights=layout.flat(pattern.informative.sqrt_weights)[positions],
        )


@dataclass(frozen=True)
class Projected:
    """The orthonormal regressors and the residuals (k, n); each row's part in the projection."""

    columns: Floats
    leverage: Floats
    sqrt_weights: Floats


@dataclass(frozen=True)
class Pattern:
    """Where a partition's rows lie, with none of their values.

    `informative` gives no weight to the entities that their own slopes fit exactly.
    """

    entity_slopes: EntitySlopes
    informative: Layout
    basis: Basis

    @classmethod
    def of(cls, layout: Layout, observed_factors: Floats, basis: Basis) -> Pattern:
        """Factor each entity's regression on the series."""
        entity_slopes = EntitySlopes.build(layout, observed_factors)
        return cls(entity_slopes, without_singletons(entity_slopes), basis)

    def __sizeof__(self) -> int:
        # Dask decides by this when to spill to disk.
        return 16 * (
            self.informative.sqrt_weights.size
            + self.basis.n_stored
            + self.entity_slopes.inv_chols.size
        )

    def residuals(self, data: Floats, periods: PeriodCholeskys, coefficients: Floats) -> Projection:
        """Take the fit of `coefficients` (k, P, T) and the slopes out of scaled data, in place."""
        projection = Projection.from_choleskys(self.basis, self.informative, periods)
        for values, fit in zip(data, coefficients, strict=True):
            self.entity_slopes.remove(values, refine=True)
            projection.subtract(values, fit, self.entity_slopes.layout.sqrt_weights)
            self.entity_slopes.remove(values, refine=True)
        return projection


class SumOnWorkers:
    """The `total` of a `ReducedNormalEquations` whose delayed `patterns` are kept on the workers."""

    def __init__(self, patterns: Sequence[Any], periods: PeriodCholeskys) -> None:
        self._patterns, self._periods = patterns, Opaque.delayed(periods, keep=True)

    def __call__(self, work: Callable[..., Any], *args: object) -> Any:
        from dask.delayed import delayed

        call = Opaque.delayed((work, args))
        parts = [delayed(_run)(pattern, self._periods, call) for pattern in self._patterns]
        return total(parts, operator.add)


def _run(pattern: Pattern | None, periods: Opaque, call: Opaque) -> Any:
    if pattern is None:
        return None
    work, args = call.value
    # Copies, so that what they cache does not stay on the worker.
    projection = Projection.from_choleskys(pattern.basis, pattern.informative, periods.value)
    return work(replace(pattern.entity_slopes), projection, *args)


def scattered(layout: Layout, positions: Any, values: Floats) -> Floats:
    """Lay out the values (k, n) of rows that have these `positions`."""
    data = np.zeros((len(values), *layout.shape))
    data.reshape(len(values), -1)[:, positions] = values
    return data
