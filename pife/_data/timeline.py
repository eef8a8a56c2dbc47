"""Give a time to every period of a calendar, including those that the data lack.

A period's position is its number of steps from the first period. A time is a plain number or, for
dates, the milliseconds since 1970 on the local clock, which a float holds exactly in any year.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._typing import Floats, Ints

DAY = 86_400_000.0
YEAR = 365.25 * DAY


@dataclass(frozen=True)
class Timeline:
    """The increasing `times` of the periods at `positions`, continued at an even pace."""

    positions: Ints
    times: Floats

    @cached_property
    def period_length(self) -> float:
        """The shortest step if it divides the others, and otherwise the average step."""
        lengths = np.diff(self.times) / np.diff(self.positions)
        if not lengths.any():
            return 1.0
        shortest = lengths[lengths > 0].min()
        return float(lengths.mean() if (lengths % shortest).any() else shortest)

    def at(self, positions: Floats) -> Floats:
        """Return the times of any whole positions."""
        outside = positions - positions.clip(0, self.positions[-1])
        inside = np.interp(positions, self.positions, self.times)
        return np.asarray(inside + outside * self.period_length)

    def first_from(self, times: Floats) -> Floats:
        """Return the position of the first period at or after each time, found by bisection."""
        reach = np.ceil(2 * np.abs(times - self.times[0]) / self.period_length) + 4
        before, after = -reach, self.positions[-1] + reach
        for _ in range(int(np.log2((after - before).max(initial=1))) + 1):
            middle = np.ceil((before + after) / 2)
            reached = self.at(middle) >= times
            before, after = np.where(reached, before, middle), np.where(reached, middle, after)
        return np.asarray(after)

    def _nearest_known(self, positions: Floats) -> tuple[Floats, Ints]:
        """Return the time of the latest period in the data (or the first), and the steps since."""
        known = (np.searchsorted(self.positions, positions, side="right") - 1).clip(min=0)
        return self.times[known], (positions - self.positions[known]).astype(np.int64)


@dataclass(frozen=True)
class _Monthly(Timeline):
    """Periods that are `months` apart, on the same day of the month or on its last day."""

    months: int

    @cached_property
    def period_length(self) -> float:
        return self.months * YEAR / 12

    def at(self, positions: Floats) -> Floats:
        times, steps = self._nearest_known(positions)
        month = month_of(times)
        shifted = month + steps * self.months
        day = times // DAY * DAY - start_of_month(month)
        last_day = start_of_month(shifted + 1) - DAY
        if _are_month_ends(self.times):
            return last_day + times % DAY
        return np.asarray(np.minimum(start_of_month(shifted) + day, last_day) + times % DAY)


class _WorkingDays(Timeline):
    """Periods that run from Monday to Friday."""

    @cached_property
    def period_length(self) -> float:
        return 7 / 5 * DAY

    def at(self, positions: Floats) -> Floats:
        times, steps = self._nearest_known(positions)
        return np.asarray(np.busday_offset(_days(times), steps).astype(float) * DAY + times % DAY)


def timeline_of_dates(positions: Ints, times: Floats) -> Timeline:
    """Continue dates in months or in working days if they follow those, and otherwise evenly.

    Under ``consecutive=True`` one step may cover several such periods.
    """
    steps, days = np.diff(positions), _days(times)
    if not len(steps):
        return _Monthly(positions, times, 12)
    months = np.diff(month_of(times)) / steps
    # Dates four weeks apart can fall in successive months for a year.
    even_in_days = np.ptp(np.diff(times) / steps) == 0
    same_day = np.ptp(times - start_of_month(month_of(times))) == 0 or _are_month_ends(times)
    fewest = int(months.min())
    if fewest >= 1 and not (months % fewest).any() and (same_day or not even_in_days):
        return _Monthly(positions, times, fewest)
    if np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) / steps).min() == 1:
        return _WorkingDays(positions, times)
    return Timeline(positions, times)


def month_of(times: Floats) -> Ints:
    """Return the month of each time, counted from January 1970."""
    return _days(times).astype("datetime64[M]").astype(np.int64)


def start_of_month(months: Ints) -> Floats:
    return np.asarray(months.astype("datetime64[M]").astype("datetime64[D]").astype(float) * DAY)


def _days(times: Floats) -> np.ndarray:
    return (times // DAY).astype(np.int64).astype("datetime64[D]")


def _are_month_ends(times: Floats) -> bool:
    return bool((month_of(times + DAY) > month_of(times)).all())
