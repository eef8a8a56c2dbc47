"""A PC-IFE fit's factors and loadings as principal components, and the predictions made from them.

The search determines the common component lambda_i'f_t, but returns the factors in an arbitrary
rotation. `decompose` chooses the rotation that is reported. Predictions do not depend on it.
"""

from __future__ import annotations

import numpy as np

from pife._absorb.projection import Projection
from pife._layout.base import product_at
from pife._pcife.linearisation import LinearisedFit, linearised_absorber
from pife._pcife.problem import PCIFEProblem
from pife._regression.principal_components import Decomposition, leading_factors, spectrum
from pife._sample.new_data import NewRows
from pife._typing import Floats


def decompose(problem: PCIFEProblem, fit: LinearisedFit, n_factors: int | None) -> Decomposition:
    """Return the first `n_factors` principal components of the common component; by default, all.

    The eigenvalues are those of y - x'b net of the absorbed effects, with the common component in
    the missing cells.
    """
    layout, effects = problem.layout, problem.absorber.effects
    # A singleton's loadings only reproduce its own errors, so it gets no weight.
    weights = layout.entity_weights * fit.has_residuals
    # Remove the part of the factors and of the loadings that the absorbed effects can fit.
    observed = effects.observed_factors
    factors: Floats = fit.factors - observed @ (observed.T @ fit.factors)
    on_basis = Projection.of_cross_section(effects.basis, weights).periods
    loadings = fit.loadings - effects.basis.times(
        on_basis.solve(effects.basis.cross(fit.loadings * weights[:, None]))
    )
    common, sqrt_weights = loadings @ factors.T, np.sqrt(weights / weights.sum())[:, None]
    resid = layout.dense(fit.rows.resid / np.where(layout.observed, layout.sqrt_weights, 1))
    eigenvalues, _ = spectrum((common + resid) * sqrt_weights)
    if factors.shape[1] or n_factors:
        source = f"a fit with n_factors={factors.shape[1]}"
        factors, _ = leading_factors(common * sqrt_weights, n_factors, factors.shape[1], source)
    return Decomposition(factors, common @ factors / len(factors), eigenvalues)


def predict_pcife(problem: PCIFEProblem, fit: LinearisedFit, new: NewRows) -> Floats:
    """Return x'b + lambda_i'f_t plus the absorbed effects, for the fit's entities and periods.

    The prediction is NaN in a cell where the sample does not identify it.
    """
    cells, effects = (new.entity_in_fit(), new.time), problem.absorber.effects
    y_net = problem.data.resid(fit.params) - problem.layout.product(fit.loadings, fit.factors)
    fitted = problem.absorber.remove(y_net).at(effects.basis, effects.observed_factors, *cells)
    fitted += product_at(fit.loadings, fit.factors, *cells) + fit.grand_mean
    fitted[~linearised_absorber(problem, fit.factors, fit.loadings).identifies(*cells)] = np.nan
    return np.asarray(fit.params @ new.regressors + fitted)
