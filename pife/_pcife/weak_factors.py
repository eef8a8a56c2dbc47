"""Armstrong, Weidner and Zeleneev's estimate and intervals, which allow for weak factors.

Y and each regressor X_q are N x T matrices, net of the absorbed effects. <A, B> is the sum of
A_it B_it, and s_1(A) is the largest singular value of A. With c = 2K (sqrt(N) + sqrt(T)), the
weights A_q of coefficient q minimise

    c^2 s_1(A)^2 + <A, A>,  given <A, X_q> = 1 and <A, X_r> = 0 for every other regressor r.

The first term limits the bias from a factor that the fit misses, and the second the variance.
Starting at least squares, the estimate is updated twice:

    U = Y - X b, less its best approximation of rank K
    b_q = b_q + <A_q, U>.

With the last U, the variance of b_q is sum_i (sum_t A_qit U_it)^2, or sum_it (A_qit U_it)^2 if it
is not clustered. With W weak factors the bias is at most 2 W s_1(U) s_1(A_q), and that bound is
added to each side of the normal interval.

See "Weak factors" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pife._messages import count, warn
from pife._options import whole_number
from pife._pcife.problem import PCIFEProblem
from pife._progress import steps
from pife._sample.panel import Panel
from pife._typing import Floats
from pife.exceptions import OptionError, SpecificationWarning


@dataclass(frozen=True)
class Debiased:
    """The estimates, two kinds of standard error, and the bias that one weak factor can cause."""

    params: Floats
    robust: Floats
    clustered: Floats
    bias_per_factor: Floats


def debias(problem: PCIFEProblem, params: Floats, n_factors: int) -> Debiased:
    """Update the least-squares `params` of a balanced, unweighted problem twice."""
    data, penalty = problem.transformed, 2 * n_factors * np.sqrt(problem.shape).sum()
    # For the orthonormal regressors X R, the constraints on A_q say that <A_q, X R> is row q of R.
    weights = np.array(
        [_optimal_weights(data.exog, row, penalty) for row in steps(problem.inv_chol, "weights")]
    )

    def update(start: Floats) -> tuple[Floats, Floats]:
        resid = data.resid(problem.slopes(start))
        resid -= _low_rank_approximation(resid, n_factors)
        # By the constraints, this equals <A_q, Y - G>, where G is the approximation of rank K.
        return start + weights.reshape(len(params), -1) @ resid.ravel(), resid

    first, _ = update(params)
    second, resid = update(first)
    scores = weights * resid
    return Debiased(
        params=second,
        robust=np.linalg.norm(scores, axis=(1, 2)),
        clustered=np.linalg.norm(scores.sum(axis=2), axis=1),
        bias_per_factor=2 * np.linalg.norm(resid, 2) * np.linalg.norm(weights, 2, axis=(1, 2)),
    )


def _optimal_weights(x: Floats, target: Floats, penalty: float) -> Floats:
    """Minimise (penalty s_1(A))^2 + <A, A>, given <A, x_j> = target_j for orthonormal x (Q, N, T).

    The regressors are rotated so that A must be orthogonal to all but one of them, `own`. Let
    O(M) be M with its singular values clipped. By duality, A is a multiple of O(M) at the
    M = own - sum_r p_r others_r that minimises <O(M), M> over p.
    """
    from scipy.linalg import null_space
    from scipy.optimize import minimize

    direction = target / np.linalg.norm(target)
    own = np.tensordot(direction, x, 1)
    others = np.tensordot(null_space(direction[None]).T, x, 1)

    def log_dual_and_gradient(p: Floats) -> tuple[float, Floats]:
        matrix = own - np.tensordot(p, others, 1)
        clipped = _clip_singular_values(matrix, penalty)
        value = np.vdot(clipped, matrix)
        return np.log(value), -2 * np.tensordot(others, clipped) / value

    p = np.zeros(len(others))
    if len(others):
        p = minimize(log_dual_and_gradient, p, jac=True, method="BFGS", options={"gtol": 1e-9}).x
    clipped = _clip_singular_values(own - np.tensordot(p, others, 1), penalty)
    # The intervals are valid only if the constraints hold exactly, so impose them. An inexact
    # minimum only makes the intervals longer.
    clipped -= np.tensordot(np.tensordot(others, clipped), others, 1)
    return np.asarray(clipped * np.linalg.norm(target) / np.vdot(clipped, own))


def _clip_singular_values(matrix: Floats, penalty: float) -> Floats:
    """Lower the singular values to at most mu = max_k (s_1 + ... + s_k) / (penalty^2 + k)."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    mu = np.max(values.cumsum() / (penalty**2 + np.arange(1, len(values) + 1)))
    return np.asarray(left * np.minimum(values, mu) @ right)


def _low_rank_approximation(matrix: Floats, rank: int) -> Floats:
    """Return the best approximation of this rank, which is the truncated SVD."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left[:, :rank] * values[:rank] @ right[:rank])


def check_assumptions(panel: Panel, n_factors: int, criterion: str | None) -> None:
    """Refuse missing cells, weights or no factors; warn of a `criterion` or a lagged outcome."""
    faults = {"missing cells": not panel.balanced, "weights": panel.weighted}
    if any(faults.values()):
        raise OptionError(
            "weak_factor_intervals() is derived for a balanced panel with no weights, and this "
            f"one has {' and '.join(name for name in faults if faults[name])}. Fit a balanced, "
            "unweighted part of the data."
        )
    needed = "weak_factor_intervals() needs at least as many factors as there are, weak ones too"
    if not n_factors:
        raise OptionError(f"{needed}, and this fit has none. Refit with n_factors=1 or more.")
    if criterion:
        warn(
            f"{needed}, and {criterion}, which chose {n_factors}, tends to miss those. Give "
            "n_factors as a number, and err on the high side.",
            SpecificationWarning,
        )
    if panel.spec.formula.has_lagged_outcome:
        warn(
            "weak_factor_intervals() assumes strictly exogenous regressors, which a lagged "
            "outcome is not. Compare the intervals with those of bias_correction='dynamic'.",
            SpecificationWarning,
        )


def read_n_weak(n_weak: int | None, n_factors: int) -> int:
    """Return how many factors may be weak; by default, all."""
    if n_weak is not None and whole_number("n_weak", n_weak, 0, " or None") > n_factors:
        raise OptionError(
            f"n_weak={n_weak} is more than the fit's {count(n_factors, 'factor')}. Lower it, or "
            "refit with a larger n_factors."
        )
    return n_factors if n_weak is None else n_weak


def tabulate(
    debiased: Debiased, names: list[str], n_weak: int, alpha: float, *, clustered: bool
) -> pd.DataFrame:
    """Tabulate the estimates, with normal intervals that are widened by the bound on the bias."""
    std_errors = debiased.clustered if clustered else debiased.robust
    bound = n_weak * debiased.bias_per_factor
    margin = bound - special.ndtri(alpha / 2) * std_errors
    columns = {
        "estimate": debiased.params,
        "std_error": std_errors,
        "bias_bound": bound,
        "lower": debiased.params - margin,
        "upper": debiased.params + margin,
    }
    return pd.DataFrame(columns, names)
