"""The solvers of the reduced normal equations, and the small regressions beside them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife._absorb import conjugate_gradients, solvers
from pife._absorb.small_regressions import pseudo_inverse_choleskys
from pife.exceptions import (
    IdentificationError,
)
from tests.helpers.absorbed_effects import LOADINGS, SOLVERS, observed_factors_of
from tests.helpers.dummy_regression import DummyRegression
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import FLAT, assert_same, fit, make_panel, with_observed_factors


@pytest.mark.slow_except(term="EntityTrends", pattern="cohorts")
@ignore_leverage
@pytest.mark.parametrize("term", ["EntityEffects", "EntityTrends"])
@pytest.mark.parametrize("pattern", ["cohorts", "entry"])
def test_iterating_where_the_missing_cells_follow_a_characteristic(term, pattern, monkeypatch):
    flat = make_panel(2000, 30).reset_index()
    since = flat.year - 2001 - 14 * (flat.z1 + 1)
    flat = flat[since.abs() < 8 if pattern == "cohorts" else since > 0]
    formula, found = f"y ~ x1 + x2 + {term} + loadings(~ z1 + z2 + kind)", []
    for solver in (
        solvers.BandedSolver,
        lambda equations: conjugate_gradients.ConjugateGradientSolver(equations, 400, 5),
    ):
        monkeypatch.setattr("pife._absorb.absorber.choose_solver", solver)
        found.append(PanelIFE.from_formula(formula, flat, **FLAT, n_basis=12).fit("unadjusted"))
    assert_same(*found, rtol=1e-8)


@pytest.mark.slow
@ignore_leverage
@pytest.mark.parametrize("term", ["EntityEffects", "EntityTrends"])
@pytest.mark.parametrize("draw", ["normal", "lognormal"])
def test_iterating_on_spells_where_the_basis_has_thin_tails(term, draw, monkeypatch):
    flat, rng = make_panel(6000, 5).reset_index(), np.random.default_rng(0)
    flat["year"] += rng.integers(12, size=6000).repeat(5)
    flat[["z1", "z2"]] = getattr(rng, draw)(size=(6000, 2)).repeat(5, axis=0)
    formula, found = f"y ~ x1 + x2 + {term} + loadings(~ z1 + z2)", []
    for solver in (
        solvers.BandedSolver,
        lambda equations: conjugate_gradients.ConjugateGradientSolver(equations, 2000, 50),
    ):
        monkeypatch.setattr("pife._absorb.absorber.choose_solver", solver)
        found.append(PanelIFE.from_formula(formula, flat, **FLAT, n_basis=12).fit("unadjusted"))
    assert_same(*found, rtol=1e-8)


def test_a_solver_that_stalls_gives_way_to_factoring(monkeypatch):
    data, formula = make_panel(missing_share=0.2), f"y ~ x1 + x2 + EntityEffects + {LOADINGS}"
    expected = fit(data, formula)

    def stall(*_):
        raise IdentificationError

    monkeypatch.setattr(solvers, "_CHEAP", 0)
    monkeypatch.setattr(conjugate_gradients.ConjugateGradientSolver, "solve", stall)
    assert_same(fit(data, formula), expected)


@ignore_leverage
def test_a_regressor_that_the_effects_absorb_does_not_stall_the_iteration(monkeypatch):
    monkeypatch.setattr("pife._absorb.absorber.choose_solver", SOLVERS["iterated"]["choose_solver"])
    with pytest.raises(IdentificationError, match="'v' is absorbed"):
        fit(make_panel(missing_share=0.2), f"y ~ x1 + v + EntityEffects + {LOADINGS}")


@pytest.mark.slow_except(n_entities=601)
@ignore_leverage
@pytest.mark.parametrize("n_entities", [600, 601])
def test_few_entities_in_short_spells(n_entities):
    flat = make_panel(n_entities, 3).reset_index()
    flat["year"] += np.random.default_rng(0).integers(28, size=n_entities).repeat(3)
    data = flat.set_index(["firm", "year"])
    results, oracle = fit(data, entity_effects=True), DummyRegression(data, entity_effects=True)
    assert results.df_resid == oracle.df_resid
    assert_allclose(results.params, oracle.params, rtol=1e-8)


@pytest.mark.slow_except(terms=[["EntityEffects"]])
@ignore_leverage
@pytest.mark.parametrize("terms", [["EntityEffects"], ["EntityTrends"]])
def test_a_rotating_panel(terms):
    data = with_observed_factors(make_panel(320, 5))
    first = np.random.default_rng(0).integers(35, size=320).repeat(5)
    flat = data.reset_index().assign(year=lambda d: d.year + first)
    data = with_observed_factors(flat.set_index(["firm", "year"]))
    oracle = DummyRegression(data, observed_factors=observed_factors_of(data, terms))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solvers, "_MOST_TO_INVERT", 100)
        results = fit(data, f"y ~ x1 + x2 + {terms[0]} + {LOADINGS}")
    assert isinstance(results._fit.absorber.solver, solvers.BandedSolver)
    assert results.df_resid == oracle.df_resid
    assert_allclose(results.params, oracle.params, rtol=1e-7)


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
