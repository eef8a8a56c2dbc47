"""Columns as Stata, SPSS and spreadsheets store them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife.exceptions import (
    AbsorbedWarning,
    DataError,
    IdentificationError,
    MissingValueWarning,
    SpecificationWarning,
)
from tests.panels import FLAT, MODELS, assert_same, build, estimate, flat_panel, through_stata

EVERYWHERE = pytest.mark.parametrize("name", [*MODELS, "Dask"])
drops_rows = pytest.mark.filterwarnings("ignore::pife.exceptions.MissingValueWarning")


@pytest.fixture
def flat():
    flat, rng = flat_panel(30, 12), np.random.default_rng(0)
    return flat.assign(
        g=rng.choice(["p", "q", "r"], len(flat)), age=rng.integers(20, 60, len(flat))
    )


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


@EVERYWHERE
@pytest.mark.parametrize("respell", ["{}".format, "{:06d}".format, "{:.1f}".format, " {}".format])
def test_one_label_written_in_two_ways(flat, name, respell):
    def mixed(column):
        late = flat.firm > 20 if column != "firm" else flat.year > 2006
        # Dask turns any column of objects into text.
        first = flat[column].astype(str) if name == "Dask" else flat[column].astype(object)
        return flat.assign(**{column: first.mask(late, flat[column].map(respell))})

    if name == "Dask" and respell(1) == "1":
        assert_same(
            estimate(name, "x1:C(group)", mixed("group")), estimate(name, "x1:C(group)", flat)
        )
        return
    for call in [
        lambda: build(name, "x1", mixed("firm")),
        lambda: build(name, "x1", mixed("year")),
        lambda: build(name, "x1:C(group)", mixed("group")),
        lambda: build(name, "x1", mixed("group")).fit("clustered", clusters="group"),
    ]:
        with pytest.raises(DataError, match="differ only in spaces or type"):
            call()


def test_labels_written_in_two_ways_can_be_fixed_in_the_formula(flat):
    mixed = flat.assign(g=flat.g.mask(flat.firm > 20, flat.g + " "))
    with pytest.raises(DataError, match="differ only"):
        build("CCE", "I(g == 'p')", mixed)
    assert_same(estimate("CCE", "g.str.strip()", mixed), estimate("CCE", "g", flat))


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


def through_csv(column, **options):
    return pd.read_csv(io.StringIO(column.to_csv(index=False, **options))).iloc[:, 0]


STORED = {
    "float32": lambda c: c.astype("float32"),
    "nullable": lambda c: c.astype("Float32"),
    "widened": lambda c: c.astype("float32").astype(float),
    "as text": lambda c: through_csv(c.astype("float32")),
    "eight digits": lambda c: through_csv(c.astype("float32"), float_format="%.8g"),
}


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE", "CCE"])
@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("term", ["s", "I(s - 40)", "center(s)", "np.log(e)", "diff(s)"])
@drops_rows
def test_rounding_is_not_variation(flat, name, stored, term):
    exact = flat.year - 1960 + 3 * flat.v + 0.37
    flat = flat.assign(s=STORED[stored](exact), e=STORED[stored](np.exp(exact / 30)))
    options = {} if name == "CCE" else {"entity_effects": True}
    with pytest.raises(IdentificationError, match="is absorbed"):
        build(name, f"x1 + {term}", flat, **options)


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE"])
def test_rounding_that_later_arithmetic_hides_is_warned_of(flat, name):
    single = (0.37 * (flat.year - 1960) + 3 * flat.v).astype("float32")
    with pytest.warns(SpecificationWarning, match="Almost nothing of 's' is left"):
        build(name, "x1 + s", flat.assign(s=single.astype(float) / 7), entity_effects=True)


@EVERYWHERE
def test_single_precision_shares_that_sum_to_one(flat, name):
    total = flat.w + flat.age + flat.x2**2
    shares = flat.assign(a=flat.w / total, b=flat.age / total, c=flat.x2**2 / total)
    shares = shares.assign(**{s: 1000 + shares[s] for s in "abc"}).astype(
        dict.fromkeys("abc", "float32")
    )
    with pytest.warns(AbsorbedWarning, match="'c' is collinear with 'a', 'b'"):
        assert build(name, "a + b + c", shares, drop_absorbed=True).exog_names == ["a", "b"]


@EVERYWHERE
def test_real_variation_in_single_precision_is_kept(flat, name):
    single = flat.assign(x1=(flat.x1 + 2000).astype("float32"), w=flat.w.round(1).astype("float32"))
    terms = "x1 + I(x2 * (w >= 1.5))"
    assert_allclose(
        estimate(name, terms, single).params,
        estimate(name, terms, flat.assign(w=flat.w.round(1))).params,
        rtol=1e-3,
    )


@drops_rows
@pytest.mark.parametrize(
    "term",
    [
        "I(r > 0.1)",
        "I(r == 0.3)",
        "r.between(0.1, 0.3)",
        "r.replace(0.3, np.nan)",
        "C(r, Treatment(0.1))",
    ],
)
def test_a_decimal_in_single_precision_equals_itself(flat, term):
    flat["r"] = flat.age % 5 / 10
    assert_same(
        estimate("CCE", term, through_stata(flat.astype({"r": "float32"}))),
        estimate("CCE", term, flat),
        rtol=1e-6,
    )


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE"])
def test_a_quadratic_in_calendar_years(flat, name):
    flat = flat.assign(d=flat.firm % 2, t=flat.year - 2005)
    found, expected = (
        estimate(name, f"x1 + d:{t} + d:I({t}**2)", flat, entity_effects=True)
        for t in ("year", "t")
    )
    assert_allclose(found.params.iloc[[0, 2]], expected.params.iloc[[0, 2]], rtol=1e-6)
