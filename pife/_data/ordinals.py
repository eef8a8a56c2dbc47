"""Convert time labels of any kind to period ordinals.

Period ordinals are integers that increase with time, and whose differences measure the time
between periods: 2001Q4, 2002Q1 and 2002Q3 could have the ordinals 4, 5 and 7. Their origin and
unit are arbitrary. Lags, event times and serial correlation are all measured in them.

Each parser takes the distinct labels and returns their `Times`, or None if the labels leave the
order ambiguous. A "part" is the number of a half, quarter, month or week within its year, and
`are_years` says that the column's name or the labels' prefix mentions years.
"""

import datetime
import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._typing import Ints

DATE_KINDS = {"datetime64", "datetime", "date", "period"}
_YEAR, _MONTH, _WEEK = r"(?P<year>\d{4}|\d\d)", "0?[1-9]|1[0-2]", r"0?[1-9]|[1-4]\d|5[0-3]"
_FISCAL = r"(?:[fca]y ?)?'?"
WEEKS = 53
EARLIEST_YEAR, LATEST_YEAR = 1700, 2250
_DAYS_IN_A_MONTH = 365.25 / 12
# Years of 52 or 53 weeks, and their quarters and months, are this close to whole months.
_DAYS_FROM_WHOLE_MONTHS = 8
# For each way to write a year and a part without naming the unit, the fewest parts that a year
# is taken to have when the labels do not show one year turning into the next.
_USUAL_PARTS = {"yyyyp": 4, "yyyypp": 12, "yyyyppp": 12, "pyyyy": 4, "yyyy:p": 4, "yyyy.p": 4}
# Patterns such as 2001q3, h1-2001 and 2001m12, each with its number of parts per year.
_YEAR_AND_PART = [
    (rf"{_FISCAL}{_YEAR}[-_ :./]?q(?P<part>[1-4])", 4),
    (rf"q(?P<part>[1-4])[-_ :./]?{_FISCAL}{_YEAR}", 4),
    (rf"(?P<part>[1-4])q[-_ ]?{_FISCAL}{_YEAR}", 4),
    (rf"{_FISCAL}{_YEAR}[-_ :]?[hs](?P<part>[12])", 2),
    (rf"[hs](?P<part>[12])[-_ /]?{_FISCAL}{_YEAR}", 2),
    (rf"{_YEAR}[-_ :]?m(?P<part>{_MONTH})", 12),
    (rf"{_YEAR}[-_ :]?w(?P<part>{_WEEK})", WEEKS),
]
_ROMAN_QUARTERS = {"iv": "4", "iii": "3", "ii": "2", "i": "1"}
_DATE_FORMATS = [
    "ISO8601",
    *("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b", "%Y-%b", "%Y %B", "%m/%Y", "%m-%Y"),
    *("%b-%y", "%b %y", "%b%y", "%d-%b-%y", "%d%b%y"),
    *("%d%b%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"),
    *(
        separator.join([*order, year])
        for separator, order, year in itertools.product(
            "/.-", [("%d", "%m"), ("%m", "%d")], ["%Y", "%y"]
        )
    ),
]
_STARTS_A_DATE = re.compile(r"\d|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_MENTIONS_YEARS = re.compile(r"year|yr|^[fca]?y(?![a-z])|^'|jahr|ann[eéo]|año", re.IGNORECASE)
_MENTIONS_FISCAL_YEARS = re.compile(r"[fa]y")
_CALENDAR_YEAR_PREFIX = re.compile(r"(year|yr|c?y)?[ _]?")
# Sorted two-digit years with a gap as long as the first number cross the end of a century. With
# a gap only as long as the second they might, and so their order is ambiguous.
_CERTAIN_CENTURY_GAP, _POSSIBLE_CENTURY_GAP = 20, 3


@dataclass(frozen=True)
class YearParts:
    """Labels that name a `year` and a `part` of it, one of `per_year`; a whole year is 1 of 1.

    `code` is the way they are written, such as "yyyypp", if that does not name the unit.
    """

    year: Ints
    part: Ints
    per_year: int
    code: str | None = None


@dataclass(frozen=True)
class Times:
    """The `ordinals` of some labels, and the `dates` that they name, if they name any."""

    ordinals: Ints
    dates: YearParts | pd.PeriodIndex | pd.DatetimeIndex | None = None


def read_ordinals(labels: pd.Index) -> Ints | None:
    """Return the ordinal of each distinct label, or None if their order is ambiguous."""
    times = read_times(labels)
    return None if times is None else times.ordinals


def read_times(labels: pd.Index) -> Times | None:
    """Parse distinct labels of any type."""
    kind = labels.inferred_type
    are_years = bool(_MENTIONS_YEARS.search(str(labels.name)))
    if isinstance(labels, pd.PeriodIndex):
        return _period_times(labels)
    if kind in {"datetime64", "datetime", "date"}:
        zones = (
            {getattr(label, "tzinfo", None) for label in labels} if labels.dtype == object else {}
        )
        dates = pd.DatetimeIndex(pd.to_datetime(labels, utc=len(zones) > 1))
        # A parser that was given two-digit years puts 68 in 2068, and 69 in 1969.
        misread = dates.year.min() == 1969 and dates.year.max() == 2068
        return (
            None if misread and dates.year.nunique() < 90 else Times(_date_ordinals(dates), dates)
        )
    if kind in {"timedelta64", "timedelta"}:
        return Times(pd.TimedeltaIndex(labels).as_unit("ns").to_numpy().astype(np.int64))
    if kind in {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}:
        return _number_times(labels, are_years)
    return _text_times(pd.Series([str(label).strip().lower() for label in labels]), are_years)


def common_step(ordinals: Ints) -> int | None:
    """Return the smallest difference between sorted ordinals; None unless it divides the others."""
    gaps = np.diff(ordinals)
    if not len(gaps):
        return 1
    return None if gaps.min() == 0 or (gaps % gaps.min()).any() else int(gaps.min())


def after_doubtful_year_ends(labels: pd.Index, times: Times) -> list[object]:
    """Return the labels that follow a gap which may be only the turn of a year.

    From 20103 to 20111 a quarter is absent, unless the year has three terms. Such a gap runs from
    the highest part in the data to the first part of the next year, in codes that do not say how
    many parts a year has. Plain numbers are tried as codes such as 984 and 9812.
    """
    order, dates = np.argsort(times.ordinals), times.dates
    ordinals, readings = times.ordinals[order], []
    if isinstance(dates, YearParts) and (dates.code or dates.per_year == WEEKS):
        readings = [(dates.year[order], dates.part[order])]
    elif dates is None and labels.dtype.kind != "m" and ordinals[0] > 100:
        bases = () if _are_plain_years(ordinals) else (10, 100)
        readings = [np.divmod(ordinals, base) for base in bases]
    gaps = np.diff(ordinals)
    for year, part in readings:
        turns = (np.diff(year) == 1) & (part[:-1] == part.max()) & (part[1:] == part.min())
        if part.min() <= 1 < part.max() and (doubtful := turns & (gaps > gaps.min())).any():
            return list(labels[order[1:][doubtful]])
    return []


def _period_times(periods: pd.PeriodIndex) -> Times:
    return Times(np.array([period.ordinal for period in periods]), periods)


def _number_times(labels: pd.Index, are_years: bool) -> Times | None:
    """Parse numeric labels, which may be fractional years or codes such as 2001.4."""
    numbers = labels.to_numpy(dtype=float)
    if not np.isfinite(numbers).all() or np.abs(numbers).max() >= 2**63:
        return None
    if (numbers == np.round(numbers)).all():
        return _integer_times(labels.to_numpy().astype(np.int64), are_years)
    for base, most_parts in [(10, 4), (100, WEEKS)]:
        # 2001.4 for a quarter, or 2001.12 for a month.
        year, part = np.divmod(np.round(numbers * base).astype(np.int64), base)
        on_grid = np.allclose(year + part / base, numbers, rtol=0, atol=5e-4)
        if on_grid and _are_years(year) and part.max() <= most_parts and _are_parts(year, part):
            return _code_times(year, part, "yyyy.p")
    # Fractional years such as 2001.083 are rounded, so round each gap to a multiple of the
    # shortest, or of a thousandth of it if the gaps are not close to whole multiples.
    order = np.argsort(numbers)
    gaps = np.diff(numbers[order])
    multiples = gaps / gaps.min(initial=np.inf)
    if (np.abs(multiples - np.round(multiples)) > 0.15).any():
        multiples *= 1000
    ordinals = np.zeros(len(numbers), dtype=np.int64)
    ordinals[order[1:]] = np.cumsum(np.round(multiples))
    return Times(ordinals)


def _are_parts(year: Ints, part: Ints) -> bool:
    """Whether decimals count a year's parts: they fill a year, or start again at 1 in the next."""
    fill_a_year = set(part) in ({1, 2, 3, 4}, set(range(1, 13)))
    return bool(fill_a_year or (part.min() == 1 and np.ptp(year) > 0 and np.ptp(part) > 0))


def _integer_times(numbers: Ints, are_years: bool) -> Times | None:
    """Parse integer labels, recognising codes such as 20014, 200112, 200153, 122001 and 20011231.

    Taken as plain numbers, those codes would show a gap in the calendar at each new year.
    """
    for code, base, most_parts in [
        ("yyyyp", 10, 4),
        ("yyyypp", 100, WEEKS),
        ("yyyyppp", 1000, WEEKS),
    ]:
        year, part = np.divmod(numbers, base)
        if _are_years(year) and ((part >= 1) & (part <= most_parts)).all():
            return _code_times(year, part, code)
    part, year = np.divmod(numbers, 10_000)
    if _are_years(year) and ((part >= 1) & (part <= 12)).all():
        return _code_times(year, part, "pyyyy")
    first, second = np.divmod(numbers, 100)
    if len(numbers) > 2 and ((first >= 0) & (first < 100) & ((first + 1) % 100 == second)).all():
        # School years, such as 9899 and 9900.
        return _undated(_unwrap_century(first))
    for base, date_format in [(10_000, "%Y%m%d"), (1000, "%Y%j")]:
        if _are_years(numbers // base):
            dates = pd.to_datetime(numbers.astype(str), format=date_format, errors="coerce")
            if not dates.hasnans and (dates.year == numbers // base).all():
                return Times(_date_ordinals(dates), dates)
    if _are_plain_years(numbers):
        return Times(numbers, YearParts(numbers, np.ones_like(numbers), 1))
    surely_years = are_years and numbers.max() < 100
    if not surely_years and _may_cross_a_century(numbers):
        return None
    return _undated(_unwrap_century(numbers) if are_years else numbers)


def _undated(ordinals: Ints | None) -> Times | None:
    return None if ordinals is None else Times(ordinals)


def _are_plain_years(numbers: Ints) -> bool:
    return bool(((numbers > EARLIEST_YEAR) & (numbers < LATEST_YEAR)).all())


def _are_years(numbers: Ints) -> bool:
    return bool(((numbers >= 1800) & (numbers <= 2200)).all())


def _unwrap_century(years: Ints) -> Ints | None:
    """Put two-digit years such as 98, 99, 00, 01 in time order; None if that is ambiguous.

    If the sorted years have one gap that is clearly the longest, the years below it belong to
    the next century, and 100 is added to them. Years of more digits are returned unchanged.
    """
    short = (years >= 0) & (years < 100)
    if not short.all():
        # A column that mixes years such as 1998 and 99 is ambiguous.
        return None if short.any() and _are_years(years[~short]) else years
    distinct = np.unique(years)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    longest = int(np.argmax(gaps[:-1])) if len(distinct) > 1 else 0
    if gaps[longest] <= gaps[-1] or gaps[longest] < _POSSIBLE_CENTURY_GAP:
        return years
    if gaps[longest] < max(_CERTAIN_CENTURY_GAP, 2 * np.delete(gaps, longest).max()):
        return None
    return np.where(years <= distinct[longest], years + 100, years)


def _may_cross_a_century(numbers: Ints) -> bool:
    """Whether numbers not known to be years look like yy, yyq, yymm or yymmdd around 2000."""
    for base, parts_per_year in [(1, 0), (10, 4), (100, 12), (10_000, 1231)]:
        year, part = np.divmod(numbers, base)
        if (
            (year >= 0) & (year < 100) & (part >= min(parts_per_year, 1)) & (part <= parts_per_year)
        ).all():
            distinct = np.unique(year)
            gaps = np.diff(distinct, append=distinct[0] + 100)
            others = np.delete(gaps, np.argmax(gaps))
            evenly_spaced = len(others) > 0 and not (others % others.min()).any()
            if (
                evenly_spaced
                and gaps.max() >= max(_CERTAIN_CENTURY_GAP, 3 * others.max()) > gaps[-1]
            ):
                return True
    return False


def _code_times(year: Ints, part: Ints, code: str) -> Times:
    """Read codes that do not name their unit, such as 201004.

    They count halves, quarters, months or weeks, whichever is the longest that has room for the
    highest part. That takes labels from two years and two parts; others get the usual unit.
    """
    fewest = 2 if np.ptp(year) and np.ptp(part) else _USUAL_PARTS[code]
    per_year = next(n for n in (2, 4, 12, WEEKS) if n >= max(fewest, part.max()))
    return _part_times(YearParts(year, part, per_year, code))


def _part_times(parts: YearParts) -> Times:
    return Times(_part_ordinals(parts.year, parts.part, parts.per_year), parts)


def _part_ordinals(year: Ints, part: Ints, parts_per_year: int) -> Ints:
    """Count the halves, quarters, months or weeks consecutively across years."""
    if parts_per_year != WEEKS:
        return np.asarray(year * parts_per_year + part)
    years = range(year.min(), year.max() + 1)
    long_years = set(year[part == WEEKS].tolist())
    # Where the ISO calendar has a 53rd week and the data do not, that week is a gap.
    lengths = [
        WEEKS if y in long_years else datetime.date(y, 12, 28).isocalendar().week for y in years
    ]
    return np.asarray(np.cumsum([0, *lengths])[year - year.min()] + part)


def _date_ordinals(dates: pd.DatetimeIndex) -> Ints:
    """Count in months, working days, days or nanoseconds, whichever is the coarsest that fits."""
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    if len(np.unique(days)) < len(days):
        return dates.as_unit("ns").to_numpy(dtype="datetime64[ns]").astype(np.int64)
    day_numbers = days.astype(np.int64)
    weekly = local.day_of_week.nunique() == 1 and local.day.nunique() > 1
    if weekly and common_step(np.sort(day_numbers)):
        return day_numbers
    months = days.astype("datetime64[M]").astype(np.int64)
    month_gaps, day_gaps = (np.diff(np.sort(n)).astype(np.int64) for n in (months, day_numbers))
    if month_gaps.all() and len(set(month_gaps)) <= 1:
        return months
    if len(set(day_gaps)) == 1 and day_gaps[0] > 1:
        return day_numbers
    # A fiscal year that ends on the Saturday nearest 31 January ends in January or February, so
    # the months are counted in the gaps between the dates.
    whole_months = np.round(day_gaps / _DAYS_IN_A_MONTH).astype(np.int64)
    near = np.abs(day_gaps - whole_months * _DAYS_IN_A_MONTH) <= _DAYS_FROM_WHOLE_MONTHS
    if near.all() and whole_months.all() and (month_gaps.all() or day_gaps.min() >= 28):
        return np.asarray(np.cumsum([0, *whole_months])[day_numbers.argsort().argsort()])
    if month_gaps.all():
        return months
    if not weekly and np.is_busday(days).all():
        return np.asarray(np.busday_count(days.min(), days))
    return day_numbers


def _text_times(text: pd.Series, are_years: bool) -> Times | None:
    """Parse text as numbers, years with parts, spans of years, dates or numbered labels."""
    # The World Bank's DataBank writes 2001 [YR2001], and 2001Q1 [YR2001Q1].
    text = text.str.replace(r"\s*\[[^\]]+\]$", "", regex=True)
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all():
        # As text, "2001.10" may be October, which the number 2001.1 would misplace.
        if not text.str.fullmatch(rf"\d{{4}}\.({_MONTH})").all():
            return _number_times(pd.Index(numbers), are_years) if numbers.is_unique else None
        year, part = text.str.split(".", expand=True).astype(int).to_numpy().T
        if part.max() > 9 or (part.max() <= 4 and _are_parts(year, part)):
            return _code_times(year, part, "yyyy.p")
        return None
    if text.str.fullmatch(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d").all():
        return _week_times(text)
    for pattern, parts_per_year in _YEAR_AND_PART:
        if (found := _extract(text, pattern)) is not None:
            return _without_fiscal_dates(_year_and_part_times(found, parts_per_year), text)
    for numeral, digit in _ROMAN_QUARTERS.items():
        text = text.str.replace(rf"^(\d{{4}})[-:. ]{numeral}$", rf"\1:{digit}", regex=True)
    if (found := _extract(text, rf"{_YEAR}:(?P<part>{_WEEK})")) is not None:
        return _year_and_part_times(found, None)
    spans = _extract(text, rf"{_FISCAL}{_YEAR} ?[-/\u2013] ?(?P<end>\d\d|\d{{4}})")
    if spans is not None and _are_spans_of_years(spans):
        return _undated(_unwrap_century(np.asarray(spans["year"].astype(int))))
    if readings := _times_by_date_format(text):
        return _common_to(readings)
    if spans is not None and spans["year"].is_unique and (spans["year"].str.len() == 4).all():
        return Times(np.asarray(spans["year"].astype(int)))
    return _numbered_times(text, are_years)


def _week_times(text: pd.Series) -> Times | None:
    """Parse weeks as pandas prints them, such as 2001-01-01/2001-01-07."""
    ends = pd.DatetimeIndex(pd.to_datetime(text.str[11:], format="ISO8601", errors="coerce"))
    if ends.hasnans:
        return None
    weeks = ends.to_period(f"W-{ends[0].day_name()[:3].upper()}")
    return _period_times(weeks) if list(weeks.astype(str)) == list(text) else None


def _without_fiscal_dates(times: Times | None, text: pd.Series) -> Times | None:
    """Keep only the ordinals of labels such as FY2001Q3, which do not say when the year starts."""
    is_fiscal = text.str.contains(_MENTIONS_FISCAL_YEARS).any()
    return Times(times.ordinals) if times and is_fiscal else times


def _extract(text: pd.Series, pattern: str) -> pd.DataFrame | None:
    """Return the pattern's groups, if every label follows it."""
    if not re.fullmatch(pattern, text.iloc[0]):
        return None
    found = text.str.extract(f"^{pattern}$")
    return found if found.notna().to_numpy().all() else None


def _year_and_part_times(found: pd.DataFrame, parts_per_year: int | None) -> Times | None:
    """Convert the "year" and "part" groups of a matched pattern, which may not name the unit."""
    year = _unwrap_century(np.asarray(found["year"].astype(int)))
    if year is None:
        return None
    if year.max() < 200:
        year = year + (2000 if year.max() < 50 else 1900)
    part = np.asarray(found["part"].astype(int))
    if parts_per_year is None:
        return _code_times(year, part, "yyyy:p")
    return _part_times(YearParts(year, part, parts_per_year))


def _are_spans_of_years(spans: pd.DataFrame) -> bool:
    """Whether labels such as 2001-02 and 2002-03 are spans of two years, and not months."""
    return bool(((spans["end"].astype(int) - spans["year"].astype(int)) % 100 == 1).all())


def _numbered_times(text: pd.Series, are_years: bool) -> Times | None:
    """Read labels that differ in one number alone, such as "wave 7" or "FY05"."""
    found = _extract(text, r"(?P<before>\D*)(?P<number>\d{1,9})(?P<after>\D*)")
    if found is None or found["before"].nunique() > 1 or found["after"].nunique() > 1:
        return None
    numbers, before = found["number"].astype(int), found["before"].iloc[0]
    if before == "t-":
        return Times(-np.asarray(numbers))
    are_years = are_years or bool(_MENTIONS_YEARS.search(before))
    times = _integer_times(np.asarray(numbers), are_years)
    # FY2005 and "wave 2005" need not be the calendar year.
    names_dates = _CALENDAR_YEAR_PREFIX.fullmatch(before) and not found["after"].iloc[0]
    return times if times is None or names_dates else Times(times.ordinals)


def _times_by_date_format(text: pd.Series) -> list[Times]:
    """Return one reading for each date format that parses all the labels."""
    readings: list[Times] = []
    if not _STARTS_A_DATE.match(text.iloc[0]):
        return readings
    for date_format in _DATE_FORMATS:
        dates = pd.to_datetime(text.str.upper(), format=date_format, errors="coerce", utc=True)
        if dates.isna().any():
            continue
        if "%y" in date_format:
            years = _unwrap_century(np.asarray(dates.dt.year % 100))
            if years is None:
                return []
            # The parser itself puts 68 in 2068, and 69 in 1969.
            years = years + (2000 if years.max() < 69 else 1900)
            dates = pd.Series(
                [date + pd.DateOffset(year=int(y)) for date, y in zip(dates, years, strict=True)]
            )
        index = pd.DatetimeIndex(dates).tz_localize(None)
        has_day = text.str.len().max() > 7 if date_format == "ISO8601" else "%d" in date_format
        if has_day:
            readings.append(Times(_date_ordinals(index), index))
        else:
            year, month = np.array([index.year, index.month], dtype=np.int64)
            readings.append(_part_times(YearParts(year, month, 12)))
    return readings


def _common_to(readings: list[Times]) -> Times | None:
    """Return what the readings agree on: 01/07/2001 and 01/07/2002 have an order, but no dates."""
    first = readings[0]
    if any(np.ptp(reading.ordinals - first.ordinals) for reading in readings):
        return None
    if isinstance(first.dates, pd.DatetimeIndex):
        agree = all(first.dates.equals(reading.dates) for reading in readings)
    else:
        agree = all((reading.ordinals == first.ordinals).all() for reading in readings)
    return first if agree else Times(first.ordinals)
