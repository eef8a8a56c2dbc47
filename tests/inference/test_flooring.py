"""Intervals and tests under a covariance that had negative eigenvalues."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pife import PCIFE
from pife.exceptions import IdentificationError
from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import index_levels, make_panel

pytestmark = ignore_warnings
NAMES = list("abcdef")
FORMULA = f"y ~ {' + '.join(NAMES)} + EntityEffects + TimeEffects"
REFUSAL = "cannot be tested jointly: .* negative eigenvalues"


def noise(n_entities, n_periods, seed=0):
    data = make_panel(n_entities, n_periods)
    data[["y", *NAMES]] = np.random.default_rng(seed).standard_normal((len(data), 7))
    return data.assign(lat=10 * data.z1, lon=10 * data.z2)


def two_way(data, formula=FORMULA):
    return PCIFE.from_formula(formula, data, n_factors=0).fit("two-way")


def dense_covariances(data):
    """Return the raw two-way CR1 covariance, and those by firm and by year with its factor."""
    oracle = DummyRegression(data, np.ones((len(data), 1)), NAMES, entity_effects=True)
    firm, year = index_levels(data)
    n_years = year.nunique()
    factor = n_years / (n_years - 1) * (len(data) - 1) / (oracle.df_resid + firm.nunique())
    one, other, both = (factor * oracle.sandwich(g) for g in (firm, year, range(len(data))))
    return one + other - both, one, other


def test_a_contrast_has_its_raw_variance_or_else_the_larger_one_way_one():
    data = noise(12, 5)
    results, (raw, *one_way) = two_way(data), dense_covariances(data)
    values, vectors = np.linalg.eigh(raw)
    assert values[0] < 0 < values[-1]
    expected = np.where(
        values > 0, values, np.max([np.diag(vectors.T @ v @ vectors) for v in one_way], 0)
    )
    table = results.contrast(vectors.T)
    assert_allclose(table.std_error**2, expected)
    assert_allclose(results.t_test(vectors.T).sd ** 2, expected)
    by_delta = results.delta_method(lambda b: vectors.T @ b.to_numpy())
    assert_allclose(by_delta.std_error**2, expected, rtol=1e-6)
    p_values = 2 * stats.t.sf(np.abs(table.estimate) / expected**0.5, 4)
    assert_allclose([results.wald_test(row[None]).pval for row in vectors.T], p_values)


@pytest.mark.parametrize(
    "options", [{"cov_type": "two-way"}, {"cov_type": "conley", "cutoff": 900, "kernel": "uniform"}]
)
def test_a_test_of_all_coefficients_is_refused(options):
    results = PCIFE.from_formula(FORMULA, noise(12, 5), n_factors=0).fit(**options)
    for test in (results.wald_test, results.f_test):
        with pytest.raises(IdentificationError, match=REFUSAL):
            test(np.eye(6))
    test = results.f_statistic_robust
    assert np.isnan([test.stat, results.fvalue, results.f_pvalue]).all()
    assert "negative eigenvalues" in test.note


def test_restrictions_that_the_negative_directions_do_not_reach_are_tested():
    # The two halves share no entity, period or regressor, so the covariance is block diagonal.
    small, large = noise(12, 5), noise(60, 40, seed=1)
    large = large.assign(g=large.a, h=large.b).assign(**dict.fromkeys(NAMES, 0.0))
    large = large.rename(lambda firm: firm + 100, level=0).rename(lambda t: t + 100, level=1)
    data = pd.concat([small.assign(g=0.0, h=0.0), large])
    results = two_way(data, FORMULA + " + g + h")
    with pytest.raises(IdentificationError, match=REFUSAL):
        results.wald_test(np.eye(8)[:6])
    oracle = DummyRegression(large, np.ones((len(large), 1)), ["g", "h"], None, True)
    firm, year = index_levels(large)
    rows = (oracle.x * oracle.e[:, None]) @ oracle.bread
    raw = oracle.sandwich(firm) + oracle.sandwich(year) - rows.T @ rows
    raw *= 45 / 44 * (len(data) - 1) / (results.df_resid + 72)
    expected = oracle.params @ np.linalg.solve(raw, oracle.params) / 2
    assert_allclose(results.wald_test("g = h = 0").stat, expected)


def test_the_pretrend_test_names_the_eigenvalues_as_its_cause():
    data = noise(24, 14)
    firm, year = index_levels(data)
    data = data.assign(first=np.where(firm % 2, 2011, np.nan), cell=(firm + year) % 3)
    data["other"] = (firm // 2 + 2 * year) % 4
    model = PCIFE.from_formula("y ~ event(first) + EntityEffects + TimeEffects", data, n_factors=0)
    with pytest.raises(IdentificationError, match=REFUSAL):
        model.fit(clusters=["cell", "other"]).pretrend_test()


@pytest.mark.slow
def test_the_joint_tests_that_are_given_hold_their_size():
    # Four restrictions on ten periods reject an eighth of the time with no negative eigenvalue.
    p_values = []
    for seed in range(150):
        results = two_way(noise(40, 10, seed))
        if "negative eigenvalue" not in " ".join(results._inference.notes):
            continue
        for size in range(2, 7):
            try:
                p_values.append(results.wald_test(np.eye(6)[:size]).pval)
            except IdentificationError:
                continue
    assert len(p_values) > 30
    assert np.mean(np.array(p_values) < 0.05) < 0.125
