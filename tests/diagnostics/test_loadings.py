"""The tests of whether the characteristics explain none, or all, of the loadings."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

from pife import PanelIFE
from pife.exceptions import (
    IdentificationError,
)
from pife.simulation import Design
from tests.helpers.dummy_regression import basis_by_row
from tests.helpers.panels import FORMULA, fit, make_panel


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
