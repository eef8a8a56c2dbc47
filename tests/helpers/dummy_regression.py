"""The estimator written the slow and obvious way: one regression with every dummy."""

import numpy as np
import pandas as pd
import patsy
from numpy.testing import assert_allclose
from scipy.linalg import orth

BASIS = "bs(z1, df=4, include_intercept=True) + bs(z2, df=4, include_intercept=True)"


def basis_by_row(data, terms=BASIS):
    """Evaluate a patsy formula over the entities, and repeat it over their rows."""
    entities = data.groupby(level=0).first()
    matrix = patsy.dmatrix(terms, entities, return_type="dataframe")
    return matrix.loc[data.index.get_level_values(0)].to_numpy()


def dummies(labels):
    return pd.get_dummies(np.asarray(labels)).to_numpy(dtype=float)


def matrix_power(matrix, power):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


class DummyRegression:
    def __init__(
        self,
        data,
        basis=None,
        regressors=("x1", "x2"),
        weights=None,
        entity_effects=False,
        observed_factors=None,
    ):
        basis = basis_by_row(data) if basis is None else basis
        self.entity = pd.factorize(data.index.get_level_values(0), sort=True)[0]
        self.members = dummies(self.entity)
        periods = dummies(data.index.get_level_values(1))
        nuisance = (periods[:, :, None] * orth(basis)[:, None, :]).reshape(len(data), -1)
        if entity_effects:
            nuisance = np.hstack([nuisance, self.members])
        if observed_factors is not None:
            slopes = self.members[:, :, None] * orth(observed_factors)[:, None, :]
            nuisance = np.hstack([nuisance, slopes.reshape(len(data), -1)])
        scale = (
            np.ones(len(data)) if weights is None else np.sqrt(data[weights] / data[weights].mean())
        )
        self.scale = np.asarray(scale)
        scaled = nuisance * self.scale[:, None]
        self.span = orth(scaled, rcond=1e-10) if scaled.size else scaled
        columns = data[[*regressors, "y"]].to_numpy() * self.scale[:, None]
        columns = columns - self.span @ (self.span.T @ columns)
        self.x, self.y = columns[:, :-1], columns[:, -1]
        self.bread = np.linalg.inv(self.x.T @ self.x)
        self.params = self.bread @ self.x.T @ self.y
        self.e = self.y - self.x @ self.params
        self.df_resid = len(data) - self.span.shape[1] - len(regressors)

    def sandwich(self, groups):
        influences = dummies(groups).T @ (self.x * self.e[:, None]) @ self.bread
        return influences.T @ influences

    def residual_maker(self):
        return np.eye(len(self.y)) - self.span @ self.span.T - self.x @ self.bread @ self.x.T

    def cr2_rows(self):
        """Return the rows that map residuals to CR2 influences.

        They are Bell and McCaffrey's where the leverage is constant within entity, and
        otherwise come from the two-step inverse square root.
        """
        leverage = (self.span**2).sum(axis=1)
        maker, rows = self.residual_maker(), np.empty(self.x.shape)
        for own in self.members.T.astype(bool):
            block = maker[np.ix_(own, own)]
            if np.ptp(leverage[own]) < 1e-12:
                adjustment = matrix_power(block, -0.5)
            else:
                one_minus_leverage = 1 - leverage[own]
                scaling = np.diag(
                    np.where(one_minus_leverage > 1e-9, np.abs(one_minus_leverage) + 1e-300, np.inf)
                    ** -0.5
                )
                adjustment = matrix_power(scaling @ block @ scaling, -0.5) @ scaling
            rows[own] = adjustment.T @ self.x[own] @ self.bread
        return rows

    def cr2_influences(self):
        return self.members.T @ (self.cr2_rows() * self.e[:, None])

    def satterthwaite(self, contrast):
        vectors = self.members * (self.cr2_rows() @ contrast)[:, None]
        omega = vectors.T @ self.residual_maker() @ vectors
        return np.trace(omega) ** 2 / np.sum(omega**2)


def assert_matches(results, oracle):
    assert_allclose(results.params, oracle.params, rtol=1e-8)
    assert results.df_resid == oracle.df_resid
    assert_allclose(results.resids, oracle.e / oracle.scale, atol=1e-7)
