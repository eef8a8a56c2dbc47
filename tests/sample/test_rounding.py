"""The rounding of stored numbers is not taken for variation."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import (
    AbsorbedWarning,
    IdentificationError,
    SpecificationWarning,
)
from tests.helpers.marks import EVERYWHERE, drops_rows
from tests.helpers.panels import assert_same, build, estimate, through_stata


def through_csv(column, **options):
    return pd.read_csv(io.StringIO(column.to_csv(index=False, **options))).iloc[:, 0]


STORED = {
    "float32": lambda c: c.astype("float32"),
    "nullable": lambda c: c.astype("Float32"),
    "widened": lambda c: c.astype("float32").astype(float),
    "as text": lambda c: through_csv(c.astype("float32")),
    "eight digits": lambda c: through_csv(c.astype("float32"), float_format="%.8g"),
}


@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.slow_except(stored="float32")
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
