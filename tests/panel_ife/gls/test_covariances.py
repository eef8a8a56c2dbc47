"""The covariances of GLS and their variance inflation, against real refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pife
from pife import PanelIFE
from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.gls import LINEAR, dense_gls, gls, persistent
from tests.helpers.references import SHARED_DATA, require_data


@pytest.mark.slow_except(clusters="group")
@pytest.mark.slow_except(shape=(14, 25))
@pytest.mark.parametrize(("shape", "missing_share"), [((24, 6), 0), ((14, 25), 0), ((24, 6), 0.1)])
@pytest.mark.parametrize("clusters", [None, "group"])
def test_the_jackknife_equals_real_refits(shape, missing_share, clusters):
    data, formula = persistent(*shape, missing_share), LINEAR + " + EntityEffects"
    units = data.index.get_level_values(0) if clusters is None else data[clusters]
    refits = [
        gls(data[units != unit], formula, weights="v")._fit.params for unit in np.unique(units)
    ]
    deviations = refits - np.mean(refits, axis=0)
    firms = data.groupby("firm").first()
    basis = np.column_stack([np.ones(len(firms)), firms[["z1", "z2"]]]) * firms[["v"]].values ** 0.5
    leverage = np.diag(basis @ np.linalg.pinv(basis)) if clusters is None else 1 / len(deviations)
    results = gls(data, formula, weights="v").fit("jackknife", clusters=clusters)
    assert_allclose(results.cov, deviations.T * (1 - leverage) @ deviations, rtol=1e-7)
    assert (results.tidy()["df"] == len(deviations) - 1).all()


def test_leaving_out_a_whole_category_lowers_the_basis_rank():
    data, formula = persistent(36, 6), "y ~ x1 + x2 + loadings(~ linear(z1) + C(group))"
    refits = [gls(data[data.group != g], formula)._fit.params for g in range(9)]
    expected = np.cov(refits, rowvar=False) * 8 * 8 / 9
    assert_allclose(gls(data, formula).fit(clusters="group").cov, expected, rtol=1e-7)


@pytest.mark.slow_except(is_long=False)
@pytest.mark.parametrize(("n_periods", "is_long"), [(4, False), (16, True)])
def test_the_default_inflates_cr2_of_the_whitened_rows(n_periods, is_long):
    data = persistent(30, n_periods)
    model = gls(data)

    def whitened(rows):
        time_series = (
            rows[["y", "x1", "x2"]].to_numpy().reshape(-1, n_periods, 3).transpose(2, 0, 1)
        )
        y, x1, x2 = model._fit.sigma.whiten(time_series).reshape(3, -1)
        basis = np.column_stack([np.ones(len(rows)), rows[["z1", "z2"]]])
        return DummyRegression(rows.assign(y=y, x1=x1, x2=x2), basis)

    dense, others = whitened(data), [data.drop(firm) for firm in range(30)]
    full = np.cov([gls(rows)._fit.params for rows in others], rowvar=False)
    fixed = np.cov([whitened(rows).params for rows in others], rowvar=False)
    ratio = np.sum(full * (dense.x.T @ dense.x)) / np.sum(fixed * (dense.x.T @ dense.x))
    assert ratio > 2 if is_long else 1.1 < ratio < 1.9
    kappa = 0.8 if is_long else ratio ** (-1 / 3)
    ridge = np.sum(fixed * (dense.x.T @ dense.x)) / 30 * np.linalg.inv(dense.x.T @ dense.x)
    ratios, directions = np.linalg.eig((full + ratio * ridge) @ np.linalg.inv(fixed + ridge))
    factors = [max(r ** (2 / 3), 0.8 * r, 1) ** 0.5 for r in ratios]
    influences = dense.cr2_influences() @ (directions * factors @ np.linalg.inv(directions)).T
    results = model.fit()
    assert_allclose(results.cov, influences.T @ influences, rtol=1e-7)
    df = [kappa * dense.satterthwaite(contrast) for contrast in np.eye(2)]
    assert_allclose(results.tidy()["df"], df, rtol=1e-7)


@pytest.mark.parametrize("missing_share", [0, 0.25])
def test_the_jackknife_at_a_fixed_sigma_equals_dense_refits(missing_share):
    data = persistent(24, 6, missing_share)
    fit = gls(data)._fit
    found = fit.refits().at_fixed_sigma([np.array([firm, firm + 12]) for firm in range(12)])
    sigma = np.linalg.inv(fit.sigma.inverse)
    expected = [dense_gls(data.drop([firm, firm + 12]), "").given(sigma)[0] for firm in range(12)]
    assert_allclose(np.diff(found @ fit.inv_chol.T, axis=0), np.diff(expected, axis=0), atol=1e-9)


@pytest.mark.slow_except(missing_share=0)
@pytest.mark.parametrize("missing_share", [0, 0.3])
def test_with_many_entities_a_formula_gives_about_what_refits_would(missing_share):
    fits = [gls(persistent(400, 6, missing_share, seed))._fit for seed in range(0, 10, 2)]
    by_formula = np.mean([fit.variance_inflation.ratio for fit in fits])
    by_refits = np.mean([fit.refits().variance_inflation().ratio for fit in fits])
    assert by_formula != by_refits
    assert_allclose(by_formula - 1, by_refits - 1, rtol=0.5)


def test_each_coefficient_keeps_most_of_the_jackknifes_variance_on_house_prices():
    path = require_data(SHARED_DATA / "studies" / "house_prices.csv")
    data = pd.read_csv(path, index_col=["st", "year"])
    formula = "np.log(price) ~ np.log(income) + np.log(pop) + EntityEffects + loadings(~ lat + lon)"
    model = gls(data, formula)
    # One factor for both coefficients left income's at 0.53 of the jackknife's.
    assert (model.fit().std_errors > 0.75 * model.fit("jackknife").std_errors).all()


@pytest.mark.slow
def test_intervals_cover_and_hausman_keeps_its_size_where_the_weights_are_noisy():
    covered, rejected = [], []
    for seed in range(0, 200, 2):
        data = persistent(24, 14, seed=seed)
        plain, weighted = PanelIFE.from_formula(LINEAR, data).fit(), gls(data).fit()
        covered.extend(weighted.contrast(["x1 = 2", "x2 = -1"])["p_value"] > 0.05)
        rejected.append(pife.hausman(plain, weighted).pval < 0.05)
    # Three Monte Carlo standard errors from 0.95 and 0.05.
    assert np.mean(covered) > 0.9
    assert np.mean(rejected) < 0.12
