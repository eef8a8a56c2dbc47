"""The kinds of call that linearmodels documents for PanelOLS, run through both libraries.

PCIFE with no factors stands for PanelOLS. `REFUSED` lists what does not carry over, and why.
"""

from functools import partial

import linearmodels
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import OptionError, PifeError
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import FORMULA, make_panel

pytestmark = ignore_warnings
WAGES = wage_panel.load().query("nr < 2000").set_index(["nr", "year"])
WAGES["period"] = pd.Categorical(WAGES.index.get_level_values("year"))
X = WAGES[["expersq", "union", "married"]]
SLOPES, BOTH = (
    "lwage ~ 1 + expersq + union + married",
    {"entity_effects": True, "time_effects": True},
)
GROUPS = pd.DataFrame({"occupation": WAGES.occupation, "schooling": WAGES.educ})


class FixedEffects:
    """PCIFE with no factors, under the interface of PanelOLS."""

    __new__ = staticmethod(lambda _, *given, **options: PCIFE(*given, n_factors=0, **options))
    from_formula = partial(PCIFE.from_formula, n_factors=0)


MODELS = {
    "a constant and entity effects": lambda m: m(
        WAGES.lwage, sm.add_constant(X), entity_effects=True
    ),
    "both effects": lambda m: m(WAGES.lwage, X, **BOTH),
    "period dummies": lambda m: m(
        WAGES.lwage, sm.add_constant(X.join(WAGES.period)), entity_effects=True
    ),
    "weights": lambda m: m(WAGES.lwage, X, weights=WAGES.hours, **BOTH),
    "absorbed regressors": lambda m: m(
        WAGES.lwage, X.join(WAGES.black), drop_absorbed=True, **BOTH
    ),
    "a formula": lambda m: m.from_formula(SLOPES + " + EntityEffects", WAGES),
    "a formula with period effects": lambda m: m.from_formula(
        SLOPES + " + TimeEffects", data=WAGES
    ),
    "a formula with functions": lambda m: m.from_formula(
        "lwage ~ np.log(hours) + union:married + EntityEffects + TimeEffects", WAGES
    ),
}
# Each gives linearmodels' covariance, but for a small-sample factor where that is not None.
FITS = [
    {"cov_type": "unadjusted"},
    {"cov_type": "homoskedastic", "debiased": True},
    {"cov_type": "robust", "use_lsdv": True},
    {"cov_type": "heteroskedastic", "low_memory": True},
    {"cov_type": "kernel"},
    {"cov_type": "driscoll-kraay", "kernel": "newey-west", "bandwidth": 2},
    {"cov_type": "kernel", "kernel": "gallant", "bandwidth": 3},
    {"cov_type": "clustered", "cluster_entity": True},
    {"cov_type": "clustered", "cluster_entity": True, "group_debias": True},
    {"cov_type": "clustered", "cluster_time": True},
    {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
    {"cov_type": "clustered", "clusters": GROUPS.occupation},
    {"cov_type": "clustered", "clusters": GROUPS},
    {"cov_type": "clustered", "clusters": GROUPS.occupation, "cluster_entity": True},
    {"cov_type": "clustered", "clusters": GROUPS.schooling, "cluster_time": True},
]
REFUSED = {
    "A third effect is a regressor, or a term of loadings": (
        lambda m: m(WAGES.lwage, X, entity_effects=True, other_effects=WAGES.occupation),
        r"regressor C\(g\)",
    ),
    "Singletons are never counted as clusters": (
        lambda m: m(WAGES.lwage, X, entity_effects=True, singletons=False),
        "Singletons change no estimate",
    ),
    "The rank is always checked": (
        lambda m: m(WAGES.lwage, X, entity_effects=True, check_rank=False),
        "always checked",
    ),
    "Without effects, the intercept is an option": (
        lambda m: m(WAGES.lwage, sm.add_constant(X)),
        "intercept=True",
    ),
    "The small-sample corrections are pife's": (
        lambda m: m(WAGES.lwage, X, **BOTH).fit(cov_type="robust", debiased=False),
        "its own small-sample corrections",
    ),
    "So is the count of the effects": (
        lambda m: m(WAGES.lwage, X, **BOTH).fit(
            cov_type="robust", auto_df=False, count_effects=False
        ),
        "its own small-sample corrections",
    ),
    "Clustering by entity allows for autocorrelation": (
        lambda m: m(WAGES.lwage, X, **BOTH).fit(cov_type="autocorrelated"),
        "allows for any autocorrelation",
    ),
    "Clusters of one row are the robust covariance": (
        lambda m: m(WAGES.lwage, X, **BOTH).fit(cov_type="clustered", cluster_entity=False),
        "cov_type='robust'",
    ),
}


def assert_same_results(ours, theirs):
    """Compare all that does not depend on the covariance."""
    for name in [
        *("rsquared_within", "rsquared_between", "rsquared_overall", "total_ss", "model_ss"),
        *("resid_ss", "s2", "df_model", "df_resid", "nobs"),
    ]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, err_msg=name)
    for name in ["estimated_effects", "idiosyncratic"]:
        pd.testing.assert_frame_equal(
            getattr(ours, name), getattr(theirs, name), atol=1e-7, check_index_type=False
        )
    for name in ["entity_info", "time_info"]:
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name))
    for name in ["f_statistic", "f_statistic_robust"]:
        found, expected = getattr(ours, name), getattr(theirs, name)
        if name == "f_statistic" and linearmodels.__version__.startswith("6."):
            # With weights and a constant, that version's classical F is not its own Wald test.
            expected = theirs.model.fit(cov_type="unadjusted").f_statistic_robust
        assert_allclose(
            [found.stat, found.pval], [expected.stat, expected.pval], rtol=1e-6, atol=1e-14
        )
        assert (found.df, found.df_denom) == (expected.df, expected.df_denom)
    assert ours.included_effects == theirs.included_effects


@pytest.mark.filterwarnings("ignore::linearmodels.panel.utility.AbsorbingEffectWarning")
@pytest.mark.parametrize("kind", MODELS)
def test_each_kind_of_model(kind):
    ours, theirs = (MODELS[kind](m).fit(cov_type="robust") for m in (FixedEffects, PanelOLS))
    # pife's effects absorb the constant, which therefore has no coefficient.
    slopes = ~theirs.params.index.isin(["const", "Intercept"])
    assert_allclose(ours.params, theirs.params[slopes], rtol=1e-8)
    assert_allclose(ours.std_errors, theirs.std_errors[slopes], rtol=1e-7)
    assert_same_results(ours, theirs)


@pytest.mark.parametrize("options", FITS, ids=lambda options: " ".join(options))
def test_each_spelling_of_a_covariance(options):
    ours, theirs = (m(WAGES.lwage, X, **BOTH).fit(**options) for m in (FixedEffects, PanelOLS))
    ratios = (ours.std_errors / theirs.std_errors).to_numpy()
    # Clustered covariances differ by one small-sample factor, and the others not at all.
    assert_allclose(ratios, ratios[0] if options["cov_type"] == "clustered" else 1, rtol=1e-8)
    assert 0.9 < ratios[0] < 1.1


@pytest.mark.parametrize("reason", REFUSED)
def test_what_is_refused(reason):
    call, message = REFUSED[reason]
    call(PanelOLS)
    with pytest.raises(PifeError, match=message):
        call(FixedEffects)


@pytest.mark.parametrize(
    "effects", ["EntityEffects", "TimeEffects", "EntityEffects + TimeEffects", ""]
)
@pytest.mark.parametrize("constant", ["1 + ", ""])
@pytest.mark.parametrize(
    ("missing_share", "weights"), [(0, None), (0.2, None), (0, "v"), (0.2, "w")]
)
@pytest.mark.slow_except(missing_share=0.2, effects=["EntityEffects + TimeEffects", ""])
def test_the_attributes_balanced_or_not_and_with_weights(effects, constant, missing_share, weights):
    data = make_panel(missing_share=missing_share).sample(frac=1, random_state=0).sort_index()
    data["y"] += 3
    formula, given = f"y ~ {constant}x1 + x2" + f" + {effects}" * bool(effects), data.get(weights)
    intercept = bool(constant and not effects)
    ours = FixedEffects.from_formula(formula, data, weights=given, intercept=intercept)
    theirs = PanelOLS.from_formula(formula, data, weights=given)
    assert_same_results(ours.fit("unadjusted"), theirs.fit())


def test_statsmodels_names():
    flat = make_panel().reset_index()
    ours = FixedEffects.from_formula(
        "y ~ x1 + x2", flat, entity="firm", time="year", intercept=True
    )
    for options in [
        {"cov_type": "nonrobust"},
        {"cov_type": "HC1", "use_t": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": flat.group}, "use_t": True},
    ]:
        found, expected = ours.fit(**options), smf.ols("y ~ x1 + x2", flat).fit(**options)
        for name in ["bse", "pvalues", "fvalue", "f_pvalue", "ssr", "rsquared_adj"]:
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, err_msg=name)


@pytest.mark.parametrize(
    "build",
    [
        lambda data: PanelIFE.from_formula(FORMULA, data, n_basis=3),
        lambda data: PanelIFE.from_formula(FORMULA, data, n_basis=3, method="gls"),
        lambda data: PCIFE.from_formula("y ~ x1 + x2 + TimeEffects", data, n_factors=2),
        lambda data: CCE.from_formula("y ~ x1 + x2", data),
        lambda data: CCE.from_formula("y ~ x1 + x2", data, method="mean-group"),
    ],
    ids=["PanelIFE", "GLS", "PCIFE", "CCE", "mean group"],
)
def test_the_other_models(build):
    data = make_panel(n_periods=14)
    model = build(data)
    results = model.fit()
    linear = data[["x1", "x2"]] @ results.params
    assert_allclose(
        linear + results.estimated_effects.squeeze() + results.idiosyncratic.squeeze(), data.y
    )
    within = (data.y - linear).groupby("firm").var().sum() / data.y.groupby("firm").var().sum()
    assert_allclose(results.rsquared_within, 1 - within)
    assert_allclose(results.model_ss / results.total_ss, results.rsquared)
    assert_allclose(results.f_pvalue, results.wald_test("x1 = x2 = 0").pval)
    assert results.df_model + results.df_resid == len(data)
    is_least_squares = "GLS" not in str(results) and "Mean group" not in str(results)
    assert np.isfinite(results.f_statistic.stat) == is_least_squares
    spellings = [({"cov_type": "clustered", "cluster_entity": True}, {"cov_type": "clustered"})]
    spellings += [
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": data.group}},
            {"cov_type": "clustered", "clusters": "group"},
        )
    ]
    if is_least_squares:
        spellings += [({"cov_type": "kernel"}, {"cov_type": "driscoll-kraay"})]
        both = {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True}
        spellings += [(both, {"cov_type": "two-way"})]
    for theirs, ours in spellings if "Mean group" not in str(results) else []:
        assert model.fit(**theirs).tidy().equals(model.fit(**ours).tidy())


def test_spellings_that_contradict_one_another():
    model = FixedEffects(WAGES.lwage, X, **BOTH)
    for options, message in [
        ({"cov_type": "robust", "cluster_entity": True}, "belong to cov_type='clustered'"),
        ({"clusters": GROUPS, "cluster_time": True}, "3 groupings"),
        ({"clusters": GROUPS, "cov_kwds": {"groups": GROUPS}}, "Give it once"),
        ({"cov_kwds": {"maxlags": 2}}, "no option 'maxlags'"),
        ({"cov_type": "HC3"}, "HC1 alone"),
    ]:
        with pytest.raises(OptionError, match=message):
            model.fit(**options)
