"""Projected principal components, and predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth, subspace_angles

from pife.exceptions import DataError, ExtrapolationWarning, LeverageWarning, MissingValueWarning
from tests.oracle import basis_by_row
from tests.panels import fit, make_panel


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


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("missing_share", [0, 0.2])
def test_predictions_for_known_entities(effects, missing_share):
    data = make_panel(missing_share=missing_share)
    results = fit(
        data,
        "y ~ center(x1) + x2 * C(year > 2003) - C(year > 2003) + loadings(~ z1 + kind)",
        entity_effects=effects,
    )
    assert_allclose(results.predict(), results.fitted_values)
    some = data.sample(30, random_state=0)
    assert_allclose(results.predict(some), results.fitted_values[some.index])
    moved = results.predict(some[["x1", "x2"]].assign(x1=some.x1 + 1).reset_index())
    assert_allclose(moved, results.fitted_values[some.index] + results.params["center(x1)"])


def test_predictions_for_new_entities_and_missing_cells():
    data = make_panel(50)
    z = data.z1.groupby("firm").first().sort_values()
    new = z.index[[20, 30]]
    held_out = data.index.get_level_values("firm").isin(new) | (np.arange(len(data)) == 8)
    train, test = data[~held_out], data[held_out]
    results = fit(train, "y ~ x1 + loadings(~ z1)", basis="polynomial")
    slope = results.params["x1"]
    curves = {year: np.polyfit(d.z1, d.y - slope * d.x1, 3) for year, d in train.groupby("year")}
    expected = [
        slope * row.x1 + np.polyval(curves[row.Index[1]], row.z1) for row in test.itertuples()
    ]
    assert_allclose(results.predict(test), expected)
    assert_allclose(results.predict(test[["x1"]], characteristics=z.to_frame()), expected)
    with pytest.raises(DataError, match=r"New entities .* need the characteristic 'z1'"):
        results.predict(test[["x1"]])


def test_predictions_outside_the_range_are_held_at_its_end(data):
    results, rows = fit(data), data.loc[[0]].rename({0: 99}, level="firm")
    with pytest.warns(ExtrapolationWarning, match="'z1'"):
        far = results.predict(rows.assign(z1=50.0))
    assert_allclose(far, results.predict(rows.assign(z1=data.z1.max())))


def test_a_new_period_is_refused(data):
    with pytest.raises(DataError, match="Cannot predict period 2020: each period has factors"):
        fit(data).predict(data.rename({2006: 2020}, level="year"))


def test_what_a_thin_period_does_not_determine_is_not_predicted(data):
    firm, year = (data.index.get_level_values(level) for level in range(2))
    unseen = (year == 2001) & (firm > 2)
    with pytest.warns(LeverageWarning):
        results = fit(data[~unseen])
    with pytest.warns(MissingValueWarning, match="No prediction for 37 rows"):
        predicted = results.predict(data)
    assert (predicted.isna() == unseen).all()
    assert_allclose(predicted.dropna(), results.fitted_values)


def test_lags_in_new_data(data):
    with pytest.warns(MissingValueWarning):
        results = fit(data, "y ~ lag(x1) + loadings(~ initial(x2))")
    late = data.query("year >= 2004")
    with pytest.warns(MissingValueWarning, match="No prediction for 40 rows"):
        predicted = results.predict(late).dropna()
    pd.testing.assert_series_equal(
        predicted, results.fitted_values[predicted.index], check_names=False
    )
