"""The errors' covariance over periods, by Ledoit and Wolf's (2022) quadratic-inverse shrinkage.

The eigenvalues of a sample covariance (p, p) with m degrees of freedom are too dispersed, and some
are zero if p > m. Its inverse therefore gives far too much weight to a few directions. Shrinkage
keeps the eigenvectors and replaces the eigenvalues. Let v_j be the inverses of those that are not
zero, c = p / m, and h = (min(c, 1/c)^2 / p)^0.35 a bandwidth. With

    D_jk = (v_j - v_k)^2 + h^2 v_j^2
    theta_k = the mean over j of v_j (v_j - v_k) / D_jk
    H_k = the mean over j of h v_j^2 / D_jk
    A_k = theta_k^2 + H_k^2,

the inverses of the new eigenvalues are

    v_k [(1 - c)^2 + 2 c (1 - c) theta_k + c^2 A_k]               if p <= m
    v_k A_k, and (c - 1) mean(v) for those that were zero         if p > m.

The new eigenvalues are then scaled to the old trace.

Shapes: N entities, and series of length p.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._sample.regression_data import RegressionData
from pife._typing import Floats

# An eigenvalue below this share of the largest is rounding error.
_ZERO_EIGENVALUE = 1e-13


@dataclass(frozen=True)
class Sigma:
    """A covariance (p, p), up to scale, as its `eigenvectors` (p, r) and `eigenvalues` (r,).

    If r < p, every direction that is orthogonal to those has the `other_eigenvalue`.
    """

    eigenvectors: Floats
    eigenvalues: Floats
    other_eigenvalue: float = 1.0

    @classmethod
    def spherical(cls, p: int, variance: float = 1.0) -> Sigma:
        """Return a multiple of the identity."""
        return cls(np.eye(p), np.full(p, variance))

    @classmethod
    def from_cross_product(cls, cross_product: Floats, df: int) -> Sigma:
        """Return shrink(E'E / m), given E'E (p, p) and m = `df`."""
        eigenvalues, eigenvectors = np.linalg.eigh(cross_product / df)
        return cls(eigenvectors, shrink(eigenvalues, df))

    @classmethod
    def from_residuals(cls, resid: Floats, df: int) -> Sigma:
        """Return shrink(E'E / m), given E (N, p). If N < p, no p x p matrix is formed."""
        n, p = resid.shape
        if n >= p:
            return cls.from_cross_product(resid.T @ resid, df)
        eigenvectors, singular_values, _ = np.linalg.svd(resid.T, full_matrices=False)
        shrunk = shrink(np.append(np.zeros(p - n), singular_values[::-1] ** 2 / df), df)
        return cls(eigenvectors[:, ::-1], shrunk[p - n :], shrunk[0])

    @property
    def inverse(self) -> Floats:
        """Sigma^-1, (p, p)."""
        whitener = self.whiten(np.eye(len(self.eigenvectors)))
        return whitener @ whitener.T

    def whiten(self, series: Floats) -> Floats:
        """Multiply time series (..., p) on the right by a matrix S with S S' = Sigma^-1."""
        vectors, values, other = self.eigenvectors, self.eigenvalues, self.other_eigenvalue
        p, r = vectors.shape
        flat = series.reshape(-1, p)
        if r == p:
            return np.asarray(flat @ (vectors * values**-0.5)).reshape(series.shape)
        change = flat @ vectors * (values**-0.5 - other**-0.5)
        return np.asarray(flat * other**-0.5 + change @ vectors.T).reshape(series.shape)

    def whiten_data(self, data: RegressionData) -> RegressionData:
        """Whiten the time series of every variable."""
        return RegressionData(self.whiten(data.array))

    def unwhiten(self, cross_product: Floats) -> Floats:
        """Turn the cross-product (p, p) of whitened series into that of the originals, if r = p."""
        sqrt_sigma = self.eigenvectors * np.sqrt(self.eigenvalues)
        return np.asarray(sqrt_sigma @ cross_product @ sqrt_sigma.T)


def shrink(eigenvalues: Floats, df: int) -> Floats:
    """Shrink the ascending eigenvalues (p,) of a covariance with m = `df` degrees of freedom."""
    p = len(eigenvalues)
    rank = min(df, int((eigenvalues > _ZERO_EIGENVALUE * eigenvalues[-1]).sum()))
    if not rank:
        return np.ones(p)
    if rank < p <= df:
        # There are enough entities, yet in some direction none has a residual. That direction gets
        # the smallest of the other variances, so that its weight is no larger than theirs.
        others = shrink(eigenvalues[p - rank :], df)
        return np.append(np.full(p - rank, others.min()), others)
    # If p > m, the rank stands for m: an entity that repeats another adds no degree of freedom.
    c = p / (df if p <= df else rank)
    # The scale of v cancels, so it is chosen to avoid overflow.
    v = eigenvalues[-1] / eigenvalues[p - rank :]
    h = (min(c, 1 / c) ** 2 / p) ** 0.35
    distance = 1 - v / v[:, None]  # (v_j - v_k) / v_j
    kernel = 1 / (distance**2 + h**2)  # v_j^2 / D_jk
    theta = np.mean(distance * kernel, axis=0)
    a = theta**2 + (h * kernel.mean(axis=0)) ** 2
    if p <= df:
        shrunk = 1 / (v * ((1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * a))
    else:
        for_zeros = 1 / ((c - 1) * v.mean())
        shrunk = np.append(np.full(p - rank, for_zeros), 1 / (v * a))
    return np.asarray(shrunk / shrunk.sum() * eigenvalues.sum())
