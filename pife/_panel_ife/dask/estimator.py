"""PanelIFE on a Dask frame: the estimate of `_panel_ife.estimator`, from sums over partitions.

After the `scan` that finds the sample, one pass sums Phi'Phi, Phi'X and Phi'y in each period, from
which the client solves for every period's coefficients on the basis. A second pass subtracts that
fit from each row, and sums each entity's moments. Their total is the normal equations.

Shapes: N entities, T periods, and k = Q + 1 variables.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pife._absorb.absorber import AbsorbedEffects
from pife._absorb.count_sketch import CountSketch
from pife._absorb.leverage import odds_multiplier
from pife._absorb.normal_equations import ReducedNormalEquations, Solver
from pife._absorb.projection import PeriodCholeskys, Projection, require_room_for_periods
from pife._absorb.solvers import choose_solver
from pife._layout.grid import Grid
from pife._memory import require_memory
from pife._messages import count, show
from pife._panel_ife.dask.partitions import (
    Opaque,
    each_of,
    require_together,
    require_unchanged,
    scan_labels,
    total,
    total_and_kept,
)
from pife._panel_ife.dask.rows import Plan, Solution, SumOnWorkers
from pife._panel_ife.dask.scan import DaskSample
from pife._panel_ife.dask.sums import (
    ByEntity,
    PeriodSums,
    contrast_cells,
    entity_sums,
    period_sums,
)
from pife._panel_ife.fit import N_STEPS, PanelIFEFit, choose_regressors, require_degrees_of_freedom
from pife._progress import at_step
from pife._regression.hat_matrix import HatMatrix
from pife._regression.identification import SumsOfSquares
from pife._regression.least_squares import LeastSquares
from pife._regression.moments import StoredMoments
from pife._regression.regression import Assumption
from pife._regression.variation import Variation
from pife._sample.regression_data import CrossProducts, RegressionData
from pife._sieve.basis import Basis, build_basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError

_CELLS_PER_BLOCK = 2_000_000


def fit_on_dask(sample: DaskSample, family: str, n_basis: int, *, drop_absorbed: bool) -> DaskFit:
    """Fit the model, with `n_basis` functions of a `family` for each characteristic."""
    at_step("factoring the basis", 1, N_STEPS)
    sieve, basis = Sieve.on_sample(sample.spec, family, n_basis)
    equations = _PeriodEquations.build(sample, sieve, basis)
    require_degrees_of_freedom(sample, equations.rank + 1, basis, n_basis)

    at_step("projecting", 2, N_STEPS)
    projected = _project(sample, equations)
    products, solution, moments = projected.products, projected.solution, projected.moments
    kept = choose_regressors(sample, products, projected.before, drop_absorbed=drop_absorbed)
    require_degrees_of_freedom(sample, equations.rank + len(kept), basis, n_basis)

    at_step("regressing", 3, N_STEPS)
    n_given, sample = len(sample.names), sample.keep_regressors(kept)
    if len(kept) < n_given:
        solution = replace(
            solution,
            plan=replace(solution.plan, spec=sample.spec),
            means=RegressionData(solution.means.T).keep_regressors(kept).array.T,
            coefficients=RegressionData(solution.coefficients).keep_regressors(kept).array,
            least_squares=LeastSquares.from_cross_products(products.keep_regressors(kept)),
        )
        moments = _entity_moments(sample, solution)
    second = LeastSquares.from_cross_products(CrossProducts(moments.powers[0].sum(axis=0)))
    final, change = solution.least_squares.refined_by(second), second.transformation
    is_singleton = moments.n_free_rows <= equations.entity_ranks
    return DaskFit(
        params=final.params,
        inv_chol=final.inv_chol,
        moments=StoredMoments(*(change.T @ part @ change for part in moments.powers)),
        stored_rows=None,
        calendar=sample.spec.calendar,
        nobs=sample.nobs,
        df_resid=sample.nobs - equations.rank - len(kept),
        n_nested=int(equations.entity_ranks[~is_singleton].sum()),
        singleton_rows=np.where(is_singleton, sample.n_rows, 0),
        sample=sample,
        sieve=sieve,
        basis_rank=basis.rank,
        n_entity_slopes=equations.plan.observed_factors.shape[1],
        entities_per_period=equations.entities_per_period,
        has_high_leverage=moments.has_high_leverage,
        has_too_few_rows=sample.n_rows <= equations.entity_ranks,
        exog_centred_ss=projected.before.centred[kept],
        leverage_is_approximate=equations.solver is not None,
        solution=replace(solution, least_squares=final),
    )


@dataclass(frozen=True)
class DaskFit(PanelIFEFit):
    """A fit whose rows stay in their partitions. The `solution` lets a worker project its own."""

    satisfies = Assumption.NORMAL_EQUATIONS | Assumption.LEAST_SQUARES | Assumption.HAT_MATRIX

    sample: DaskSample
    solution: Solution

    @property
    def hat_matrix(self) -> HatMatrix:
        return _HatMatrixOnDask(self.sample, self.basis_rank, self.solution)

    def variation(self) -> Variation:
        """Project the data twice more: on two-way effects alone, and on those with the model's."""
        spec = self.sample.spec
        no_slopes = replace(spec, observed_factors=spec.observed_factors[:, :0])
        plain = replace(self.sample, spec=no_slopes)
        two_way, noise = _left_beside_entity_effects(plain, self.sieve.constant())
        with_model, _ = _left_beside_entity_effects(self.sample, self.sieve)
        return Variation(two_way=two_way, with_model=with_model, noise=noise)


@dataclass(frozen=True)
class _PeriodEquations:
    """The normal equations for each period's coefficients on the basis, summed and factored.

    `entity_ranks` (N,) counts each entity's own parameters. The `solver` is None unless those tie
    the periods' equations together, and the leverage's odds are then `odds_multiplied_by` a factor.
    """

    plan: Plan
    sums: PeriodSums
    periods: PeriodCholeskys
    entity_ranks: Ints
    entities_per_period: Ints
    solver: Solver | None
    odds_multiplied_by: float

    @classmethod
    def build(cls, sample: DaskSample, sieve: Sieve, basis: Basis) -> _PeriodEquations:
        """Take the pass over the partitions that sums the equations."""
        alike, (n_entities, n_periods) = sample.balanced and not sample.weighted, sample.shape
        n_columns = len(sample.names) + 1
        require_memory(
            6 * n_entities * n_columns**2,
            f"The moments of {n_entities:,} entities and {n_columns:,} columns",
            "Use fewer regressors.",
        )
        require_room_for_periods(basis, 1 if alike else n_periods)
        plan = Plan(
            reader=sample.partitions.reader,
            spec=sample.spec,
            sieve=sieve,
            basis=basis.take(np.arange(0)),
            observed_factors=AbsorbedEffects.of(sample.spec, basis).observed_factors,
            mean_weight=sample.mean_weight,
            alike=alike,
        )
        sums, patterns = total_and_kept(
            sample.partitions.tasks(period_sums, plan), PeriodSums.merge
        )
        assert sums is not None
        ranks = _own_ranks(sample, sums)
        periods, per_period = _period_choleskys(
            sample, basis, sums, sample.n_rows > ranks, alike=alike
        )
        solver, odds_multiplied_by = None, 1.0
        if sums.own and not sums.own.has_identical_periods:
            equations = ReducedNormalEquations(
                observed_factors=plan.observed_factors,
                periods=periods,
                grams=sums.grams,
                inv_chol=basis.inv_chol,
                n_entities=n_entities,
                n_rows=int(per_period.sum()),
                longest_spell=sums.own.longest_spell,
                total=SumOnWorkers(patterns, periods),
            )
            solver = choose_solver(equations)
            odds_multiplied_by = odds_multiplier(equations, solver.nullity)
        return cls(plan, sums, periods, ranks, per_period, solver, odds_multiplied_by)

    @property
    def rank(self) -> int:
        """The number of absorbed parameters."""
        ranks = np.broadcast_to(self.periods.ranks, len(self.entities_per_period))
        n_slopes = self.plan.observed_factors.shape[1]
        shared = self.solver.nullity if self.solver else n_slopes * ranks[0]
        return int(self.entity_ranks.sum() + ranks.sum() - shared)


@dataclass(frozen=True)
class _EntityMoments:
    """The moments of each power (3, N, k, k), and each entity's rows that keep a residual (N,)."""

    powers: Floats
    has_high_leverage: Bools
    n_free_rows: Floats


@dataclass(frozen=True)
class _Projected:
    """The cross-`products` of the projected variables, and their sums of squares `before`."""

    products: CrossProducts
    before: SumsOfSquares
    solution: Solution
    moments: _EntityMoments


def _project(sample: DaskSample, equations: _PeriodEquations) -> _Projected:
    """Solve for the periods' coefficients, and take the pass that sums what they leave."""
    sums, periods = equations.sums, equations.periods
    about_periods = np.diag(sums.squares)
    squares = sums.own.squares if sums.own else sums.squares
    centred, coordinates = np.diag(squares), periods.coordinates(sums.cross.T)
    if equations.solver:
        coordinates = equations.solver.solve(coordinates, np.sqrt(centred))
    coefficients = periods.coefficients(coordinates)

    # These cross-products lose digits to cancellation. They serve only to make the regressors
    # nearly orthonormal, so that the next pass can sum the accurate ones.
    rough = squares - np.einsum("jpt,tpk->jk", coefficients, sums.cross)
    raw = about_periods + sums.weight @ sums.means**2
    ridge = 1e-6 * centred + 1e-24 * raw
    regular = CrossProducts((rough + rough.T) / 2 + np.diag(ridge + (ridge == 0)))
    solution = Solution(
        plan=equations.plan,
        periods=periods,
        thin=equations.entities_per_period <= equations.plan.basis.rank,
        means=sums.means,
        coefficients=coefficients,
        least_squares=LeastSquares.from_cross_products(regular),
        odds_multiplied_by=equations.odds_multiplied_by,
    )
    moments, back = _entity_moments(sample, solution), np.linalg.inv(solution.transformation)
    between = sums.means - np.average(sums.means, axis=0, weights=sums.weight)
    before = SumsOfSquares(
        raw=raw,
        about_mean=about_periods + sums.weight @ between**2,
        centred=np.minimum(centred, about_periods),
        rounding=sums.rounding,
    )
    products = CrossProducts(back.T @ moments.powers[0].sum(axis=0) @ back)
    return _Projected(products, before, solution, moments)


def _own_ranks(sample: DaskSample, sums: PeriodSums) -> Ints:
    """Return each entity's number of slopes, refusing one whose rows were not brought together."""
    require_unchanged(len(sums.seen.values) == sample.shape[0])
    if sums.own is None:
        return np.zeros(sample.shape[0], dtype=int)
    ranks, n_partitions = sums.own.ranks.values.T
    require_together(sample.spec.entities, n_partitions)
    return np.asarray(ranks)


def _period_choleskys(
    sample: DaskSample, basis: Basis, sums: PeriodSums, informative: Bools, *, alike: bool
) -> tuple[PeriodCholeskys, Ints]:
    """Factor each period's basis and count its `informative` entities, refusing duplicate rows."""
    seen, n_rows, n_periods = sums.seen.values, sample.n_rows * informative, sample.shape[1]

    def members(t: int) -> tuple[Ints, Floats]:
        entities = np.flatnonzero(seen[:, t // 8] & (128 >> t % 8))
        return entities, np.ones(len(entities))

    n_bits = np.array([byte.bit_count() for byte in range(256)], dtype=np.uint8)[seen]
    repeats = n_rows - n_bits.sum(axis=1, dtype=int)
    require_unchanged(bool((repeats >= 0).all()))
    if repeats.any():
        raise DataError(
            f"Duplicate (entity, time) pairs in {count(int(repeats.sum()), 'row')}, such as one "
            f"of entity {show(sample.spec.entities[repeats > 0][0])}. Keep one row for each "
            "pair, with data.drop_duplicates([entity, time])."
        )
    per_period = np.array([len(members(t)[0]) for t in range(n_periods)])
    if alike:
        return Projection.of_cross_section(basis, np.ones(len(seen))).periods, per_period
    return PeriodCholeskys.from_grams(
        basis, sums.grams, None if sample.weighted else members
    ), per_period


def _entity_moments(sample: DaskSample, solution: Solution) -> _EntityMoments:
    """Project every partition's rows, and sum their moments within entities."""
    tasks, k = sample.partitions.tasks(entity_sums, solution), len(solution.transformation)
    # Merging would put every entity's moments on one worker, so it is done only if it shrinks them.
    parts = [total(tasks, ByEntity.merge)] if sample.is_scattered else each_of(tasks)
    counts, moments = np.zeros((sample.shape[0], 3)), np.zeros((3, sample.shape[0], k, k))
    places = np.empty((k, k), dtype=int)
    places[np.triu_indices(k)] = places.T[np.triu_indices(k)] = np.arange(k * (k + 1) // 2)
    while parts:
        part = parts.pop()
        assert part is not None
        counts[part.entities] += part.values[:, :3]
        for power, of_power in enumerate(moments):
            of_power[part.entities] += part.values[:, 3 + power :: 3][:, places]
    require_unchanged(np.array_equal(counts[:, 0], sample.n_rows))
    return _EntityMoments(moments, has_high_leverage=counts[:, 1] > 0, n_free_rows=counts[:, 2])


def _left_beside_entity_effects(sample: DaskSample, sieve: Sieve) -> tuple[Floats, Floats]:
    """Return the sums of squares (Q,) that are left of the regressors, and those of rounding."""
    partitions, formula = sample.partitions, replace(sample.spec.formula, entity_effects=True)
    if not partitions.reader.needs_whole_entities:
        partitions = scan_labels(partitions, consecutive=False)
    sample = replace(sample, partitions=partitions, spec=replace(sample.spec, formula=formula))
    basis = build_basis(sieve(sample.spec.characteristics))
    projected = _project(sample, _PeriodEquations.build(sample, sieve, basis))
    return np.diag(projected.products.xx), RegressionData(projected.before.noise).exog


@dataclass(frozen=True)
class _HatMatrixOnDask(HatMatrix):
    """Its products take one more pass, in which the workers put whole periods together."""

    sample: DaskSample
    basis_rank: int
    solution: Solution

    def products(self, c: Floats, d: Floats, sketches: Sequence[CountSketch]) -> Iterator[Floats]:
        from dask.delayed import delayed

        plan, choleskys = self.solution.plan, self.solution.periods
        basis = plan.basis.at_other_entities(plan.sieve(plan.spec.characteristics))
        (n_entities, n_periods), n_grids = self.sample.shape, 1 + c.shape[0] * c.shape[1]
        size = max(1, _CELLS_PER_BLOCK // (n_entities * n_grids))
        parts = self.sample.partitions.tasks(contrast_cells, (self.solution, c, d, size))
        blocks, shared = [], Opaque.delayed((basis, sketches))
        for block, start in enumerate(range(0, n_periods, size)):
            periods = slice(None) if plan.alike else slice(start, start + size)
            of_block = PeriodCholeskys(choleskys.inv_chols[periods], choleskys.ranks[periods])
            pieces = [delayed(_piece)(part, block) for part in parts]
            shape = n_grids, n_entities, min(size, n_periods - start)
            task = delayed(_between_in_block)(shared, Opaque.delayed(of_block), shape, *pieces)
            blocks.append(task)
        return iter(total(blocks, _add_each) or [])


def _piece(blocks: dict[int, Any] | None, block: int) -> Any:
    return (blocks or {}).get(block)


def _between_in_block(
    shared: Opaque, inv_chols: Opaque, shape: tuple[int, int, int], *pieces: Any
) -> list[Floats]:
    (basis, sketches), grids = shared.value, np.zeros(shape)
    for entity, time, cells in filter(None, pieces):
        grids[:, entity, time] = cells
    layout = Grid(*shape[1:], grids[0, :, : len(inv_chols.value.inv_chols)])
    rows = grids[1:].reshape(len(sketches), -1, *shape[1:])
    projection = Projection.from_choleskys(basis, layout, inv_chols.value)
    return [
        sketch.projected_products(projection, values)
        for sketch, values in zip(sketches, rows, strict=True)
    ]


def _add_each(one: list[Floats], other: list[Floats]) -> list[Floats]:
    return list(map(np.add, one, other))
