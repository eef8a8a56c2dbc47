"""Say which dates a period's label, or an event, stands for.

A span is its first and last millisecond, as times of `pife._data.timeline`. The spans of n labels
are an array of shape (2, n).
"""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pife._data.labels import spelling
from pife._data.ordinals import EARLIEST_YEAR, LATEST_YEAR, WEEKS, YearParts, read_times
from pife._data.timeline import DAY, start_of_month
from pife._typing import Floats

ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d(?!/)")
_ISO_MONTH = re.compile(r"(\d{4})-(0[1-9]|1[0-2])")

Event = YearParts | pd.Period | pd.Timestamp | None


def read_events(events: pd.Index) -> list[Event]:
    """Read each event as a date, a Period or a part of a year; None if it names no dates."""
    texts = [spelling(event) for event in events]
    if not any(map(ISO_DAY.match, texts)):
        # Read together, 15/03/2005 shows that 01/04/2005 is in April.
        together = read_times(events)
        if together is not None and isinstance(together.dates, pd.DatetimeIndex):
            return list(together.dates)
    return [_read_event(event, text) for event, text in zip(events, texts, strict=True)]


def _read_event(event: object, text: str) -> Event:
    if isinstance(event, pd.Period):
        return event
    if ISO_DAY.match(text):
        try:
            date = pd.Timestamp(event if isinstance(event, datetime.date) else text)
        except ValueError:
            return None
        return date if EARLIEST_YEAR < date.year < LATEST_YEAR else None
    if month := _ISO_MONTH.fullmatch(text):
        # Alone, 2010-11 would be read as a span of two years.
        return YearParts(np.array([int(month[1])]), np.array([int(month[2])]), 12)
    times = read_times(pd.Index([text]))
    if times is None or times.dates is None:
        return None
    return times.dates if isinstance(times.dates, YearParts) else times.dates[0]


def span_of_event(event: Event, zone: Any) -> Floats:
    """Return an event's span (2,), on the clock of the time `zone`. A date spans its day."""
    if event is None:
        return np.full(2, np.nan)
    if isinstance(event, YearParts):
        return spans_of_parts(event)[:, 0]
    if isinstance(event, pd.Period):
        return spans_of_periods(pd.PeriodIndex([event]))[:, 0]
    time = local_time(event.tz_convert(zone) if zone and event.tz else event)
    return np.array([time, time if time % DAY else time + DAY - 1])


def local_time(date: pd.Timestamp) -> float:
    return float(date.tz_localize(None).to_datetime64().astype("datetime64[ms]").astype(np.int64))


def spans_of_periods(periods: pd.PeriodIndex) -> Floats:
    ends = periods.asfreq("ms", how="S"), periods.asfreq("ms", how="E")
    return np.array([[period.ordinal for period in end] for end in ends], dtype=float)


def spans_of_parts(parts: YearParts) -> Floats:
    """Return the spans of calendar years, their parts or ISO weeks; NaN if there is none such."""
    if parts.per_year == WEEKS:
        mondays = np.array(list(map(_monday, parts.year.tolist(), parts.part.tolist())))
        return np.array([mondays, mondays + 7 * DAY - 1])
    length = 12 // parts.per_year
    month = 12 * (parts.year - 1970) + length * (parts.part - 1)
    spans = np.array([start_of_month(month), start_of_month(month + length) - 1])
    return np.where(parts.part <= parts.per_year, spans, np.nan)


def _monday(year: int, week: int) -> float:
    try:
        return (datetime.date.fromisocalendar(year, week, 1) - datetime.date(1970, 1, 1)).days * DAY
    except ValueError:
        return np.nan
