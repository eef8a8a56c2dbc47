"""Least squares on what is left once a model's effects and factors are removed.

Every model ends in such a regression. It is held in coordinates where the
regressors are orthonormal, so that S = I in all covariance formulas and badly
scaled data cost no accuracy. Shapes: Q regressors, N entities, T periods.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from pife._data.periods import Calendar
from pife._layout.base import Layout
from pife._memory import chunks
from pife._regression.moments import Moments
from pife._typing import Bools, Floats, Ints


def combine(rows: Floats, slopes: Floats) -> Floats:
    """Return y - x'b from rows (Q + 1, ...)."""
    return np.asarray(np.append(-slopes, 1) @ rows.reshape(len(rows), -1)).reshape(rows.shape[1:])


@dataclass(frozen=True)
class Regression:
    """A fitted regression, as the covariance estimators see it.

    Attributes
    ----------
    params : (Q,)
    root : (Q, Q)
        The orthonormal regressors are x~ @ root, so S^-1 = root @ root'.
    rows : (Q + 1, *layout.shape); like `layout`, None when the data are not in memory
        The orthonormal regressors and the residuals, scaled by the root weights.
    n_nested : int
        How many of the absorbed parameters belong to single entities that are `has_residuals`.
    exact_rows : (N,)
        The number of rows of an entity that is fitted exactly, and zero for any other.
    """

    params: Floats
    inv_chol: Floats
    moments: Moments
    rows: Floats | None
    layout: Layout | None
    calendar: Calendar
    nobs: int
    df_resid: int
    n_nested: int
    singleton_rows: Ints

    @property
    def n_entities(self) -> int:
        return self.moments.n_entities

    @property
    def has_residuals(self) -> Bools:
        """The entities that have residuals; the others are no evidence on a variance."""
        return np.asarray(self.singleton_rows == 0)

    @property
    def nobs_with_residuals(self) -> int:
        return self.nobs - int(self.singleton_rows.sum())

    @property
    def in_memory(self) -> tuple[Floats, Layout]:
        """The `rows` and their `layout`, for work that has declared that it needs them."""
        assert self.rows is not None
        assert self.layout is not None
        return self.rows, self.layout

    @property
    def resid_ss(self) -> float:
        return self.moments.resid_ss

    @property
    def is_perfect(self) -> bool:
        """Whether the residuals are rounding alone."""
        return self.resid_ss < 1e-18 * self.explained_ss

    @property
    def explained_ss(self) -> float:
        return float(np.sum(np.linalg.solve(self.inv_chol, self.params) ** 2))

    def sandwich(self, meat: Floats) -> Floats:
        """Take a covariance (Q, Q) in orthonormal coordinates to the coefficients'."""
        return self.inv_chol @ meat @ self.inv_chol.T


def cross_products(rows: Floats) -> Floats:
    """Return the cross-products of rows (k, ...), shape (k, k)."""
    flat = rows.reshape(len(rows), -1)
    if len(rows) > 4:
        return flat @ flat.T
    # For so few rows, dot products are several times faster than a matrix product.
    gram = np.zeros((len(rows), len(rows)))
    for cells in chunks(flat.shape[1], 8 * len(rows)):
        for left, right in itertools.combinations_with_replacement(range(len(rows)), 2):
            gram[left, right] += flat[left, cells] @ flat[right, cells]
    return gram + np.triu(gram, 1).T


def products_of_columns(grids: Floats) -> Floats:
    """Return X_a'X_b for every two of grids (k, n, p), shape (k, k, p, p)."""
    size, _, width = grids.shape
    products = np.empty((size, size, width, width))
    for a, b in itertools.combinations_with_replacement(range(size), 2):
        products[a, b] = grids[a].T @ grids[b]
        products[b, a] = products[a, b].T
    return products


def inverse_cholesky(gram: Floats) -> Floats:
    """Return the upper triangular R with R' gram R = I."""
    # NumPy alone: SciPy has a thread pool of its own, and taking turns stalls both.
    return np.asarray(np.linalg.inv(np.linalg.cholesky(gram).T))


def solve_step(gram: Floats) -> Floats:
    """Return the (Q + 1, Q + 1) map from (x, y) to orthonormal x and the residual."""
    step = np.eye(len(gram))
    inv_chol = step[:-1, :-1] = inverse_cholesky(gram[:-1, :-1])
    step[:-1, -1] = -inv_chol @ (inv_chol.T @ gram[:-1, -1])
    return step


def transform_rows(rows: Floats, step: Floats) -> None:
    """Replace rows (k, ...) by their combinations rows' @ step, in place."""
    assert rows.flags.c_contiguous, "reshape would copy, and the result be lost"
    flat = rows.reshape(len(rows), -1)
    for cells in chunks(flat.shape[1], 4 * len(rows)):
        flat[:, cells] = step.T @ flat[:, cells]


def least_squares(rows: Floats, gram: Floats) -> tuple[Floats, Floats]:
    """Regress the last of rows (Q + 1, ...) on the others; return params and root.

    `gram` is their cross-product. The rows become the orthonormal regressors and
    the residuals, in place.
    """
    step = solve_step(gram)
    transform_rows(rows, step)
    if np.abs(np.diag(step)[:-1] ** 2 * np.diag(gram)[:-1]).max() > 100:
        # Nearly collinear regressors: a second pass recovers the digits that QR would keep.
        refinement = solve_step(cross_products(rows))
        transform_rows(rows, refinement)
        step = step @ refinement
    return -step[:-1, -1], step[:-1, :-1]
