"""Take a model's known part out of a variable. Every estimator does that here.

See "The known part" in docs/formulas.md. Shapes: N entities, T periods, k series, and P stored
columns of the basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._known.linked.choose import link
from pife._known.linked.leverage import raised, raising_factor
from pife._known.linked.system import Solver, System
from pife._known.own_slopes import OwnSlopes
from pife._known.part import KnownPart
from pife._known.projection import HIGH_LEVERAGE, Projection
from pife._layout.base import Layout, product_at
from pife._sieve.basis import Basis
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Absorbed:
    """What was taken out of one variable: the c_t (P, T) and the a_i (N, k).

    `centred_ss` is the variable's sum of squares about its entity and period means.
    """

    coefficients: Floats
    slopes: Floats
    centred_ss: float = 0.0

    @classmethod
    def combine(cls, parts: Sequence[Absorbed], weights: Floats) -> Absorbed:
        """Return what would be taken out of a weighted sum of the variables."""
        return cls(
            np.tensordot(weights, [part.coefficients for part in parts], 1),
            np.tensordot(weights, [part.slopes for part in parts], 1),
        )

    def at(self, basis: Basis, series: Floats, entity: Ints, time: Ints) -> Floats:
        """Return phi_i'c_t + a_i'd_t in any cells."""
        return basis.at(self.coefficients, entity, time) + product_at(
            self.slopes, series, entity, time
        )


@dataclass(frozen=True)
class Absorber:
    """The weighted regression on a known part.

    An entity that its own slopes fit exactly tells nothing about the periods, so the
    `projection` gives it no weight. `linked` is None where the two sides commute.
    """

    known: KnownPart
    layout: Layout
    own: OwnSlopes
    projection: Projection
    linked: Solver | None

    @classmethod
    def build(cls, known: KnownPart, layout: Layout) -> Absorber:
        """Factor both sides, and what links them."""
        own = OwnSlopes.build(layout, known.series)
        heard = heard_in(own)
        projection = Projection.build(known.basis, heard)
        commute = heard.is_even or not known.n_series or not projection.rank
        linked = None if commute else link(System.in_memory(own, projection))
        return cls(known, layout, own, projection, linked)

    @property
    def rank(self) -> int:
        """The number of free parameters."""
        shared = self.known.n_series * int(self.projection.ranks[0])
        return (
            int(self.own.ranks.sum())
            + self.projection.rank
            - (self.linked.nullity if self.linked else shared)
        )

    @cached_property
    def exact_rows(self) -> Ints:
        """The number of rows of each entity that is left with no residual; else zero."""
        projection = self.projection
        exact: Bools = projection.layout.sum_by_entity(projection.free) <= self.own.ranks
        return np.where(exact, self.layout.rows_per_entity, 0)

    @property
    def isolated(self) -> Bools:
        """The entities with a leverage near one in a period that has enough entities."""
        projection, layout = self.projection, self.projection.layout
        high = projection.leverage > HIGH_LEVERAGE
        if high.any():
            high = high & layout.of_periods(layout.rows_per_period > projection.basis.rank)
        return np.asarray(layout.sum_by_entity(high) > 0)

    @property
    def n_nested(self) -> int:
        """The number of parameters that belong to single entities with residuals."""
        return int(self.own.ranks[self.exact_rows == 0].sum())

    @cached_property
    def leverage(self) -> Floats:
        """Each row's leverage in the basis; approximate if the two sides are `linked`."""
        if self.linked is None:
            return self.projection.leverage
        system = System.in_memory(self.own, self.projection)
        return raised(self.projection.leverage, raising_factor(system, self.linked.nullity))

    def determines(self, entity: Ints, time: Ints) -> Bools:
        """Find the cells in which the sample pins the known part down.

        Gaps or a thin period can leave it free. So a made-up one is fitted on the sample's rows,
        and must come back. Any would do but for a set of measure zero; the seed keeps runs alike.
        """
        known, layout, rng = self.known, self.layout, np.random.default_rng(0)
        coordinates = rng.standard_normal((known.basis.rank, layout.n_periods))
        made_up = Absorbed(
            known.basis.root @ coordinates * layout.n_entities**0.5,
            rng.standard_normal((layout.n_entities, known.n_series)) * layout.n_periods**0.5,
        )
        values = layout.product(made_up.slopes, known.series) * layout.root_weights
        self.projection.subtract(values, -made_up.coefficients, layout.root_weights)
        cells = known.basis, known.series, entity, time
        return agree(self.remove_scaled(values[None])[0].at(*cells), made_up.at(*cells))

    def residuals(self, data: Floats) -> tuple[Floats, list[Absorbed]]:
        """Return what is left of each of data (k, ...), times the root weights, and the fits."""
        rows = np.array(data, order="C")
        return rows, self._remove(rows)

    def remove(self, values: Floats) -> Absorbed:
        """Turn one variable into its residuals times the root weights, in place."""
        return self._remove(values[None])[0]

    def _remove(self, rows: Floats) -> list[Absorbed]:
        means = [self._centre(values) for values in rows]
        centred_ss = [float(np.vdot(values, values)) for values in rows]
        fits = self.remove_scaled(rows, demeaned=self.known.entity_level)
        return list(map(self._with_means, fits, means, centred_ss))

    def _centre(self, values: Floats) -> tuple[Floats, Floats]:
        """Remove the periods' and entities' means, and scale by the root weights, in place."""
        known, layout = self.known, self.layout
        # The means are in the span. Removing them first keeps a large offset harmless.
        period_means: Floats = np.zeros(layout.n_periods)
        entity_means: Floats = np.zeros(layout.n_entities)
        if known.period_level:
            period_means = self.projection.layout.period_means(values)
            values -= layout.of_periods(period_means)
        if known.entity_level:
            entity_means = layout.entity_means(values)
            values -= layout.of_entities(entity_means)
        values *= layout.root_weights
        return period_means, entity_means

    def _with_means(
        self, fit: Absorbed, means: tuple[Floats, Floats], centred_ss: float
    ) -> Absorbed:
        (period_means, entity_means), series = means, self.known.series
        coefficients = fit.coefficients + self._constant * period_means
        if not self.known.n_series:
            return Absorbed(coefficients, fit.slopes, centred_ss)
        slopes = fit.slopes + np.outer(entity_means, series.sum(axis=0))
        # A new entity's slopes are taken as zero, so c_t keeps all that the basis explains.
        explained = self.explained(slopes)
        slopes -= self.known.basis.times(explained)
        return Absorbed(coefficients + explained @ series.T, slopes, centred_ss)

    @cached_property
    def _constant(self) -> Floats:
        """The basis's coefficients (P, 1) for a constant."""
        return self.known.basis.fit(np.ones((self.layout.n_entities, 1)))

    def explained(self, slopes: Floats) -> Floats:
        """Regress the entities' slopes (N, k) on the basis; return the coefficients (P, k)."""
        basis = self.known.basis
        if self._among_measured is None:
            return basis.fit(slopes)
        measured, root = self._among_measured
        return np.asarray(root @ (root.T @ basis.cross(slopes * measured[:, None])))

    @cached_property
    def _among_measured(self) -> tuple[Bools, Floats] | None:
        """The entities whose rows determine all their slopes, if only some do; and their root."""
        known, own = self.known, self.own
        measured = own.leaves_residuals & (own.ranks == known.n_series)
        if known.n_series < 2 or not known.basis.rank or measured.all() or not measured.any():
            return None
        return measured, Projection.across(known.basis, measured.astype(float)).periods.roots[0]

    def remove_scaled(self, rows: Floats, *, demeaned: bool = False) -> list[Absorbed]:
        """Turn rows (r, ...) that are scaled by the root weights into their residuals, in place."""
        own, projection, layout = self.own, self.projection, self.layout
        precisely = self.linked is not None
        slopes = np.zeros((len(rows), layout.n_entities, self.known.n_series))
        if not (demeaned and self.known.n_series == 1):
            slopes += [own.remove(values, precisely=precisely) for values in rows]
        coordinates = np.array([projection.coordinates(values) for values in rows])
        if self.linked is not None:
            sizes = np.sqrt([np.vdot(values, values) for values in rows])
            coordinates = self.linked.solve(coordinates, sizes)
        coefficients = projection.periods.coefficients(coordinates)
        for j, values in enumerate(rows):
            projection.subtract(values, coefficients[j], layout.root_weights)
            if not layout.is_even:
                slopes[j] += own.remove(values, precisely=precisely)
        return list(map(Absorbed, coefficients, slopes))


def heard_in(own: OwnSlopes) -> Layout:
    """Return the layout with no weight for the entities that their own slopes fit exactly."""
    return own.layout if own.leaves_residuals.all() else own.layout.only(own.leaves_residuals)


def agree(found: Floats, truth: Floats) -> Bools:
    """Whether a made-up fit came back."""
    return np.asarray(np.abs(found - truth) < 1e-5 * (1 + np.abs(truth)))


def working_copies(known: KnownPart, layout: Layout) -> int:
    """Count the temporary copies of a variable that the entities' own slopes need."""
    if not known.n_series:
        return 0
    return 2 if layout.is_even else 5
