"""Test whether the characteristics explain all of the loadings. See "Tests" in docs/formulas.md."""

import numpy as np
from scipy import special

from pife._covariance.inference import HypothesisTest
from pife._estimators.extrapolation import warn_extrapolated
from pife._estimators.projected.in_memory import ProjectedFit
from pife._estimators.projected.pca import projected_pca
from pife._known.own_slopes import OwnSlopes
from pife._known.projection import EXACT_FIT, Projection
from pife._messages import count
from pife._typing import Floats
from pife.exceptions import IdentificationError


def unexplained_test(fit: ProjectedFit, n_factors: int | None) -> HypothesisTest:
    """Compare the share of each entity's residuals that lies along the factors with chance."""
    if fit.is_perfect:
        raise IdentificationError("The regressors fit exactly, so there is nothing to test.")
    parts = projected_pca(fit, n_factors)
    warn_extrapolated(fit.sample, fit, parts)
    factors, layout = parts.factors, fit.absorber.layout
    if not factors.shape[1]:
        raise IdentificationError("With no factors there are no loadings to test. Raise n_factors.")
    own = fit.absorber.own
    with_factors = OwnSlopes.build(layout, fit.absorber.known.with_series(factors).series)
    errors = fit.rows[-1].copy()
    total = layout.sum_by_entity(errors, errors)
    with_factors.remove(errors, precisely=True)

    n_free, n_along = layout.rows_per_entity - own.ranks, with_factors.ranks - own.ranks
    used = fit.counted & (n_along > 0) & (n_along < n_free) & (total > 1e-20 * total.max())
    if used.sum() < 2:
        raise IdentificationError(
            f"The entities have too few periods to test {count(factors.shape[1], 'factor')}: "
            "the factors fit their residuals exactly. Lower n_factors."
        )
    shares = 1 - layout.sum_by_entity(errors, errors)[used] / total[used]
    # Each share has a beta distribution.
    means, deviations = n_along[used] / n_free[used], np.zeros(len(used))
    deviations[used] = np.sqrt(2 * means * (1 - means) / (n_free[used] + 2))
    stat = float(np.sum(shares - means) / np.sqrt(_variance_of_sum(fit, deviations)))
    null = f"The characteristics explain all of the loadings on {count(factors.shape[1], 'factor')}"
    pval = float(special.ndtr(-stat))
    return HypothesisTest("Test of unexplained loadings", null, stat, pval, "normal, one-sided")


def _variance_of_sum(fit: ProjectedFit, deviations: Floats) -> float:
    """Sum s_i s_j C_ij^2 for `deviations` s (N,), with C the correlation matrix of I - P."""
    basis, weights = fit.absorber.known.basis, fit.absorber.projection.layout.entity_weights
    across = Projection.across(basis, weights)
    leverage, root = across.leverage[:, 0], across.periods.roots[0]
    scaled = deviations / np.where(leverage > 1 - EXACT_FIT, np.inf, 1 - leverage)
    gram = root.T @ basis.grams((scaled * weights)[:, None])[0] @ root
    return float(deviations @ deviations + np.sum(gram**2) - np.sum((scaled * leverage) ** 2))
