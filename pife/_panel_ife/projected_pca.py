"""Factors and loadings from the periods' sieve fits (Fan, Liao and Wang's projected PCA).

Shapes: N entities, T periods, K factors, P stored basis columns, rank L.
See "Factors" in docs/formulas.md.
"""

from dataclasses import dataclass

import numpy as np

from pife._absorb.entity_slopes import loadings_given_observed_factors
from pife._absorb.projection import Projection
from pife._absorb.small_regressions import orthonormal
from pife._panel_ife.fit import InMemoryFit
from pife._regression.principal_components import Decomposition, leading_factors
from pife._typing import Floats

# A period that holds less than this share of its due in some direction of the basis
# would extrapolate wildly there, so that direction of its fit is shrunk.
_LEAST_COVERAGE = 0.01


@dataclass(frozen=True)
class ProjectedDecomposition(Decomposition):
    """With G = Phi B, the regression of Lambda on the basis under `entity_weights` (N,)."""

    explained: Floats
    coefficients: Floats
    entity_weights: Floats


def projected_pca(fit: InMemoryFit, n_factors: int | None) -> ProjectedDecomposition:
    """Decompose y - x'b beyond the known series; by default, the eigenvalue ratio chooses K."""
    layout, effects, informative = (
        fit.absorber.layout,
        fit.absorber.effects,
        fit.absorber.projection.layout,
    )
    basis, n_periods, entity_weights = effects.basis, layout.n_periods, informative.entity_weights
    across = Projection.of_cross_section(basis, entity_weights)
    inv_chol = across.periods.inv_chols[0]
    sieve_fits = _sieve_fits(fit, inv_chol, entity_weights)
    seen = informative.rows_per_period > 0
    observed_factors = orthonormal(effects.observed_factors[seen])
    sieve_fits[:, seen] -= sieve_fits[:, seen] @ observed_factors @ observed_factors.T
    sieve_fits[:, ~seen] = 0

    factors, eigenvalues = leading_factors(
        sieve_fits / np.sqrt(entity_weights.sum()),
        n_factors,
        min(basis.rank, n_periods - max(effects.n_observed_factors - 1, 0)) // 2,
        f"a basis of rank {basis.rank} over {n_periods} periods",
    )

    from_sieve = basis.times(inv_chol @ (sieve_fits @ factors / n_periods))
    rest = fit.sample.data.resid(fit.params) - layout.product(from_sieve, factors)
    loadings = from_sieve + loadings_given_observed_factors(
        layout, rest, factors, effects.observed_factors
    )
    coefficients = across.periods.solve(basis.cross(loadings * entity_weights[:, None]))
    return ProjectedDecomposition(
        factors=factors,
        loadings=loadings,
        eigenvalues=eigenvalues,
        explained=basis.times(coefficients),
        coefficients=coefficients,
        entity_weights=entity_weights,
    )


def _sieve_fits(fit: InMemoryFit, inv_chol: Floats, entity_weights: Floats) -> Floats:
    """Return each period's fit at all entities, in orthonormal coordinates (L, T)."""
    projection = fit.absorber.projection
    basis, layout = projection.basis, projection.layout
    fits = inv_chol.T @ basis.grams(entity_weights[:, None])[0] @ fit.fitted_effects.coefficients
    if layout.has_identical_periods or fit.sample.balanced:
        return np.asarray(fits)
    constant = inv_chol.T @ basis.cross(entity_weights[:, None])[:, 0]
    period_weights = layout.sum_by_period(layout.sqrt_weights**2)
    assert projection.grams is not None
    for period in np.flatnonzero(period_weights):
        gram = inv_chol.T @ projection.grams[period] @ inv_chol / period_weights[period]
        coverage, directions = np.linalg.eigh(gram * entity_weights.sum())
        mean = constant * (constant @ gram @ fits[:, period])
        shrink = np.clip(coverage / _LEAST_COVERAGE, 0, 1)
        fits[:, period] = mean + directions @ (shrink * ((fits[:, period] - mean) @ directions))
    return np.asarray(fits)
