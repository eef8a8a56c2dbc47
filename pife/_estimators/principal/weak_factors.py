"""Armstrong, Weidner and Zeleneev's estimate, whose bias is bounded even if factors are weak.

See "Weak factors" in docs/formulas.md. Shapes: N entities, T periods, Q regressors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.principal.problem import PrincipalProblem
from pife._estimators.regression import combine
from pife._progress import steps
from pife._typing import Floats


@dataclass(frozen=True)
class Debiased:
    """The estimates, two kinds of standard error, and the bias that one weak factor can cause."""

    params: Floats
    robust: Floats
    clustered: Floats
    bias_per_factor: Floats


def debias(problem: PrincipalProblem, params: Floats, n_factors: int) -> Debiased:
    """Take two steps from the least-squares `params` of a balanced, unweighted problem."""
    rows, size = problem.rows, len(params)
    penalty = 2 * n_factors * np.sqrt(problem.shape).sum()
    weights = np.array(
        [_weights(rows[:-1], row, penalty) for row in steps(problem.root, "weights")]
    )

    def step(start: Floats) -> tuple[Floats, Floats]:
        errors = combine(rows, np.linalg.solve(problem.root, start - problem.pooled))
        errors -= _best_of_rank(errors, n_factors)
        # As <A_q, X_r> is one or zero, <A_q, Y - G> is the start plus this.
        return start + weights.reshape(size, -1) @ errors.ravel(), errors

    first, _ = step(params)
    second, errors = step(first)
    terms = weights * errors
    return Debiased(
        params=second,
        robust=np.linalg.norm(terms, axis=(1, 2)),
        clustered=np.linalg.norm(terms.sum(axis=2), axis=1),
        bias_per_factor=2 * np.linalg.norm(errors, 2) * np.linalg.norm(weights, 2, axis=(1, 2)),
    )


def _weights(x: Floats, target: Floats, penalty: float) -> Floats:
    """Minimise (penalty s1(A))^2 + <A, A>, given <A, x_j> = target_j for orthonormal x."""
    from scipy.linalg import null_space
    from scipy.optimize import minimize

    direction = target / np.linalg.norm(target)
    own = np.tensordot(direction, x, 1)
    others = np.tensordot(null_space(direction[None]).T, x, 1)

    def log_of_dual(slopes: Floats) -> tuple[float, Floats]:
        matrix = own - np.tensordot(slopes, others, 1)
        clipped = _clipped(matrix, penalty)
        value = np.vdot(clipped, matrix)
        return np.log(value), -2 * np.tensordot(others, clipped) / value

    slopes = np.zeros(len(others))
    if len(others):
        slopes = minimize(log_of_dual, slopes, jac=True, method="BFGS", options={"gtol": 1e-9}).x
    clipped = _clipped(own - np.tensordot(slopes, others, 1), penalty)
    # The intervals need the constraints to hold exactly; the minimum only makes them short.
    clipped -= np.tensordot(np.tensordot(others, clipped), others, 1)
    return np.asarray(clipped * np.linalg.norm(target) / np.vdot(clipped, own))


def _clipped(matrix: Floats, penalty: float) -> Floats:
    """Lower the singular values to the level mu."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    level = np.max(values.cumsum() / (penalty**2 + np.arange(1, len(values) + 1)))
    return np.asarray(left * np.minimum(values, level) @ right)


def _best_of_rank(matrix: Floats, rank: int) -> Floats:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left[:, :rank] * values[:rank] @ right[:rank])
