"""Choose the size of the basis by leaving out one entity at a time."""

import numpy as np

from pife._estimators.projected.fit import fit_projected
from pife._estimators.regression import leverage_scale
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
    observed = panel.observed
    if panel.recipe.formula.entity_effects:
        observed = observed & (observed.sum(axis=1, keepdims=True) > 1)
    per_period = observed.sum(axis=0)
    errors, ranks = {}, {}
    scored: Bools | None = None
    for size in candidate_sizes(max(int(observed.any(axis=1).sum()), 2)):
        try:
            # The final fit repeats any warning.
            with (
                collected_warnings(),
                reserved(4 * observed.size, "Cross-validation", "Give n_basis as a number."),
            ):
                fit = fit_projected(panel, basis, size, drop_absorbed=drop_absorbed)
        except IdentificationError:
            if scored is None:
                raise
            break
        leverage = np.broadcast_to(fit.absorber.leverage, panel.index.shape)
        exact = leverage > 1 - EXACT_FIT
        if scored is None:
            # No size can predict a row that the smallest fits exactly; leave those out.
            scored = observed & ~exact
        elif 2 * fit.projection.basis.rank > per_period.max():
            break
        squares = (fit.rows[-1] * leverage_scale(fit.absorber.leverage) ** 2) ** 2
        errors[size] = np.where(scored, np.where(exact, np.inf, squares), 0).sum(axis=0)
        ranks[size] = fit.projection.basis.rank
        # Otherwise two fits would be in memory at once.
        del fit, leverage, squares
    assert scored is not None
    # All sizes are scored on the same periods: those that the largest does not saturate.
    periods = per_period >= min(max(ranks.values()) + 1, per_period.max())
    n_scored = scored[:, periods].sum()
    return {size: float(by_period[periods].sum() / n_scored) for size, by_period in errors.items()}
