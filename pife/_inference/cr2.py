"""Bell and McCaffrey's CR2 covariance, clustered by entity.

Residuals are smaller than errors, most of all where leverage is high. CR2 undoes that by
multiplying cluster g's residuals by the inverse square root of its block of I - H, where H is the
hat matrix of the regression with every dummy. With X net of the absorbed effects,

    V = (X'X)^-1 [sum_g X_g' (I - H_gg)^(-1/2) e_g e_g' (I - H_gg)^(-1/2) X_g] (X'X)^-1.

In plain NumPy, with Satterthwaite's degrees of freedom for each coefficient::

    def cr2(y, x, dummies, cluster):
        # y and cluster are (n,), x is (n, Q), and dummies (n, any) holds all that is absorbed.
        design = np.hstack([x, dummies])
        weights = np.linalg.pinv(design, rcond=1e-10)  # Each estimate is a row of this times y.
        annihilator = np.eye(len(y)) - design @ weights  # I - H
        a = np.zeros((x.shape[1], len(y), cluster.max() + 1))
        for g in np.unique(cluster):
            rows = cluster == g
            values, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
            values[values < 1e-9] = np.inf  # The generalised inverse.
            a[:, rows, g] = weights[: x.shape[1], rows] @ (vectors / np.sqrt(values)) @ vectors.T
        scores = (annihilator @ y) @ a
        o = a.transpose(0, 2, 1) @ annihilator @ a
        df = np.trace(o, axis1=1, axis2=2) ** 2 / np.sum(o**2, axis=(1, 2))
        return scores @ scores.T, df

This module gets the same scores from each entity's moments, with no T x T matrix. From here on, X
stands for the orthonormal regressors X R, so that X'X = I. Without entity effects, entity i's block
of H has two parts: X_i X_i', and its leverage h_it in the basis, which is diagonal because each
period is projected on its own. With D = diag(1 - h_it) and U = D^(-1/2) X_i,

    I - H_ii = D^(1/2) (I - U U') D^(1/2)
    (I - U U')^(-1/2) = I + U psi(U'U) U',   where psi(w) = ((1 - w)^(-1/2) - 1) / w.

Write A_p = X_i'D^(-p/2) X_i and s_p = X_i'D^(-p/2) e_i for the Q x Q and Q x 1 moments that
`_regression.moments` holds. Then U'U = A_2, and the corrected score is

    X_i' (I - U U')^(-1/2) D^(-1/2) e_i = s_1 + A_1 psi(A_2) s_2.

How close that is to the formula at the top depends on the panel:

- If h_it is the same in all of an entity's periods, as in a balanced panel, the two are equal. That
  holds with entity effects too, since X_i and e_i are orthogonal to them.
- If h_it varies, this uses a square root of I - H_ii that is not the symmetric one. Like CR2
  itself, it is unbiased if the errors are independent with equal variance.
- If h_it varies and there are entity effects, it is an approximation; see `_absorb.leverage`.

The degrees of freedom are in `satterthwaite`. `cr2_groups` has the exact formula for any panel,
and is used for clusters of several entities.

See "Covariances" in docs/formulas.md.
"""

from __future__ import annotations

import itertools

import numpy as np

from pife._absorb.projection import EXACT_FIT
from pife._regression.moments import MomentBlock, Moments
from pife._typing import Floats

ROUNDING = 1e-15
# Up to this leverage, a Taylor series for psi is quicker than an eigendecomposition.
_SMALL_LEVERAGE = 0.25


def cr2_scores(moments: Moments) -> Floats:
    """Return each entity's corrected score s_1 + A_1 psi(A_2) s_2, (N, Q)."""

    def corrected(block: MomentBlock) -> Floats:
        adjustment = cr2_adjustment(block, block.scores(2)[:, None])
        return np.asarray(block.scores(1) + block.times(1, adjustment)[:, 0])

    return moments.by_entity(corrected)


def cr2_adjustment(block: MomentBlock, vectors: Floats, tolerance: float = ROUNDING) -> Floats:
    """Return psi(A_2) v for each of n entities and each of its q vectors (n, q, Q).

    The `tolerance` bounds the error in A_2 psi(A_2) v, relative to v.
    """
    traces = block.traces
    large = traces > _SMALL_LEVERAGE

    # For most entities the series psi(w) = 1/2 + 3/8 w + 5/16 w^2 + ... converges in a few terms.
    term = vectors * np.where(large, 0, 0.5)[:, None, None]
    adjusted, enough = term.copy(), tolerance * np.linalg.norm(term)
    largest = traces.max(where=~large, initial=0)
    for k in itertools.count(1):
        if not largest**2 * np.linalg.norm(term) > enough:
            break
        term = block.times(2, term)
        term *= (2 * k + 1) / (2 * k + 2)
        adjusted += term

    # For the others, A_2 = SS' has the eigenvalues w, and psi(A_2) = I / 2 + S g(w) S', where
    # g(w) = (psi(w) - 1/2) / w. That needs no eigenvector for w = 0.
    if large.any():
        w, factor = block.take(large).spectrum()
        is_one = w > 1 - EXACT_FIT
        root = np.sqrt(np.where(is_one, 1, 1 - w))
        # Where w is one the residual is zero, and the generalised inverse gives psi = -1.
        g = np.where(is_one, -1.5, (2 + root) / (2 * root * (1 + root) ** 2))
        some = vectors[large]
        adjusted[large] = some / 2 + (some @ factor * g[:, None, :]) @ factor.transpose(0, 2, 1)
    return np.asarray(adjusted)
