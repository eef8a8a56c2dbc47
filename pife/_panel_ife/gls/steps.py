"""The steps of feasible GLS in a balanced panel, and the update that leaves some entities out.

Let X_i (p, Q) and y_i (p,) be entity i's projected and rotated series, E (N, p) the residuals
y_i - X_i b, and m = N - L their degrees of freedom. From least squares, each step computes

    Sigma = shrink(E'E / m)
    b = [sum_i X_i' Sigma^-1 X_i]^-1 sum_i X_i' Sigma^-1 y_i.

The projection acts across entities and Sigma across periods. In a balanced panel the two commute,
so no step needs to project again.

Leaving out a group g of entities does change the projection, but there is a closed form. Write a
projected variable as V (N, p). Let Phi (N, L) be the orthonormal basis, H = Phi_g Phi_g' the
group's block of the hat matrix, and let -g mark the other entities. Projecting those alone gives

    V_new = V_-g + Phi_-g Phi_g' (I - H)^-1 V_g                   `BalancedRows.without`
    U_new' V_new = U'V - U_g' (I - H)^-1 V_g                      `BalancedSums.without`

for any two variables U and V. If the group alone spans part of the basis, as all the members of a
category do, I - H is singular and its generalised inverse is used.

Shapes: N entities, of which n are left out; series of length p; Q regressors; k = Q + 1 variables;
and a basis of rank L.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pife._absorb.projection import EXACT_FIT
from pife._panel_ife.gls.shrinkage import Sigma
from pife._sample.regression_data import CrossProducts, RegressionData, products_of_columns
from pife._typing import Floats, Ints

# More steps gain little, and with about as many periods as entities they need not converge.
N_GLS_STEPS = 3


class GlsSample(ABC):
    """The entities' time series, balanced or not, on which GLS can be fitted and refitted.

    The regressors are orthonormal before any entity is left out.
    """

    @property
    def share_observed(self) -> float:
        """The share of the N p values of a variable that are not lost to missing cells."""
        return 1.0

    @abstractmethod
    def estimate(self) -> Estimate:
        """Start at least squares, and take `N_GLS_STEPS` steps. May raise `NotIdentified`."""

    @abstractmethod
    def without(self, entities: Ints) -> GlsSample:
        """Return the sample without these entities, which are left out of the projection too."""


@dataclass(frozen=True)
class Estimate:
    """The coefficients (Q,), and the covariance whose inverse weighted the last step."""

    params: Floats
    sigma: Sigma


class NotIdentified(Exception):  # noqa: N818
    """Too little is left of a sample to estimate every coefficient."""


def solve_if_identified(products: CrossProducts, df: int) -> Floats:
    """Return (X'X)^-1 X'y, or raise `NotIdentified` if X'X is singular or m = `df` is below one.

    The tolerance is absolute, because X'X is the identity when no entity is left out.
    """
    if df < 1 or np.linalg.eigvalsh(products.xx)[0] < EXACT_FIT:
        raise NotIdentified
    return products.solve()


@dataclass(frozen=True)
class _BalancedSample(GlsSample):
    """Projected `data` (k, N, p), with m = `df`. Only `without` needs the `basis` Phi (N, L)."""

    data: RegressionData
    basis: Floats | None
    df: int

    def estimate(self) -> Estimate:
        params = solve_if_identified(self._cross_products(None), self.df)
        for _ in range(N_GLS_STEPS):
            sigma = self._estimate_sigma(params)
            params = self._cross_products(sigma).solve()
        return Estimate(params, sigma)

    @abstractmethod
    def _cross_products(self, sigma: Sigma | None) -> CrossProducts:
        """Return sum_i (X_i, y_i)' Sigma^-1 (X_i, y_i), where None stands for the identity."""

    @abstractmethod
    def _estimate_sigma(self, params: Floats) -> Sigma:
        """Return shrink(E'E / m), for the residuals E at these coefficients."""


class BalancedRows(_BalancedSample):
    """A balanced sample whose steps read the data: quickest for one fit, or with many periods."""

    def whitened(self, sigma: Sigma) -> RegressionData:
        """Return the data (k, N, p) on which least squares is GLS under `sigma`."""
        return sigma.whiten_data(self.data)

    def without(self, entities: Ints) -> GlsSample:
        assert self.basis is not None
        block = HatBlock.of(self.basis[entities])
        # (I - H)^-1 V_g holds the errors in predicting the group from the other entities.
        prediction_errors = block.rescale(block.rescale(self.data.array[:, entities]))
        basis_of_others = np.delete(self.basis, entities, axis=0)
        others = np.delete(self.data.array, entities, axis=1)
        others += basis_of_others @ (self.basis[entities].T @ prediction_errors)
        return BalancedRows(RegressionData(others), None, self.df - block.residual_df)

    def _cross_products(self, sigma: Sigma | None) -> CrossProducts:
        return (self.data if sigma is None else self.whitened(sigma)).cross_products()

    def _estimate_sigma(self, params: Floats) -> Sigma:
        return Sigma.from_residuals(self.data.resid(params), self.df)


@dataclass(frozen=True)
class BalancedSums(_BalancedSample):
    """A balanced sample whose steps read sums over the entities, so that a refit reads few rows.

    `sums` (k, k, p, p) holds U'V for every two variables, over all the entities. `left_out`
    (k, n, p) holds (I - H)^(-1/2) V_g, whose cross-products are subtracted from those.
    """

    sums: Floats
    left_out: RegressionData

    @classmethod
    def of(cls, data: RegressionData, basis: Floats, df: int) -> BalancedSums:
        """Form the sums, with no entity left out."""
        nobody = RegressionData(data.array[:, :0])
        return cls(data, basis, df, products_of_columns(data.array), nobody)

    def without(self, entities: Ints) -> GlsSample:
        assert self.basis is not None
        block = HatBlock.of(self.basis[entities])
        left_out = RegressionData(block.rescale(self.data.array[:, entities]))
        return BalancedSums(self.data, None, self.df - block.residual_df, self.sums, left_out)

    def _cross_products(self, sigma: Sigma | None) -> CrossProducts:
        if sigma is None:
            total, left_out = np.einsum("abtt->ab", self.sums), self.left_out
        else:
            k = len(self.sums)
            total = (self.sums.reshape(k * k, -1) @ sigma.inverse.ravel()).reshape(k, k)
            left_out = sigma.whiten_data(self.left_out)
        return CrossProducts(total - left_out.cross_products().matrix)

    def _estimate_sigma(self, params: Floats) -> Sigma:
        # E is a linear combination of the variables, so E'E is a quadratic form in the sums.
        combination, left_out = np.append(-params, 1), self.left_out.resid(params)
        total = np.tensordot(np.outer(combination, combination), self.sums, 2)
        return Sigma.from_cross_product(total - left_out.T @ left_out, self.df)


def balanced_for_refits(data: RegressionData, basis: Floats, df: int) -> GlsSample:
    """Return a balanced sample in whichever form is quicker to refit many times."""
    if refits_use_sums(*data.array.shape):
        return BalancedSums.of(data, basis, df)
    return BalancedRows(data, basis, df)


def refits_use_sums(k: int, n_entities: int, p: int) -> bool:
    """Return whether the sums (k, k, p, p) are not much larger than the data (k, N, p)."""
    return p < n_entities and k * p < 8 * n_entities


@dataclass(frozen=True)
class HatBlock:
    """The block H = Phi_g Phi_g' of the hat matrix for a group of n entities.

    H has the `eigenvectors` (n, j), where j = min(n, L). For each eigenvalue h, `scales` (j,) holds
    (1 - h)^(-1/2), or zero if h is one because the group alone spans that part of the basis.
    """

    eigenvectors: Floats
    scales: Floats

    @classmethod
    def of(cls, basis_rows: Floats) -> HatBlock:
        """Decompose H, given the group's rows Phi_g (n, L) of the orthonormal basis."""
        eigenvectors, singular_values, _ = np.linalg.svd(basis_rows, full_matrices=False)
        one_minus_h = 1 - singular_values**2
        return cls(eigenvectors, np.where(one_minus_h < EXACT_FIT, np.inf, one_minus_h) ** -0.5)

    @property
    def residual_df(self) -> int:
        """The rank of I - H, by which m falls when the group is left out."""
        return len(self.eigenvectors) - int((self.scales == 0).sum())

    def rescale(self, series: Floats) -> Floats:
        """Return (I - H)^(-1/2) V_g for each of the group's projected variables, (k, n, p)."""
        change = self.eigenvectors.T @ series * (self.scales - 1)[:, None]
        return np.asarray(series + self.eigenvectors @ change)
