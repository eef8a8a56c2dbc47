"""Factors and loadings from the periods' sieve fits (Fan, Liao and Wang's projected PCA).

Shapes: N entities, T periods, K factors, P stored basis columns, rank L.
"""

from dataclasses import dataclass

import numpy as np

from pife._estimators.pca import Decomposition, leading_factors
from pife._estimators.projected import ProjectedFit
from pife._estimators.small_regressions import pseudo_roots, solve_rows, weighted_grams
from pife._sieve.projection import Projection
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
    entity_weights = panel.entity_weights
    across = Projection.build(basis, np.sqrt(entity_weights)[:, None])
    root = across.periods.roots[0]
    sieve_fits = _sieve_fits(fit, root, weights, entity_weights)
    if fit.has_entity_effects:
        sieve_fits -= sieve_fits.mean(axis=1, keepdims=True)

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
    if fit.panel.balanced:
        return np.asarray(fits)
    constant = root.T @ basis.cross(entity_weights[:, None])[:, 0]
    for period, gram in enumerate(root.T @ basis.grams(weights) @ root):
        period_weight = weights[:, period].sum()
        coverage, directions = np.linalg.eigh(gram * entity_weights.sum() / period_weight)
        mean = constant * (constant @ gram @ fits[:, period]) / period_weight
        shrink = np.clip(coverage / _LEAST_COVERAGE, 0, 1)
        fits[:, period] = mean + directions @ (shrink * ((fits[:, period] - mean) @ directions))
    return np.asarray(fits)


def entity_slopes(values: Floats, factors: Floats, weights: Floats, *, intercept: bool) -> Floats:
    """Regress each entity's values (N, T) on the factors over its own periods, (N, K).

    An entity with too few periods gets the shortest solution.
    """
    grams = weighted_grams(weights, factors)
    sizes = np.einsum("nkk->n", grams).copy()
    if intercept:
        totals, sums = weights.sum(axis=1, keepdims=True), weights @ factors
        grams -= sums[:, :, None] * (sums / totals)[:, None, :]
        values = values - (weights * values).sum(axis=1, keepdims=True) / totals
    return solve_rows(pseudo_roots(grams, sizes), (weights * values) @ factors)
