"""PCIFE with an intercept."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE, compare
from pife.exceptions import (
    ConvergenceWarning,
    DataError,
    IdentificationError,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.marks import ignore_few_clusters
from tests.helpers.pcife import assert_is_least_squares, by_least_squares, one_factor, pcife_panel
from tests.helpers.references import MUNNELL, munnell


@pytest.mark.slow_except(missing_share=0, weights=None)
@pytest.mark.parametrize(
    ("missing_share", "weights"), [(0, None), (0, "v"), (0.1, None), (0.1, "w")]
)
@ignore_few_clusters
def test_an_intercept_against_scipy(missing_share, weights):
    data = one_factor(20, 12, missing_share=missing_share)
    model = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=1, weights=weights, intercept=True)
    results = model.fit("unadjusted")
    assert list(results.params.index) == ["Intercept", "x1", "x2"]
    assert_is_least_squares(
        results, by_least_squares(data, ["one", "x1", "x2"], [], [], weights, [5, 2, -1])
    )
    assert_allclose(results.predict(data), results.fitted_values)
    assert_allclose(model.fit("bootstrap", reps=60).std_errors, model.fit().std_errors, rtol=0.5)


@pytest.mark.slow
def test_an_intercept_takes_any_offset_and_needs_no_formula():
    data = one_factor(20, 12)
    expected = PCIFE(data.y, data[["x1"]], n_factors=1, intercept=True).fit()
    found = PCIFE.from_formula(
        "I(y + 1e7) ~ 1 + I(x1 + 1e6)", data, n_factors=1, intercept=True
    ).fit()
    assert_allclose(found.tidy().iloc[1], expected.tidy().iloc[1], rtol=1e-6, atol=1e-12)
    assert_allclose(
        found.params.iloc[0] + 1e6 * found.params.iloc[1] - 1e7, expected.params.iloc[0], rtol=1e-6
    )
    pooled = PCIFE(data.y, data[["x1"]], n_factors=0, intercept=True).fit().params
    assert_allclose(pooled, np.polyfit(data.x1, data.y, 1)[::-1])
    assert (
        PCIFE.from_formula("y ~ x1 + x2", one_factor(60, 40), intercept=True).fit().n_factors == 1
    )


@pytest.mark.slow_except(seed=0)
@pytest.mark.parametrize("missing_share", [0, 0.1])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0.5, 1e-4])
@ignore_few_clusters
def test_an_intercept_that_runs_away_is_reported(missing_share, seed, noise):
    data, rng = pcife_panel(25, 15, seed=seed), np.random.default_rng(seed)
    additive = np.add.outer(rng.normal(size=25), rng.normal(size=15)).ravel()
    data = data.assign(y=2 * data.x1 + 2 * additive + noise * rng.normal(size=375))[
        rng.uniform(size=375) >= missing_share
    ]
    with pytest.warns(ConvergenceWarning, match="intercept has diverged.*EntityEffects"):
        results = PCIFE.from_formula("y ~ x1", data, n_factors=1, intercept=True).fit(n_starts=3)
    assert "nearly constant factor" in str(results)
    limit = PCIFE.from_formula("y ~ x1 + EntityEffects + TimeEffects", data, n_factors=0).fit()
    assert_allclose(results.params["x1"], limit.params["x1"], atol=0.01)
    if results.converged:
        assert results.resid_ss < limit.resid_ss


def test_a_regressor_with_the_intercepts_name():
    data = pcife_panel(30, 12).assign(Intercept=lambda d: d.x2)
    with pytest.raises(DataError, match="Rename that regressor"):
        PCIFE.from_formula("y ~ x1 + Intercept", data, intercept=True)


def test_an_intercept_close_to_running_away_is_flagged_in_a_table():
    model = PCIFE.from_formula(MUNNELL, munnell(), n_factors=2, intercept=True)
    with pytest.warns(ConvergenceWarning, match="intercept"):
        results = model.fit()
    assert "Did not converge: (1)" in compare([results]).as_text()


def test_what_carries_the_level_is_said():
    data = one_factor(20, 12)

    def summary(terms="", **options):
        return " ".join(
            str(PCIFE.from_formula("y ~ x1" + terms, data, n_factors=1, **options).fit()).split()
        )

    assert "a factor carries the level" in summary()
    for text in (summary(intercept=True), summary(center=True), summary(" + TimeEffects")):
        assert "carries the level" not in text
    with pytest.warns(SpecificationWarning, match="intercept=True"):
        assert summary(" + 1") == summary()
    for terms, options in [
        (" + EntityTrends", {}),
        (" + loadings(~ z1)", {}),
        ("", {"center": True}),
    ]:
        with pytest.raises(OptionError, match="Leave one out"):
            summary(terms, intercept=True, **options)
    with pytest.raises(IdentificationError, match="'one' is absorbed"):
        summary(" + one", intercept=True)
    with pytest.raises(OptionError, match="belong to a loadings"):
        summary(n_basis=3)
