"""PanelIFE on a Dask frame: the estimate of `_panel_ife.estimator`, from sums over partitions.

After the `scan` that finds the sample, one pass sums Phi'Phi, Phi'X and Phi'y in each period, from
which the client solves for every period's coefficients on the basis. A second pass subtracts that
fit from each row, and sums each entity's moments. Their total is the normal equations.

Shapes: N entities, T periods, and k = Q + 1 variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._absorb.absorber import AbsorbedEffects
from pife._absorb.leverage import odds_multiplier
from pife._absorb.normal_equations import ReducedNormalEquations, Solver
from pife._absorb.projection import PeriodCholeskys, Projection, require_room_for_periods
from pife._absorb.solvers import choose_solver
from pife._memory import require_memory
from pife._messages import count, show
from pife._panel_ife.dask.hat_matrix import HatMatrixOnDask
from pife._panel_ife.dask.partitions import require_together, require_unchanged, scan_labels
from pife._panel_ife.dask.rows import SharedModel, Solution, SumOnWorkers
from pife._panel_ife.dask.scan import DaskSample
from pife._panel_ife.dask.sums import (
    EntityMoments,
    EntityValues,
    PeriodSums,
    entity_sums,
    period_sums,
)
from pife._panel_ife.dask.tasks import compute_each, compute_merged, merge_and_persist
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


def fit_on_dask(sample: DaskSample, family: str, n_basis: int, *, drop_absorbed: bool) -> DaskFit:
    """Fit the model, with `n_basis` functions of a `family` for each characteristic."""
    at_step("factoring the basis", 1, N_STEPS)
    sieve, basis = Sieve.on_sample(sample.spec, family, n_basis)
    equations = _PeriodEquations.build(sample, sieve, basis)
    require_degrees_of_freedom(sample, equations.rank + 1, basis, sieve)

    at_step("projecting", 2, N_STEPS)
    projected = _project(sample, equations)
    products, solution, moments = projected.products, projected.solution, projected.moments
    kept = choose_regressors(sample, products, projected.before, drop_absorbed=drop_absorbed)
    require_degrees_of_freedom(sample, equations.rank + len(kept), basis, sieve)

    at_step("regressing", 3, N_STEPS)
    n_given, sample = len(sample.names), sample.keep_regressors(kept)
    if len(kept) < n_given:
        solution = replace(
            solution,
            model=replace(solution.model, spec=sample.spec),
            means=RegressionData(solution.means.T).keep_regressors(kept).array.T,
            coefficients=RegressionData(solution.coefficients).keep_regressors(kept).array,
            least_squares=LeastSquares.from_cross_products(products.keep_regressors(kept)),
        )
        moments = _entity_moments(sample, solution)
    second = LeastSquares.from_cross_products(moments.cross_products)
    final, change = solution.least_squares.refined_by(second), second.transformation
    is_singleton = moments.n_rows_with_residual <= equations.entity_ranks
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
        n_entity_slopes=equations.model.observed_factors.shape[1],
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
        without = self._products_without if self.leverage_is_approximate else None
        return HatMatrixOnDask(self.sample, self.basis_rank, self.solution, without)

    def _products_without(self, members: Ints) -> Floats:
        """Project the data again without these entities, and return X'X."""
        sample = self.sample.without(members)
        basis = build_basis(self.sieve(sample.spec.characteristics))
        return _project(sample, _PeriodEquations.build(sample, self.sieve, basis)).products.xx

    def rank_of_effects(self, part: Sieve | None, *, with_entity_slopes: bool) -> int:
        """Take one more pass. On Dask the clusters hold whole entities, and so their slopes."""
        assert with_entity_slopes
        sieve = part or self.sieve
        basis = build_basis(sieve(self.sample.spec.characteristics))
        # A singleton has as many parameters as rows.
        rank = _PeriodEquations.build(self.sample, sieve, basis).rank
        return rank - int(self.singleton_rows.sum())

    def variation(self) -> Variation:
        """Project the data twice more: on two-way effects alone, and on those with the model's."""
        spec = self.sample.spec
        no_slopes = replace(spec, observed_factors=spec.observed_factors[:, :0])
        plain = replace(self.sample, spec=no_slopes)
        two_way, noise = _residual_ss_with_entity_effects(plain, self.sieve.constant())
        with_model, _ = _residual_ss_with_entity_effects(self.sample, self.sieve)
        return Variation(two_way=two_way, with_model=with_model, noise=noise)


@dataclass(frozen=True)
class _PeriodEquations:
    """The normal equations for each period's coefficients on the basis, summed and factored.

    `entity_ranks` (N,) counts the entity-specific slopes of each. The `solver` is None unless
    those tie the periods together in the reduced normal equations. `odds_multiplied_by` is then the
    multiplier q of `_absorb.leverage`, and is otherwise one.
    """

    model: SharedModel
    sums: PeriodSums
    periods: PeriodCholeskys
    entity_ranks: Ints
    entities_per_period: Ints
    solver: Solver | None
    odds_multiplied_by: float

    @classmethod
    def build(cls, sample: DaskSample, sieve: Sieve, basis: Basis) -> _PeriodEquations:
        """Take the pass over the partitions that sums the equations."""
        is_balanced_unweighted = sample.balanced and not sample.weighted
        (n_entities, n_periods), n_columns = sample.shape, len(sample.names) + 1
        require_memory(
            6 * n_entities * n_columns**2,
            f"The moments of {n_entities:,} entities and {n_columns:,} columns",
            "Use fewer regressors.",
        )
        require_room_for_periods(basis, 1 if is_balanced_unweighted else n_periods)
        model = SharedModel(
            reader=sample.partitions.reader,
            spec=sample.spec,
            sieve=sieve,
            basis=basis.take(np.arange(0)),
            observed_factors=AbsorbedEffects.of(sample.spec, basis).observed_factors,
            mean_weight=sample.mean_weight,
            is_balanced_unweighted=is_balanced_unweighted,
        )
        sums, absorbers = merge_and_persist(
            sample.partitions.tasks(period_sums, model), PeriodSums.merge
        )
        assert sums is not None
        ranks = _entity_ranks(sample, sums)
        _refuse_duplicate_rows(sample, sums, is_informative=sample.n_rows > ranks)
        periods, per_period = _period_choleskys(sample, basis, sums)
        solver, odds_multiplied_by = None, 1.0
        if sums.within and not sums.within.has_identical_periods:
            equations = ReducedNormalEquations(
                observed_factors=model.observed_factors,
                periods=periods,
                grams=sums.grams,
                inv_chol=basis.inv_chol,
                n_entities=n_entities,
                n_rows=int(per_period.sum()),
                longest_spell=sums.within.longest_spell,
                total=SumOnWorkers(absorbers, periods),
            )
            solver = choose_solver(equations)
            odds_multiplied_by = odds_multiplier(equations, solver.nullity)
        return cls(model, sums, periods, ranks, per_period, solver, odds_multiplied_by)

    @property
    def rank(self) -> int:
        """The number of absorbed parameters."""
        ranks = np.broadcast_to(self.periods.ranks, len(self.entities_per_period))
        n_slopes = self.model.observed_factors.shape[1]
        shared = self.solver.nullity if self.solver else n_slopes * ranks[0]
        return int(self.entity_ranks.sum() + ranks.sum() - shared)


@dataclass(frozen=True)
class _Projected:
    """The cross-`products` of the projected variables, and their sums of squares `before` that.

    The `solution` has only approximate least-squares coefficients, and the `moments` are of the
    nearly orthonormal regressors and the residuals that those give.
    """

    products: CrossProducts
    before: SumsOfSquares
    solution: Solution
    moments: EntityMoments


def _project(sample: DaskSample, equations: _PeriodEquations) -> _Projected:
    """Solve for the periods' coefficients, and take the pass that projects the variables."""
    sums, periods = equations.sums, equations.periods
    about_period_means = np.diag(sums.squares)
    squares = sums.within.squares if sums.within else sums.squares
    centred, coordinates = np.diag(squares), periods.coordinates(sums.cross.T)
    if equations.solver:
        coordinates = equations.solver.solve(coordinates, np.sqrt(centred))
    coefficients = periods.coefficients(coordinates)

    # These cross-products lose digits to cancellation. They serve only to make the regressors
    # nearly orthonormal, so that the next pass can sum the accurate ones. A small ridge
    # keeps them positive definite even if a regressor is absorbed.
    approximate = squares - np.einsum("jpt,tpk->jk", coefficients, sums.cross)
    raw = about_period_means + sums.weight @ sums.means**2
    ridge = 1e-6 * centred + 1e-24 * raw
    regularised = CrossProducts((approximate + approximate.T) / 2 + np.diag(ridge + (ridge == 0)))
    solution = Solution(
        model=equations.model,
        periods=periods,
        is_saturated=equations.entities_per_period <= equations.model.basis.rank,
        means=sums.means,
        coefficients=coefficients,
        least_squares=LeastSquares.from_cross_products(regularised),
        odds_multiplied_by=equations.odds_multiplied_by,
    )
    moments = _entity_moments(sample, solution)
    # Undoing the transformation gives accurate cross-products of the projected variables.
    inverse = np.linalg.inv(solution.transformation)
    products = CrossProducts(inverse.T @ moments.cross_products.matrix @ inverse)
    between = sums.means - np.average(sums.means, axis=0, weights=sums.weight)
    before = SumsOfSquares(
        raw=raw,
        about_mean=about_period_means + sums.weight @ between**2,
        centred=np.minimum(centred, about_period_means),
        rounding=sums.rounding,
    )
    return _Projected(products, before, solution, moments)


def _entity_ranks(sample: DaskSample, sums: PeriodSums) -> Ints:
    """Return each entity's number of slopes, refusing one whose rows are in several partitions."""
    require_unchanged(len(sums.observed_cells.entities) == sample.shape[0])
    if sums.within is None:
        return np.zeros(sample.shape[0], dtype=int)
    require_together(sample.spec.entities, sums.within.n_partitions.values)
    return sums.within.ranks.values


def _refuse_duplicate_rows(sample: DaskSample, sums: PeriodSums, is_informative: Bools) -> None:
    """Refuse an entity with more rows than distinct periods. Singletons record no periods."""
    bits_in_byte = np.array([byte.bit_count() for byte in range(256)], dtype=np.uint8)
    n_periods = bits_in_byte[sums.observed_cells.values].sum(axis=1, dtype=int)
    repeats = sample.n_rows * is_informative - n_periods
    require_unchanged(bool((repeats >= 0).all()))
    if repeats.any():
        raise DataError(
            f"Duplicate (entity, time) pairs in {count(int(repeats.sum()), 'row')}, such as one "
            f"of entity {show(sample.spec.entities[repeats > 0][0])}. Keep one row for each "
            "pair, with data.drop_duplicates([entity, time])."
        )


def _period_choleskys(
    sample: DaskSample, basis: Basis, sums: PeriodSums
) -> tuple[PeriodCholeskys, Ints]:
    """Factor each period's Gram matrix, and count its entities other than singletons (T,)."""
    n_entities, n_periods = sample.shape

    def entities_in(t: int) -> tuple[Ints, Floats]:
        entities = np.flatnonzero(sums.observed_cells.values[:, t // 8] & (128 >> t % 8))
        return entities, np.ones(len(entities))

    per_period = np.array([len(entities_in(t)[0]) for t in range(n_periods)])
    if sample.balanced and not sample.weighted:
        return Projection.of_cross_section(basis, np.ones(n_entities)).periods, per_period
    # The client does not have the weights, so a weighted period cannot be factored from its rows.
    periods = PeriodCholeskys.from_grams(
        basis, sums.grams, None if sample.weighted else entities_in
    )
    return periods, per_period


def _entity_moments(sample: DaskSample, solution: Solution) -> EntityMoments:
    """Take the pass that projects every partition's rows, and sums their moments by entity."""
    tasks = sample.partitions.tasks(entity_sums, solution)
    # Merging would put every entity's moments on one worker, so it is done only if it shrinks them.
    if sample.entities_span_many_partitions:
        parts = [compute_merged(tasks, EntityValues.merge)]
    else:
        parts = compute_each(tasks)
    moments = EntityMoments.unpack(parts, sample.shape[0], len(solution.transformation))
    require_unchanged(np.array_equal(moments.n_rows, sample.n_rows))
    return moments


def _residual_ss_with_entity_effects(sample: DaskSample, sieve: Sieve) -> tuple[Floats, Floats]:
    """Project the regressors off the `sieve`, entity effects and any trends.

    Return the sums of squares (Q,) that are left, and those that rounding alone could leave.
    """
    partitions, formula = sample.partitions, replace(sample.spec.formula, entity_effects=True)
    if not partitions.reader.needs_whole_entities:
        partitions = scan_labels(partitions, consecutive=False)
    sample = replace(sample, partitions=partitions, spec=replace(sample.spec, formula=formula))
    basis = build_basis(sieve(sample.spec.characteristics))
    projected = _project(sample, _PeriodEquations.build(sample, sieve, basis))
    return np.diag(projected.products.xx), RegressionData(projected.before.noise).exog
