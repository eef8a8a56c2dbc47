"""Armstrong, Weidner and Zeleneev's estimate, whose bias is bounded even if factors are weak.

See "Weak factors" in docs/formulas.md. Shapes: N entities, T periods, Q regressors.

Intervals for PC-IFE that allow for weak factors, and where their theory does not hold.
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
from pife._sample.regression_data import (
    RegressionData,
)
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
    """Take two steps from the least-squares `params` of a balanced, unweighted problem."""
    rows, size = problem.rows, len(params)
    penalty = 2 * n_factors * np.sqrt(problem.shape).sum()
    weights = np.array(
        [_weights(rows[:-1], row, penalty) for row in steps(problem.inv_chol, "weights")]
    )

    def step(start: Floats) -> tuple[Floats, Floats]:
        errors = RegressionData(rows).resid(
            np.linalg.solve(problem.inv_chol, start - problem.pooled)
        )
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


def check_fit(panel: Panel, n_factors: int, criterion: str | None) -> None:
    """Refuse gaps, weights and no factors; warn of a `criterion`, and of a lagged outcome."""
    faults = {"gaps": not panel.balanced, "weights": panel.weighted}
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
    found: Debiased, names: list[str], n_weak: int, alpha: float, *, clustered: bool
) -> pd.DataFrame:
    """Widen the normal interval by the bound on the bias."""
    std_errors = found.clustered if clustered else found.robust
    bound = n_weak * found.bias_per_factor
    margin = bound - special.ndtri(alpha / 2) * std_errors
    columns = {
        "estimate": found.params,
        "std_error": std_errors,
        "bias_bound": bound,
        "lower": found.params - margin,
        "upper": found.params + margin,
    }
    return pd.DataFrame(columns, names)
