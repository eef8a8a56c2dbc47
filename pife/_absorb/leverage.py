"""Approximate the leverage where the entities' slopes do not commute with the projection.

The slopes use up part of what the other entities say about a period. All odds h / (1 - h) are
then raised by one factor, so that the leverage within entities sums to the number of
parameters, as it must.
See "Covariances" in docs/formulas.md.
"""

import numpy as np

from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.normal_equations import ReducedNormalEquations
from pife._absorb.projection import Projection
from pife._memory import chunks
from pife._typing import Floats

_MOST_RAISED = 100.0


def raised(leverage: Floats, factor: float) -> Floats:
    """Multiply the leverage's odds by a factor."""
    if factor == 1:
        return leverage
    share = leverage * (1 - 1 / factor)
    share += 1 / factor
    return np.asarray(np.divide(leverage, share, out=share))


def raising_factor(equations: ReducedNormalEquations, nullity: int) -> float:
    """Find the factor. The sum is concave in it, so Newton's steps rise to it from one."""
    n_parameters, factor = int(equations.periods.ranks.sum()) - nullity, 1.0
    while factor < _MOST_RAISED:
        total, slope = equations.total(_sum_and_slope, factor)
        if total >= n_parameters or slope <= 0:
            return factor if total >= n_parameters * (1 - 1e-12) else _MOST_RAISED
        step = (n_parameters - total) / slope
        factor += step
        if step < 1e-7 * factor:
            return float(factor)
    return _MOST_RAISED


def _sum_and_slope(entity_slopes: EntitySlopes, projection: Projection, factor: float) -> Floats:
    leverage, taken = (
        entity_slopes.layout.flat(side.leverage) for side in (projection, entity_slopes)
    )
    sums = np.zeros(2)
    for rows in chunks(len(leverage), 8):
        h = leverage[rows]
        shrunk = 1 / (1 + (factor - 1) * h)
        share = h * shrunk * (1 - taken[rows])
        sums += factor * share.sum(), share @ ((1 - h) * shrunk)
    return sums
