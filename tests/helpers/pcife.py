"""Panels, models and a general-purpose least-squares reference for the tests of PCIFE."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import orth
from scipy.optimize import least_squares

from pife import PCIFE
from tests.helpers.dummy_regression import dummies
from tests.helpers.panels import make_panel, with_observed_factors

PCIFE_FORMULA = "y ~ x1 + x2"


def pcife_model(data, formula=PCIFE_FORMULA, **options):
    return PCIFE.from_formula(formula, data, **{"n_factors": 2, **options})


def fit_pcife(data, formula="y ~ x1 + x2", n_factors=2, **options):
    return PCIFE.from_formula(formula, data, n_factors=n_factors).fit(n_starts=3, **options)


def pcife_panel(*shape, **options):
    data = with_observed_factors(make_panel(*shape, noise=0.3, gamma=1.5, **options))
    return data.assign(one=1.0, is_a=1.0 * (data.kind == "a"), is_b=1.0 * (data.kind == "b"))


def by_least_squares(data, regressors, observed_factors, characteristics, weights, start):
    """Minimise over every parameter at once, with one factor."""
    entity, time = (dummies(data.index.get_level_values(level)) for level in (0, 1))
    absorbed = [entity * data[[name]].to_numpy() for name in observed_factors] + [
        time * data[[name]].to_numpy() for name in characteristics
    ]
    linear, n = np.hstack([data[regressors].to_numpy(), *absorbed]), entity.shape[1]
    scale = (
        np.sqrt(data[weights] / data[weights].mean()).to_numpy() if weights else np.ones(len(data))
    )
    size = linear.shape[1]

    def errors(p):
        return scale * (
            linear @ p[:size]
            + (entity @ p[size : size + n]) * (time @ p[size + n :])
            - data.y.to_numpy()
        )

    def jacobian(p):
        by_loading, by_factor = (
            entity * (time @ p[size + n :])[:, None],
            time * (entity @ p[size : size + n])[:, None],
        )
        return scale[:, None] * np.hstack([linear, by_loading, by_factor])

    ends = []
    for seed in range(3):
        first = np.random.default_rng(seed).normal(size=size + n + time.shape[1])
        first[: len(start)] = start
        ends.append(
            least_squares(errors, first, jacobian, xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=300)
        )
    best = min(ends, key=lambda end: end.cost)
    columns = jacobian(best.x)
    others = orth(columns[:, len(regressors) :], 1e-9)
    z = columns[:, : len(regressors)] - others @ (others.T @ columns[:, : len(regressors)])
    df_resid = len(data) - others.shape[1] - len(regressors)
    return (
        best.x[: len(regressors)],
        2 * best.cost,
        np.linalg.inv(z.T @ z) * 2 * best.cost / df_resid,
        df_resid,
    )


def assert_is_least_squares(results, expected):
    params, ssr, cov, df_resid = expected
    assert results.converged
    assert_allclose(results.resid_ss, ssr, rtol=1e-9)
    assert_allclose(results.params, params, atol=1e-6)
    assert_allclose(results.cov, cov, rtol=1e-5, atol=1e-10)
    assert results.df_resid == df_resid


def one_factor(n_entities, n_periods, seed=0, missing_share=0.0):
    data, rng = pcife_panel(n_entities, n_periods, seed=seed), np.random.default_rng(seed)
    common = np.outer(rng.normal(0.5, size=n_entities), rng.normal(0.5, size=n_periods)).ravel()
    data["y"] = 5 + 2 * data.x1 - data.x2 + 2 * common + 0.5 * rng.normal(size=len(data))
    return data[rng.uniform(size=len(data)) >= missing_share]
