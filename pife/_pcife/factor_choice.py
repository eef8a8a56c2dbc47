"""Choose the number of factors K, by applying a criterion to the residuals of a fit.

A criterion needs coefficients, and the coefficients depend on K. So, as in R's phtt, pife fits the
model with the largest K allowed (the cap), applies the criterion to y - x'b, and repeats with the
chosen K as the cap until the choice stays the same. Two more things matter in an unbalanced panel:

- Singletons are set aside, and which entities and periods those are depends on K too.
- The chosen K may have no least-squares solution. The fit then uses a lower K that has one.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pife._formula.coding import Column
from pife._messages import count, warn
from pife._options import one_of, whole_number, whole_numbers
from pife._pcife.checks import describe_divergent_cells, warn_about_choice
from pife._pcife.criteria import (
    CRITERIA,
    ED_EXTRA_EIGENVALUES,
    CriterionChoice,
    apply_criterion,
    edge_distribution,
)
from pife._pcife.linearisation import LinearisedModel
from pife._pcife.problem import PCIFEProblem
from pife._pcife.search import Minimiser, Search
from pife._pcife.subsamples import Subsamples
from pife._sample.specification import ModelSpec
from pife._typing import Floats
from pife.exceptions import FactorCountWarning, OptionError


@dataclass(frozen=True)
class FactorChoice:
    """The user's `n_factors` and `max_factors`, and the choices that they led to on one sample."""

    n_factors: int | str
    max_factors: int | None
    # The criterion's choice from each set of starts, which a second fit need not repeat.
    _chosen: dict[bytes, int] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        asked, most = self.n_factors, self.max_factors
        if most is not None:
            whole_number("max_factors", most, 1, " or None")
        if isinstance(asked, str):
            one_of("n_factors", asked, CRITERIA)
        elif whole_number("n_factors", asked, 0, " or a criterion") > (most or math.inf):
            raise OptionError(f"n_factors={asked} is above max_factors={most}. Drop one.")

    def choose(self, subsamples: Subsamples, spec: ModelSpec) -> tuple[int, CriterionChoice | None]:
        """Return the number of factors to fit and, unless it was given, the criterion's choice."""
        if not isinstance(self.n_factors, str):
            return int(self.n_factors), None
        criterion = self.n_factors
        cap = self.cap(subsamples.full, criterion)
        key = subsamples.starts(subsamples.for_criteria(cap)).tobytes()
        if key not in self._chosen:
            (self._chosen[key],) = _choose_without_singletons(subsamples, [criterion], cap)
        chosen = self._chosen[key]
        fitted = _most_factors_with_minimum(subsamples, chosen)
        if fitted == chosen:
            warn_about_choice(subsamples.for_criteria(fitted), criterion, fitted, cap)
        else:
            entities = np.flatnonzero(subsamples.for_estimation(chosen).is_included)
            _, search = subsamples.search(chosen)
            warn(
                f"{criterion} chose {count(chosen, 'factor')}, but with so many the search found "
                f"no minimum: {describe_divergent_cells(search.best, spec, entities)}. The fit has "
                f"{count(fitted, 'factor')}, the most that gave one. To use more, drop those "
                "entities or periods.",
                FactorCountWarning,
            )
        return fitted, CriterionChoice(criterion, cap, chosen)

    def cap(self, problem: PCIFEProblem, criterion: str) -> int:
        """Return the most factors that a criterion may choose."""
        cap = self.max_factors or _default_cap(problem)
        return min(cap, _largest_cap_for_ed(problem)) if criterion == "ED" else cap

    def require_feasible(self, problem: PCIFEProblem) -> None:
        """Refuse a number that leaves no degrees of freedom, or too few eigenvalues for ED."""
        (n_entities, n_periods), most = problem.shape, problem.most_factors
        for name, asked in [("n_factors", self.n_factors), ("max_factors", self.max_factors)]:
            if not isinstance(asked, str | None) and asked > most:
                raise OptionError(
                    f"{name}={asked} leaves no degrees of freedom with {n_entities:,} entities, "
                    f"{n_periods:,} periods and {problem.nobs:,} rows. Use at most {most}."
                )
        most_for_ed = _largest_cap_for_ed(problem)
        if self.n_factors == "ED" and (self.max_factors or 1) > most_for_ed:
            fix = "Use another criterion, or a number"
            if most_for_ed:
                fix = f"Use max_factors={most_for_ed} or less"
            raise OptionError(
                f"n_factors='ED' reads five eigenvalues beyond max_factors, and {n_entities:,} "
                f"entities over {n_periods:,} periods give too few. {fix}."
            )

    def for_sensitivity(self, problem: PCIFEProblem, given: Iterable[int] | None) -> list[int]:
        """Return the numbers of factors that ``sensitivity`` fits: those `given`, or a default."""
        if given is None:
            most = self.max_factors or _default_cap(problem)
            if not self.max_factors:
                # Whether the estimates have settled shows only beyond the fit's own number.
                most = max(most, (most if isinstance(self.n_factors, str) else self.n_factors) + 2)
            return list(range(min(most, problem.most_factors) + 1))
        return whole_numbers("n_factors", given, 0, most=problem.most_factors)

    def compare_criteria(self, subsamples: Subsamples, columns: Sequence[Column]) -> pd.DataFrame:
        """Tabulate each criterion's choice, and the fit with that many factors."""

        @functools.cache
        def fit_with(k: int) -> list[object]:
            problem, (minimiser, search) = (
                subsamples.for_estimation(k).problem,
                subsamples.search(k),
            )
            fit = LinearisedModel.at_minimum(problem, minimiser, search, columns).to_fit()
            return [fit.resid_ss, search.best.converged, *fit.params]

        # All criteria but ED have the same cap, so they can share their searches.
        common_cap = self.cap(subsamples.full, "IC2")
        caps = {name: common_cap for name in CRITERIA if name != "ED"}
        chosen = _choose_without_singletons(subsamples, list(caps), common_cap)
        if cap_for_ed := self.cap(subsamples.full, "ED"):
            caps["ED"] = cap_for_ed
            chosen += _choose_without_singletons(subsamples, ["ED"], cap_for_ed)
        rows = [[k, k == cap, *fit_with(k)] for k, cap in zip(chosen, caps.values(), strict=True)]
        labels = ["n_factors", "at_cap", "resid_ss", "converged", *(c.name for c in columns)]
        return pd.DataFrame(rows, pd.Index(list(caps), name="criterion"), labels)


def _choose_without_singletons(subsamples: Subsamples, criteria: list[str], cap: int) -> list[int]:
    """Return each criterion's K, chosen on a subsample without singletons.

    K is chosen without the singletons of the cap, then without those of that K, and so on until a
    subsample recurs.
    """
    choices: dict[PCIFEProblem, list[int]] = {}

    def iterate(position: int) -> int:
        visited, chosen, k = list[PCIFEProblem](), list[int](), cap
        while (problem := subsamples.for_criteria(k)) not in visited:
            if problem not in choices:
                choices[problem] = _choose_on_sample(
                    problem, criteria, min(cap, problem.most_factors), subsamples.starts(problem)
                )
            k = choices[problem][position]
            visited.append(problem)
            chosen.append(k)
        # If the choices cycle, take the largest, since too many factors do less harm than too few.
        return max(chosen[visited.index(problem) :])

    return [iterate(position) for position in range(len(criteria))]


def _choose_on_sample(
    problem: PCIFEProblem, criteria: list[str], cap: int, starts: Floats
) -> list[int]:
    """For each criterion, fit at the cap, choose K, and repeat with K as the cap until it stays."""

    @functools.cache
    def search_with(k: int) -> tuple[Minimiser, Search]:
        return problem.search(k, starts, approximate=True)

    @functools.cache
    def ssrs(k: int, n_extra: int) -> Floats:
        """Return the SSR with 0, ..., k + n_extra factors, at the slopes of the fit with k."""
        minimiser, search = search_with(k)
        return minimiser.ssr_by_n_factors(search.best.slopes, k + n_extra)

    def iterate(criterion: str, k: int) -> int:
        if criterion == "ED":
            k = min(k, _largest_cap_for_ed(problem))
            chosen = edge_distribution(ssrs(k, ED_EXTRA_EIGENVALUES)) if k else 0
        else:
            chosen = apply_criterion(criterion, ssrs(k, 1), *_effective_size(problem))
        return chosen if chosen in {0, k} else iterate(criterion, chosen)

    return [iterate(criterion, cap) for criterion in criteria]


def _most_factors_with_minimum(subsamples: Subsamples, n_factors: int) -> int:
    """Return K if its search does not diverge, and otherwise bisect for a lower K that does not."""
    low, high, k = 0, n_factors + 1, n_factors
    while k > low:
        _, search = subsamples.search(k)
        low, high = (low, k) if search.best.divergence else (k, high)
        k = (low + high) // 2
    return low


def _effective_size(problem: PCIFEProblem) -> tuple[tuple[int, int], int]:
    """Return (N, T) and the number of rows for the penalties, net of the absorbed effects.

    As in phtt, nothing is subtracted for entity and time effects alone.
    """
    effects, (n_entities, n_periods) = problem.absorber.effects, problem.shape
    if max(effects.n_observed_factors, effects.basis.rank) <= 1:
        return problem.shape, problem.nobs
    shape = n_entities - effects.basis.rank, n_periods - effects.n_observed_factors
    return shape, problem.nobs - problem.absorber.rank


def _default_cap(problem: PCIFEProblem) -> int:
    """Return round(sqrt(min(N, T))), with N and T net of the singletons of that many factors."""

    def rule_of_thumb(n_entities: int, n_periods: int) -> int:
        return round(math.sqrt(min(n_entities, n_periods)))

    for cap in range(min(rule_of_thumb(*problem.shape), problem.most_factors), 0, -1):
        entities, periods = problem.non_singletons(cap)
        if cap <= rule_of_thumb(int(entities.sum()), int(periods.sum())):
            return cap
    return 0


def _largest_cap_for_ed(problem: PCIFEProblem) -> int:
    """Return the largest cap beyond which there are enough eigenvalues for Onatski's criterion."""
    return max(problem.most_factors + 1 - ED_EXTRA_EIGENVALUES, 0)
