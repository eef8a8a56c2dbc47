"""Evaluate the term ``event(first)``, which gives a dummy for each event time.

With g_i the period in which entity i is first treated, the event time of row (i, t) is t - g_i,
counted in periods. A cohort is the set of entities with the same g_i.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data.event_dates import ordinals_of_events
from pife._data.labels import plain_labels, positions_among, spelling
from pife._data.periods import Calendar
from pife._data.table import representative_rows, take, varies_within_entity
from pife._formula.event_time import NEVER, Cell, EventCoding
from pife._formula.functions import Categories
from pife._formula.rows import Rows, UnknownNameError
from pife._formula.treatment_histories import Events, IrregularHistories
from pife._formula.values import Values
from pife._messages import listing, show
from pife._options import flag, one_or_more
from pife._typing import Bools, Ints
from pife.exceptions import DataError, FormulaError

_CODE_FOR_NEVER = re.compile(r"0|-1|-?9{2,}")
# An event is taken for a code, and refused, if it lies outside the calendar by more than both
# this many periods and this many times the panel's length.
_FAR_IN_PERIODS, _FAR_IN_LENGTHS = 60, 3


def event(
    rows: Rows,
    text: str,
    first: Callable[[], Values],
    reference: Any = -1,
    window: Any = None,
    *,
    by_cohort: bool = False,
) -> Categories:
    """Return each row's `Cell`, its event time and optionally its cohort, as a category.

    `first` evaluates g_i, which is missing for an entity that is never treated. The `reference`
    event times get no dummy, and event times beyond the `window` are pooled with its nearer end.
    """
    coding, index = _read_options(text, reference, window), rows.table.index
    calendar = (rows.fitted or index).calendar
    step = calendar.require_step("event()")
    if rows.fitted is None:
        events = rows.learned.events[text] = _read_events(rows, text, first())
        period = index.time
    else:
        events = _events_for_prediction(rows, text, first)
        # A period that the fit lacks has no place in its calendar, and cannot be predicted.
        period = positions_among(calendar.labels, index.periods, "the fit")[index.time]
    rows.notes.gaps_in_event_time.extend(calendar.after_gaps(1, "event()"))

    treated = np.flatnonzero(events.is_treated[index.entity] & (period >= 0))
    event_ordinal = events.ordinals[index.entity[treated]]
    event_time = (calendar.require_order("event()")[period[treated]] - event_ordinal) // step
    low, high = coding.window
    event_time = event_time if low is None else np.maximum(event_time, low)
    event_time = event_time if high is None else np.minimum(event_time, high)
    cohorts = event_ordinal if flag("by_cohort", by_cohort) else np.zeros_like(event_ordinal)
    by_cell = pd.DataFrame({"cohort": cohorts, "time": event_time}).groupby(["cohort", "time"])
    cell_codes, pairs = by_cell.ngroup().to_numpy(), by_cell.size().index
    names = events.cohort_names
    cells = [
        Cell(int(cohort), int(time), names[cohort] if by_cohort else None) for cohort, time in pairs
    ]
    codes = np.zeros(len(index), dtype=np.intp)
    codes[treated] = cell_codes + 1
    levels = pd.Categorical.from_codes(codes, pd.Index([NEVER, *cells], dtype=object))
    return Categories(Values(pd.Series(levels, rows.labels)), coding)


def _read_options(text: str, reference: Any, window: Any) -> EventCoding:
    """Check the `reference` and `window` arguments of ``event``."""
    references = one_or_more(reference)
    if not references or not all(map(_is_whole, references)):
        raise FormulaError(
            f"The reference of {text!r} must be an event time such as -1, or a list of them."
        )
    ends = [None, None] if window is None else one_or_more(window)
    if len(ends) != 2 or not all(end is None or _is_whole(end) for end in ends):
        raise FormulaError(
            f"The window of {text!r} must be two event times, such as window=(-4, 5). None "
            "leaves an end open."
        )
    low, high = ends
    if (low is not None and low > min(*references, -1)) or (
        high is not None and high < max(*references, 0)
    ):
        raise FormulaError(
            f"The window of {text!r} must hold the reference and the event times -1 and 0, so "
            "that its ends do not mix rows from before and after the event. Widen it."
        )
    return EventCoding(references=tuple(sorted(set(map(int, references)))), window=(low, high))


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _read_events(rows: Rows, text: str, first: Values) -> Events:
    """Read each entity's event from whichever of its rows give the date."""
    index, column = rows.table.index, pd.Series(first.with_nans())
    calendar = (rows.fitted or index).calendar
    if column.dtype.kind == "b":
        raise DataError(f"{text!r} needs the period of each entity's event, not a flag.")
    column = column.mask(_is_infinite(first)).infer_objects()
    chosen, clash = representative_rows(column, index.entity, len(index.entities))
    if clash is not None:
        problem = varies_within_entity(first.column or text, index.entities[index.entity[clash]])
        raise DataError(
            f"{problem} event() needs the period in which each entity is first treated. From a "
            "dummy, make that with data.year.where(data.treated == 1).groupby(entity)"
            ".transform('min'), and drop any rows after the treatment ends."
        )
    codes, distinct = pd.factorize(take(column, chosen, index.entities))
    dates = plain_labels(pd.Index(distinct))
    ordinals, possible_codes = _checked_ordinals(rows, text, calendar, dates)
    return Events(
        is_treated=codes >= 0,
        ordinals=np.append(ordinals, 0)[codes],
        is_dated=column.notna().to_numpy(),
        cohort_names=_name_cohorts(calendar, dates, ordinals),
        possible_codes=possible_codes,
    )


def _is_infinite(first: Values) -> Bools:
    """Mark the rows that say "never treated" outright."""
    column = pd.Series(first.with_nans())
    if column.dtype.kind == "f" or column.dtype == object:
        return column.isin([np.inf]).to_numpy()
    return np.zeros(len(column), dtype=bool)


def _events_for_prediction(rows: Rows, text: str, first: Callable[[], Values]) -> Events:
    """Read the events of new rows. An entity keeps its fitted event unless they change it."""
    assert rows.fitted is not None
    index, fitted = rows.table.index, rows.learned.events[text]
    in_fit = positions_among(rows.fitted.entities, index.entities, "the fit")
    is_new = in_fit < 0
    try:
        given = first()
    except UnknownNameError:
        if is_new.any():
            raise
        return replace(
            fitted,
            is_treated=fitted.is_treated[in_fit],
            ordinals=fitted.ordinals[in_fit],
            is_dated=np.zeros(len(index), dtype=bool),
        )
    events = _read_events(rows, text, given)
    keeps_event = ~is_new & ~events.is_treated
    keeps_event[index.entity[_is_infinite(given)]] = False

    # A missing date stands for the fitted one only where the fit's own data left it missing too.
    # Otherwise the user has removed it, to predict the outcomes without treatment.
    keeps_event &= np.isin(in_fit, rows.fitted.entity[~fitted.is_dated])
    keeps_event[index.entity[np.append(fitted.is_dated, False)[rows.positions_in_fit()]]] = False
    of_new_entities = IrregularHistories.find({text: events}, index, is_new[index.entity])
    of_new_entities.report_turned_missing(index.entities)
    return replace(
        events,
        is_treated=np.where(keeps_event, fitted.is_treated[in_fit], events.is_treated),
        ordinals=np.where(keeps_event, fitted.ordinals[in_fit], events.ordinals),
        cohort_names=events.cohort_names | fitted.cohort_names,
    )


def _checked_ordinals(
    rows: Rows, text: str, calendar: Calendar, events: pd.Index
) -> tuple[Ints, frozenset[str]]:
    """Return the period ordinal of each event date, and the early dates that may be codes.

    Dates that cannot be placed, or that look like a code for "never treated", are refused. Late
    ones that only might be such a code are noted for a warning. Early ones join the warning about
    their entities, which have no row before the event.
    """
    assert calendar.ordinals is not None
    step, start, end = calendar.require_step("event()"), calendar.ordinals[0], calendar.ordinals[-1]
    ordinals = ordinals_of_events(calendar, events, step, rows.notes.assumed_periods)
    distance_outside = np.maximum(start - ordinals, ordinals - end)
    is_code = np.array([bool(_CODE_FOR_NEVER.fullmatch(spelling(e))) for e in events], dtype=bool)
    near = distance_outside <= max(_FAR_IN_PERIODS * step, _FAR_IN_LENGTHS * (end - start))
    refused = ~near | (is_code & (distance_outside > 0))
    if refused.any():
        labels = calendar.labels
        raise DataError(
            f"{text!r} has an event at {listing(events[refused])}, which cannot be placed among "
            f"the periods, {show(labels[0])} to {show(labels[-1])}. If it is a code for 'never', "
            "make it missing, as with first.mask(first == code). Otherwise write it as the "
            "periods are written, or make both pandas Periods."
        )
    doubtful = (distance_outside > 0) | (is_code & (distance_outside == 0))
    is_early = ordinals <= start
    if len(late := events[doubtful & ~is_early]):
        rows.notes.doubtful_events.setdefault(text, set()).update(map(spelling, late))
    return ordinals.astype(np.int64), frozenset(map(spelling, events[doubtful & is_early]))


def _name_cohorts(calendar: Calendar, events: pd.Index, ordinals: Ints) -> dict[int, str]:
    """Name each cohort by its period's label or, if the calendar lacks that, its event date."""
    assert calendar.ordinals is not None
    names = dict(zip(ordinals.tolist(), map(spelling, events), strict=True))
    return names | dict(zip(calendar.ordinals.tolist(), calendar.labels.astype(str), strict=True))
