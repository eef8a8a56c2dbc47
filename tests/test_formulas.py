"""Formulas: what they mean, and what a wrong one is told."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife.exceptions import DataError, FormulaError, MissingValueWarning, OptionError
from tests.panels import FORMULA, assert_same, fit, make_panel

Z = " + loadings(~ z1 + z2)"
drops_rows = pytest.mark.filterwarnings("ignore::pife.exceptions.MissingValueWarning")


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * x2",
        "x1 + C(level)",
        "x1 + C(level, Treatment(2))",
        "x1 + C(level, Sum)",
        "x1:kind + x2",
        "x1 + x1:kind",
        "text * x1",
        "bs(x1, df=4) + cr(x2, df=3, constraints='center')",
        "standardize(x1) + I(x2**2) + np.log(w)",
    ],
)
def test_regressors_are_patsys(data, terms):
    data["level"] = np.random.default_rng(0).integers(3, size=len(data))
    data["text"] = data.level.map(dict(enumerate("pqr")))
    exog = patsy.dmatrix(terms, data, return_type="dataframe").drop(columns="Intercept")
    expected = PanelIFE(data.y, exog, data[["z1", "z2"]], n_basis=4).fit().params
    pd.testing.assert_series_equal(
        fit(data, f"y ~ {terms}{Z}").params.sort_index(), expected.sort_index()
    )


def test_order_is_the_formulas_and_no_intercept_is_reported(data):
    data["high"] = np.where(data.w > 1, "yes", "no")
    for intercept in ("1 + ", "0 + ", ""):
        results = fit(data, f"y ~ {intercept}x2:x1 + loadings(~ z1) + x2 + high + TimeEffects")
        assert list(results.params.index) == ["x2:x1", "x2", "high[T.yes]"]


def test_effects_by_keyword_or_term(data):
    assert_same(fit(data, FORMULA + " + EntityEffects"), fit(data, entity_effects=True))


def test_the_callers_namespace(data):
    def shifted(values):
        return values + offset

    offset, outside, x1 = 3, data.x2.to_numpy(), "a column comes first"  # noqa: F841
    results = PanelIFE.from_formula("y ~ shifted(x1) + outside" + Z, data, n_basis=4).fit()
    assert_same(results, fit(data))


def test_quoted_names_and_index_levels(data):
    renamed = data.rename(columns={"y": "GDP (%)", "x1": "x 1", "z1": "class"})
    results = fit(renamed, 'Q("GDP (%)") ~ Q("x 1") + x2 + loadings(~ Q("class") + z2)')
    assert_same(results, fit(data))
    assert results.wald_test(f"{results.params.index[0]} = 0").df == 1
    flat = data.reset_index()
    columns = data.assign(a=(flat.x1 * (flat.year - 2000)).to_numpy(), b=flat.firm.to_numpy())
    expected = fit(columns, "y ~ a + loadings(~ b)")
    assert_same(fit(data, "y ~ x1:I(year - 2000) + loadings(~ firm)"), expected)


@drops_rows
@pytest.mark.parametrize("step", [1, 5])
def test_lag_and_diff_respect_missing_cells_and_gaps_in_the_calendar(step):
    data = make_panel(60, 9, missing_share=0.1).query("year != 2005").sample(frac=1, random_state=0)
    wide = data.x1.unstack().reindex(columns=range(2001, 2010))
    by_hand = data.assign(
        one=wide.shift(axis=1).stack(), two=wide.shift(2, axis=1).stack(), change=data.x1
    )
    by_hand["change"] -= by_hand.one
    data = data.rename(lambda year: year * step, level="year")
    options = {"n_basis": 2}
    assert_same(
        fit(data, "y ~ lag(x1) + lag(x1, k=2)" + Z, **options),
        fit(by_hand, "y ~ one + two" + Z, **options),
    )
    assert_same(
        fit(data, "y ~ diff(x1) + lag(lag(x1))" + Z, **options),
        fit(by_hand, "y ~ change + two" + Z, **options),
    )


def test_a_lag_is_taken_before_rows_are_dropped(data):
    data.loc[(slice(None), 2001), "y"] = np.nan
    with pytest.warns(MissingValueWarning, match="Dropped 40 of 240"):
        assert fit(data, "y ~ lag(x1)" + Z).n_periods == 5


@drops_rows
def test_entity_mean_and_initial_use_the_values_given():
    data = make_panel(missing_share=0.1).sample(frac=1, random_state=0)
    data["s"] = data.w.mask(data.x2 > 1)
    groups = data.sort_index().s.groupby("firm")
    by_hand = data.assign(a=groups.transform("mean"), b=np.log(groups.transform("first")))
    results = fit(data, "y ~ x1 + loadings(~ entity_mean(s) + np.log(initial(s)))", n_basis=3)
    assert_same(results, fit(by_hand, "y ~ x1 + loadings(~ a + b)", n_basis=3))


def test_characteristics_from_their_own_frame(data):
    table = data[["z1", "z2"]].groupby("firm").first().iloc[::-1]
    for given in (table, table.reset_index()):
        assert_same(fit(data[["y", "x1", "x2"]], characteristics=given), fit(data))
    with pytest.warns(MissingValueWarning, match="z1: 6"):
        assert fit(data[["y", "x1", "x2"]], characteristics=table.iloc[1:]).n_entities == 39
    with pytest.raises(DataError, match="one row per entity"):
        fit(data[["y", "x1", "x2"]], characteristics=pd.concat([table, table]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1", r"no loadings\(...\) term.*loadings\(~ lat \+ lon\)"),
        ("y ~ x1 + loadings(~ z1) + loadings(~ z2)", "2 loadings.*in one"),
        ("y ~ x1 * loadings(~ z1)", "inside an interaction.*term of its own"),
        ("y ~ x1 + x2:loadings(~ z1)", "inside an interaction"),
        ("y ~ x1 + np.log(loadings(~ z1))", "inside an interaction or a function"),
        ("y ~ x1:EntityEffects + loadings(~ z1)", "effects keyword"),
        ("y ~ x1 + loadings()", "one or more characteristics"),
        ("y ~ x1 + loadings(~ z1, n_basis=3)", "go to from_formula"),
        ("y ~ x1 + loadings(z1, z2)", r"joined by '\+'"),
        ("y ~ X1 + loadings(~ z1)", "'X1' is not a column.*Did you mean 'x1'"),
        ("y ~ x1 + loadings(~ zz1)", "'zz1' is not a column.*Did you mean 'z1'"),
        ("y ~ x1 + loadings(~ id)", "'id' is not a column"),
        ("y ~ log(w) + loadings(~ z1)", r"np.log\(\)"),
        ("y ~ loadings(~ z1)", "no regressor"),
        ("x1 + loadings(~ z1)", "one dependent variable"),
        ("y + x2 ~ x1 + loadings(~ z1)", "one dependent variable"),
        ("y ~ y + loadings(~ z1)", r"both sides.*lag\(y\)"),
        ("y ~ x1 + loadings(~ z1", "cannot be read"),
        ("y ~ x1 x2 + loadings(~ z1)", "Join terms with"),
        ("y ~ linear(x1) + loadings(~ z1)", "belongs inside loadings"),
        ("y ~ x1 + loadings(~ lag(x2))", "entity_mean"),
    ],
)
def test_wrong_formulas(data, formula, message):
    with pytest.raises(FormulaError, match=message):
        PanelIFE.from_formula(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nbasis": 4}, "no option 'nbasis'. Did you mean 'n_basis'"),
        ({"basis": "spline"}, "'bspline', 'polynomial', 'fourier'"),
        ({"n_basis": 0}, "n_basis must be a whole number of at least 1, 'cv' or None"),
        ({"n_basis": 4.5}, "n_basis must be"),
        ({"n_basis": "auto"}, "n_basis must be"),
        ({"entity_effects": "False"}, "True or False"),
    ],
)
def test_wrong_options(data, options, message):
    with pytest.raises(OptionError, match=message):
        PanelIFE.from_formula(FORMULA, data, **options)
    with pytest.raises(OptionError, match=message):
        PanelIFE(data.y, data[["x1"]], data[["z1"]], **options)


@pytest.mark.parametrize(
    "term", ["center(x1)", "standardize(x1)", "bs(x1, df=4)", "I(x1 > 0)", "C(x1 > 0)"]
)
def test_a_missing_value_under_a_transform_drops_one_row(data, term):
    data.iloc[3, data.columns.get_loc("x1")] = np.nan
    data.iloc[9, data.columns.get_loc("y")] = np.nan
    with pytest.warns(MissingValueWarning, match=r"Dropped 2 of 240 rows.*x1: 1, y: 1"):
        results = fit(data, f"y ~ {term}{Z}")
    assert_same(results, fit(data.dropna(), f"y ~ {term}{Z}"))


def test_a_transform_that_makes_missing_values_is_named(data):
    with pytest.warns(MissingValueWarning, match=rf"np.log\(x1 \+ 2\): {(data.x1 < -2).sum()}"):
        results = fit(data, "y ~ np.log(x1 + 2)" + Z)
    assert_allclose(results.params, fit(data[data.x1 > -2], "y ~ np.log(x1 + 2)" + Z).params)
