"""Minimise with no gaps: the SSR at any slopes is a sum of eigenvalues.

All the work is on cross-products over the longer side, so after one pass over the
data a step costs one eigendecomposition of size m = min(N, T).
See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._memory import require_memory
from pife._pcife.search import TOLERANCE, Minimum
from pife._sample.regression_data import (
    RegressionData,
    gram_matrix,
    products_of_columns,
)
from pife._typing import Floats

_MOST_STEPS = 200
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class _Point:
    """E = y - x'b at some slopes: `cross` (Q + 1, m, m) holds E'X_q, and the rest is of E'E."""

    slopes: Floats
    cross: Floats
    values: Floats
    vectors: Floats


class BalancedMinimiser:
    """A `Minimiser` for a full grid with one weight per entity."""

    def __init__(self, rows: Floats, sqrt_weights: Floats, bound: float) -> None:
        self.bound = bound
        self._sqrt_weights = sqrt_weights
        self._transposed = rows.shape[2] > rows.shape[1]
        self._rows = rows.transpose(0, 2, 1) if self._transposed else rows
        size, n, m = self._rows.shape
        require_memory(
            2 * (size * m) ** 2,
            f"PCIFE with {size - 1:,} regressors over {m:,} by {n:,} cells",
            "Use fewer regressors.",
        )
        self._products = products_of_columns(self._rows)
        self._traces = np.einsum("qrtt->qr", self._products)[:-1, :-1]

    @property
    def affordable_starts(self) -> int:
        size, _, m = self._rows.shape
        return int(np.clip(1e7 / (m**3 + (size * m) ** 2), 5, 100))

    def patience(self, n_factors: int) -> int:  # noqa: ARG002
        return _MOST_STEPS

    def minimise(self, n_factors: int, start: Floats, *, rough: bool = False) -> Minimum:  # noqa: ARG002
        point, converged = self._at(start), False
        for _ in range(_MOST_STEPS):
            ssr, rounding = point.values[n_factors:].sum(), 1e-14 * point.values.sum()
            gradient, step = self._newton_step(point, n_factors)
            converged = gradient @ step <= TOLERANCE * (ssr + rounding)
            for _ in range(_MOST_HALVINGS):
                trial = self._at(point.slopes + step)
                if trial.values[n_factors:].sum() <= ssr + rounding:
                    point = trial
                    break
                step /= 2
            if abs(point.slopes[0]) > self.bound:
                converged = False
                break
            if converged or point is not trial:
                break
        ssr = point.values[n_factors:].sum()
        return Minimum(point.slopes, float(ssr), bool(converged), point.vectors[:, :n_factors])

    def resume(self, end: Minimum) -> Minimum:
        return end

    def unexplained(self, slopes: Floats, most: int) -> Floats:
        squares = np.linalg.svd(RegressionData(self._rows).resid(slopes), compute_uv=False) ** 2
        return np.append(np.cumsum(squares[::-1])[::-1], np.zeros(most))[: most + 1]

    def components(self, minimum: Minimum) -> tuple[Floats, Floats]:
        short = minimum.directions
        long = RegressionData(self._rows @ short).resid(minimum.slopes)
        factors, loadings = (long, short) if self._transposed else (short, long)
        return factors, loadings / self._sqrt_weights

    def _at(self, slopes: Floats) -> _Point:
        cross = RegressionData(self._products).resid(slopes)
        values, vectors = np.linalg.eigh(RegressionData(cross).resid(slopes))
        return _Point(slopes, cross, np.maximum(values[::-1], 0), vectors[:, ::-1])

    def _newton_step(self, point: _Point, k: int) -> tuple[Floats, Floats]:
        """Return Z'e and Newton's step; where the SSR is not convex, the step D^-1 Z'e."""
        used, rest = point.vectors[:, :k], point.vectors[:, k:]
        cross, values = point.cross[:-1], point.values
        forward, backward = used.T @ cross, used.T @ cross.transpose(0, 2, 1)
        gradient = np.einsum("qtt->q", cross) - np.einsum("qkt,tk->q", forward, used)
        off_factors = self._traces - np.tensordot(self._products[:-1, :-1], used @ used.T, 2)
        forward, backward = forward @ rest, backward @ rest
        floor = 1e-14 * values[0] + np.finfo(float).tiny
        gaps = np.maximum(values[:k, None] - values[k:], floor)
        hessian = off_factors - gram_matrix((forward + backward) / np.sqrt(gaps))
        if np.linalg.eigvalsh(hessian)[0] <= 1e-14:
            hessian = off_factors - gram_matrix(
                forward / np.sqrt(np.maximum(values[:k, None], floor))
            )
        return gradient, np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
