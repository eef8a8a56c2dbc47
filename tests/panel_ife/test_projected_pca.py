"""Factors, loadings and loading functions by projected principal components."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth, subspace_angles

from pife.exceptions import DataError, ExtrapolationWarning, MissingValueWarning
from tests.helpers.dummy_regression import basis_by_row
from tests.helpers.panels import fit, make_panel


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("weights", [None, "v"])
def test_the_papers_formulas(data, effects, weights):
    results = fit(data, entity_effects=effects, weights=weights)
    outcome = (data.y - data[["x1", "x2"]] @ results.params).unstack().to_numpy()
    outcome = outcome - effects * outcome.mean(axis=1, keepdims=True)
    scale = np.sqrt(data.v.to_numpy()[::6, None]) if weights else np.ones((40, 1))
    span = orth(basis_by_row(data)[::6] * scale)
    values, vectors = np.linalg.eigh((outcome * scale).T @ span @ span.T @ (outcome * scale))
    factors = np.sqrt(6) * vectors[:, [-1, -2]]
    factors *= np.sign(factors[np.abs(factors).argmax(axis=0), [0, 1]])
    loadings = outcome @ factors / 6
    explained = span @ span.T @ (loadings * scale) / scale

    found = results.factors(2)
    assert_allclose(found.factors, factors)
    assert_allclose(found.loadings, loadings)
    assert_allclose(found.explained, explained)
    assert_allclose(found.idiosyncratic, loadings - explained)
    assert_allclose(found.eigenvalues.iloc[:3], values[::-1][:3] / (6 * np.sum(scale**2)))
    centred = loadings - np.average(loadings, axis=0, weights=scale[:, 0] ** 2)
    ratio = (((loadings - explained) * scale) ** 2).sum(axis=0) / ((centred * scale) ** 2).sum(
        axis=0
    )
    assert_allclose(found.share_explained, 1 - ratio)
    assert list(found.factors.index) == list(range(2001, 2007))


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
def test_missing_cells_and_weights_leave_exact_factors_exact(effects, weights):
    options = {"n_entities": 120, "n_periods": 10, "noise": 1e-7, "gamma": 0}
    full = fit(make_panel(**options), entity_effects=effects).factors(2)
    found = fit(
        make_panel(**options, missing_share=0.2), entity_effects=effects, weights=weights
    ).factors()
    assert found.n_factors == 2
    assert subspace_angles(found.factors, full.factors).max() < 1e-5
    assert_allclose(found.loadings @ found.factors.T, full.loadings @ full.factors.T, atol=1e-5)


def test_each_entitys_loadings_come_from_its_own_periods():
    data = make_panel(60, 10, missing_share=0.2)
    results = fit(data, weights="w")
    found, outcome = results.factors(2), data.y - data[["x1", "x2"]] @ results.params
    for firm in (0, 17):
        own, scale = outcome.loc[firm], np.sqrt(data.w.loc[firm])
        slopes = np.linalg.lstsq(
            found.factors.loc[own.index].mul(scale, axis=0), own * scale, rcond=None
        )[0]
        assert_allclose(found.loadings.loc[firm], slopes)


def test_the_number_of_factors_is_usually_right():
    chosen = [fit(make_panel(100, 20, seed)).factors().n_factors for seed in range(40)]
    assert chosen.count(2) >= 38


def test_loading_functions(data):
    found = fit(data, basis="polynomial", formula="y ~ x1 + x2 + loadings(~ z1)").factors(2)
    z, points = data.z1.groupby("firm").first(), np.array([-0.5, 0.1])
    expected = np.vander(points, 4) @ np.polyfit(z, found.loadings, 3)
    assert_allclose(found.loading_functions({"z1": points}), expected)
    assert_allclose(found.loading_functions(z.to_frame()), found.explained)
    with pytest.warns(ExtrapolationWarning, match="'z1' has values outside"):
        assert_allclose(
            found.loading_functions({"z1": [9]}).iloc[0], found.explained.loc[z.idxmax()]
        )
    with pytest.warns(MissingValueWarning, match="1 point"):
        assert found.loading_functions({"z1": [np.nan, 0]}).isna().f1.tolist() == [True, False]
    with pytest.raises(DataError, match="'z1'"):
        found.loading_functions({"z2": [0]})


def test_loading_functions_of_a_derived_characteristic(data):
    found = fit(data, "y ~ x2 + loadings(~ entity_mean(x1) + kind)").factors(1)
    points = data.groupby("firm").agg(
        **{"entity_mean(x1)": ("x1", "mean"), "kind": ("kind", "first")}
    )
    assert_allclose(found.loading_functions(points), found.explained)
