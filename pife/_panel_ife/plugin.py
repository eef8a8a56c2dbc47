"""The plug-in estimate of the limiting covariance in the paper's Theorem 3.1.

The residuals of PanelIFE estimate gamma_i'f_t + u_it. Estimated factors split them into those two
parts, and each gives one term of the sandwich:

    V = (X'X)^-1 [sum_i g_i g_i' + W] (X'X)^-1,        g_i = sum_t x_it gamma_i'f_t.

The first term is the paper's V_Gamma. W is its V_u: the Bartlett long-run variance of x_it u_it
within entity, scaled for the degrees of freedom that the split uses. The reference is the normal.

By default the factors are principal components of the residuals and the projected regressors, so V
depends on nothing that the model absorbs. With `n_factors` they are the paper's projected principal
components. Those are estimated from the absorbed effects, so even adding a constant to y changes V.

Shapes: N entities, T periods, Q regressors, K factors, k observed factors, and a basis of rank L.
See "Covariances" in docs/formulas.md.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pife._absorb.absorber import working_copies
from pife._absorb.small_regressions import pseudo_inverse_choleskys, solve_each
from pife._inference.conventional import choose_bandwidth, long_run_variance
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import Inference, Student
from pife._messages import count
from pife._panel_ife.fit import InMemoryFit, PanelIFEFit
from pife._panel_ife.projected_pca import projected_pca
from pife._regression.regression import Assumption
from pife._typing import Floats, Ints
from pife.exceptions import IdentificationError

# The default takes this many factors more than IC2 finds. A factor too many makes the intervals a
# little longer, whereas one too few makes them too short, and IC2 misses factors in short panels.
_EXTRA_FACTORS = 1
# The default's factors leave the errors at least this share of the residuals' degrees of freedom.
_LEAST_DF_SHARE = 0.25
# An eigenvalue below this share of the sum of all is rounding error.
_ZERO_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class Plugin(Covariance[PanelIFEFit]):
    """The paper's limiting covariance, with `n_factors` factors and a Bartlett `bandwidth`."""

    assumes = Assumption.LEAST_SQUARES
    needs_rows = True

    n_factors: int | None = None
    bandwidth: int | None = None

    def estimate(self, fit: PanelIFEFit, _inputs: CovarianceInputs, /) -> Inference:
        fit = fit.in_memory("cov_type='plugin'")
        copies = working_copies(fit.absorber.effects, fit.absorber.layout) + 2 * len(fit.params) + 3
        floats = 5 * _gram_size(fit) ** 2 if self.n_factors is None else 0
        with fit.sample.memory.reserve("The plug-in covariance", copies=copies, floats=floats):
            return self._estimate(fit)

    def _estimate(self, fit: InMemoryFit) -> Inference:
        bandwidth, layout = choose_bandwidth(self.bandwidth, fit.calendar), fit.absorber.layout
        if self.n_factors is None:
            factors = _factors_of_residuals_and_regressors(fit)
            gamma_f = _fit_residuals_on(factors, fit)
            df_errors = _df_after_factors_and_loadings(fit, factors.shape[1])
            described = f"{count(factors.shape[1], 'factor')} of the residuals and regressors"
        else:
            gamma_f, df_errors = _split_by_projected_pca(fit, self.n_factors)
            described = count(self.n_factors, "factor")

        x, errors = fit.rows.exog, fit.rows.resid - gamma_f
        g = np.column_stack([layout.sum_by_entity(values, gamma_f) for values in x])
        w = long_run_variance(layout, x * errors, fit.calendar, "bartlett", bandwidth)
        cov = fit.sandwich(g.T @ g + w * fit.nobs_with_residuals / df_errors)
        note = f"Plug-in covariance: {described}, Bartlett bandwidth {bandwidth}."
        return Student.of(cov, "Plug-in", np.inf, note)


def _factors_of_residuals_and_regressors(fit: InMemoryFit) -> Floats:
    """Return the default's factors (T, K), as orthonormal columns. K may be zero.

    The regressors are included because a weak gamma_i'f_t cannot be found in the residuals alone,
    and it adds to the variance only as far as the regressors share its factors.

    Bai and Ng's (2002) criterion for a matrix of n rows and t columns is

        IC2(K) = log(the sum of squares that K factors leave) + K (n + t) / (n t) log min(n, t).

    Here n = (Q + 1)(N - L) and t = T - k, the dimensions that the projection leaves.
    """
    most = _most_factors(fit)
    if not most:
        return np.empty((fit.absorber.layout.n_periods, 0))
    eigenvalues, factors = _principal_components(fit, most)
    most, total = factors.shape[1], eigenvalues.sum()
    left = np.maximum(total - np.cumsum([0, *eigenvalues[:most]]), _ZERO_EIGENVALUE * total)
    n = (len(fit.params) + 1) * max(int(fit.has_residuals.sum()) - fit.basis_rank, 1)
    t = _n_free_periods(fit)
    criterion = np.log(left) + np.arange(most + 1) * (n + t) / (n * t) * math.log(min(n, t))
    return factors[:, : int(criterion.argmin()) + _EXTRA_FACTORS]


def _most_factors(fit: InMemoryFit) -> int:
    """Return the cap on K: half the mean of `_free_rows`, or fewer if entities are scarce."""
    half = int(_free_rows(fit).sum()) // (2 * max(int(fit.has_residuals.sum()), 1))
    for n_factors in range(1, half + 1):
        if _df_after_factors_and_loadings(fit, n_factors) < _LEAST_DF_SHARE * fit.df_resid:
            return n_factors - 1
    return half


def _principal_components(fit: InMemoryFit, most: int) -> tuple[Floats, Floats]:
    """Return the eigenvalues of S'S, largest first, and up to `most` eigenvectors (T, K).

    S ((Q + 1) N, T) stacks the regressors and the residuals, each with a sum of squares of one, and
    with zero in a missing cell. The regressors are orthonormal, so S'S is the same for any linear
    recombination of them. The smaller of S'S and SS' is decomposed.
    """
    layout, resid = fit.absorber.layout, fit.rows.resid
    variables = [*fit.rows.exog, resid / (np.linalg.norm(resid) or 1)]
    blocks = [layout.matrix(values) for values in variables]
    is_sparse, is_wide = sparse.issparse(blocks[0]), _gram_size(fit) < layout.n_periods
    if is_wide:
        stacked = sparse.vstack(blocks) if is_sparse else np.vstack(blocks)
        gram = stacked @ stacked.T
    else:
        gram = sum(block.T @ block for block in blocks)
    eigenvalues, vectors = np.linalg.eigh(gram.toarray() if is_sparse else gram)
    eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    # The eigenvectors of a zero eigenvalue are arbitrary.
    most = min(most, int((eigenvalues > _ZERO_EIGENVALUE * eigenvalues.sum()).sum()))
    if is_wide:
        return eigenvalues, stacked.T @ (vectors[:, :most] / np.sqrt(eigenvalues[:most]))
    return eigenvalues, vectors[:, :most].copy()


def _gram_size(fit: InMemoryFit) -> int:
    """Return the order of the matrix that `_principal_components` decomposes."""
    return min((len(fit.params) + 1) * fit.n_entities, fit.absorber.layout.n_periods)


def _fit_residuals_on(factors: Floats, fit: InMemoryFit) -> Floats:
    """Return gamma_i'f_t, times the square-root weights, for orthonormal `factors` (T, K).

    It is the fit of each entity's weighted regression of its residuals on the factors, with any
    observed factors partialled out. Chunks of entities keep N matrices of K x K out of memory.
    """
    layout, entity_slopes = fit.absorber.layout, fit.absorber.entity_slopes
    if layout.has_identical_periods or not factors.size:
        # Like the rows of which they are components, these are orthogonal to any observed factors.
        return layout.product(layout.matrix(fit.rows.resid) @ factors, factors)
    resid, sqrt_weights = layout.flat(fit.rows.resid), layout.flat(layout.sqrt_weights)
    gamma_f, entity_weights = np.zeros(resid.shape), layout.entity_weights
    for entities, positions, periods in layout.chunks_of_equal_length(
        np.flatnonzero(fit.has_residuals), 4 * (factors.shape[1] + fit.n_entity_slopes)
    ):
        scale = sqrt_weights[positions, None]
        observed = scale * entity_slopes.observed_factors[periods]
        observed = observed @ entity_slopes.inv_chols[entities]
        columns = scale * factors[periods]
        columns -= observed @ (observed.transpose(0, 2, 1) @ columns)
        # A factor may be mere rounding error in an entity's periods. Its size is therefore judged
        # against the entity's weight, which is its sum of squares if every period is observed.
        inv_chols = pseudo_inverse_choleskys(
            columns.transpose(0, 2, 1) @ columns, entity_weights[entities]
        )
        loadings = solve_each(inv_chols, np.einsum("ntk,nt->nk", columns, resid[positions]))
        gamma_f[positions] = np.einsum("ntk,nk->nt", columns, loadings)
    return gamma_f.reshape(layout.shape)


def _split_by_projected_pca(fit: InMemoryFit, n_factors: int) -> tuple[Floats, int]:
    """Return the paper's gamma_i'f_t times square-root weights, and u's degrees of freedom."""
    pca = projected_pca(fit, n_factors)
    df_errors = _df_after_loadings(fit, n_factors)
    if df_errors < 1:
        raise IdentificationError(
            f"With {count(n_factors, 'factor')}, no degrees of freedom are left for the "
            "errors. Lower n_factors, or use cov_type='clustered'."
        )
    gamma_f = fit.absorber.layout.product(pca.loadings - pca.explained, pca.factors)
    # It is projected like the residuals that it is part of, which matters only if unbalanced.
    fit.absorber.remove(gamma_f)
    return gamma_f, df_errors


def _df_after_loadings(fit: InMemoryFit, n_factors: int) -> int:
    """Return the errors' degrees of freedom when only the loadings are fitted to residuals."""
    # Each loading costs an entity one row, but the part in the basis is in df_resid already.
    n_loadings = np.minimum(_free_rows(fit), n_factors).sum() - n_factors * fit.basis_rank
    return fit.df_resid - max(int(n_loadings), 0)


def _df_after_factors_and_loadings(fit: InMemoryFit, n_factors: int) -> int:
    """Return the errors' degrees of freedom when the factors too are fitted to the residuals.

    The factors have K (T - k) elements, of which K^2 are a normalisation. In a balanced panel that
    leaves (N - L - K)(T - k - K) - Q.
    """
    n_elements = n_factors * max(_n_free_periods(fit) - n_factors, 0)
    return _df_after_loadings(fit, n_factors) - n_elements


def _free_rows(fit: InMemoryFit) -> Ints:
    """Return each entity's number of rows, less its entity-specific slopes, (N,)."""
    return np.asarray(fit.absorber.layout.rows_per_entity - fit.absorber.entity_slopes.ranks)


def _n_free_periods(fit: InMemoryFit) -> int:
    """Return T - k, not counting the periods that the basis fits exactly."""
    n_with_residuals = (fit.entities_per_period > fit.absorber.projection.ranks).sum()
    return max(int(n_with_residuals) - fit.n_entity_slopes, 1)
