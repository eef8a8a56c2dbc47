"""One partition's rows of the sample as arrays, and their projection off the absorbed effects.

The client sends the workers a `SharedModel`, with which they build `PartitionRows`, and later a
`Solution`, with which they project those rows. The arithmetic is that of `_absorb`.

A model with entity-specific slopes has each entity's rows in one partition, so that a worker can
remove those slopes by itself. If the periods' coefficients then need the reduced normal equations,
the workers keep each partition's `PartitionAbsorber`, and the client solves by `SumOnWorkers`.

Shapes: n rows in the partition, T periods, k = Q + 1 variables, and a basis stored in p columns.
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
from pife._absorb.leverage import multiply_odds
from pife._absorb.projection import PeriodCholeskys, Projection
from pife._formula.rows import Rows
from pife._formula.values import any_missing
from pife._formula.variables import conform
from pife._layout.base import Layout
from pife._layout.choose import lay_out
from pife._panel_ife.dask.partitions import Reader, positions_in
from pife._panel_ife.dask.tasks import SharedArgument, compute_merged
from pife._regression.least_squares import LeastSquares
from pife._regression.moments import leverage_scale
from pife._sample.panel import evaluate_rows
from pife._sample.regression_data import RegressionData
from pife._sample.rounding import rounding_squares
from pife._sample.specification import ModelSpec
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class SharedModel:
    """What every worker needs to turn its partition into regressors and a basis.

    Attributes
    ----------
    basis
        The sample's basis without its rows. Each worker evaluates the `sieve` for its entities.
    observed_factors : (T, any)
        The constant and the trend, if the entities have slopes on them.
    mean_weight
        The mean of the weights over the whole sample, by which they are divided.
    is_balanced_unweighted
        If so, all periods have the same Gram matrix, which need not be summed over rows.
    """

    reader: Reader
    spec: ModelSpec
    sieve: Sieve
    basis: Basis
    observed_factors: Floats
    mean_weight: float
    is_balanced_unweighted: bool

    @property
    def has_entity_slopes(self) -> bool:
        return bool(self.observed_factors.shape[1])


@dataclass(frozen=True)
class Solution:
    """What the client has solved for, with which a worker can compute its rows' residuals.

    Attributes
    ----------
    periods
        The inverse Cholesky factor of each period's Gram matrix.
    is_saturated : (T,)
        Which periods have no more entities than the rank of the basis.
    means, coefficients : (T, k) and (k, p, T)
        Each variable's period means, and the coefficients c_t of the demeaned variable on the
        basis. With entity-specific slopes the means are not subtracted first.
    least_squares
        The regression of the projected y on the projected regressors.
    odds_multiplied_by
        The multiplier q of `_absorb.leverage`, which is one if the leverage is exact.
    """

    model: SharedModel
    periods: PeriodCholeskys
    is_saturated: Bools
    means: Floats
    coefficients: Floats
    least_squares: LeastSquares
    odds_multiplied_by: float

    @property
    def transformation(self) -> Floats:
        """The matrix (k, k) that turns projected data into orthonormal regressors and residuals."""
        return self.least_squares.transformation

    def leverage_scale(self, leverage: Floats) -> Floats:
        """Return (1 - h)^(-1/2), where h is the `leverage` with its odds multiplied by q."""
        return leverage_scale(multiply_odds(leverage, self.odds_multiplied_by))


class PartitionRows:
    """The rows of one partition that are in the sample, sorted by period.

    If it `is_empty`, only `entities`, `entity` and `time` are set.

    Attributes
    ----------
    entities
        The sorted positions, in the whole sample, of the partition's entities.
    entity, time : (n,)
        Each row's position in `entities`, and in the sample's periods.
    values, weights : (n, k) and (n,)
        The variables, in the order of `RegressionData`, and the weights.
    rounding : (k,)
        Each variable's sum of squared rounding errors; zero unless `measure_rounding` is set.
    basis
        The basis, with a row for each of the `entities`.
    """

    def __init__(
        self, frame: pd.DataFrame, model: SharedModel, *, measure_rounding: bool = False
    ) -> None:
        source, spec = model.reader.read(frame), model.spec
        index, given = source.table.index, Rows(source.table, source.namespace)
        variables, missing = evaluate_rows(source, given)
        entities = positions_in(spec.entities, index.entities)
        time = positions_in(spec.periods, index.periods)[index.time]
        is_complete = ~any_missing(missing, len(index))
        rows = np.flatnonzero(is_complete & (entities >= 0)[index.entity] & (time >= 0))
        # NumPy sorts small integer types by radix, in linear time.
        rows = rows[np.argsort(time[rows].astype(np.min_scalar_type(time.max())), kind="stable")]
        self.entities, self.time = np.sort(entities[entities >= 0]), time[rows]
        self._shape = len(self.entities), len(spec.periods)
        self.entity = np.searchsorted(self.entities, entities)[index.entity[rows]]
        if self.is_empty:
            return

        variables = {
            atom: conform(variable.take(rows), spec.templates[atom])
            for atom, variable in variables.items()
        }
        columns = [column.values(variables) for column in spec.columns]
        self.values: Floats = np.column_stack([*columns, variables[spec.formula.dependent].values])
        weights = np.ones(len(rows)) if source.weights is None else source.weights[rows]
        self.weights = weights / model.mean_weight
        self.rounding: Floats = np.zeros(self.values.shape[1])
        if measure_rounding and given.notes.single_precision:
            rounding = rounding_squares(source, spec.columns, variables, rows, self.weights)
            self.rounding = rounding.array
        characteristics = {
            atom: variable.take(self.entities) for atom, variable in spec.characteristics.items()
        }
        self.basis = model.basis.at_other_entities(model.sieve(characteristics))

    @property
    def is_empty(self) -> bool:
        return not len(self.time)

    def by_period(self) -> Iterator[tuple[int, slice, Basis]]:
        """Yield each period that has rows, the slice of those rows, and the basis at them."""
        periods, starts = np.unique(self.time, return_index=True)
        for t, start, stop in zip(periods, starts, [*starts[1:], len(self.time)], strict=True):
            yield int(t), slice(start, stop), self.basis.take(self.entity[start:stop])

    def lay_out(self) -> tuple[Layout, Ints]:
        """Return a layout of the rows, and their positions in it."""
        return lay_out(self.entity, self.time, self._shape, np.sqrt(self.weights))

    def project(self, solution: Solution) -> ProjectedRows:
        """Subtract the absorbed effects, and then form the orthonormal regressors and residuals.

        This may overwrite `values`.
        """
        if solution.model.has_entity_slopes:
            return self._project_with_slopes(solution)
        # A row's leverage is w_it |R_t' phi(z_i)|^2, with R_t the inverse Cholesky factor.
        inv_chols = solution.periods.inv_chols
        if solution.model.is_balanced_unweighted:
            leverage = self.basis.squared_lengths(inv_chols)[self.entity, 0]
        else:
            leverage = self.weights.copy()
        for t, rows, basis in self.by_period():
            self.values[rows] -= solution.means[t]
            self.values[rows] -= basis.times(solution.coefficients[:, :, t].T)
            if not solution.model.is_balanced_unweighted:
                leverage[rows] *= basis.squared_lengths(inv_chols[t, None])[:, 0]
        sqrt_weights = np.sqrt(self.weights)
        data = RegressionData(solution.transformation.T @ self.values.T * sqrt_weights)
        return ProjectedRows(data, leverage, sqrt_weights)

    def _project_with_slopes(self, solution: Solution) -> ProjectedRows:
        layout, positions = self.lay_out()
        absorber = PartitionAbsorber.build(layout, solution.model.observed_factors, self.basis)
        data = place_in_layout(layout, positions, self.values.T * np.sqrt(self.weights))
        projection = absorber.projection(solution.periods)
        # Steps 1 and 3 of `Absorber.remove_scaled`. The client has done step 2.
        for values, coefficients in zip(data, solution.coefficients, strict=True):
            absorber.entity_slopes.remove(values, refine=True)
            projection.subtract(values, coefficients, layout.sqrt_weights)
            absorber.entity_slopes.remove(values, refine=True)
        return ProjectedRows(
            RegressionData(solution.transformation.T @ data.reshape(len(data), -1)[:, positions]),
            leverage=layout.flat(projection.leverage)[positions],
            sqrt_weights=layout.flat(absorber.informative.sqrt_weights)[positions],
        )


@dataclass(frozen=True)
class ProjectedRows:
    """A partition's rows after the fit.

    `data` (k, n) holds the orthonormal regressors and, in place of y, the residuals, all times the
    square-root weights. `leverage` (n,) is that in the period's regression on the basis.
    `sqrt_weights` (n,) are those of that regression, and so are zero for a singleton entity.
    """

    data: RegressionData
    leverage: Floats
    sqrt_weights: Floats


@dataclass(frozen=True)
class PartitionAbsorber:
    """One partition's share of an `Absorber`. It holds the rows' weights, and no variable.

    `informative` is the layout with zero weight for singletons: the entities that their
    entity-specific slopes fit exactly.
    """

    entity_slopes: EntitySlopes
    informative: Layout
    basis: Basis

    @classmethod
    def build(cls, layout: Layout, observed_factors: Floats, basis: Basis) -> PartitionAbsorber:
        """Factor each entity's regression on the observed factors."""
        entity_slopes = EntitySlopes.build(layout, observed_factors)
        return cls(entity_slopes, without_singletons(entity_slopes), basis)

    def __sizeof__(self) -> int:
        # Dask decides by this when to spill to disk.
        return 16 * (
            self.informative.sqrt_weights.size
            + self.basis.n_stored
            + self.entity_slopes.inv_chols.size
        )

    def projection(self, periods: PeriodCholeskys) -> Projection:
        """Return the projection on the basis at these rows, given the whole sample's `periods`."""
        return Projection.from_choleskys(self.basis, self.informative, periods)


class SumOnWorkers:
    """The `total` of `ReducedNormalEquations`: it sums a function's results over the partitions.

    The `absorbers` are delayed `PartitionAbsorber` objects that stay on the workers, so that the
    iterations of a solver do not read the frame again.
    """

    def __init__(self, absorbers: Sequence[Any], periods: PeriodCholeskys) -> None:
        self._absorbers, self._periods = absorbers, SharedArgument.delayed(periods, persist=True)

    def __call__(self, function: Callable[..., Any], *args: object) -> Any:
        from dask.delayed import delayed

        call = SharedArgument.delayed((function, args))
        tasks = [delayed(_apply)(absorber, self._periods, call) for absorber in self._absorbers]
        return compute_merged(tasks, operator.add)


def _apply(
    absorber: PartitionAbsorber | None, periods: SharedArgument, call: SharedArgument
) -> Any:
    if absorber is None:
        return None
    function, args = call.value
    # Both arguments are new objects, so that what they cache does not stay on the worker.
    return function(replace(absorber.entity_slopes), absorber.projection(periods.value), *args)


def place_in_layout(layout: Layout, positions: Ints, values: Floats) -> Floats:
    """Put variables (any, n) at their rows' `positions` in the layout, with zeros elsewhere."""
    data = np.zeros((len(values), *layout.shape))
    data.reshape(len(values), -1)[:, positions] = values
    return data
