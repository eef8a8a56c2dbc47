"""Inside a term: which rows are dropped, which types are kept, and what must not vanish."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PanelIFE
from pife.exceptions import DataError, FormulaError, MissingValueWarning, SpecificationWarning
from tests.helpers.marks import drops_rows
from tests.helpers.panels import FLAT, MODELS, assert_same, build, estimate, flat_panel


def make():
    d, rng = flat_panel(40, 12), np.random.default_rng(0)
    d["first"] = np.array([2004, 2008, np.nan])[d.firm % 3]
    d["ever"] = d["first"].notna()
    d["a"], d["b"] = d.x2.mask(d.index % 7 == 0), d.w.mask(d.index % 11 == 3)
    d["g"] = pd.Series(rng.choice(["p", "q"], len(d))).mask(d.index % 13 == 1)
    d["flag"], d["other"] = d.w > 1.5, d.x2 > 0
    d["maybe"] = d.flag.astype("boolean").mask(d.a.isna())
    d["people"] = rng.integers(10**9, 10**10, len(d))
    d["code"] = pd.Series(rng.integers(100, 300, len(d)), dtype="Int16").mask(d.b.isna())
    return d


def filled(x):
    return x.fillna(0)


def positive(x):
    return x > 0


def hidden(x, y):
    return x.fillna(0) * (y > 0)


def above_mean(x):
    if x.isna().all():
        raise ValueError
    return x > np.nanmean(x)


def log_cube(x):
    return np.log(x**3)


def last_digit(x):
    return x.astype(str).str[-1].astype(int)


D = make()
POST = D.year >= D["first"]
# Each term with its value, which is NaN exactly where the row must be dropped.
TERMS = {
    "np.where(ever, year >= first, 0)": POST,
    "I(ever & (year >= first))": POST,
    "I(~ever | (year < first))": ~POST,
    "np.logical_and(year >= first, ever)": POST,
    "I((year >= first).where(ever, False))": POST,
    "I((year >= first).mask(first.isna(), 0))": POST,
    "I((year >= first).fillna(False))": POST,
    "I(year >= first.fillna(9999))": POST,
    "I(year >= first.replace(np.nan, 9999))": POST,
    "np.select([~ever, year >= first], [0, 1], 0)": POST,
    "I(year >= first)": POST.where(D.ever),
    "np.where(flag, a, b)": D.a.where(D.flag, D.b),
    "np.where(a > 0, 1, b)": (D.b.mask(D.a > 0, 1)).where(D.a.notna()),
    "a.where(b > 1, other=0)": D.a.where(D.b > 1, 0).where(D.b.notna()),
    "np.select([a > 0, b > 1], [2, 1])": ((D.b > 1) * 1.0)
    .where(D.b.notna())
    .mask(D.a > 0, 2)
    .where(D.a.notna()),
    "I((a > 0) | (b > 1))": ((D.a > 0) | (D.b > 1)).where(
        (D.a > 0) | (D.b > 1) | (D.a + D.b).notna()
    ),
    "I(b.fillna(0) * (a > 0))": (D.b.fillna(0) * (D.a > 0)).where(D.a.notna()),
    "I(b.isna() * (a > 0))": (D.b.isna() * (D.a > 0)).where(D.a.notna()),
    "a.fillna(b)": D.a.fillna(D.b),
    "np.fmax(a, b)": np.fmax(D.a, D.b),
    "np.nan_to_num(a > 0)": D.a > 0,
    "np.isnan(code)": D.b.isna(),
    "I(x2 * a.mean())": D.x2 * D.a.mean(),
    "I(x2 - (a > 0).mean())": D.x2 - (D.a.dropna() > 0).mean(),
    "I(w * a.groupby(firm).transform('mean'))": D.w * D.groupby("firm").a.transform("mean"),
    "a.groupby(firm).shift()": D.groupby("firm").a.shift(),
    "a.groupby(firm).transform(lambda v: v.fillna(v.mean()))": D.a.fillna(
        D.groupby("firm").a.transform("mean")
    ),
    "lag(a > 0)": (D.a > 0).astype(float).where(D.a.notna()).groupby(D.firm).shift(),
    "I(g == 'p')": (D.g == "p").where(D.g.notna()),
    "g.isin(['p'])": (D.g == "p").where(D.g.notna()),
    "I(~g.str.startswith('q'))": (D.g == "p").where(D.g.notna()),
    "I(g.fillna('p') == 'p')": D.g != "q",
    "I((a > 0).astype(int))": (D.a > 0).where(D.a.notna()),
    "I(a.values > 0)": (D.a > 0).where(D.a.notna()),
    "I(D.a > 0)": (D.a > 0).where(D.a.notna()),
    "positive(a)": (D.a > 0).where(D.a.notna()),
    "positive(D.a)": (D.a > 0).where(D.a.notna()),
    "filled(a)": D.a.fillna(0),
    "hidden(w, a)": (D.w * (D.a > 0)).where(D.a.notna()),
    "np.where(x2 > 0, np.log(x2), 0)": np.log(D.x2.where(D.x2 > 0, 1)),
    "above_mean(a)": (D.a > D.a.mean()).where(D.a.notna()),
    "a.groupby(firm).transform(lambda s: s.shift())": D.groupby("firm").a.shift(),
    "a.groupby(firm).transform(lambda s: s > s.mean())": (
        D.a > D.groupby("firm").a.transform("mean")
    ).where(D.a.notna()),
    "a.add(b, fill_value=0)": D.a.add(D.b, fill_value=0),
    "g.str.contains('p', na=False)": D.g == "p",
    # Steps whose result is not a plain column.
    "I(x2 / w.loc[year == 2001].mean() * w.iloc[0])": D.x2 / D.w[D.year == 2001].mean() * D.w[0],
    "x2.groupby(firm).rolling(2).mean().values": (D.x2 + D.groupby("firm").x2.shift()) / 2,
    "I(x2 * pd.Categorical(kind).codes)": D.x2 * D.kind.map({"a": 0, "b": 1, "c": 2}),
    "I(x2 * pd.DatetimeIndex(year.astype(str) + '-03-01').year)": D.x2 * D.year,
    "np.divide(x2, firm % 3, out=np.zeros(len(x2)), where=firm % 3 != 0)": (
        D.x2 / (D.firm % 3)
    ).where(D.firm % 3 != 0, 0),
    "C(flag, levels=np.sort(flag.unique()))": D.flag,
    # Types.
    "I(x2 * (year.astype(str).str[-1] == '3'))": D.x2 * (D.year == 2003),
    "I(x2 * last_digit(year))": D.x2 * (D.year % 10),
    "I(code.astype(str).str[-1] == '1')": (D.code % 10 == 1),
    "I(x2 * ((year - 2000).astype(str) + kind == '3a'))": D.x2 * (D.year == 2003) * (D.kind == "a"),
    "x2.where(flag, 0)": D.x2 * D.flag,
    "x2.where(~maybe, 0)": (D.x2 * ~D.flag).where(D.a.notna()),
    "x2.where(lag(flag), 0)": D.x2 * D.flag.astype(float).groupby(D.firm).shift(),
    "I(x2 * np.array([1, 2, 4])[firm % 3])": D.x2 * 2.0 ** (D.firm % 3),
    "I(x2 * (year & 1))": D.x2 * (D.year % 2),
    "I((people * 10**7 + year) % 2 * x2)": D.x2 * (D.year % 2),
    "I(people**2)": D.people.astype(float) ** 2,
    "np.square(people)": D.people.astype(float) ** 2,
    "log_cube(people)": 3 * np.log(D.people),
    "I(code**-1)": 1 / D.code.astype(float),
    "I(code * code * code)": D.code.astype(float) ** 3,
    "np.reciprocal(people)": 1 / D.people,
    "I(flag + other)": 1.0 * D.flag + D.other,
    "I((w > 1.5) + (x2 > 0))": 1.0 * D.flag + D.other,
    "I(flag - other)": 1.0 * D.flag - D.other,
    "I(-flag)": -1.0 * D.flag,
    "np.exp(flag)": np.exp(1.0 * D.flag),
    "diff(flag)": D.flag.astype(float).groupby(D.firm).diff(),
    "code.fillna(0.5)": D.code.astype(float).fillna(0.5),
}


@drops_rows
@pytest.mark.parametrize("term", TERMS)
def test_a_terms_value_and_rows(term):
    expected = estimate("PanelIFE", "x1 + made", D.assign(made=TERMS[term].astype(float)))
    found = PanelIFE.from_formula(f"y ~ x1 + {term} + loadings(~ linear(z1))", D, **FLAT).fit()
    assert_same(found, expected)
    assert_allclose(found.predict(D).dropna()[found.resids.index], found.fitted_values)


@drops_rows
@pytest.mark.parametrize("indexed", [False, True])
def test_a_step_may_sort_the_rows_for_the_next(indexed):
    shuffled = D.sample(frac=1, random_state=0).rename_axis("row")
    data = shuffled.set_index(["firm", "year"]) if indexed else shuffled
    shifted = "x2.sort_index().groupby(firm).shift()"
    for term, same in [(shifted, "lag(x2)"), (f"I({shifted} > 0)", "I(lag(x2) > 0)")]:
        assert_same(estimate("PanelIFE", term, data), estimate("PanelIFE", same, data))


@pytest.mark.slow_except(term="I((a > 0) | (b > 1))")
@drops_rows
@pytest.mark.parametrize("name", ["PCIFE", "CCE", "Dask"])
@pytest.mark.parametrize(
    "term", ["np.where(ever, year >= first, 0)", "I((a > 0) | (b > 1))", "I(people**2)"]
)
def test_the_same_in_every_model(name, term):
    expected = estimate(name, "x1 + made", D.assign(made=TERMS[term].astype(float)))
    assert_same(estimate(name, f"x1 + {term}", D), expected, rtol=1e-7)


@pytest.mark.parametrize("name", [*MODELS, "Dask"])
@pytest.mark.parametrize("term", ["np.log(w)", "I(np.sqrt(w) > 1)", "I(w**0.5)"])
def test_an_undefined_value_is_not_called_missing(name, term):
    data = D.assign(w=D.w.mask(D.index == 7, -1))
    with pytest.warns(
        MissingValueWarning, match=r"1 of 480 rows with undefined.*negative"
    ) as caught:
        assert estimate(name, term, data).nobs == 479
    assert "missing" not in str(caught[0].message)


def test_undefined_values_are_followed_through_lags_and_means():
    data = D.assign(w=D.w.mask(D.index == 7, -1))
    with pytest.warns(
        MissingValueWarning,
        match=r"undefined values \(np.log\(w\): 1\).* necessarily lose 40 more",
    ):
        build("CCE", "lag(np.log(w))", data)
    with pytest.warns(MissingValueWarning, match=r"passes over 1 row in which np.log\(w\)"):
        build("CCE", "x1:entity_mean(np.log(w))", data)


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("I(x1^2)", FormulaError, r"power with \*\*"),
        ("I(x1 * (year^2))", FormulaError, r"power with \*\*"),
        ("I(x1 * ~(firm % 2))", FormulaError, "x == 0"),
        ("I(a > np.median(a))", DataError, r"x\.median\(\)"),
        ("standardize(0 * x1)", DataError, "constant"),
        ("np.where(kind == 1, x1, x2)", DataError, "text never equals a number"),
        ("np.where(year.isin(['2003']), x1, x2)", DataError, "text never equals a number"),
        ("a.groupby(firm).transform(lambda s: s.diff() > 0)", FormulaError, "inside a lambda"),
        ("lag()", FormulaError, "cannot be evaluated"),
        ("lag(x1, year)", FormulaError, "one setting"),
    ],
)
def test_terms_that_would_not_mean_what_they_say(term, error, message):
    with pytest.raises(error, match=message):
        build("CCE", term, D)


def test_a_name_that_python_would_respell():
    data = D.rename(columns={"x1": "pm_\u00b5g"})
    with pytest.raises(FormulaError, match=r"Write Q\('pm_\u00b5g'\)"):
        build("CCE", "pm_\u00b5g", data)
    assert_same(estimate("CCE", "Q('pm_\u00b5g')", data), estimate("CCE", "x1", D))


@pytest.mark.slow_except(name=MODELS)
@pytest.mark.slow_except(terms="x1*x1")
@pytest.mark.parametrize(
    ("terms", "hint"),
    [
        ("x1 + x1**2", "I(x1**2)"),
        ("x1*x1", "I(x1**2)"),
        ("x1 + x2:x1:x1", "I(x1**2)"),
        ("(x1 + x2) * x1", "I(x1**2)"),
        ("np.log(w) + np.log(w)**3", "I(np.log(w)**3)"),
        ("x1:(year - 1)", "I(x - 1)"),
        ("x1 - x2", "I(a - b)"),
    ],
)
@pytest.mark.parametrize("name", [*MODELS, "Dask"])
def test_arithmetic_that_adds_no_term_is_pointed_out(name, terms, hint):
    with pytest.warns(SpecificationWarning, match=re.escape(hint)) as caught:
        build(name, terms, D)
    assert len(caught) == 1


def test_such_arithmetic_elsewhere():
    for left in ("y**2", "y - x2"):
        with pytest.raises(FormulaError, match=r"I\("):
            CCE.from_formula(f"{left} ~ x1", D, **FLAT)
    with pytest.warns(SpecificationWarning, match=r"I\(linear\(z1\)"):
        PanelIFE.from_formula("y ~ x1 + loadings(~ linear(z1)**2)", D, **FLAT)
    assert build("CCE", "(x1 + x2)**2 - x2 - 1", D).exog_names == ["x1", "x1:x2"]
