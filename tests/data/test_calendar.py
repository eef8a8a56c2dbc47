"""Lags, events and trends count the same periods, however the periods and events are written."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pife.exceptions import DataError, PifeError, PifeWarning, SpecificationWarning
from tests.helpers.marks import EVERYWHERE, drops_rows, ignore_few_clusters, ignore_leverage
from tests.helpers.panels import build, flat_panel

pytestmark = [drops_rows, ignore_few_clusters, ignore_leverage]

T = 12
CLEAN = flat_panel(24, T).assign(k=lambda d: d.year - 2001)
EVENT = "event(first, window=(-1, 1))"
ASSUMED = "do not say which dates each period spans"


def panel(labels, events=(), data=CLEAN):
    """Label the periods; half of the firms take the `events` in turn, and the rest have none."""
    first = pd.Series([*events, *[None] * len(events)] or [None])
    return data.assign(
        year=pd.Series(labels).array.take(data.k), first=first.array.take(data.firm % len(first))
    )


def on_dummies(*, positions=(), lag=False, trends=False, data=CLEAN):
    """Regress on x2, its lag and the event's dummies, with the effects as dummies too."""
    columns = [data.x2]
    if lag:
        columns.append(data.groupby("firm").x2.shift())
    if len(positions):
        first = np.array([*positions, *[np.nan] * len(positions)])
        since = data.k - first[data.firm % len(first)]
        columns += [since == 0, since >= 1]
    firms = pd.get_dummies(data.firm)
    effects = [firms, pd.get_dummies(data.k), *([firms.mul(data.k, axis=0)] if trends else [])]
    x = np.column_stack([*columns, *effects]).astype(float)
    rows = ~np.isnan(x).any(axis=1)
    return np.linalg.lstsq(x[rows], data.y[rows], rcond=None)[0][: len(columns)]


def coefficients(terms, data, name="PCIFE", **options):
    return build(name, terms, data, **options).fit("clustered").params.to_numpy()


def coded(form, per_year, start=1):
    """Write T successive parts of a year, from part `start` of 2009."""
    return [form(2009 + k // per_year, k % per_year + 1) for k in range(start - 1, start - 1 + T)]


def dates(start, frequency):
    return pd.date_range(start, periods=T, freq=frequency)


def after_weeks(start, weeks):
    return pd.Timestamp(start) + pd.to_timedelta(7 * np.cumsum([0, *weeks]), unit="D")


def nearest_saturday(month, **options):
    return dates("2001", pd.offsets.FY5253(weekday=5, startingMonth=month, **options))


ELECTIONS = dates("1980-11-01", "48MS") + pd.offsets.Week(weekday=1)
RETAIL_YEARS = nearest_saturday(1, variation="nearest")
YEARS_NEAR_DECEMBER = nearest_saturday(12, variation="nearest")
CONSECUTIVE = {
    "yyyyqq": coded(lambda y, p: 100 * y + p, 4),
    "yyyyqq as text": coded("{}0{}".format, 4, start=3),
    "yyyyqq as floats": coded(lambda y, p: 100.0 * y + p, 4),
    "yyyyq": coded(lambda y, p: 10 * y + p, 4),
    "yyyyh": coded(lambda y, p: 10 * y + p, 2),
    "yyyyhh": coded(lambda y, p: 100 * y + p, 2, start=2),
    "hyyyy": coded(lambda y, p: 10_000 * p + y, 2),
    "yyyy.h": coded(lambda y, p: y + p / 10, 2),
    "yyyy.h as text": coded("{}.{}".format, 2),
    "yyyy.qq": coded(lambda y, p: y + p / 100, 4),
    "yyyy.mm": coded(lambda y, p: y + p / 100, 12, start=5),
    "yyyy.ww": coded(lambda y, p: y + p / 100, 53, start=48),
    "yyyymm": coded(lambda y, p: 100 * y + p, 12, start=5),
    "yyyymmm": coded(lambda y, p: 1000 * y + p, 12, start=5),
    "quarters as yyyymm": coded(lambda y, p: 100 * y + 3 * p, 4),
    "yyyyww": coded(lambda y, p: 100 * y + p, 53, start=48),
    "yyyymmdd": dates("2009-06-30", "QE").strftime("%Y%m%d").astype(int),
    "yyyyddd": dates("2009-12-25", "D").strftime("%Y%j").astype(int),
    "printed weeks": pd.period_range("2009-12-01", periods=T, freq="W-WED").astype(str),
    "elections": ELECTIONS,
    "years of 52 or 53 weeks": RETAIL_YEARS,
    "the same, around New Year": YEARS_NEAR_DECEMBER,
    "years of 52 weeks": dates("2001-01-06", "364D"),
    "quarters of 13 or 14 weeks": after_weeks("2005-01-29", [13] * 7 + [14] + [13] * 3),
    "months of 4, 4 and 5 weeks": after_weeks("2005-01-29", [4, 5, 4] * 3 + [4, 5]),
    "every 45 days": dates("2009-01-10", "45D"),
}


@pytest.mark.slow_except(kind=["yyyyqq", "yyyyh", "yyyy.h", "the same, around New Year"])
@pytest.mark.parametrize("kind", CONSECUTIVE)
def test_lags_events_and_trends_take_the_same_steps(kind):
    labels = list(CONSECUTIVE[kind])
    data = panel(labels, [labels[4], labels[7]])
    assert_allclose(
        coefficients(f"x2 + lag(x2) + {EVENT} + EntityTrends", data),
        on_dummies(positions=[4, 7], lag=True, trends=True),
    )


@pytest.mark.slow_except(name="CCE")
@EVERYWHERE
def test_trends_over_coded_quarters_in_every_model(name):
    found, expected = (
        coefficients("x2 + EntityTrends", panel(labels), name)
        for labels in (CONSECUTIVE["yyyyqq"], range(T))
    )
    assert_allclose(found, expected)


@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.parametrize("name", ["PanelIFE", "Dask"])
def test_dropped_rows_do_not_change_the_unit_of_a_code(name):
    spring_only = CLEAN.assign(x2=CLEAN.x2.where(CLEAN.k % 4 < 2))
    found, expected = (
        coefficients("x2 + EntityTrends", panel(labels, data=spring_only), name)
        for labels in (CONSECUTIVE["yyyyqq"], pd.period_range("2009Q1", periods=T, freq="Q"))
    )
    assert_allclose(found, expected)


@pytest.mark.slow_except(per_year=3)
@pytest.mark.parametrize(
    ("form", "per_year", "start"),
    [
        (lambda y, p: 10 * y + p, 3, 1),
        (lambda y, p: 100 * y + p, 6, 1),
        (lambda y, p: 100 * y + p, 26, 20),
        ("{}w{}".format, 52, 47),
        (lambda y, p: 100 * (y - 1920) + p, 12, 7),
    ],
)
def test_a_trend_warns_if_a_gap_may_be_only_the_turn_of_the_year(form, per_year, start):
    data = panel(coded(form, per_year, start))
    with pytest.warns(SpecificationWarning, match="how many periods a year has.*consecutive=True"):
        build("PCIFE", "x2 + EntityTrends", data)
    found = coefficients("x2 + EntityTrends", data, consecutive=True)
    assert_allclose(found, on_dummies(trends=True))


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        (CONSECUTIVE["yyyyqq"], CLEAN.k != 3),
        (pd.period_range("2009Q1", periods=T, freq="Q"), CLEAN.k % 4 != 3),
    ],
)
def test_a_trend_counts_a_period_that_is_surely_absent(labels, kept):
    found = coefficients("x2 + EntityTrends", panel(labels)[kept])
    assert_allclose(found, on_dummies(trends=True, data=CLEAN[kept]))


def periods(start, frequency):
    return pd.period_range(start, periods=T, freq=frequency)


DAY = pd.Timestamp
QUARTERS, FISCAL_QUARTERS = periods("2009Q1", "Q"), periods("2009Q1", "Q-JUN")
# The labels, an event, and the position of its period.
CERTAIN = {
    "text in Periods": (QUARTERS, "2010Q3", 6),
    "a code in Periods": (QUARTERS, 20103, 6),
    "a month in Periods": (QUARTERS, 201008, 6),
    "text in dates": (dates("2009", "QE"), "Q3 2010", 6),
    "a Period in text": (QUARTERS.strftime("Q%q %Y"), pd.Period("2010Q3"), 6),
    "a date in text": (QUARTERS.astype(str), DAY("2010-09-30 23:00"), 6),
    "a date in codes": (CONSECUTIVE["yyyyqq"], DAY("2010-08-15"), 6),
    "text in codes": (CONSECUTIVE["yyyyqq"], "2010q3", 6),
    "a date in halves": (CONSECUTIVE["yyyyh"], "15 Aug 2011", 5),
    "a quarter in years": (range(2005, 2017), "2010Q3", 5),
    "a year in quarters": (QUARTERS.astype(str), 2010, 4),
    "November, not two years": (periods("2010-05", "M").strftime("%b %Y"), "2010-11", 6),
    "a date in fiscal years": (periods("2002", "Y-JUN"), DAY("2005-03-15"), 3),
    "the first day of one": (periods("2002", "Y-JUN"), DAY("2005-07-01"), 4),
    "a fiscal year in its starts": (dates("2001-07", "12MS"), pd.Period("2005", "Y-JUN"), 3),
    "a fiscal quarter as it prints": (FISCAL_QUARTERS, "2010Q3", 6),
    "a calendar quarter in fiscal ones": (FISCAL_QUARTERS, pd.Period("2010Q1"), 6),
    "a day in weeks": (periods("2009-12-01", "W-WED"), DAY("2010-01-07"), 6),
    "a day in ISO weeks": (coded("{}-W{:02d}".format, 53, start=48), DAY("2010-01-03"), 5),
    "a week in its Mondays": (dates("2009-11-30", "W-MON"), pd.Period("2010-01-07", "W"), 5),
    "a Sunday in working days": (dates("2010-01-04", "B"), DAY("2010-01-10 15:00"), 5),
    "a year in elections": (ELECTIONS, 2000, 5),
    "a day in hours": (dates("2010-01-04 20:00", "h"), "2010-01-05", 4),
}


@pytest.mark.slow_except(kind=list(CERTAIN)[::3])
@pytest.mark.parametrize("kind", CERTAIN)
def test_an_event_whose_period_is_certain_gets_no_warning(kind):
    labels, event, position = CERTAIN[kind]
    found = coefficients(f"x2 + {EVENT}", panel(labels, [event]))
    assert_allclose(found, on_dummies(positions=[position]))


@pytest.mark.parametrize(
    ("labels", "event", "position"),
    [
        (FISCAL_QUARTERS, "2008Q3", -2),
        (FISCAL_QUARTERS.astype(str), pd.Period("2008Q3", "Q-JUN"), -2),
        (CONSECUTIVE["yyyyqq"], 200803, -2),
        (dates("2009-04-30", "ME"), DAY("2009-01-31"), -3),
        (dates("2010-01-04", "B"), DAY("2009-12-31"), -2),
        ([f"wave {k}" for k in range(5, 17)], "wave 3", -2),
    ],
)
def test_an_event_before_the_first_period(labels, event, position):
    labels = list(labels)
    data = panel(labels, [event]).assign(first=lambda d: d["first"].astype(object))
    data.loc[data.firm % 4 == 1, "first"] = labels[5]
    with pytest.warns(PifeWarning) as caught:
        names = build("PCIFE", "event(first)", data).fit("clustered").params.index
    assert names[-1] == f"event(first)[{T - 1 - position}]"
    assert not any(ASSUMED in str(warning.message) for warning in caught)


@pytest.mark.parametrize("write", [str, lambda quarter: quarter, lambda quarter: quarter.end_time])
def test_consecutive_periods_go_on_at_their_own_length_beyond_the_data(write):
    labels = [*QUARTERS[:4], *QUARTERS.shift(20)[4:]]
    data = panel([*map(write, labels)], [write(labels[5]), write(labels[-1] + 3)])
    with pytest.warns(SpecificationWarning, match="beyond the ends"):
        results = build("PCIFE", "event(first)", data, consecutive=True).fit("clustered")
    assert results.params.index[0] == f"event(first)[{-(T - 1 + 3)}]"


# The labels, an event, and the position of the period that is chosen.
OPEN = {
    "fiscal years by their start": (dates("2001-07", "12MS"), DAY("2005-03-15"), 4),
    "fiscal years by their end": (dates("2002-06", "12ME"), DAY("2005-09-15"), 4),
    "calendar years": (dates("2001", "YS"), "2005-09-15", 4),
    "months by their last working day": (dates("2005", "BME"), DAY("2005-07-31"), 6),
    "after an election": (ELECTIONS, DAY("2000-12-01"), 6),
    "before an election": (ELECTIONS, DAY("2000-10-01"), 5),
    "years of 52 or 53 weeks": (RETAIL_YEARS, DAY("2005-06-01"), 5),
    "a year with two labels": (YEARS_NEAR_DECEMBER, 2005, 3),
    "weeks": (dates("2010-01-04", "W-MON"), DAY("2010-02-03"), 5),
    "numbered weeks": (CONSECUTIVE["yyyyww"], DAY("2010-01-03"), 5),
    "quarters by their first month": (dates("2009", "QS").strftime("%Y-%m"), "2010-02-10", 5),
    "a fraction of a year": (range(2001, 2013), 2005.5, 5),
}


@pytest.mark.slow_except(kind=["fiscal years by their start", "after an election", "weeks"])
@pytest.mark.parametrize("kind", OPEN)
def test_an_assumed_period_is_named_and_its_label_settles_it(kind):
    labels, event, position = OPEN[kind]
    with pytest.warns(SpecificationWarning, match=ASSUMED) as caught:
        found = coefficients(f"x2 + {EVENT}", panel(labels, [event]))
    assert_allclose(found, on_dummies(positions=[position]))
    (warning,) = caught
    chosen = str(labels[position]).removesuffix(" 00:00:00")
    assert f"in period {chosen}." in str(warning.message).replace("'", "")
    stated = coefficients(f"x2 + {EVENT}", panel(labels, [labels[position - 1]]))
    assert_allclose(stated, on_dummies(positions=[position - 1]))


@pytest.mark.slow_except(name="PCIFE")
@EVERYWHERE
def test_one_warning_names_every_event_and_periods_settle_them(name):
    data = panel(dates("2001-07", "12MS"), [DAY("2005-03-15"), DAY("2008-09-01")])
    data = data.sort_values("first")
    # center() has the formula evaluated twice, and Dask evaluates it in each partition.
    terms = f"{'x2' if name == 'Dask' else 'center(x2)'} + {EVENT}"
    with pytest.warns(SpecificationWarning, match="2005-03-15 in .*2008-09-01 in") as caught:
        results = build(name, terms, data).fit("clustered")
    assert sum(ASSUMED in str(warning.message) for warning in caught) == 1
    if name != "Dask":
        assert_allclose(results.predict(data), results.fitted_values)
    found = coefficients(terms, data.assign(year=data.year.dt.to_period("Y-JUN")), name)
    assert_allclose(found, coefficients(terms, panel(range(T), [3, 7]), name))


@pytest.mark.parametrize(
    ("labels", "event", "message"),
    [
        (QUARTERS, 201003, "may be month or quarter 3 of 2010"),
        (periods("2010-01-04", "W"), 201002, "may be month or week 2 of 2010"),
        (CONSECUTIVE["yyyyqq"], 201007, "cannot be placed"),
        (QUARTERS, "03/04/2010", "cannot be placed"),
        (QUARTERS, "FY2010Q3", "cannot be placed"),
        ([f"FY{year}" for year in range(2001, 2013)], DAY("2005-03-15"), "cannot be placed"),
        (range(T), DAY("2005-03-15"), "cannot be placed"),
    ],
)
def test_an_event_with_several_readings_or_none_is_refused(labels, event, message):
    with pytest.raises(DataError, match=message):
        build("PCIFE", EVENT, panel(labels, [event]))


def printed(form):
    return lambda period: period.strftime(form)


def number(form):
    return lambda period: int(period.strftime(form))


def last_day(period):
    return period.end_time.normalize()


AS_DATES = [
    lambda period: period.start_time,
    last_day,
    lambda period: (period.start_time + pd.Timedelta(days=3)).date(),
    lambda period: period.start_time.strftime("%Y-%m-%d"),
    lambda period: last_day(period).strftime("%d %b %Y"),
    lambda period: int(last_day(period).strftime("%Y%m%d")),
]
AS_PERIODS = [lambda period: period, str]
AS_SPANS = {
    "Y": [*AS_PERIODS, number("%Y"), printed("%Y [YR%Y]")],
    "Q": [*AS_PERIODS, number("%Y%q"), number("%Y0%q"), printed("Q%q %Y"), printed("%Y:%q")],
    "M": [*AS_PERIODS, number("%Y%m"), printed("%b %Y"), printed("%Ym%m")],
    "W": [*AS_PERIODS, lambda period: period.start_time.strftime("%G-W%V")],
    "W-WED": AS_PERIODS,
    "Y-JUN": AS_PERIODS[:1],
    "Q-JAN": AS_PERIODS[:1],
}


@functools.cache
def expected(positions, lag, trends):
    return on_dummies(positions=positions, lag=lag, trends=trends)


@st.composite
def spellings(draw):
    """Return a calendar's labels, its events, their positions, and whether they are certain."""
    frequency = draw(st.sampled_from(list(AS_SPANS)))
    start = pd.Period(draw(st.dates(DAY("1960-01-01").date(), DAY("2030-01-01").date())), frequency)
    forms = st.sampled_from(AS_SPANS[frequency]) | st.sampled_from(AS_DATES)
    of_label, of_event = draw(forms), draw(forms)
    positions = draw(st.integers(3, 5)), draw(st.integers(6, 9))
    labels, events = [of_label(start + k) for k in range(T)], [start + k for k in positions]
    is_certain = of_label is of_event or of_label not in AS_DATES or of_event not in AS_DATES
    return labels, [of_event(event) for event in events], positions, is_certain


def check_spelling(spelling, lag, trends):
    labels, events, positions, is_certain = spelling
    terms = "x2" + " + lag(x2)" * lag + f" + {EVENT}" + " + EntityTrends" * trends
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=SpecificationWarning)
        try:
            found = coefficients(terms, panel(labels, events))
        except PifeError as error:
            # Only a code such as 201003 or 2010:3, whose unit is open, may be refused.
            assert "may be" in str(error)  # noqa: PT017
            return
    if any(ASSUMED in str(warning.message) for warning in caught):
        assert not is_certain
    else:
        assert_allclose(found, expected(positions, lag, trends), rtol=1e-6)


@settings(max_examples=12)
@given(spellings(), st.booleans(), st.booleans())
def test_a_few_spellings_of_a_calendar_and_its_events(spelling, lag, trends):
    check_spelling(spelling, lag, trends)


@pytest.mark.slow
@settings(max_examples=400)
@given(spellings(), st.booleans(), st.booleans())
def test_many_spellings_of_a_calendar_and_its_events(spelling, lag, trends):
    check_spelling(spelling, lag, trends)
