"""What CCE says of short panels, of entities that enter and leave, and of wild slopes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE
from pife.exceptions import IdentificationError, LeverageWarning, SpecificationWarning
from tests.helpers.marks import drops_rows
from tests.helpers.panels import index_levels, make_panel
from tests.helpers.references import SHARED_DATA, require_data

pytestmark = drops_rows


def entering_and_leaving(seed, spread):
    """The slope is one, the entities' levels have the given spread, and spells differ."""
    rng, (n, t) = np.random.default_rng(seed), (100, 20)
    factors = rng.standard_normal((2, t))
    x, rest = (
        (rng.normal(1, 1, (n, 2)) * scale) @ factors
        + rng.standard_normal((n, t))
        + spread * rng.standard_normal((n, 1))
        for scale in ([0.3, 1], [1, 0.3])
    )
    seen = (np.arange(t) >= rng.integers(0, 6, (n, 1))) & (
        np.arange(t) < t - rng.integers(0, 6, (n, 1))
    )
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["firm", "year"])
    return pd.DataFrame({"y": (x + rest).ravel(), "x": x.ravel()}, index)[seen.ravel()]


@pytest.mark.slow_except(layout="grid")
def test_cce_says_when_levels_move_its_averages_and_its_fix_removes_the_bias(layout):
    def error(data):
        return CCE.from_formula("y ~ x", data).fit("clustered").params["x"] - 1

    errors = []
    for seed in range(30):
        data = entering_and_leaving(seed, spread=30)
        with pytest.warns(SpecificationWarning, match="subtract each entity's mean"):
            as_given = error(data)
        errors.append([as_given, error(data - data.groupby("firm").transform("mean"))])
    biased, demeaned = np.mean(errors, axis=0) / np.std(errors, axis=0) * np.sqrt(len(errors))
    assert biased > 3 > abs(demeaned)


def test_levels_do_not_trouble_cce_in_a_balanced_panel_or_without_averages():
    data = make_panel(30, 12)
    firm, _ = index_levels(data)
    raised = data.assign(y=data.y + 100 * firm)
    for rows, options in [(slice(None), {}), (np.arange(360) % 7 > 0, {"averages": False})]:
        fits = [CCE.from_formula("y ~ x1", d[rows], **options).fit() for d in (data, raised)]
        assert_allclose(fits[0].params, fits[1].params)


def test_the_half_panel_jackknife_warns_of_halves_with_no_rows_to_spare():
    def corrected(n_periods):
        model = CCE.from_formula("y ~ x1", make_panel(30, n_periods))
        return model.fit("clustered", bias_correction="jackknife")

    with pytest.warns(SpecificationWarning, match="has 4 rows for 3 parameters"):
        corrected(9)
    assert "Half-panel" in corrected(10).summary.as_text()


def test_cce_does_not_send_a_short_dynamic_panel_elsewhere_without_a_caveat():
    with pytest.raises(IdentificationError, match="every model here is biased"):
        CCE.from_formula("y ~ lag(y) + x1", make_panel(30, 6), lags=1)


@pytest.mark.parametrize("missing_share", [0, 0.1])
@pytest.mark.parametrize("scale", [1e-2, 1e-4])
def test_an_entity_whose_regressor_barely_varies_is_named(scale, missing_share):
    data = make_panel(40, 20, missing_share=missing_share)
    data["x2"] *= np.where(data.index.get_level_values("firm") == 7, scale, 1)
    data.loc[7, "y"] = data.y[7].to_numpy() + 10 * np.sin(np.arange(len(data.y[7])))
    model = CCE.from_formula("y ~ x1 + x2", data)
    with pytest.warns(LeverageWarning, match=r"'x2'.* entity 7 .*Use fit..clustered"):
        default = model.fit()
    assert default.std_errors["x2"] > 2 * model.fit("clustered").std_errors["x2"]


@pytest.mark.filterwarnings("ignore::pife.exceptions.SpecificationWarning")
def test_the_default_explodes_on_temperature_and_growth():
    data = pd.read_csv(require_data(SHARED_DATA / "studies" / "temperature_growth.csv"))
    model = CCE.from_formula("growth ~ temp + I(temp**2)", data, entity="iso", time="year")
    with pytest.warns(LeverageWarning, match="up to 23.4 times the clustered one"):
        model.fit()


@pytest.mark.slow
def test_slopes_that_merely_differ_raise_no_alarm():
    for seed in range(200):
        data = make_panel(30, 15, seed=seed)
        slopes = np.random.default_rng(seed).standard_normal(30).repeat(15)
        # Any warning fails the test.
        CCE.from_formula("y ~ x1 + x2", data.assign(y=data.y + slopes * data.x1)).fit()
