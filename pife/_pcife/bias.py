"""The correction of PC-IFE's bias of order 1/N and 1/T, which adds (Z'Z)^-1 (B + D) to b.

Let w_it be the weights, which are zero in a missing cell, and e_it the residuals. Let r_t be the
factors followed by the observed factors, and l_i the loadings followed by the basis. Define

    P_i = (sum_t w_it r_t r_t')^-1,    R_t = (sum_i w_it l_i l_i')^-1,

and write [v] for the first K elements of v. Regressing a regressor x on all a_i'r_t + l_i'c_t, as
`linearisation` does to find its Z, gives its coefficients a_i and c_t. Let a*_it be the residual of
[a_i] on l_i within period t, and c*_it the residual of [c_t] on r_t within entity i. Then

    B = sum_it w_it^2 e_it^2 (a*_it'[R_t l_i] + c*_it'[P_i r_t])
    D = sum_i sum_(0 < s - t <= M) w_it w_is e_it x_is r_t'P_i r_s.

B allows for variances that differ over entities and over periods. In a balanced panel it is the two
terms of Bai (2009). D is Moon and Weidner's (2017) term with bandwidth M, for errors that affect
later regressors. In the code, x and e are already multiplied by the square-root weights.

See "PCIFE" in docs/formulas.md.
"""

import numpy as np

from pife._pcife.linearisation import BiasTerms, LinearisedModel
from pife._typing import Floats


def bias_correction(model: LinearisedModel, correction: BiasTerms | None) -> Floats | None:
    """Return what to add to the coefficients, (Q,), or None if no `correction` is asked for."""
    if correction is None:
        return None
    terms = _heteroskedasticity_terms(model) + _feedback_term(model, correction.n_lags)
    # The first factor converts from the orthonormal regressors to the original ones.
    return model.problem.inv_chol @ model.inv_chol @ (model.inv_chol.T @ terms)


def _heteroskedasticity_terms(model: LinearisedModel) -> Floats:
    """Return B for each regressor, (Q,)."""
    absorber, effects, n_factors = (
        model.absorber,
        model.problem.absorber.effects,
        model.factors.shape[1],
    )
    if not n_factors:
        return np.zeros(len(model.exog))
    layout, entity_slopes, projection = absorber.layout, absorber.entity_slopes, absorber.projection
    # The periods' regressions give singletons no weight.
    sqrt_weights, squared_resid = projection.layout.sqrt_weights, model.rows.resid**2
    # The absorber has its own bases for the spans of r and l. These matrices turn coefficients on
    # those into coefficients on the K factors and on the K loadings, and so compute [v].
    on_factors = (
        _partial_coefficients(model.factors, effects.observed_factors)
        @ absorber.effects.observed_factors
    )
    on_loadings = projection.basis.cross(
        _partial_coefficients(model.loadings, effects.loadings).T
    ).T

    def regress_each_period(scaled: Floats) -> Floats:
        return projection.periods.solve(projection.cross(scaled * sqrt_weights))

    def for_regressor(x: Floats) -> float:
        (fit,), total = absorber.remove_scaled(x[None].copy()), 0.0
        for k in range(n_factors):
            # The sum with [R_t l_i] is a regression of w e^2 a* on l_i in each period.
            a_star = np.broadcast_to(layout.of_entities(fit.slopes @ on_factors[k]), layout.shape)
            a_star = a_star * sqrt_weights
            a_star -= projection.fitted(regress_each_period(a_star))
            total += on_loadings[k] @ regress_each_period(a_star * squared_resid).sum(axis=1)

            # The sum with [P_i r_t] is a regression of w e^2 c* on r_t in each entity.
            c_star = layout.of_periods(on_loadings[k] @ fit.coefficients)
            c_star = np.broadcast_to(c_star, layout.shape) * layout.sqrt_weights
            entity_slopes.remove(c_star, refine=True)
            by_entity = entity_slopes.remove(c_star * squared_resid, refine=True)
            total += by_entity.sum(axis=0) @ on_factors[k]
        return total

    return np.array([for_regressor(x) for x in model.exog])


def _feedback_term(model: LinearisedModel, n_lags: int) -> Floats:
    """Return D for each regressor, (Q,), with the bandwidth M = `n_lags`."""
    absorber, layout, x = model.absorber, model.absorber.layout, model.exog
    total = np.zeros(len(x))
    if not n_lags:
        return total
    positions, entity, time = layout.cells(np.arange(layout.n_entities))
    cells = entity.astype(np.int64) * layout.n_periods + time
    orthonormal_columns = [
        layout.flat(absorber.entity_slopes.orthonormal_column(j))
        for j in range(absorber.effects.n_observed_factors)
    ]
    for lag in range(1, n_lags + 1):
        # Pair each row with the same entity's row `lag` periods earlier, if that is observed.
        earlier_period = model.problem.calendar.earlier(lag, "bias_correction='dynamic'")[time]
        earlier_cells = cells - time + earlier_period
        found = np.searchsorted(cells, earlier_cells)
        has_pair = (earlier_period >= 0) & (cells[found] == earlier_cells)
        later, earlier = positions[has_pair], positions[found[has_pair]]
        # The elements sqrt(w_it w_is) r_t'P_i r_s of each entity's hat matrix.
        hat = sum(column[later] * column[earlier] for column in orthonormal_columns)
        total += x.reshape(len(x), -1)[:, later] @ (hat * layout.flat(model.rows.resid)[earlier])
    return total


def _partial_coefficients(columns: Floats, controls: Floats) -> Floats:
    """Return the matrix (K, n) that regresses a vector on `columns` (n, K), given `controls`.

    The controls must be orthonormal. They are partialled out, by the Frisch-Waugh-Lovell theorem.
    """
    return np.asarray(np.linalg.pinv(columns - controls @ (controls.T @ columns)))
