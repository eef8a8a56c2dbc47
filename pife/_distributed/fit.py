"""The second and third passes: project each period, then sum each entity's moments."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pife._distributed.partitions import Partitions, total
from pife._distributed.sums import (
    ByEntity,
    PeriodSums,
    Plan,
    Solution,
    contrast_cells,
    entity_sums,
    period_sums,
)
from pife._distributed.survey import survey
from pife._estimators.identification import Sizes, identified_regressors
from pife._estimators.influence import warn_dominant, warn_isolated, warn_thin_periods
from pife._estimators.projected.fit import (
    MOST_ENTITIES_FOR_EXACT_DF,
    SieveFit,
    describe_absorber,
    require_degrees_of_freedom,
)
from pife._estimators.regression import Moments, solve_step
from pife._known.projection import PeriodRoots, Projection, require_room_for_periods
from pife._messages import count, show
from pife._panel.panel import Sample
from pife._sieve.basis import Basis, build_basis
from pife._sieve.terms import Sieve, default_size
from pife._typing import Floats, Ints
from pife.exceptions import DataError

_CELLS_PER_BLOCK = 2_000_000


@dataclass(frozen=True)
class DistributedFit(SieveFit):
    """A P-IFE fit whose rows stay in their partitions."""

    partitions: Partitions
    solution: Solution

    def between_entities(self, left: Floats, right: Floats) -> Floats | None:
        """Take one more pass, in which workers put whole periods together."""
        from dask.delayed import delayed

        if self.n_entities > MOST_ENTITIES_FOR_EXACT_DF:
            return None
        plan, roots = self.solution.plan, self.solution.periods
        basis = plan.basis.like(plan.sieve(plan.recipe.characteristics))
        n_periods, size = len(plan.recipe.periods), _CELLS_PER_BLOCK // self.n_entities
        parts = self.partitions.tasks(contrast_cells, (self.solution, left, right, size))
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
    return Projection(basis, root_weights[:, : len(roots.roots)], roots).between_entities(
        left, right
    )


def fit_distributed(
    partitions: Partitions, family: str, size: int | None, *, drop_absorbed: bool
) -> tuple[Sample, DistributedFit]:
    """Do what `fit_projected` does, from sums over the partitions."""
    sample, n_rows, mean_weight = survey(partitions)
    recipe, (n_entities, n_periods) = sample.recipe, sample.shape
    size = size or default_size(n_entities)
    sieve = Sieve.build(recipe.formula.loadings, recipe.characteristics, family, size)
    basis, alike = (
        build_basis(sieve(recipe.characteristics)),
        sample.balanced and not sample.weighted,
    )
    require_room_for_periods(basis, 1 if alike else n_periods)
    plan = Plan(partitions.reader, recipe, sieve, basis.take(np.arange(0)), mean_weight, alike)

    sums = total(partitions.tasks(period_sums, plan), PeriodSums.merge)
    assert sums is not None
    periods, per_period = _period_roots(sample, basis, sums, n_rows, alike=alike)
    n_free = sample.nobs - int(np.broadcast_to(periods.ranks, n_periods).sum())
    require_degrees_of_freedom(n_free - 1, basis, size, n_entities)
    coefficients = np.array([periods.solve(cross) for cross in sums.cross.T])
    centred = np.diag(sums.squares)
    sizes = Sizes(centred + sums.weight @ sums.means**2, centred, sums.rounding)
    # This loses digits to cancellation, so it only sets the coordinates for the next pass.
    rough = sums.squares - np.einsum("jpt,tpk->jk", coefficients, sums.cross)
    step = solve_step((rough + rough.T) / 2 + np.diag(1e-6 * centred + (centred == 0)))
    thin = warn_thin_periods(recipe.periods, per_period, basis.rank)
    solution = Solution(plan, periods, thin, sums.means, coefficients, step)

    moments, isolated = _entity_moments(partitions, solution, n_rows)
    back = np.linalg.inv(step)
    gram = back.T @ moments[0].sum(axis=0) @ back
    absorber = describe_absorber(entity_effects=False)
    kept = identified_regressors(gram, sizes, recipe.columns, absorber, drop=drop_absorbed)
    if len(kept) < len(sample.names):
        recipe, columns = (
            replace(recipe, columns=tuple(recipe.columns[j] for j in kept)),
            [*kept, -1],
        )
        step, sample = solve_step(gram[np.ix_(columns, columns)]), replace(sample, recipe=recipe)
        plan, means = replace(plan, recipe=recipe), sums.means[:, columns]
        solution = Solution(plan, periods, thin, means, coefficients[columns], step)
        moments, _ = _entity_moments(partitions, solution, n_rows)
    require_degrees_of_freedom(n_free - len(kept), basis, size, n_entities)

    refinement = solve_step(moments[0].sum(axis=0))
    step = step @ refinement
    fit = DistributedFit(
        params=-step[:-1, -1],
        root=step[:-1, :-1],
        moments=Moments(*(refinement.T @ part @ refinement for part in moments)),
        rows=None,
        calendar=recipe.given.calendar,
        nobs=sample.nobs,
        df_resid=n_free - len(kept),
        n_nested=0,
        # Rows that the basis fits exactly have no weight in the last of the moments.
        exact_rows=np.where(moments[2].any(axis=(1, 2)), 0, n_rows),
        sieve=sieve,
        basis_rank=basis.rank,
        partitions=partitions,
        solution=replace(solution, step=step),
    )
    warn_isolated(recipe.entities, isolated)
    warn_dominant(recipe.entities, fit.moments)
    return sample, fit


def _period_roots(
    sample: Sample, basis: Basis, sums: PeriodSums, n_rows: Ints, *, alike: bool
) -> tuple[PeriodRoots, Ints]:
    """Factor each period's basis and count its entities, refusing duplicate rows."""
    seen, n_periods = sums.seen.values, sample.shape[1]
    _require_unchanged(len(seen) == len(n_rows))

    def present(t: int) -> Floats:
        return np.asarray(seen[:, t // 8] & (128 >> t % 8) > 0, dtype=float)

    n_bits = np.array([byte.bit_count() for byte in range(256)], dtype=np.uint8)[seen]
    repeats = n_rows - n_bits.sum(axis=1, dtype=int)
    _require_unchanged(bool((repeats >= 0).all()))
    if repeats.any():
        raise DataError(
            f"Duplicate (entity, time) pairs in {count(int(repeats.sum()), 'row')}, such as one "
            f"of entity {show(sample.recipe.entities[repeats > 0][0])}. Keep one row for each "
            "pair, with data.drop_duplicates([entity, time])."
        )
    per_period = np.array([np.count_nonzero(present(t)) for t in range(n_periods)])
    if alike:
        return Projection.build(basis, np.ones((len(seen), 1))).periods, per_period
    return PeriodRoots.from_grams(
        basis, sums.grams, None if sample.weighted else present
    ), per_period


def _entity_moments(
    partitions: Partitions, solution: Solution, n_rows: Ints
) -> tuple[Floats, Floats]:
    """Return the three moments (3, N, k, k), and each entity's rows of high leverage."""
    sums = total(partitions.tasks(entity_sums, solution), ByEntity.merge)
    assert sums is not None
    _require_unchanged(np.array_equal(sums.values[:, 0], n_rows))
    k = len(solution.step)
    moments = np.empty((3, len(n_rows), k, k))
    for pair, (left, right) in enumerate(zip(*np.triu_indices(k), strict=True)):
        triple = sums.values[:, 2 + 3 * pair : 5 + 3 * pair].T
        moments[:, :, left, right] = moments[:, :, right, left] = triple
    return moments, sums.values[:, 1].copy()


def _require_unchanged(unchanged: bool) -> None:
    if not unchanged:
        raise DataError(
            "The Dask frame gave other rows on a second reading. Seed any random step in it, "
            "or write it to Parquet first."
        )
