"""The second and third passes: project each period, then sum each entity's moments."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pife._distributed.partitions import total
from pife._distributed.sums import (
    ByEntity,
    PeriodSums,
    Plan,
    Solution,
    contrast_cells,
    entity_sums,
    period_sums,
)
from pife._distributed.survey import DistributedSample
from pife._estimators.identification import Sizes
from pife._estimators.projected.fit import MOST_ENTITIES_FOR_EXACT_DF, SieveFit
from pife._estimators.regression import Moments, solve_step
from pife._known.projection import OnGrid, PeriodRoots, Projection, require_room_for_periods
from pife._layout.grid import Grid
from pife._messages import count, show
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError

_CELLS_PER_BLOCK = 2_000_000


@dataclass(frozen=True)
class DistributedFit(SieveFit):
    """A P-IFE fit whose rows stay in their partitions."""

    sample: DistributedSample
    solution: Solution

    def between_entities(self, left: Floats, right: Floats) -> Floats | None:
        """Take one more pass, in which workers put whole periods together."""
        from dask.delayed import delayed

        if self.n_entities > MOST_ENTITIES_FOR_EXACT_DF:
            return None
        plan, roots = self.solution.plan, self.solution.periods
        basis = plan.basis.like(plan.sieve(plan.recipe.characteristics))
        n_periods, size = len(plan.recipe.periods), _CELLS_PER_BLOCK // self.n_entities
        parts = self.sample.partitions.tasks(contrast_cells, (self.solution, left, right, size))
        blocks = []
        for block, start in enumerate(range(0, n_periods, size)):
            periods = slice(None) if plan.alike else slice(start, start + size)
            own = delayed(
                [basis, PeriodRoots(roots.roots[periods], roots.ranks[periods])], traverse=False
            )
            pieces = [delayed(_piece)(part, block) for part in parts]
            shape = self.n_entities, min(size, n_periods - start)
            blocks.append(delayed(_between_in_block)(own, shape, *pieces))
        between: Floats | None = total(blocks, operator.add)
        return None if between is None else between[np.ix_(self.counted, self.counted)]


def _piece(blocks: dict[int, Any] | None, block: int) -> Any:
    return (blocks or {}).get(block)


def _between_in_block(own: list[Any], shape: tuple[int, int], *pieces: Any) -> Floats:
    (basis, roots), grids = own, np.zeros((3, *shape))
    for entity, time, cells in filter(None, pieces):
        grids[:, entity, time] = cells
    root_weights, left, right = grids
    layout = Grid(*shape, root_weights[:, : len(roots.roots)])
    return OnGrid(basis, layout, roots, None).between_entities(left, right)


class PartitionProjector:
    """A `Projector` that works from sums over the partitions."""

    def __init__(self, sample: DistributedSample, sieve: Sieve, basis: Basis) -> None:
        self._sample, self._basis = sample, basis
        alike = sample.balanced and not sample.weighted
        require_room_for_periods(basis, 1 if alike else sample.shape[1])
        self._plan = Plan(
            reader=sample.partitions.reader,
            recipe=sample.recipe,
            sieve=sieve,
            basis=basis.take(np.arange(0)),
            mean_weight=sample.mean_weight,
            alike=alike,
        )
        sums = total(sample.partitions.tasks(period_sums, self._plan), PeriodSums.merge)
        assert sums is not None
        self._sums = sums
        self._periods, self._per_period = _period_roots(sample, basis, sums, alike=alike)

    @property
    def rank(self) -> int:
        return int(np.broadcast_to(self._periods.ranks, self._sample.shape[1]).sum())

    def cross_products(self) -> tuple[Floats, Sizes]:
        sums, centred = self._sums, np.diag(self._sums.squares)
        coefficients = np.array([self._periods.solve(cross) for cross in sums.cross.T])
        # This loses digits to cancellation, so it only sets the coordinates for the next pass.
        rough = sums.squares - np.einsum("jpt,tpk->jk", coefficients, sums.cross)
        self._solution = Solution(
            plan=self._plan,
            periods=self._periods,
            thin=self._per_period <= self._basis.rank,
            means=sums.means,
            coefficients=coefficients,
            step=solve_step((rough + rough.T) / 2 + np.diag(1e-6 * centred + (centred == 0))),
        )
        self._moments, self._isolated = _entity_moments(self._sample, self._solution)
        back = np.linalg.inv(self._solution.step)
        between = sums.means - np.average(sums.means, axis=0, weights=sums.weight)
        sizes = Sizes(
            raw=centred + sums.weight @ sums.means**2,
            spread=centred + sums.weight @ between**2,
            centred=centred,
            rounding=sums.rounding,
        )
        return back.T @ self._moments[0].sum(axis=0) @ back, sizes

    def regress(self, kept: Sequence[int], gram: Floats, df_resid: int) -> DistributedFit:
        sample, solution, moments = (
            self._sample.keep_regressors(kept),
            self._solution,
            self._moments,
        )
        if len(kept) < len(self._sample.names):
            recipe = replace(solution.plan.recipe, columns=sample.recipe.columns)
            solution = replace(
                solution,
                plan=replace(solution.plan, recipe=recipe),
                means=solution.means[:, [*kept, -1]],
                coefficients=solution.coefficients[[*kept, -1]],
                step=solve_step(gram),
            )
            moments, _ = _entity_moments(sample, solution)
        refinement = solve_step(moments[0].sum(axis=0))
        step = solution.step @ refinement
        return DistributedFit(
            params=-step[:-1, -1],
            root=step[:-1, :-1],
            moments=Moments(*(refinement.T @ part @ refinement for part in moments)),
            rows=None,
            layout=None,
            calendar=sample.recipe.calendar,
            nobs=sample.nobs,
            df_resid=df_resid,
            n_nested=0,
            # Rows that the basis fits exactly have no weight in the last of the moments.
            exact_rows=np.where(moments[2].any(axis=(1, 2)), 0, sample.n_rows),
            sample=sample,
            sieve=self._plan.sieve,
            basis_rank=self._basis.rank,
            n_series=0,
            per_period=self._per_period,
            isolated=self._isolated,
            short=np.zeros(sample.shape[0], dtype=bool),
            solution=replace(solution, step=step),
        )


def _period_roots(
    sample: DistributedSample, basis: Basis, sums: PeriodSums, *, alike: bool
) -> tuple[PeriodRoots, Ints]:
    """Factor each period's basis and count its entities, refusing duplicate rows."""
    seen, n_rows, n_periods = sums.seen.values, sample.n_rows, sample.shape[1]
    _require_unchanged(len(seen) == len(n_rows))

    def members(t: int) -> tuple[Ints, Floats]:
        entities = np.flatnonzero(seen[:, t // 8] & (128 >> t % 8))
        return entities, np.ones(len(entities))

    n_bits = np.array([byte.bit_count() for byte in range(256)], dtype=np.uint8)[seen]
    repeats = n_rows - n_bits.sum(axis=1, dtype=int)
    _require_unchanged(bool((repeats >= 0).all()))
    if repeats.any():
        raise DataError(
            f"Duplicate (entity, time) pairs in {count(int(repeats.sum()), 'row')}, such as one "
            f"of entity {show(sample.recipe.entities[repeats > 0][0])}. Keep one row for each "
            "pair, with data.drop_duplicates([entity, time])."
        )
    per_period = np.array([len(members(t)[0]) for t in range(n_periods)])
    if alike:
        return Projection.across(basis, np.ones(len(seen))).periods, per_period
    return PeriodRoots.from_grams(
        basis, sums.grams, None if sample.weighted else members
    ), per_period


def _entity_moments(sample: DistributedSample, solution: Solution) -> tuple[Floats, Bools]:
    """Return the three moments (3, N, k, k), and which entities have a row of high leverage."""
    partitions, n_rows = sample.partitions, sample.n_rows
    sums = total(partitions.tasks(entity_sums, solution), ByEntity.merge)
    assert sums is not None
    _require_unchanged(np.array_equal(sums.values[:, 0], n_rows))
    k = len(solution.step)
    moments = np.empty((3, len(n_rows), k, k))
    for pair, (left, right) in enumerate(zip(*np.triu_indices(k), strict=True)):
        triple = sums.values[:, 2 + 3 * pair : 5 + 3 * pair].T
        moments[:, :, left, right] = moments[:, :, right, left] = triple
    return moments, sums.values[:, 1] > 0


def _require_unchanged(unchanged: bool) -> None:
    if not unchanged:
        raise DataError(
            "The Dask frame gave other rows on a second reading. Seed any random step in it, "
            "or write it to Parquet first."
        )
