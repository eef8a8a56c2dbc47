"""Place the dates of events on a panel's calendar, however either is written."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._data.labels import spelling
from pife._data.periods import Calendar
from pife._data.ticks import read_ticks
from pife._typing import Floats

_DATE_KINDS = {"datetime64", "datetime", "date", "period"}
_EARLIEST_YEAR, _LATEST_YEAR = 1700, 2250
# Month ends, and the last working days before them.
_END_OF_MONTH = 25


@dataclass(frozen=True)
class _Axis:
    """Where the calendar's `periods` and some `events` lie on one line; NaN if they do not."""

    periods: Floats
    events: Floats


def ticks_of_events(calendar: Calendar, events: pd.Index, step: int) -> Floats:
    """Return the tick of the period in which each of the distinct `events` takes effect.

    That period may be absent, or beyond the calendar's ends. It is NaN for what is no time at all.
    """
    assert calendar.ticks is not None
    ticks, axis = calendar.ticks, _common_axis(calendar, events)
    gaps = np.diff(axis.periods)
    length = gaps.min() if len(gaps) else 1.0
    after = np.searchsorted(axis.periods, axis.events).clip(max=len(ticks) - 1)
    distance = axis.periods[after] - axis.events
    if not np.allclose(gaps / length, np.diff(ticks) / step):
        # The clock passes over weekends, or over all gaps.
        distance[(after > 0) & (distance > 0)] = 0
        length = gaps.mean()
    return np.asarray(ticks[after] - step * np.floor(distance / length + 1e-9))


def _common_axis(calendar: Calendar, events: pd.Index) -> _Axis:
    labels, are_dates = calendar.labels, events.inferred_type in _DATE_KINDS
    if labels.inferred_type in _DATE_KINDS:
        return _among_dates(labels, events)
    numbers, own_ticks = _as_numbers(labels), read_ticks(labels)
    if own_ticks is None or not np.array_equal(own_ticks, numbers):
        return _among_codes(calendar, events, own_ticks)
    if not are_dates:
        return _Axis(numbers, _as_numbers(events))
    are_years = numbers[0] > _EARLIEST_YEAR and numbers[-1] < _LATEST_YEAR
    return _Axis(numbers, np.array([date.year if are_years else np.nan for date in events], float))


def _among_dates(labels: pd.Index, events: pd.Index) -> _Axis:
    """Count in months where each period has its own, and else in days."""
    periods = pd.DatetimeIndex(
        labels.to_timestamp(how="end") if isinstance(labels, pd.PeriodIndex) else labels
    ).tz_localize(None)
    years = _as_numbers(events)
    dates = pd.DatetimeIndex([_as_date(*pair) for pair in zip(events, years, strict=True)])
    months = [np.asarray(12 * times.year + times.month, dtype=float) for times in (periods, dates)]
    gaps = np.diff(months[0])
    if not gaps.all():
        if periods.normalize().is_unique:
            periods, dates = periods.normalize(), dates.normalize()
        days = ((times - periods[0]) / pd.Timedelta(days=1) for times in (periods, dates))
        return _Axis(*(np.array(times, dtype=float) for times in days))
    if len(gaps) and periods.day.min() < _END_OF_MONTH:
        # These labels are the periods' starts, so a date belongs to the one before it.
        months[1] = months[1] - np.where(np.isnan(years), gaps.min() - 1, 0)
    return _Axis(*months)


def _among_codes(calendar: Calendar, events: pd.Index, own_ticks: np.ndarray | None) -> _Axis:
    """Read each event as one more label, such as 2001Q3, if that leaves the others as they are."""
    labels = calendar.labels
    readable = own_ticks is not None and (np.diff(own_ticks) > 0).all()
    periods = np.asarray(own_ticks if readable else calendar.ticks, dtype=float)
    known = dict(zip(map(spelling, labels), periods, strict=True))

    def place(event: object) -> float:
        if spelling(event) in known:
            return float(known[spelling(event)])
        if not readable or isinstance(event, str) != (labels.inferred_type == "string"):
            return np.nan
        together = read_ticks(pd.Index([*labels, event], name=labels.name))
        if together is None or not np.array_equal(np.diff(together[:-1]), np.diff(periods)):
            return np.nan
        return float(periods[0] + together[-1] - together[0])

    if events.inferred_type in _DATE_KINDS:
        events = events.astype(str)
    return _Axis(periods, np.array([place(event) for event in events], dtype=float))


def _as_numbers(labels: pd.Index) -> Floats:
    if labels.inferred_type in _DATE_KINDS:
        return np.full(len(labels), np.nan)
    return pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float, na_value=np.nan)


def _as_date(event: object, year: float) -> object:
    """Return the start of a year, a Period or a date; NaT for anything else."""
    if not np.isnan(year):
        is_year = year.is_integer() and _EARLIEST_YEAR < year < _LATEST_YEAR
        return pd.Timestamp(year=int(year), month=1, day=1) if is_year else pd.NaT
    if not _EARLIEST_YEAR < getattr(event, "year", 2000) < _LATEST_YEAR:
        return pd.NaT
    if isinstance(event, pd.Period):
        return event.start_time
    date = pd.to_datetime(str(event), format="ISO8601", errors="coerce")
    return date if pd.isna(date) else date.tz_localize(None)
