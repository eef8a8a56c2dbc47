"""Approximate leverage in the basis, where the entities' and periods' regressions do not commute.

Let h_it be a row's leverage in its period's regression on the basis, and m_it that in its entity's
regression on the observed factors. If the two commute, the leverage in the joint regression is
m_it + (1 - m_it) h_it. If not, h_it is too small on average, because the entity-specific slopes use
up part of what the other entities say about a period. So all the odds h / (1 - h) are multiplied by
one number q >= 1, which gives

    h_it(q) = q h_it / (1 + (q - 1) h_it).

The leverages of a regression sum to its number of parameters, so q is chosen to solve

    sum_it (1 - m_it) h_it(q) = the number of parameters that the basis adds to the slopes.

See "Covariances" in docs/formulas.md.
"""

import numpy as np

from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.normal_equations import ReducedNormalEquations
from pife._absorb.projection import Projection
from pife._memory import chunks
from pife._typing import Floats

_LARGEST_MULTIPLIER = 100.0


def multiply_odds(leverage: Floats, multiplier: float) -> Floats:
    """Return h(q): the leverage whose odds are those of `leverage` times the `multiplier` q."""
    if multiplier == 1:
        return leverage
    denominator = leverage * (1 - 1 / multiplier)
    denominator += 1 / multiplier
    return np.asarray(np.divide(leverage, denominator, out=denominator))


def odds_multiplier(equations: ReducedNormalEquations, nullity: int) -> float:
    """Solve for the multiplier q by Newton's method, up to `_LARGEST_MULTIPLIER`.

    The sum is increasing and concave in q, so the steps rise from one and never pass the solution.
    """
    n_parameters, multiplier = int(equations.periods.ranks.sum()) - nullity, 1.0
    while multiplier < _LARGEST_MULTIPLIER:
        total, derivative = equations.total(_sum_and_derivative, multiplier)
        if total >= n_parameters or derivative <= 0:
            return multiplier if total >= n_parameters * (1 - 1e-12) else _LARGEST_MULTIPLIER
        step = (n_parameters - total) / derivative
        multiplier += step
        if step < 1e-7 * multiplier:
            return float(multiplier)
    return _LARGEST_MULTIPLIER


def _sum_and_derivative(
    entity_slopes: EntitySlopes, projection: Projection, multiplier: float
) -> Floats:
    """Return sum_it (1 - m_it) h_it(q) and its derivative in q."""
    leverage, entity_leverage = (
        entity_slopes.layout.flat(regression.leverage) for regression in (projection, entity_slopes)
    )
    sums = np.zeros(2)
    for rows in chunks(len(leverage), 8):
        h = leverage[rows]
        reciprocal = 1 / (1 + (multiplier - 1) * h)
        terms = h * reciprocal * (1 - entity_leverage[rows])
        sums += multiplier * terms.sum(), terms @ ((1 - h) * reciprocal)
    return sums
