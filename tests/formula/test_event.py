"""Event studies: the term, however its dates are written, and the table."""

import datetime
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pife import PCIFE, PanelIFE, compare
from pife.exceptions import (
    AbsorbedWarning,
    DataError,
    FormulaError,
    IdentificationError,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.panels import FLAT, MODELS, build, fit, make_panel, staggered, through_stata
from tests.helpers.references import SHARED_DATA, require_data

WINDOW = "event(first, window=(-2, 2))"


def study(flat, terms=WINDOW, **options):
    return build("PCIFE", terms, flat, **options).fit().event_study()


@pytest.mark.parametrize("name", [*MODELS, "Dask"])
def test_the_term_is_its_dummies(name):
    flat = staggered(missing_share=0.05).sample(frac=1, random_state=0)
    since = (flat.year - flat["first"]).clip(-2, 2)
    by_hand = flat.assign(**{f"d{j}": 1.0 * (since == k) for j, k in enumerate([-2, 0, 1, 2])})
    expected = build(name, "x1 + d0 + d1 + d2 + d3", by_hand).fit("clustered")
    results = build(name, f"x1 + {WINDOW}", flat).fit("clustered")
    table = pickle.loads(pickle.dumps(results.event_study(level=0.9)))
    assert list(table.index) == [-2, -1, 0, 1, 2]
    assert_allclose(table.drop(-1), expected.tidy(level=0.9).iloc[1:], rtol=1e-7)
    assert table.loc[-1, ["estimate", "lower", "upper"]].tolist() == [0, 0, 0]
    assert results.params.index[1] == f"{WINDOW}[-2]"
    if name != "Dask":
        assert_allclose(results.predict(flat.head(9)), results.fitted_values.head(9))


@pytest.mark.parametrize("method", ["ols", "gls"])
def test_the_test_is_of_all_periods_before_the_event(method):
    results = build("PanelIFE", "event(first, -2, (-4, None))", staggered(), method=method).fit()
    table, expected = results.event_study(), results.wald_test(np.eye(len(results.params))[:3])
    assert list(table.index) == list(range(-4, 15))
    assert results.pretrend_test().pval == table.attrs["pretrend_test"]["pval"] == expected.pval
    table.to_parquet(io.BytesIO())
    after = build("PanelIFE", "event(first, window=(-1, 3))", staggered()).fit()
    assert not after.event_study().attrs
    with pytest.raises(IdentificationError, match="nothing to test"):
        after.pretrend_test()


def dated(pattern):
    return lambda years: pd.to_datetime(
        years.map(lambda y: pattern.format(int(y)), na_action="ignore")
    )


def periods(frequency, start):
    return lambda years: years.map(
        lambda y: pd.Period(start, frequency) + int(y - 2001), na_action="ignore"
    )


def stamps(frequency, start):
    line = pd.date_range(start, periods=20, freq=frequency)
    return lambda years: years.map(dict(zip(range(2001, 2021), line, strict=True)))


def text(write):
    return lambda years: years.map(lambda y: write(int(y)), na_action="ignore")


def same(years):
    return years


QUARTERS = periods("Q", "1999Q3")
WRITINGS = {
    "dates in years": (same, dated("{}-07-15")),
    "Periods in years": (same, periods("Y", "2001")),
    "date objects": (same, text(lambda y: datetime.date(y, 12, 31))),
    "text in years": (same, text(str)),
    "years in text": (text(str), same),
    "nullable": (same, lambda years: years.astype("Int16")),
    "categories": (same, lambda years: years.astype("category")),
    "infinity": (same, lambda years: years.fillna(np.inf)),
    "blank text": (same, lambda years: text(str)(years).fillna("")),
    "years in starts": (dated("{}-01-01"), same),
    "years in middles": (dated("{}-07-01"), same),
    "years in ends": (dated("{}-12-31"), same),
    "years in Periods": (periods("Y", "2001"), same),
    "dates in starts": (dated("{}-01-01"), dated("{}-11-30")),
    "dates in ends": (dated("{}-12-31"), dated("{}-01-01")),
    "dates in fiscal years": (dated("{}-06-30"), lambda years: dated("{}-09-01")(years - 1)),
    "dates in middles": (dated("{}-07-01"), periods("Y", "2001")),
    "ISO text": (text("{}-01-01".format), text("{}-09-15".format)),
    "dates as numbers": (text(lambda y: 10_000 * y + 101), text(lambda y: 10_000 * y + 915)),
    "dates every four years": (
        lambda y: dated("{}-11-03")(4 * y - 6100),
        lambda y: dated("{}-06-01")(4 * y - 6102),
    ),
    "quarters by their last month": (stamps("3MS", "1999-09-01"), QUARTERS),
    "hourly Periods": (periods("h", "2001-01-01"),) * 2,
    "hours in two zones": (
        stamps("h", "2001-01-01 00:00Z"),
        lambda y: stamps("h", "2001-01-01 00:00Z")(y).dt.tz_convert("Europe/Paris"),
    ),
    "ISO text in dates": (dated("{}-01-01"), text("{}-03-04".format)),
    "time zones": (lambda y: dated("{}-01-01")(y).dt.tz_localize("Asia/Tokyo"), dated("{}-01-01")),
    "quarters": (QUARTERS, QUARTERS),
    "dates in quarters": (QUARTERS, stamps("QE", "1999-07-01")),
    "quarters in dates": (stamps("QS", "1999-07-01"), QUARTERS),
    "quarters in text": (lambda years: QUARTERS(years).astype(str), QUARTERS),
    "quarter codes": (text(lambda y: 10 * (1499 + y // 4) + y % 4 + 1),) * 2,
    "months": (stamps("ME", "1999-07-01"), stamps("MS", "1999-07-01")),
    "weeks": (stamps("W", "1999-12-01"),) * 2,
    "working days": (stamps("B", "1999-12-01"),) * 2,
    "hours": (stamps("h", "1999-12-01"),) * 2,
    "every fifth year": (lambda years: 5 * years - 8100, lambda years: 5 * years - 8102),
    "waves": (text(lambda y: f"wave {y - 2000}"),) * 2,
}


# A date among periods that are labelled by dates gets a warning, which tests/data checks.
@pytest.mark.filterwarnings("ignore:The time labels do not say which dates")
@pytest.mark.parametrize("writing", WRITINGS)
def test_dates_may_be_written_in_any_way(writing):
    flat, (of_time, of_first) = staggered(), WRITINGS[writing]
    written = flat.assign(year=of_time(flat.year), first=of_first(flat["first"]))
    assert_allclose(study(written), study(flat))


@pytest.mark.parametrize("writing", ["text in years", "years in ends", "quarters", "quarter codes"])
def test_an_event_in_a_period_that_the_data_lack_or_beyond_them(writing):
    flat, (of_time, of_first) = staggered().query("year != 2009 and year < 2012"), WRITINGS[writing]
    since = (flat.year - flat["first"]).clip(-2, 2).fillna(-1)
    expected = build("PCIFE", "C(since, Treatment(-1))", flat.assign(since=since)).fit().tidy()
    with pytest.warns(SpecificationWarning) as caught:
        found = study(flat.assign(year=of_time(flat.year), first=of_first(flat["first"])))
    assert "counts periods that the data lack" in str(caught[0].message)
    assert "as real times of treatment" in str(caught[1].message)
    assert_allclose(found.drop(-1), expected)


def test_consecutive_periods_and_stata_files():
    flat = staggered()
    uneven = {year: year + (year > 2007) * 2.7 for year in range(2001, 2021)}
    written = flat.assign(year=flat.year.map(uneven), first=flat["first"].map(uneven))
    assert_allclose(study(written, consecutive=True), study(flat))
    with pytest.raises(DataError, match="consecutive=True"):
        study(written)
    single = through_stata(flat.astype({"first": "float32", "year": "float32"}))
    assert_allclose(study(single), study(flat))
    only_once = flat.assign(first=flat["first"].where(flat["first"] == flat.year))
    assert_allclose(study(only_once), study(flat))


@pytest.mark.parametrize("name", ["PCIFE", "Dask"])
@pytest.mark.parametrize("code", [0, -1, 99, 999, 9999, -9999, 10000, 3000, 1900])
def test_a_code_for_never_is_refused(code, name):
    flat = staggered()
    with pytest.raises(DataError, match=f"event at {code}.*code for 'never'"):
        build(name, WINDOW, flat.fillna({"first": code}))


def test_other_codes_are_never_silent():
    flat = staggered()
    numbered = flat.assign(year=flat.year - 2000, first=flat["first"] - 2000)
    dates = flat.assign(year=dated("{}-01-01")(flat.year), first=dated("{}-01-01")(flat["first"]))
    for coded in [
        numbered.fillna({"first": 0}),
        dates.fillna({"first": pd.Timestamp("1900-01-01")}),
        dates.assign(first=flat["first"].fillna(0)),
        dates.assign(first=text("{}-01-01".format)(flat["first"]).fillna("9999-12-31")),
        flat.assign(first=text(str)(flat["first"]).fillna("never")),
    ]:
        with pytest.raises(DataError, match="code for 'never'"):
            study(coded)
    from_zero = numbered.assign(year=numbered.year - 1).fillna({"first": 0})
    for name, coded in [("Dask", flat.fillna({"first": 2050})), ("PCIFE", from_zero)]:
        with pytest.warns(SpecificationWarning, match="takes '(2050|0)' as real"):
            build(name, WINDOW, coded)
    fixed = "event(first.mask(first == 0), window=(-2, 2))"
    assert_allclose(study(flat.fillna({"first": 0}), fixed), study(flat))


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("event(x1)", DataError, "varies within entity"),
        ("event(year >= first)", DataError, "not a flag"),
        ("event(first * np.nan)", DataError, "no treated entity"),
        ("event(first, reference=-15)", DataError, "No row .* event time -15"),
        ("event(first, reference=None)", FormulaError, "an event time such as -1"),
        ("event(first, window=3)", FormulaError, "two event times"),
        ("event(first, window=(0, 3))", FormulaError, "must hold the reference"),
        ("event(first, -4, (-3, 3))", FormulaError, "must hold the reference"),
        ("event(first, width=3)", FormulaError, "width"),
        ("event(first.fillna(2010))", IdentificationError, "second reference"),
    ],
)
def test_refusals(terms, error, message):
    with pytest.raises(error, match=message):
        build("PCIFE", terms, staggered())


def test_two_references_identify_a_study_with_no_untreated_entity():
    table = study(staggered().fillna({"first": 2010}), "event(first, reference=[-8, -1])")
    assert list(table.index[table.std_error == 0]) == [-8, -1]


def test_a_callers_own_event_keeps_its_meaning():
    def event(x):
        return 2 * x

    flat = staggered()
    found = PCIFE.from_formula("y ~ event(x1)", flat, n_factors=0, **FLAT).fit()
    expected = PCIFE.from_formula(
        "y ~ event", flat.assign(event=event(flat.x1)), n_factors=0, **FLAT
    )
    assert_allclose(found.params, expected.fit().params)
    with pytest.raises(FormulaError, match="no event study"):
        found.event_study()


def test_an_interaction_is_a_study_of_its_own():
    flat = staggered(96).assign(large=lambda d: 1.0 * (d.v > 1.5))
    results = build("PCIFE", f"{WINDOW} + {WINDOW}:large", flat).fit()
    with pytest.raises(OptionError, match="several event studies"):
        results.event_study()
    assert_allclose(results.event_study(term=f"{WINDOW}:large").drop(-1), results.tidy().iloc[4:])
    by_kind = build("PCIFE", f"{WINDOW}:kind", flat).fit()
    assert len(by_kind.params) == 12
    assert_allclose(
        by_kind.event_study(term=f"{WINDOW}:kind[b]").drop(-1), by_kind.tidy().iloc[4:8]
    )


def test_cohorts_recover_effects_that_a_pooled_study_cannot():
    flat = staggered(50, missing_share=0.1)
    since = flat.year - flat["first"]
    effect = ((since + 1) * (2014 - flat["first"])).where(since >= 0, 0)
    flat["y"] = effect + flat.v + np.sin(flat.year) + 1e-6 * flat.x1
    truth = (effect * flat.w).groupby(since).sum() / flat.w.groupby(since).sum()
    found = study(flat, "event(first, by_cohort=True)", weights="w")
    assert_allclose(found.estimate, truth, atol=1e-4)
    assert abs(study(flat, "event(first)", weights="w").estimate.loc[:-2]).max() > 1


def test_cohorts_with_no_reference_or_no_controls_are_not_averaged():
    flat, term = staggered(), "event(first, by_cohort=True)"
    with pytest.raises(DataError, match=r"cohort '2001' .* no row at the reference"):
        study(flat.replace({"first": {2006: 2001}}), term, drop_absorbed=True)
    with pytest.warns(AbsorbedWarning, match="Dropped"):
        cohorts, pooled = (
            build("PCIFE", t, flat.dropna(), drop_absorbed=True).fit()
            for t in (term, "event(first)")
        )
    with pytest.raises(IdentificationError, match="cannot be averaged"):
        cohorts.event_study()
    advice = r"removed 1 dummy .* event time 14\. .* more references.* reference=\[-1, 14\]"
    with pytest.warns(AbsorbedWarning, match=advice):
        table = pooled.event_study(term="event( first )")
    assert_allclose(study(flat.dropna(), "event(first, reference=[-1, 14])").drop(14), table)
    # The same results do not warn again.
    pooled.event_study()


def test_results_warn_once_that_the_pretrend_test_lacks_cr2():
    model = build("PCIFE", WINDOW, staggered().eval("cell = 10_000 * group + year"))
    for results in (model.fit(clusters="cell"), model.fit(clusters="cell")):
        with pytest.warns(SpecificationWarning, match="and not CR2"):
            results.plot_event_study(Figure().subplots())
        results.plot_event_study(Figure().subplots())
        compare({"again": results}).plot_event_study(Figure().subplots())
        assert "and not CR2" in results.pretrend_test().note


def test_cohorts_on_dask_give_coefficients_and_no_average():
    flat, term = staggered(), "event(first, window=(-2, 1), by_cohort=True)"
    found, expected = (build(name, term, flat).fit() for name in ("Dask", "PanelIFE"))
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    assert found.params.index[0] == f"{term}[2006, -2]"
    with pytest.raises(OptionError, match="not available on a Dask"):
        found.event_study()


def test_it_is_pyfixests_on_the_minimum_wage():
    import pyfixest

    data = pd.read_csv(require_data(SHARED_DATA / "studies" / "mpdta.csv"))
    data["since"] = (data.year - data.first_treat).where(data.first_treat > 0, -1)
    expected = pyfixest.feols("lemp ~ i(since, ref=-1) | fips + year", data).coef()
    formula = "lemp ~ event(first_treat.mask(first_treat == 0)) + EntityEffects + loadings(~ lat)"
    model = PanelIFE.from_formula(formula, data, entity="fips", time="year", n_basis=1)
    assert_allclose(model.fit().event_study().estimate.drop(-1), expected, rtol=1e-6)


def test_an_event_that_period_effects_absorb_is_refused_with_its_cause():
    data = make_panel(45, 8)
    with pytest.raises(FormulaError, match="would treat every entity at once"):
        fit(data, "y ~ event(2004) + loadings(~ z1)")
    by_kind = data.assign(first=np.where(data.kind == "a", 2004, np.nan))
    with pytest.raises(IdentificationError, match="within each group") as refusal:
        fit(by_kind, "y ~ x1 + event(first) + loadings(~ kind)")
    assert str(refusal.value).count("absorbed by") == 1
