"""The tests that choose between estimators, against slow versions. Their size is in the docs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

from pife import PCIFE, PanelIFE, hausman
from pife._diagnostics.cd_test import weighted_cd
from pife.exceptions import (
    AbsorbedWarning,
    DataError,
    IdentificationError,
    OptionError,
    SpecificationWarning,
)
from pife.simulation import Design
from tests.oracle import DummyRegression, basis_by_row, dummies
from tests.panels import FORMULA, MUNNELL, fit, make_panel, munnell


def fit_pcife(data, formula="y ~ x1 + x2", n_factors=2, **options):
    return PCIFE.from_formula(formula, data, n_factors=n_factors).fit(n_starts=3, **options)


@pytest.mark.parametrize("clusters", [None, "group"])
def test_hausman_from_both_influences(data, clusters):
    second, slow = fit_pcife(data, "y ~ x2 + x1", clusters=clusters), DummyRegression(data)
    groups = dummies(data[clusters]) if clusters else slow.members
    f, loadings = (orth(part) for part in (second.factors().factors, second.factors().loadings))
    maker = np.kron(np.eye(40) - loadings @ loadings.T, np.eye(6) - f @ f.T)
    z = maker @ data[["x1", "x2"]].to_numpy()
    e = second.resids.to_numpy() / np.sqrt(1 - (loadings**2).sum(axis=1).repeat(6))
    differences = slow.x * (slow.e / np.sqrt(1 - (slow.span**2).sum(axis=1)))[:, None] @ slow.bread
    differences = groups.T @ (differences - z * e[:, None] @ np.linalg.inv(z.T @ z))
    distance = slow.params - second.params[["x1", "x2"]].to_numpy()
    stat = distance @ np.linalg.solve(differences.T @ differences, distance)
    g = len(differences)
    pval = stats.f.sf(stat * (g - 2) / (2 * g), 2, g - 2)
    for test in (hausman(fit(data), second), hausman(second, fit(data))):
        assert_allclose([test.stat, test.df, test.pval], [stat, 2, pval])


def test_hausman_rejects_a_shared_loading():
    data = make_panel(100, 20, gamma=1)
    data["x1"], data["y"] = (
        data.x1 + (shared := data.y - 2 * data.x1 + data.x2) / 3,
        data.y + shared * 2 / 3,
    )
    test = hausman(fit(data), fit_pcife(data))
    assert test.pval < 0.01
    assert_allclose(test.pval, stats.chi2.sf(test.stat, 2))


def test_hausman_needs_matching_fits(data):
    first = fit(data)
    for second, error, message in [
        (first, OptionError, "one PanelIFE and one PCIFE"),
        (first.model, OptionError, r"\.fit\(\)"),
        (fit_pcife(data, "y ~ x1"), DataError, "Only one of the fits has 'x2'"),
        (fit_pcife(data.iloc[1:]), DataError, "240 and 239"),
        (fit_pcife(data, "I(2 * y) ~ x1 + x2"), DataError, "different values for 'y'"),
    ]:
        with pytest.raises(error, match=message):
            hausman(first, second)


def test_hausman_refuses_to_test_rounding(data):
    with pytest.raises(IdentificationError, match="same regression"):
        hausman(fit(data, n_basis=1), fit_pcife(data, "y ~ x1 + x2 + TimeEffects", 0))
    with pytest.raises(IdentificationError, match="has 2"):
        hausman(fit(data), fit_pcife(data, clusters=data.group % 2))


def test_permutation_test_really_permutes():
    data = make_panel()
    data["z1"], data["z2"] = np.random.default_rng(1).uniform(size=(2, 40)).repeat(6, axis=1)
    results = fit(data)
    residuals = (data.y - data[["x1", "x2"]] @ results.params).unstack().to_numpy()
    residuals = residuals - residuals.mean(axis=0)
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True)
    residuals -= residuals.mean(axis=0)
    span, rng = orth(basis_by_row(data)[::6]), np.random.default_rng(3)
    orders = [np.arange(40), *(rng.permutation(40) for _ in range(99))]
    shares = np.array([np.sum((span.T @ residuals[order]) ** 2) for order in orders]) / np.sum(
        residuals**2
    )
    test = results.loadings_test(reps=99, seed=3)
    assert_allclose([test.stat, test.pval], [shares[0], np.mean(shares >= shares[0])])
    assert fit(make_panel(missing_share=0.1)).loadings_test().pval == 0.001


def test_cd_with_plain_signs_is_plms():
    results = fit_pcife(munnell(), MUNNELL + " + EntityEffects", n_factors=0)
    errors = results.resids.unstack().to_numpy()
    (stat,), _ = weighted_cd(errors, np.ones((48, 17)), np.ones((17, 1)), 0, np.ones((1, 48)))
    # plm counts 17 periods, where the entity effects leave 16.
    assert_allclose(stat * np.sqrt(17 / 16), 30.36850131, rtol=1e-8)


def test_cd_pair_by_pair():
    data = make_panel(15, 12, missing_share=0.15)
    results = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=1, weights="w").fit()
    scale = np.sqrt(data.w).unstack().fillna(0).to_numpy()
    errors = results.resids.unstack().fillna(0).to_numpy() * scale
    u = np.sum(errors**2, axis=1) / (np.count_nonzero(scale, axis=1) - 1)
    u /= u.mean()
    errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    spans = [orth(results.factors().factors.to_numpy() * row[:, None]) for row in scale]
    makers = [np.diag(row > 0) - span @ span.T for row, span in zip(scale, spans, strict=True)]
    pairs, induced = (
        list(zip(*np.triu_indices(15, 1), strict=True)),
        np.mean((u + u[:, None] - 1) ** 2 / np.outer(u, u)) / 14**2,
    )
    variance = sum(
        induced
        + (1 - induced) * np.sum(makers[i] * makers[j]) / makers[i].trace() / makers[j].trace()
        for i, j in pairs
    )
    signs = np.random.default_rng(2).choice([-1.0, 1.0], (3, 15))
    sums = np.array([sum(s[i] * s[j] * errors[i] @ errors[j] for i, j in pairs) for s in signs])
    one, three = results.cd_test(seed=2), results.cd_test(draws=3, seed=2)
    share = 1 / (1 + 6 * variance / len(pairs))
    assert_allclose(
        [one.stat, three.stat], [sums[0] / np.sqrt(variance), share * sums @ sums / variance]
    )
    assert_allclose(
        [one.pval, three.pval], stats.chi2.sf([one.stat**2, three.stat], [1, 3 * share])
    )


def test_cd_averages_to_one_unless_a_factor_is_omitted():
    data = make_panel(60, 40)
    right, wrong = (
        np.mean([results.cd_test(seed=seed).stat ** 2 for seed in range(2000)])
        for results in (fit_pcife(data), fit_pcife(data, n_factors=1))
    )
    assert abs(right - 1) < 0.15
    assert wrong > 2


@pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
def test_sensitivity_is_a_refit_of_each_basis():
    data = make_panel(missing_share=0.1)
    options = {"weights": "w", "entity_effects": True}
    table = fit(data, **options).model.sensitivity(level=0.9, clusters="group")
    assert list(table.index.unique("basis")) == ["bspline", "polynomial", "fourier"]
    assert list(table.index.unique("n_basis")) == list(range(1, 9))
    for (basis, size), rows in table.groupby(level=[0, 1]):
        model = PanelIFE.from_formula(FORMULA, data, basis=basis, n_basis=size, **options)
        results = model.fit(clusters="group")
        expected = results.tidy(level=0.9).assign(basis_rank=results.basis_rank)
        pd.testing.assert_frame_equal(rows.droplevel([0, 1]), expected, check_names=False)


def test_sensitivity_names_what_it_leaves_out(data):
    with pytest.warns(AbsorbedWarning, match="'polynomial', 40"):
        table = fit(data).model.sensitivity(basis="polynomial", n_basis=[3, 40])
    assert list(table.index.unique("n_basis")) == [3]


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize(("missing_share", "weights"), [(0, None), (0, "v"), (0.2, "w")])
def test_unexplained_statistic_matches_a_loop_over_entities(missing_share, weights):
    data = make_panel(50, 10, missing_share=missing_share, gamma=0.2)
    formula = "y ~ x1 + x2 + EntityEffects + loadings(~ linear(z1) + linear(z2))"
    results = PanelIFE.from_formula(formula, data, weights=weights).fit()
    factors = results.factors(2).factors
    data = data.assign(e=results.resids, weight=data[weights] if weights else 1.0)
    shares, laws = [], []
    for _, rows in data.groupby("firm"):
        along = sm.add_constant(factors.loc[rows.index.get_level_values(1)].to_numpy())
        shares.append(sm.WLS(rows.e.to_numpy(), along, rows.weight.to_numpy()).fit().rsquared)
        laws.append(stats.beta(1, (len(rows) - 3) / 2))
    firms = data.groupby("firm")[["z1", "z2", "weight"]].mean()
    basis = sm.add_constant(firms[["z1", "z2"]].to_numpy()) * firms[["weight"]].to_numpy() ** 0.5
    maker = np.eye(50) - basis @ np.linalg.pinv(basis)
    spread = np.array([law.std() for law in laws]) / np.diag(maker)
    stat = (sum(shares) - sum(law.mean() for law in laws)) / np.sqrt(spread @ maker**2 @ spread)
    test = results.unexplained_test(2)
    assert_allclose([test.stat, test.pval], [stat, stats.norm.sf(stat)], rtol=1e-7)


def test_unexplained_test_tells_the_regimes_apart():
    def rejections(regime):
        draws = (Design(100, 10, heterogeneity=regime).draw(seed).data for seed in range(40))
        fits = (PanelIFE.from_formula(FORMULA, data).fit("robust") for data in draws)
        return sum(results.unexplained_test().pval < 0.05 for results in fits)

    assert rejections("none") <= 6
    assert rejections("strong") >= 36


def test_unexplained_test_needs_more_periods_than_factors():
    results = fit(make_panel(40, 2), entity_effects=True)
    with pytest.raises(IdentificationError, match="too few periods to test 1 factor"):
        results.unexplained_test(1)


@pytest.mark.parametrize("inside", ["C(group)", "kind + linear(z1)"])
def test_characteristics_that_are_used_as_given_have_no_basis_to_vary(data, inside):
    results = fit(data, f"y ~ x1 + loadings(~ {inside})")
    summary = results.summary.as_text()
    assert "As given" in summary
    assert "Functions (J)" not in summary
    with pytest.warns(SpecificationWarning, match="every basis gives the same fit"):
        table = results.model.sensitivity()
    assert_allclose(table.estimate, results.params["x1"])
