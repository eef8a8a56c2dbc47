"""Turn a PC-IFE fit's factors, in any rotation, into principal components."""

import numpy as np

from pife._estimators.pca import Decomposition, leading_factors, spectrum
from pife._estimators.principal.fit import PrincipalFit
from pife._estimators.principal.problem import PrincipalProblem
from pife._known.projection import Projection
from pife._typing import Floats


def decompose(problem: PrincipalProblem, fit: PrincipalFit, n_factors: int | None) -> Decomposition:
    """Return the leading `n_factors` of the fit's factors; by default, all of them.

    The eigenvalues are those of y - x'b less the known part, with the fit in the gaps.
    """
    layout, known = problem.layout, problem.absorber.known
    # An entity that is fitted exactly has loadings that only echo its own errors.
    weights = layout.entity_weights * fit.counted
    # What the known part can carry is left to it.
    factors: Floats = fit.factors - known.series @ (known.series.T @ fit.factors)
    across = Projection.across(known.basis, weights).periods
    loadings = fit.loadings - known.basis.times(
        across.solve(known.basis.cross(fit.loadings * weights[:, None]))
    )
    common, scale = loadings @ factors.T, np.sqrt(weights / weights.sum())[:, None]
    errors = layout.dense(fit.rows[-1] / np.where(layout.observed, layout.root_weights, 1))
    eigenvalues, _ = spectrum((common + errors) * scale)
    if factors.shape[1] or n_factors:
        source = f"a fit with n_factors={factors.shape[1]}"
        factors, _ = leading_factors(common * scale, n_factors, factors.shape[1], source)
    return Decomposition(factors, common @ factors / len(factors), eigenvalues)
