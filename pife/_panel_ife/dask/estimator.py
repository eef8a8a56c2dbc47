"""The second and third passes: project each period, then sum each entity's moments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pife._absorb.absorber import AbsorbedEffects
from pife._absorb.count_sketch import CountSketch
from pife._absorb.leverage import raising_factor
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
from pife._panel_ife.estimator import PanelIFEFit
from pife._regression.identification import Sizes
from pife._regression.least_squares import solve_step
from pife._regression.moments import Stored
from pife._regression.variation import Variation
from pife._sieve.basis import Basis, build_basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError

_CELLS_PER_BLOCK = 2_000_000


@dataclass(frozen=True)
class DaskFit(PanelIFEFit):
    """A P-IFE fit whose rows stay in their partitions."""

    sample: DaskSample
    solution: Solution
    solver: bool

    @property
    def approximate_leverage(self) -> bool:
        return self.solver

    def variation(self) -> Variation:
        """Take the passes of two more fits."""
        spec = self.sample.spec
        plain = replace(
            self.sample, spec=replace(spec, observed_factors=spec.observed_factors[:, :0])
        )
        two_way, noise = _left_beside_entity_effects(plain, self.sieve.constant())
        with_model, _ = _left_beside_entity_effects(self.sample, self.sieve)
        return Variation(two_way=two_way, with_model=with_model, noise=noise)

    def basis_hat_products(
        self, c: Floats, d: Floats, sketches: Sequence[CountSketch]
    ) -> Iterator[Floats]:
        """Take one more pass, in which workers put whole periods together."""
        from dask.delayed import delayed

        plan, inv_chols = self.solution.plan, self.solution.periods
        basis = plan.basis.like(plan.sieve(plan.spec.characteristics))
        n_periods, n_grids = len(plan.spec.periods), 1 + c.shape[0] * c.shape[1]
        size = max(1, _CELLS_PER_BLOCK // (self.n_entities * n_grids))
        parts = self.sample.partitions.tasks(contrast_cells, (self.solution, c, d, size))
        blocks, shared = [], Opaque.delayed((basis, sketches))
        for block, start in enumerate(range(0, n_periods, size)):
            periods = slice(None) if plan.alike else slice(start, start + size)
            own = Opaque.delayed(
                PeriodCholeskys(inv_chols.inv_chols[periods], inv_chols.ranks[periods])
            )
            pieces = [delayed(_piece)(part, block) for part in parts]
            shape = n_grids, self.n_entities, min(size, n_periods - start)
            blocks.append(delayed(_between_in_block)(shared, own, shape, *pieces))
        return iter(total(blocks, _add_each) or [])


def _left_beside_entity_effects(sample: DaskSample, sieve: Sieve) -> tuple[Floats, Floats]:
    """Return the sums of squares (Q,) that are left of the regressors, and those of rounding."""
    partitions, formula = sample.partitions, replace(sample.spec.formula, entity_effects=True)
    if not partitions.reader.needs_whole_entities:
        partitions = scan_labels(partitions, consecutive=False)
    sample = replace(sample, partitions=partitions, spec=replace(sample.spec, formula=formula))
    basis = build_basis(sieve(sample.spec.characteristics))
    gram, sizes = PartitionProjector(sample, sieve, basis).cross_products()
    return np.diag(gram)[:-1], sizes.noise[:-1]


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
    projection = Projection.on(basis, layout, inv_chols.value)
    return [
        sketch.between(projection, values) for sketch, values in zip(sketches, rows, strict=True)
    ]


def _add_each(one: list[Floats], other: list[Floats]) -> list[Floats]:
    return list(map(np.add, one, other))


class PartitionProjector:
    """A `Projector` that works from sums over the partitions."""

    def __init__(self, sample: DaskSample, sieve: Sieve, basis: Basis) -> None:
        self._sample, self._basis = sample, basis
        alike, (n_entities, n_periods) = sample.balanced and not sample.weighted, sample.shape
        n_columns = len(sample.names) + 1
        require_memory(
            6 * n_entities * n_columns**2,
            f"The moments of {n_entities:,} entities and {n_columns:,} columns",
            "Use fewer regressors.",
        )
        require_room_for_periods(basis, 1 if alike else n_periods)
        self._plan = Plan(
            reader=sample.partitions.reader,
            spec=sample.spec,
            sieve=sieve,
            basis=basis.take(np.arange(0)),
            observed_factors=AbsorbedEffects.of(sample.spec, basis).observed_factors,
            mean_weight=sample.mean_weight,
            alike=alike,
        )
        parts = sample.partitions.tasks(period_sums, self._plan)
        sums, patterns = total_and_kept(parts, PeriodSums.merge)
        assert sums is not None
        self._sums = sums
        self._own_ranks = _own_ranks(sample, sums)
        self._periods, self._per_period = _period_choleskys(
            sample, basis, sums, sample.n_rows > self._own_ranks, alike=alike
        )
        self._solver: Solver | None = None
        self._raised_by = 1.0
        if sums.own and not sums.own.is_even:
            equations = ReducedNormalEquations(
                observed_factors=self._plan.observed_factors,
                periods=self._periods,
                grams=sums.grams,
                inv_chol=basis.inv_chol,
                n_entities=n_entities,
                n_rows=int(self._per_period.sum()),
                longest_spell=sums.own.longest_spell,
                total=SumOnWorkers(patterns, self._periods),
            )
            self._solver = choose_solver(equations)
            self._raised_by = raising_factor(equations, self._solver.nullity)

    @property
    def rank(self) -> int:
        ranks = np.broadcast_to(self._periods.ranks, self._sample.shape[1])
        shared = (
            self._solver.nullity
            if self._solver
            else self._plan.observed_factors.shape[1] * ranks[0]
        )
        return int(self._own_ranks.sum() + ranks.sum() - shared)

    def cross_products(self) -> tuple[Floats, Sizes]:
        sums, about_periods = self._sums, np.diag(self._sums.squares)
        squares = sums.own.squares if sums.own else sums.squares
        centred, coordinates = np.diag(squares), self._periods.coordinates(sums.cross.T)
        if self._solver:
            coordinates = self._solver.solve(coordinates, np.sqrt(centred))
        coefficients = self._periods.coefficients(coordinates)
        # This loses digits to cancellation, so it only sets the coordinates for the next pass.
        rough = squares - np.einsum("jpt,tpk->jk", coefficients, sums.cross)
        raw = about_periods + sums.weight @ sums.means**2
        ridge = 1e-6 * centred + 1e-24 * raw
        self._solution = Solution(
            plan=self._plan,
            periods=self._periods,
            thin=self._per_period <= self._basis.rank,
            means=sums.means,
            coefficients=coefficients,
            step=solve_step((rough + rough.T) / 2 + np.diag(ridge + (ridge == 0))),
            raised_by=self._raised_by,
        )
        self._moments, self._has_high_leverage, self._n_free = _entity_moments(
            self._sample, self._solution
        )
        back = np.linalg.inv(self._solution.step)
        between = sums.means - np.average(sums.means, axis=0, weights=sums.weight)
        sizes = Sizes(
            raw=raw,
            spread=about_periods + sums.weight @ between**2,
            centred=np.minimum(centred, about_periods),
            rounding=sums.rounding,
        )
        self._centred = sizes.centred
        return back.T @ self._moments[0].sum(axis=0) @ back, sizes

    def regress(self, kept: Sequence[int], gram: Floats, df_resid: int) -> DaskFit:
        sample = self._sample.keep_regressors(kept)
        solution = self._solution
        moments = self._moments
        if len(kept) < len(self._sample.names):
            spec = replace(solution.plan.spec, columns=sample.spec.columns)
            solution = replace(
                solution,
                plan=replace(solution.plan, spec=spec),
                means=solution.means[:, [*kept, -1]],
                coefficients=solution.coefficients[[*kept, -1]],
                step=solve_step(gram),
            )
            moments = _entity_moments(sample, solution)[0]
        refinement = solve_step(moments[0].sum(axis=0))
        step = solution.step @ refinement
        exact = self._n_free <= self._own_ranks
        return DaskFit(
            params=-step[:-1, -1],
            inv_chol=step[:-1, :-1],
            moments=Stored(*(refinement.T @ part @ refinement for part in moments)),
            rows=None,
            layout=None,
            calendar=sample.spec.calendar,
            nobs=sample.nobs,
            df_resid=df_resid,
            n_nested=int(self._own_ranks[~exact].sum()),
            singleton_rows=np.where(exact, sample.n_rows, 0),
            sample=sample,
            sieve=self._plan.sieve,
            basis_rank=self._basis.rank,
            n_observed_factors=self._plan.observed_factors.shape[1],
            per_period=self._per_period,
            has_high_leverage=self._has_high_leverage,
            too_few_rows=sample.n_rows <= self._own_ranks,
            centred=self._centred[kept],
            solution=replace(solution, step=step),
            solver=self._solver is not None,
        )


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
        return Projection.across(basis, np.ones(len(seen))).periods, per_period
    return PeriodCholeskys.from_grams(
        basis, sums.grams, None if sample.weighted else members
    ), per_period


def _entity_moments(sample: DaskSample, solution: Solution) -> tuple[Floats, Bools, Floats]:
    """Return the moments (3, N, k, k), who has a row of high leverage, and the free rows (N,)."""
    tasks, k = sample.partitions.tasks(entity_sums, solution), len(solution.step)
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
    return moments, counts[:, 1] > 0, counts[:, 2]
