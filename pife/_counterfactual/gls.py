"""Imputation by feasible GLS, which estimates the precision matrix K from the untreated rows.

Errors that persist make an entity's last untreated periods a better guide to its counterfactual
than its mean. K is estimated in two stages, so that there is nothing to tune.

1. *An autoregression.* Let R_ts = rho^|t - s|, or -|t - s| / 2 for a random walk. Let the rows of
   B (T - d, T) be orthogonal to the observed factors, V = B R B', and H = chol(V)^-1 B. Then
   K = H'H. With q = sum_i w_i r_i'P_i r_i and n untreated rows, rho minimises the restricted
   likelihood criterion

       (n - N d - k) log q + N log|V| + sum_i log|K[M_i, M_i]| + log|A|.

2. *Three EM steps with shrinkage*, which allow any covariance and shrink it toward the first
   stage. They start from K = H'H (n - N d) m / (N q), where m = N - L. Each fits theta, completes
   the residuals as u_i = H (r_i - C_i K r_i), and sets

       S = sum_i w_i u_i u_i' / m + H (sum_i C_i) H' / N;    K = H' shrink(S, m)^-1 H.

Any fixed K gives unbiased effects, so a poor estimate costs precision alone.

Shapes: N entities, T periods, d observed factors, a basis of rank L, and k free coefficients.
See "Imputation" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pife._counterfactual.design import Design
from pife._counterfactual.least_squares import Imputation, Refit, impute_by_least_squares
from pife._counterfactual.normal_equations import (
    Batch,
    apply_effect_operators,
    make_batches,
    solve,
    sum_products,
)
from pife._counterfactual.precision import GlsPrecision
from pife._panel_ife.gls.shrinkage import Sigma
from pife._progress import steps
from pife._sample.regression_data import CrossProducts
from pife._typing import Bools, Floats, Ints

RHOS = (0.0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0)
_N_STEPS = 3


@dataclass(frozen=True)
class GlsImputation(Imputation):
    """The fit by GLS, whose first stage chose `rho`. Its `whitener` is H, (T - d, T)."""

    rho: float
    whitener: Floats

    def refit_without(self, entity: int) -> Refit:
        """Estimate K again, but keep rho."""
        entities = np.array([entity])
        (own,) = make_batches(self.design, entities)
        batches = [*self.batches, own.negated()]
        precision = _estimate_precision(batches, self.is_free, self.whitener)
        params = solve(sum_products(batches, precision), self.is_free)
        resid = self.design.resid(params, entities)[0]
        return Refit(resid, precision, self.design.observed_factors)


def impute_by_gls(design: Design) -> Imputation:
    """Fit the untreated rows by GLS, with one weight for each entity."""
    start = impute_by_least_squares(design.with_constant_fit_weights())
    design, batches, is_free = start.design, start.batches, start.is_free
    n_periods, n_slopes = design.observed_factors.shape
    if (
        _residual_df(batches, n_slopes) <= is_free.sum()
        or not start.effects[design.untreated].any()
    ):
        # The untreated rows are fitted exactly, and every K then gives the same effects.
        return start

    # 1. Choose rho.
    complement = np.linalg.svd(design.observed_factors)[0][:, n_slopes:n_periods].T
    whiteners = [_whitener(complement, design.times, rho) for rho in RHOS]
    criteria = [_criterion(batches, is_free, *pair) for pair in steps(whiteners, "choosing rho")]
    best = int(np.argmin(criteria))

    # 2. Estimate K, and fit once more.
    precision = _estimate_precision(batches, is_free, whiteners[best][0])
    params = solve(sum_products(batches, precision), is_free)
    incomplete = make_batches(design, np.flatnonzero((design.observed & ~design.untreated).any(1)))
    return GlsImputation(
        design=design,
        batches=batches,
        precision=precision,
        is_free=is_free,
        params=params,
        beta=start.beta + params[design.n_period_params :],
        effects=apply_effect_operators(incomplete, precision, design.resid(params)[None])[0],
        is_determined=start.is_determined,
        rho=RHOS[best],
        whitener=whiteners[best][0],
    )


def _whitener(complement: Floats, times: Ints, rho: float) -> tuple[Floats, float]:
    """Return H, and log|V|, for the rows B in `complement`."""
    distance = np.abs(times[:, None] - times)
    correlation = -distance / 2 if rho == 1 else rho**distance
    lower = np.linalg.cholesky(complement @ correlation @ complement.T)
    return np.linalg.solve(lower, complement), 2 * float(np.log(np.diag(lower)).sum())


def _criterion(batches: Sequence[Batch], is_free: Bools, whitener: Floats, log_det: float) -> float:
    """Return minus twice the restricted log likelihood under K = H'H, up to a constant."""
    precision, products, criterion = GlsPrecision(whitener.T @ whitener), np.zeros(()), 0.0
    for batch in batches:
        matrices, log_dets = precision.matrices_and_log_dets(batch.patterns)
        products = products + batch.cross_products(matrices)
        criterion += float(batch.counts @ (log_dets + log_det))
    # The Cholesky factor of the cross-products of (Z, y) ends in the square root of q.
    kept = np.append(is_free, True)
    *of_gram, of_resid = 2 * np.log(np.diag(np.linalg.cholesky(products[kept][:, kept])))
    df = _residual_df(batches, whitener.shape[1] - len(whitener)) - len(of_gram)
    return float(criterion + df * of_resid + sum(of_gram))


def _estimate_precision(batches: Sequence[Batch], is_free: Bools, whitener: Floats) -> GlsPrecision:
    """Take the EM steps, from the autoregression whose `whitener` is H."""
    n_entities = sum(int(batch.counts.sum()) for batch in batches)
    df, inverse = n_entities - batches[0].basis.shape[1], np.linalg.pinv(whitener)

    # A multiple of K gives the same theta, so this fit serves the first step too.
    products = sum_products(batches, GlsPrecision(whitener.T @ whitener))
    params = solve(products, is_free)
    n_rows = _residual_df(batches, whitener.shape[1] - len(whitener))
    variance = _sum_of_squares(products, params) / n_rows * n_entities / df
    sigma = Sigma.spherical(len(whitener), variance)
    for step in range(_N_STEPS):
        precision = GlsPrecision(whitener.T @ sigma.inverse @ whitener)
        if step:
            params = solve(sum_products(batches, precision), is_free)
        # With G = Sigma (H^+)', u_i = G P_i r_i and H C_i H' = G (K - P_i) G'.
        moments = precision.complete.copy()
        for batch in batches:
            matrices = precision.matrices(batch.patterns)
            scores = batch.times(matrices, batch.resid(params)[None])[0]
            moments += scores.T @ (scores * batch.weights[:, None]) / df
            moments -= np.tensordot(batch.counts, matrices, 1) / n_entities
        to_whitened = np.linalg.solve(sigma.inverse, inverse.T)
        sigma = Sigma.from_cross_product(df * to_whitened @ moments @ to_whitened.T, df)
    return GlsPrecision(whitener.T @ sigma.inverse @ whitener)


def _sum_of_squares(products: CrossProducts, params: Floats) -> float:
    """Return q. It is positive, even if leaving an entity out makes the fit exact."""
    return max(float(products.yy - products.xy @ params), 1e-12 * abs(float(products.yy)))


def _residual_df(batches: Sequence[Batch], n_slopes: int) -> int:
    """Return n - N d: the untreated rows, less the entities' slopes that they identify."""
    df = 0
    for batch in batches:
        n_rows = np.count_nonzero(batch.patterns.weights, axis=1)
        df += int(batch.counts @ (n_rows - n_slopes + batch.patterns.n_unidentified))
    return df
