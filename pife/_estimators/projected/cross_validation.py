"""Choose the size of the basis by leaving out one entity at a time.

See "PanelIFE" in docs/formulas.md.
"""

import math

import numpy as np

from pife._estimators.moments import leverage_scale
from pife._estimators.projected.fit import fit_projected
from pife._estimators.projected.in_memory import PanelProjector
from pife._known.own_slopes import OwnSlopes
from pife._known.part import KnownPart
from pife._known.projection import EXACT_FIT
from pife._memory import reserved
from pife._messages import collected_warnings
from pife._panel.panel import Panel
from pife._sieve.terms import default_size
from pife._typing import Bools
from pife.exceptions import IdentificationError

_MOST_CANDIDATES = 20


def candidate_sizes(n_entities: int) -> list[int]:
    """List sizes from 2 to twice the default; a bounded number, so the cost is linear in N."""
    largest = 2 * default_size(n_entities)
    if largest <= _MOST_CANDIDATES + 1:
        return list(range(2, largest + 1))
    return sorted({round(size) for size in np.geomspace(2, largest, _MOST_CANDIDATES).tolist()})


def cross_validate(panel: Panel, basis: str, *, drop_absorbed: bool) -> dict[int, float]:
    """Return the mean square of e / (1 - h) at each size that the data can support."""
    heard = OwnSlopes.build(panel.layout, KnownPart.of(panel.recipe).series).leaves_residuals
    layout = panel.layout.only(heard)
    per_period = layout.rows_per_period
    errors, ranks = {}, {}
    scored: Bools | None = None
    for size in candidate_sizes(max(int(heard.sum()), 2)):
        try:
            # The final fit repeats any warning.
            room = reserved(
                4 * math.prod(layout.shape), "Cross-validation", "Give n_basis as a number."
            )
            with collected_warnings(), room:
                fit = fit_projected(panel, PanelProjector, basis, size, drop_absorbed=drop_absorbed)
        except IdentificationError:
            if scored is None:
                raise
            break
        exact = fit.absorber.leverage > 1 - EXACT_FIT
        if scored is None:
            # No size can predict a row that the smallest fits exactly; leave those out.
            scored = layout.observed & ~exact
        elif 2 * fit.basis_rank > per_period.max():
            break
        squares = (fit.rows[-1] * leverage_scale(fit.absorber.leverage) ** 2) ** 2
        errors[size] = layout.sum_by_period(np.where(scored, np.where(exact, np.inf, squares), 0))
        ranks[size] = fit.basis_rank
        # Otherwise two fits would be in memory at once.
        del fit, squares
    # All sizes are scored on the same periods: those that the largest does not saturate.
    periods = per_period >= min(max(ranks.values()) + 1, per_period.max())
    n_scored = layout.sum_by_period(scored)[periods].sum()
    return {size: float(by_period[periods].sum() / n_scored) for size, by_period in errors.items()}
