"""One partition's rows of the sample, and their projection once the client has solved for it.

Shapes: k = Q + 1 columns, P stored basis columns, T periods, n rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._distributed.effects import Pattern, scattered
from pife._distributed.partitions import Reader, positions_in
from pife._formula.rows import Rows
from pife._formula.values import any_missing
from pife._formula.variables import conform
from pife._known.period_roots import PeriodRoots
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


class PartitionRows:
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

    def project(self, solution: Solution) -> Projected:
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
        return Projected(solution.step.T @ self.values.T * root_weights, leverage, root_weights)

    def _project_with_slopes(self, solution: Solution) -> Projected:
        layout, positions = self.laid_out()
        pattern = Pattern.of(layout, solution.plan.series, self.basis)
        data = scattered(layout, positions, self.values.T * np.sqrt(self.weights))
        projection = pattern.residuals(data, solution.periods, solution.coefficients)
        return Projected(
            columns=solution.step.T @ data.reshape(len(data), -1)[:, positions],
            leverage=layout.flat(projection.leverage)[positions],
            root_weights=layout.flat(pattern.heard.root_weights)[positions],
        )


@dataclass(frozen=True)
class Projected:
    """The orthonormal regressors and the residuals (k, n); each row's part in the projection."""

    columns: Floats
    leverage: Floats
    root_weights: Floats
