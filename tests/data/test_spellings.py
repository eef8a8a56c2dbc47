"""One panel, written in many ways, gives its clean numbers or a PifeError, and nothing else."""

import functools
import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import PifeError, PifeWarning
from tests.helpers.panels import FLAT, flat_panel, through_stata


def clean_panel():
    """Numbers that single precision holds exactly, with missing cells and missing values."""
    flat, rng = flat_panel(24, 16, missing_share=0.03), np.random.default_rng(0)
    for name in ["y", "x1", "x2", "z1", "w", "v"]:
        flat[name] = (flat[name] * 64).round() / 64
    return flat.drop(columns=["z2", "kind"]).assign(
        year=flat.year - 8,
        x1=flat.x1.mask(flat.index % 53 == 9),
        rel=rng.integers(-1, 2, len(flat)),
        flag=rng.uniform(size=len(flat)) < 0.5,
        size=pd.Series(rng.choice(["big", "small"], len(flat))).mask(flat.index % 47 == 5),
    )


CLEAN = clean_panel()
PLAIN = "y ~ x1 + C(rel, Treatment(-1)) + size + I(flag * x2)"


def half_and_half(one, other):
    return lambda c: pd.Series(
        [(one, other)[j % 5 < 2](v) for j, v in enumerate(c)], c.index, object
    )


def as_it_is(column):
    return column


def as_text(column):
    return column.map(lambda value: "" if pd.isna(value) else str(value))


def typed(*dtypes):
    return [lambda column, dtype=dtype: column.astype(dtype) for dtype in dtypes]


def written(*forms):
    return [lambda column, form=form: column.map(form) for form in forms]


NUMBERS = [as_it_is, as_text, *typed("float32", "Float64", "double[pyarrow]", object)]
CODES = [
    as_it_is,
    as_text,
    *typed("int16", "Int32", float, "float32", "category", object),
    *written("{:03d}".format),
]
GROUPS = [*CODES, *written("No. {}".format)]
YEARS = written(
    lambda year: year % 100,
    lambda year: f"FY{year % 100:02d}",
    lambda year: f"{year} [YR{year}]",
    lambda year: f"{year}/{(year + 1) % 100:02d}",
    lambda year: f"{year // 4 + 1500}:{year % 4 + 1}",
    lambda year: pd.Timestamp(year, 12, 31),
)
# These are faults: a panel that has one may be refused.
MIXED = [
    half_and_half(int, str),
    half_and_half(str, "{:05d}".format),
    half_and_half(str, "{:.1f}".format),
]
SPELLINGS = {
    "firm": GROUPS,
    "year": [*CODES, *YEARS],
    "group": GROUPS,
    "rel": CODES,
    "flag": [as_it_is, *typed("int8", float, "boolean", object)],
    "size": [
        as_it_is,
        *typed("category", "string"),
        lambda c: c.fillna(""),
        lambda c: c.fillna(" "),
    ],
    **dict.fromkeys(["y", "x1", "x2", "z1", "v"], NUMBERS),
}


def through_csv(flat):
    return pd.read_csv(io.StringIO(flat.to_csv(index=False)))


def with_value_labels(flat):
    labels = {"x2": {0: "None"}} if flat.x2.dtype.kind == "f" else {}
    return through_stata(flat, value_labels=labels)


def storable(flat):
    """Stata's writer takes NumPy's types, and text with no missing value."""

    def column(c):
        if c.dtype.kind in "fiub":
            return c.astype(getattr(c.dtype, "numpy_dtype", c.dtype))
        return c if c.dtype.kind == "M" else as_text(c.astype(object)).astype(object)

    return flat.infer_objects().apply(column)


FILES = [as_it_is, through_csv, lambda f: through_stata(storable(f))]
FRAMES = {
    "flat": as_it_is,
    "renumbered": lambda f: f.reset_index(drop=True),
    "one label for all rows": lambda f: f.set_axis([0] * len(f)),
    "by firm": lambda f: f.set_index("firm"),
    "indexed": lambda f: f.set_index(["firm", "year"]),
    "year first": lambda f: f.set_index(["year", "firm"]),
    "polars": pl.from_pandas,
    "pyarrow": lambda f: pa.Table.from_pandas(f, preserve_index=False),
    "dask": lambda f: dd.from_pandas(f.reset_index(drop=True), npartitions=3),
}
BESIDE = {
    "name": lambda _, name: name,
    "array": lambda flat, name: flat[name].to_numpy(),
    "by entity": lambda flat, name: flat.drop_duplicates("firm").set_index("firm")[name],
    "by cell": lambda flat, name: flat.set_index(["firm", "year"])[name][::-1],
}
DOUBTFUL_BESIDE = {
    "by row": lambda flat, name: flat[name],
    "first rows": lambda flat, name: flat.drop_duplicates("firm")[name],
}


def numbers(model, data, weights, clusters, lagged):
    formula = PLAIN + " + lag(x2)" * lagged
    if model is PanelIFE:
        built = model.from_formula(
            formula + " + loadings(~ z1)", data, **FLAT, weights=weights, n_basis=3
        )
    elif model is PCIFE:
        built = model.from_formula(
            formula + " + EntityEffects + TimeEffects", data, **FLAT, weights=weights, n_factors=0
        )
    else:
        built = model.from_formula(formula, data, **FLAT)
    results = built.fit("clustered", clusters=clusters)
    return [*results.tidy().to_numpy().ravel(), results.nobs, results.n_entities, results.df_resid]


@functools.cache
def clean_numbers(model, lagged):
    return numbers(model, CLEAN, "v", "group", lagged)


def outcome(model, spellings, file, frame, beside, order):
    flat = CLEAN.assign(**{name: spell(CLEAN[name]) for name, spell in spellings.items()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PifeWarning)
        flat = file(flat).sample(frac=1, random_state=order)
        flat = storable(flat) if frame in {"polars", "pyarrow"} else flat
        lagged = frame != "dask"
        found = numbers(
            model, FRAMES[frame](flat), beside(flat, "v"), beside(flat, "group"), lagged
        )
        return found, clean_numbers(model, lagged)


models = st.sampled_from([PanelIFE, PCIFE, CCE])
spellings = st.fixed_dictionaries({name: st.sampled_from(ways) for name, ways in SPELLINGS.items()})


@pytest.mark.slow
@settings(max_examples=120)
@given(
    model=models,
    spelt=spellings,
    fault=st.dictionaries(
        st.sampled_from(["firm", "year", "group", "rel"]), st.sampled_from(MIXED), max_size=1
    ),
    file=st.sampled_from([*FILES, lambda f: with_value_labels(storable(f))]),
    frame=st.sampled_from(list(FRAMES)),
    beside=st.sampled_from([*BESIDE.values(), *DOUBTFUL_BESIDE.values()]),
    order=st.integers(0, 99),
)
def test_any_spelling_is_right_or_refused(model, spelt, fault, file, frame, beside, order):
    try:
        found, expected = outcome(model, spelt | fault, file, frame, beside, order)
    except PifeError:
        return
    assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@settings(max_examples=80)
@given(
    model=models,
    spelt=spellings,
    file=st.sampled_from(FILES),
    frame=st.sampled_from([name for name in FRAMES if name != "dask"]),
    beside=st.sampled_from(list(BESIDE.values())),
    order=st.integers(0, 99),
)
def test_a_spelling_without_a_fault_is_not_refused(model, spelt, file, frame, beside, order):
    found, expected = outcome(model, spelt, file, frame, beside, order)
    assert_allclose(found, expected, rtol=1e-7, atol=1e-10)
