"""The nonlinear shrinkage of the errors' covariance over time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife._panel_ife.gls.shrinkage import Sigma, shrink
from tests.helpers.dense_gls import quadratic_inverse_shrinkage


@pytest.mark.parametrize(("p", "m"), [(1, 9), (5, 40), (19, 20), (20, 20), (21, 20), (60, 12)])
def test_shrinkage_matches_scalar_loops(p, m):
    errors = np.random.default_rng(p).standard_normal((m, p)).cumsum(axis=1)
    expected = quadratic_inverse_shrinkage(errors.T @ errors / m, m)
    for sigma in (Sigma.from_residuals(errors, m), Sigma.from_cross_product(errors.T @ errors, m)):
        assert_allclose(sigma.inverse @ expected, np.eye(p), atol=1e-7)


@pytest.mark.parametrize("m", [100, 400])
def test_shrinkage_is_near_the_best_that_the_eigenvectors_allow(m):
    truth = np.repeat([1.0, 3, 10], [40, 80, 80])
    errors = np.random.default_rng(0).standard_normal((m, 200)) * truth**0.5
    values, vectors = np.linalg.eigh(errors.T @ errors / m)
    best = (vectors**2).T @ truth
    assert np.sum((shrink(values, m) - best) ** 2) < 0.05 * np.sum((values - best) ** 2)
