"""Predictions for missing cells, new entities and new values of the regressors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import DataError, ExtrapolationWarning, LeverageWarning, MissingValueWarning
from tests.helpers.panels import fit, make_panel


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
    results = fit(data, "y ~ lag(x1) + loadings(~ initial(x2))")
    late = data.query("year >= 2004")
    with pytest.warns(MissingValueWarning, match="No prediction for 40 rows"):
        predicted = results.predict(late).dropna()
    pd.testing.assert_series_equal(
        predicted, results.fitted_values[predicted.index], check_names=False
    )
