"""GLS after the projection, against dense regressions and real refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pife
from pife import PCIFE, PanelIFE
from pife._absorb.small_regressions import orthonormal
from pife._panel_ife.gls import unbalanced
from pife._panel_ife.gls.estimator import fit_gls, free_periods, rotation
from pife._panel_ife.gls.shrinkage import Sigma, shrink
from pife.exceptions import LeverageWarning, OptionError
from tests.conftest import SHARED_DATA, require_data
from tests.gls_oracle import DenseGls, quadratic_inverse_shrinkage
from tests.gls_panels import LINEAR, gls, persistent
from tests.oracle import DummyRegression

OBSERVED_FACTORS = {
    "": lambda t: np.empty((len(t), 0)),
    " + EntityEffects": lambda t: np.ones((len(t), 1)),
    " + EntityTrends": lambda t: np.column_stack([t**0, t]),
    " + factors(~ np.cos(year))": lambda t: np.column_stack([t**0, np.cos(t + 2001)]),
}


def dense_gls(data, effects, weights=None):
    basis = np.column_stack([np.ones(len(data)), data[["z1", "z2"]]])
    n_periods = data.index.get_level_values(1).nunique()
    return DenseGls(data, basis, OBSERVED_FACTORS[effects](np.arange(n_periods)), weights)


@pytest.fixture(params=["factored", "iterated"])
def solver(request, monkeypatch):
    monkeypatch.setattr(unbalanced, "_MOST_FACTORED", 10**6 if request.param == "factored" else 0)


@pytest.mark.parametrize(("p", "m"), [(1, 9), (5, 40), (19, 20), (20, 20), (21, 20), (60, 12)])
def test_shrinkage_matches_scalar_loops(p, m):
    errors = np.random.default_rng(p).standard_normal((m, p)).cumsum(axis=1)
    expected = quadratic_inverse_shrinkage(errors.T @ errors / m, m)
    for sigma in (Sigma.from_paths(errors, m), Sigma.from_cross(errors.T @ errors, m)):
        assert_allclose(sigma.inverse @ expected, np.eye(p), atol=1e-7)


@pytest.mark.parametrize("m", [100, 400])
def test_shrinkage_is_near_the_best_that_the_eigenvectors_allow(m):
    truth = np.repeat([1.0, 3, 10], [40, 80, 80])
    errors = np.random.default_rng(0).standard_normal((m, 200)) * truth**0.5
    values, vectors = np.linalg.eigh(errors.T @ errors / m)
    best = (vectors**2).T @ truth
    assert np.sum((shrink(values, m) - best) ** 2) < 0.05 * np.sum((values - best) ** 2)


@pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
@pytest.mark.usefixtures("layout", "solver")
@pytest.mark.parametrize("effects", OBSERVED_FACTORS)
@pytest.mark.parametrize(
    ("missing_share", "weights"), [(0, None), (0, "v"), (0.03, "v"), (0.3, None)]
)
def test_a_given_sigma_gives_the_regression_with_every_dummy(effects, missing_share, weights):
    data = persistent(missing_share=missing_share)
    draws = np.random.default_rng(5).standard_normal((12, 8)).cumsum(axis=1)
    start = PanelIFE.from_formula(LINEAR + effects, data, weights=weights)._fit
    basis_in_time = rotation(orthonormal(start.absorber.own.series))
    values, vectors = np.linalg.eigh(basis_in_time.T @ draws.T @ draws @ basis_in_time)
    expected = dense_gls(data, effects, weights).given(draws.T @ draws)[0]
    assert_allclose(fit_gls(start, Sigma(vectors, values)).params, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("kind", ["thin period", "two eras", "absent group", "constant factor"])
def test_a_given_sigma_where_some_effects_are_not_identified(kind):
    data = persistent().assign(late=lambda d: 1.0 * (d.index.get_level_values(1) > 2005))
    firm, year = (data.index.get_level_values(j) for j in (0, 1))
    data = data[
        {
            "thin period": (year > 2001) | (firm < 2),
            "two eras": (year > 2004) == (firm % 2 == 0),
            "absent group": (year > 2003) | (data.kind != "a"),
            "constant factor": (year <= 2005) | (firm > 9),
        }[kind]
    ]
    formula = "y ~ x1 + x2 + factors(~ late) + loadings(~ linear(z1) + kind)"
    start = PanelIFE.from_formula(formula, data)._fit
    sigma = 0.9 ** np.abs(np.subtract.outer(range(8), range(8)))
    free = free_periods(start)
    basis_in_time = rotation(orthonormal(start.absorber.own.series[free]))
    values, vectors = np.linalg.eigh(basis_in_time.T @ sigma[np.ix_(free, free)] @ basis_in_time)
    basis = np.column_stack([data.z1, pd.get_dummies(data.kind, dtype=float)])
    dense = DenseGls(data, basis, np.column_stack([np.ones(8), np.arange(8) > 4]))
    assert_allclose(fit_gls(start, Sigma(vectors, values)).params, dense.given(sigma)[0], rtol=1e-8)
    assert np.isfinite(gls(data, formula).fit().tidy()).all(axis=None)


@pytest.mark.parametrize("effects", ["", " + EntityTrends"])
@pytest.mark.parametrize("shape", [(40, 8), (14, 13), (12, 20)])
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_the_steps_match_a_dense_version(effects, shape, missing_share):
    data = persistent(*shape, missing_share)
    expected = dense_gls(data, effects).estimate(n_rounds=2 if missing_share else 1)
    assert_allclose(gls(data, LINEAR + effects).fit().params, expected, rtol=1e-7)


def test_one_missing_cell_changes_little():
    data = persistent(60, 12)
    full, one_missing = gls(data).fit(), gls(data.iloc[1:]).fit()
    assert_allclose((one_missing.params - full.params) / full.std_errors, 0, atol=0.25)
    assert_allclose(one_missing.std_errors, full.std_errors, rtol=0.05)


@pytest.mark.parametrize(("shape", "missing_share"), [((24, 6), 0), ((14, 25), 0), ((24, 6), 0.1)])
@pytest.mark.parametrize("clusters", [None, "group"])
def test_the_jackknife_equals_real_refits(shape, missing_share, clusters):
    data, formula = persistent(*shape, missing_share), LINEAR + " + EntityEffects"
    units = data.index.get_level_values(0) if clusters is None else data[clusters]
    refits = [
        gls(data[units != unit], formula, weights="v")._fit.params for unit in np.unique(units)
    ]
    shifts = refits - np.mean(refits, axis=0)
    firms = data.groupby("firm").first()
    basis = np.column_stack([np.ones(len(firms)), firms[["z1", "z2"]]]) * firms[["v"]].values ** 0.5
    leverage = np.diag(basis @ np.linalg.pinv(basis)) if clusters is None else 1 / len(shifts)
    results = gls(data, formula, weights="v").fit("jackknife", clusters=clusters)
    assert_allclose(results.cov, shifts.T * (1 - leverage) @ shifts, rtol=1e-7)
    assert (results.tidy()["df"] == len(shifts) - 1).all()


def test_leaving_out_a_whole_category_lowers_the_basis_rank():
    data, formula = persistent(36, 6), "y ~ x1 + x2 + loadings(~ linear(z1) + C(group))"
    refits = [gls(data[data.group != g], formula)._fit.params for g in range(9)]
    expected = np.cov(refits, rowvar=False) * 8 * 8 / 9
    assert_allclose(gls(data, formula).fit(clusters="group").cov, expected, rtol=1e-7)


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
    kept = 0.8 if is_long else ratio ** (-1 / 3)
    ridge = np.sum(fixed * (dense.x.T @ dense.x)) / 30 * np.linalg.inv(dense.x.T @ dense.x)
    ratios, directions = np.linalg.eig((full + ratio * ridge) @ np.linalg.inv(fixed + ridge))
    factors = [max(r ** (2 / 3), 0.8 * r, 1) ** 0.5 for r in ratios]
    influences = dense.cr2_influences() @ (directions * factors @ np.linalg.inv(directions)).T
    results = model.fit()
    assert_allclose(results.cov, influences.T @ influences, rtol=1e-7)
    df = [kept * dense.satterthwaite(contrast) for contrast in np.eye(2)]
    assert_allclose(results.tidy()["df"], df, rtol=1e-7)


@pytest.mark.parametrize("missing_share", [0, 0.25])
def test_the_jackknife_at_a_fixed_sigma_equals_dense_refits(missing_share):
    data = persistent(24, 6, missing_share)
    fit = gls(data)._fit
    found = fit.refits().at_fixed_sigma([np.array([firm, firm + 12]) for firm in range(12)])
    sigma = np.linalg.inv(fit.sigma.inverse)
    expected = [dense_gls(data.drop([firm, firm + 12]), "").given(sigma)[0] for firm in range(12)]
    assert_allclose(np.diff(found @ fit.root.T, axis=0), np.diff(expected, axis=0), atol=1e-9)


@pytest.mark.parametrize("missing_share", [0, 0.3])
def test_with_many_entities_a_formula_gives_about_what_refits_would(missing_share):
    fits = [gls(persistent(400, 6, missing_share, seed))._fit for seed in range(0, 10, 2)]
    by_formula = np.mean([fit.allowance.ratio for fit in fits])
    by_refits = np.mean([fit.refits().allowance().ratio for fit in fits])
    assert by_formula != by_refits
    assert_allclose(by_formula - 1, by_refits - 1, rtol=0.5)


@pytest.mark.parametrize(
    ("shape", "missing_share"), [((120, 8), 0), ((70, 8), 0.15), ((20, 30), 0)]
)
def test_labels_order_and_units_do_not_matter(shape, missing_share):
    data, rng = persistent(*shape, missing_share), np.random.default_rng(3)
    flat = data.reset_index().sample(frac=1, random_state=1)
    flat["firm"] = [f"f{number}" for number in rng.permutation(shape[0])[flat.firm]]
    flat["year"] = rng.permutation(shape[1])[flat.year - 2001]
    flat = flat.assign(y=1e6 * flat.y + 1e7, x1=1e-3 * flat.x1)
    formula = LINEAR + " + EntityEffects"
    first, second = gls(data, formula).fit(), gls(flat, formula, entity="firm", time="year").fit()
    assert_allclose(second.params / [1e9, 1e6], first.params, rtol=1e-8)
    assert_allclose(second.std_errors / [1e9, 1e6], first.std_errors, rtol=1e-7)


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_entities_and_periods_with_no_residuals_change_nothing(missing_share):
    data, formula = persistent(missing_share=missing_share), LINEAR + " + EntityEffects"
    extra = data.iloc[:3].set_axis(pd.MultiIndex.from_tuples([(90, 2002), (91, 2003), (92, 2020)]))
    more = pd.concat([data, extra.rename_axis(data.index.names)])
    with pytest.warns(LeverageWarning, match="2020"):
        model = gls(more, formula)
    for kind in ("clustered", "jackknife"):
        assert_allclose(model.fit(kind).tidy(), gls(data, formula).fit(kind).tidy(), rtol=1e-7)


def test_a_base_period_in_which_nothing_varies_changes_nothing():
    data = persistent()
    data[["y", "x1", "x2"]] -= data[["y", "x1", "x2"]].groupby("firm").transform("first")
    without = gls(data.query("year > 2001")).fit()
    assert_allclose(gls(data).fit().params, without.params, rtol=1e-8)


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_results_are_those_of_the_gls_coefficients(missing_share):
    data, formula = persistent(missing_share=missing_share), LINEAR + " + EntityEffects"
    results, plain = gls(data, formula).fit(), PanelIFE.from_formula(formula, data).fit()
    basis = np.column_stack([np.ones(len(data)), data[["z1", "z2"]]])
    dense = DummyRegression(data, basis, entity_effects=True)
    errors = dense.y - dense.x @ results.params
    assert (results.method, plain.method) == ("gls", "ols")
    assert results.df_resid == plain.df_resid
    assert_allclose(results.resids, errors, atol=1e-9)
    assert_allclose(results.resid_ss, errors @ errors)
    assert_allclose(results.rsquared, 1 - errors @ errors / (dense.y @ dense.y))
    assert_allclose(results.predict(data), data.y - errors, atol=1e-8)

    single = results.contrast("x1 - x2 = 3").iloc[0]
    assert_allclose(single["estimate"], results.params @ [1, -1] - 3)
    assert_allclose(results.wald_test("x1 - x2 = 3").pval, single["p_value"])
    assert results.wald_test("x1 = x2 = 0").pval < 1e-6
    assert results.factors(1).loadings.shape == (40, 1)
    assert f"least squares: p-value {pife.hausman(plain, results).pval:.4f}" in str(results.summary)
    assert "PanelIFE GLS" in str(pife.compare([plain, results]))


def test_each_coefficient_keeps_most_of_the_jackknifes_variance_on_house_prices():
    path = require_data(SHARED_DATA / "studies" / "house_prices.csv")
    data = pd.read_csv(path, index_col=["st", "year"])
    formula = "np.log(price) ~ np.log(income) + np.log(pop) + EntityEffects + loadings(~ lat + lon)"
    model = gls(data, formula)
    # One factor for both coefficients left income's at 0.53 of the jackknife's.
    assert (model.fit().std_errors > 0.75 * model.fit("jackknife").std_errors).all()


def test_sensitivity_refits_by_gls(data):
    formula = "y ~ x1 + x2 + loadings(~ z1 + z2)"
    table = gls(data, formula, n_basis=4).sensitivity(basis="polynomial", n_basis=[1, 3])
    expected = gls(data, formula, basis="polynomial", n_basis=3).fit().tidy()
    assert_allclose(table.loc["polynomial", 3][expected.columns], expected, rtol=1e-9)


def test_frames_take_the_method_too(data):
    model = PanelIFE(data.y, data[["x1", "x2"]], data[["z1"]], n_basis=3, method="gls")
    expected = gls(data, "y ~ x1 + x2 + loadings(~ z1)", n_basis=3).fit()
    assert_allclose(model.fit().tidy(), expected.tidy())


def test_hausman_finds_an_effect_that_builds_up():
    data, rng = persistent(300, 12), np.random.default_rng(2)
    since = (np.arange(12) - rng.integers(2, 20, (300, 1))).ravel()
    data["x1"], data["y"] = 1.0 * (since >= 0), data.y - 2 * data.x1
    formula = "y ~ x1 + EntityEffects + loadings(~ z1 + z2)"

    def fits(effect):
        rows = data.assign(y=data.y + effect)
        return PanelIFE.from_formula(formula, rows).fit(), gls(rows, formula).fit()

    # An effect that comes at once moves both estimates equally.
    assert_allclose(pife.hausman(*fits(4 * data.x1)).stat, pife.hausman(*fits(0)).stat)
    plain, weighted = fits(np.clip(since, 0, 4))
    assert pife.hausman(plain, weighted).pval < 1e-3
    assert_allclose(pife.hausman(weighted, plain).stat, pife.hausman(plain, weighted).stat)
    with pytest.raises(OptionError, match="got P-IFE by GLS twice"):
        pife.hausman(weighted, weighted)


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


def test_hausman_takes_gls_and_pcife(data):
    pcife = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=2).fit()
    assert "P-IFE by GLS and PC-IFE" in pife.hausman(pcife, gls(data).fit()).null
