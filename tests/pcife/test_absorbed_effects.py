"""PCIFE's factors beside absorbed effects."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth

from pife import PCIFE, PanelIFE, hausman
from pife.simulation import Design
from tests.helpers.panels import assert_same, make_panel
from tests.helpers.pcife import assert_is_least_squares, by_least_squares, pcife_panel

ABSORBED = {
    "EntityTrends": (["one", "t"], []),
    "factors(~ oil) + TimeEffects": (["one", "oil"], ["one"]),
    "loadings(~ linear(z1))": ([], ["one", "z1"]),
    "EntityTrends + loadings(~ kind)": (["one", "t"], ["one", "is_a", "is_b"]),
}


@pytest.mark.slow_except(shape=(14, 30), correction=True)
@pytest.mark.slow_except(shape=(30, 12), correction=False, terms="EntityTrends")
@pytest.mark.parametrize("terms", ABSORBED)
@pytest.mark.parametrize("shape", [(30, 12), (14, 30)])
@pytest.mark.parametrize("correction", [False, True])
def test_a_balanced_panel_is_bais_problem_on_what_projections_leave(terms, shape, correction):
    data, (observed_factors, characteristics) = pcife_panel(*shape), ABSORBED[terms]
    by_period, by_entity = (
        orth(data[names].groupby(level).first().to_numpy()) if names else np.empty((size, 0))
        for names, level, size in [
            (observed_factors, "year", shape[1]),
            (characteristics, "firm", shape[0]),
        ]
    )
    grids = data[["x1", "x2", "y"]].to_numpy().T.reshape(3, *shape)
    grids = grids - grids @ by_period @ by_period.T
    grids = grids - by_entity @ by_entity.T @ grids
    x, y, params = grids[:2].reshape(2, -1), grids[2], np.array([2.0, -1.0])
    for _ in range(500):
        left, values, right = np.linalg.svd(y - (params @ x).reshape(shape), full_matrices=False)
        common = left[:, :2] * values[:2] @ right[:2]
        params = np.linalg.lstsq(x.T, (y - common).ravel(), rcond=None)[0]

    results = PCIFE.from_formula(f"y ~ x1 + x2 + {terms}", data, n_factors=2).fit(
        correction="CR0", bias_correction=correction
    )
    projected = data.assign(x1=x[0], x2=x[1], y=y.ravel())
    by_hand = PCIFE.from_formula("y ~ x1 + x2", projected, n_factors=2).fit(
        correction="CR0", bias_correction=correction
    )
    assert_allclose(results.params, by_hand.params if correction else params, rtol=1e-8)
    assert_allclose(results.cov, by_hand.cov, rtol=1e-7)
    assert (
        results.df_resid
        == (shape[0] - len(characteristics) - 2) * (shape[1] - len(observed_factors) - 2) - 2
    )
    parts = results.factors()
    assert_allclose(parts.loadings @ parts.factors.T, common, atol=1e-7)


@functools.cache
def unbalanced_case(terms, shape, weights):
    """Return a panel and SciPy's fit to it, which the two layouts share."""
    data = pcife_panel(*shape, missing_share=0.08)
    return data, by_least_squares(data, ["x1", "x2"], *ABSORBED[terms], weights, [2, -1])


@pytest.mark.slow_except(terms="factors(~ oil) + TimeEffects", weights="w")
@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("terms", ABSORBED)
@pytest.mark.parametrize(("shape", "weights"), [((24, 12), None), ((15, 18), "w")])
def test_an_unbalanced_panel_against_scipy(terms, shape, weights):
    data, expected = unbalanced_case(terms, shape, weights)
    results = PCIFE.from_formula(f"y ~ x1 + x2 + {terms}", data, n_factors=1, weights=weights).fit(
        "unadjusted", n_starts=4
    )
    assert_is_least_squares(results, expected)
    assert_allclose(results.predict(data), results.fitted_values, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"basis": "wavelet", "n_basis": 3}, {"n_basis": "cv"}])
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_with_no_factors_it_is_panel_ife(options, missing_share):
    data, formula = (
        make_panel(60, 8, missing_share=missing_share),
        "y ~ x1 + x2 + EntityEffects + loadings(~ z1 + z2)",
    )
    table = data[["z1", "z2"]].groupby("firm").first()
    expected = PanelIFE.from_formula(formula, data, **options).fit(correction="CR1")
    for model in (
        PCIFE.from_formula(
            formula, data[["y", "x1", "x2"]], characteristics=table, n_factors=0, **options
        ),
        PCIFE(
            data.y, data[["x1", "x2"]], loadings=table, entity_effects=True, n_factors=0, **options
        ),
    ):
        found = model.fit()
        assert_same(found, expected)
        assert (found.basis, found.n_basis, found.basis_rank) == (
            expected.basis,
            expected.n_basis,
            expected.basis_rank,
        )


def test_free_factors_remove_the_bias_that_the_hausman_test_finds():
    draw = Design(200, 30).draw(seed=1)
    shared = 0.5 * ((draw.loadings - draw.explained) @ draw.factors.T).stack()
    data = draw.data.assign(x1=draw.data.x1 + shared, y=draw.data.y + 2 * shared)
    formula = "y ~ x1 + x2 + loadings(~ z1 + z2)"
    panel_ife = PanelIFE.from_formula(formula, data).fit()
    nested = PCIFE.from_formula(formula, data, n_factors=3).fit()
    assert panel_ife.params["x1"] - 2 > 5 * panel_ife.std_errors["x1"]
    assert (abs(nested.params - draw.params) < 3 * nested.std_errors).all()
    assert hausman(panel_ife, nested).pval < 1e-6
    with_level = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=3, intercept=True).fit()
    assert hausman(with_level, panel_ife).df == 2
