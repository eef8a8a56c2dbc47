"""PCIFE's search with gaps: its quicker steps, its degenerate paths, and its progress bar."""

import threading
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE, _progress
from pife._absorb import absorber
from pife._absorb.small_regressions import pseudo_inverse_choleskys
from pife._pcife import unbalanced
from pife.exceptions import ConvergenceWarning, FactorCountWarning
from tests.conftest import SHARED_DATA, require_data
from tests.panels import FORMULA, make_panel

BOTH = "y ~ x1 + x2 + EntityEffects + TimeEffects"
pytestmark = pytest.mark.filterwarnings(
    "ignore::pife.exceptions.MissingValueWarning", "ignore::pife.exceptions.LeverageWarning"
)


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


def test_small_inverses_are_the_pseudo_inverses():
    columns = np.random.default_rng(0).standard_normal((30, 9, 5))
    columns[::3, :, 2] = columns[::3, :, 0]
    columns[1] = 0
    grams = columns.transpose(0, 2, 1) @ columns
    inverse_factors = pseudo_inverse_choleskys(grams)
    assert_allclose(
        inverse_factors @ inverse_factors.transpose(0, 2, 1),
        np.linalg.pinv(grams, 1e-11),
        atol=1e-10,
    )


def with_no_minimum(transposed=False):
    """One factor fits as closely as one likes, but never exactly: firm 7 lacks the year 2003."""
    data = make_panel(12, 8)
    firm, year = (data.index.get_level_values(level) for level in range(2))
    own = np.where(firm == 7, np.cos(year), 0) + np.where(year == 2003, np.sin(firm + 1), 0)
    data = data.assign(y=data.x1 + own)[(firm != 7) | (year != 2003)]
    return data.swaplevel().rename_axis(["a", "b"]) if transposed else data


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize(
    ("transposed", "cell"), [(False, "entity 7 in period 2003"), (True, "entity 2003 in period 7")]
)
def test_a_search_with_no_minimum_is_named(transposed, cell):
    model = PCIFE.from_formula("y ~ x1", with_no_minimum(transposed), n_factors=1)
    with pytest.warns(ConvergenceWarning, match=f"empty cells of {cell}"):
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


def test_the_best_minimum_is_returned_although_a_divergent_search_goes_lower(democracy):
    with pytest.warns(ConvergenceWarning, match="109,3.. against 110,294.*entity 88, 117.*1966"):
        results = democracy(n_factors=2).fit()
    assert results.converged
    assert_allclose(results.resid_ss, results.minima.resid_ss[0])
    assert "A degenerate path goes below" in str(results)


def test_a_criterion_steps_down_to_a_number_with_a_minimum(democracy):
    with pytest.warns((FactorCountWarning, ConvergenceWarning)) as caught:
        results = democracy().fit()
    assert any("IC2 chose 7 factors, but" in str(warning.message) for warning in caught)
    assert (results.n_factors, results.converged) == (2, True)
    assert "With its 7 the search found no minimum" in str(results)


@pytest.mark.parametrize(("n_factors", "least"), [(2, 6.54554), (3, 4.82068)])
def test_a_search_that_diverges_and_returns_keeps_its_minimum(n_factors, least):
    flat = pd.read_csv(require_data(SHARED_DATA / "studies" / "rd_spillovers.csv"))
    formula = "lny ~ lnl + lnk + lnrd + EntityEffects + TimeEffects"
    model = PCIFE.from_formula(formula, flat, entity="id", time="year", n_factors=n_factors)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unbalanced.WeightedMinimiser, "patience", lambda *_: 4)
        results = model.fit(n_starts=4)
    assert results.converged
    assert_allclose(results.resid_ss, least, rtol=1e-6)


@pytest.mark.parametrize(
    ("work", "shown"),
    [
        (lambda data: PCIFE.from_formula(BOTH, data, n_factors=1).fit(n_starts=2), "PCIFE: search"),
        (lambda data: PanelIFE.from_formula(FORMULA, data, n_basis=3), "PanelIFE: factoring"),
        (lambda data: CCE.from_formula("y ~ x1", data), "CCE"),
    ],
)
def test_a_slow_fit_shows_a_bar_and_a_quick_one_does_not(work, shown, monkeypatch, capsys):
    data, threads = make_panel(missing_share=0.1), threading.active_count()
    monkeypatch.setattr(_progress, "DELAY", 600)
    work(data)
    assert not capsys.readouterr().err
    assert threading.active_count() == threads
    without_singletons = absorber.without_singletons
    monkeypatch.setattr(
        absorber, "without_singletons", lambda slopes: time.sleep(0.7) or without_singletons(slopes)
    )
    monkeypatch.setattr(_progress, "DELAY", 0.1)
    work(data)
    assert shown in capsys.readouterr().err


def test_the_bar_can_be_turned_off(monkeypatch, capsys):
    model = PCIFE.from_formula(BOTH, make_panel(60, 20, missing_share=0.1), n_factors=2)
    monkeypatch.setattr(_progress, "DELAY", 0)
    model.fit(progress=False)
    assert not capsys.readouterr().err
