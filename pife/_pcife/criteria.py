"""Criteria for the number of factors: Bai and Ng's, Ahn and Horenstein's, and Onatski's.

See "PCIFE" in docs/formulas.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from pife._typing import Floats

CRITERIA = ("PC1", "PC2", "PC3", "IC1", "IC2", "IC3", "BIC3", "ER", "GR", "ED")
# How many eigenvalues beyond the cap Onatski's criterion reads; the others read one.
ED_MARGIN = 5


@dataclass(frozen=True)
class Choice:
    """The number of factors that a `criterion` has `chosen`, up to its `cap`."""

    criterion: str
    cap: int
    chosen: int


def choose(criterion: str, unexplained: Floats, shape: tuple[int, int], nobs: int) -> int:
    """Choose K up to a cap, from the SSR with 0, 1, ..., cap + 1 factors.

    With gaps, the number of rows stands for NT.
    """
    # Below this floor an SSR is rounding, and one more factor gains nothing.
    mean_squares = np.maximum(unexplained, 1e-24 * unexplained[0]) / nobs
    shorter, both = min(shape), sum(shape)
    if criterion in {"ER", "GR"}:
        # A mock eigenvalue before the first lets the answer be zero.
        mock = mean_squares[0] / math.log(max(shorter, 2))
        sums = np.append(mean_squares[0] + mock, mean_squares)
        gains = np.maximum(-np.diff(sums if criterion == "ER" else np.log(sums)), 1e-200)
        return int(np.argmax(gains[:-1] / gains[1:]))
    mean_squares = mean_squares[:-1]
    k = np.arange(len(mean_squares))
    penalty = {
        "1": both / nobs * math.log(nobs / both),
        "2": both / nobs * math.log(shorter),
        "3": math.log(shorter) / shorter,
    }[criterion[-1]] * k
    if criterion == "BIC3":
        penalty = k * (both - k) * math.log(nobs) / nobs
    if criterion.startswith("IC"):
        return int(np.argmin(np.log(mean_squares) + penalty))
    return int(np.argmin(mean_squares + mean_squares[-1] * penalty))


def edge_distribution(unexplained: Floats) -> int:
    """Choose K by Onatski's (2010) ED, from the SSR with 0, 1, ..., cap + 5 factors."""
    # With gaps the gains need not fall, as eigenvalues do.
    values = np.sort(-np.diff(unexplained))[::-1]
    cap = len(values) - ED_MARGIN
    gaps, tried = -np.diff(values[: cap + 1]), list[int]()
    chosen = cap
    while chosen not in tried:
        tried.append(chosen)
        beyond = np.arange(chosen, chosen + ED_MARGIN)
        slope = np.polyfit(beyond ** (2 / 3), values[beyond], 1)[0]
        # A gap that is rounding marks no factor, however flat the rest.
        clear = gaps >= max(2 * abs(slope), 1e-12 * values[0])
        chosen = int(np.flatnonzero(clear).max(initial=-1)) + 1
    return chosen
