"""The sums that a worker computes from one partition, and how they are added over partitions.

`period_sums` gives the normal equations of each period's regression on the basis. Once those are
solved, `entity_sums` gives each entity's moments of the projected variables.

Symbols: v_it holds the k = Q + 1 variables of a row, in the order of `RegressionData`; w_it is its
weight, and phi_i the basis at entity i, stored in p columns. There are N entities and T periods.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pife._absorb.projection import EXACT_FIT, HIGH_LEVERAGE, period_grams
from pife._panel_ife.dask.rows import (
    PartitionAbsorber,
    PartitionRows,
    SharedModel,
    Solution,
    place_in_layout,
)
from pife._sample.regression_data import CrossProducts, gram_matrix
from pife._typing import Bools, Floats, Ints

# A row of `entity_sums` has three counts, and then three powers of each product of two variables.
_N_COUNTS = 3
_N_POWERS = 3


@dataclass(frozen=True)
class PeriodSums:
    """Weighted sums in each period, taken about its means m_t so that offsets cost no digits.

    Attributes
    ----------
    weight, means : (T,) and (T, k)
        sum_i w_it, and m_t.
    basis : (T, p)
        sum_i w_it phi_i, which is needed to move `cross` to other means.
    cross : (T, p, k)
        sum_i w_it phi_i (v_it - m_t)'.
    squares : (k, k)
        sum_it w_it (v_it - m_t)(v_it - m_t)'.
    grams : (T, p, p)
        sum_i w_it phi_i phi_i'. It is empty if the sample is balanced and unweighted.
    observed_cells
        For each entity, one bit for each period in which it has a row, in the order of
        ``np.packbits``. A singleton entity has none set.
    rounding : (k,)
        Each variable's sum of squares that single precision may have caused.
    within
        Further sums, if there are entity-specific slopes. In `cross`, the residuals from those
        slopes then take the place of v_it - m_t, and `basis` is zero.
    """

    weight: Floats
    means: Floats
    basis: Floats
    cross: Floats
    squares: Floats
    grams: Floats
    observed_cells: EntityValues
    rounding: Floats
    within: WithinEntitySums | None = None

    def merge(self, other: PeriodSums) -> PeriodSums:
        """Add the sums of two partitions, moving each from its own means to the joint means."""
        weight = self.weight + other.weight
        share = (other.weight / np.where(weight > 0, weight, 1))[:, None]
        means = np.where(share == 1, other.means, self.means + share * (other.means - self.means))
        cross, squares = self.cross + other.cross, self.squares + other.squares
        for part in (self, other):
            shift = part.means - means
            cross += part.basis[:, :, None] * shift[:, None, :]
            squares += (shift.T * part.weight) @ shift
        return PeriodSums(
            weight=weight,
            means=means,
            basis=self.basis + other.basis,
            cross=cross,
            squares=squares,
            grams=self.grams + other.grams,
            observed_cells=self.observed_cells.merge(other.observed_cells, np.bitwise_or),
            rounding=self.rounding + other.rounding,
            within=self.within.merge(other.within) if self.within and other.within else None,
        )


@dataclass(frozen=True)
class WithinEntitySums:
    """The results of regressing each entity on the observed factors.

    Attributes
    ----------
    ranks, n_partitions
        Each entity's number of slopes, and the number of partitions it is in, which should be one.
    squares : (k, k)
        The weighted cross-products of the residuals.
    has_identical_periods
        Whether, without its singletons, the panel is balanced with weights constant within entity.
    """

    ranks: EntityValues
    n_partitions: EntityValues
    squares: Floats
    longest_spell: int
    has_identical_periods: bool

    def merge(self, other: WithinEntitySums) -> WithinEntitySums:
        return WithinEntitySums(
            ranks=self.ranks.merge(other.ranks),
            n_partitions=self.n_partitions.merge(other.n_partitions),
            squares=self.squares + other.squares,
            longest_spell=max(self.longest_spell, other.longest_spell),
            has_identical_periods=self.has_identical_periods and other.has_identical_periods,
        )


def period_sums(
    frame: pd.DataFrame, model: SharedModel
) -> tuple[PeriodSums, PartitionAbsorber | None] | None:
    """Return one partition's sums, and its absorber if there are entity-specific slopes."""
    part = PartitionRows(frame, model, measure_rounding=True)
    if part.is_empty:
        return None
    n_periods, p, k = len(model.spec.periods), len(model.basis.inv_chol), part.values.shape[1]
    weight, means, squares = np.zeros(n_periods), np.zeros((n_periods, k)), np.zeros((k, k))
    basis_sums, cross = np.zeros((n_periods, p)), np.zeros((n_periods, p, k))
    grams = np.zeros((0 if model.is_balanced_unweighted else n_periods, p, p))
    observed_cells = np.zeros((len(part.entities), (n_periods + 7) // 8), dtype=np.uint8)
    for t, rows, basis in part.by_period():
        weights = part.weights[rows, None]
        weight[t] = weights.sum()
        means[t] = weights[:, 0] @ part.values[rows] / weight[t]
        centred = part.values[rows] - means[t]
        squares += (centred * weights).T @ centred
        observed_cells[part.entity[rows], t // 8] |= 128 >> t % 8
        if model.has_entity_slopes:
            continue
        # One product with the basis serves the k variables and the weights.
        products = basis.cross(np.hstack([centred * weights, weights]))
        cross[t], basis_sums[t] = products[:, :k], products[:, k]
        if not model.is_balanced_unweighted:
            grams[t] = basis.grams(weights)[0]
    sums = PeriodSums(
        weight=weight,
        means=means,
        basis=basis_sums,
        cross=cross,
        squares=squares,
        grams=grams,
        observed_cells=EntityValues(part.entities, observed_cells),
        rounding=part.rounding,
    )
    return _with_entity_slopes(sums, part, model) if model.has_entity_slopes else (sums, None)


def _with_entity_slopes(
    sums: PeriodSums, part: PartitionRows, model: SharedModel
) -> tuple[PeriodSums, PartitionAbsorber]:
    """Remove the entity-specific slopes, and fill in the sums that involve the basis."""
    layout, positions = part.lay_out()
    absorber = PartitionAbsorber.build(layout, model.observed_factors, part.basis)
    slopes, informative = absorber.entity_slopes, absorber.informative
    data = place_in_layout(layout, positions, part.values.T * np.sqrt(part.weights))
    for values, cross in zip(data, sums.cross.T, strict=True):
        slopes.remove(values, refine=True)
        cross[:] = part.basis.cross(informative.matrix(values * informative.sqrt_weights))
    if not model.is_balanced_unweighted:
        sums.grams[:] = period_grams(part.basis, informative)[0]
    sums.observed_cells.values[~slopes.has_spare_rows] = 0
    within = WithinEntitySums(
        ranks=EntityValues(part.entities, slopes.ranks),
        n_partitions=EntityValues(part.entities, np.ones_like(slopes.ranks)),
        squares=gram_matrix(data),
        longest_spell=layout.longest_spell,
        has_identical_periods=informative.has_identical_periods or not slopes.has_spare_rows.any(),
    )
    return replace(sums, within=within), absorber


def entity_sums(frame: pd.DataFrame, solution: Solution) -> EntityValues | None:
    """Project one partition's rows, and sum their moments within entities.

    Only the upper triangles of the moments are sent. `EntityMoments.unpack` reads the result.
    """
    part = PartitionRows(frame, solution.model)
    if part.is_empty:
        return None
    projected = part.project(solution)
    variables, scale = projected.data.array, solution.leverage_scale(projected.leverage)

    def sum_by_entity(values: Floats | Bools | None) -> Floats:
        return np.asarray(np.bincount(part.entity, values, len(part.entities)), dtype=float)

    has_high_leverage = (projected.leverage > HIGH_LEVERAGE) & ~solution.is_saturated[part.time]
    has_residual = (projected.leverage < 1 - EXACT_FIT) & (projected.sqrt_weights > 0)
    sums = [sum_by_entity(None), sum_by_entity(has_high_leverage), sum_by_entity(has_residual)]
    for left, right in zip(*np.triu_indices(len(variables)), strict=True):
        product = variables[left] * variables[right]
        sums += [
            sum_by_entity(product),
            sum_by_entity(product * scale),
            sum_by_entity(product * scale**2),
        ]
    return EntityValues(part.entities, np.column_stack(sums))


@dataclass(frozen=True)
class EntityMoments:
    """The results of `entity_sums`, added over all partitions.

    Attributes
    ----------
    powers : (3, N, k, k)
        The moments of `_regression.moments`, for the powers 0, 1 and 2.
    n_rows, n_rows_with_residual : (N,)
        Each entity's number of rows, and of rows that are not singletons.
    has_high_leverage : (N,)
        Which entities have leverage near one in a period that is not saturated.
    """

    powers: Floats
    n_rows: Floats
    n_rows_with_residual: Floats
    has_high_leverage: Bools

    @classmethod
    def unpack(cls, parts: list[Any], n_entities: int, k: int) -> EntityMoments:
        """Add up results of `entity_sums`. The list is emptied as it is read, to free memory."""
        counts, powers = np.zeros((n_entities, _N_COUNTS)), np.zeros((_N_POWERS, n_entities, k, k))
        # Where each element of a symmetric matrix is in its packed upper triangle.
        in_triangle, upper = np.empty((k, k), dtype=int), np.triu_indices(k)
        in_triangle[upper] = in_triangle.T[upper] = np.arange(k * (k + 1) // 2)
        while parts:
            part: EntityValues = parts.pop()
            counts[part.entities] += part.values[:, :_N_COUNTS]
            for power, moments in enumerate(powers):
                columns = slice(_N_COUNTS + power, None, _N_POWERS)
                moments[part.entities] += part.values[:, columns][:, in_triangle]
        n_rows, n_high_leverage, n_rows_with_residual = counts.T
        return cls(powers, n_rows, n_rows_with_residual, has_high_leverage=n_high_leverage > 0)

    @property
    def cross_products(self) -> CrossProducts:
        """The cross-products of the orthonormal regressors and residuals, over all entities."""
        return CrossProducts(self.powers[0].sum(axis=0))


@dataclass(frozen=True)
class EntityValues:
    """An entry of `values` for each of some `entities`, their sorted positions in the sample."""

    entities: Ints
    values: NDArray[Any]

    def __sizeof__(self) -> int:
        # Dask decides by this when to spill to disk.
        return self.values.nbytes

    def merge(self, other: EntityValues, combine: np.ufunc = np.add) -> EntityValues:
        """Take the union of the entities, and `combine` the values of those that are in both."""
        entities = np.union1d(self.entities, other.entities)
        values = np.zeros((len(entities), *self.values.shape[1:]), self.values.dtype)
        values[np.searchsorted(entities, self.entities)] = self.values
        rows = np.searchsorted(entities, other.entities)
        values[rows] = combine(values[rows], other.values)
        return EntityValues(entities, values)
