"""CCE with lagged, extra or no averages, and the half-panel jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, cd_test, compare
from pife.exceptions import (
    AbsorbedWarning,
    DataError,
    IdentificationError,
    LeverageWarning,
    MissingValueWarning,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.panels import make_panel
from tests.helpers.references import drop_patterned_cells, munnell_peers, reference

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:An entity needs")
MUNNELL = munnell_peers("dynamic_cce_munnell")[0]
CASES = dict(list(reference("dynamic_cce_munnell").groupby(["method", "options"])))
DYNAMIC = "y ~ lag(y) + x1"


@pytest.mark.slow_except(layout="grid")
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_stored_values(case, layout):
    kind, given = case[0], dict(part.split("=") for part in case[1].split("; "))
    data = drop_patterned_cells(MUNNELL, 29, 2) if given["gaps"] == "1" else MUNNELL
    terms = given["x"].replace("Ly", "lag(y)").replace("Lx", "lag(lemp)")
    formula = f"y ~ {terms}" + " + EntityTrends" * int(given["trend"])
    options = {"averages": kind == "cce"}
    if kind == "dcce":
        options = {"lags": int(given["lags"]), "averages": given["averaged"].split("+")[2:]}
    correction = "jackknife" if given.get("jackknife") == "1" else False
    mean, pooled = (
        CCE.from_formula(formula, data, method=method, **options).fit(bias_correction=correction)
        for method in ("mean-group", "pooled")
    )
    found = {"mg": mean.params, "mg_se": mean.std_errors, "nobs": mean.nobs}
    found |= {"pooled": pooled.params, "pooled_se": pooled.std_errors}
    n_rows = data.groupby(level=0).size()
    found["pooled_se_plm"] = pooled.std_errors * n_rows.mean() / n_rows.min()
    if kind == "dcce" and not correction:
        own = mean.entity_params
        ratios = own.iloc[:, 1:].sum(axis=1) / (1 - own.iloc[:, 0])
        found |= {"lr_mean": ratios.mean(), "lr_mean_se": ratios.sem()}
        found |= {"lr_ratio": mean.long_run().estimate, "lr_ratio_se": mean.long_run().std_error}
    for (stat, _), expected in CASES[case].groupby(["stat", "peer"]):
        assert_allclose(found[stat], expected.value, rtol=0, atol=1e-6, err_msg=stat)


def by_hand(data, averaged, n_lags, halves=False):
    """Each entity's own regression of y on lag(y) and x1, beside averages that are built here."""
    grid = data.unstack().stack(future_stack=True)
    means = grid[averaged].groupby("year").mean()
    controls = pd.concat({k: means.shift(k) for k in range(n_lags + 1)}, axis=1)
    controls.columns = [f"c{j}" for j in range(controls.shape[1])]
    rows = grid[["y", "x1"]].assign(before=grid.y.groupby("firm").shift(), one=1.0).join(controls)

    def slopes(own):
        x = own[["before", "x1", "one", *controls]]
        return np.linalg.lstsq(x, own.y, rcond=None)[0][:2]

    def corrected(own):
        year = own.index.get_level_values("year")
        early = year <= year[0] + (year[-1] - year[0]) // 2
        return 2 * slopes(own) - (slopes(own[early]) + slopes(own[~early])) / 2

    return np.array(
        [(corrected if halves else slopes)(own) for _, own in rows.dropna().groupby("firm")]
    )


@pytest.mark.parametrize("halves", [False, True])
def test_missing_cells_late_entry_and_missing_values(halves, layout):
    data = make_panel(20, 60, missing_share=0.05)[["y", "x1", "x2", "w"]]
    firm, year = (data.index.get_level_values(level) for level in (0, 1))
    data = data.assign(x1=data.x1.mask(data.w > 2.9), x2=data.x2.mask(data.w < 1))
    data = data[(year > 2000 + firm) & (year != 2030)]
    grid = data.reindex(
        pd.MultiIndex.from_product([range(20), range(2001, 2061)], names=data.index.names)
    )
    with pytest.warns(MissingValueWarning) as caught:
        model = CCE.from_formula(DYNAMIC, data, method="mean-group", lags=2, averages="x2")
    assert "lagged averages" in str(caught[-1].message)
    results = model.fit(bias_correction="jackknife" if halves else False)
    assert_allclose(results.entity_params, by_hand(grid, ["y", "x1", "x2"], 2, halves), atol=1e-8)


@pytest.mark.parametrize(("n_periods", "lags"), [(26, 2), (27, 3), (63, 3), (64, 4)])
def test_auto_is_the_cube_root(n_periods, lags):
    results = CCE.from_formula(DYNAMIC, make_panel(10, n_periods), lags="auto").fit()
    assert (results.lags, results.n_periods) == (lags, n_periods - lags)


def test_terms_are_averaged_without_their_lags():
    data = make_panel(30, 40).assign(size=lambda d: np.where(d.w > 1.5, "large", "small"))
    data = data.assign(
        log_w=np.log(data.w), both=data.x1 * data.x2, small=1.0 * (data["size"] == "small")
    )
    written = "y ~ lag(Q('y'), 2) + np.log(lag(w)) + lag(x1):x2 + C(lag(size))"
    plain = "y ~ lag(y, 2) + lag(log_w) + product + lag(small)"
    data["product"] = data.x1.groupby("firm").shift() * data.x2
    found = CCE.from_formula(written, data, lags=1).fit()
    assert "y, np.log(w), x1:x2, C(size)[T.small]; 1 lag" in " ".join(str(found).split())
    # The same controls, given as observed factors.
    means = data[["y", "log_w", "both", "small"]].groupby("year").transform("mean").add_prefix("m_")
    observed_factors = " + ".join(f"{name} + lag({name})" for name in means)
    expected = CCE.from_formula(
        f"{plain} + factors(~ {observed_factors})", data.join(means), averages=False
    )
    assert_allclose(found.params, expected.fit().params)


def test_ways_of_writing_one_model_agree():
    data = make_panel(30, 30)
    data["rate"] = data.x1 / data.w.groupby("firm").shift()

    def fit(formula, **options):
        return CCE.from_formula(formula, data, lags=1, **options).fit()

    assert_allclose(
        fit("I(y - lag(y)) ~ np.log(w / lag(w))").tidy(), fit("diff(y) ~ diff(np.log(w))").tidy()
    )
    assert_allclose(
        fit("y ~ I(x1 / lag(w)) + lag(I(x1 / lag(w)))").tidy(), fit("y ~ rate + lag(rate)").tidy()
    )
    levels = fit("y ~ lag(y) + x1 + lag(x1)")
    assert_allclose(
        fit("diff(y) ~ lag(y) + lag(x1) + diff(x1)").long_run(), levels.long_run(), rtol=1e-6
    )
    data["oil"] = np.sin(data.index.get_level_values("year"))
    with pytest.warns(AbsorbedWarning, match="'oil'"):
        dropped = fit("y ~ lag(y) + x1 + lag(x1) + oil", drop_absorbed=True)
    assert_allclose(dropped.tidy(), levels.tidy())


def test_extra_averages_alone_keep_the_samples_own():
    data = make_panel(30, 15)
    data["mean_w"] = data.w.groupby("year").transform("mean")
    expected = CCE.from_formula("y ~ x1 + factors(~ mean_w)", data).fit().tidy()
    assert_allclose(CCE.from_formula("y ~ x1", data, averages=["w"]).fit().tidy(), expected)
    assert_allclose(CCE(data.y, data[["x1"]], averages=[data.w]).fit().tidy(), expected)


def test_no_averages_is_named_so_and_takes_the_plain_cd_test():
    results = CCE.from_formula(
        "y ~ x1", make_panel(30, 15), method="mean-group", averages=False
    ).fit()
    assert "CCE" not in str(results) + str(compare([results]))
    assert_allclose(results.cd_test(plain=True).stat, cd_test(results.resids).stat)


def test_a_lagged_outcome_with_no_lags_keeps_its_numbers_and_warns():
    data = make_panel(30, 15)
    with pytest.warns(SpecificationWarning, match="lags='auto'"):
        found = CCE.from_formula(DYNAMIC, data).fit()
    data["before"] = data.y.groupby("firm").shift()
    assert_allclose(found.tidy(), CCE.from_formula("y ~ before + x1", data).fit().tidy())


@pytest.mark.parametrize("method", ["pooled", "mean-group"])
def test_the_jackknife_repeats_the_averages_and_the_correction(method):
    data = make_panel(18, 40, missing_share=0.03)

    def fit(part, **options):
        model = CCE.from_formula(DYNAMIC, part, method=method, lags=1, averages=["w"])
        return model.fit(bias_correction="jackknife", **options)

    results = fit(data, cov_type="jackknife", clusters="group")
    shifts = np.array([fit(data[data.group != g]).params - results.params for g in range(9)])
    assert_allclose(results.cov, shifts.T @ shifts * 8 / 9, rtol=1e-7)
    assert_allclose(results.resids, results.model.fit().resids)


def test_halves_that_are_too_short():
    with pytest.raises(IdentificationError, match="each half"):
        CCE.from_formula(DYNAMIC, make_panel(20, 10), lags=1).fit(bias_correction="jackknife")
    data = make_panel(20, 30).drop([(3, year) for year in range(2001, 2019)])
    model = CCE.from_formula(DYNAMIC, data, lags=1, method="mean-group")
    with pytest.warns(LeverageWarning, match="in each half.*leaves out entity 3"):
        assert model.fit(bias_correction="jackknife").entity_params.loc[3].isna().all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lags": -1}, OptionError, "whole number"),
        ({"lags": "cube"}, OptionError, "'auto'"),
        ({"lags": 10**12}, OptionError, "below the 12 periods"),
        ({"lags": 4}, IdentificationError, "10 averages"),
        ({"lags": 1, "averages": False}, OptionError, "Leave one out"),
        ({"averages": None}, OptionError, "list of more columns"),
        ({"averages": ["x3"]}, DataError, "not a column"),
        ({"averages": ["kind"]}, DataError, "must hold numbers"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        CCE.from_formula("y ~ x1", make_panel(20, 12), **options)
