"""GLS written the slow and obvious way: scalar loops, and one regression with every dummy."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space, orth

from tests.oracle import dummies, matrix_power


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
    """The rows must be sorted. `basis` has a row for each, and `series` (T, k) one per period."""

    def __init__(self, data, basis, series, weights=None, regressors=("x1", "x2")):
        entity, time = (pd.factorize(data.index.get_level_values(j), sort=True)[0] for j in (0, 1))
        self.periods = [time[entity == i] for i in range(entity.max() + 1)]
        self.series, self.m = series, len(self.periods) - orth(basis).shape[1]
        self.scale = np.ones(len(data)) if weights is None else np.sqrt(data[weights].to_numpy())
        by_period = dummies(time)[:, :, None] * orth(basis)[:, None, :]
        by_entity = dummies(entity)[:, :, None] * series[time][:, None, :]
        self.known = np.hstack([part.reshape(len(data), -1) for part in (by_period, by_entity)])
        self.columns = data[[*regressors, "y"]].to_numpy()

    def given(self, sigma):
        """Return the coefficients under a covariance (T, T), and the variables' residuals."""
        root = block_diag(*(matrix_power(sigma[np.ix_(t, t)], -0.5) for t in self.periods))
        span = orth(root @ (self.known * self.scale[:, None]), rcond=1e-10)
        left = root @ (self.columns * self.scale[:, None])
        left -= span @ (span.T @ left)
        return np.linalg.lstsq(left[:, :-1], left[:, -1])[0], np.linalg.solve(root, left)

    def estimate(self, n_rounds):
        """Take three steps, each after some rounds of EM, which change nothing without gaps."""
        n_periods = len(self.series)
        turn = null_space(self.series.T) if self.series.size else np.eye(n_periods)
        sigma = np.eye(n_periods)
        params, left = self.given(sigma)
        n_free = (len(left) - len(self.periods) * self.series.shape[1]) * self.m / len(self.periods)
        sigma *= np.sum((left @ np.append(-params, 1)) ** 2) / n_free
        for _ in range(3):
            for _ in range(n_rounds):
                errors = self.given(sigma)[1] @ np.append(-params, 1)
                cross, unsure = np.zeros((2, n_periods, n_periods))
                ends = np.cumsum([len(t) for t in self.periods])
                for t, path in zip(self.periods, np.split(errors, ends[:-1]), strict=True):
                    filled = sigma[:, t] @ np.linalg.solve(sigma[np.ix_(t, t)], path)
                    cross += np.outer(filled, filled)
                    shown = null_space(self.series[t].T) if self.series.size else np.eye(len(t))
                    choose_solver = sigma[:, t] @ shown
                    unsure += sigma - choose_solver @ np.linalg.solve(
                        shown.T @ choose_solver[t], choose_solver.T
                    )
                shrunk = quadratic_inverse_shrinkage(
                    turn.T @ (cross + unsure) @ turn / self.m, self.m
                )
                sigma = turn @ shrunk @ turn.T + np.eye(n_periods) - turn @ turn.T
            params = self.given(sigma)[0]
        return params
