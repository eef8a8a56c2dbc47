"""Place the dates of events on a panel's calendar, however either is written."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pife._data.labels import spelling
from pife._data.ordinals import DATE_KINDS, read_ordinals
from pife._data.periods import Calendar
from pife._typing import Floats

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d|\d{8}$")
_EARLIEST_YEAR, _LATEST_YEAR = 1700, 2250
# Month ends, and the last working days before them.
_END_OF_MONTH = 25


@dataclass(frozen=True)
class _Axis:
    """Where the calendar's `periods` and some `events` lie on one line; NaN if they do not."""

    periods: Floats
    events: Floats


def ordinals_of_events(calendar: Calendar, events: pd.Index, step: int) -> Floats:
    """Return the tick of the period in which each of the distinct `events` takes effect.

    That period may be absent, or beyond the calendar's ends. It is NaN for what is no time at all.
    """
    assert calendar.ordinals is not None
    ordinals, axis = calendar.ordinals, _common_axis(calendar, events)
    gaps = np.diff(axis.periods)
    length = gaps.min() if len(gaps) else 1.0
    after = np.searchsorted(axis.periods, axis.events).clip(max=len(ordinals) - 1)
    distance = axis.periods[after] - axis.events
    if not np.allclose(gaps / length, np.diff(ordinals) / step):
        # The clock passes over weekends, or over all gaps.
        distance[(after > 0) & (distance > 0)] = 0
        length = gaps.mean()
    return np.asarray(ordinals[after] - step * np.floor(distance / length + 1e-9))


def _common_axis(calendar: Calendar, events: pd.Index) -> _Axis:
    labels, events = _parsed(calendar.labels), _parsed(events)
    if labels.inferred_type in DATE_KINDS:
        return _among_dates(labels, events)
    numbers, own_ordinals = _as_numbers(labels), read_ordinals(labels)
    if own_ordinals is None or not np.array_equal(own_ordinals, numbers):
        return _among_codes(calendar, events, own_ordinals)
    if events.inferred_type not in DATE_KINDS:
        return _Axis(numbers, _as_numbers(events))
    are_years = numbers[0] > _EARLIEST_YEAR and numbers[-1] < _LATEST_YEAR
    return _Axis(numbers, np.array([date.year if are_years else np.nan for date in events], float))


def _parsed(labels: pd.Index) -> pd.Index:
    """Read labels such as "2005-09-15" or 20050915 as dates, if all of them are."""
    texts = [spelling(label) for label in labels]
    if labels.inferred_type in DATE_KINDS or not all(map(_ISO_DAY.match, texts)):
        return labels
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return labels if dates.hasnans else dates


def _among_dates(labels: pd.Index, events: pd.Index) -> _Axis:
    """Count in months where each period has its own, and else in days."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp(how="end").floor("s")
    periods = pd.DatetimeIndex(labels)
    pairs = zip(events, _as_numbers(events), strict=True)
    dates = pd.DatetimeIndex([_as_date(event, year, periods.tz) for event, year in pairs])
    periods = periods.tz_localize(None)
    months = [np.asarray(12 * t.year + t.month - 1, dtype=float) for t in (periods, dates)]
    gaps = np.diff(months[0])
    if not gaps.all():
        if periods.normalize().is_unique:
            periods, dates = periods.normalize(), dates.normalize()
        days = ((times - periods[0]) / pd.Timedelta(days=1) for times in (periods, dates))
        return _Axis(*(np.array(times, dtype=float) for times in days))
    if len(gaps) and periods.day.min() < _END_OF_MONTH:
        # Unless they end there, periods stand for the calendar's years, halves or quarters.
        length = math.gcd(12, *gaps.astype(int))
        months = [times // length for times in months]
    return _Axis(*months)


def _among_codes(calendar: Calendar, events: pd.Index, own_ordinals: np.ndarray | None) -> _Axis:
    """Read each event as one more label, such as 2001Q3, if that leaves the others as they are."""
    labels = calendar.labels
    readable = own_ordinals is not None and (np.diff(own_ordinals) > 0).all()
    periods = np.asarray(own_ordinals if readable else calendar.ordinals, dtype=float)
    known = dict(zip(map(spelling, labels), periods, strict=True))

    def place(event: object) -> float:
        if spelling(event) in known:
            return float(known[spelling(event)])
        if (
            len(labels) < 2
            or not readable
            or isinstance(event, str) != (labels.inferred_type == "string")
        ):
            return np.nan
        together = read_ordinals(pd.Index([*labels, event], name=labels.name))
        if together is None or not np.array_equal(np.diff(together[:-1]), np.diff(periods)):
            return np.nan
        distance = together[-1] - together[0]
        # Between two such labels, it is unclear which period holds the event.
        return np.nan if distance % np.diff(periods).min() else float(periods[0] + distance)

    if events.inferred_type in DATE_KINDS:
        events = events.astype(str)
    return _Axis(periods, np.array([place(event) for event in events], dtype=float))


def _as_numbers(labels: pd.Index) -> Floats:
    if labels.inferred_type in DATE_KINDS:
        return np.full(len(labels), np.nan)
    return pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float, na_value=np.nan)


def _as_date(event: object, year: float, zone: Any) -> object:
    """Return the local start of a year, a Period or a date; NaT for anything else."""
    if not np.isnan(year):
        is_year = year.is_integer() and _EARLIEST_YEAR < year < _LATEST_YEAR
        return pd.Timestamp(year=int(year), month=1, day=1) if is_year else pd.NaT
    if not _EARLIEST_YEAR < getattr(event, "year", 2000) < _LATEST_YEAR:
        return pd.NaT
    if isinstance(event, pd.Period):
        return event.start_time
    date = pd.to_datetime(str(event), format="ISO8601", errors="coerce")
    if pd.isna(date):
        return date
    return (date.tz_convert(zone) if zone and date.tz else date).tz_localize(None)
