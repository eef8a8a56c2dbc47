"""A permutation test that the characteristics explain the loadings at all.

Test whether the characteristics explain all of the loadings. See "Tests" in docs/formulas.md.

See "Tests" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from pife._absorb.absorber import Absorber
from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.projection import EXACT_FIT, Projection
from pife._inference.bootstrap import tail_share
from pife._inference.inference import HypothesisTest
from pife._messages import count
from pife._options import MOST_DRAWS, generator, whole_number
from pife._panel_ife.fit import InMemoryFit
from pife._panel_ife.projected_pca import projected_pca
from pife._regression.principal_components import warn_extrapolated
from pife._sieve.basis import dense_basis
from pife._typing import Bools, Floats, Seed
from pife.exceptions import IdentificationError


def loadings_test(fit: InMemoryFit, reps: int, seed: Seed) -> HypothesisTest:
    """Shuffle the entities' paths of y - x'b among the characteristics."""
    whole_number("reps", reps, 1, most=MOST_DRAWS)
    informative, rng = fit.absorber.entity_slopes.has_spare_rows, generator(seed)
    across = Projection.of_cross_section(fit.absorber.effects.basis, informative.astype(float))
    basis, inv_chol, paths = (
        across.basis.take(informative),
        across.periods.inv_chols[0],
        _paths(fit, informative),
    )
    if across.rank < 2:
        raise IdentificationError(
            "The basis is a constant, so there is nothing to test. Raise n_basis."
        )

    def share_explained(rows: Floats) -> float:
        return float(np.sum((inv_chol.T @ basis.cross(rows)) ** 2))

    observed = share_explained(paths)
    draws = np.array([[share_explained(paths[rng.permutation(len(paths))])] for _ in range(reps)])
    # Shuffling within a category changes nothing, and rounding must not break such ties.
    pval = float(tail_share(draws, np.array([observed * (1 - 1e-10)]))[0])
    null = "The loadings are unrelated to the characteristics"
    return HypothesisTest("Permutation test", null, observed, pval, f"{reps:,} permutations")


def _paths(fit: InMemoryFit, entities: Bools) -> Floats:
    """Return y - x'b less the effects and trends (N, T), centred and scaled to a length of one.

    Every entity's path first gets the same length. Otherwise a variance or a number of
    periods that depends on the characteristics would pass for loadings that do.
    """
    layout, paths = fit.absorber.layout, fit.sample.data.resid(fit.params)
    effects = replace(fit.absorber.effects, basis=dense_basis(np.ones((layout.n_entities, 1))))
    Absorber.build(effects, layout).remove(paths)
    paths = layout.dense(paths)[entities]
    lengths = np.linalg.norm(paths, axis=1, keepdims=True)
    paths /= np.where(lengths > 1e-10 * lengths.max(), lengths, np.inf)
    paths -= paths.mean(axis=0)
    return np.asarray(paths / np.linalg.norm(paths))


def unexplained_test(fit: InMemoryFit, n_factors: int | None) -> HypothesisTest:
    """Compare the share of each entity's residuals that lies along the factors with chance."""
    if fit.is_perfect:
        raise IdentificationError("The regressors fit exactly, so there is nothing to test.")
    parts = projected_pca(fit, n_factors)
    warn_extrapolated(fit.sample, fit, parts)
    factors, layout = parts.factors, fit.absorber.layout
    if not factors.shape[1]:
        raise IdentificationError("With no factors there are no loadings to test. Raise n_factors.")
    own = fit.absorber.entity_slopes
    with_factors = EntitySlopes.build(
        layout, fit.absorber.effects.with_observed_factors(factors).observed_factors
    )
    errors = fit.rows.resid.copy()
    total = layout.sum_by_entity(errors, errors)
    with_factors.remove(errors, refine=True)

    n_free, n_along = layout.rows_per_entity - own.ranks, with_factors.ranks - own.ranks
    used = fit.has_residuals & (n_along > 0) & (n_along < n_free) & (total > 1e-20 * total.max())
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


def _variance_of_sum(fit: InMemoryFit, deviations: Floats) -> float:
    """Sum s_i s_j C_ij^2 for `deviations` s (N,), with C the correlation matrix of I - P."""
    basis, weights = fit.absorber.effects.basis, fit.absorber.projection.layout.entity_weights
    across = Projection.of_cross_section(basis, weights)
    leverage, inv_chol = across.leverage[:, 0], across.periods.inv_chols[0]
    scaled = deviations / np.where(leverage > 1 - EXACT_FIT, np.inf, 1 - leverage)
    gram = inv_chol.T @ basis.grams((scaled * weights)[:, None])[0] @ inv_chol
    return float(deviations @ deviations + np.sum(gram**2) - np.sum((scaled * leverage) ** 2))
