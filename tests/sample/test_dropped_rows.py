"""Rows with missing values are dropped once, and counted."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import MissingValueWarning
from tests.helpers.panels import assert_same, fit

LOADINGS = " + loadings(~ z1 + z2)"


def test_one_mask_and_one_warning(data):
    data = data.astype({"group": float})
    for rows, name in [
        ([0, 1], "y"),
        ([1, 20, 21], "x2"),
        ([30], "w"),
        (range(60, 66), "z1"),
        ([70], "v"),
    ]:
        data.iloc[list(rows), data.columns.get_loc(name)] = np.nan
    data.iloc[40, data.columns.get_loc("w")] = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(data, weights="w")
    (warning,) = caught
    assert (
        "12 of 240 rows with missing values (z1: 6, x2: 3, y: 2, weights: 1, weights of zero: 1)"
        in str(warning.message)
    )
    assert warning.filename.endswith("panels.py")
    clean = data.drop(columns="v").dropna().query("w > 0")
    assert_same(results, fit(clean, weights="w"))

    data.loc[20, "group"] = np.nan
    with pytest.warns(MissingValueWarning, match=r"18 of 240 rows.*clusters: 6.*y: 2") as caught:
        grouped = results.model.fit(clusters=data.group)
    assert [w.category for w in caught].count(MissingValueWarning) == 1
    assert_same(grouped, fit(clean.drop(20), weights="w").model.fit(clusters="group"))
    assert results.model.fit().nobs == 228


def test_a_characteristic_given_in_some_rows_only(data):
    sparse = data.assign(z1=data.z1.where(data.index.get_level_values("year") == 2003))
    assert_same(fit(sparse), fit(data))
    sparse.loc[(slice(None), 2003), "y"] = np.nan
    with pytest.warns(MissingValueWarning, match=r"\(y: 40\)"):
        assert_same(fit(sparse), fit(data.drop(2003, level="year")))


@pytest.mark.parametrize(
    "term", ["center(x1)", "standardize(x1)", "bs(x1, df=4)", "I(x1 > 0)", "C(x1 > 0)"]
)
def test_a_missing_value_under_a_transform_drops_one_row(data, term):
    data.iloc[3, data.columns.get_loc("x1")] = np.nan
    data.iloc[9, data.columns.get_loc("y")] = np.nan
    with pytest.warns(MissingValueWarning, match=r"Dropped 2 of 240 rows.*x1: 1, y: 1"):
        results = fit(data, f"y ~ {term}{LOADINGS}")
    assert_same(results, fit(data.dropna(), f"y ~ {term}{LOADINGS}"))


def test_a_transform_that_makes_missing_values_is_named(data):
    with pytest.warns(MissingValueWarning, match=rf"np.log\(x1 \+ 2\): {(data.x1 < -2).sum()}"):
        results = fit(data, "y ~ np.log(x1 + 2)" + LOADINGS)
    assert_allclose(results.params, fit(data[data.x1 > -2], "y ~ np.log(x1 + 2)" + LOADINGS).params)
