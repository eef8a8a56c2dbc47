"""Project on all grids of the form a_i'g_t + l_i'h_t, with g and l known and a and h free.

With g the factors and l the loadings this is the tangent space of the common component,
and what it leaves of the regressors is Bai's Z. With ones it gives the additive effects.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pife._chunks import chunks
from pife._known.small_regressions import orthonormal, pseudo_roots, solve_rows, weighted_grams
from pife._memory import require_memory
from pife._typing import Floats


class Tangent(Protocol):
    """A projection with `rank` free parameters."""

    @property
    def rank(self) -> int:
        """The number of free parameters."""

    def fit(self, values: Floats) -> Floats:
        """Fit values (N, T) scaled by the root weights; the fit is unscaled, with no gaps."""


def build_tangent(root_weights: Floats, factors: Floats, loadings: Floats) -> Tangent:
    """Build the projection from root weights (N, T or 1), g (T, k) and l (N, j)."""
    if root_weights.shape[1] == 1:
        return _Separable(root_weights, orthonormal(factors), orthonormal(loadings * root_weights))
    factors, loadings = orthonormal(factors), orthonormal(loadings)
    if len(factors) > len(loadings):
        return _Joint.build(root_weights.T, loadings, factors, transposed=True)
    return _Joint.build(root_weights, factors, loadings, transposed=False)


def residuals(
    tangent: Tangent, root_weights: Floats, rows: Floats, out: Floats | None = None
) -> Floats:
    """Return what the projection leaves of each of rows (k, N, T), in `out` if it is given."""
    out = np.empty(rows.shape) if out is None else out
    for grid, left in zip(rows, out, strict=True):
        np.multiply(tangent.fit(grid), -root_weights, out=left)
        left += grid
    return out


@dataclass(frozen=True)
class _Separable:
    """With no gaps and one weight per entity, the two sides are projected in turn."""

    scale: Floats
    factors: Floats
    loadings: Floats

    @property
    def rank(self) -> int:
        (n_periods, k), (n_entities, j) = self.factors.shape, self.loadings.shape
        return int(n_entities * k + n_periods * j - k * j)

    def fit(self, values: Floats) -> Floats:
        by_entity, by_period = values @ self.factors, self.loadings.T @ values
        by_period -= by_period @ self.factors @ self.factors.T
        left = np.hstack([by_entity, self.loadings]) / self.scale
        return left @ np.vstack([self.factors.T, by_period])


@dataclass(frozen=True)
class _Joint:
    """Solves for the shorter side's coefficients, with the longer side's eliminated.

    Shapes: n rows on the longer side and m on the shorter, g (m, k) and l (n, j).
    """

    scale: Floats
    g: Floats
    loadings: Floats
    roots: Floats
    inverse_root: Floats
    transposed: bool

    @classmethod
    def build(cls, scale: Floats, g: Floats, loadings: Floats, *, transposed: bool) -> _Joint:
        roots = pseudo_roots(weighted_grams(scale**2, g))
        matrix, diagonal = eliminated_hessian(scale, g, loadings, roots)
        lengths = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        values, vectors = np.linalg.eigh(matrix / lengths / lengths[:, None])
        kept = values > 1e-10
        inverse_root = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
        return cls(scale, g, loadings, roots, inverse_root, transposed)

    @property
    def rank(self) -> int:
        return int(self.roots.any(axis=1).sum() + self.inverse_root.shape[1])

    def fit(self, values: Floats) -> Floats:
        values = values.T if self.transposed else values
        left = values - self.scale * self._fit_rows(values)
        cross = ((left * self.scale).T @ self.loadings).ravel()
        h = (self.inverse_root @ (cross @ self.inverse_root)).reshape(
            len(self.g), self.loadings.shape[1]
        )
        fit = self.loadings @ h.T
        fit += self._fit_rows(values - self.scale * fit)
        return fit.T if self.transposed else fit

    def _fit_rows(self, values: Floats) -> Floats:
        return solve_rows(self.roots, (values * self.scale) @ self.g) @ self.g.T


def eliminated_hessian(
    scale: Floats,
    g: Floats,
    loadings: Floats,
    roots: Floats,
    regressors: Floats | None = None,
    curvature: tuple[Floats, int] | None = None,
) -> tuple[Floats, Floats]:
    """Return half the Hessian of the SSR in (h, b) once every a_i is minimised out.

    h (m, j) is flattened by rows, and b goes with `regressors` (Q, n, m). `curvature` gives
    the residuals (n, m) and the number of leading columns that h shares with g; without
    it the matrix is Gauss and Newton's. Also returns the diagonal before elimination.
    """
    (n, j), (m, k) = loadings.shape, g.shape
    x = np.empty((0, n, m)) if regressors is None else regressors
    size = m * j + len(x)
    require_memory(
        4 * size**2,
        f"Fitting {j} factors or effects over {m:,} by {n:,} cells with gaps or weights",
        "Use fewer factors.",
    )
    matrix = np.zeros((size, size))
    blocks = np.arange(m * j).reshape(m, j)
    matrix[blocks[:, :, None], blocks[:, None, :]] = weighted_grams(scale.T**2, loadings)
    matrix[m * j :, : m * j] = ((x * scale).transpose(0, 2, 1) @ loadings).reshape(len(x), m * j)
    matrix[: m * j, m * j :] = matrix[m * j :, : m * j].T
    matrix[m * j :, m * j :] = np.tensordot(x, x, axes=([1, 2], [1, 2]))
    diagonal = np.diag(matrix).copy()
    for rows in chunks(n, k * size // 8):
        own = roots[rows].transpose(0, 2, 1)
        units = own @ g.T * scale[rows, None, :]
        coupling = (units * scale[rows, None, :])[..., None] * loadings[rows, None, None, :]
        if curvature is not None:
            errors, shared = curvature
            coupling[..., :shared] -= (errors[rows] * scale[rows])[:, None, :, None] * own[
                :, :, None, :shared
            ]
        parts = [coupling.reshape(len(own), k, m * j), units @ x[:, rows].transpose(1, 2, 0)]
        flat = np.concatenate(parts, axis=2).reshape(len(own) * k, size)
        matrix -= flat.T @ flat
    return matrix, diagonal
