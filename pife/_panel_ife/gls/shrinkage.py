"""The errors' covariance over periods, by Ledoit and Wolf's (2022) quadratic-inverse shrinkage.

See "GLS" in docs/formulas.md. Shapes: n entities, p directions in time, m degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._typing import Floats

# An eigenvalue below this share of the largest is rounding.
_ZERO = 1e-13


@dataclass(frozen=True)
class Sigma:
    """A covariance, up to scale: `values` along `vectors` (p, r), and `rest` elsewhere."""

    vectors: Floats
    values: Floats
    rest: float = 1.0

    @classmethod
    def identity(cls, p: int) -> Sigma:
        return cls(np.eye(p), np.ones(p))

    @classmethod
    def from_cross(cls, cross: Floats, m: int) -> Sigma:
        """Shrink the residuals' cross-product (p, p)."""
        values, vectors = np.linalg.eigh(cross / m)
        return cls(vectors, shrink(values, m))

    @classmethod
    def from_paths(cls, errors: Floats, m: int) -> Sigma:
        """Do the same from the residuals (n, p), with no p x p matrix where n is the smaller."""
        n, p = errors.shape
        if n >= p:
            return cls.from_cross(errors.T @ errors, m)
        vectors, lengths, _ = np.linalg.svd(errors.T, full_matrices=False)
        shrunk = shrink(np.append(np.zeros(p - n), lengths[::-1] ** 2 / m), m)
        return cls(vectors[:, ::-1], shrunk[p - n :], shrunk[0])

    @property
    def inverse(self) -> Floats:
        """The inverse, (p, p)."""
        root = self.whiten(np.eye(len(self.vectors)))
        return root @ root.T

    def whiten(self, rows: Floats) -> Floats:
        """Multiply paths (..., p) by a root of the inverse."""
        p, r = self.vectors.shape
        flat = rows.reshape(-1, p)
        if r == p:
            return np.asarray(flat @ (self.vectors * self.values**-0.5)).reshape(rows.shape)
        along = flat @ self.vectors * (self.values**-0.5 - self.rest**-0.5)
        return np.asarray(flat * self.rest**-0.5 + along @ self.vectors.T).reshape(rows.shape)

    def restore(self, cross: Floats) -> Floats:
        """Take a cross-product (p, p) of whitened paths back; `vectors` must be square."""
        root = self.vectors * np.sqrt(self.values)
        return np.asarray(root @ cross @ root.T)


def shrink(eigenvalues: Floats, m: int) -> Floats:
    """Shrink the ascending eigenvalues (p,) of a covariance with m degrees of freedom."""
    p = len(eigenvalues)
    rank = min(m, int((eigenvalues > _ZERO * eigenvalues[-1]).sum()))
    if not rank:
        return np.ones(p)
    if rank < p <= m:
        # A direction in which no entity has a residual is taken as no quieter than any other.
        others = shrink(eigenvalues[p - rank :], m)
        return np.append(np.full(p - rank, others.min()), others)
    # With fewer entities than periods, one that repeats another adds no degree of freedom.
    ratio = p / (m if p <= m else rank)
    inverses = eigenvalues[-1] / eigenvalues[p - rank :]
    bandwidth = (min(ratio, 1 / ratio) ** 2 / p) ** 0.35
    apart = 1 - inverses / inverses[:, None]
    kernel = 1 / (apart**2 + bandwidth**2)
    shrinker = np.mean(apart * kernel, axis=0)
    amplitude = shrinker**2 + (bandwidth * kernel.mean(axis=0)) ** 2
    if p <= m:
        divisor = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * shrinker + ratio**2 * amplitude
        shrunk = 1 / (inverses * divisor)
    else:
        null = 1 / ((ratio - 1) * inverses.mean())
        shrunk = np.append(np.full(p - rank, null), 1 / (inverses * amplitude))
    return np.asarray(shrunk / shrunk.sum() * eigenvalues.sum())
