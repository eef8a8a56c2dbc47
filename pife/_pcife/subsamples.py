"""The subsamples without singletons, on which the search and the criteria run.

With K factors, an entity is a singleton if it has no more rows than loadings and entity-specific
slopes. Those fit it exactly whatever the coefficients are, so it has no residuals and says nothing
about them. A period can be a singleton in the same way. Which are singletons depends on K.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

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
from pife._typing import Bools, Floats
from pife.exceptions import IdentificationError

# Returns a problem's starting coefficients (n_starts, Q), which are the same at every call.
Starts = Callable[[PCIFEProblem], Floats]


class Subsamples:
    """The subsamples of the `full` problem for each K, and the searches on them, each made once."""

    def __init__(self, full: PCIFEProblem, starts: Starts) -> None:
        self.full, self.starts = full, starts
        self._problems: dict[bytes, PCIFEProblem | None] = {}
        self._searches: dict[int, tuple[Minimiser, Search]] = {}

    def for_estimation(self, n_factors: int) -> Subsample:
        """Return the subsample without singleton entities.

        The fit needs factors in every period. If the subsample would lose a period, or would not
        identify the coefficients, the full sample is returned instead.
        """
        full = self.full
        layout, absorber = full.layout, full.absorber
        has_spare_rows = layout.rows_per_entity > n_factors + absorber.entity_slopes.ranks
        entities = has_spare_rows & (absorber.singleton_rows == 0)
        periods = (layout if entities.all() else layout.restricted_to(entities)).rows_per_period > 0
        problem = self._problem_on(entities, periods) if periods.all() else None
        if problem is None:
            return Subsample(full, full, np.ones(len(entities), dtype=bool))
        return Subsample(full, problem, entities)

    def for_criteria(self, n_factors: int) -> PCIFEProblem:
        """Return the problem without singleton entities or periods.

        If it cannot be fitted with K factors, the larger subsample of a lower K is returned.
        """
        for k in range(n_factors, -1, -1):
            problem = self._problem_on(*self.full.non_singletons(k))
            if problem is not None and problem.most_factors >= k:
                return problem
        return self.full

    def search(self, n_factors: int) -> tuple[Minimiser, Search]:
        """Return the search with K factors on the subsample `for_estimation`."""
        if n_factors not in self._searches:
            problem = self.for_estimation(n_factors).problem
            self._searches[n_factors] = problem.search(n_factors, self.starts(problem))
        return self._searches[n_factors]

    def _problem_on(self, entities: Bools, periods: Bools) -> PCIFEProblem | None:
        """Return the problem on these entities and periods, or None if it is not identified."""
        if entities.all() and periods.all():
            return self.full
        key = entities.tobytes() + periods.tobytes()
        if key not in self._problems:
            n_copies = 3 * (len(self._problems) + 1)
            require_memory(
                n_copies * self.full.data.array.size,
                "PCIFE, with the entities that it fits exactly set aside,",
                "Drop the entities with the fewest rows, or give n_factors as a number.",
            )
            try:
                self._problems[key] = self.full.subsample(np.flatnonzero(entities), periods)
            except IdentificationError:
                self._problems[key] = None
        return self._problems[key]


@dataclass(frozen=True)
class Subsample:
    """The `problem` on those entities of the `full` problem that `is_included` (N,) marks."""

    full: PCIFEProblem
    problem: PCIFEProblem
    is_included: Bools

    def extend_to_all_entities(self, fit: LinearisedFit) -> LinearisedFit:
        """Add the singletons to the subsample's fit, with the loadings that fit them exactly."""
        full, included = self.full, self.is_included
        if self.problem is full:
            return fit

        def padded(values: Floats) -> Floats:
            """Give the singletons zeros, in an array with one entry for each entity."""
            extended = np.zeros((len(included), *values.shape[1:]), values.dtype)
            extended[included] = values
            return extended

        def padded_moments(power: int) -> Floats:
            return padded(fit.moments.by_entity(lambda block: block.matrices(power).matrix))

        # Estimate the period effects c_t from the subsample, and subtract them from y - x'b. The
        # singletons' loadings are their regressions of what is left on the factors.
        layout, effects = full.layout, full.absorber.effects
        loadings = padded(fit.loadings)
        y_net = full.data.resid(fit.params) - fit.grand_mean
        resid = y_net - layout.product(loadings, fit.factors)
        by_period = (
            Absorber.build(effects, layout.restricted_to(included)).remove(resid).coefficients
        )
        full.absorber.projection.subtract(y_net, by_period, np.ones(layout.shape))
        loadings[~included] = loadings_given_observed_factors(
            layout, y_net, fit.factors, effects.observed_factors
        )[~included]

        # In the linearised model, the singletons' regressors and residuals are zero.
        singleton_rows = layout.rows_per_entity.copy()
        singleton_rows[included] = fit.singleton_rows
        n_variables = len(fit.rows.array)
        rows = np.zeros((n_variables, *layout.shape))
        target = layout.cells(np.flatnonzero(included))[0]
        source = self.problem.layout.cells(np.arange(included.sum()))[0]
        rows.reshape(n_variables, -1)[:, target] = fit.rows.array.reshape(n_variables, -1)[
            :, source
        ]
        return replace(
            fit,
            searched_entities=np.flatnonzero(included),
            stored_rows=FittedRows(rows, layout),
            moments=StoredMoments(*map(padded_moments, range(3))),
            nobs=full.nobs,
            loadings=loadings,
            singleton_rows=singleton_rows,
        )
