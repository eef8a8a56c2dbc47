"""How much of a projected variable rests on one group of entities.

Let a be a variable of unit length from which the absorbed effects have been removed, and P their
hat matrix. If group g is left out and the effects are removed again, a's sum of squares falls by

    m_g = a_g'(I - P_gg)^+ a_g,

which is one if all of its variation comes from that group. Where each period is a regression of its
own, with the orthonormal basis V_t, Woodbury's identity gives

    m_g = a_g'a_g + sum_t c_t'(I - V_gt'V_gt)^+ c_t,    with c_t = V_gt'a_gt.

The sum is what the group passes on to the others. If entity-specific slopes tie the periods
together, it is a lower bound, since those slopes are not fitted again.

Shapes: q variables, T periods, and a basis that is stored in p columns; T' is as in `projection`.
See "The effective number of clusters" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pife._absorb.projection import EXACT_FIT, PeriodCholeskys
from pife._typing import Floats

# If the c_t are this small, the group has passed on next to nothing.
_NEGLIGIBLE = 1e-3


def passed_on(periods: PeriodCholeskys, cross: Floats, grams: Callable[[], Floats]) -> Floats:
    """Return the sum over the periods, (q,).

    `cross` (q, p, T) and `grams` (T', p, p) are the group's part of the periods' normal equations.
    The latter are costly with a large basis, and are asked for only if they matter.
    """
    c = periods.coordinates(cross)
    first_order = np.sum(c**2, axis=(1, 2))
    if first_order.max() < _NEGLIGIBLE:
        return np.asarray(first_order)
    inv_chols = periods.inv_chols
    own = inv_chols.transpose(0, 2, 1) @ grams() @ inv_chols
    # The c_t have no part along a function that the group alone has, so a tiny ridge serves for the
    # generalised inverse.
    others = (1 + EXACT_FIT) * np.eye(c.shape[2]) - own
    right = c.reshape(len(c), len(others), -1, c.shape[2]).transpose(1, 3, 0, 2)
    solved = np.linalg.solve(others, right.reshape(*others.shape[:2], -1)).reshape(right.shape)
    return np.asarray(np.sum(right * solved, axis=(0, 1, 3)))
