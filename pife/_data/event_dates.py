"""Find the period in which each event of an event study takes effect.

The events need not be written as the periods are: an event may be a date in an annual panel, or
a year in a monthly one. Both are therefore first placed on a common numerical axis.
"""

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
# A date from this day of the month onwards counts as a month's end, or its last working day.
_END_OF_MONTH = 25


@dataclass(frozen=True)
class _Axis:
    """The positions of the calendar's `periods` and of the `events` on a common axis.

    An event that cannot be placed on it has the position NaN.
    """

    periods: Floats
    events: Floats


def ordinals_of_events(calendar: Calendar, events: pd.Index, step: int) -> Floats:
    """Return the ordinal of the period in which each of the distinct `events` takes effect.

    That is the first period at or after the event on the common axis. It may be absent from the
    data, or lie beyond either end of the calendar. The result is NaN for a value that cannot be
    read as a time. `step` is the difference between the ordinals of consecutive periods.
    """
    assert calendar.ordinals is not None
    ordinals, axis = calendar.ordinals, _common_axis(calendar, events)
    spacings = np.diff(axis.periods)
    period_length = spacings.min() if len(spacings) else 1.0
    next_period = np.searchsorted(axis.periods, axis.events).clip(max=len(ordinals) - 1)
    distance = axis.periods[next_period] - axis.events
    if not np.allclose(spacings / period_length, np.diff(ordinals) / step):
        # The ordinals skip weekends, or every gap in the calendar, so an event between two
        # periods takes effect in the later one.
        distance[(next_period > 0) & (distance > 0)] = 0
        period_length = spacings.mean()
    return np.asarray(ordinals[next_period] - step * np.floor(distance / period_length + 1e-9))


def _common_axis(calendar: Calendar, events: pd.Index) -> _Axis:
    """Choose the axis by whether the periods are dates, plain numbers or codes such as 2001Q3."""
    labels, events = _parse_iso_dates(calendar.labels), _parse_iso_dates(events)
    if labels.inferred_type in DATE_KINDS:
        return _axis_of_dates(labels, events)
    numbers, label_ordinals = _as_numbers(labels), read_ordinals(labels)
    if label_ordinals is None or not np.array_equal(label_ordinals, numbers):
        return _axis_of_codes(calendar, events, label_ordinals)
    if events.inferred_type not in DATE_KINDS:
        return _Axis(numbers, _as_numbers(events))
    are_years = numbers[0] > _EARLIEST_YEAR and numbers[-1] < _LATEST_YEAR
    return _Axis(numbers, np.array([date.year if are_years else np.nan for date in events], float))


def _parse_iso_dates(labels: pd.Index) -> pd.Index:
    """Read labels such as "2005-09-15" or 20050915 as dates, if all of them are."""
    texts = [spelling(label) for label in labels]
    if labels.inferred_type in DATE_KINDS or not all(map(_ISO_DAY.match, texts)):
        return labels
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return labels if dates.hasnans else dates


def _axis_of_dates(labels: pd.Index, events: pd.Index) -> _Axis:
    """Measure time in calendar months if no two periods share a month, and otherwise in days."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp(how="end").floor("s")
    periods = pd.DatetimeIndex(labels)
    pairs = zip(events, _as_numbers(events), strict=True)
    dates = pd.DatetimeIndex([_as_date(event, year, periods.tz) for event, year in pairs])
    periods = periods.tz_localize(None)
    months = [np.asarray(12 * t.year + t.month - 1, dtype=float) for t in (periods, dates)]
    spacings = np.diff(months[0])
    if not spacings.all():
        if periods.normalize().is_unique:
            periods, dates = periods.normalize(), dates.normalize()
        days = ((times - periods[0]) / pd.Timedelta(days=1) for times in (periods, dates))
        return _Axis(*(np.array(times, dtype=float) for times in days))
    if len(spacings) and periods.day.min() < _END_OF_MONTH:
        # Periods that are not dated at a month's end stand for calendar years, halves or quarters.
        period_length = math.gcd(12, *spacings.astype(int))
        months = [times // period_length for times in months]
    return _Axis(*months)


def _axis_of_codes(
    calendar: Calendar, events: pd.Index, label_ordinals: np.ndarray | None
) -> _Axis:
    """Measure time in period ordinals, for periods with labels such as 2001Q3.

    An event that is not one of the labels is parsed together with them, and is placed only if
    that leaves their spacing unchanged. `label_ordinals` are the ordinals that the labels
    themselves imply, which differ from the calendar's under ``consecutive=True``, for example.
    """
    labels = calendar.labels
    readable = label_ordinals is not None and (np.diff(label_ordinals) > 0).all()
    periods = np.asarray(label_ordinals if readable else calendar.ordinals, dtype=float)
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
        # If the event falls between two periods, it is unclear which of them contains it.
        return np.nan if distance % np.diff(periods).min() else float(periods[0] + distance)

    if events.inferred_type in DATE_KINDS:
        events = events.astype(str)
    return _Axis(periods, np.array([place(event) for event in events], dtype=float))


def _as_numbers(labels: pd.Index) -> Floats:
    if labels.inferred_type in DATE_KINDS:
        return np.full(len(labels), np.nan)
    return pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float, na_value=np.nan)


def _as_date(event: object, year: float, zone: Any) -> object:
    """Return the local time at which a year, a Period or a date starts; NaT for anything else.

    `year` is the event read as a number, or NaN, and `zone` is the time zone of the periods.
    """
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
