"""GLS on a balanced panel, where the projection does not depend on the weights over periods.

Shapes as in `paths`; m = N - L.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from pife._estimators.projected.gls.paths import (
    N_STEPS,
    Departure,
    Estimate,
    Paths,
    first_slopes,
    slopes,
)
from pife._estimators.projected.gls.shrinkage import Sigma
from pife._estimators.regression import combine, cross_products, products_of_columns
from pife._typing import Floats, Ints


@dataclass(frozen=True)
class _Balanced(Paths):
    """Projected `rows` (k, N, p), and the orthonormal `basis` (N, L), which only refits need."""

    rows: Floats
    basis: Floats | None
    m: int

    def estimate(self) -> Estimate:
        params = first_slopes(self._gram(None), self.m)
        for _ in range(N_STEPS):
            sigma = self._sigma(params)
            params = slopes(self._gram(sigma))
        return Estimate(params, sigma)

    @abstractmethod
    def _gram(self, sigma: Sigma | None) -> Floats:
        """Return the variables' cross-products (k, k), weighted by the inverse of any `sigma`."""

    @abstractmethod
    def _sigma(self, params: Floats) -> Sigma:
        """Estimate the covariance from the residuals at these coefficients."""


class FromRows(_Balanced):
    """Each step reads the rows. That is quickest for one fit, or with many periods."""

    def without(self, entities: Ints) -> Paths:
        assert self.basis is not None
        departure = Departure.of(self.basis[entities])
        surprises = departure.scaled(departure.scaled(self.rows[:, entities]))
        others = np.delete(self.basis, entities, axis=0)
        rows = np.delete(self.rows, entities, axis=1)
        rows += others @ (self.basis[entities].T @ surprises)
        return FromRows(rows, None, self.m - departure.lost_df)

    def _gram(self, sigma: Sigma | None) -> Floats:
        return cross_products(self.rows if sigma is None else sigma.whiten(self.rows))

    def _sigma(self, params: Floats) -> Sigma:
        return Sigma.from_paths(combine(self.rows, params), self.m)


@dataclass(frozen=True)
class FromSums(_Balanced):
    """Each step reads `sums` (k, k, p, p) over the entities, less the paths that `left`."""

    sums: Floats
    left: Floats

    @classmethod
    def of(cls, rows: Floats, basis: Floats, m: int) -> FromSums:
        """Form the cross-products between every two variables and periods."""
        sums = products_of_columns(rows)
        return cls(rows, basis, m, sums, rows[:, :0])

    def without(self, entities: Ints) -> Paths:
        assert self.basis is not None
        departure = Departure.of(self.basis[entities])
        left = departure.scaled(self.rows[:, entities])
        return FromSums(self.rows, None, self.m - departure.lost_df, self.sums, left)

    def _gram(self, sigma: Sigma | None) -> Floats:
        if sigma is None:
            return np.asarray(np.einsum("abtt->ab", self.sums) - cross_products(self.left))
        k = len(self.sums)
        whole = self.sums.reshape(k * k, -1) @ sigma.inverse.ravel()
        return np.asarray(whole.reshape(k, k) - cross_products(sigma.whiten(self.left)))

    def _sigma(self, params: Floats) -> Sigma:
        weights, left = np.append(-params, 1), combine(self.left, params)
        whole = np.tensordot(np.outer(weights, weights), self.sums, 2)
        return Sigma.from_cross(whole - left.T @ left, self.m)


def quickest_to_refit(rows: Floats, basis: Floats, m: int) -> Paths:
    """Choose between the sums and the rows."""
    return FromSums.of(rows, basis, m) if uses_sums(*rows.shape) else FromRows(rows, basis, m)


def uses_sums(k: int, n: int, p: int) -> bool:
    """Whether the sums are not much larger than the rows."""
    return p < n and k * p < 8 * n
