"""Keep the entities that K factors fit exactly out of the search and the criteria.

An entity with no more rows than loadings and effects has no residual, whatever the
coefficients. The rest of the panel is its core.
See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pife._absorb.absorber import Absorber
from pife._absorb.entity_slopes import loadings_given_observed_factors
from pife._memory import require_memory
from pife._pcife.linearisation import LinearisedFit
from pife._pcife.problem import PCIFEProblem
from pife._pcife.search import Minimiser, Search
from pife._regression.moments import StoredMoments
from pife._regression.regression import FittedRows
from pife._sample.regression_data import (
    RegressionData,
)
from pife._typing import Bools, Floats
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class Core:
    """The `problem` on some `entities` of the `whole` one."""

    whole: PCIFEProblem
    problem: PCIFEProblem
    entities: Bools

    def extend_to_all_entities(self, fit: LinearisedFit) -> LinearisedFit:
        """Add the other entities to a fit, with the loadings that leave them no residual."""
        whole, kept = self.whole, self.entities
        if self.problem is whole:
            return fit

        def padded(values: Floats) -> Floats:
            wide = np.zeros((len(kept), *values.shape[1:]), values.dtype)
            wide[kept] = values
            return wide

        layout, effects = whole.layout, whole.absorber.effects
        loadings = padded(fit.loadings)
        rest = RegressionData(whole.data).resid(fit.params) - fit.grand_mean
        errors = rest - layout.product(loadings, fit.factors)
        by_period = Absorber.build(effects, layout.restricted_to(kept)).remove(errors).coefficients
        whole.absorber.projection.subtract(rest, by_period, np.ones(layout.shape))
        loadings[~kept] = loadings_given_observed_factors(
            layout, rest, fit.factors, effects.observed_factors
        )[~kept]
        singleton_rows = layout.rows_per_entity.copy()
        singleton_rows[kept] = fit.singleton_rows
        rows = np.zeros((len(fit.rows.array), *layout.shape))
        here = layout.cells(np.flatnonzero(kept))[0]
        there = self.problem.layout.cells(np.arange(kept.sum()))[0]
        rows.reshape(len(rows), -1)[:, here] = fit.rows.array.reshape(len(rows), -1)[:, there]

        def of_power(power: int) -> Floats:
            return padded(fit.moments.by_entity(lambda block: block.matrices(power).matrix))

        moments = StoredMoments(*map(of_power, range(3)))
        return replace(
            fit,
            searched=np.flatnonzero(kept),
            stored_rows=FittedRows(rows, layout),
            moments=moments,
            nobs=whole.nobs,
            loadings=loadings,
            singleton_rows=singleton_rows,
        )


class Cores:
    """A problem's core for each number of factors, and the searches on them from their `starts`."""

    def __init__(self, whole: PCIFEProblem, starts: Callable[[PCIFEProblem], Floats]) -> None:
        self.whole, self.starts = whole, starts
        self._searches: dict[int, tuple[Minimiser, Search]] = {}
        self._known: dict[bytes, PCIFEProblem | None] = {}

    def to_fit(self, n_factors: int) -> Core:
        """Return the core to search on, which must give the factors in every period."""
        whole = self.whole
        layout, absorber = whole.layout, whole.absorber
        entities = (layout.rows_per_entity > n_factors + absorber.entity_slopes.ranks) & (
            absorber.singleton_rows == 0
        )
        periods = (layout if entities.all() else layout.restricted_to(entities)).rows_per_period > 0
        problem = self._part(entities, periods) if periods.all() else None
        if problem is None:
            return Core(whole, whole, np.ones(len(entities), dtype=bool))
        return Core(whole, problem, entities)

    def default_cap(self) -> int:
        """Return round(sqrt(min(N, T))), counting only what that many factors do not fit."""
        whole = self.whole
        for cap in range(min(_root_of_shorter(whole.shape), whole.most_factors), 0, -1):
            entities, periods = whole.informative(cap)
            if cap <= _root_of_shorter((int(entities.sum()), int(periods.sum()))):
                return cap
        return 0

    def choose(self, criteria: list[str], cap: int) -> list[int]:
        """Choose K on the core of the cap, then on the core of that K, until a core recurs."""
        choices: dict[PCIFEProblem, list[int]] = {}

        def settle(position: int) -> int:
            cores, chosen, k = list[PCIFEProblem](), list[int](), cap
            while (core := self.to_choose(k)) not in cores:
                if core not in choices:
                    most = min(cap, core.most_factors)
                    choices[core] = core.choose_factors(criteria, most, self.starts(core))
                k = choices[core][position]
                cores.append(core)
                chosen.append(k)
            # Should the choices go round in a circle, too many factors do less harm.
            return max(chosen[cores.index(core) :])

        return [settle(position) for position in range(len(criteria))]

    def search(self, n_factors: int) -> tuple[Minimiser, Search]:
        """Search with this many factors on their core, once."""
        if n_factors not in self._searches:
            problem = self.to_fit(n_factors).problem
            self._searches[n_factors] = problem.search(n_factors, self.starts(problem))
        return self._searches[n_factors]

    def most_with_minimum(self, n_factors: int) -> int:
        """Return K; or if its paths are all degenerate, the most that bisection finds are not."""
        low, high, k = 0, n_factors + 1, n_factors
        while k > low:
            low, high = (low, k) if self.search(k)[1].best.runaway else (k, high)
            k = (low + high) // 2
        return low

    def to_choose(self, n_factors: int) -> PCIFEProblem:
        """Return the core that a criterion sees; a larger one, if that cannot be fitted."""
        whole = self.whole
        for k in range(n_factors, -1, -1):
            problem = self._part(*whole.informative(k))
            if problem is not None and problem.most_factors >= k:
                return problem
        return whole

    def _part(self, entities: Bools, periods: Bools) -> PCIFEProblem | None:
        if entities.all() and periods.all():
            return self.whole
        key = entities.tobytes() + periods.tobytes()
        if key not in self._known:
            n_copies = 3 * (len(self._known) + 1)
            require_memory(
                n_copies * self.whole.data.size,
                "PCIFE, with the entities that it fits exactly set aside,",
                "Drop the entities with the fewest rows, or give n_factors as a number.",
            )
            try:
                self._known[key] = self.whole.part(np.flatnonzero(entities), periods)
            except IdentificationError:
                self._known[key] = None
        return self._known[key]


def _root_of_shorter(shape: tuple[int, int]) -> int:
    return round(math.sqrt(min(shape)))
