"""The terms of order 1/N and 1/T in the bias of PC-IFE, on a balanced panel.

Each is in the units of Z'e, so that D^-1 times it is added to the estimate.
Shapes: x (Q, N, T), errors (N, T), factors (T, K), loadings (N, K).
"""

import numpy as np

from pife._known.small_regressions import orthonormal
from pife._typing import Floats, Ints


def heteroskedasticity_terms(
    x: Floats, errors: Floats, factors: Floats, loadings: Floats
) -> Floats:
    """Return Bai's (2009) B + C, for variances that differ over entities and over periods."""
    # H = F (F'F)^-1 (L'L)^-1 L' is the product of these two, and is never formed.
    per_factor, per_loading = np.linalg.pinv(factors), np.linalg.pinv(loadings)
    squares = errors**2
    by_entity, by_period = x @ per_factor.T, x.transpose(0, 2, 1) @ per_loading.T
    by_entity -= loadings @ (per_loading @ by_entity)
    by_period -= factors @ (per_factor @ by_period)
    return np.asarray(
        np.einsum("qnk,kn,n->q", by_entity, per_loading, squares.sum(axis=1))
        + np.einsum("qtk,kt,t->q", by_period, per_factor, squares.sum(axis=0))
    )


def feedback_term(x: Floats, errors: Floats, factors: Floats, earlier: list[Ints]) -> Floats:
    """Return Moon and Weidner's (2017) term, for errors that move later regressors.

    `earlier` holds, for each lag, every period's predecessor at that lag, or -1.
    """
    span, total = orthonormal(factors), np.zeros(len(x))
    for before in earlier:
        later = np.flatnonzero(before >= 0)
        projection = np.einsum("tk,tk->t", span[later], span[before[later]])
        total += np.einsum("qnt,nt,t->q", x[:, :, later], errors[:, before[later]], projection)
    return total
