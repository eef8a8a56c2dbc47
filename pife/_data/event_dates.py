"""Find the period in which each event of an event study takes effect.

An event that is one of the labels takes effect in that period. Any other takes effect in the
period that holds its start or, if none does, in the next. That needs the dates that each period
spans. Periods, years and labels such as 2004Q3 give them, but a date does not: 1 July may be the
start, the middle or the end of its year. A period is then assumed, and the user is told which.

Events and periods may be written in different ways. A position is a number of steps from the
first period, and is NaN for an event that cannot be placed.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pife._data.labels import spelling
from pife._data.ordinals import DATE_KINDS, WEEKS, Times, YearParts, read_ordinals, read_times
from pife._data.periods import Calendar
from pife._data.spans import (
    ISO_DAY,
    Event,
    local_time,
    read_events,
    span_of_event,
    spans_of_parts,
    spans_of_periods,
)
from pife._data.timeline import DAY, YEAR, Timeline, month_of, start_of_month, timeline_of_dates
from pife._messages import show
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError

_ISO_WEEK = re.compile(r"\d{4}-?W\d\d")
_UNITS = {2: "half-year", 4: "quarter", 12: "month", WEEKS: "week"}
# A date from this day of the month onwards counts as a month's end, or its last working day.
_END_OF_MONTH = 25
_MOST_LISTED = 3


def ordinals_of_events(
    calendar: Calendar, events: pd.Index, step: int, assumed: dict[str, str] | None = None
) -> Floats:
    """Return the ordinal of the period in which each of the distinct `events` takes effect.

    That period may be absent from the data, or lie beyond either end of the calendar. The result
    is NaN for a value that cannot be placed. `step` is the difference between the ordinals of
    consecutive periods. Each event whose period the labels leave open is entered in `assumed`,
    with the period that was chosen.
    """
    assert calendar.ordinals is not None
    labels, known = calendar.labels, (calendar.ordinals - calendar.ordinals[0]) // step
    positions = _among_labels(labels, known, events)
    is_assumed = np.zeros(len(events), dtype=bool)
    times = read_times(labels)
    # An ordered categorical may put the periods in another order than their labels would.
    if times is not None and (np.diff(times.ordinals) > 0).all():
        for place in (_by_dates, _by_numbers, _by_ordinals):
            if (rest := np.isnan(positions)).any():
                positions[rest], is_assumed[rest] = place(labels, known, times, events[rest])
    if assumed is not None:
        for event, position in zip(events[is_assumed], positions[is_assumed], strict=True):
            assumed[_name(event)] = _name_period(labels, known, position)
    return np.asarray(calendar.ordinals[0] + step * positions)


def describe_assumed(assumed: Mapping[str, str]) -> str:
    """Word the warning about the events whose periods were `assumed`."""
    choices = [f"{event} in {period}" for event, period in sorted(assumed.items())]
    more = f", and {len(choices) - _MOST_LISTED:,} more" if len(choices) > _MOST_LISTED else ""
    return (
        "The time labels do not say which dates each period spans, so event() had to choose: it "
        f"puts {', '.join(choices[:_MOST_LISTED])}{more}. A wrong choice shifts the effects by a "
        "period. Give each event as the label of its first treated period, or make the periods "
        "pandas Periods, as with .dt.to_period('M'), or 'Y-JUN' for years that end in June."
    )


def _among_labels(labels: pd.Index, known: Ints, events: pd.Index) -> Floats:
    """Place the events that equal a label, or are spelled as one."""
    by_value = dict(zip(labels, known, strict=True))
    by_spelling = dict(zip(map(spelling, labels), known, strict=True))

    def place(event: object) -> float:
        if isinstance(event, pd.Period) and isinstance(labels, pd.PeriodIndex):
            # A fiscal quarter prints as a calendar quarter does, and spans other dates.
            return float(by_value.get(event, np.nan))
        return float(by_value.get(event, by_spelling.get(spelling(event), np.nan)))

    return np.array([place(event) for event in events], dtype=float)


def _by_dates(
    labels: pd.Index, known: Ints, times: Times, events: pd.Index
) -> tuple[Floats, Bools]:
    """Place the events that name dates; also say for which of them the period is assumed."""
    periods = _dated_periods(labels, known, times)
    if periods is None:
        return np.full(len(events), np.nan), np.zeros(len(events), dtype=bool)
    read = [periods.as_labelled(event) for event in read_events(events)]
    positions, is_assumed = periods.place(read)
    for j, event in enumerate(read):
        if not isinstance(event, YearParts) or event.code in {None, periods.code}:
            continue
        # A code such as 201003 may count its usual unit, months, or the unit of the periods.
        if periods.per_year in _UNITS and periods.per_year != event.per_year:
            own_unit = periods.as_labelled(replace(event, per_year=periods.per_year))
            other = periods.place([own_unit])[0][0]
            if not np.isnan(other) and other != positions[j]:
                raise DataError(
                    f"The event {spelling(events[j])} may be {_UNITS[event.per_year]} or "
                    f"{_UNITS[periods.per_year]} {event.part[0]} of {event.year[0]}. Write the "
                    f"events as the periods are written, such as {_name(labels[0])}, or with "
                    "their unit, such as '2010Q3', '2010-03' or '2010-W03'."
                )
    return positions, is_assumed


def _by_numbers(
    labels: pd.Index, known: Ints, times: Times, events: pd.Index
) -> tuple[Floats, Bools]:
    """Place numbers among periods that are plain numbers, in the first at or after each."""
    numbers, positions = _as_numbers(events), np.full(len(events), np.nan)
    if np.array_equal(times.ordinals, _as_numbers(labels)):
        usable = np.abs(numbers) < 2**53
        positions[usable] = Timeline(known, _as_numbers(labels)).first_from(numbers[usable])
    # Among years, 2005.5 may be a date in 2005, or a way to say "between 2005 and 2006".
    is_fraction = ~np.isnan(positions) & (np.floor(numbers) != numbers)
    return positions, is_fraction & (times.dates is not None)


def _by_ordinals(
    labels: pd.Index, known: Ints, times: Times, events: pd.Index
) -> tuple[Floats, Bools]:
    """Place events such as "wave 9" by parsing each together with the labels.

    That must leave the labels' spacing unchanged, and the event must not fall between periods.
    """
    gaps, are_text = np.diff(times.ordinals), labels.inferred_type == "string"
    timeline = Timeline(known, (times.ordinals - times.ordinals[0]).astype(float))

    def place(event: object) -> float:
        value = spelling(event) if are_text else _as_type_of(labels, event)
        if not len(gaps) or value is None:
            return np.nan
        together = read_ordinals(pd.Index([*labels, value], name=labels.name))
        if together is None or not np.array_equal(np.diff(together[:-1]), gaps):
            return np.nan
        distance = together[-1] - together[0]
        return np.nan if distance % gaps.min() else timeline.first_from(np.array([distance]))[0]

    return np.array([place(event) for event in events], float), np.zeros(len(events), dtype=bool)


@dataclass(frozen=True)
class _Periods:
    """Periods whose labels say which dates they span, shape (2, T), at the `known` positions.

    `dates` is what the labels name, and `zone` their time zone.
    """

    labels: pd.Index
    known: Ints
    dates: YearParts | pd.PeriodIndex | pd.DatetimeIndex
    spans: Floats
    zone: Any = None

    @cached_property
    def starts(self) -> Timeline:
        return timeline_of_dates(self.known, self.spans[0])

    @cached_property
    def ends(self) -> Timeline:
        return timeline_of_dates(self.known, self.spans[1])

    @property
    def code(self) -> str | None:
        return self.dates.code if isinstance(self.dates, YearParts) else None

    @property
    def per_year(self) -> int:
        """The number of periods in a year, with `WEEKS` for weeks."""
        number = round(YEAR / self.starts.period_length)
        return WEEKS if number == WEEKS - 1 else number

    def as_labelled(self, event: Event) -> Event:
        """Read an event that is written like the labels in their unit and their fiscal year."""
        dates = self.dates
        if isinstance(dates, YearParts):
            if isinstance(event, YearParts) and event.code and event.code == dates.code:
                return replace(event, per_year=dates.per_year)
            if isinstance(event, pd.Period) and _unit(event) == {1: "Y", 4: "Q"}.get(
                dates.per_year
            ):
                return read_events(pd.Index([str(event)]))[0]
        is_quarter = isinstance(event, YearParts) and event.per_year == 4 and event.part[0] <= 4
        if is_quarter and isinstance(dates, pd.PeriodIndex) and _unit(dates) == "Q":
            assert isinstance(event, YearParts)
            frequency = dates.freqstr.lstrip("0123456789")
            return pd.Period(f"{event.year[0]}Q{event.part[0]}", frequency)
        return event

    def place(self, events: Iterable[Event]) -> tuple[Floats, Bools]:
        """Return the events' positions, and which of them are assumed."""
        spans = np.array([span_of_event(event, self.zone) for event in events]).T
        dated = ~np.isnan(spans[0])
        positions, is_assumed = np.full(len(dated), np.nan), np.zeros(len(dated), dtype=bool)
        if dated.any():
            positions[dated], is_assumed[dated] = self._place(*spans[:, dated])
        return positions, is_assumed

    def _place(self, start: Floats, end: Floats) -> tuple[Floats, Bools]:
        positions = self.ends.first_from(start)
        if not isinstance(self.dates, YearParts) or self.dates.per_year == 1:
            return positions, np.zeros(len(start), dtype=bool)
        own_start = self.starts.at(positions)
        # The months 2010-01 and 2010-04 may stand for quarters, which would hold February.
        is_assumed = end < own_start
        if self.dates.per_year == WEEKS and not _ISO_WEEK.fullmatch(spelling(self.labels[0])):
            # Weeks are numbered in several ways, so only an event that is such a week is certain.
            is_assumed |= (start != own_start) | (end != self.ends.at(positions))
        return positions, is_assumed


class _Dates(_Periods):
    """Periods that are labelled by one date or time each, which leaves their spans open."""

    def _place(self, start: Floats, end: Floats) -> tuple[Floats, Bools]:
        if not (self.spans[0] % DAY).any():
            start = start // DAY * DAY
        positions = self.starts.first_from(start)
        # An event such as 2020Q3 names the first period that is dated within it.
        is_named = (self.starts.at(positions) <= end) & ~self._drift_across(start, end)
        by_month = self._by_month(start)
        return positions if by_month is None else np.where(is_named, positions, by_month), ~is_named

    def _drift_across(self, start: Floats, end: Floats) -> Bools:
        """Mark events as long as a period, if the labels do not fall one in each such span.

        Years that end on the Saturday nearest 31 December have two labels in 2005, and none in
        2002, so the year of a label does not name its period.
        """
        lengths, drifts = month_of(end + 1) - month_of(start), np.zeros(len(start), dtype=bool)
        for j in np.flatnonzero(lengths * self.per_year == 12):
            spans = (month_of(self.spans[0]) - month_of(start[j : j + 1])) // lengths[j]
            drifts[j] = (np.diff(spans) < np.diff(self.known)).any() or (
                (np.diff(spans) > 1) & (np.diff(self.spans[0]) < 1.5 * (end[j] - start[j]))
            ).any()
        return drifts

    def _by_month(self, start: Floats) -> Floats | None:
        """Assume periods of whole months; None if the labels are dates of observation instead."""
        months = month_of(self.spans[0])
        gaps, days = np.diff(months), (self.spans[0] - start_of_month(months)) // DAY + 1
        if not len(gaps) or not gaps.all() or (gaps % gaps.min()).any():
            return None
        if gaps.min() > 12 and days.max() > 1:
            # An election cannot be affected by what happens later in its year.
            return None
        # Periods that are not dated at a month's end stand for calendar years, halves or quarters.
        length = math.gcd(12, *gaps) if days.min() < _END_OF_MONTH else 1
        timeline = Timeline(self.known, (months // length).astype(float))
        return timeline.first_from((month_of(start) // length).astype(float))


def _dated_periods(labels: pd.Index, known: Ints, times: Times) -> _Periods | None:
    """Return the periods with their dates, or None if the labels name none."""
    dates = times.dates
    if dates is None:
        return None
    if not isinstance(dates, pd.DatetimeIndex):
        spans = spans_of_parts(dates) if isinstance(dates, YearParts) else spans_of_periods(dates)
        return None if np.isnan(spans).any() else _Periods(labels, known, dates, spans)
    stamps = list(dates)
    if labels.inferred_type == "string" and all(ISO_DAY.match(label) for label in labels):
        # The ordinals of text with an offset from UTC are in UTC, and its days are local.
        stamps = [pd.Timestamp(label.split("[")[0]) for label in labels]
    # The clock goes back an hour each autumn.
    starts = np.maximum.accumulate([local_time(stamp) for stamp in stamps])
    days = starts // DAY * DAY
    if not np.diff(days).all():
        return _Dates(labels, known, dates, np.array([starts, starts]), stamps[0].tz)
    are_daily = len(days) > 1 and np.median(np.diff(days)) == DAY
    kind = _Periods if are_daily else _Dates
    return kind(labels, known, dates, np.array([days, days + DAY - 1]), stamps[0].tz)


def _unit(periods: pd.Period | pd.PeriodIndex) -> str:
    """Return the unit of Periods without their fiscal year's end: "Q" for "Q-JUN"."""
    return periods.freqstr.lstrip("0123456789").partition("-")[0]


def _as_numbers(labels: pd.Index) -> Floats:
    if labels.inferred_type in DATE_KINDS:
        return np.full(len(labels), np.nan)
    return pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float, na_value=np.nan)


def _as_type_of(labels: pd.Index, event: object) -> object:
    """Convert an event to a duration or a number, as the `labels` are; None if it is neither."""
    if labels.dtype.kind == "m":
        return event if isinstance(event, pd.Timedelta) else None
    number = _as_numbers(pd.Index([event]))[0]
    return None if labels.inferred_type in DATE_KINDS or np.isnan(number) else number


def _name(label: object) -> str:
    return show(label).removesuffix(" 00:00:00").removesuffix(".0")


def _name_period(labels: pd.Index, known: Ints, position: float) -> str:
    """Name a period by its label or, if the data lack it, by its distance from one."""
    nearest = int(np.abs(known - position).argmin())
    distance, name = int(position - known[nearest]), _name(labels[nearest])
    if not distance:
        return f"period {name}"
    return f"the period {abs(distance)} {'after' if distance > 0 else 'before'} {name}"
