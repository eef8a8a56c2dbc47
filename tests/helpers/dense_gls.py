"""GLS written the slow and obvious way: scalar loops, and one regression with every dummy."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space, orth

from tests.helpers.dummy_regression import dummies, matrix_power


def quadratic_inverse_shrinkage(sample, m):
    p = len(sample)
    values, vectors = np.linalg.eigh(sample)
    c = p / m
    h = min(c**2, 1 / c**2) ** 0.35 / p**0.35
    v = [1 / value for value in values[-min(p, m) :]]
    new = [] if p <= m else [1 / ((c - 1) * np.mean(v))] * (p - m)
    for vk in v:
        theta = np.mean([vj * (vj - vk) / ((vj - vk) ** 2 + h**2 * vj**2) for vj in v])
        hilbert = np.mean([h * vj**2 / ((vj - vk) ** 2 + h**2 * vj**2) for vj in v])
        square = theta**2 + hilbert**2
        divisor = (1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * square if p <= m else square
        new.append(1 / (vk * divisor))
    return vectors * np.array(new) @ vectors.T * values.sum() / sum(new)


class DenseGls:
    """GLS with every dummy, on sorted rows.

    `basis` has a row for each row of the data, and `observed_factors` (T, k) one per period.
    """

    def __init__(self, data, basis, observed_factors, weights=None, regressors=("x1", "x2")):
        entity, time = (pd.factorize(data.index.get_level_values(j), sort=True)[0] for j in (0, 1))
        self.periods = [time[entity == i] for i in range(entity.max() + 1)]
        self.observed_factors, self.m = observed_factors, len(self.periods) - orth(basis).shape[1]
        self.scale = np.ones(len(data)) if weights is None else np.sqrt(data[weights].to_numpy())
        by_period = dummies(time)[:, :, None] * orth(basis)[:, None, :]
        by_entity = dummies(entity)[:, :, None] * observed_factors[time][:, None, :]
        self.absorbed = np.hstack([part.reshape(len(data), -1) for part in (by_period, by_entity)])
        self.columns = data[[*regressors, "y"]].to_numpy()

    def given(self, sigma):
        """Return the coefficients under a covariance (T, T), and the variables' residuals."""
        whitener = block_diag(*(matrix_power(sigma[np.ix_(t, t)], -0.5) for t in self.periods))
        span = orth(whitener @ (self.absorbed * self.scale[:, None]), rcond=1e-10)
        left = whitener @ (self.columns * self.scale[:, None])
        left -= span @ (span.T @ left)
        return np.linalg.lstsq(left[:, :-1], left[:, -1])[0], np.linalg.solve(whitener, left)

    def estimate(self, n_rounds):
        """Take three steps, each after some rounds of EM, which change nothing if balanced."""
        n_periods = len(self.observed_factors)
        basis_in_time = (
            null_space(self.observed_factors.T) if self.observed_factors.size else np.eye(n_periods)
        )
        sigma = np.eye(n_periods)
        params, left = self.given(sigma)
        n_free = (
            (len(left) - len(self.periods) * self.observed_factors.shape[1])
            * self.m
            / len(self.periods)
        )
        sigma *= np.sum((left @ np.append(-params, 1)) ** 2) / n_free
        for _ in range(3):
            for _ in range(n_rounds):
                errors = self.given(sigma)[1] @ np.append(-params, 1)
                cross, conditional_cov = np.zeros((2, n_periods, n_periods))
                ends = np.cumsum([len(t) for t in self.periods])
                for t, residuals in zip(self.periods, np.split(errors, ends[:-1]), strict=True):
                    filled = sigma[:, t] @ np.linalg.solve(sigma[np.ix_(t, t)], residuals)
                    cross += np.outer(filled, filled)
                    contrasts = (
                        null_space(self.observed_factors[t].T)
                        if self.observed_factors.size
                        else np.eye(len(t))
                    )
                    covariance = sigma[:, t] @ contrasts
                    conditional_cov += sigma - covariance @ np.linalg.solve(
                        contrasts.T @ covariance[t], covariance.T
                    )
                shrunk = quadratic_inverse_shrinkage(
                    basis_in_time.T @ (cross + conditional_cov) @ basis_in_time / self.m, self.m
                )
                sigma = (
                    basis_in_time @ shrunk @ basis_in_time.T
                    + np.eye(n_periods)
                    - basis_in_time @ basis_in_time.T
                )
            params = self.given(sigma)[0]
        return params
