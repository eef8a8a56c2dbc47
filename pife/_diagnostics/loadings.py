"""Two tests of whether the characteristics explain the loadings: at all, and in full.

P is the projection across entities on the basis, for N entities, T periods and K factors.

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
    """Test by permutation that the loadings are unrelated to the characteristics.

    With Y (N, T) from `_normalised_series`, the statistic is the share that the basis explains,

        S = |P Y|^2 / |Y|^2,

    and it is compared with its values when the rows of Y are permuted among the entities.
    """
    whole_number("reps", reps, 1, most=MOST_DRAWS)
    is_informative, rng = fit.absorber.entity_slopes.has_spare_rows, generator(seed)
    projection = Projection.of_cross_section(
        fit.absorber.effects.basis, is_informative.astype(float)
    )
    basis, inv_chol = projection.basis.take(is_informative), projection.periods.inv_chols[0]
    series = _normalised_series(fit, is_informative)
    if projection.rank < 2:
        fix = (
            "Raise n_basis"
            if fit.sieve.size == 1 and fit.sieve.has_smooth_terms
            else "Add a characteristic"
        )
        raise IdentificationError(f"The basis is a constant, so there is nothing to test. {fix}.")

    def share_explained(rows: Floats) -> float:
        return float(np.sum((inv_chol.T @ basis.cross(rows)) ** 2))

    observed = share_explained(series)
    draws = np.array([[share_explained(series[rng.permutation(len(series))])] for _ in range(reps)])
    # Permuting within a category changes nothing, and rounding must not break such ties.
    pval = float(tail_share(draws, np.array([observed * (1 - 1e-10)]))[0])
    null = "The loadings are unrelated to the characteristics"
    return HypothesisTest("Permutation test", null, observed, pval, f"{reps:,} permutations")


def _normalised_series(fit: InMemoryFit, entities: Bools) -> Floats:
    """Return y - x'b net of the effects and trends (N, T), centred, with a sum of squares of one.

    Each entity's time series is first scaled to the same length. Otherwise a variance or a number
    of periods that depends on the characteristics would be mistaken for loadings that do.
    """
    layout, series = fit.absorber.layout, fit.sample.data.resid(fit.params)
    effects = replace(fit.absorber.effects, basis=dense_basis(np.ones((layout.n_entities, 1))))
    Absorber.build(effects, layout).remove(series)
    series = layout.dense(series)[entities]
    norms = np.linalg.norm(series, axis=1, keepdims=True)
    series /= np.where(norms > 1e-10 * norms.max(), norms, np.inf)
    series -= series.mean(axis=0)
    return np.asarray(series / np.linalg.norm(series))


def unexplained_test(fit: InMemoryFit, n_factors: int | None) -> HypothesisTest:
    """Test that the residuals lie along the factors no more than chance allows.

    Let r_i be the share of entity i's squared residuals that the K factors explain, and p_i its
    residual degrees of freedom. Under the null r_i is Beta(K / 2, (p_i - K) / 2), with mean
    K / p_i and standard deviation s_i. The statistic

        Z = sum_i (r_i - K / p_i) / sqrt(sum_ij s_i s_j C_ij^2),

    where C is the correlation matrix of I - P, is compared with the normal's upper tail.
    """
    if fit.is_perfect:
        raise IdentificationError("The regressors fit exactly, so there is nothing to test.")
    parts = projected_pca(fit, n_factors)
    warn_extrapolated(fit.sample, fit, parts)
    factors, layout = parts.factors, fit.absorber.layout
    if not factors.shape[1]:
        raise IdentificationError("With no factors there are no loadings to test. Raise n_factors.")
    entity_slopes = fit.absorber.entity_slopes
    with_factors = EntitySlopes.build(
        layout, fit.absorber.effects.with_observed_factors(factors).observed_factors
    )
    resids = fit.rows.resid.copy()
    total = layout.sum_by_entity(resids, resids)
    with_factors.remove(resids, refine=True)

    # These are p_i and K. The second is smaller where the factors are collinear in i's periods.
    df, n_extra = (
        layout.rows_per_entity - entity_slopes.ranks,
        with_factors.ranks - entity_slopes.ranks,
    )
    is_used = fit.has_residuals & (n_extra > 0) & (n_extra < df) & (total > 1e-20 * total.max())
    if is_used.sum() < 2:
        raise IdentificationError(
            f"The entities have too few periods to test {count(factors.shape[1], 'factor')}: "
            "the factors fit their residuals exactly. Lower n_factors."
        )
    shares = 1 - layout.sum_by_entity(resids, resids)[is_used] / total[is_used]
    # These are the mean and standard deviation of the beta distribution of each share.
    means, std_devs = n_extra[is_used] / df[is_used], np.zeros(len(is_used))
    std_devs[is_used] = np.sqrt(2 * means * (1 - means) / (df[is_used] + 2))
    stat = float(np.sum(shares - means) / np.sqrt(_variance_of_sum(fit, std_devs)))
    null = f"The characteristics explain all of the loadings on {count(factors.shape[1], 'factor')}"
    pval = float(special.ndtr(-stat))
    return HypothesisTest("Test of unexplained loadings", null, stat, pval, "normal, one-sided")


def _variance_of_sum(fit: InMemoryFit, std_devs: Floats) -> float:
    """Return sum_ij s_i s_j C_ij^2 for `std_devs` s (N,), without forming the N x N matrix C."""
    basis, weights = fit.absorber.effects.basis, fit.absorber.projection.layout.entity_weights
    projection = Projection.of_cross_section(basis, weights)
    leverage, inv_chol = projection.leverage[:, 0], projection.periods.inv_chols[0]
    scaled = std_devs / np.where(leverage > 1 - EXACT_FIT, np.inf, 1 - leverage)
    gram = inv_chol.T @ basis.grams((scaled * weights)[:, None])[0] @ inv_chol
    return float(std_devs @ std_devs + np.sum(gram**2) - np.sum((scaled * leverage) ** 2))
