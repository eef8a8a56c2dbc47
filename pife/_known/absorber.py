"""Take a model's known part out of a variable. Every estimator does that here.

See "The known part" in docs/formulas.md. Shapes: N entities, T periods, k series, and P stored
columns of the basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._known.linked import Linked, link
from pife._known.own_slopes import OwnSlopes
from pife._known.part import KnownPart
from pife._known.projection import EXACT_FIT, HIGH_LEVERAGE, Projection
from pife._layout.base import Layout, product_at
from pife._sieve.basis import Basis
from pife._typing import Bools, Floats, Ints

_MOST_RAISED = 100.0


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
    linked: Linked | None

    @classmethod
    def build(cls, known: KnownPart, layout: Layout) -> Absorber:
        """Factor both sides, and what links them."""
        own = OwnSlopes.build(layout, known.series)
        heard = layout if own.leaves_residuals.all() else layout.only(own.leaves_residuals)
        projection = Projection.build(known.basis, heard)
        commute = heard.is_even or not known.n_series or not projection.rank
        return cls(known, layout, own, projection, None if commute else link(own, projection))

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
        free = (projection.layout.root_weights > 0) & (projection.leverage < 1 - EXACT_FIT)
        exact: Bools = projection.layout.sum_by_entity(free) <= self.own.ranks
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
        """Each row's leverage in the basis.

        Slopes that do not commute with the projection use up part of what the other entities
        say about a period. All odds h / (1 - h) are then raised by one factor, so that the
        leverage within entities sums to the number of parameters, as it must.
        """
        leverage = self.projection.leverage
        if self.linked is None:
            return leverage
        from scipy.optimize import brentq

        def raised(factor: float) -> Floats:
            return np.asarray(factor * leverage / (1 + (factor - 1) * leverage))

        def excess(factor: float) -> float:
            return float(np.vdot(raised(factor), within)) - n_parameters

        within, n_parameters = 1 - self.own.leverage, self.rank - int(self.own.ranks.sum())
        if excess(1) >= 0 or excess(_MOST_RAISED) <= 0:
            return leverage if excess(1) >= 0 else raised(_MOST_RAISED)
        return raised(brentq(excess, 1, _MOST_RAISED, xtol=1e-14))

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
        return agree(self.remove_scaled(values).at(*cells), made_up.at(*cells))

    def residuals(self, data: Floats) -> tuple[Floats, list[Absorbed]]:
        """Return what is left of each of data (k, ...), times the root weights, and the fits."""
        rows = np.array(data, order="C")
        return rows, [self.remove(values) for values in rows]

    def remove(self, values: Floats) -> Absorbed:
        """Turn values into their residuals times the root weights, in place."""
        known, layout, basis = self.known, self.layout, self.known.basis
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
        centred_ss = float(values.ravel() @ values.ravel())
        fit = self.remove_scaled(values, demeaned=known.entity_level)
        coefficients = fit.coefficients + basis.fit(np.ones((layout.n_entities, 1))) * period_means
        slopes = fit.slopes + np.outer(entity_means, known.series.sum(axis=0))
        # A new entity's slopes are taken as zero, so c_t keeps all that the basis explains.
        explained = self.explained(slopes)
        return Absorbed(
            coefficients + explained @ known.series.T, slopes - basis.times(explained), centred_ss
        )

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

    def remove_scaled(self, values: Floats, *, demeaned: bool = False) -> Absorbed:
        """Turn values that are scaled by the root weights into their residuals, in place."""
        own, projection, layout = self.own, self.projection, self.layout
        if demeaned and self.known.n_series == 1:
            slopes: Floats = np.zeros((layout.n_entities, 1))
        else:
            slopes = own.remove(values, precisely=self.linked is not None)
        coordinates = projection.coordinates(values)
        if self.linked is not None:
            coordinates = self.linked.solve(coordinates, float(np.linalg.norm(values)))
        coefficients = projection.periods.coefficients(coordinates)
        projection.subtract(values, coefficients, layout.root_weights)
        if not layout.is_even:
            slopes += own.remove(values, precisely=self.linked is not None)
        return Absorbed(coefficients, slopes)


def agree(found: Floats, truth: Floats) -> Bools:
    """Whether a made-up fit came back."""
    return np.asarray(np.abs(found - truth) < 1e-5 * (1 + np.abs(truth)))


def working_copies(known: KnownPart, layout: Layout) -> int:
    """Count the temporary copies of a variable that the entities' own slopes need."""
    if not known.n_series:
        return 0
    return 2 if layout.is_even else 5
