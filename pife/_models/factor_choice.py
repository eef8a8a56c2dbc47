"""PCIFE's options for the number of factors, and the choice that they lead to."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from pife._estimators.principal.core import Cores
from pife._estimators.principal.criteria import CRITERIA
from pife._estimators.principal.problem import PrincipalProblem
from pife._models.pcife_checks import warn_about_choice
from pife._options import MOST_STARTS, generator, one_of, whole_number
from pife._typing import Floats, Seed
from pife.exceptions import OptionError

Starts = Callable[[PrincipalProblem], Floats]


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

    def require_room_in(self, problem: PrincipalProblem) -> None:
        """Refuse a number that leaves no degrees of freedom."""
        (n_entities, n_periods), most = problem.shape, problem.most_factors
        for name, asked in [("n_factors", self.n_factors), ("max_factors", self.max_factors)]:
            if not isinstance(asked, str | None) and asked > most:
                raise OptionError(
                    f"{name}={asked} leaves no degrees of freedom with {n_entities:,} entities, "
                    f"{n_periods:,} periods and {problem.nobs:,} rows. Use at most {most}."
                )

    def cap(self, cores: Cores) -> int:
        """Return the most factors that a criterion may choose."""
        return self.max_factors or cores.default_cap()

    def choose(self, cores: Cores, starts: Starts) -> tuple[int, tuple[str, int] | None]:
        """Return the number of factors, and the criterion and cap if one chose it."""
        if not isinstance(self.n_factors, str):
            return int(self.n_factors), None
        cap = self.cap(cores)
        key = starts(cores.to_choose(cap)).tobytes()
        if key not in self._chosen:
            (self._chosen[key],) = cores.choose([self.n_factors], cap, starts)
        chosen = self._chosen[key]
        warn_about_choice(cores.to_choose(chosen), self.n_factors, chosen, cap)
        return chosen, (self.n_factors, cap)
