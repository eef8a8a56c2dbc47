"""Turn a PC-IFE fit's factors, in any rotation, into principal components."""

import numpy as np

from pife._estimators.pca import Decomposition, leading_factors, spectrum
from pife._estimators.principal.fit import PrincipalFit
from pife._estimators.principal.problem import Effects
from pife._panel.panel import Panel


def decompose(
    panel: Panel, effects: Effects, fit: PrincipalFit, n_factors: int | None
) -> Decomposition:
    """Return the leading `n_factors` of the fit's factors; by default, all of them.

    The eigenvalues are those of y - x'b less the effects, with the fit in the gaps.
    """
    factors, loadings = fit.factors, fit.loadings
    # An entity that is fitted exactly has loadings that only echo its own errors.
    weights = panel.entity_weights * fit.counted
    # What the additive effects can carry is left to them.
    factors = factors - effects.entity * factors.mean(axis=0)
    loadings = loadings - effects.time * (weights @ loadings) / weights.sum()
    common, scale = loadings @ factors.T, np.sqrt(weights / weights.sum())[:, None]
    errors = fit.rows[-1] / np.where(panel.observed, panel.root_weights, 1)
    eigenvalues, _ = spectrum((common + errors) * scale)
    if factors.shape[1] or n_factors:
        source = f"a fit with n_factors={factors.shape[1]}"
        factors, _ = leading_factors(common * scale, n_factors, factors.shape[1], source)
    return Decomposition(factors, common @ factors / len(factors), eigenvalues)
