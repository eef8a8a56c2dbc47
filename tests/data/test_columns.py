"""Columns as pandas, Stata, SPSS and spreadsheets store them."""

import decimal

import numpy as np
import pandas as pd
import pytest

from pife import PanelIFE
from pife.exceptions import (
    DataError,
    FormulaError,
    MissingValueWarning,
    PifeError,
)
from tests.helpers.marks import EVERYWHERE, drops_rows, ignore_few_clusters, ignore_warnings
from tests.helpers.panels import (
    FLAT,
    MODELS,
    assert_same,
    build,
    estimate,
    fit,
    flat_panel,
    through_stata,
)

DATA = flat_panel()


@drops_rows
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    "dtype",
    [
        "Int64",
        "Float64",
        "Float32",
        "float32",
        "int64[pyarrow]",
        "double[pyarrow]",
        object,
        "decimal",
        "string",
    ],
)
def test_dtypes_that_hold_numbers(data, dtype, missing):
    columns = ["y", "x1", "x2", "z1", "z2", "w"]
    data[columns] = (data[columns] * 100).round()
    if missing:
        data.iloc[[3, 50], [1, 5]] = np.nan
    nullable = data[columns].astype("Int64")
    if dtype == "decimal":
        changed = data[columns].map(
            lambda value: None if np.isnan(value) else decimal.Decimal(value)
        )
    else:
        changed = (data[columns] if dtype == "float32" else nullable).astype(dtype)
    formula = "y ~ x1 + I(x2 * x2) + np.log(w) + loadings(~ z1 + z2)"
    assert_same(fit(changed, formula, weights="w"), fit(data, formula, weights="w"))


def test_small_integers_do_not_overflow(data):
    data["x1"] = (data.x1 * 15).round()
    formula = "y ~ I(x1 ** 2) + x1:x2 + loadings(~ z1)"
    assert_same(fit(data.astype({"x1": "int8"}), formula), fit(data, formula))


@drops_rows
@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_booleans_are_zero_and_one(data, dtype):
    flags = ["y", "x1", "z1"]
    changed = data.assign(**{name: (data[name] > 0).astype(dtype) for name in flags})
    data[flags] = (data[flags] > 0).astype(float)
    if dtype is not bool:
        changed.iloc[5, 1], data.iloc[5, 1] = pd.NA, np.nan
    results = fit(changed)
    assert_same(results, fit(data))
    assert list(results.params.index) == ["x1", "x2"]


def test_unused_categories_make_no_column(data):
    data["size"] = np.where(data.w > 1.5, "large", "small")
    changed = data.astype(
        {
            name: pd.CategoricalDtype(["_", *sorted(set(data[name])), "~"])
            for name in ("size", "kind")
        }
    )
    formula = "y ~ x1 + size + loadings(~ z1 + kind)"
    assert_same(fit(changed, formula), fit(data, formula))


@pytest.mark.slow_except(name=MODELS)
@pytest.mark.slow_except(dtype="string", blank="")
@drops_rows
@EVERYWHERE
@pytest.mark.parametrize("blank", ["", "   ", "\u00a0"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_blank_text_is_missing(flat, name, blank, dtype):
    is_blank = flat.index % 17 == 0
    expected = estimate(name, "g + x1", flat[~is_blank])
    assert_same(
        estimate(name, "g + x1", flat.assign(g=flat.g.mask(is_blank, blank).astype(dtype))),
        expected,
    )
    if dtype != "category":
        text = flat.x1.astype(str).mask(is_blank, blank).astype(dtype)
        assert_same(estimate(name, "g + x1", flat.assign(x1=text)), expected)


@drops_rows
@ignore_few_clusters
def test_blanks_in_clusters_characteristics_and_comparisons(flat):
    blank = flat.assign(kind=flat.kind.mask((flat.firm == 3) | (flat.year == 2002), ""))
    results = PanelIFE.from_formula("y ~ x1 + loadings(~ kind)", blank, **FLAT).fit()
    assert (results.nobs, results.basis_rank) == (348, 3)
    assert build("CCE", "x1", blank).fit("clustered", clusters="kind").nobs == 29 * 11
    assert_same(
        estimate("CCE", "x1:I(kind == '')", blank), estimate("CCE", "x1:kind.isna()", blank)
    )


@EVERYWHERE
def test_statas_coded_missing_values(flat, name):
    incomplete = flat.assign(x1=flat.x1.mask(flat.index % 17 == 0))
    coded = through_stata(incomplete, {"convert_missing": True})
    if name == "Dask":
        coded = coded.assign(
            x1=coded.x1.map(lambda value: value if isinstance(value, float) else "")
        )
    with pytest.warns(MissingValueWarning, match="x1: 22"):
        assert_same(estimate(name, "x1", coded), estimate(name, "x1", incomplete.dropna()))


@pytest.mark.parametrize("mark", [".", ".a", "#N/A"])
def test_a_mark_for_missing_is_not_a_group(flat, mark):
    marked = flat.assign(kind=flat.kind.mask(flat.firm < 4, mark))
    with pytest.raises(DataError, match="marks a missing value"):
        build("CCE", "x1:kind", marked)
    with pytest.raises(DataError, match="marks a missing value"):
        build("CCE", "x1", marked).fit("clustered", clusters="kind")


@pytest.mark.slow_except(labels={99: "Refused"})
@EVERYWHERE
@pytest.mark.parametrize("labels", [{59: "59 or more"}, {99: "Refused"}])
def test_a_quantity_with_value_labels_is_not_made_into_dummies(flat, name, labels):
    labelled = through_stata(flat, value_labels={"age": labels})
    with pytest.raises(DataError, match=r"'age' holds numbers as categories.*convert_categoricals"):
        build(name, "x1 + age", labelled)
    plain = through_stata(flat, {"convert_categoricals": False}, value_labels={"age": labels})
    assert_same(estimate(name, "x1 + age", plain), estimate(name, "x1 + age", flat))


def test_value_labels_in_other_places(flat):
    flat["female"] = (flat.g == "p") * 1
    labelled = through_stata(
        flat, value_labels={"age": {20: "Young"}, "female": {0: "No", 1: "Yes"}}
    )
    assert_same(estimate("CCE", "female", labelled), estimate("CCE", "female", flat))
    for term in ("np.log(age)", "I(age**2)", "np.where(female == 1, x1, x2)"):
        with pytest.raises(DataError, match="convert_categoricals"):
            build("CCE", term, labelled)
    with pytest.raises(DataError, match="convert_categoricals"):
        build("CCE", "age", labelled[labelled.age != "Young"])


@ignore_warnings
def test_odd_columns_get_pifes_error():
    odd = DATA.assign(
        lists=[[1]] * len(DATA), waves=DATA.x1 * 1j, days=pd.to_timedelta(DATA.year, "D")
    )
    for name in ("lists", "waves", "days"):
        for call in [
            lambda name=name: build("CCE", name, odd),
            lambda name=name: build("PCIFE", "x1", odd, weights=name),
            lambda name=name: build("CCE", "x1", odd, entity=name),
        ]:
            with pytest.raises(PifeError):
                call()
    with pytest.raises(FormulaError, match="cannot be read"):
        build("PanelIFE", "x1", DATA).fit().contrast("")
