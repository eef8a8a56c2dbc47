"""Degrees of freedom, p-values and intervals agree in `t_test`, `f_test` and `compare`."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from pife import compare
from tests.helpers.panels import fit, flat_panel, make_panel

RESTRICTIONS = ["x1 = 0", "x1 = 0, x1 + x2 = 0"]
CLUSTERED = {"vcov": {"CRV1": "group"}}


@pytest.fixture(scope="module")
def model():
    """A model in which the restrictions are true, so that their p-values are not zero."""
    return fit(make_panel().eval("y = y - 2 * x1 + x2")).model


def assert_summaries_show(test, expected):
    columns = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
    assert_allclose(test.summary_frame(alpha=0.1), expected[columns])
    printed = [row[1:] for row in test.summary(alpha=0.1).data[1:]]
    assert_allclose(np.array(printed, dtype=float), expected[columns], atol=6e-4)


@pytest.mark.parametrize("restriction", RESTRICTIONS)
@pytest.mark.parametrize("cov_type", ["clustered", "jackknife", "plugin"])
def test_the_distribution_reproduces_the_test(model, cov_type, restriction):
    results = model.fit(cov_type)
    test, joint = pickle.loads(
        pickle.dumps((results.t_test(restriction), results.f_test(restriction)))
    )
    expected = results.contrast(restriction, alpha=0.1)
    assert_allclose(2 * test.dist.sf(abs(test.tvalue), *test.dist_args), expected.p_value)
    assert_allclose(
        test.effect + test.dist.ppf(0.95, *test.dist_args) * test.sd, test.conf_int(0.1)[:, 1]
    )
    assert_summaries_show(test, expected)
    assert_allclose(joint.dist.sf(joint.fvalue, *joint.dist_args), joint.pvalue)
    assert f"p={joint.pvalue}, df_denom={joint.df_denom:.3g}" in joint.summary()


def test_each_restriction_has_its_own_degrees_of_freedom(model):
    ((first, second),) = model.fit().t_test(RESTRICTIONS[1]).dist_args
    assert first != second


@pytest.mark.parametrize("restriction", RESTRICTIONS)
@pytest.mark.parametrize("interval", ["symmetric", "percentile", "studentized"])
def test_a_bootstrap_claims_no_distribution(model, interval, restriction):
    results = model.fit("bootstrap", interval=interval, reps=199, seed=0)
    test, joint = results.t_test(restriction), results.f_test(restriction)
    assert np.isnan(test.dist.sf(test.tvalue, *test.dist_args)).all()
    assert_summaries_show(test, results.contrast(restriction, alpha=0.1))
    assert np.isnan(joint.dist.sf(joint.fvalue, *joint.dist_args))
    assert f"p={results.wald_test(restriction).pval}, df_denom=nan" in joint.summary()


@pytest.fixture(scope="module")
def outcomes():
    """Outcomes with small effects, so that the p-values tell t from the normal."""
    flat, rng = flat_panel(), np.random.default_rng(0)
    flat["y"], flat["n"] = rng.normal(size=len(flat)), rng.poisson(2, len(flat))
    flat["first"] = np.array([0, 2004, 2007])[flat.firm % 3]
    return flat.assign(b=1 * (flat.y > 0), instrument=flat.x1 + rng.normal(size=len(flat)))


def consistent_table(theirs):
    """Return the table of `compare`, having checked that its columns agree with its df."""
    table = compare([theirs], level=0.9).to_frame()
    assert_allclose(table.p_value, 2 * stats.t.sf(table.statistic.abs(), table.df), atol=1e-14)
    margin = stats.t.ppf(0.95, table.df) * table.std_error
    assert_allclose(table.lower, table.estimate - margin)
    assert_allclose(table.upper, table.estimate + margin)
    return table


@pytest.mark.parametrize(
    ("function", "options"),
    [
        ("feols", {"fml": "y ~ x1 + x2 | year", **CLUSTERED}),
        ("feols", {"fml": "y ~ x2 | x1 ~ instrument", **CLUSTERED}),
        ("fepois", {"fml": "n ~ x1 + x2 | year", **CLUSTERED}),
        ("fepois", {"fml": "n ~ x1 + x2", "vcov": "hetero"}),
        ("feglm", {"fml": "b ~ x1", "family": "logit", **CLUSTERED}),
        ("feglm", {"fml": "b ~ x1", "family": "probit", **CLUSTERED}),
        ("feglm", {"fml": "y ~ x1", "family": "gaussian", **CLUSTERED}),
        ("quantreg", {"fml": "y ~ x1"}),
        ("event_study", {"yname": "y", "idname": "firm", "tname": "year", "gname": "first"}),
    ],
    ids=str,
)
def test_a_fit_of_pyfixest_keeps_its_own_distribution(outcomes, function, options):
    pyfixest = pytest.importorskip("pyfixest", minversion="0.40")
    theirs = getattr(pyfixest, function)(data=outcomes.copy(), **options)
    assert_allclose(consistent_table(theirs).drop(columns="df"), theirs.tidy(alpha=0.1))


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_a_fit_of_statsmodels_keeps_its_own_distribution(outcomes, cov_type, use_t):
    keywords = {"groups": outcomes.group} if cov_type == "cluster" else None
    theirs = smf.ols("y ~ x1", outcomes).fit(cov_type=cov_type, cov_kwds=keywords, use_t=use_t)
    table = consistent_table(theirs)
    assert_allclose(table.p_value, theirs.pvalues)
    assert np.isfinite(table.df).all() == use_t
