"""Turn a PC-IFE fit's factors, in any rotation, into principal components.

PC-IFE's predictions, for the entities and periods of the fit.
"""

from __future__ import annotations

import numpy as np

from pife._absorb.projection import Projection
from pife._layout.base import product_at
from pife._pcife.linearisation import LinearisedFit, linearise
from pife._pcife.problem import PCIFEProblem
from pife._regression.principal_components import Decomposition, leading_factors, spectrum
from pife._sample.new_data import NewRows
from pife._sample.regression_data import (
    RegressionData,
)
from pife._typing import Floats


def decompose(problem: PCIFEProblem, fit: LinearisedFit, n_factors: int | None) -> Decomposition:
    """Return the leading `n_factors` of the fit's factors; by default, all of them.

    The eigenvalues are those of y - x'b less the known part, with the fit in the gaps.
    """
    layout, effects = problem.layout, problem.absorber.effects
    # An entity that is fitted exactly has loadings that only echo its own errors.
    weights = layout.entity_weights * fit.has_residuals
    # What the known part can carry is left to it.
    factors: Floats = fit.factors - effects.observed_factors @ (
        effects.observed_factors.T @ fit.factors
    )
    across = Projection.of_cross_section(effects.basis, weights).periods
    loadings = fit.loadings - effects.basis.times(
        across.solve(effects.basis.cross(fit.loadings * weights[:, None]))
    )
    common, scale = loadings @ factors.T, np.sqrt(weights / weights.sum())[:, None]
    errors = layout.dense(fit.rows.resid / np.where(layout.observed, layout.sqrt_weights, 1))
    eigenvalues, _ = spectrum((common + errors) * scale)
    if factors.shape[1] or n_factors:
        source = f"a fit with n_factors={factors.shape[1]}"
        factors, _ = leading_factors(common * scale, n_factors, factors.shape[1], source)
    return Decomposition(factors, common @ factors / len(factors), eigenvalues)


def predict_pcife(problem: PCIFEProblem, fit: LinearisedFit, new: NewRows) -> Floats:
    """Return x'b + lambda_i'f_t with the known part; NaN where the fit does not determine it."""
    cells, effects = (new.fitted_entities(), new.time), problem.absorber.effects
    rest = RegressionData(problem.data).resid(fit.params) - problem.layout.product(
        fit.loadings, fit.factors
    )
    common = problem.absorber.remove(rest).at(effects.basis, effects.observed_factors, *cells)
    common += product_at(fit.loadings, fit.factors, *cells) + fit.grand_mean
    common[~linearise(problem, fit.factors, fit.loadings).identifies(*cells)] = np.nan
    return np.asarray(fit.params @ new.regressors + common)
