"""Bai's least-squares problem: the data with the known part removed, ready for any K.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._absorb.absorber import AbsorbedEffects, Absorber
from pife._absorb.projection import Projection
from pife._data.periods import Calendar
from pife._formula.coding import Column
from pife._layout.base import Layout
from pife._layout.choose import take_entities
from pife._messages import collected_warnings
from pife._pcife.balanced import BalancedMinimiser
from pife._pcife.criteria import ED_MARGIN, choose, edge_distribution
from pife._pcife.search import Minimiser, Search, draw_starts, search
from pife._pcife.unbalanced import WeightedMinimiser
from pife._regression.identification import SumsOfSquares, identified_regressors, sums_of_squares
from pife._regression.least_squares import least_squares
from pife._sample.regression_data import (
    CrossProducts,
    RegressionData,
    gram_matrix,
)
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# Cross-products resolve no residual below this share of what the factors explain.
_LEAST_RESOLVED = 1e-8
# An intercept this many times the size of the pooled residuals has run away.
_FARTHEST_INTERCEPT = 300


class Level(enum.Enum):
    """What carries the variables' level."""

    EFFECTS = enum.auto()
    FACTOR = enum.auto()
    GRAND_MEANS = enum.auto()
    # The first regressor is then a constant.
    INTERCEPT = enum.auto()


class PCIFEProblem:
    """Data (Q + 1, ...) whose regressors have been checked, and their known part.

    `rows` hold orthonormal regressors and the residuals of pooled least squares. Slopes on
    those regressors are coefficients `pooled` + `inv_chol` @ slopes.
    """

    def __init__(
        self,
        data: Floats,
        layout: Layout,
        effects: AbsorbedEffects,
        level: Level,
        calendar: Calendar,
        check: Check,
    ) -> None:
        self.layout, self.level, self.calendar = layout, level, calendar
        self.absorber = Absorber.build(effects, layout)
        self.shape = (layout.n_entities, layout.n_periods)
        self.nobs = int(layout.rows_per_entity.sum())
        means = layout.grand_means(data)
        if level is Level.EFFECTS:
            rows, absorbed = self.absorber.residuals(data)
            centred = np.array([part.centred_ss for part in absorbed])
        else:
            rows = np.subtract(data, means.reshape(-1, *[1] * len(layout.shape)), order="C")
            rows *= layout.sqrt_weights
            centred = sums_of_squares(rows)
        self.kept = check.regressors(gram_matrix(rows), layout, data, centred, level)
        if len(self.kept) < len(data) - 1:
            data, rows, means = (part[[*self.kept, -1]] for part in (data, rows, means))
        if level is Level.FACTOR:
            np.multiply(data, layout.sqrt_weights, out=rows)
        elif level is Level.INTERCEPT:
            rows[0] = layout.sqrt_weights
        self.data, self.rows, self.means = data, rows, means
        pooled = least_squares(RegressionData(rows))
        self.pooled, self.inv_chol = pooled.params, pooled.inv_chol
        if level is Level.INTERCEPT:
            # The other variables were centred, which moved the intercept alone.
            self.pooled[0] += means[-1] - means[1:-1] @ self.pooled[1:]
            self.inv_chol[0] -= means[1:-1] @ self.inv_chol[1:]
        self.size = float(np.linalg.norm(rows[-1]))
        bound = _FARTHEST_INTERCEPT * self.size if level is Level.INTERCEPT else np.inf
        self._minimiser: Minimiser = (
            BalancedMinimiser(rows, layout.sqrt_weights, bound)
            if layout.has_identical_periods
            else WeightedMinimiser(rows, layout, effects, bound)
        )

    @cached_property
    def most_factors(self) -> int:
        """The largest K that is sure to leave a degree of freedom."""
        absorber, layout = self.absorber, self.layout
        n_observed_factors, rank = absorber.effects.n_observed_factors, absorber.effects.basis.rank
        k = np.arange(max(min(layout.n_entities - rank, layout.n_periods - n_observed_factors), 0))
        # An entity or a period takes no more degrees of freedom than it has rows.
        spent = absorber.rank + _sums_up_to(
            layout.rows_per_entity - absorber.entity_slopes.ranks, k
        )
        spent += _sums_up_to(layout.rows_per_period - absorber.projection.ranks, k)
        spent -= k * (k + n_observed_factors + rank)
        possible = np.logical_and.accumulate(self.nobs - spent > len(self.pooled))
        return int(np.flatnonzero(possible).max(initial=0))

    @property
    def most_for_ed(self) -> int:
        """The largest cap that leaves Onatski's criterion its eigenvalues."""
        return max(self.most_factors + 1 - ED_MARGIN, 0)

    def informative(self, n_factors: int) -> tuple[Bools, Bools]:
        """Find the entities (N,) and periods (T,) with more rows than parameters of their own.

        Rows that one side fits exactly do not count for the other.
        """
        absorber, layout = self.absorber, self.layout
        by_entity = layout.rows_per_entity * (absorber.singleton_rows == 0)
        by_period = layout.rows_per_period
        entities, periods = (np.ones(size, dtype=bool) for size in self.shape)
        basis, ranks = absorber.effects.basis, absorber.projection.ranks
        while True:
            long_enough = entities & (by_entity > n_factors + absorber.entity_slopes.ranks)
            wide_enough = periods & (by_period > n_factors + ranks)
            if np.array_equal(long_enough, entities) and np.array_equal(wide_enough, periods):
                return entities, periods
            entities, periods = long_enough, wide_enough
            left = layout.observed & layout.of_entities(entities) & layout.of_periods(periods)
            by_entity, by_period = (
                sums.astype(int)
                for sums in (layout.sum_by_entity(left), layout.sum_by_period(left))
            )
            if basis.rank > 1 and entities.any():
                # A category leaves with its last entity.
                ranks = Projection.build(basis, layout.restricted_to(entities)).ranks

    def starts(self, n_starts: int | None, rng: np.random.Generator) -> Floats:
        """Return coefficients to start from, pooled least squares first."""
        n_starts = n_starts or self._minimiser.affordable_starts
        return self.params(draw_starts(rng, n_starts, len(self.pooled), self.size))

    def params(self, slopes: Floats) -> Floats:
        """Turn a minimiser's slopes (..., Q) into coefficients."""
        return self.pooled + slopes @ self.inv_chol.T

    def choose_factors(self, criteria: list[str], cap: int, starts: Floats) -> list[int]:
        """For each criterion, fit at the cap, choose K, and repeat with K as the cap."""

        @functools.cache
        def searched(k: int) -> tuple[Minimiser, Search]:
            return self.search(k, starts, rough=True)

        @functools.cache
        def unexplained(k: int, margin: int) -> Floats:
            minimiser, found = searched(k)
            return minimiser.unexplained(found.best.slopes, k + margin)

        def settle(criterion: str, k: int) -> int:
            if criterion == "ED":
                k = min(k, self.most_for_ed)
                chosen = edge_distribution(unexplained(k, ED_MARGIN)) if k else 0
            else:
                chosen = choose(criterion, unexplained(k, 1), *self._size_for_criteria)
            return chosen if chosen in {0, k} else settle(criterion, chosen)

        return [settle(criterion, cap) for criterion in criteria]

    @property
    def _size_for_criteria(self) -> tuple[tuple[int, int], int]:
        """N, T and the rows, less what the known part takes; phtt charges plain effects nothing."""
        effects = self.absorber.effects
        if max(effects.n_observed_factors, effects.basis.rank) <= 1:
            return self.shape, self.nobs
        shape = self.shape[0] - effects.basis.rank, self.shape[1] - effects.n_observed_factors
        return shape, self.nobs - self.absorber.rank

    def search(
        self, n_factors: int, starts: Floats, *, rough: bool = False
    ) -> tuple[Minimiser, Search]:
        """Descend from each of the coefficients `starts` (n, Q)."""
        slopes = np.linalg.solve(self.inv_chol, (starts - self.pooled).T).T
        minimiser = self._minimiser
        found = search(minimiser, n_factors, slopes, rough=rough)
        total = self.size**2 + found.best.slopes @ found.best.slopes
        if isinstance(minimiser, BalancedMinimiser) and found.best.ssr < _LEAST_RESOLVED * total:
            minimiser = WeightedMinimiser(
                self.rows, self.layout, self.absorber.effects, minimiser.bound
            )
            slopes = np.vstack([found.best.slopes, slopes])[
                : min(len(slopes), minimiser.affordable_starts)
            ]
            found = search(minimiser, n_factors, slopes, rough=rough)
        return minimiser, found

    def part(self, entities: Ints, periods: Bools | None = None) -> PCIFEProblem:
        """Return the problem for some entities, with repeats; refuse it if it is singular."""
        if len(entities) < 2 or (periods is not None and not periods.any()):
            raise IdentificationError("Too few entities have residuals. Lower n_factors.")
        layout, pick, kept = take_entities(self.layout, entities, periods)
        check = Check(
            [Column("", ())] * len(self.pooled), np.zeros(len(self.data)), "the known part"
        )
        with collected_warnings():
            return PCIFEProblem(
                data=pick(self.data),
                layout=layout,
                effects=self.absorber.effects.take(entities, kept),
                level=self.level,
                calendar=self.calendar.subset(kept),
                check=check,
            )


@dataclass(frozen=True)
class Check:
    """How to find absorbed regressors, name them, and whether to `drop` them."""

    columns: Sequence[Column]
    rounding: Floats
    effects: str
    drop: bool = False

    def regressors(
        self, gram: Floats, layout: Layout, data: Floats, centred: Floats, level: Level
    ) -> list[int]:
        """Return the regressors to keep, from the cross-products of what is left of `data`."""
        first = int(level is Level.INTERCEPT)
        sizes = SumsOfSquares.of(layout, data[first:], centred[first:], self.rounding[first:])
        kept = identified_regressors(
            CrossProducts(gram[first:, first:]),
            sizes,
            self.columns[first:],
            self.effects,
            drop=self.drop,
        )
        return [*range(first), *(first + j for j in kept)]


def _sums_up_to(counts: Ints, caps: Ints) -> Ints:
    """Return the sum of min(count, cap) over the counts, for each cap."""
    ordered = np.sort(counts)
    n_below = np.searchsorted(ordered, caps)
    return np.asarray(np.append(0, ordered.cumsum())[n_below] + caps * (len(counts) - n_below))
