"""PanelIFE's factors and loadings, by the projected PCA of Fan, Liao and Wang (2016).

Let Y (N, T) hold y - x'b, less any entity-specific slopes times their observed factors, and let P
project on the basis Phi. As in the paper's Appendix C,

    F = sqrt(T) times the K leading eigenvectors of Y'PY          the factors
    Lambda = Y F / T                                              the loadings
    B = (Phi'Phi)^-1 Phi' Lambda                                  their sieve coefficients
    G = Phi B                                                     the part that z explains.

Column t of PY is Phi c_t, and the fit already holds the c_t. With A (L, T) the coordinates of those
columns in an orthonormal basis, Y'PY = A'A, so only that small matrix is decomposed.

In an unbalanced panel, Phi c_t is evaluated at all the entities, observed in period t or not. Each
entity's loadings come from a regression on F over its own periods.

Shapes: N entities, T periods, K factors, and a basis of rank L that is stored in p columns.
See "Factors" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._absorb.entity_slopes import loadings_given_observed_factors
from pife._absorb.projection import Projection
from pife._absorb.small_regressions import orthonormal
from pife._panel_ife.fit import InMemoryFit
from pife._regression.principal_components import Decomposition, leading_factors
from pife._typing import Floats

# A period's fit is shrunk in any direction of the basis whose mean square over that period's
# entities is below this share of its mean square over all entities.
_LEAST_COVERAGE = 0.01


@dataclass(frozen=True)
class ProjectedDecomposition(Decomposition):
    """The factors and loadings, with the regression of the loadings on the basis.

    Attributes
    ----------
    explained : (N, K)
        Its fitted values G = Phi B.
    coefficients : (p, K)
        Its coefficients B.
    entity_weights : (N,)
        Its weights: each entity's mean weight, or zero for a singleton.
    """

    explained: Floats
    coefficients: Floats
    entity_weights: Floats


def projected_pca(fit: InMemoryFit, n_factors: int | None) -> ProjectedDecomposition:
    """Estimate the factors and loadings. With no `n_factors`, the eigenvalue ratio chooses K."""
    layout, effects = fit.absorber.layout, fit.absorber.effects
    without_singletons = fit.absorber.projection.layout
    basis, n_periods = effects.basis, layout.n_periods
    entity_weights = without_singletons.entity_weights
    cross_section = Projection.of_cross_section(basis, entity_weights)
    inv_chol = cross_section.periods.inv_chols[0]

    # 1. Compute A, and remove the observed factors from it. An empty period contributes nothing.
    coordinates = _coordinates_of_period_fits(fit, inv_chol, entity_weights)
    has_rows = without_singletons.rows_per_period > 0
    observed_factors = orthonormal(effects.observed_factors[has_rows])
    coordinates[:, has_rows] -= coordinates[:, has_rows] @ observed_factors @ observed_factors.T
    coordinates[:, ~has_rows] = 0

    # 2. Take F from the eigenvectors of A'A = Y'PY.
    factors, eigenvalues = leading_factors(
        coordinates / np.sqrt(entity_weights.sum()),
        n_factors,
        min(basis.rank, n_periods - max(effects.n_observed_factors - 1, 0)) // 2,
        f"a basis of rank {basis.rank} over {n_periods} periods",
    )

    # 3. Compute Lambda as PYF / T, plus each entity's regression on F of what that leaves. In a
    #    balanced panel the sum is YF / T. An entity with too few periods stays near the first term.
    projected_loadings = basis.times(inv_chol @ (coordinates @ factors / n_periods))
    remainder = fit.sample.data.resid(fit.params) - layout.product(projected_loadings, factors)
    loadings = projected_loadings + loadings_given_observed_factors(
        layout, remainder, factors, effects.observed_factors
    )

    # 4. Regress Lambda on the basis, for B and G.
    coefficients = cross_section.periods.solve(basis.cross(loadings * entity_weights[:, None]))
    return ProjectedDecomposition(
        factors=factors,
        loadings=loadings,
        eigenvalues=eigenvalues,
        explained=basis.times(coefficients),
        coefficients=coefficients,
        entity_weights=entity_weights,
    )


def _coordinates_of_period_fits(
    fit: InMemoryFit, inv_chol: Floats, entity_weights: Floats
) -> Floats:
    """Return A (L, T), the coordinates of each Phi c_t in the orthonormal basis Phi `inv_chol`.

    In an unbalanced panel, a period's entities may barely cover some direction of the basis, and
    its fit would extrapolate wildly to the other entities. In such a direction the fit is shrunk
    toward the period's mean, by the factor coverage / `_LEAST_COVERAGE`.
    """
    projection = fit.absorber.projection
    basis, layout = projection.basis, projection.layout
    fits = inv_chol.T @ basis.grams(entity_weights[:, None])[0] @ fit.fitted_effects.coefficients
    if layout.has_identical_periods or fit.sample.balanced:
        return np.asarray(fits)
    # The coordinates of the constant function.
    constant = inv_chol.T @ basis.cross(entity_weights[:, None])[:, 0]
    period_weights = layout.sum_by_period(layout.sqrt_weights**2)
    assert projection.grams is not None
    for period in np.flatnonzero(period_weights):
        gram = inv_chol.T @ projection.grams[period] @ inv_chol / period_weights[period]
        # Every eigenvalue is one if the period's entities are representative of them all.
        coverage, directions = np.linalg.eigh(gram * entity_weights.sum())
        mean = constant * (constant @ gram @ fits[:, period])
        kept = np.clip(coverage / _LEAST_COVERAGE, 0, 1)
        fits[:, period] = mean + directions @ (kept * ((fits[:, period] - mean) @ directions))
    return np.asarray(fits)
