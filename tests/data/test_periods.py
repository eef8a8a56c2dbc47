"""Periods as people write them, and lags across gaps in the calendar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import DataError, MissingValueWarning
from tests.helpers.marks import drops_rows, ignore_few_clusters, ignore_leverage
from tests.helpers.panels import (
    FLAT,
    MODELS,
    assert_same,
    build,
    estimate,
    fit,
    flat_panel,
    make_panel,
    relabel,
)

FLAT_DATA = flat_panel(20, 10)
TERMS = "lag(x1) + x2:initial(w)"
YEARS = range(1995, 2005)
QUARTERS = pd.period_range("1998Q3", periods=10, freq="Q")
MONTHS = pd.period_range("1999-07", periods=10, freq="M")
OLD_MONTHS = pd.period_range("1968-07", periods=10, freq="M")
WEEKS = [day.isocalendar() for day in pd.date_range("2020-12-02", periods=10, freq="7D")]
SHORT_YEAR = [day.isocalendar() for day in pd.date_range("2018-12-02", periods=10, freq="7D")]
CONSECUTIVE = {
    "yy": [year % 100 for year in YEARS],
    "yy as text": [f"{year % 100:02d}" for year in YEARS],
    "FYyy": [f"FY{year % 100:02d}" for year in YEARS],
    "'yy": [f"'{year % 100:02d}" for year in YEARS],
    "every fifth yy": [year % 100 for year in range(1970, 2020, 5)],
    "yy/yy": [f"{year % 100:02d}/{(year + 1) % 100:02d}" for year in YEARS],
    "FYyyyy-yy": [f"FY{year}-{(year + 1) % 100:02d}" for year in YEARS],
    "yyyy-yy": [f"{year}-{(year + 1) % 100:02d}" for year in range(2001, 2011)],
    "DataBank": [f"{year} [YR{year}]" for year in YEARS],
    "DataBank quarters": [f"{q} [YR{q}]" for q in QUARTERS],
    "yyyy:q": [f"{q.year}:{q.quarter}" for q in QUARTERS],
    "yyyy:0q": [f"{q.year}:0{q.quarter}" for q in QUARTERS],
    "yy:q": [f"{q.year % 100:02d}:{q.quarter}" for q in QUARTERS],
    "roman": [f"{q.year}:{['I', 'II', 'III', 'IV'][q.quarter - 1]}" for q in QUARTERS],
    "yyyy.q": [q.year + q.quarter / 10 for q in QUARTERS],
    "yyyy.q as text": [f"{q.year}.{q.quarter}" for q in QUARTERS],
    "yyQq": QUARTERS.strftime("%yQ%q"),
    "qQyy": QUARTERS.strftime("%qQ%y"),
    "yyyy:mm": MONTHS.strftime("%Y:%m"),
    "Mon-yy": MONTHS.strftime("%b-%y"),
    "Mon-yy in the sixties": OLD_MONTHS.strftime("%b-%y"),
    "m/d/yy in the sixties": OLD_MONTHS.strftime("%m/15/%y"),
    "yyyyww": [100 * week.year + week.week for week in WEEKS],
    "yyyyww without a 53rd": [100 * week.year + week.week for week in SHORT_YEAR],
    "yyyy-Www": [f"{week.year}-W{week.week:02d}" for week in WEEKS],
    "mmyyyy": MONTHS.strftime("%m%Y").astype(int),
    "school years": [year % 100 * 100 + (year + 1) % 100 for year in YEARS],
    "t-k": [f"t-{k}" for k in range(10, 0, -1)],
}
HOLIDAY = pd.bdate_range("2021-06-28", periods=11).drop("2021-07-05")
CALENDARS_WITH_GAPS = {
    "a holiday": (HOLIDAY, "2021-07-06"),
    "annual, then biennial": (
        [*range(1993, 1998), *range(1999, 2008, 2)],
        "1999, 2001, 2003, 2005, 2007",
    ),
    "no 53rd week": ([*range(202048, 202053), *range(202101, 202106)], "202101"),
}
LAGGED = "y ~ lag(x1) + x2 + loadings(~ z1 + initial(x2))"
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


def relabelled(labels, name="year"):
    flat = FLAT_DATA.assign(year=np.asarray(labels)[FLAT_DATA.year - 2001]).sample(
        frac=1, random_state=0
    )
    return flat.rename(columns={"year": name})


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("kind", CONSECUTIVE)
def test_labels_in_their_true_order(kind):
    found = estimate("PanelIFE", TERMS, relabelled(CONSECUTIVE[kind]))
    assert_same(found, estimate("PanelIFE", TERMS, FLAT_DATA))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("labels", "name"),
    [
        (CONSECUTIVE["yy"], "t"),
        (MONTHS.strftime("%y%m").astype(int), "yearmonth"),
        (MONTHS.strftime("%y%m15").astype(int), "date"),
        (QUARTERS.strftime("%y%q").astype(int), "t"),
        ([*range(1995, 2000), *range(5)], "year"),
        (pd.to_datetime(OLD_MONTHS.strftime("%m/%d/%y"), format="%m/%d/%y"), "date"),
    ],
)
def test_labels_that_may_cross_a_century_are_refused_where_order_matters(labels, name):
    data = relabelled(labels, name)
    with pytest.raises(DataError, match="four digits"):
        build("CCE", TERMS, data, time=name)
    assert_same(estimate("CCE", "x1", data, time=name), estimate("CCE", "x1", FLAT_DATA))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    "labels", [[0, 1, 2, 3, 7, 14, 21, 30, 60, 90], range(0, 100, 10), range(90, 100)]
)
def test_small_numbers_that_are_not_such_years(labels):
    found = estimate("CCE", "x2:initial(w)", relabelled(labels, "day"), time="day")
    assert_same(found, estimate("CCE", "x2:initial(w)", FLAT_DATA))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(("one", "other"), [("2001Q1", "2001q1"), ("2001Q1", "2001-Q1")])
def test_one_period_written_in_two_ways(one, other):
    data = relabelled(QUARTERS.shift(5).astype(str))
    data["year"] = data.year.mask((data.year == one) & (data.firm > 10), other)
    with pytest.raises(DataError, match="are one period"):
        build("CCE", "x1", data)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("kind", ["FYyy", "Mon-yy", "qQyy"])
def test_categories_in_the_order_of_the_alphabet(kind):
    data = relabelled(CONSECUTIVE[kind])
    data["year"] = pd.Categorical(data.year, ordered=True)
    assert_same(estimate("PanelIFE", TERMS, data), estimate("PanelIFE", TERMS, FLAT_DATA))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", CALENDARS_WITH_GAPS)
@ignore_leverage
def test_a_lost_period_is_named_and_can_be_kept(name, kind):
    labels, lost = CALENDARS_WITH_GAPS[kind]
    data = relabelled(labels)
    with pytest.warns(MissingValueWarning, match=f"all of period {lost}.*consecutive=True"):
        build(name, "diff(x1)", data)
    found = estimate(name, TERMS, data, consecutive=True)
    assert_same(found, estimate(name, TERMS, FLAT_DATA))
    assert_allclose(found.augment().fitted.dropna(), found.fitted_values)
    with pytest.warns(MissingValueWarning, match="No prediction for 20 rows"):
        assert_allclose(found.predict(data).dropna(), found.fitted_values)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_consecutive_periods_keep_an_entitys_missing_cells():
    data = relabelled([1990, 1993, 1995, 2000, 2002, 2007, 2009, 2011, 2015, 2020]).drop(15)
    with pytest.raises(DataError, match=r"unevenly spaced.*consecutive=True"):
        build("PanelIFE", TERMS, data)
    assert_same(
        estimate("PanelIFE", TERMS, data, consecutive=True),
        estimate("PanelIFE", TERMS, FLAT_DATA.drop(15)),
    )


@pytest.mark.filterwarnings("ignore:Dropped")
def test_consecutive_periods_in_the_dynamic_correction():
    found, expected = (
        build("PCIFE", "x1", data, n_factors=1, consecutive=True).fit(bias_correction="dynamic")
        for data in (relabelled(HOLIDAY), FLAT_DATA)
    )
    assert_same(found, expected, rtol=1e-7)


@ignore_few_clusters
@drops_rows
@pytest.mark.parametrize("kind", ORDERED_PERIODS)
def test_period_labels(kind):
    data = make_panel(60, missing_share=0.05)
    flat, expected = relabel(data, "year", ORDERED_PERIODS[kind]), fit(data, LAGGED, n_basis=3)
    assert_same(fit(flat, LAGGED, n_basis=3, **FLAT), expected)
    results = fit(flat.set_index(["firm", "year"]), LAGGED, n_basis=3)
    assert_same(results.model.fit("driscoll-kraay"), expected.model.fit("driscoll-kraay"))
    assert_allclose(results.predict(flat).dropna(), results.fitted_values)


@ignore_few_clusters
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
