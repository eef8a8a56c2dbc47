"""Hausman's test between two estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

import pife
from pife import PCIFE, PanelIFE, hausman
from pife.exceptions import (
    DataError,
    IdentificationError,
    OptionError,
)
from tests.helpers.dummy_regression import DummyRegression, dummies
from tests.helpers.gls import gls, persistent
from tests.helpers.panels import fit, make_panel
from tests.helpers.pcife import fit_pcife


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


def test_hausman_refuses_a_model_that_was_not_fitted(data):
    with pytest.raises(OptionError, match="got PanelIFE and PCIFEResults"):
        hausman(fit(data).model, fit_pcife(data))


def test_hausman_refuses_to_test_rounding(data):
    with pytest.raises(IdentificationError, match="same regression"):
        hausman(fit(data, n_basis=1), fit_pcife(data, "y ~ x1 + x2 + TimeEffects", 0))
    with pytest.raises(IdentificationError, match="has 2"):
        hausman(fit(data), fit_pcife(data, clusters=data.group % 2))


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


def test_hausman_takes_gls_and_pcife(data):
    pcife = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=2).fit()
    assert "P-IFE by GLS and PC-IFE" in pife.hausman(pcife, gls(data).fit()).null
