"""PCIFE against R's xtife and phtt, linearmodels, and a general-purpose optimiser."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from scipy.linalg import orth
from scipy.optimize import least_squares

from pife import PCIFE
from pife.exceptions import FactorCountWarning
from tests.helpers.dummy_regression import dummies
from tests.helpers.marks import ignore_few_clusters, ignore_leverage
from tests.helpers.panels import EFFECTS, make_panel
from tests.helpers.references import GROWTH, MUNNELL, ROOT, munnell, reference

CASES = dict(list(reference("pc_ife_munnell").groupby(["effects", "n_factors"])))
SHAPES = [(0, None), (0, "v"), (0, "w"), (0.15, None), (0.15, "w")]


@pytest.mark.slow_except(n_factors=1, effects=["both", "entity"])
@pytest.mark.parametrize(("effects", "n_factors"), CASES)
@ignore_few_clusters
def test_xtife_on_munnell(effects, n_factors):
    expected = CASES[effects, n_factors]
    model = PCIFE.from_formula(MUNNELL + EFFECTS[effects], munnell(), n_factors=n_factors)
    results, n = model.fit(correction="CR0"), 816
    assert results.converged
    assert_allclose(results.params, expected.coef, rtol=1e-6)
    assert_allclose(results.resid_ss, expected.ssr, rtol=1e-6)
    assert_allclose(model.fit(bias_correction=True).params, expected.coef_bias_corrected, rtol=1e-6)
    assert_allclose(model.fit("unadjusted").std_errors, expected.se_unadjusted, rtol=0.01)
    robust = model.fit("robust").std_errors * np.sqrt(results.df_resid / (n - 4))
    assert_allclose(robust, expected.se_robust, rtol=1e-6)
    clustered = results.std_errors * np.sqrt(48 / 47 * (n - 1) / (n - 4))
    assert_allclose(clustered, expected.se_clustered, rtol=1e-6)
    lost = n_factors + (effects != "entity"), n_factors + (effects != "time")
    assert results.df_resid == (48 - lost[0]) * (17 - lost[1]) - 4


def test_moon_and_weidners_term():
    data = munnell()
    model = PCIFE.from_formula(MUNNELL + EFFECTS["both"], data, n_factors=2)
    plain = model.fit("unadjusted")
    inverse_d = plain.cov.to_numpy() * plain.df_resid / plain.resid_ss
    x = np.array([data[name].unstack() for name in plain.params.index])
    x -= x.mean(axis=1, keepdims=True)
    x -= x.mean(axis=2, keepdims=True)
    errors, factors = plain.resids.unstack().to_numpy(), plain.factors().factors.to_numpy()
    xtife = [-0.01008798, 0.01163897, -0.01578574, -0.00036133]
    adjacent = np.diag(factors @ np.linalg.pinv(factors), 1)
    term = np.einsum("qnt,nt,t->q", x[:, :, 1:], errors[:, :-1], adjacent)
    assert_allclose(inverse_d @ term, xtife, atol=1e-8)

    # xtife leaves out the entity effects, which are one more factor and bring Nickell's bias.
    nickell = inverse_d @ np.einsum("qnt,nt->q", x[:, :, 1:], errors[:, :-1]) / 17
    dynamic = model.fit(bias_correction="dynamic", bandwidth=1)
    assert_allclose(
        dynamic.params - model.fit(bias_correction=True).params, xtife + nickell, atol=1e-8
    )


def test_defaults_pass_the_local_minimum_on_munnell():
    results = PCIFE.from_formula(MUNNELL + EFFECTS["time"], munnell(), n_factors=2).fit()
    assert_allclose(results.params, [-0.013106, 0.105463, 1.109497, 0.001670], atol=1e-6)
    assert_allclose(results.minima.resid_ss[:2], [0.226550, 0.260935], atol=1e-6)
    assert results.minima.starts.sum() == 100
    assert "reached the least" in str(results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "least", "local"), [("paper", 10.40753, 10.44301), ("oecd", 0.33699, 0.33756)]
)
@ignore_few_clusters
def test_defaults_pass_the_local_minima_on_growth(growth, sample, least, local):
    results = PCIFE.from_formula(GROWTH, growth[sample], n_factors=5).fit()
    assert_allclose(results.resid_ss, least, atol=1e-5)
    assert np.isclose(results.minima.resid_ss, local, rtol=0, atol=1e-5).any()


@pytest.mark.slow_except(sample="paper")
@pytest.mark.parametrize("sample", ["paper", "oecd"])
def test_phtt_on_growth(growth, sample):
    table = pd.read_csv(ROOT / "datasets/paper/growth_tables.csv")
    expected = table[table["sample"] == sample.replace("paper", "all")]
    model = PCIFE.from_formula(GROWTH, growth[sample], n_factors="PC1", center=True)
    with pytest.warns(FactorCountWarning, match="PC1 chose 5 factors"):
        results = model.fit("unadjusted")
    assert_allclose(results.params[expected.variable], expected.pcife, atol=1e-4)
    assert_allclose(results.params[expected.variable].round(4), expected.pcife_paper, atol=1e-12)
    assert_allclose(results.std_errors[expected.variable], expected.pcife_se, rtol=0.01)


@pytest.mark.slow_except(effects="both")
@pytest.mark.slow_except(missing_share=0.15, weights="w")
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(("missing_share", "weights"), SHAPES)
def test_no_factors_is_panel_ols(effects, missing_share, weights):
    data, formula = make_panel(missing_share=missing_share), "y ~ x1 + x2" + EFFECTS[effects]
    ours = PCIFE.from_formula(formula, data, n_factors=0, weights=weights)
    theirs = PanelOLS.from_formula(formula, data, weights=weights and data[weights])
    for kind in ("unadjusted", "robust"):
        found, expected = ours.fit(kind), theirs.fit(cov_type=kind)
        for name in ("params", "cov", "pvalues", "resid_ss", "df_resid"):
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-14)
    clustered = {"cov_type": "clustered", "cluster_entity": True, "group_debias": True}
    # With both effects, linearmodels also counts the entity effects, which the clusters nest.
    nested = found.df_resid / (found.df_resid + 40) if effects == "both" else 1
    assert_allclose(ours.fit().cov, theirs.fit(**clustered).cov * nested, rtol=1e-7)


def design(data, effects, factors, loadings):
    """Return the derivative of the fit in the loadings, the factors and the effects."""
    entity, time = (dummies(data.index.get_level_values(level)) for level in (0, 1))
    blocks = [entity * (time @ f)[:, None] for f in factors.T]
    blocks += [time * (entity @ column)[:, None] for column in loadings.T]
    blocks += [entity] * (effects in {"entity", "both"}) + [time] * (effects in {"time", "both"})
    return np.hstack(blocks)


@pytest.mark.slow_except(shape=(16, 10), effects="both", weights="w")
@pytest.mark.slow_except(shape=(10, 16), missing_share=0, weights=None)
@ignore_leverage
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(("missing_share", "weights"), SHAPES)
@pytest.mark.parametrize("shape", [(16, 10), (10, 16)])
def test_first_order_conditions_and_covariance(shape, effects, missing_share, weights):
    data = make_panel(*shape, missing_share=missing_share, noise=0.3)
    formula = "y ~ x1 + x2" + EFFECTS[effects]
    results = PCIFE.from_formula(formula, data, n_factors=2, weights=weights).fit(correction="CR0")
    parts, x = results.factors(), data[["x1", "x2"]].to_numpy()
    scale = (
        np.sqrt(data[weights] / data[weights].mean()).to_numpy() if weights else np.ones(len(data))
    )
    span = orth(
        design(data, effects, parts.factors.values, parts.loadings.values) * scale[:, None], 1e-9
    )
    e, x = results.resids.to_numpy() * scale, x * scale[:, None]
    assert results.converged
    assert_allclose(np.hstack([x, span]).T @ e, 0, atol=1e-7)
    rest = scale * data.y.to_numpy() - x @ results.params.to_numpy()
    assert_allclose(rest - span @ (span.T @ rest), e, atol=1e-7)

    z = x - span @ (span.T @ x)
    influences = (
        dummies(data.index.get_level_values(0)).T @ (z * e[:, None]) @ np.linalg.inv(z.T @ z)
    )
    assert_allclose(results.cov, influences.T @ influences, rtol=1e-6)
    assert results.df_resid == len(data) - span.shape[1] - 2
    assert_allclose(results.predict(data), results.fitted_values, atol=1e-7)


@pytest.mark.slow_except(effects="none", weights=None)
@pytest.mark.parametrize("effects", ["none", "both"])
@pytest.mark.parametrize(("missing_share", "weights"), SHAPES)
def test_a_general_purpose_optimiser_finds_no_better(effects, missing_share, weights):
    data = make_panel(12, 8, missing_share=missing_share, noise=0.3)
    entity, time = (pd.factorize(data.index.get_level_values(j), sort=True)[0] for j in (0, 1))
    scale = np.sqrt(data[weights] / data[weights].mean()).to_numpy() if weights else 1
    x, y = data[["x1", "x2"]].to_numpy(), data.y.to_numpy()

    def errors(theta):
        b, loadings, factors, alpha, xi = np.split(theta, [2, 14, 22, 34])
        additive = (alpha[entity] + xi[time]) * (effects == "both")
        return scale * (y - x @ b - loadings[entity] * factors[time] - additive)

    starts = np.random.default_rng(0).standard_normal((4, 42))
    ends = [least_squares(errors, s, ftol=1e-14, xtol=1e-14, max_nfev=200) for s in starts]
    best = min(ends, key=lambda end: end.cost)
    formula = "y ~ x1 + x2" + EFFECTS[effects]
    results = PCIFE.from_formula(formula, data, n_factors=1, weights=weights).fit()
    assert_allclose(results.resid_ss, 2 * best.cost, rtol=1e-8)
    assert_allclose(results.params, best.x[:2], atol=1e-4)
