"""Functions of the coefficients, long-run effects, and statsmodels' tests."""

import math
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from pife import PCIFE
from pife.exceptions import (
    BootstrapWarning,
    FormulaError,
    IdentificationError,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.panels import MODELS, build, fit, make_panel

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:With a lagged outcome")
DATA = make_panel(60, 20)
BOOTSTRAPS = [
    {"cov_type": "bootstrap", "interval": interval, "reps": 199, "seed": 0}
    for interval in ("symmetric", "percentile", "studentized")
]


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
@pytest.mark.parametrize("name", [*MODELS, "Dask"])
def test_a_ratio_is_the_contrast_of_its_gradient(name, scale):
    results = build(name, "x1 + x2", DATA.assign(x1=DATA.x1 * scale).reset_index()).fit()
    (a, b), found = (
        results.params,
        results.delta_method(lambda p: {"ratio": p.x1 / p.x2}, level=0.9),
    )
    linear = results.contrast([[1 / b, -a / b**2]], level=0.9)
    assert list(found.index) == ["ratio"]
    assert_allclose(found[["std_error", "df"]], linear[["std_error", "df"]], rtol=1e-6)
    assert_allclose(found.upper.item() - a / b, (linear.upper - linear.estimate).item(), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, *BOOTSTRAPS], ids=str)
def test_the_identity_gives_the_table(options):
    results = fit(DATA).model.fit(**options)
    found = results.delta_method(lambda p: p)
    assert list(found.index) == ["x1", "x2"]
    assert_allclose(found, results.tidy(), rtol=1e-7)


def test_a_bootstrap_applies_the_function_to_its_draws():
    symmetric, percentile, studentized = (fit(DATA).model.fit(**options) for options in BOOTSTRAPS)

    def steep(p):
        return np.exp(20 * p.x1)

    found = percentile.delta_method(steep)
    assert_allclose(found[["lower", "upper"]].iloc[0], np.exp(20 * percentile.conf_int().loc["x1"]))
    estimate = steep(symmetric.params)
    shifts = estimate * np.expm1(20 * symmetric._inference.deviations[:, 0])
    found = symmetric.delta_method(steep).iloc[0]
    assert_allclose(
        [found.upper - estimate, found.std_error], [np.sort(abs(shifts))[-9], shifts.std(ddof=1)]
    )
    draws = studentized._inference
    t = -np.expm1(-20 * draws.deviations[:, 0]) / 20 / draws.draw_covs[:, 0, 0] ** 0.5
    margin = np.sort(abs(t))[-9] * 20 * estimate * studentized.std_errors.x1
    assert_allclose(studentized.delta_method(steep).upper - estimate, margin, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, *BOOTSTRAPS], ids=str)
def test_a_constant_value_is_known_exactly_and_leaves_the_others_alone(options):
    results = fit(DATA).model.fit(**options)
    found = results.delta_method(lambda p: {v: np.exp(v * p.x1) for v in (-1, 0, 2)})
    expected = results.delta_method(lambda p: {v: np.exp(v * p.x1) for v in (-1, 2)})
    assert_allclose(found.loc[[-1, 2]], expected)
    assert_allclose(found.loc[0], [1, 0, np.nan, np.nan, np.nan, 1, 1])


def test_functions_that_fail():
    results = fit(DATA)
    for function, error, message in [
        ("x1 / x2", OptionError, "takes a function"),
        (lambda p: p["x3"], OptionError, "KeyError.*'x1', 'x2'"),
        (lambda p: p.iloc[5], OptionError, "IndexError"),
        (lambda p: {"both": p}, OptionError, "under one name"),
        (lambda _: [], OptionError, "no values"),
        (lambda _: 1.0, IdentificationError, "must change"),
        (lambda p: {"a": p.x1, "b": round(p.x2)}, IdentificationError, "no slope.* for 'b'"),
        (lambda p: np.sqrt(p.x2), IdentificationError, "finite"),
    ]:
        with np.errstate(all="ignore"), pytest.raises(error, match=message):
            results.delta_method(function)
    edge = results.params.x1 - results.std_errors.x1
    with pytest.warns(BootstrapWarning, match=r"value 0 is undefined in \d+ of 199"):
        results.model.fit(**BOOTSTRAPS[0]).delta_method(lambda p: math.log(p.x1 - edge))


@pytest.mark.parametrize("name", [*MODELS, "Dask"])
def test_long_run_sums_each_regressors_lags(name):
    terms = "lag(y) + lag(y, k=2) + x1 + lag(x1) + lead(x1) + np.log(lag(w)) + lag(np.log(w), 2)"
    results = build(name, terms, make_panel(40, 30).reset_index()).fit()

    def by_hand(p):
        return np.array([p.iloc[2:5].sum(), p.iloc[5:].sum()]) / (1 - p.iloc[:2].sum())

    assert list(results.long_run().index) == ["x1", "np.log(w)"]
    assert_allclose(results.long_run(0.1), results.delta_method(by_hand, 0.1))


def within(formula, data=DATA):
    return PCIFE.from_formula(formula + " + EntityEffects", data, n_factors=0).fit()


def test_every_form_of_one_model_has_the_same_long_run():
    expected = within("y ~ lag(y) + lag(y, 2) + x1 + lag(x1)").long_run()
    for formula in [
        "diff(y) ~ lag(y) + lag(diff(y)) + lag(x1) + diff(x1)",
        "diff(y) ~ lag(y) + lag(y, 2) + x1 + diff(x1)",
        "Q('y') ~ lag(y) + diff(lag(y)) + x1 + lag(Q('x1'))",
    ]:
        found = within(formula).long_run()
        assert list(found.index) == ["x1"]
        assert_allclose(found, expected, rtol=1e-6)


def test_long_run_of_changes_categories_and_distributed_lags():
    changes = within("diff(y) ~ lag(diff(y)) + diff(x1)")
    assert_allclose(
        changes.long_run().estimate["diff(x1)"],
        changes.params.iloc[1] / (1 - changes.params.iloc[0]),
    )
    data = DATA.assign(size=np.where(DATA.w > 1.5, "large", "small"))
    lags = within(
        "y ~ C(size) + C(lag(size)) + x1:lag(x2) + x2:x1 + I(x1/lag(w)) + lag(I(x1/lag(w)))", data
    )
    found = lags.long_run()
    assert list(found.index) == ["C(size)[T.small]", "x1:x2", "I(x1 / lag(w))"]
    assert_allclose(found, lags.contrast(np.eye(3).repeat(2, axis=1)), rtol=1e-7)


def test_what_has_no_simple_long_run():
    for formula, message in [
        ("y ~ x1", "has none"),
        ("y ~ lag(y)", "only the outcome's own"),
        ("y ~ lag(y) + lag(y):x1", "not a plain lag"),
        ("y ~ I(lag(y)**2) + x1", "not a plain lag"),
        ("np.log(w) ~ lag(w) + x1", "not a plain lag"),
        ("y ~ lead(y) + x1", "not a plain lag"),
        ("y ~ lag(y, -1) + x1", "not a plain lag"),
    ]:
        with pytest.raises(FormulaError, match=message):
            within(formula).long_run()
    explosive = DATA.assign(y=DATA.v * 1.2 ** (DATA.index.get_level_values(1) - 2000) + DATA.w)
    with pytest.warns(SpecificationWarning, match="no long run"):
        within("y ~ lag(y) + x1", explosive).long_run()


@pytest.mark.parametrize(
    "restriction", ["x1 = 2", "x1 = 2, x1 + x2 = 1", np.eye(2), (np.eye(2), [2, -1])], ids=str
)
def test_the_tests_are_statsmodels(restriction):
    theirs = smf.ols("y ~ 0 + x1 + x2", DATA).fit()
    ours = PCIFE.from_formula("y ~ x1 + x2", DATA, n_factors=0).fit("unadjusted")
    found, expected = (pickle.loads(pickle.dumps(r.t_test(restriction))) for r in (ours, theirs))
    assert_allclose(found.summary_frame(alpha=0.1), expected.summary_frame(alpha=0.1), atol=1e-300)
    assert str(found) == str(expected)
    found, expected = (results.f_test(restriction) for results in (ours, theirs))
    for name in ("fvalue", "pvalue", "df_num", "df_denom"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-300)


@pytest.mark.parametrize("options", [{}, {"cov_type": "plugin"}, *BOOTSTRAPS], ids=str)
def test_the_tests_use_the_fits_own_inference(options):
    results, restriction = fit(DATA).model.fit(**options), "x1 = 2, x2 = -1"
    found, expected = results.t_test(restriction), results.contrast(restriction)
    assert_allclose(found.pvalue, expected.p_value)
    assert_allclose(found.conf_int(), results.conf_int())
    assert "Test for Constraints" in repr(found)
    joint = results.f_test(restriction)
    assert joint.pvalue == results.wald_test(restriction).pval
    assert "F test" in repr(joint)
