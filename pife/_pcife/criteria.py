"""Criteria for the number of factors: Bai and Ng's, Ahn and Horenstein's, and Onatski's.

Let n be the number of rows, which is NT in a balanced panel, and let C = min(N, T). At given
coefficients, V(k) is the least sum of squared residuals (SSR) with k factors, divided by n. The
differences v_k = V(k - 1) - V(k) are eigenvalues in a balanced panel. Each criterion chooses a k
from 0 up to a cap.

Bai and Ng's criteria minimise

    PCj(k)  = V(k) + V(cap) k g_j
    ICj(k)  = log V(k) + k g_j
    BIC3(k) = V(k) + V(cap) k (N + T - k) log(n) / n,

with g_1 = (N + T) / n log(n / (N + T)), g_2 = (N + T) / n log(C), and g_3 = log(C) / C.

Ahn and Horenstein's eigenvalue ratio and growth ratio maximise

    ER(k) = v_k / v_(k+1)
    GR(k) = log[V(k - 1) / V(k)] / log[V(k) / V(k + 1)],

with a mock eigenvalue v_0 = V(0) / log(C), so that the answer can be zero.

See "PCIFE" in docs/formulas.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from pife._typing import Floats

CRITERIA = ("PC1", "PC2", "PC3", "IC1", "IC2", "IC3", "BIC3", "ER", "GR", "ED")
# The number of eigenvalues beyond the cap that Onatski's criterion reads. The others read one.
ED_EXTRA_EIGENVALUES = 5


@dataclass(frozen=True)
class CriterionChoice:
    """The number of factors that a `criterion` has `chosen`, up to its `cap`."""

    criterion: str
    cap: int
    chosen: int


def apply_criterion(criterion: str, ssrs: Floats, shape: tuple[int, int], nobs: int) -> int:
    """Choose K by any criterion but ED, from the SSR with 0, 1, ..., cap + 1 factors."""
    # Below this floor an SSR is rounding error, and one more factor gains nothing.
    mean_squares = np.maximum(ssrs, 1e-24 * ssrs[0]) / nobs
    min_n_t, n_plus_t = min(shape), sum(shape)
    if criterion in {"ER", "GR"}:
        mock_eigenvalue = mean_squares[0] / math.log(max(min_n_t, 2))
        sums = np.append(mean_squares[0] + mock_eigenvalue, mean_squares)
        decreases = np.maximum(-np.diff(sums if criterion == "ER" else np.log(sums)), 1e-200)
        return int(np.argmax(decreases[:-1] / decreases[1:]))
    mean_squares = mean_squares[:-1]
    k = np.arange(len(mean_squares))
    penalty = {
        "1": n_plus_t / nobs * math.log(nobs / n_plus_t),
        "2": n_plus_t / nobs * math.log(min_n_t),
        "3": math.log(min_n_t) / min_n_t,
    }[criterion[-1]] * k
    if criterion == "BIC3":
        penalty = k * (n_plus_t - k) * math.log(nobs) / nobs
    if criterion.startswith("IC"):
        return int(np.argmin(np.log(mean_squares) + penalty))
    return int(np.argmin(mean_squares + mean_squares[-1] * penalty))


def edge_distribution(ssrs: Floats) -> int:
    """Choose K by Onatski's (2010) ED, from the SSR with 0, 1, ..., cap + 5 factors.

    Starting at j = cap + 1, regress v_j, ..., v_(j+4) on a constant and (j - 1)^(2/3), ...,
    (j + 3)^(2/3). K is the largest k up to the cap with v_k - v_(k+1) >= 2 |slope|, or zero if
    there is none. Repeat from j = K + 1 until a j recurs.
    """
    # In an unbalanced panel the differences need not be in descending order, as eigenvalues are.
    eigenvalues = np.sort(-np.diff(ssrs))[::-1]
    cap = len(eigenvalues) - ED_EXTRA_EIGENVALUES
    eigengaps, tried = -np.diff(eigenvalues[: cap + 1]), list[int]()
    chosen = cap
    while chosen not in tried:
        tried.append(chosen)
        beyond = np.arange(chosen, chosen + ED_EXTRA_EIGENVALUES)
        slope = np.polyfit(beyond ** (2 / 3), eigenvalues[beyond], 1)[0]
        # A difference that is only rounding error marks no factor, however small the slope is.
        is_large = eigengaps >= max(2 * abs(slope), 1e-12 * eigenvalues[0])
        chosen = int(np.flatnonzero(is_large).max(initial=-1)) + 1
    return chosen
