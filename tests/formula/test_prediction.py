"""A prediction uses what the terms learned in the fit, and learns nothing itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import zscore  # noqa: F401

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import DataError, FormulaError, MissingValueWarning
from tests.helpers.panels import FLAT, MODELS, build, flat_panel

DATA = flat_panel(30, 14)
SUBSETS = [
    DATA[DATA.year > 2009],
    DATA[DATA.firm < 5][::-1].reset_index(drop=True),
    DATA.iloc[[17]],
]


def demeaned(x):
    return x - x.mean()


def softened(x):
    return np.tanh(x)


def fit(name, term, data=DATA):
    if name == "PanelIFE":
        return PanelIFE.from_formula(f"y ~ x1 + {term} + loadings(~ z1)", data, **FLAT).fit()
    options = {"n_factors": 0} if name == "PCIFE" else {}
    model = PCIFE if name == "PCIFE" else CCE
    return model.from_formula(f"y ~ x1 + {term} + EntityEffects", data, **FLAT, **options).fit(
        "clustered"
    )


# Each with the column that it makes, from the fitted rows `d`, of any rows `new`.
LEARNED = {
    "I(x2 - x2.mean())": lambda d, new: new.x2 - d.x2.mean(),
    "I(x2 > np.median(x2))": lambda d, new: new.x2 > d.x2.median(),
    "I(x2 / np.std(x2 - x2.min()))": lambda d, new: new.x2 / np.std(d.x2),
    "x2.clip(*x2.quantile([0.1, 0.9]))": lambda d, new: new.x2.clip(*d.x2.quantile([0.1, 0.9])),
    "I(x2 * (year - min(year)))": lambda _, new: new.x2 * (new.year - 2001),
    "I(x2 * (w > w[year == 2001].mean()))": lambda d, new: (
        new.x2 * (new.w > d.w[d.year == 2001].mean())
    ),
    "w:entity_mean(x2)": lambda d, new: new.w * new.firm.map(d.groupby("firm").x2.mean()),
    "w:initial(x2)": lambda d, new: new.w * new.firm.map(d.groupby("firm").x2.first()),
    "I(w * firm.map(x2.groupby(firm).max()))": lambda d, new: (
        new.w * new.firm.map(d.groupby("firm").x2.max())
    ),
    "softened(x2)": lambda _, new: np.tanh(new.x2),
    "x2.apply(lambda v: max(v, 0))": lambda _, new: new.x2.clip(0),
    "np.interp(x2, [-1, 1], [0, 1])": lambda _, new: (new.x2.clip(-1, 1) + 1) / 2,
}
OF_ALL_ROWS = [
    "x2.rank()",
    "demeaned(x2)",
    "zscore(x2)",
    "C(pd.qcut(x2, 3))",
    "C(pd.cut(x2, 2))",
    "x2.groupby(firm).rank()",
    "w:x2.groupby(year).transform('mean')",
    "I(w * np.array([v > x2.mean() for v in x2.sort_values()]))",
]


@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.slow_except(term="I(x2 - x2.mean())")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("term", [*LEARNED, *OF_ALL_ROWS, "w:DATA.x2"])
def test_fitted_rows_give_their_fitted_values(name, term):
    results = fit(name, term)
    for rows in SUBSETS:
        predicted = results.predict(rows)
        assert_allclose(predicted, results.fitted_values[predicted.index])


@pytest.mark.parametrize("term", LEARNED)
def test_changed_and_new_rows_use_what_was_learned(term):
    fitted = DATA.drop(range(5, 400, 37))
    new = DATA[DATA.year > 2004].assign(x2=lambda rows: 2 * rows.x2 + 1)
    by_hand = fit("PanelIFE", "a", fitted.assign(a=LEARNED[term](fitted, fitted)))
    expected = by_hand.predict(new.assign(a=LEARNED[term](fitted, new)))
    assert_allclose(fit("PanelIFE", term, fitted).predict(new), expected)


@pytest.mark.parametrize("term", OF_ALL_ROWS)
def test_a_term_that_cannot_be_repeated_is_refused_by_name(term):
    results = fit("PanelIFE", term)
    with pytest.raises(FormulaError, match=r"x2.*depends on the other rows"):
        results.predict(DATA.assign(x2=2 * DATA.x2 + 1))
    moved = results.predict(SUBSETS[0].assign(x1=DATA.x1 + 1)) - results.predict(SUBSETS[0])
    assert_allclose(moved, results.params["x1"])


def test_sums_along_time_can_be_repeated_on_the_whole_panel_alone():
    results, doubled = fit("PanelIFE", "x2.groupby(firm).cumsum()"), DATA.assign(x2=2 * DATA.x2)
    moved = results.predict(doubled) - results.fitted_values
    assert_allclose(moved, results.params.iloc[1] * DATA.groupby("firm").x2.cumsum())
    with pytest.raises(FormulaError, match="depends on the other rows"):
        results.predict(doubled[doubled.year > 2005])


def test_a_callers_values_are_not_lent_to_other_rows():
    outside = DATA.x2.to_numpy()  # noqa: F841
    results = CCE.from_formula("y ~ outside", DATA, **FLAT).fit()
    with pytest.raises(FormulaError, match="'outside'"):
        results.predict(DATA[::-1])
    with pytest.raises(FormulaError, match=r"'DATA\.x2'"):
        fit("PanelIFE", "DATA.x2", DATA.iloc[1:].rename(lambda row: row)).predict(DATA)


@pytest.mark.parametrize(
    "term",
    ["I(z1 - z1.mean())", "z1.rank()", "I(z1 > z1.median())", "I(entity_mean(x2) - z1.max())"],
)
def test_characteristics_keep_their_meaning(term):
    results = PanelIFE.from_formula(f"y ~ x1 + loadings(~ {term})", DATA, **FLAT).fit()
    predicted = results.predict(SUBSETS[1])
    assert_allclose(predicted, results.fitted_values[predicted.index])


def test_loading_functions_use_the_fitted_mean():
    parts = [
        PanelIFE.from_formula(f"y ~ x1 + loadings(~ {term})", DATA, **FLAT).fit().factors(1)
        for term in ("I(z1 - z1.mean())", "z1")
    ]
    assert_allclose(*(part.loading_functions({"z1": [0.1, 0.5]}) for part in parts))


@pytest.mark.parametrize("term", ["lag(x2).fillna(0)", "lag(diff(x2).fillna(0)).fillna(0)"])
def test_an_earlier_row_that_is_left_out_is_not_filled_in(term):
    results = fit("PanelIFE", term)
    with pytest.warns(MissingValueWarning, match="No prediction"):
        predicted = results.predict(SUBSETS[0]).dropna()
    assert len(predicted) >= 90
    assert_allclose(predicted, results.fitted_values[predicted.index])
    pd.testing.assert_series_equal(results.predict(DATA), results.fitted_values, check_names=False)


def test_a_characteristic_that_joins_a_summary_follows_its_other_column():
    means, new = DATA.groupby("firm").x2.transform("mean"), SUBSETS[0].assign(z1=DATA.z1 / 2)
    found, expected = (
        PanelIFE.from_formula(f"y ~ x1 + loadings(~ linear({term} * z1))", data, **FLAT).fit()
        for term, data in [("entity_mean(x2)", DATA), ("m", DATA.assign(m=means))]
    )
    assert_allclose(found.predict(new), expected.predict(new.assign(m=means)))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("name", "options", "unobserved", "reason"),
    [
        ("CCE", {"lags": 2}, "year < 0", r"period \(60 rows, such as entity 1, period 2001"),
        ("PanelIFE", {}, "year == 2005", r"period \(30 rows, such as entity 1, period 2005"),
        ("PCIFE", {"n_factors": 1}, "year == 2005", r"period \(30 rows"),
        ("PCIFE", {}, "firm == 30", r"entity \(14 rows, such as entity 30"),
        ("CCE", {}, "firm == 4", r"entity \(14 rows, such as entity 4"),
    ],
)
def test_a_model_predicts_its_own_data(name, options, unobserved, reason):
    data = DATA.assign(y=DATA.y.mask(DATA.eval(unobserved)))
    results = build(name, "x1", data, **options).fit("clustered")
    with pytest.warns(MissingValueWarning, match=f"dropped every row of the {reason}"):
        predicted = results.predict(data)
    pd.testing.assert_series_equal(
        predicted.dropna(), results.fitted_values, check_names=False, check_index_type=False
    )
    with pytest.raises(DataError, match="Cannot predict period 2015"):
        results.predict(data.assign(year=data.year + 1))


def test_one_warning_gives_each_reason_for_no_prediction():
    new = SUBSETS[0].assign(x1=DATA.x1.mask((DATA.firm == 2) & (DATA.year == 2013)))
    reasons = r"31 rows: x1 is missing \(1 row.*; lag\(x2\) needs a row .* leave out \(30 rows"
    with pytest.warns(MissingValueWarning, match=reasons):
        fit("PanelIFE", "lag(x2).fillna(0)").predict(new)
