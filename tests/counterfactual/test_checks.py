"""What Counterfactual refuses, leaves out and warns of. The advice is followed where it can be."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife.exceptions import (
    AbsorbedWarning,
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    FormulaError,
    IdentificationError,
    LeverageWarning,
    MissingValueWarning,
    OptionError,
)
from tests.helpers.dense_imputation import counterfactual, policy_panel
from tests.helpers.marks import drops_rows


@pytest.fixture
def panel():
    data = policy_panel()
    return data.assign(t=data.index.get_level_values(1), i=data.index.get_level_values(0))


@drops_rows
@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ 1", {"treatment": "tau"}, DataError, "'tau' must be 0 or 1"),
        ("y ~ 1", {"treatment": "first"}, DataError, "dates of adoption"),
        ("y ~ 1", {"treatment": "kind"}, DataError, "'kind' must be 0 or 1.* comparison"),
        ("y ~ 1", {"treatment": "polcy"}, DataError, "Did you mean 'policy'"),
        ("y ~ 1", {"treatment": np.zeros(300)}, DataError, "never 1"),
        ("y ~ 1", {"treatment": np.ones(300)}, IdentificationError, "No treated row has a"),
        ("y ~ lag(y)", {}, FormulaError, "lagged outcome"),
        ("y ~ lag(y, 2)", {"method": "ols"}, FormulaError, "lagged outcome"),
        ("y ~ last_year", {}, FormulaError, "'last_year' is, in effect, a lead or a lagged"),
        ("y ~ lead(y)", {}, FormulaError, "uses the outcome in treated periods"),
        ("y ~ I(y / w)", {}, FormulaError, "uses the outcome in treated periods"),
        ("y ~ loadings(~ entity_mean(y))", {}, FormulaError, "may use initial"),
        ("y ~ x1 + policy", {}, FormulaError, "'policy' is a regressor"),
        ("y ~ x1:policy", {}, FormulaError, "'policy' is a regressor"),
        ("y ~ event(first)", {}, FormulaError, "event_study"),
        ("y ~ x1 + tau", {}, IdentificationError, "'tau' is absorbed .* in the untreated rows"),
        ("y ~ z1", {}, IdentificationError, "'z1' is absorbed"),
        ("y ~ x1 + I(2 * x1 + t)", {}, IdentificationError, "collinear with 'x1'"),
        ("y ~ 1", {"method": "gls", "n_factors": 1}, OptionError, "by least squares"),
        ("y ~ 1", {"method": "sdid"}, OptionError, "method"),
        ("y ~ 1", {"n_factors": "cv"}, OptionError, "n_factors must be a whole number"),
        ("y ~ 1", {"n_factors": 9}, IdentificationError, "Lower n_factors"),
        ("y ~ 1", {"n_factors": 6}, IdentificationError, "has 7 coefficients of its own"),
        ("y ~ 1", {"n_basis": "cv"}, OptionError, "n_basis must be a whole number"),
        ("y ~ 1", {"anticipation": -1}, OptionError, "anticipation must be"),
        ("y ~ loadings(~ C(i % 27))", {}, IdentificationError, "Use method='ols'"),
        ("y ~ loadings(~ C(i < 2))", {}, IdentificationError, r"4 treated rows \(entity 0, 1, in"),
    ],
)
def test_refusals(panel, formula, options, error, message):
    panel["last_year"] = panel.groupby("firm").y.shift()
    with pytest.raises(error, match=message):
        counterfactual(panel, formula, **options)


def test_dask_is_refused(panel):
    frame = dd.from_pandas(panel.reset_index(), 2)
    with pytest.raises(OptionError, match="Counterfactual is not available on a Dask frame"):
        counterfactual(frame, entity="firm", time="year")


def test_refusals_of_the_results(panel):
    model = counterfactual(panel)
    results = model.fit()
    for call, error, message in [
        (lambda: model.fit(clusters="t"), OptionError, "cuts across entities"),
        (lambda: model.fit(clusters=["group", "kind"]), OptionError, "two groupings"),
        (lambda: model.fit(clusters=panel.group.mask(panel.i == 3)), DataError, "for entity 3"),
        (lambda: model.fit(cov_type="robust"), OptionError, "takes no cov_type"),
        (lambda: results.average_effect(7), OptionError, "from 0 to 3"),
        (lambda: results.average_effect(entities=20), OptionError, "treated entities .* got 20"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_the_memory_limit(panel, monkeypatch):
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", "0.0005")
    counterfactual(panel)
    with pytest.raises(DataError, match="9 coefficients in each period"):
        counterfactual(panel, "y ~ loadings(~ C(group))")


def test_rows_without_a_counterfactual_are_left_out_with_one_warning(panel):
    panel["policy"] = panel.policy.mask((panel.i == 20) | (panel.t == 2010), 1)
    formula = "y ~ center(x1) + loadings(~ z1)"
    message = "Left out 39 rows .* no row before .* entity 20, .* no untreated .* period 2010"
    with pytest.warns(MissingValueWarning, match=message) as caught:
        results = counterfactual(panel, formula, n_basis=5).fit()
    assert len(caught) == 1
    expected = counterfactual(panel.query("i != 20 and t < 2010"), formula, n_basis=5).fit()
    assert_allclose(results.tidy(), expected.tidy())
    assert (results.n_dropped, results.augment().counterfactual.isna().sum()) == (39, 39)


def test_a_missing_treatment_drops_its_row(panel):
    panel.loc[(20, 2004), "policy"] = np.nan
    with pytest.warns(MissingValueWarning, match=r"missing values \(policy: 1\)"):
        results = counterfactual(panel).fit()
    assert_allclose(results.tidy(), counterfactual(panel.dropna()).fit().tidy())


def test_an_absorbed_regressor_can_be_dropped(panel):
    with pytest.warns(AbsorbedWarning, match="'z1' is absorbed"):
        results = counterfactual(panel, "y ~ z1", drop_absorbed=True).fit()
    assert_allclose(results.tidy(), counterfactual(panel).fit().tidy())


def test_a_trend_needs_two_untreated_rows(panel):
    panel["policy"] = panel.policy.mask((panel.i == 20) & (panel.t > 2001), 1)
    with pytest.raises(IdentificationError, match=r"9 treated rows \(entity 20, in 2002 to 2010"):
        counterfactual(panel, "y ~ EntityTrends")


def test_an_entity_at_the_edge_is_an_extrapolation(panel):
    panel["z1"] = panel.z1.mask(panel.i == 2, 2)
    with pytest.warns(ExtrapolationWarning, match=r"4 treated rows \(entity 2,"):
        counterfactual(panel, "y ~ loadings(~ z1)")
    counterfactual(panel.drop(2), "y ~ loadings(~ z1)")
    counterfactual(panel, "y ~ loadings(~ z1)", n_basis=2)


def test_a_single_control_is_named(panel):
    panel["policy"] = panel.policy.mask((panel.i < 29) & (panel.t == 2010), 1)
    with pytest.warns(LeverageWarning, match="untreated rows of entity 29 alone"):
        results = counterfactual(panel).fit()
    assert np.isfinite(results.std_errors["ATT"])
    counterfactual(panel.query("t < 2010")).fit()


def test_factors_that_diverge(panel):
    # One factor is zero until the treated entities adopt, except for a trace that they alone have.
    rng = np.random.default_rng(0)
    late = (panel.t >= 2007) * rng.standard_normal(30)[panel.i] * (panel.t - 2006)
    early = (panel.i < 9) * (panel.t < 2007) * np.cos(3 * panel.t) * (1 + panel.i)
    panel["y"] = 10 * late + early + 0.01 * rng.standard_normal(300)
    panel["policy"] = (panel.i < 9) & (panel.t >= 2007)
    with pytest.warns(ConvergenceWarning, match="The ATT cannot be trusted"):
        counterfactual(panel, n_factors=1)


def test_the_warning_about_one_treated_entity_points_here():
    data = policy_panel(n_treated=1)
    with pytest.warns(LeverageWarning, match="use pife.Counterfactual, whose placebo intervals"):
        PanelIFE.from_formula("y ~ policy + EntityEffects + loadings(~ z1)", data, n_basis=3).fit()
    assert np.isfinite(counterfactual(data, "y ~ loadings(~ z1)").fit().conf_int()).all(axis=None)


@pytest.mark.parametrize("clusters", [None, "pair"])
def test_a_regressor_that_one_control_identifies(panel, clusters):
    panel = panel.assign(x=1.0 * ((panel.i < 9) | (panel.i == 20)) * (panel.t == 2010))
    with pytest.warns(LeverageWarning, match="untreated rows of entity 20"):
        counterfactual(panel.assign(pair=panel.i // 2), "y ~ x").fit(clusters=clusters)


def test_placebos_that_cannot_be_scaled(panel):
    with pytest.warns(LeverageWarning, match="too few untreated rows .* of entity 0"):
        counterfactual(panel.assign(policy=(panel.i == 0) & (panel.t > 2001))).fit()


def test_an_event_time_without_an_interval_is_named_and_drawn_so(panel):
    panel = panel[panel.i < 20]
    results = counterfactual(panel.assign(policy=panel.t >= panel["first"] - (panel.i == 2))).fit()
    with pytest.warns(LeverageWarning, match="no finite 95% interval for event time 4"):
        ax = results.plot_event_study()
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == ":"] == [4]
    plt.close(ax.figure)


def test_a_series_may_have_a_regressors_name(panel):
    policy = panel.policy.rename("x1")
    expected = counterfactual(panel, "y ~ x1").fit().tidy()
    assert_allclose(counterfactual(panel, "y ~ x1", policy).fit().tidy(), expected)
