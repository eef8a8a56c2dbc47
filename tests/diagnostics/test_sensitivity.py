"""Refits with other bases, or other numbers of factors."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE, PanelIFE
from pife.exceptions import (
    AbsorbedWarning,
    ConvergenceWarning,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.gls import gls
from tests.helpers.marks import ignore_leverage
from tests.helpers.panels import FORMULA, fit, make_panel


@ignore_leverage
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


@pytest.mark.parametrize("inside", ["C(group)", "kind + linear(z1)"])
def test_characteristics_that_are_used_as_given_have_no_basis_to_vary(data, inside):
    results = fit(data, f"y ~ x1 + loadings(~ {inside})")
    summary = results.summary.as_text()
    assert "As given" in summary
    assert "Functions (J)" not in summary
    with pytest.warns(SpecificationWarning, match="every basis gives the same fit"):
        table = results.model.sensitivity()
    assert_allclose(table.estimate, results.params["x1"])


def test_sensitivity_refits_by_gls(data):
    formula = "y ~ x1 + x2 + loadings(~ z1 + z2)"
    table = gls(data, formula, n_basis=4).sensitivity(basis="polynomial", n_basis=[1, 3])
    expected = gls(data, formula, basis="polynomial", n_basis=3).fit().tidy()
    assert_allclose(table.loc["polynomial", 3][expected.columns], expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
def test_sensitivity_is_a_refit_with_each_number():
    data, formula = make_panel(30, 16), "y ~ x1 + x2 + TimeEffects"
    model, options = PCIFE.from_formula(formula, data), {"bias_correction": True, "n_starts": 3}
    table = model.sensitivity(level=0.9, cov_type="robust", **options)
    assert list(table.index.unique("n_factors")) == list(range(7))
    for k in (0, 3):
        results = PCIFE.from_formula(formula, data, n_factors=k).fit("robust", **options)
        expected = results.tidy(level=0.9).assign(resid_ss=results.resid_ss, converged=True)
        pd.testing.assert_frame_equal(table.loc[k], expected, check_names=False)
    assert model.fit().n_factors == 2
    given = PCIFE.from_formula(formula, data, n_factors=3)
    assert given.sensitivity(n_starts=1).index[-1] == (5, "x2")
    with pytest.raises(OptionError, match="limit"):
        model.sensitivity(n_factors=range(10**12))


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
def test_sensitivity_names_the_fits_that_did_not_converge(monkeypatch):
    from pife import PCIFEResults

    monkeypatch.setattr(PCIFEResults, "converged", property(lambda fit: fit.n_factors != 2))
    with pytest.warns(ConvergenceWarning, match="n_factors of 2 the search"):
        table = PCIFE.from_formula("y ~ x1", make_panel()).sensitivity(n_factors=[1, 2])
    assert table.converged.tolist() == [True, False]
