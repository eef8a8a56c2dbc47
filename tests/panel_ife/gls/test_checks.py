"""What GLS refuses, and what it warns of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pife
from pife import PanelIFE
from pife.exceptions import (
    DataError,
    IdentificationError,
    LeverageWarning,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.gls import LINEAR, gls, persistent
from tests.helpers.marks import drops_rows
from tests.helpers.panels import build


@pytest.mark.parametrize(
    "options",
    [
        *({"cov_type": kind} for kind in ("bootstrap", "plugin", "robust", "unadjusted")),
        {"cov_type": "driscoll-kraay"},
        {"correction": "CR1"},
    ],
)
def test_covariances_that_ignore_the_estimation_of_the_weights_are_refused(data, options):
    with pytest.raises(OptionError, match=f"{next(iter(options.values()))}' is not valid with"):
        gls(data).fit(**options)


@drops_rows
@pytest.mark.parametrize(
    "start",
    [
        *("y ~ lag(y)", "diff(y) ~ lag(y, 2)", "y ~ earlier", "lead(y) ~ y", "y ~ rounded"),
        *(
            "y ~ I(100 * last + 3)",
            "y ~ later",
            "diff(y) ~ last",
            "change ~ lag(y)",
            "change ~ last",
        ),
    ],
)
@pytest.mark.usefixtures("layout")
def test_a_lagged_outcome_is_refused(data, start):
    shifted = data.y.groupby("firm").shift
    data = data.assign(earlier=shifted(2), last=shifted(1), later=shifted(-1))
    data = data.assign(rounded=data["last"].round(3), change=data.y - data["last"])
    with pytest.raises(OptionError, match="a lagged outcome"):
        gls(data, f"{start} + x1 + loadings(~ linear(z1))")


def test_what_gls_cannot_do_is_refused_by_name(data):
    with pytest.raises(DataError, match="constant within entity, and those of entity 0 change"):
        gls(data, weights="w")
    with pytest.raises(OptionError, match="method='gls' is not available on a Dask frame"):
        build("Dask", "x1", data.reset_index(), method="gls")
    with pytest.raises(OptionError, match="method='GLS' is not known"):
        PanelIFE.from_formula(LINEAR, data, method="GLS")
    with pytest.raises(IdentificationError, match="7 are too few beside a basis of rank 3"):
        gls(data.loc[:6])


def test_a_regressor_that_rests_on_one_entity_is_named(data):
    data["x2"] *= data.index.get_level_values(0) == 7
    model = gls(data)
    with pytest.warns(LeverageWarning, match="'x2' rests mostly on entity 7"):
        assert np.isfinite(model.fit().std_errors).all()
    with pytest.raises(IdentificationError, match="without one of the entities"):
        model.fit("jackknife")


@pytest.mark.slow_except(missing_share=0, layout="grid")
@pytest.mark.slow_except(change="interpolated", layout="list")
@pytest.mark.parametrize("change", ["interpolated", "rounded", "mostly", "carried", "one copy"])
@pytest.mark.parametrize("missing_share", [0, 0.05])
@pytest.mark.usefixtures("layout")
def test_an_outcome_that_was_filled_in_is_named(change, missing_share):
    data = persistent(30, 11)
    wide = data.y.unstack()
    measured = wide.iloc[:, ::5].reindex(columns=wide.columns)
    filled = {
        "interpolated": measured.interpolate(axis=1),
        "rounded": measured.interpolate(axis=1).round(2),
        "mostly": measured.interpolate(axis=1).iloc[3:].combine_first(wide),
        "carried": measured.ffill(axis=1),
        "one copy": wide.drop(columns=2004).reindex(columns=wide.columns).ffill(axis=1),
    }[change]
    data = data.assign(y=filled.stack()).sample(frac=1 - missing_share, random_state=0)
    found = {"carried": "in 8 periods", "one copy": r"in 1 period \(2004\)"}
    with pytest.warns(SpecificationWarning, match=found.get(change, "looks interpolated")):
        model = gls(data, weights="v")
    assert "The outcome" in str(model.fit().summary)


def test_a_rare_outcome_is_named_and_a_common_one_is_not():
    data = persistent(200, 8)
    draws = np.random.default_rng(0).uniform(size=len(data))
    with pytest.warns(SpecificationWarning, match="as a rare event"):
        gls(data.assign(y=draws < 0.02))
    for y in (draws < 0.2, np.round(4 * draws)):
        assert "The outcome" not in str(gls(data.assign(y=y)).fit().summary)


def test_a_regressor_that_is_close_to_the_outcome_in_level_is_no_lag():
    data = persistent()
    level = 1e4 * data.v
    model = gls(data.assign(y=data.y + level, x1=data.x1 + level), LINEAR + " + EntityEffects")
    assert_allclose(model.fit().params, gls(data, LINEAR + " + EntityEffects").fit().params)


def test_with_two_periods_and_entity_effects_gls_is_least_squares():
    data, formula = persistent(40, 2), LINEAR + " + EntityEffects"
    plain, weighted = PanelIFE.from_formula(formula, data).fit(), gls(data, formula).fit()
    assert_allclose(weighted.tidy(), plain.tidy())
    with pytest.raises(IdentificationError, match="GLS is least squares"):
        pife.hausman(plain, weighted)


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_a_perfect_fit_has_nothing_to_test(missing_share):
    data = persistent(missing_share=missing_share).eval("y = 2 * x1 - x2")
    plain, weighted = PanelIFE.from_formula(LINEAR, data).fit(), gls(data).fit()
    assert_allclose(weighted.params, [2, -1])
    assert "Hausman" not in str(weighted.summary)
    with pytest.raises(IdentificationError, match="fit exactly"):
        pife.hausman(plain, weighted)
    with pytest.raises(IdentificationError, match="fit exactly"):
        plain.unexplained_test()
