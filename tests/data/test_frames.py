"""Frames of other libraries are read, and each fault in a frame is refused by name."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pife import PanelIFE
from pife.exceptions import (
    DataError,
    IdentificationError,
    OptionError,
)
from tests.helpers.marks import drops_rows
from tests.helpers.panels import FLAT, assert_same, fit


@drops_rows
@pytest.mark.parametrize(
    "convert", [pl.from_pandas, lambda f: pl.from_pandas(f).lazy(), pa.Table.from_pandas]
)
def test_polars_and_pyarrow(data, convert):
    data.iloc[4, 1] = np.nan
    formula = "y ~ x1 + x2 + loadings(~ z1 + kind)"
    results = fit(convert(data.reset_index()), formula, weights="w", **FLAT)
    assert_same(results, fit(data, formula, weights="w"))


def with_value(data, name, value, row=7):
    column = data[name].astype(object if isinstance(value, str) else float)
    column.iloc[row] = value
    return data.assign(**{name: column})


def with_label(data, name, value):
    flat = data.reset_index().astype({name: object})
    flat.loc[7, name] = value
    return flat.set_index(["firm", "year"])


FAULTS = {
    "no index": (lambda d: d.reset_index(), r"data.set_index\(\['country', 'year'\]\)"),
    "one level": (lambda d: d.reset_index("year"), "set_index"),
    "an array": (lambda d: d.to_numpy(), "Pass a pandas"),
    "duplicates": (lambda d: pd.concat([d, d.iloc[[7]]]), "Duplicate.*entity 1, period 2002"),
    "no entity": (lambda d: with_label(d, "firm", None), "entity label 'firm' is missing in 1 row"),
    "no period": (lambda d: with_label(d, "year", np.nan), "time label 'year' is missing"),
    "blank entity": (lambda d: with_label(d, "firm", " "), "'firm' is missing"),
    "one label twice": (lambda d: with_label(d, "firm", "1 "), "differ only in spaces or type"),
    "infinite x": (
        lambda d: with_value(d, "x1", np.inf),
        "'x1' has 1 infinite.*entity 1, period 2002",
    ),
    "infinite y": (lambda d: with_value(d, "y", -np.inf), "'y' has 1 infinite"),
    "infinite z": (
        lambda d: with_value(d, "z1", np.inf, slice(6, 12)),
        "'z1' has 1 infinite.*entity 1",
    ),
    "negative weight": (
        lambda d: with_value(d, "w", -1),
        "weights are negative.*entity 1, period 2002",
    ),
    "infinite weight": (lambda d: with_value(d, "w", np.inf), "weights are negative or infinite"),
    "empty": (lambda d: d.iloc[:0], "no rows"),
    "nothing left": (lambda d: d.assign(x2=np.nan), r"No rows are left.*x2: 240"),
    "one entity": (lambda d: d.loc[[0]], "one entity"),
    "two dots": (
        lambda d: with_value(d, "x1", ".."),
        r"'x1' is text that is nearly numbers.*'\.\.'.*na_values",
    ),
    "a word": (lambda d: with_value(d, "x1", "unknown"), "'x1' is text that is nearly.*'unknown'"),
    "decimal commas": (
        lambda d: d.assign(x1=d.x1.astype(str).str.replace(".", ",")),
        "'x1' is text.*decimal=",
    ),
    "few percentages": (
        lambda d: d.assign(x1=np.where(d.x1 > 0, "12%", "5%")),
        r"'x1' is text.*C\(x1\)",
    ),
    "units": (lambda d: d.assign(x1=d.x1.astype(str) + " kg"), "'x1' is text"),
    "as a category": (
        lambda d: with_value(d.astype({"x1": str}), "x1", "..").astype({"x1": "category"}),
        "'x1' is text",
    ),
    "text y": (lambda d: with_value(d, "y", "1,5"), "'y' is text.*'1,5'"),
    "text z": (lambda d: with_value(d, "z1", "..", slice(6, 12)), "'z1' is text"),
    "text weights": (lambda d: with_value(d, "w", ".."), "'weights' must hold numbers"),
    "dates": (lambda d: d.assign(x1=pd.date_range("2001", periods=len(d))), "'x1' holds datetime"),
    "varying z": (
        lambda d: with_value(d, "z1", 0.5),
        r"'z1' varies within entity 1.*initial\(z1\).*entity_mean\(z1\)",
    ),
    "constant z": (lambda d: d.assign(z2=3.0), "'z2' is the same for all"),
    "swapped": (lambda d: d.swaplevel(), r"looks like \(time, entity\).*swaplevel"),
    "swapped, unnamed": (lambda d: d.swaplevel().rename_axis([None, None]), "swaplevel"),
    "swapped, other names": (
        lambda d: d.swaplevel().rename(lambda t: t - 2000, level=0).rename_axis(["a", "b"]),
        "swaplevel",
    ),
    "a name twice": (lambda d: pd.concat([d, d.x1], axis=1), "2 columns are named 'x1'"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_in_the_data(data, fault):
    spoil, message = FAULTS[fault]
    with pytest.raises(DataError, match=message):
        fit(spoil(data), weights="w")


def test_nearly_numbers_inside_a_function_and_in_frames(data):
    spoiled = with_value(data, "w", "..")
    for term in ("np.log(w)", "center(w)", "lag(w)", "I(w * 2)", "x1:w"):
        with pytest.raises(DataError, match=r"w.*'\.\.'"):
            fit(spoiled, f"y ~ {term} + loadings(~ z1)")
    with pytest.raises(DataError, match="'w' is text"):
        PanelIFE(spoiled.y, spoiled[["w"]], spoiled.z1)


def test_declared_categories_may_look_like_numbers(data):
    data["rate"] = np.where(data.x2 > 0, "12%", "5%")
    assert list(fit(data, "y ~ C(rate) + loadings(~ z1)").params.index) == ["C(rate)[T.5%]"]


def test_faults_in_flat_frames_and_clusters(data):
    with pytest.raises(DataError, match="both entity= and time="):
        fit(data.reset_index(), entity="firm")
    with pytest.raises(DataError, match="Did you mean 'year'"):
        fit(data.reset_index(), entity="firm", time="Year")
    with pytest.raises(DataError, match="5 values for 240 rows"):
        fit(data, weights=np.ones(5))
    with pytest.raises(OptionError, match="cuts across entities"):
        fit(data).model.fit(clusters="year", correction="CR2")
    with pytest.raises(IdentificationError, match="one group"):
        fit(data).model.fit(clusters=np.ones(240))
