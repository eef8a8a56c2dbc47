"""The search for the least-squares minimum, and what is said where there is none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE
from pife._pcife import balanced, unbalanced
from pife.exceptions import (
    ConvergenceWarning,
    FactorCountWarning,
)
from tests.helpers.marks import drops_rows, ignore_leverage
from tests.helpers.panels import make_panel
from tests.helpers.pcife import PCIFE_FORMULA, pcife_model
from tests.helpers.references import SHARED_DATA, require_data

BOTH = "y ~ x1 + x2 + EntityEffects + TimeEffects"


def test_non_convergence_is_reported(data, monkeypatch):
    monkeypatch.setattr(balanced, "_MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning):
        results = pcife_model(data).fit(n_starts=3)
    assert not results.converged
    assert "3 did not converge" in str(results)


def test_an_exact_fit_is_found():
    assert_allclose(pcife_model(make_panel(noise=0)).fit().params, [2, -1], atol=1e-9)


@pytest.mark.parametrize("effects", ["", " + EntityEffects + TimeEffects"])
def test_groups_that_share_no_period(effects):
    data = make_panel(40, 20, noise=0.3)
    early = data.index.get_level_values(0) < 20
    kept = early == (data.index.get_level_values(1) <= 2010)
    results = pcife_model(data[kept], PCIFE_FORMULA + effects).fit()
    least = 0
    for group in (early, ~early):
        rest = (data.y - data[["x1", "x2"]] @ results.params)[kept & group].unstack().to_numpy()
        if effects:
            rest = rest - rest.mean(axis=0) - rest.mean(axis=1, keepdims=True) + rest.mean()
        least += np.sum(np.linalg.svd(rest, compute_uv=False)[2:] ** 2)
    assert_allclose(results.resid_ss, least)
    assert_allclose(results.params, [2, -1], atol=0.1)
    assert results.df_resid == 2 * (18 - bool(effects)) * (8 - bool(effects)) - 2


@drops_rows
@ignore_leverage
@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BOTH, {"n_factors": 2}),
        (BOTH, {"n_factors": 3, "weights": "w"}),
        ("y ~ x1 + x2", {"n_factors": 2, "intercept": True}),
        ("y ~ x1 + x2 + EntityTrends + loadings(~ z1)", {"n_factors": 1, "n_basis": 3}),
    ],
)
def test_quasi_newton_steps_reach_newtons_minimum(formula, options, monkeypatch):
    model = PCIFE.from_formula(formula, make_panel(80, 20, missing_share=0.1), **options)
    expected = model.fit(n_starts=1)
    monkeypatch.setattr(unbalanced, "_CHEAP_HESSIAN", 0)
    monkeypatch.setattr(unbalanced, "newton", None)
    found = model.fit(n_starts=1)
    assert found.converged
    assert_allclose(found.resid_ss, expected.resid_ss, rtol=1e-12)
    assert_allclose(found.tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-7)


def with_no_minimum(transposed=False):
    """One factor fits as closely as one likes, but never exactly: firm 7 lacks the year 2003."""
    data = make_panel(12, 8)
    firm, year = (data.index.get_level_values(level) for level in range(2))
    own = np.where(firm == 7, np.cos(year), 0) + np.where(year == 2003, np.sin(firm + 1), 0)
    data = data.assign(y=data.x1 + own)[(firm != 7) | (year != 2003)]
    return data.swaplevel().rename_axis(["a", "b"]) if transposed else data


@pytest.mark.slow_except(layout="grid")
@drops_rows
@ignore_leverage
@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize(
    ("transposed", "cell"), [(False, "entity 7 in period 2003"), (True, "entity 2003 in period 7")]
)
def test_a_search_with_no_minimum_is_named(transposed, cell):
    model = PCIFE.from_formula("y ~ x1", with_no_minimum(transposed), n_factors=1)
    with pytest.warns(ConvergenceWarning, match=f"missing cells of {cell}"):
        results = model.fit(n_starts=1)
    assert not results.converged
    assert results.minima.empty


@pytest.fixture(scope="module")
def democracy():
    flat = pd.read_csv(require_data(SHARED_DATA / "studies" / "democracy.csv"))
    lags = " + ".join(f"lag(y, {k})" for k in range(1, 5))
    formula = f"y ~ dem + {lags} + EntityEffects + TimeEffects"
    return lambda **options: PCIFE.from_formula(
        formula, flat, entity="wbcode2", time="year", **options
    )


@pytest.mark.slow
@drops_rows
@ignore_leverage
def test_the_best_minimum_is_returned_although_a_divergent_search_goes_lower(democracy):
    with pytest.warns(ConvergenceWarning, match="109,3.. against 110,294.*entity 88, 117.*1966"):
        results = democracy(n_factors=2).fit()
    assert results.converged
    assert_allclose(results.resid_ss, results.minima.resid_ss[0])
    assert "the search diverges to a lower sum of squares" in str(results)


@pytest.mark.slow
@drops_rows
@ignore_leverage
def test_a_criterion_steps_down_to_a_number_with_a_minimum(democracy):
    with pytest.warns((FactorCountWarning, ConvergenceWarning)) as caught:
        results = democracy().fit()
    assert any("IC2 chose 7 factors, but" in str(warning.message) for warning in caught)
    assert (results.n_factors, results.converged) == (2, True)
    assert "IC2 chose 7 factors, but that model has no least-squares solution" in str(results)


@drops_rows
@ignore_leverage
@pytest.mark.parametrize(("n_factors", "least"), [(2, 6.54554), (3, 4.82068)])
def test_a_search_that_diverges_and_returns_keeps_its_minimum(n_factors, least):
    flat = pd.read_csv(require_data(SHARED_DATA / "studies" / "rd_spillovers.csv"))
    formula = "lny ~ lnl + lnk + lnrd + EntityEffects + TimeEffects"
    model = PCIFE.from_formula(formula, flat, entity="id", time="year", n_factors=n_factors)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unbalanced.UnbalancedMinimiser, "divergence_limit", lambda *_: 4)
        results = model.fit(n_starts=4)
    assert results.converged
    assert_allclose(results.resid_ss, least, rtol=1e-6)
