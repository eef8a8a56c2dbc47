"""Choose the solver that suits a system."""

from collections.abc import Callable
from contextlib import suppress

from pife._known.linked.factored import Banded, ByEntity, ByPeriod
from pife._known.linked.iterated import Iterated
from pife._known.linked.system import Here, Solver, System
from pife._typing import Floats
from pife.exceptions import IdentificationError

_MOST_TO_INVERT = 600
_MOST_BAND_FLOATS = 2e8
# A factorisation of fewer operations is quicker than any iteration.
_CHEAP = 1e9
_THIN = 0.1
# If conjugate gradients need more than this, the periods are too loosely linked for them.
_QUICK_STEPS, _FEW_NULL_DIMENSIONS = 200, 5
_MOST_STEPS = 5000


def link(system: System) -> Solver:
    """Factor the system if that is cheap; else iterate, and factor it only if that is slow."""
    by_entity = system.n_entities * system.series.shape[1]
    width = system.longest_spell * system.shape[1]
    factored: type[ByPeriod | ByEntity | Banded]
    if isinstance(system.total, Here) and by_entity < min(system.size, _MOST_TO_INVERT + 1):
        factored, cost = ByEntity, by_entity**2 * (system.size + 8 * by_entity)
    elif system.size <= _MOST_TO_INVERT:
        factored, cost = ByPeriod, by_entity * width**2 + 8 * system.size**3
    elif system.size * width <= _MOST_BAND_FLOATS:
        factored, cost = Banded, (by_entity + 4 * system.size) * width**2
    else:
        return Iterated(system, _MOST_STEPS, system.size)
    if cost > _worth_factoring(system):
        with suppress(IdentificationError):
            return _OrFactored(system, factored)
    return factored(system)


def _worth_factoring(system: System) -> float:
    """Return the operations up to which a factorisation beats iterating."""
    if system.size > _THIN * system.n_rows:
        # With few rows for each parameter, the steps are many and each is slow.
        return 100 * _CHEAP
    return _CHEAP if system.is_well_conditioned else 10 * _CHEAP


class _OrFactored(Solver):
    """Iterates; but a variable can prove harder than the probes were, and is then factored for."""

    def __init__(self, system: System, factored: Callable[[System], Solver]) -> None:
        self._system, self._factored = system, factored
        self.solver: Solver = Iterated(system, _QUICK_STEPS, _FEW_NULL_DIMENSIONS)
        self.nullity = self.solver.nullity

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        try:
            return self.solver.solve(right, sizes)
        except IdentificationError:
            self.solver = self._factored(self._system)
            return self.solver.solve(right, sizes)
