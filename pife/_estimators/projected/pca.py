"""Factors and loadings from the periods' sieve fits (Fan, Liao and Wang's projected PCA).

Shapes: N entities, T periods, K factors, P stored basis columns, rank L.
"""

from dataclasses import dataclass

import numpy as np

from pife._estimators.pca import Decomposition, leading_factors
from pife._estimators.projected.fit import ProjectedFit
from pife._known.projection import Projection
from pife._known.small_regressions import entity_slopes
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


def projected_pca(fit: ProjectedFit, n_factors: int | None) -> ProjectedDecomposition:
    """Decompose y - x'b; with no `n_factors`, choose it by the eigenvalue ratio."""
    panel, basis = fit.panel, fit.projection.basis
    n_periods, weights = panel.shape[1], panel.weights
    heard = fit.absorber.weighted_entities
    entity_weights = panel.entity_weights * heard
    across = Projection.build(basis, np.sqrt(entity_weights)[:, None])
    root = across.periods.roots[0]
    sieve_fits = _sieve_fits(fit, root, fit.projection.root_weights**2, entity_weights)
    if fit.has_entity_effects:
        seen = panel.observed[heard].any(axis=0)
        sieve_fits -= sieve_fits[:, seen].mean(axis=1, keepdims=True)
        sieve_fits[:, ~seen] = 0

    factors, eigenvalues = leading_factors(
        sieve_fits / np.sqrt(entity_weights.sum()),
        n_factors,
        min(basis.rank, n_periods) // 2,
        f"a basis of rank {basis.rank} over {n_periods} periods",
    )

    outcome = panel.data[-1] - np.tensordot(fit.params, panel.data[:-1], 1)
    from_sieve = basis.times(root @ (sieve_fits @ factors / n_periods))
    loadings = from_sieve + entity_slopes(
        outcome - from_sieve @ factors.T, factors, weights, intercept=fit.has_entity_effects
    )
    coefficients = across.coefficients(loadings * across.root_weights)
    explained = basis.times(coefficients)
    return ProjectedDecomposition(
        factors, loadings, eigenvalues, explained, coefficients, entity_weights
    )


def _sieve_fits(fit: ProjectedFit, root: Floats, weights: Floats, entity_weights: Floats) -> Floats:
    """Return each period's fit at all entities, in orthonormal coordinates (L, T)."""
    basis = fit.projection.basis
    to_coordinates = root.T @ basis.grams(entity_weights[:, None])[0]
    fits = to_coordinates @ fit.coefficients
    if fit.panel.balanced or weights.shape[1] == 1:
        return np.asarray(fits)
    constant = root.T @ basis.cross(entity_weights[:, None])[:, 0]
    for period, gram in enumerate(root.T @ basis.grams(weights) @ root):
        period_weight = weights[:, period].sum()
        if period_weight == 0:
            continue
        coverage, directions = np.linalg.eigh(gram * entity_weights.sum() / period_weight)
        mean = constant * (constant @ gram @ fits[:, period]) / period_weight
        shrink = np.clip(coverage / _LEAST_COVERAGE, 0, 1)
        fits[:, period] = mean + directions @ (shrink * ((fits[:, period] - mean) @ directions))
    return np.asarray(fits)
