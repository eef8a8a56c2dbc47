"""What pife says of a firm panel's usual faults: few periods, and entities that come and go."""

import re

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

from pife import CCE, PCIFE
from pife.exceptions import ExtrapolationWarning, IdentificationError, SpecificationWarning
from tests.panels import FORMULA, fit, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::pife.exceptions.MissingValueWarning")


def labels(data):
    return (data.index.get_level_values(name) for name in ("firm", "year"))


def share_in_missing_cells(results, parts, name="f1"):
    squares = np.outer(parts.loadings[name], parts.factors[name]) ** 2
    return squares[results.resids.unstack().isna()].sum() / squares.sum()


@pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_factor_that_a_thin_period_makes_of_noise_is_named(seed, layout):
    data = make_panel(140, 9, seed)
    data["y"] = data.x1 + np.random.default_rng(seed).standard_normal(len(data))
    _, year = labels(data)
    thin = data[(year < 2009) | (data.z1 < -0.5)]
    results = fit(thin, n_basis=6)
    with pytest.warns(ExtrapolationWarning, match="f1 is largely.*in period 2009") as caught:
        parts = results.factors(1)
    assert parts.factors.f1.abs().idxmax() == 2009
    assert f": {share_in_missing_cells(results, parts):.0%} of its sum" in str(caught[0].message)
    assert caught[0].filename == __file__
    with pytest.warns(ExtrapolationWarning, match="period 2009"):
        results.unexplained_test(1)
    # The fix that it names leaves nothing to warn of.
    assert fit(thin.query("year < 2009"), n_basis=6).factors(1).n_factors == 1


@pytest.mark.filterwarnings("ignore::pife.exceptions.SpecificationWarning")
@pytest.mark.parametrize(("model", "options"), [(PCIFE, {"n_factors": 1}), (CCE, {})])
def test_a_factor_that_is_large_where_its_entities_are_absent_is_named(model, options):
    data = make_panel(60, 16)
    firm, year = labels(data)
    loadings = np.where(firm < 4, 40, 1)
    factor = np.where(year > 2012, 8, 1) * (-1.0) ** year
    data["y"] = data.x1 + loadings * factor + 0.1 * data.w
    results = model.from_formula("y ~ x1", data[(firm >= 4) | (year <= 2012)], **options).fit()
    with pytest.warns(ExtrapolationWarning, match=r"Most is in entity [0-3], [0-3]") as caught:
        parts = results.factors(1)
    assert f": {share_in_missing_cells(results, parts):.0%} of its sum" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("weights", [None, "w"])
def test_cells_missing_at_random_raise_no_warning_about_the_factors(seed, weights):
    results = fit(make_panel(120, 16, seed, missing_share=0.3), weights=weights)
    assert share_in_missing_cells(results, results.factors(2)) == pytest.approx(0.3, abs=0.1)


def entering_and_leaving(seed, spread):
    """The slope is one, the entities' levels have the given spread, and spells differ."""
    rng, (n, t) = np.random.default_rng(seed), (100, 20)
    factors = rng.standard_normal((2, t))
    x, rest = (
        (rng.normal(1, 1, (n, 2)) * scale) @ factors
        + rng.standard_normal((n, t))
        + spread * rng.standard_normal((n, 1))
        for scale in ([0.3, 1], [1, 0.3])
    )
    seen = (np.arange(t) >= rng.integers(0, 6, (n, 1))) & (
        np.arange(t) < t - rng.integers(0, 6, (n, 1))
    )
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["firm", "year"])
    return pd.DataFrame({"y": (x + rest).ravel(), "x": x.ravel()}, index)[seen.ravel()]


def test_cce_says_when_levels_move_its_averages_and_its_fix_removes_the_bias(layout):
    def error(data):
        return CCE.from_formula("y ~ x", data).fit("clustered").params["x"] - 1

    errors = []
    for seed in range(30):
        data = entering_and_leaving(seed, spread=30)
        with pytest.warns(SpecificationWarning, match="subtract each entity's mean"):
            as_given = error(data)
        errors.append([as_given, error(data - data.groupby("firm").transform("mean"))])
    biased, demeaned = np.mean(errors, axis=0) / np.std(errors, axis=0) * np.sqrt(len(errors))
    assert biased > 3 > abs(demeaned)


def test_levels_do_not_trouble_cce_in_a_balanced_panel_or_without_averages():
    data = make_panel(30, 12)
    firm, _ = labels(data)
    raised = data.assign(y=data.y + 100 * firm)
    for rows, options in [(slice(None), {}), (np.arange(360) % 7 > 0, {"averages": False})]:
        fits = [CCE.from_formula("y ~ x1", d[rows], **options).fit() for d in (data, raised)]
        assert_allclose(fits[0].params, fits[1].params)


def test_the_half_panel_jackknife_warns_of_halves_with_no_rows_to_spare():
    def corrected(n_periods):
        model = CCE.from_formula("y ~ x1", make_panel(30, n_periods))
        return model.fit("clustered", bias_correction="jackknife")

    with pytest.warns(SpecificationWarning, match="has 4 rows for 3 parameters"):
        corrected(9)
    assert "Half-panel" in corrected(10).summary.as_text()


def test_cce_does_not_send_a_short_dynamic_panel_elsewhere_without_a_caveat():
    with pytest.raises(IdentificationError, match="every model here is biased"):
        CCE.from_formula("y ~ lag(y) + x1", make_panel(30, 6), lags=1)


def test_the_summary_names_nickells_bias_until_it_is_corrected():
    data, formula = make_panel(40, 15), "y ~ lag(y) + x1 + EntityEffects"
    pcife = PCIFE.from_formula(formula, data, n_factors=1)
    cce = CCE.from_formula(formula, data, lags=0)

    def noted(results):
        return bool(re.search(r"Nickell.*14\.0\s+periods", results.summary.as_text(), re.DOTALL))

    assert all(map(noted, [fit(data, formula + " + loadings(~ z1)"), pcife.fit()]))
    assert noted(cce.fit())
    assert not noted(pcife.fit(bias_correction="dynamic"))
    assert not noted(cce.fit(bias_correction="jackknife"))
    assert not noted(fit(data, "y ~ lag(y) + loadings(~ z1)"))
    assert not noted(fit(data, FORMULA, entity_effects=True))


def test_a_basis_of_one_function_is_two_way_effects_with_cr2():
    data = make_panel(missing_share=0.2)
    results = fit(data, entity_effects=True, n_basis=1)
    two_way = PanelOLS.from_formula("y ~ x1 + x2 + EntityEffects + TimeEffects", data).fit()
    assert_allclose(results.params, two_way.params)
    assert "CR2" in results.summary.as_text()
