"""Least squares keeps its digits at extreme scales and near collinearity."""

import pytest
from numpy.testing import assert_allclose

from tests.helpers.panels import fit, make_panel


@pytest.mark.parametrize("basis", ["bspline", "polynomial", "fourier"])
@pytest.mark.parametrize("effects", [False, True])
def test_wild_scales_and_offsets(basis, effects):
    data = make_panel(60, missing_share=0.1).round({"y": 3, "x1": 3, "z1": 4})
    changed = data.assign(
        y=data.y + 1e8,
        x1=(data.x1 + 1e8) * 1e12,
        x2=data.x2 * 1e-15,
        z1=data.z1 + 1e7,
        z2=data.z2 * 1e-20,
    )
    results, expected = (fit(d, basis=basis, entity_effects=effects) for d in (changed, data))
    assert_allclose(results.params * [1e12, 1e-15], expected.params, rtol=1e-6)
    columns = ["statistic", "df"]
    assert_allclose(results.tidy()[columns], expected.tidy()[columns], rtol=1e-6)
    assert_allclose(
        results.wald_test("x1 = x2 = 0").stat, expected.wald_test("x1 = x2 = 0").stat, rtol=1e-6
    )


def test_nearly_collinear_regressors_keep_their_digits(data):
    results = fit(data.assign(x2=data.x1 + 1e-5 * data.x2))
    assert_allclose([[1, 1], [0, 1e-5]] @ results.params.to_numpy(), fit(data).params, rtol=1e-8)
