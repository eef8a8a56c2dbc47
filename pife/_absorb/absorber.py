"""Take a model's known part out of a variable. Every estimator does that here.

See "The known part" in docs/formulas.md. Shapes: N entities, T periods, k series, and P stored
columns of the basis.

The known part of a model: a_i'd_t + phi(z_i)'c_t, with d and phi observed.

See "The known part" in docs/formulas.md. Shapes: N entities, T periods, k series.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.leverage import raised, raising_factor
from pife._absorb.normal_equations import ReducedNormalEquations, Solver
from pife._absorb.projection import HIGH_LEVERAGE, Projection
from pife._absorb.small_regressions import orthonormal
from pife._absorb.solvers import choose_solver
from pife._layout.base import Layout, product_at
from pife._sample.specification import ModelSpec
from pife._sieve.basis import Basis, dense_basis
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class AbsorbedEffects:
    """The `observed_factors` d (T, k), which are orthonormal, and the `basis` phi. Either may be empty.

    `entity_level` and `period_level` say that the one or the other spans a constant.
    """

    observed_factors: Floats
    basis: Basis
    entity_level: bool
    period_level: bool

    @classmethod
    def of(cls, spec: ModelSpec, sieve: Basis | None = None) -> AbsorbedEffects:
        """Gather a formula's effects, trends and observed factors, and any `sieve` basis."""
        formula, observed = spec.formula, spec.observed_factors
        entity_level = formula.has_entity_level
        observed_factors: Floats = np.empty((len(spec.periods), 0))
        if entity_level:
            observed_factors = orthonormal(
                np.column_stack([np.ones(len(observed_factors)), observed])
            )
        basis = sieve or dense_basis(np.ones((len(spec.entities), int(formula.time_effects))))
        return cls(observed_factors, basis, entity_level, basis.rank > 0)

    @classmethod
    def two_way(cls, n_entities: int, n_periods: int) -> AbsorbedEffects:
        """Return entity and period effects alone."""
        observed_factors, basis = (
            orthonormal(np.ones((n_periods, 1))),
            dense_basis(np.ones((n_entities, 1))),
        )
        return cls(observed_factors, basis, entity_level=True, period_level=True)

    @property
    def n_observed_factors(self) -> int:
        return int(self.observed_factors.shape[1])

    @property
    def is_empty(self) -> bool:
        return self.n_observed_factors == self.basis.rank == 0

    @property
    def loadings(self) -> Floats:
        """The basis as orthonormal columns, (N, L)."""
        return self.basis.times(self.basis.inv_chol)

    def with_observed_factors(self, observed_factors: Floats) -> AbsorbedEffects:
        """Give each entity slopes on more series (T, j)."""
        return replace(
            self, observed_factors=orthonormal(np.hstack([self.observed_factors, observed_factors]))
        )

    def with_factors(self, factors: Floats, loadings: Floats) -> AbsorbedEffects:
        """Take factors (T, K) and loadings (N, K) as known too, as Bai's Z does."""
        if not factors.shape[1]:
            return self
        basis = dense_basis(np.hstack([self.loadings, loadings]))
        return replace(self.with_observed_factors(factors), basis=basis)

    def with_two_way_effects(self) -> AbsorbedEffects:
        """Add entity and period effects, where they are lacking."""
        effects = (
            self
            if self.entity_level
            else self.with_observed_factors(np.ones((len(self.observed_factors), 1)))
        )
        if not self.period_level:
            effects = replace(
                effects,
                basis=dense_basis(np.pad(self.loadings, [(0, 0), (1, 0)], constant_values=1)),
            )
        return replace(effects, entity_level=True, period_level=True)

    def take(self, entities: Ints, periods: Ints) -> AbsorbedEffects:
        """Keep some entities, with repeats, and some periods."""
        basis = dense_basis(self.loadings[entities])
        return replace(
            self, observed_factors=orthonormal(self.observed_factors[periods]), basis=basis
        )


@dataclass(frozen=True)
class FittedEffects:
    """What was taken out of one variable: the c_t (P, T) and the a_i (N, k).

    `centred_ss` is the variable's sum of squares about its entity and period means.
    """

    coefficients: Floats
    slopes: Floats
    centred_ss: float = 0.0

    @classmethod
    def combine(cls, parts: Sequence[FittedEffects], weights: Floats) -> FittedEffects:
        """Return what would be taken out of a weighted sum of the variables."""
        return cls(
            np.tensordot(weights, [part.coefficients for part in parts], 1),
            np.tensordot(weights, [part.slopes for part in parts], 1),
        )

    def at(self, basis: Basis, observed_factors: Floats, entity: Ints, time: Ints) -> Floats:
        """Return phi_i'c_t + a_i'd_t in any cells."""
        return basis.at(self.coefficients, entity, time) + product_at(
            self.slopes, observed_factors, entity, time
        )


@dataclass(frozen=True)
class Absorber:
    """The weighted regression on a known part.

    An entity that its own slopes fit exactly tells nothing about the periods, so the
    `projection` gives it no weight. `solver` is None where the two sides commute.
    """

    effects: AbsorbedEffects
    layout: Layout
    entity_slopes: EntitySlopes
    projection: Projection
    solver: Solver | None

    @classmethod
    def build(cls, effects: AbsorbedEffects, layout: Layout) -> Absorber:
        """Factor both sides, and what links them."""
        entity_slopes = EntitySlopes.build(layout, effects.observed_factors)
        informative = without_singletons(entity_slopes)
        projection = Projection.build(effects.basis, informative)
        commute = informative.is_even or not effects.n_observed_factors or not projection.rank
        solver = (
            None
            if commute
            else choose_solver(ReducedNormalEquations.in_memory(entity_slopes, projection))
        )
        return cls(effects, layout, entity_slopes, projection, solver)

    @property
    def rank(self) -> int:
        """The number of free parameters."""
        shared = self.effects.n_observed_factors * int(self.projection.ranks[0])
        return (
            int(self.entity_slopes.ranks.sum())
            + self.projection.rank
            - (self.solver.nullity if self.solver else shared)
        )

    @cached_property
    def singleton_rows(self) -> Ints:
        """The number of rows of each entity that is left with no residual; else zero."""
        projection = self.projection
        exact: Bools = projection.layout.sum_by_entity(projection.free) <= self.entity_slopes.ranks
        return np.where(exact, self.layout.rows_per_entity, 0)

    @property
    def has_high_leverage(self) -> Bools:
        """The entities with a leverage near one in a period that has enough entities."""
        projection, layout = self.projection, self.projection.layout
        high = projection.leverage > HIGH_LEVERAGE
        if high.any():
            high = high & layout.of_periods(layout.rows_per_period > projection.basis.rank)
        return np.asarray(layout.sum_by_entity(high) > 0)

    @property
    def n_nested(self) -> int:
        """The number of parameters that belong to single entities with residuals."""
        return int(self.entity_slopes.ranks[self.singleton_rows == 0].sum())

    @cached_property
    def leverage(self) -> Floats:
        """Each row's leverage in the basis; approximate if the two sides are `solver`."""
        if self.solver is None:
            return self.projection.leverage
        equations = ReducedNormalEquations.in_memory(self.entity_slopes, self.projection)
        return raised(self.projection.leverage, raising_factor(equations, self.solver.nullity))

    def determines(self, entity: Ints, time: Ints) -> Bools:
        """Find the cells in which the sample pins the known part down.

        Gaps or a thin period can leave it free. So a made-up one is fitted on the sample's rows,
        and must come back. Any would do but for a set of measure zero; the seed keeps runs alike.
        """
        effects, layout, rng = self.effects, self.layout, np.random.default_rng(0)
        coordinates = rng.standard_normal((effects.basis.rank, layout.n_periods))
        made_up = FittedEffects(
            effects.basis.inv_chol @ coordinates * layout.n_entities**0.5,
            rng.standard_normal((layout.n_entities, effects.n_observed_factors))
            * layout.n_periods**0.5,
        )
        values = layout.product(made_up.slopes, effects.observed_factors) * layout.sqrt_weights
        self.projection.subtract(values, -made_up.coefficients, layout.sqrt_weights)
        cells = effects.basis, effects.observed_factors, entity, time
        return agree(self.remove_scaled(values[None])[0].at(*cells), made_up.at(*cells))

    def residuals(self, data: Floats) -> tuple[Floats, list[FittedEffects]]:
        """Return what is left of each of data (k, ...), times the root weights, and the fits."""
        rows = np.array(data, order="C")
        return rows, self._remove(rows)

    def remove(self, values: Floats) -> FittedEffects:
        """Turn one variable into its residuals times the root weights, in place."""
        return self._remove(values[None])[0]

    def _remove(self, rows: Floats) -> list[FittedEffects]:
        means = [self._centre(values) for values in rows]
        centred_ss = [float(np.vdot(values, values)) for values in rows]
        fits = self.remove_scaled(rows, demeaned=self.effects.entity_level)
        return list(map(self._with_means, fits, means, centred_ss))

    def _centre(self, values: Floats) -> tuple[Floats, Floats]:
        """Remove the periods' and entities' means, and scale by the root weights, in place."""
        effects, layout = self.effects, self.layout
        # The means are in the span. Removing them first keeps a large offset harmless.
        period_means: Floats = np.zeros(layout.n_periods)
        entity_means: Floats = np.zeros(layout.n_entities)
        if effects.period_level:
            period_means = self.projection.layout.period_means(values)
            values -= layout.of_periods(period_means)
        if effects.entity_level:
            entity_means = layout.entity_means(values)
            values -= layout.of_entities(entity_means)
        values *= layout.sqrt_weights
        return period_means, entity_means

    def _with_means(
        self, fit: FittedEffects, means: tuple[Floats, Floats], centred_ss: float
    ) -> FittedEffects:
        (period_means, entity_means), observed_factors = means, self.effects.observed_factors
        coefficients = fit.coefficients + self._constant * period_means
        if not self.effects.n_observed_factors:
            return FittedEffects(coefficients, fit.slopes, centred_ss)
        slopes = fit.slopes + np.outer(entity_means, observed_factors.sum(axis=0))
        # A new entity's slopes are taken as zero, so c_t keeps all that the basis explains.
        explained = self.explained(slopes)
        slopes -= self.effects.basis.times(explained)
        return FittedEffects(coefficients + explained @ observed_factors.T, slopes, centred_ss)

    @cached_property
    def _constant(self) -> Floats:
        """The basis's coefficients (P, 1) for a constant."""
        return self.effects.basis.fit(np.ones((self.layout.n_entities, 1)))

    def explained(self, slopes: Floats) -> Floats:
        """Regress the entities' slopes (N, k) on the basis; return the coefficients (P, k)."""
        basis = self.effects.basis
        if self._among_measured is None:
            return basis.fit(slopes)
        measured, inv_chol = self._among_measured
        return np.asarray(inv_chol @ (inv_chol.T @ basis.cross(slopes * measured[:, None])))

    @cached_property
    def _among_measured(self) -> tuple[Bools, Floats] | None:
        """The entities whose rows determine all their slopes, if only some do; and their root."""
        effects, entity_slopes = self.effects, self.entity_slopes
        measured = entity_slopes.has_spare_rows & (
            entity_slopes.ranks == effects.n_observed_factors
        )
        if (
            effects.n_observed_factors < 2
            or not effects.basis.rank
            or measured.all()
            or not measured.any()
        ):
            return None
        return measured, Projection.across(effects.basis, measured.astype(float)).periods.inv_chols[
            0
        ]

    def remove_scaled(self, rows: Floats, *, demeaned: bool = False) -> list[FittedEffects]:
        """Turn rows (r, ...) that are scaled by the root weights into their residuals, in place."""
        entity_slopes, projection, layout = self.entity_slopes, self.projection, self.layout
        precisely = self.solver is not None
        slopes = np.zeros((len(rows), layout.n_entities, self.effects.n_observed_factors))
        if not (demeaned and self.effects.n_observed_factors == 1):
            slopes += [entity_slopes.remove(values, precisely=precisely) for values in rows]
        coordinates = np.array([projection.coordinates(values) for values in rows])
        if self.solver is not None:
            sizes = np.sqrt([np.vdot(values, values) for values in rows])
            coordinates = self.solver.solve(coordinates, sizes)
        coefficients = projection.periods.coefficients(coordinates)
        for j, values in enumerate(rows):
            projection.subtract(values, coefficients[j], layout.sqrt_weights)
            if not layout.is_even:
                slopes[j] += entity_slopes.remove(values, precisely=precisely)
        return list(map(FittedEffects, coefficients, slopes))


def without_singletons(entity_slopes: EntitySlopes) -> Layout:
    """Return the layout with no weight for the entities that their own slopes fit exactly."""
    return (
        entity_slopes.layout
        if entity_slopes.has_spare_rows.all()
        else entity_slopes.layout.only(entity_slopes.has_spare_rows)
    )


def agree(found: Floats, truth: Floats) -> Bools:
    """Whether a made-up fit came back."""
    return np.asarray(np.abs(found - truth) < 1e-5 * (1 + np.abs(truth)))


def working_copies(effects: AbsorbedEffects, layout: Layout) -> int:
    """Count the temporary copies of a variable that the entities' own slopes need."""
    if not effects.n_observed_factors:
        return 0
    return 2 if layout.is_even else 5
