"""Factors and loadings from the periods' sieve fits (Fan, Liao and Wang's projected PCA).

Shapes: N entities, T periods, K factors, P stored basis columns, rank L.
"""

from dataclasses import dataclass

import numpy as np

from pife._estimators.projected import ProjectedFit
from pife._estimators.small_regressions import pseudo_roots, solve_rows, weighted_grams
from pife._options import whole_number
from pife._sieve.projection import Projection
from pife._typing import Floats
from pife.exceptions import OptionError

_ZERO_EIGENVALUE = 1e-12
# A period that holds less than this share of its due in some direction of the basis
# would extrapolate wildly there, so that direction of its fit is shrunk.
_LEAST_COVERAGE = 0.01


@dataclass(frozen=True)
class Decomposition:
    """F (T, K), Lambda (N, K), and the eigenvalues of all components."""

    factors: Floats
    loadings: Floats
    eigenvalues: Floats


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
    entity_weights = weights.sum(axis=1) / panel.observed.sum(axis=1)
    across = Projection.build(basis, np.sqrt(entity_weights)[:, None])
    root = across.periods.roots[0]
    sieve_fits = _sieve_fits(fit, root, weights, entity_weights)
    if fit.has_entity_effects:
        sieve_fits -= sieve_fits.mean(axis=1, keepdims=True)

    _, singular_values, directions = np.linalg.svd(sieve_fits, full_matrices=False)
    eigenvalues = singular_values**2 / (n_periods * entity_weights.sum())
    eigenvalues = eigenvalues[eigenvalues > _ZERO_EIGENVALUE * eigenvalues[0]]
    if n_factors is None:
        n_factors = largest_ratio(eigenvalues, min(basis.rank, n_periods) // 2)
    elif whole_number("n_factors", n_factors, 1, " or None") > len(eigenvalues):
        raise OptionError(
            f"n_factors={n_factors} is too many: a basis of rank {basis.rank} over "
            f"{n_periods} periods gives at most {len(eigenvalues)}."
        )
    factors = fix_signs(directions[:n_factors].T * np.sqrt(n_periods))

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


def largest_ratio(eigenvalues: Floats, most: int) -> int:
    """Return the k <= most, and at least 1, with the largest ratio to the next eigenvalue."""
    if len(eigenvalues) <= most:
        # The next eigenvalue is zero.
        return len(eigenvalues)
    ratios = (eigenvalues[:-1] / eigenvalues[1:])[:most]
    return int(np.argmax(ratios)) + 1 if len(ratios) else 1


def fix_signs(factors: Floats) -> Floats:
    """Make each factor's entry of largest size positive; of equals, the first."""
    sizes = np.abs(factors)
    largest = np.argmax(sizes >= sizes.max(axis=0) * (1 - 1e-9), axis=0)
    return np.asarray(factors * np.sign(factors[largest, np.arange(factors.shape[1])]))
