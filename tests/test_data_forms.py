"""Each ordinary form of a panel gives the clean form's numbers."""

import decimal
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import DataError, MissingValueWarning
from tests.oracle import DummyRegression, basis_by_row
from tests.panels import FORMULA, assert_same, fit, make_panel

pytestmark = pytest.mark.filterwarnings("ignore:Driscoll-Kraay learns the variance")

LAGGED = "y ~ lag(x1) + x2 + loadings(~ z1 + initial(x2))"
FLAT = {"entity": "firm", "time": "year"}
MONTH_STARTS = pd.date_range("2001-09-01", periods=6, freq="MS")
ORDERED_PERIODS = {
    "floats": np.arange(2001.0, 2007),
    "fractions": 2001.5 + np.arange(6) / 4,
    "nullable": pd.array(range(6), dtype="Int64"),
    "year ends": pd.date_range("2001", periods=6, freq="YE"),
    "month starts": MONTH_STARTS,
    "time zone": MONTH_STARTS.tz_localize("Europe/Paris"),
    "weeks": pd.date_range("2001-12-10", periods=6, freq="W"),
    "working days": pd.bdate_range("2001-12-12", periods=6),
    "date objects": MONTH_STARTS.date,
    "quarters": pd.period_range("2001Q3", periods=6, freq="Q"),
    "yyyymm": MONTH_STARTS.strftime("%Y%m").astype(int),
    "text numbers": [str(t) for t in range(7, 13)],
    "text quarters": ["Q3 2001", "Q4 2001", "Q1 2002", "Q2 2002", "Q3 2002", "Q4 2002"],
    "text iso": MONTH_STARTS.strftime("%Y-%m-%d"),
    "text months": MONTH_STARTS.strftime("%b %Y"),
    "text stata": [f"{date.year}m{date.month}" for date in MONTH_STARTS],
    "text day first": (MONTH_STARTS + pd.Timedelta(days=14)).strftime("%d/%m/%Y"),
    "text waves": [f"wave {t}" for t in range(7, 13)],
    "ordered categories": pd.Categorical(list("fbdeac"), list("xfbdeacy"), ordered=True),
    "categories of numbers": pd.Categorical(range(6), [5, 3, 9, 1, 0, 2, 4]),
}
drops_rows = pytest.mark.filterwarnings("ignore::pife.exceptions.MissingValueWarning")


def relabel(data, name, labels):
    flat = data.reset_index()
    flat[name] = pd.Series(labels).array.take(pd.factorize(flat[name], sort=True)[0])
    return flat.sample(frac=1, random_state=0)


@drops_rows
@pytest.mark.parametrize("kind", ORDERED_PERIODS)
def test_period_labels(kind):
    data = make_panel(60, missing_share=0.05)
    flat, expected = relabel(data, "year", ORDERED_PERIODS[kind]), fit(data, LAGGED, n_basis=3)
    assert_same(fit(flat, LAGGED, n_basis=3, **FLAT), expected)
    results = fit(flat.set_index(["firm", "year"]), LAGGED, n_basis=3)
    assert_same(results.model.fit("driscoll-kraay"), expected.model.fit("driscoll-kraay"))
    assert_allclose(results.predict(flat).dropna(), results.fitted_values)


@pytest.mark.parametrize(
    "labels",
    [
        ["pre", "post", "mid", "late", "early", "end"],
        ["01/02/2001", "02/01/2001", "03/04/2001", "04/03/2001", "05/06/2001", "06/05/2001"],
    ],
)
def test_ambiguous_periods_are_refused_only_where_order_matters(data, labels):
    flat = relabel(data, "year", labels)
    results = fit(flat, **FLAT)
    assert_same(results, fit(data))
    for formula in ("y ~ lag(x1) + loadings(~ z1)", "y ~ x1 + loadings(~ initial(x2))"):
        with pytest.raises(DataError, match=r"order of the periods.*pd.to_datetime"):
            fit(flat, formula, **FLAT)
    for cov_type in ("driscoll-kraay", "plugin"):
        with pytest.raises(DataError, match="order of the periods"):
            results.model.fit(cov_type)


def test_a_lag_over_uneven_periods_is_refused(data):
    with pytest.raises(DataError, match="unevenly spaced"):
        fit(relabel(data, "year", [1990, 1993, 1995, 2000, 2002, 2007]), LAGGED, **FLAT)


@pytest.mark.parametrize(
    "labels",
    [
        [f"firm {i}" for i in range(40)],
        pd.Categorical(range(40), range(-5, 60)),
        pd.Categorical([f"f{i}" for i in range(40)], [f"f{i}" for i in range(60, -1, -1)]),
        pd.array([f"f{i}" for i in range(40)], dtype=pd.ArrowDtype(pa.string())),
        np.arange(40) + 2**60,
        np.arange(1980, 2020),
        [i if i % 2 else f"f{i}" for i in range(40)],
    ],
)
def test_entity_labels(data, labels):
    flat = relabel(data, "firm", labels)
    assert_same(fit(flat, **FLAT), fit(data))
    assert_same(fit(flat.set_index(["firm", "year"])), fit(data))


def test_index_levels_left_over_from_a_filter(data):
    some = data[data.index.get_level_values("year") > 2002].iloc[20:]
    assert_same(fit(some), fit(some.reset_index(), **FLAT))
    assert (fit(some).n_entities, fit(some).n_periods) == (35, 4)


@drops_rows
@pytest.mark.parametrize(
    "convert", [pl.from_pandas, lambda f: pl.from_pandas(f).lazy(), pa.Table.from_pandas]
)
def test_polars_and_pyarrow(data, convert):
    data.iloc[4, 1] = np.nan
    formula = "y ~ x1 + x2 + loadings(~ z1 + kind)"
    results = fit(convert(data.reset_index()), formula, weights="w", **FLAT)
    assert_same(results, fit(data, formula, weights="w"))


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


def test_weights_in_every_form(data):
    expected = fit(data, weights="v")
    by_entity = data.v.groupby("firm").first()
    for weights in (
        data.v[::-1],
        data[["v"]],
        data.v.to_numpy(),
        list(data.v),
        by_entity,
        data.v * 1e12,
    ):
        assert_same(fit(data, weights=weights), expected)


@pytest.mark.parametrize("basis", ["bspline", "polynomial", "fourier"])
@pytest.mark.parametrize("effects", [False, True])
def test_wild_scales_and_offsets(basis, effects):
    data = make_panel(60, missing_share=0.1).round({"y": 3, "x1": 3, "z1": 4})
    changed = data.assign(
        y=data.y + 1e8,
        x1=(data.x1 + 1e8) * 1e12,
        x2=data.x2 * 1e-15,
        z1=data.z1 + 1e7,
        z2=data.z2 * 1e-20,
    )
    results, expected = (fit(d, basis=basis, entity_effects=effects) for d in (changed, data))
    assert_allclose(results.params * [1e12, 1e-15], expected.params, rtol=1e-6)
    columns = ["statistic", "df"]
    assert_allclose(results.tidy()[columns], expected.tidy()[columns], rtol=1e-6)
    assert_allclose(
        results.wald_test("x1 = x2 = 0").stat, expected.wald_test("x1 = x2 = 0").stat, rtol=1e-6
    )


def test_nearly_collinear_regressors_keep_their_digits(data):
    results = fit(data.assign(x2=data.x1 + 1e-5 * data.x2))
    assert_allclose([[1, 1], [0, 1e-5]] @ results.params.to_numpy(), fit(data).params, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::pife.exceptions.LeverageWarning")
def test_heavily_tied_characteristics():
    data = make_panel(100)
    data["z1"] = data.z1.clip(lower=0.4)
    results = fit(data, "y ~ x1 + x2 + loadings(~ z1)", n_basis=8)
    knots = np.quantile(data.z1.groupby("firm").first(), [0.2, 0.4, 0.6, 0.8])
    basis = basis_by_row(data, f"bs(z1, knots={knots[knots > 0.4].tolist()})")
    assert results.basis_rank == basis.shape[1] < 8
    assert_allclose(results.params, DummyRegression(data, basis).params)


def test_a_single_period_is_a_partially_linear_regression():
    data = make_panel(80, 1)
    assert_allclose(fit(data, FORMULA).params, DummyRegression(data).params)
