"""The paper's designs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife.simulation import Design


def errors_of(draw):
    rest = (draw.data.y - draw.data[["x1", "x2"]] @ draw.params).unstack()
    return (rest - draw.loadings @ draw.factors.T).to_numpy()


@pytest.mark.parametrize(
    ("errors", "variance", "lagged"), [("normal", 1, 0), ("t", 5 / 3, 0), ("ma", 1.001, 0.0314)]
)
def test_errors_and_loadings(errors, variance, lagged):
    draw = Design(4000, 100, errors=errors).draw(0)
    u = errors_of(draw)
    assert_allclose(u.var(), variance, rtol=0.02)
    assert_allclose(np.mean(u[:, 1:] * u[:, :-1]), lagged, atol=0.01)
    assert_allclose(np.var((draw.loadings - draw.explained).to_numpy()), variance / 4, rtol=0.1)


def test_regimes_and_factors():
    strong, none, weak = (Design(5, 40000, 10, kind).draw(1) for kind in ("strong", "none", "weak"))
    assert none.loadings.equals(strong.explained)
    assert_allclose(weak.loadings * 200, strong.loadings)
    z = strong.data.groupby("entity").first()
    assert_allclose(strong.explained.f10, z.z2 - z.z1)
    f, weights = strong.factors.to_numpy(), np.arange(1, 1000.0) ** -2
    assert_allclose(
        [f.var(), np.mean(f[1:] * f[:-1])],
        [weights @ weights, weights[1:] @ weights[:-1]],
        atol=0.01,
    )
