"""Leverage corrections from the entities' moments: CR2 and the jackknife.

See "Covariances" in docs/formulas.md. In the orthonormal coordinates of `Regression`, the
eigenvalues w of an entity's A_2 are its leverage in the regressors. Shapes as in `moments`.
"""

from __future__ import annotations

import itertools

import numpy as np

from pife._absorb.projection import EXACT_FIT
from pife._regression.moments import Moments, Stack, grams
from pife._typing import Floats

ROUNDING = 1e-15
# Up to this leverage, a Taylor series is quicker than an eigendecomposition.
_SMALL_LEVERAGE = 0.25


def cr2_adjustment(stack: Stack, vectors: Floats, tolerance: float = ROUNDING) -> Floats:
    """Return g(A_2) v for vectors (n, q, Q), where g(w) = ((1 - w)^(-1/2) - 1) / w.

    The `tolerance` is for A_2 g(A_2) v, relative to v.
    """
    traces = stack.traces
    large = traces > _SMALL_LEVERAGE
    term = vectors * np.where(large, 0, 0.5)[:, None, None]
    adjusted, enough = term.copy(), tolerance * np.linalg.norm(term)
    largest = traces.max(where=~large, initial=0)
    for k in itertools.count(1):
        if not largest**2 * np.linalg.norm(term) > enough:
            break
        term = stack.times(2, term)
        term *= (2 * k + 1) / (2 * k + 2)
        adjusted += term
    if large.any():
        leverage, directions = np.linalg.eigh(grams(stack.take(large).matrices(2)))
        exact = leverage > 1 - EXACT_FIT
        sqrt_gap = np.sqrt(np.where(exact, 1, 1 - leverage))
        # Where the gap is zero so is the residual, and the generalised inverse gives g = -1.
        g = np.where(exact, -1, 1 / (sqrt_gap * (1 + sqrt_gap)))
        along = vectors[large] @ directions * g[:, None, :]
        adjusted[large] = along @ directions.transpose(0, 2, 1)
    return np.asarray(adjusted)


def cr2_scores(moments: Moments) -> Floats:
    """Return the entities' scores with CR2's correction, s_1 + A_1 g(A_2) s_2, shape (N, Q)."""

    def corrected(stack: Stack) -> Floats:
        adjusted = cr2_adjustment(stack, stack.scores(2)[:, None])
        return np.asarray(stack.scores(1) + stack.times(1, adjusted)[:, 0])

    return moments.gather(corrected)


def jackknife_shifts(moments: Moments) -> Floats:
    """Return the change in the coefficients when each entity is left out, shape (N, Q)."""

    def shifts(stack: Stack) -> Floats:
        full = grams(stack.matrices(2))
        return -np.linalg.solve(np.eye(full.shape[1]) - full, stack.scores(2)[:, :, None])[:, :, 0]

    return moments.gather(shifts)
