"""GLS tells a lagged outcome from a close fit, and the advice in its checks works."""

import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife.exceptions import IdentificationError, OptionError, SpecificationWarning
from tests.helpers.gls import gls, persistent
from tests.helpers.marks import drops_rows

pytestmark = drops_rows
FORMULA = "y ~ x1 + lag(x1) + loadings(~ linear(z1))"


@pytest.mark.parametrize("size", [1e4, 1e6])
@pytest.mark.parametrize("slopes", [(1, 0), (0, 1), (1, -1)])
@pytest.mark.usefixtures("layout")
def test_a_large_effect_only_shifts_the_coefficients(data, slopes, size):
    effect = size * (slopes[0] * data.x1 + slopes[1] * data.x1.groupby("firm").shift())
    found = gls(data.assign(y=data.y + effect), FORMULA, weights="v").fit().params
    expected = gls(data, FORMULA, weights="v").fit().params
    assert_allclose(found - [size * slope for slope in slopes], expected, atol=1e-6)


def test_a_lagged_outcome_is_refused_however_well_the_model_fits(data):
    data = data.eval("y = y + 10000 * x1")
    data["before"] = data.y.groupby("firm").shift().round(3)
    with pytest.raises(OptionError, match="'before' is, in effect"):
        gls(data, FORMULA + " + before")


def test_keeping_the_measured_periods_ends_the_warning_of_interpolation():
    data = persistent(30, 16)
    is_measured = data.index.get_level_values("year") % 5 == 1
    data["y"] = data.y.where(is_measured).interpolate()
    with pytest.warns(SpecificationWarning, match="The outcome 'y' looks interpolated"):
        gls(data)
    assert "interpolated" not in str(gls(data[is_measured]).fit().summary)


def test_a_basis_of_categories_is_not_told_to_lower_n_basis(data):
    few = data.loc[:7].assign(pair=lambda d: d.index.get_level_values("firm") // 2)
    with pytest.raises(IdentificationError, match="Merge rare categories"):
        gls(few, "y ~ x1 + loadings(~ C(pair))")
    assert gls(few, "y ~ x1 + loadings(~ C(pair > 1))").fit().nobs == len(few)


def test_a_shared_number_of_periods_is_not_a_lagged_outcome():
    data, k = persistent(n_periods=12), 2  # noqa: F841
    loadings = " + loadings(~ linear(z1))"
    shared = PanelIFE.from_formula("diff(y, k) ~ lag(x1, k)" + loadings, data, method="gls")
    plain = PanelIFE.from_formula("diff(y, 2) ~ lag(x1, 2)" + loadings, data, method="gls")
    assert shared.fit().params.item() == plain.fit().params.item()
