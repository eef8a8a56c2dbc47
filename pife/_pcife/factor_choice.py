"""PCIFE's options for the number of factors, and the choice that they lead to."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from pife._messages import count, warn
from pife._options import MOST_STARTS, generator, one_of, whole_number, whole_numbers
from pife._pcife.checks import describe_runaway, warn_about_choice
from pife._pcife.criteria import CRITERIA, Choice
from pife._pcife.problem import PCIFEProblem
from pife._pcife.subsamples import Cores
from pife._sample.specification import ModelSpec
from pife._typing import Floats, Seed
from pife.exceptions import FactorCountWarning, OptionError

Starts = Callable[[PCIFEProblem], Floats]


def read_starts(n_starts: int | None, seed: Seed) -> Starts:
    """Return what draws each problem's starts, once."""
    if n_starts is not None:
        whole_number("n_starts", n_starts, 1, " or None", most=MOST_STARTS)
    return functools.cache(lambda problem: problem.starts(n_starts, generator(seed)))


@dataclass(frozen=True)
class FactorChoice:
    """`n_factors` and `max_factors` as given, for one sample."""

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

    def require_room_in(self, problem: PCIFEProblem) -> None:
        """Refuse a number that leaves no degrees of freedom."""
        (n_entities, n_periods), most = problem.shape, problem.most_factors
        for name, asked in [("n_factors", self.n_factors), ("max_factors", self.max_factors)]:
            if not isinstance(asked, str | None) and asked > most:
                raise OptionError(
                    f"{name}={asked} leaves no degrees of freedom with {n_entities:,} entities, "
                    f"{n_periods:,} periods and {problem.nobs:,} rows. Use at most {most}."
                )
        if self.n_factors == "ED" and (self.max_factors or 1) > problem.most_for_ed:
            fix = "Use another criterion, or a number"
            if problem.most_for_ed:
                fix = f"Use max_factors={problem.most_for_ed} or less"
            raise OptionError(
                f"n_factors='ED' reads five eigenvalues beyond max_factors, and {n_entities:,} "
                f"entities over {n_periods:,} periods give too few. {fix}."
            )

    def cap(self, cores: Cores, criterion: str) -> int:
        """Return the most factors that a criterion may choose."""
        cap = self.max_factors or cores.default_cap()
        return min(cap, cores.whole.most_for_ed) if criterion == "ED" else cap

    def to_try(self, problem: PCIFEProblem, given: Iterable[int] | None) -> list[int]:
        """Return the numbers of factors for `sensitivity`."""
        if given is None:
            most = self.max_factors or Cores(problem, read_starts(None, 0)).default_cap()
            if not self.max_factors:
                # Whether the estimates have settled shows only beyond the fit's own number.
                most = max(most, (most if isinstance(self.n_factors, str) else self.n_factors) + 2)
            return list(range(min(most, problem.most_factors) + 1))
        return whole_numbers("n_factors", given, 0, most=problem.most_factors)

    def choose(self, cores: Cores, spec: ModelSpec) -> tuple[int, Choice | None]:
        """Return the number of factors to fit, and how a criterion led to it."""
        if not isinstance(self.n_factors, str):
            return int(self.n_factors), None
        cap = self.cap(cores, self.n_factors)
        key = cores.starts(cores.to_choose(cap)).tobytes()
        if key not in self._chosen:
            (self._chosen[key],) = cores.choose([self.n_factors], cap)
        choice = Choice(self.n_factors, cap, self._chosen[key])
        fitted = cores.most_with_minimum(choice.chosen)
        if fitted == choice.chosen:
            warn_about_choice(cores.to_choose(fitted), self.n_factors, fitted, cap)
        else:
            core, (_, found) = cores.to_fit(choice.chosen), cores.search(choice.chosen)
            path = describe_runaway(found.best, spec, np.flatnonzero(core.entities))
            warn(
                f"{self.n_factors} chose {count(choice.chosen, 'factor')}, but with so many the "
                f"search found no minimum: {path}. The fit has {count(fitted, 'factor')}, the most "
                "that gave one. To use more, drop those entities or periods.",
                FactorCountWarning,
            )
        return fitted, choice
