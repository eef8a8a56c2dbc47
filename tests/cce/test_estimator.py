"""CCE against plm, and against one regression per entity."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE
from pife.exceptions import (
    FormulaError,
    IdentificationError,
    LeverageWarning,
    OptionError,
)
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import assert_same, make_panel
from tests.helpers.references import MUNNELL, munnell, reference

METHODS = ["pooled", "mean-group"]


@pytest.mark.parametrize("method", METHODS)
def test_plm_on_munnell(method):
    expected = reference("cce_munnell").query("method == @method")
    results = CCE.from_formula(MUNNELL, munnell(), method=method).fit()
    assert_allclose(results.params, expected.coef, rtol=1e-6)
    assert_allclose(results.std_errors, expected.se, rtol=1e-6)


@pytest.mark.parametrize("missing_share", [0, 0.2])
def test_one_regression_per_entity(missing_share):
    data = make_panel(25, 16, missing_share=missing_share)[["x1", "x2", "y"]]
    averages, left = data.groupby("year").transform("mean").assign(one=1), []
    for firm, rows in data.groupby("firm"):
        h = averages.loc[firm].to_numpy()
        left.append(rows.to_numpy() - h @ np.linalg.lstsq(h, rows, rcond=None)[0])
    grams = np.array([rows[:, :2].T @ rows[:, :2] for rows in left])
    own = np.array([np.linalg.lstsq(rows[:, :2], rows[:, 2], rcond=None)[0] for rows in left])
    bread = np.linalg.inv(grams.sum(axis=0))
    params = bread @ np.einsum("nqr,nr->q", grams, own)
    spread = np.einsum("nqr,nr->nq", grams, own - own.mean(axis=0)) @ bread

    pooled, group = (CCE(data.y, data[["x1", "x2"]], method=m).fit() for m in METHODS)
    assert_allclose(pooled.params, params)
    assert_allclose(pooled.cov, spread.T @ spread * 25 / 24)
    assert_allclose(group.params, own.mean(axis=0))
    assert_allclose(group.cov, np.cov(own.T) / 25)
    assert_allclose(group.entity_params, own)
    assert (pooled.df_resid, group.df_resid) == (len(data) - 25 * 4 - 2, len(data) - 25 * 6)
    total = sum(rows[:, 2] @ rows[:, 2] for rows in left)
    for results, slopes in [(pooled, [params] * 25), (group, own)]:
        errors = np.concatenate([r @ np.append(-b, 1) for r, b in zip(left, slopes, strict=True)])
        assert_allclose(results.resids, errors, atol=1e-10)
        assert_allclose(results.rsquared, 1 - errors @ errors / total)
        assert_allclose(results.predict(data), data.y - errors)
    scores = np.einsum("nqr,nr->nq", grams, own - params) @ bread
    assert_allclose(pooled.model.fit("clustered", correction="CR0").cov, scores.T @ scores)


def test_factors_are_principal_components():
    data = make_panel(60, 20, noise=0.3)
    results = CCE.from_formula("y ~ x1 + x2", data).fit()
    rest = (data.y - data[["x1", "x2"]] @ results.params).unstack().to_numpy()
    left, values, right = np.linalg.svd(rest - rest.mean(axis=1, keepdims=True))
    parts = results.factors(2)
    assert_allclose(parts.loadings @ parts.factors.T, left[:, :2] * values[:2] @ right[:2])
    assert results.factors().n_factors == np.argmax(values[:10] / values[1:11]) + 1


def test_an_entity_without_slopes_is_named():
    data = make_panel(20, 12).drop([(4, year) for year in range(2006, 2013)])
    with pytest.warns(LeverageWarning, match="leaves out entity 4"):
        results = CCE.from_formula("y ~ x1 + x2", data, method="mean-group").fit()
    assert list(results.entity_params.dropna().index) == [*range(4), *range(5, 20)]
    assert_allclose(results.params, results.entity_params.mean())
    assert_allclose(results.std_errors, results.entity_params.sem())
    assert "Only the 19 entities" in str(results)


def test_offsets_scales_and_entity_effects_change_nothing():
    data = make_panel(20, 12, missing_share=0.1)
    expected = CCE.from_formula("y ~ x1 + x2", data).fit()
    assert_same(CCE.from_formula("y ~ x1 + x2 + EntityEffects", data).fit(), expected)
    moved = CCE.from_formula("y ~ I(x1 * 1e7) + I(x2 + 1e6)", data).fit()
    assert_allclose(moved.tstats, expected.tstats, rtol=1e-6)


def test_refusals():
    def build(formula="y ~ x1 + x2", n_periods=12, **options):
        return CCE.from_formula(formula, make_panel(20, n_periods), **options)

    with pytest.raises(FormulaError, match="no TimeEffects"):
        build("y ~ x1 + TimeEffects")
    with pytest.raises(IdentificationError, match="more than 4 periods"):
        build(n_periods=4)
    with pytest.raises(IdentificationError, match="cov_type='clustered'"):
        build(n_periods=5).fit()
    assert pd.notna(build(n_periods=5).fit("clustered").std_errors).all()
    with pytest.warns(LeverageWarning, match="can be wild"):
        exact = build(n_periods=6, method="mean-group").fit()
    with pytest.raises(IdentificationError, match="no residuals"):
        exact.cd_test()
    with pytest.raises(IdentificationError, match="standard error of zero"):
        CCE.from_formula("y ~ x1 + x2", make_panel(2, 40)).fit()
    with pytest.raises(IdentificationError, match="'year' is absorbed"):
        build("y ~ x1 + year")
    with pytest.raises(OptionError, match="'mean-group'"):
        build(method="mg")
    with pytest.raises(OptionError, match="'nonparametric'"):
        build(method="mean-group").fit("clustered")


@ignore_leverage
@pytest.mark.parametrize("unbalanced", [0, 1])
@pytest.mark.parametrize(("method", "stat"), [("mean-group", "mg"), ("pooled", "pooled")])
def test_cce_with_trends_on_munnell(unbalanced, method, stat):
    data, (i, t) = munnell(), np.divmod(np.arange(816), 17)
    if unbalanced:
        data = data[((5 * i + 3 * t) % 29 > 0) & ((i % 6 > 0) | (t > 1))]
    results = CCE.from_formula(MUNNELL + " + EntityTrends", data, method=method).fit()
    expected = reference("cce_trends_munnell").query("gaps == @unbalanced").set_index("stat").value
    assert_allclose(results.params, expected[stat], atol=1e-6, rtol=0)
    assert_allclose(results.std_errors, expected[f"{stat}_se"], atol=1e-6, rtol=0)
