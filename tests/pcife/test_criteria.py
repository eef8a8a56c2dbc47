"""The criteria that choose the number of factors."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from pife import PCIFE
from pife.exceptions import (
    FactorCountWarning,
    OptionError,
)
from tests.helpers.dummy_regression import dummies
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import make_panel
from tests.helpers.pcife import PCIFE_FORMULA, one_factor, pcife_model
from tests.helpers.references import MUNNELL, munnell, munnell_peers

MUNNELL_DATA, CASES = munnell_peers("pc_ife_gaps_munnell")


@pytest.mark.slow_except(missing_share=0)
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_criteria_find_the_true_number(missing_share):
    data = make_panel(80, 60, missing_share=missing_share)
    table = pcife_model(data).factor_criteria(n_starts=1)
    assert list(table.index) == ["PC1", "PC2", "PC3", "IC1", "IC2", "IC3", "BIC3", "ER", "GR", "ED"]
    assert set(table.n_factors.drop(["PC3", "IC3"])) == {2}
    default = PCIFE.from_formula(PCIFE_FORMULA, data).fit(n_starts=1)
    assert_allclose(default.params, table.loc["IC2", ["x1", "x2"]].astype(float))
    assert "2, by IC2" in str(default)


def onatski(values, cap):
    j, seen = cap + 1, set()
    while j not in seen:
        seen.add(j)
        design = np.column_stack([np.ones(5), np.arange(j - 1, j + 4) ** (2 / 3)])
        slope = np.linalg.lstsq(design, values[j - 1 : j + 4], rcond=None)[0][1]
        clear = [k for k in range(1, cap + 1) if values[k - 1] - values[k] >= 2 * abs(slope)]
        j = max(clear, default=0) + 1
    return j - 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Of what two-way effects")
def test_criteria_against_their_formulas():
    data, (n, t) = munnell(), (48, 17)
    formula, cap = MUNNELL + " + TimeEffects", 8

    @functools.cache
    def eigenvalues(cap):
        params = pcife_model(data, formula, n_factors=cap).fit().params
        rest = (data.gsp - data[params.index] @ params).unstack()
        return np.linalg.svd(rest - rest.mean(), compute_uv=False) ** 2 / (n * t)

    def choose(name, cap):
        values = eigenvalues(cap)
        v = np.array([values[k:].sum() for k in range(cap + 2)])
        k, c = np.arange(cap + 1), (n + t) / (n * t)
        g = {"1": -c * np.log(c), "2": c * np.log(t), "3": np.log(t) / t}
        scores = {f"PC{j}": v[:-1] + k * v[cap] * g[j] for j in g}
        scores |= {f"IC{j}": np.log(v[:-1]) + k * g[j] for j in g}
        scores["BIC3"] = v[:-1] + k * v[cap] * (n + t - k) * np.log(n * t) / (n * t)
        mu = np.append(v[0] / np.log(t), values[: cap + 1])
        scores["ER"] = -mu[:-1] / mu[1:]
        scores["GR"] = -np.log1p(mu / v)[:-1] / np.log1p(mu / v)[1:]
        chosen = onatski(values, cap) if name == "ED" else int(np.argmin(scores[name]))
        return chosen if chosen in {0, cap} else choose(name, chosen)

    table = pcife_model(data, formula, max_factors=cap).factor_criteria()
    assert dict(table.n_factors) == {name: choose(name, cap) for name in table.index}
    assert table.n_factors.nunique() > 1


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_zero_factors_is_an_answer(missing_share):
    data = make_panel(60, 30, missing_share=missing_share)
    data["y"] = data.x1 + np.random.default_rng(1).standard_normal(len(data))
    results = PCIFE.from_formula(PCIFE_FORMULA, data).fit(n_starts=2)
    assert results.n_factors == 0
    assert results.factors().loadings.shape == (60, 0)
    assert_allclose(results.params, np.linalg.lstsq(data[["x1", "x2"]], data.y, rcond=None)[0])


def test_the_cap_is_reported():
    with pytest.warns(FactorCountWarning, match="raise max_factors") as caught:
        results = PCIFE.from_formula(PCIFE_FORMULA, make_panel(60, 30), max_factors=1).fit()
    assert caught[0].filename == __file__
    assert "chose that cap" in str(results)
    with pytest.warns(FactorCountWarning, match="only 60 entities and 3 periods"):
        PCIFE.from_formula(PCIFE_FORMULA, make_panel(60, 3)).fit()


@pytest.mark.slow_except(cap=4)
@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
@pytest.mark.filterwarnings("ignore::pife.exceptions.FactorCountWarning")
@pytest.mark.parametrize("cap", [4, 6, 8])
def test_onatskis_criterion_on_munnells_output(cap):
    # A regressor of noise leaves the outcome's eigenvalues nearly as they are.
    data = MUNNELL_DATA.assign(x=np.random.default_rng(0).standard_normal(len(MUNNELL_DATA)))
    model = PCIFE.from_formula(
        "y ~ x + EntityEffects + TimeEffects", data, n_factors="ED", max_factors=cap
    )
    assert model.fit().n_factors == CASES[f"two-way demeaned y; kmax={cap}"].value.item()


@pytest.mark.slow_except(missing_share=0)
@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_onatskis_criterion_finds_two_factors_or_none(missing_share):
    data = make_panel(80, 30, missing_share=missing_share)
    model = PCIFE.from_formula("y ~ x1 + x2 + TimeEffects", data, n_factors="ED")
    assert model.fit(n_starts=2).n_factors == model.factor_criteria(n_starts=2).n_factors.ED == 2
    assert (
        PCIFE.from_formula("w ~ x1 + TimeEffects", data, n_factors="ED").fit(n_starts=2).n_factors
        == 0
    )


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
def test_onatskis_criterion_needs_its_eigenvalues():
    with pytest.raises(OptionError, match="Use another criterion"):
        PCIFE.from_formula("y ~ x1", make_panel(30, 5), n_factors="ED")
    with pytest.raises(OptionError, match="max_factors=3 or less"):
        PCIFE.from_formula("y ~ x1", make_panel(30, 8), n_factors="ED", max_factors=4)
    assert "ED" not in PCIFE.from_formula("y ~ x1", make_panel(30, 5)).factor_criteria().index


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
@pytest.mark.parametrize("shape", [(30, 10), (30, 25)])
def test_the_warning_at_the_cap_points_to_sensitivity(shape):
    with pytest.warns(FactorCountWarning, match=r"sensitivity\(\)"):
        PCIFE.from_formula("y ~ x1 + x2", make_panel(*shape), max_factors=1).fit(n_starts=1)


@pytest.mark.slow
@ignore_warnings
def test_categories_of_one_entity_do_not_lower_the_cap():
    data = one_factor(48, 30)
    number = data.groupby("firm").ngroup()
    data["region"] = np.where(number < 20, number, 100 + number % 8)
    found, expected = (
        PCIFE.from_formula("y ~ x1 + x2 + loadings(~ C(region))", rows).factor_criteria()
        for rows in (data, data[number >= 20])
    )
    assert expected.n_factors["IC2"] > 0
    assert_allclose(found.astype(float), expected.astype(float), rtol=1e-6)


@pytest.mark.slow_except(seed=0)
@pytest.mark.parametrize("seed", range(4))
def test_the_criteria_see_the_panel_net_of_the_absorbed_effects(seed):
    data = one_factor(48, 10, seed)
    data["region"] = data.groupby("firm").ngroup() % 12
    across = null_space(dummies(np.arange(48) % 12).T)
    over_time = null_space(np.vander(np.arange(10.0), 2).T)
    rotated = pd.DataFrame(
        {v: (across.T @ data[v].unstack().to_numpy() @ over_time).ravel() for v in ("y", "x1")},
        pd.MultiIndex.from_product([range(36), range(8)]),
    )
    found, expected = (
        PCIFE.from_formula(f"y ~ x1{terms}", rows, max_factors=3).factor_criteria()
        for terms, rows in [(" + EntityTrends + loadings(~ C(region))", data), ("", rotated)]
    )
    assert_allclose(found.astype(float), expected.astype(float), rtol=1e-6)
