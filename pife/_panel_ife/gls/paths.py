"""What GLS needs of a sample, and what both kinds of sample share.

Shapes: k variables, which are Q regressors and then y; N entities; p directions in time that
the known series leave; a basis of rank L.

GLS on a balanced panel, where the projection does not depend on the weights over periods.

Shapes as in `paths`; m = N - L.

See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pife._absorb.projection import EXACT_FIT
from pife._panel_ife.gls.shrinkage import Sigma
from pife._sample.regression_data import (
    RegressionData,
    gram_matrix,
    products_of_columns,
)
from pife._typing import Floats, Ints

# More steps gain little, and with about as many periods as entities they need not settle.
N_STEPS = 3


class NotIdentified(Exception):  # noqa: N818
    """Too little is left of a sample to estimate every coefficient."""


@dataclass(frozen=True)
class Estimate:
    """The coefficients (Q,), and the covariance whose inverse weighted the last step."""

    params: Floats
    sigma: Sigma


class Paths(ABC):
    """The entities' paths of regressors that are orthonormal in the whole sample, and of y."""

    @property
    def share_shown(self) -> float:
        """The share of the paths' directions that no gap hides."""
        return 1.0

    @abstractmethod
    def estimate(self) -> Estimate:
        """Start at least squares, and take `N_STEPS` steps."""

    @abstractmethod
    def without(self, entities: Ints) -> Paths:
        """Leave some entities out, of the projection too."""


def slopes(gram: Floats) -> Floats:
    """Regress the last variable on the others, from their cross-products (k, k)."""
    return np.asarray(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]))


def first_slopes(gram: Floats, m: int) -> Floats:
    """Do the same for least squares, and check that the sample can carry GLS."""
    if m < 1 or np.linalg.eigvalsh(gram[:-1, :-1])[0] < EXACT_FIT:
        raise NotIdentified
    return slopes(gram)


@dataclass(frozen=True)
class Departure:
    """What leaving n entities out does to a projection on an orthonormal basis.

    With H their block of the hat matrix, `directions` (n, j) are its eigenvectors, and `stretch`
    (j,) is 1 / sqrt(1 - eigenvalue), or zero where they alone span part of the basis.
    """

    directions: Floats
    stretch: Floats

    @classmethod
    def of(cls, basis_rows: Floats) -> Departure:
        """Take the entities' rows (n, L) of the basis."""
        directions, lengths, _ = np.linalg.svd(basis_rows, full_matrices=False)
        gaps = 1 - lengths**2
        return cls(directions, np.where(gaps < EXACT_FIT, np.inf, gaps) ** -0.5)

    @property
    def lost_df(self) -> int:
        """By how much m falls."""
        return len(self.directions) - int((self.stretch == 0).sum())

    def scaled(self, rows: Floats) -> Floats:
        """Multiply their projected paths (k, n, p) by (I - H)^(-1/2).

        The cross-products of the result are what all cross-products lose.
        """
        along = self.directions.T @ rows * (self.stretch - 1)[:, None]
        return np.asarray(rows + self.directions @ along)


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
        return gram_matrix(self.rows if sigma is None else sigma.whiten(self.rows))

    def _sigma(self, params: Floats) -> Sigma:
        return Sigma.from_paths(RegressionData(self.rows).resid(params), self.m)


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
            return np.asarray(np.einsum("abtt->ab", self.sums) - gram_matrix(self.left))
        k = len(self.sums)
        whole = self.sums.reshape(k * k, -1) @ sigma.inverse.ravel()
        return np.asarray(whole.reshape(k, k) - gram_matrix(sigma.whiten(self.left)))

    def _sigma(self, params: Floats) -> Sigma:
        weights, left = np.append(-params, 1), RegressionData(self.left).resid(params)
        whole = np.tensordot(np.outer(weights, weights), self.sums, 2)
        return Sigma.from_cross(whole - left.T @ left, self.m)


def quickest_to_refit(rows: Floats, basis: Floats, m: int) -> Paths:
    """Choose between the sums and the rows."""
    return FromSums.of(rows, basis, m) if uses_sums(*rows.shape) else FromRows(rows, basis, m)


def uses_sums(k: int, n: int, p: int) -> bool:
    """Whether the sums are not much larger than the rows."""
    return p < n and k * p < 8 * n
