"""Factors and loadings from the periods' sieve fits (Fan, Liao and Wang's projected PCA).

Shapes: N entities, T periods, K factors, P stored basis columns, rank L.
See "Factors" in docs/formulas.md.
"""

from dataclasses import dataclass

import numpy as np

from pife._estimators.pca import Decomposition, leading_factors
from pife._estimators.projected.in_memory import ProjectedFit
from pife._estimators.regression import combine
from pife._known.own_slopes import loadings_beside
from pife._known.projection import Projection
from pife._known.small_regressions import orthonormal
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
    """Decompose y - x'b beyond the known series; by default, the eigenvalue ratio chooses K."""
    layout, known, heard = fit.absorber.layout, fit.absorber.known, fit.absorber.projection.layout
    basis, n_periods, entity_weights = known.basis, layout.n_periods, heard.entity_weights
    across = Projection.across(basis, entity_weights)
    root = across.periods.roots[0]
    sieve_fits = _sieve_fits(fit, root, entity_weights)
    seen = heard.rows_per_period > 0
    series = orthonormal(known.series[seen])
    sieve_fits[:, seen] -= sieve_fits[:, seen] @ series @ series.T
    sieve_fits[:, ~seen] = 0

    factors, eigenvalues = leading_factors(
        sieve_fits / np.sqrt(entity_weights.sum()),
        n_factors,
        min(basis.rank, n_periods - max(known.n_series - 1, 0)) // 2,
        f"a basis of rank {basis.rank} over {n_periods} periods",
    )

    from_sieve = basis.times(root @ (sieve_fits @ factors / n_periods))
    rest = combine(fit.sample.data, fit.params) - layout.product(from_sieve, factors)
    loadings = from_sieve + loadings_beside(layout, rest, factors, known.series)
    coefficients = across.periods.solve(basis.cross(loadings * entity_weights[:, None]))
    return ProjectedDecomposition(
        factors=factors,
        loadings=loadings,
        eigenvalues=eigenvalues,
        explained=basis.times(coefficients),
        coefficients=coefficients,
        entity_weights=entity_weights,
    )


def _sieve_fits(fit: ProjectedFit, root: Floats, entity_weights: Floats) -> Floats:
    """Return each period's fit at all entities, in orthonormal coordinates (L, T)."""
    projection = fit.absorber.projection
    basis, layout = projection.basis, projection.layout
    fits = root.T @ basis.grams(entity_weights[:, None])[0] @ fit.common.coefficients
    if layout.is_even or fit.sample.balanced:
        return np.asarray(fits)
    constant = root.T @ basis.cross(entity_weights[:, None])[:, 0]
    period_weights = layout.sum_by_period(layout.root_weights**2)
    assert projection.grams is not None
    for period in np.flatnonzero(period_weights):
        gram = root.T @ projection.grams[period] @ root / period_weights[period]
        coverage, directions = np.linalg.eigh(gram * entity_weights.sum())
        mean = constant * (constant @ gram @ fits[:, period])
        shrink = np.clip(coverage / _LEAST_COVERAGE, 0, 1)
        fits[:, period] = mean + directions @ (shrink * ((fits[:, period] - mean) @ directions))
    return np.asarray(fits)
