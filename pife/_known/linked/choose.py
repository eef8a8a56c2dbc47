"""Choose the solver that suits a system."""

from contextlib import suppress

from pife._known.linked.factored import Banded, ByEntity, ByPeriod
from pife._known.linked.iterated import MOST_STEPS, Iterated
from pife._known.linked.system import Here, Solver, System
from pife.exceptions import IdentificationError

_MOST_TO_INVERT = 600
_MOST_BAND_FLOATS = 2e8
# A factorisation of fewer operations is quicker than any iteration.
_CHEAP, _CHEAP_IF_THIN = 1e9, 1e11
_THIN = 0.1
# If conjugate gradients need more than this, the periods are too loosely linked for them.
_QUICK_STEPS, _FEW_NULL_DIMENSIONS = 200, 5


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
        return Iterated(system, MOST_STEPS, system.size)
    # With few rows for each parameter, the steps are many and each is slow.
    is_thin = system.size > _THIN * system.n_rows
    if cost > (_CHEAP_IF_THIN if is_thin else _CHEAP):
        with suppress(IdentificationError):
            return Iterated(system, _QUICK_STEPS, _FEW_NULL_DIMENSIONS)
    return factored(system)
