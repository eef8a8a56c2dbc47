"""Entities whose treatment ends or that are never seen before it, and the events in `predict`."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.exceptions import FormulaError, MissingValueWarning, SpecificationWarning
from tests.helpers.panels import MODELS, build, staggered

TERM = "event(first, window=(-2, 2))"
DATA = staggered(missing_share=0.04).sample(frac=1, random_state=0)
# Firms 4, 8, ... adopt in 2006, firms 1, 5, ... in 2009, and firms 3, 7, ... never.
HAS_ENDED = DATA.firm.isin([4, 5]) & (DATA.year > 2015)
WAYS = {
    "every row": DATA.year > 0,
    "the first row": DATA.year == DATA.groupby("firm").year.transform("min"),
    "one later row": DATA.year
    == DATA.year.where(DATA.year > 2013).groupby(DATA.firm).transform("min"),
    "from the event": DATA.year >= DATA["first"],
}


def as_text(years):
    return years.map("{:.0f}".format, na_action="ignore")


WRITINGS = {
    "years": lambda years: years,
    "dates": lambda years: pd.to_datetime(as_text(years), format="%Y"),
    "Periods": lambda years: pd.to_datetime(as_text(years), format="%Y").dt.to_period("Y"),
    "text": as_text,
}


def dated_where(rows, data=DATA):
    return data.assign(first=data["first"].where(rows))


def written(data, writing):
    write = WRITINGS[writing]
    return data.assign(year=write(data.year), first=write(data["first"]))


def only_warning(name, terms, data, **options):
    with pytest.warns(SpecificationWarning) as caught:
        build(name, terms, data, **options)
    (message,) = (str(w.message) for w in caught if not str(w.message).startswith("Dropped"))
    return message


def params(data, terms=TERM):
    return build("PCIFE", terms, data).fit("clustered").params


def on_dummies(data):
    """Regress y on the event dummies, and on a dummy for each firm and year."""
    since = (data.year - data["first"]).clip(-2, 2)
    design = [*(since == k for k in (-2, 0, 1, 2)), *map(pd.get_dummies, (data.firm, data.year))]
    return np.linalg.lstsq(np.column_stack(design).astype(float), data.y, rcond=None)[0][:4]


@pytest.mark.parametrize("way", WAYS)
def test_the_ways_to_give_a_date_agree_in_silence(way):
    assert_allclose(params(dated_where(WAYS[way])), on_dummies(DATA))


def test_entities_may_give_their_dates_in_different_ways():
    rows = np.choose(DATA.firm // 4 % len(WAYS), list(WAYS.values()))
    assert_allclose(params(dated_where(rows)), on_dummies(DATA))
    assert_allclose(params(dated_where(DATA.year != 2003)), on_dummies(DATA))


@pytest.mark.slow_except(name="PCIFE")
@pytest.mark.parametrize("name", [*MODELS, "Dask"])
@pytest.mark.parametrize("writing", WRITINGS)
def test_a_date_that_turns_missing_is_named(name, writing):
    message = only_warning(name, TERM, written(dated_where(~HAS_ENDED), writing))
    assert f"turns missing for 2 entities (4, 5), in {HAS_ENDED.sum()} rows of '{TERM}'" in message


@pytest.mark.parametrize(
    "terms", ["event(first, by_cohort=True)", f"{TERM} + {TERM}:v", f"{TERM} + event(first):w"]
)
def test_a_pause_is_named_once_however_the_term_is_used(terms):
    pause = (DATA.firm == 8) & DATA.year.between(2010, 2012)
    message = only_warning("PCIFE", terms, dated_where(WAYS["from the event"] & ~pause))
    assert message.count("1 entity (8)") == 1


def test_the_advice_on_a_date_that_turns_missing_works():
    data = dated_where(WAYS["from the event"] & ~HAS_ENDED).sort_values("year")
    ended = data["first"].isna() & data.groupby("firm")["first"].ffill().notna()
    assert_allclose(params(data[~ended]), on_dummies(DATA[~HAS_ENDED]))
    filled = data.assign(first=data.groupby("firm")["first"].transform("first"))
    assert_allclose(params(filled), on_dummies(DATA))


@pytest.mark.slow_except(name="PCIFE")
@pytest.mark.parametrize("name", [*MODELS, "Dask"])
@pytest.mark.parametrize("writing", WRITINGS)
def test_entities_with_no_row_before_their_event_are_named(name, writing):
    # Firm 3 is always treated, and firm 5 enters when it is already treated.
    data = DATA.assign(first=DATA["first"].mask(DATA.firm == 3, 1990)).query(
        "firm != 5 or year > 2011"
    )
    data["first"] = data.year.where(data.year >= data["first"]).groupby(data.firm).transform("min")
    message = only_warning(name, TERM, written(data, writing))
    assert "no row before the event for 2 entities (3, 5)" in message
    assert "code" not in message
    kept = data[data.firm.isin(data.firm[data.year < data["first"].fillna(np.inf)])]
    assert_allclose(params(kept), on_dummies(data.query("firm not in [3, 5]")))


def test_the_manuals_code_removes_both_kinds():
    page = (Path(__file__).parents[2] / "docs/reference/treatments.md").read_text(encoding="utf-8")
    code = page.partition("## Treatment histories")[2].split("```")[1].removeprefix("python")
    late = DATA.query("firm != 8 or year > 2007")
    variables = {"data": dated_where(WAYS["from the event"] & ~HAS_ENDED, late).sort_values("year")}
    exec(code, variables)
    assert_allclose(params(variables["data"]), on_dummies(DATA[~HAS_ENDED & (DATA.firm != 8)]))


@pytest.mark.slow_except(name="PCIFE")
@pytest.mark.parametrize("name", ["PCIFE", "Dask"])
def test_a_date_before_the_data_gives_one_warning(name):
    message = only_warning(name, TERM, DATA.assign(first=DATA["first"].mask(DATA.firm == 7, 1990)))
    assert "1 entity (7)" in message
    assert "takes '1990' as real" in message


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.parametrize("name", ["PanelIFE", "Dask"])
def test_only_the_rows_of_the_sample_count(name):
    ended, early = dated_where(~HAS_ENDED), DATA["first"].mask(DATA.firm == 7, 1990)
    build(name, TERM, ended.assign(y=DATA.y.mask(HAS_ENDED)))
    build(name, TERM, DATA.assign(first=early, z1=DATA.z1.mask(DATA.firm == 7)))
    late = DATA.assign(y=DATA.y.mask((DATA.firm == 4) & (DATA.year < 2006)))
    assert "before the event for 1 entity (4)" in only_warning(name, TERM, late)


@pytest.mark.slow_except(name="PanelIFE")
@pytest.mark.slow_except(writing="years")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("writing", WRITINGS)
@pytest.mark.parametrize("way", WAYS)
def test_predict_remembers_each_event(name, writing, way):
    data = written(dated_where(WAYS[way]), writing)
    results = pickle.loads(pickle.dumps(build(name, f"x1 + {TERM}", data).fit("clustered")))
    for rows in (data[DATA.year > 2016], data[DATA.year == 2004], data.drop(columns="first")):
        predicted = results.predict(rows)
        assert_allclose(predicted, results.fitted_values[predicted.index])


@pytest.mark.parametrize("term", ["event(first, by_cohort=True)", f"{TERM}:w"])
def test_cohorts_and_interactions_are_remembered_in_missing_cells(term):
    is_held_out = (DATA.firm < 5) & (DATA.year == 2012)
    data, new = DATA[~is_held_out], DATA[is_held_out]
    results = build("PCIFE", term, data).fit("clustered")
    assert_allclose(results.predict(new.drop(columns="first")), results.predict(new))


def effect_of(results, data):
    """Return each row's event-study effect, from the table."""
    since = (data.year - data["first"]).clip(-2, 2).fillna(-1)
    return results.event_study().estimate[since].to_numpy()


@pytest.mark.parametrize("writing", ["years", "dates"])
@pytest.mark.parametrize("never", [np.nan, 2011])
def test_another_date_is_a_counterfactual(writing, never):
    data = DATA.fillna({"first": never})
    results = build("PCIFE", TERM, written(data, writing)).fit()
    untreated = results.fitted_values - effect_of(results, data)
    later = data.assign(first=data["first"].fillna(2002) + 3)
    assert_allclose(results.predict(written(later, writing)), untreated + effect_of(results, later))
    assert_allclose(results.predict(written(data, writing).assign(first=np.inf)), untreated)
    one = written(data, writing).astype({"first": object})
    one.loc[one.firm == 4, "first"] = np.inf
    assert_allclose(results.predict(one), np.where(one.firm == 4, untreated, results.fitted_values))


@pytest.mark.parametrize("way", WAYS)
def test_removing_the_dates_gives_the_outcomes_without_treatment(way):
    data = dated_where(WAYS[way])
    results = build("PCIFE", TERM, data).fit()
    untreated = results.fitted_values - effect_of(results, DATA)
    assert_allclose(results.predict(data.assign(first=np.nan)), untreated)


def test_so_it_does_in_a_missing_cell_if_every_row_had_the_date():
    is_held_out = (DATA.firm < 5) & (DATA.year == 2012)
    results, new = build("PCIFE", TERM, DATA[~is_held_out]).fit(), DATA[is_held_out]
    untreated = results.predict(new) - effect_of(results, new)
    assert_allclose(results.predict(new.assign(first=np.nan)), untreated)


def test_a_new_entity_takes_its_event_from_its_rows():
    results = build("PanelIFE", TERM, DATA).fit()
    rows = DATA[DATA.firm.isin([3, 4])]
    new = dated_where(WAYS["the first row"], rows.assign(firm=rows.firm + 100))
    assert_allclose(results.predict(new), results.predict(rows))
    with pytest.raises(FormulaError, match="'first' is not a column"):
        results.predict(new.drop(columns="first"))
    with pytest.warns(SpecificationWarning, match=r"turns missing for 1 entity \(104\)"):
        results.predict(dated_where(~HAS_ENDED, rows.assign(firm=rows.firm + 100)))


def test_an_event_time_that_was_not_fitted_has_no_prediction():
    results = build("PCIFE", "event(first)", DATA).fit("clustered")
    rows = DATA[DATA.firm == 4].assign(first=2004)
    with pytest.warns(MissingValueWarning, match="no coefficient for the event time"):
        predicted = results.predict(rows)
    assert predicted.isna().tolist() == (rows.year > 2018).tolist()


def test_rows_of_another_period_do_not_move_the_event_times():
    results = build("PCIFE", f"x1 + {TERM}", DATA.query("year > 2001"), consecutive=True).fit()
    with pytest.warns(MissingValueWarning, match="x1 is missing"):
        predicted = results.predict(DATA.assign(x1=DATA.x1.mask(DATA.year == 2001)))
    assert_allclose(predicted.dropna(), results.fitted_values)
