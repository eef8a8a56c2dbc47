"""Convert time labels of any kind to period ordinals.

Period ordinals are integers that increase with time, and whose differences measure the time
between periods: 2001Q4, 2002Q1 and 2002Q3 could have the ordinals 4, 5 and 7. Their origin and
unit are arbitrary. Lags, event times and serial correlation are all measured in them.

Each parser takes the distinct labels and returns an ordinal for each, or None if the labels
leave the order ambiguous. A "part" is the number of a half, quarter, month or week within its
year, and `are_years` says that the column's name or the labels' prefix mentions years.
"""

import datetime
import itertools
import re

import numpy as np
import pandas as pd

from pife._typing import Ints

DATE_KINDS = {"datetime64", "datetime", "date", "period"}
_YEAR, _MONTH, _WEEK = r"(?P<year>\d{4}|\d\d)", "0?[1-9]|1[0-2]", r"0?[1-9]|[1-4]\d|5[0-3]"
_FISCAL = r"(?:[fca]y ?)?'?"
_WEEKS = 53
# Patterns such as 2001q3, h1-2001 and 2001m12, each with its number of parts per year.
_YEAR_AND_PART = [
    (rf"{_FISCAL}{_YEAR}[-_ :./]?q(?P<part>[1-4])", 4),
    (rf"q(?P<part>[1-4])[-_ :./]?{_FISCAL}{_YEAR}", 4),
    (rf"(?P<part>[1-4])q[-_ ]?{_FISCAL}{_YEAR}", 4),
    (rf"{_FISCAL}{_YEAR}[-_ :]?[hs](?P<part>[12])", 2),
    (rf"[hs](?P<part>[12])[-_ /]?{_FISCAL}{_YEAR}", 2),
    (rf"{_YEAR}[-_ :]?m(?P<part>{_MONTH})", 12),
    (rf"{_YEAR}[-_ :]?w(?P<part>{_WEEK})", _WEEKS),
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
# Sorted two-digit years with a gap as long as the first number cross the end of a century. With
# a gap only as long as the second they might, and so their order is ambiguous.
_CERTAIN_CENTURY_GAP, _POSSIBLE_CENTURY_GAP = 20, 3


def read_ordinals(labels: pd.Index) -> Ints | None:
    """Return the ordinal of each distinct label, or None if their order is ambiguous."""
    kind = labels.inferred_type
    are_years = bool(_MENTIONS_YEARS.search(str(labels.name)))
    if isinstance(labels, pd.PeriodIndex):
        return np.array([period.ordinal for period in labels])
    if kind in {"datetime64", "datetime", "date"}:
        zones = (
            {getattr(label, "tzinfo", None) for label in labels} if labels.dtype == object else {}
        )
        dates = pd.DatetimeIndex(pd.to_datetime(labels, utc=len(zones) > 1))
        # A parser that was given two-digit years puts 68 in 2068, and 69 in 1969.
        misread = dates.year.min() == 1969 and dates.year.max() == 2068
        return None if misread and dates.year.nunique() < 90 else _date_ordinals(dates)
    if kind in {"timedelta64", "timedelta"}:
        return pd.TimedeltaIndex(labels).as_unit("ns").to_numpy().astype(np.int64)
    if kind in {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}:
        return _number_ordinals(labels, are_years)
    return _text_ordinals(pd.Series([str(label).strip().lower() for label in labels]), are_years)


def common_step(ordinals: Ints) -> int | None:
    """Return the smallest difference between sorted ordinals; None unless it divides the others."""
    gaps = np.diff(ordinals)
    if not len(gaps):
        return 1
    return None if gaps.min() == 0 or (gaps % gaps.min()).any() else int(gaps.min())


def _number_ordinals(labels: pd.Index, are_years: bool) -> Ints | None:
    """Parse numeric labels, which may be fractional years or codes such as 2001.4."""
    numbers = labels.to_numpy(dtype=float)
    if not np.isfinite(numbers).all() or np.abs(numbers).max() >= 2**63:
        return None
    if (numbers == np.round(numbers)).all():
        return _integer_ordinals(labels.to_numpy().astype(np.int64), are_years)
    for base, parts_per_year in [(10, 4), (100, 12)]:
        # 2001.4 for a quarter, or 2001.12 for a month.
        year, part = np.divmod(np.round(numbers * base).astype(np.int64), base)
        on_grid = np.allclose(year + part / base, numbers, rtol=0, atol=5e-4)
        if on_grid and _are_years(year) and set(part) == set(range(1, parts_per_year + 1)):
            return np.asarray(year * parts_per_year + part)
    # Fractional years such as 2001.083 are rounded, so round each gap to a multiple of the
    # shortest, or of a thousandth of it if the gaps are not close to whole multiples.
    order = np.argsort(numbers)
    gaps = np.diff(numbers[order])
    multiples = gaps / gaps.min(initial=np.inf)
    if (np.abs(multiples - np.round(multiples)) > 0.15).any():
        multiples *= 1000
    ordinals = np.zeros(len(numbers), dtype=np.int64)
    ordinals[order[1:]] = np.cumsum(np.round(multiples))
    return ordinals


def _integer_ordinals(numbers: Ints, are_years: bool) -> Ints | None:
    """Parse integer labels, recognising codes such as 20014, 200112, 200153, 122001 and 20011231.

    Taken as plain numbers, those codes would show a gap in the calendar at each new year.
    """
    for base, parts_per_year in [(10, 4), (100, 12), (100, _WEEKS)]:
        year, part = np.divmod(numbers, base)
        if _are_years(year) and ((part >= 1) & (part <= parts_per_year)).all():
            return _part_ordinals(year, part, parts_per_year)
    part, year = np.divmod(numbers, 10_000)
    if _are_years(year) and ((part >= 1) & (part <= 12)).all():
        return _part_ordinals(year, part, 4 if part.max() <= 4 else 12)
    first, second = np.divmod(numbers, 100)
    if len(numbers) > 2 and ((first >= 0) & (first < 100) & ((first + 1) % 100 == second)).all():
        # School years, such as 9899 and 9900.
        return _unwrap_century(first)
    if ((numbers >= 18_000_101) & (numbers <= 22_001_231)).all():
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _date_ordinals(dates)
    surely_years = are_years and numbers.max() < 100
    if not surely_years and _may_cross_a_century(numbers):
        return None
    return _unwrap_century(numbers) if are_years else numbers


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


def _part_ordinals(year: Ints, part: Ints, parts_per_year: int) -> Ints:
    """Count the halves, quarters, months or weeks consecutively across years."""
    if parts_per_year != _WEEKS:
        return np.asarray(year * parts_per_year + part)
    years = range(year.min(), year.max() + 1)
    long_years = set(year[part == _WEEKS].tolist())
    # Where the ISO calendar has a 53rd week and the data do not, that week is a gap.
    lengths = [
        _WEEKS if y in long_years else datetime.date(y, 12, 28).isocalendar().week for y in years
    ]
    return np.asarray(np.cumsum([0, *lengths])[year - year.min()] + part)


def _date_ordinals(dates: pd.DatetimeIndex) -> Ints:
    """Count in months, working days, days or nanoseconds, whichever is the coarsest that fits."""
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    if len(np.unique(days)) < len(days):
        return dates.as_unit("ns").to_numpy(dtype="datetime64[ns]").astype(np.int64)
    day_numbers = days.astype(np.int64)
    months = days.astype("datetime64[M]").astype(np.int64)
    weekly = local.day_of_week.nunique() == 1 and local.day.nunique() > 1
    if len(np.unique(months)) == len(months) and not (weekly and common_step(np.sort(day_numbers))):
        return months
    if not weekly and np.is_busday(days).all():
        return np.asarray(np.busday_count(days.min(), days))
    return day_numbers


def _text_ordinals(text: pd.Series, are_years: bool) -> Ints | None:
    """Parse text as numbers, years with parts, spans of years, dates or numbered labels."""
    # The World Bank's DataBank writes 2001 [YR2001], and 2001Q1 [YR2001Q1].
    text = text.str.replace(r"\s*\[[^\]]+\]$", "", regex=True)
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all():
        # As text, "2001.10" may be October, which the number 2001.1 would misplace.
        if not text.str.fullmatch(rf"\d{{4}}\.({_MONTH})").all():
            return _number_ordinals(pd.Index(numbers), are_years) if numbers.is_unique else None
        year, part = text.str.split(".", expand=True).astype(int).to_numpy().T
        if part.max() > 9 or set(part) == {1, 2, 3, 4}:
            return _part_ordinals(year, part, 12 if part.max() > 9 else 4)
        return None
    for pattern, parts_per_year in _YEAR_AND_PART:
        if (found := _extract(text, pattern)) is not None:
            return _year_and_part_ordinals(found, parts_per_year)
    for numeral, digit in _ROMAN_QUARTERS.items():
        text = text.str.replace(rf"^(\d{{4}})[-:. ]{numeral}$", rf"\1:{digit}", regex=True)
    if (found := _extract(text, rf"{_YEAR}:(?P<part>{_WEEK})")) is not None:
        largest_part = found["part"].astype(int).max()
        return _year_and_part_ordinals(
            found, next(n for n in (2, 4, 12, _WEEKS) if largest_part <= n)
        )
    spans = _extract(text, rf"{_FISCAL}{_YEAR} ?[-/\u2013] ?(?P<end>\d\d|\d{{4}})")
    if spans is not None and _are_spans_of_years(spans):
        return _unwrap_century(np.asarray(spans["year"].astype(int)))
    readings = _ordinals_by_date_format(text)
    if readings:
        first = readings[0] - readings[0].min()
        agree = all((reading - reading.min() == first).all() for reading in readings)
        return first if agree else None
    if spans is not None and spans["year"].is_unique and (spans["year"].str.len() == 4).all():
        return np.asarray(spans["year"].astype(int))
    return _numbered_ordinals(text, are_years)


def _extract(text: pd.Series, pattern: str) -> pd.DataFrame | None:
    """Return the pattern's groups, if every label follows it."""
    if not re.fullmatch(pattern, text.iloc[0]):
        return None
    found = text.str.extract(f"^{pattern}$")
    return found if found.notna().to_numpy().all() else None


def _year_and_part_ordinals(found: pd.DataFrame, parts_per_year: int) -> Ints | None:
    """Convert the "year" and "part" groups of a matched pattern to ordinals."""
    year = _unwrap_century(np.asarray(found["year"].astype(int)))
    if year is None:
        return None
    if year.max() < 200:
        year = year + (2000 if year.max() < 50 else 1900)
    return _part_ordinals(year, np.asarray(found["part"].astype(int)), parts_per_year)


def _are_spans_of_years(spans: pd.DataFrame) -> bool:
    """Whether labels such as 2001-02 and 2002-03 are spans of two years, and not months."""
    return bool(((spans["end"].astype(int) - spans["year"].astype(int)) % 100 == 1).all())


def _numbered_ordinals(text: pd.Series, are_years: bool) -> Ints | None:
    """Read labels that differ in one number alone, such as "wave 7" or "FY05"."""
    found = _extract(text, r"(?P<before>\D*)(?P<number>\d{1,9})(?P<after>\D*)")
    if found is None or found["before"].nunique() > 1 or found["after"].nunique() > 1:
        return None
    numbers, before = found["number"].astype(int), found["before"].iloc[0]
    if before == "t-":
        return -np.asarray(numbers)
    are_years = are_years or bool(_MENTIONS_YEARS.search(before))
    return _integer_ordinals(np.asarray(numbers), are_years)


def _ordinals_by_date_format(text: pd.Series) -> list[Ints]:
    """Return one array of ordinals for each date format that parses all the labels."""
    readings: list[Ints] = []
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
        readings.append(_date_ordinals(pd.DatetimeIndex(dates)))
    return readings
