"""The order and spacing of periods, whatever their labels look like."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._messages import listing
from pife._typing import Ints
from pife.exceptions import DataError

_YEAR_AND_PART = [
    (r"(?P<year>\d{4})[-_ :]?q(?P<part>[1-4])", 4),
    (r"q(?P<part>[1-4])[-_ /]?(?P<year>\d{4})", 4),
    (r"(?P<year>\d{4})[-_ :]?[hs](?P<part>[12])", 2),
    (r"(?P<year>\d{4})[-_ :]?m(?P<part>0?[1-9]|1[0-2])", 12),
]
_DATE_FORMATS = [
    "ISO8601",
    *("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%b-%y", "%Y %b", "%Y-%b", "%m/%Y", "%m-%Y"),
    *("%d%b%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"),
    *(
        separator.join([*order, year])
        for separator, order, year in itertools.product(
            "/.-", [("%d", "%m"), ("%m", "%d")], ["%Y", "%y"]
        )
    ),
]


@dataclass(frozen=True)
class Calendar:
    """Periods, in time order where that is known.

    `ticks` places each period on an integer clock, and is None where the labels do
    not give the order. `step` is the number of ticks in one period, and is None
    where the periods are unevenly spaced.
    """

    labels: pd.Index
    ticks: Ints | None
    step: int | None

    def subset(self, keep: Ints) -> Calendar:
        """Keep some periods, and the clock of them all."""
        ticks = None if self.ticks is None else self.ticks[keep]
        return Calendar(self.labels[keep], ticks, self.step)

    def require_order(self, purpose: str) -> Ints:
        """Return the ticks, or refuse `purpose` if the order is ambiguous."""
        if self.ticks is None:
            raise DataError(
                f"{purpose} needs the order of the periods, and their labels "
                f"({listing(self.labels)}) leave it ambiguous. Convert them with "
                "pd.to_datetime(..., format=...), or to integers or an ordered "
                "pd.Categorical."
            )
        return self.ticks

    def earlier(self, k: int, purpose: str) -> Ints:
        """Return the position of the period `k` steps before each; -1 in a gap."""
        ticks = self.require_order(purpose)
        if self.step is None:
            raise DataError(
                f"{purpose} needs the length of one period, and the periods "
                f"({listing(self.labels)}) are unevenly spaced. Number them 1, 2, 3, "
                "... or make them an ordered pd.Categorical of text."
            )
        return pd.Index(ticks).get_indexer(pd.Index(ticks - k * self.step))


def read_calendar(labels: pd.Index, ranks: Ints | None) -> tuple[Calendar, Ints]:
    """Order distinct `labels`; return their calendar and the sorting permutation.

    `ranks` are the codes of an ordered categorical, which decide the order of text.
    """
    ticks = _ticks(labels)
    if ranks is not None and (ticks is None or labels.inferred_type == "string"):
        same_order = ticks is not None and (np.argsort(ticks) == np.argsort(ranks)).all()
        if ticks is None or not same_order or _step(np.sort(ticks)) is None:
            order = np.argsort(ranks)
            return Calendar(labels[order], ranks[order].astype(np.int64), 1), order
    if ticks is None or len(np.unique(ticks)) < len(ticks):
        return Calendar(labels, None, None), np.arange(len(labels))
    order = np.argsort(ticks)
    return Calendar(labels[order], ticks[order], _step(ticks[order])), order


def _step(ticks: Ints) -> int | None:
    """Return the shortest gap, if every gap is a multiple of it."""
    gaps = np.diff(ticks)
    if not len(gaps):
        return 1
    return None if (gaps % gaps.min()).any() else int(gaps.min())


def _ticks(labels: pd.Index) -> Ints | None:
    kind = labels.inferred_type
    if isinstance(labels, pd.PeriodIndex):
        return np.array([period.ordinal for period in labels])
    if kind in {"datetime64", "datetime", "date"}:
        return _date_ticks(pd.DatetimeIndex(labels))
    if kind in {"timedelta64", "timedelta"}:
        return pd.TimedeltaIndex(labels).as_unit("ns").to_numpy().astype(np.int64)
    if kind in {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}:
        return _number_ticks(labels)
    return _text_ticks(pd.Series([str(label).strip().lower() for label in labels]))


def _number_ticks(labels: pd.Index) -> Ints | None:
    numbers = labels.to_numpy(dtype=float)
    if not np.isfinite(numbers).all():
        return None
    if (numbers == np.round(numbers)).all():
        return _integer_ticks(labels.to_numpy().astype(np.int64))
    # Fractional years such as 2001.083 are rounded, so snap each gap to the shortest.
    order = np.argsort(numbers)
    gaps = np.diff(numbers[order])
    multiples = gaps / gaps.min(initial=np.inf)
    if (np.abs(multiples - np.round(multiples)) > 0.15).any():
        multiples *= 1000
    ticks = np.zeros(len(numbers), dtype=np.int64)
    ticks[order[1:]] = np.cumsum(np.round(multiples))
    return ticks


def _integer_ticks(numbers: Ints) -> Ints:
    """Read 20014, 200112 and 20011231 as dates, so that a new year is not a gap."""
    for base, parts in [(10, 4), (100, 12)]:
        year, part = np.divmod(numbers, base)
        if ((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= parts)).all():
            return np.asarray(year * parts + part)
    if ((numbers >= 18_000_101) & (numbers <= 22_001_231)).all():
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _date_ticks(dates)
    return numbers


def _date_ticks(dates: pd.DatetimeIndex) -> Ints:
    """Count months, working days, days or nanoseconds: the coarsest that fits."""
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    if len(np.unique(days)) < len(days):
        return dates.as_unit("ns").to_numpy(dtype="datetime64[ns]").astype(np.int64)
    day_numbers = days.astype(np.int64)
    months = days.astype("datetime64[M]").astype(np.int64)
    weekly = local.day_of_week.nunique() == 1 and local.day.nunique() > 1
    if len(np.unique(months)) == len(months) and not (weekly and _step(np.sort(day_numbers))):
        return months
    if not weekly and np.is_busday(days).all():
        return np.asarray(np.busday_count(days.min(), days))
    return day_numbers


def _text_ticks(text: pd.Series) -> Ints | None:
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all():
        # As text, "2001.10" may be October, which the number 2001.1 would misplace.
        looks_monthly = text.str.fullmatch(r"\d{4}\.(0?[1-9]|1[0-2])").all()
        if not looks_monthly:
            return _number_ticks(pd.Index(numbers))
        year_and_month = text.str.split(".", expand=True).astype(int).to_numpy()
        if (year_and_month[:, 1] > 9).any():
            return np.asarray(year_and_month @ [12, 1])
        return None
    for pattern, parts in _YEAR_AND_PART:
        found = text.str.extract(f"^{pattern}$")
        if found.notna().to_numpy().all():
            return np.asarray(found["year"].astype(int) * parts + found["part"].astype(int))
    readings = _date_readings(text)
    if readings:
        first = readings[0] - readings[0].min()
        agree = all((reading - reading.min() == first).all() for reading in readings)
        return first if agree else None
    spans = text.str.extract(r"^(\d{4}) ?[-/\u2013] ?(?:\d{2}|\d{4})$")[0]
    if spans.notna().all():
        return np.asarray(spans.astype(int))
    numbered = text.str.extract(r"^(\D*)(\d{1,9})(\D*)$")
    if numbered[1].notna().all() and numbered[0].nunique() == numbered[2].nunique() == 1:
        return _integer_ticks(np.asarray(numbered[1].astype(int)))
    return None


def _date_readings(text: pd.Series) -> list[Ints]:
    """Return the ticks under every date format that reads all the labels."""
    readings = []
    for date_format in _DATE_FORMATS:
        dates = pd.to_datetime(text.str.upper(), format=date_format, errors="coerce", utc=True)
        if dates.notna().all():
            readings.append(_date_ticks(pd.DatetimeIndex(dates)))
    return readings
