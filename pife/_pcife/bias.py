"""The terms of order 1/N and 1/T in the bias of PC-IFE. See "PCIFE" in docs/formulas.md.

Each is in the units of Z'e, so that (Z'Z)^-1 times it is added to the estimate. The `linearised` is
the regression on the known part, the factors and the loadings. The regressors x (Q, ...) and the
errors are scaled by the root weights. Shapes: factors (T, K), loadings (N, K).
"""

import numpy as np

from pife._absorb.absorber import AbsorbedEffects, Absorber
from pife._data.periods import Calendar
from pife._typing import Floats


def heteroskedasticity_terms(
    linearised: Absorber,
    effects: AbsorbedEffects,
    x: Floats,
    errors: Floats,
    factors: Floats,
    loadings: Floats,
) -> Floats:
    """Return Bai's (2009) B + C, for variances that differ over entities and over periods."""
    layout, entity_slopes, projection = (
        linearised.layout,
        linearised.entity_slopes,
        linearised.projection,
    )
    n_factors, scale, squares = factors.shape[1], projection.layout.sqrt_weights, errors**2
    if not n_factors:
        return np.zeros(len(x))
    # These read the coefficients on the factors, and on the loadings, off the tangent's own.
    on_factors = (
        _first_coefficients(factors, effects.observed_factors) @ linearised.effects.observed_factors
    )
    on_loadings = projection.basis.cross(_first_coefficients(loadings, effects.loadings).T).T

    def of_regressor(values: Floats) -> float:
        (fit,), total = linearised.remove_scaled(values[None].copy()), 0.0
        for k in range(n_factors):
            by_entity = np.broadcast_to(
                layout.of_entities(fit.slopes @ on_factors[k]), layout.shape
            )
            by_entity = by_entity * scale
            by_entity -= projection.fitted(
                projection.periods.solve(projection.cross(by_entity * scale))
            )
            by_period = projection.periods.solve(projection.cross(by_entity * squares * scale))
            total += on_loadings[k] @ by_period.sum(axis=1)

            along = np.broadcast_to(
                layout.of_periods(on_loadings[k] @ fit.coefficients), layout.shape
            )
            along = along * layout.sqrt_weights
            entity_slopes.remove(along, refine=True)
            total += entity_slopes.remove(along * squares, refine=True).sum(axis=0) @ on_factors[k]
        return total

    return np.array([of_regressor(values) for values in x])


def feedback_term(
    linearised: Absorber, x: Floats, errors: Floats, calendar: Calendar, n_lags: int
) -> Floats:
    """Return Moon and Weidner's (2017) term, for errors that move later regressors."""
    layout, total = linearised.layout, np.zeros(len(x))
    if not n_lags:
        return total
    positions, entity, time = layout.cells(np.arange(layout.n_entities))
    cells = entity.astype(np.int64) * layout.n_periods + time
    units = [
        layout.flat(linearised.entity_slopes.orthonormal_column(j))
        for j in range(linearised.effects.n_observed_factors)
    ]
    for lag in range(1, n_lags + 1):
        period = calendar.earlier(lag, "bias_correction='dynamic'")[time]
        wanted = cells - time + period
        found = np.searchsorted(cells, wanted)
        paired = (period >= 0) & (cells[found] == wanted)
        later, earlier = positions[paired], positions[found[paired]]
        leverage = sum(unit[later] * unit[earlier] for unit in units)
        total += x.reshape(len(x), -1)[:, later] @ (leverage * layout.flat(errors)[earlier])
    return total


def _first_coefficients(first: Floats, others: Floats) -> Floats:
    """Map a vector to its coefficients on `first`, beside orthonormal `others`; (K, n)."""
    return np.asarray(np.linalg.pinv(first - others @ (others.T @ first)))
