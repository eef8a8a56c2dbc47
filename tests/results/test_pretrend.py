"""The pre-trend test, which uses CR2 and HTZ whatever covariance the fit has."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pife.exceptions import IdentificationError, SpecificationWarning
from tests.helpers.marks import ignore_few_clusters, ignore_leverage
from tests.helpers.panels import build, flat_panel, staggered

EVENT = "event(first, window=(-4, 3))"
BEFORE = np.eye(7)[:3]

pytestmark = ignore_few_clusters


def few_treated(n_treated, n_periods=20, seed=0):
    flat = flat_panel(48, n_periods, seed=seed)
    return flat.assign(first=(2006 + flat.firm % 11).where(flat.firm <= n_treated))


def assert_same_test(found, expected):
    assert_allclose(
        [found.stat, found.df_denom, found.pval], [expected.stat, expected.df_denom, expected.pval]
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("PanelIFE", {"correction": "CR1"}),
        ("PanelIFE", {"cov_type": "bootstrap", "reps": 99}),
        ("PanelIFE", {"cov_type": "driscoll-kraay"}),
        ("PanelIFE", {"cov_type": "two-way"}),
        ("PanelIFE", {"clusters": "group"}),
        ("PanelIFE", {"cov_type": "jackknife", "clusters": "group"}),
        ("Dask", {"correction": "CR1"}),
        ("PCIFE", {}),
        ("PCIFE", {"clusters": "group"}),
        ("CCE", {}),
        ("CCE", {"cov_type": "clustered", "clusters": "group"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The two-way covariance had")
def test_it_is_htz_on_the_fits_clusters(name, options):
    model = build(name, EVENT, staggered())
    results = model.fit(**options)
    cr2 = model.fit("clustered", correction="CR2", clusters=options.get("clusters"))
    test = results.pretrend_test()
    assert_same_test(test, cr2.wald_test(BEFORE))
    assert "It uses CR2 by" in str(test)
    assert results.event_study().attrs["pretrend_test"]["pval"] == test.pval
    assert results.wald_test(BEFORE).pval != pytest.approx(test.pval, rel=1e-6)


def test_gls_keeps_its_own_test():
    results = build("PanelIFE", EVENT, staggered(), method="gls").fit()
    assert_same_test(results.pretrend_test(), results.wald_test(BEFORE))


@pytest.mark.parametrize(
    ("name", "model_options", "options", "fix"),
    [
        ("PanelIFE", {"method": "gls"}, {"cov_type": "jackknife"}, r"Use fit\(\)"),
        ("PCIFE", {}, {"clusters": "cell"}, "Cluster by entity"),
        ("Dask", {}, {"clusters": "group"}, r"data.compute\(\)"),
    ],
)
def test_without_cr2_it_is_the_fits_test_with_a_warning(name, model_options, options, fix):
    flat = staggered().eval("cell = 10_000 * group + year")
    results = build(name, EVENT, flat, **model_options).fit(**options)
    with pytest.warns(SpecificationWarning, match=f"and not CR2.*{fix}"):
        assert_same_test(results.pretrend_test(), results.wald_test(BEFORE))
    # A table that does not print the test does not repeat the warning.
    assert "pretrend_test" in results.event_study().attrs


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE", "Dask"])
def test_where_it_is_undefined_the_advice_works(name):
    flat = few_treated(3)
    results = build(name, "event(first, window=(-6, 2))", flat).fit("clustered")
    with pytest.raises(IdentificationError, match=r"undefined: too few .* narrower window"):
        results.pretrend_test()
    assert not results.event_study().attrs
    narrower = build(name, "event(first, window=(-2, 5))", flat).fit("clustered")
    assert 0 < narrower.pretrend_test().pval < 1


@ignore_leverage
@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE", "Dask"])
def test_it_is_undefined_with_one_treated_entity(name):
    results = build(name, EVENT, few_treated(1)).fit()
    with pytest.raises(IdentificationError, match="rests on a single entity"):
        results.pretrend_test()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The default standard error")
@pytest.mark.parametrize(("name", "n_treated"), [("PCIFE", 6), ("CCE", 12)])
def test_it_holds_its_size_where_cr1_does_not(name, n_treated):
    reps, rejects = 300, np.zeros(2)
    for seed in range(reps):
        results = build(name, EVENT, few_treated(n_treated, seed=seed)).fit("clustered")
        rejects += [results.pretrend_test().pval < 0.05, results.wald_test(BEFORE).pval < 0.05]
    assert rejects[0] <= stats.binom.ppf(0.999, reps, 0.05) < rejects[1]
