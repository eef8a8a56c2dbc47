"""Read World Development Indicators from the World Bank's CSV downloads.

Each value is identified by three keys: its series (an indicator such as SP.DYN.LE00.IN), its
country and its year. The World Bank's DataBank lets each key run either down the rows, in a column
of codes, or across the header, as in "1990 [YR1990]" and "Population, total [SP.POP.TOTL]". Every
such arrangement is read.

The panel takes fertility, life expectancy and the young-age dependency ratio. If the ratio is not
given, it is computed from the shares of two age groups in the population:

    young = 100 * (share aged 0 to 14) / (share aged 15 to 64)
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._messages import listing, warn
from pife.datasets import _growth_sources as sources
from pife.datasets._csv_reader import NoHeaderError, Row, read_rows
from pife.datasets._input_files import InputFile
from pife.datasets._missing_data import describe_absent, describe_blank
from pife.exceptions import DataError, MissingValueWarning

_FERTILITY = "SP.DYN.TFRT.IN"
_LIFE = "SP.DYN.LE00.IN"
_YOUNG_DEPENDENCY = "SP.POP.DPND.YG"
_CHILDREN = "SP.POP.0014.TO.ZS"
_WORKING_AGE = "SP.POP.1564.TO.ZS"
_POPULATION = "SP.POP.TOTL"
# The largest plausible value of each series that is read as a number.
_LARGEST_VALUE = {
    _FERTILITY: 15,
    _LIFE: 120,
    _YOUNG_DEPENDENCY: 200,
    _CHILDREN: 100,
    _WORKING_AGE: 100,
}
# All the series that are read. Of the population, it matters only whether it is blank.
_SERIES = {*_LARGEST_VALUE, _POPULATION}
# Two copies of a value agree if they are this close. The World Bank's own exports of one number
# differ in their last digits, and so do the copies that spreadsheets save.
_RELATIVE_TOLERANCE = 1e-7

# For each key: the names that its column may have, in order of preference, and its code's form.
_KEY_COLUMN_NAMES = {
    "series": ("indicator code", "series code"),
    "country": ("country code",),
    "year": ("time code", "year code", "time", "year"),
}
_CODE_PATTERNS = {
    "series": re.compile(r"([a-z]\w*(?:\.\w+)+)", re.IGNORECASE),
    "country": re.compile("([a-z]{3})", re.IGNORECASE),
    "year": re.compile(r"(?:yr)?(\d{4})(?:[.,]0+)?", re.IGNORECASE),
}

# indicators[series][country, year] holds the value (NaN if blank) and its file and line.
Indicators = dict[str, dict[tuple[str, int], tuple[float, str]]]


def read_world_bank(files: Iterable[InputFile]) -> Indicators:
    """Return the indicators that the panel needs, merged from all the files.

    A file with no recognisable header is skipped if it is the World Bank's metadata, or was only
    found in a folder or a zip file. Otherwise it is an error.
    """
    indicators: Indicators = {}
    skipped = []
    for file in files:
        try:
            rows = read_rows(file.content, file.name, _ExportFormat())
        except NoHeaderError as error:
            if "metadata" in file.name.rpartition("/")[2].lower():
                continue
            if file.is_explicit:
                raise
            skipped.append(str(error))
        else:
            for row in rows:
                _add_row(row, indicators)
    has_ratio = _YOUNG_DEPENDENCY in indicators
    needed = [_FERTILITY, _LIFE, *([_YOUNG_DEPENDENCY] if has_ratio else [_CHILDREN, _WORKING_AGE])]
    if absent := [code for code in needed if code not in indicators]:
        raise DataError(
            f"No World Bank file holds {listing(absent)}. Download {_FERTILITY}, {_LIFE} and "
            f"{_YOUNG_DEPENDENCY} as CSV; {_CHILDREN} with {_WORKING_AGE} may stand for the "
            "last. " + " ".join(skipped[:3])
        )
    if not has_ratio and _POPULATION in indicators:
        needed.append(_POPULATION)
    return {code: indicators[code] for code in needed}


def world_bank_columns(indicators: Indicators, index: pd.MultiIndex) -> pd.DataFrame:
    """Return ``young``, ``fert`` and ``life`` at `index`, which holds ISO3 codes and years.

    Warn of the countries and years that are absent from an indicator, or wholly blank in it.
    """
    keys, series = list(index), pd.DataFrame(index=index)
    codes_by_problem: dict[str, list[str]] = {}
    for code, cells in indicators.items():
        series[code] = [cells[key][0] if key in cells else np.nan for key in keys]
        is_present = pd.Series([key in cells for key in keys], index, dtype=bool)
        problems = describe_absent(is_present, sources.NOT_IN_WORLD_BANK.split())
        problems += describe_blank(series[code][is_present], sources.BLANK_IN_WORLD_BANK.split())
        if problems:
            codes_by_problem.setdefault(", and ".join(problems), []).append(code)
    for text, codes in codes_by_problem.items():
        subject = codes[0] if len(codes) == 1 else f"Each of {', '.join(codes)}"
        warn(
            f"{subject} has {text}. Those values are left blank. If the export leaves them out "
            "or is cut short, download it with all countries and years.",
            MissingValueWarning,
        )
    if _YOUNG_DEPENDENCY not in indicators:
        # The World Bank's own ratio is blank where the total population is.
        one_or_blank = series.get(_POPULATION, 1)
        series[_YOUNG_DEPENDENCY] = 100 * series[_CHILDREN] / series[_WORKING_AGE] * one_or_blank
    return series[[_YOUNG_DEPENDENCY, _FERTILITY, _LIFE]].set_axis(
        ["young", "fert", "life"], axis=1
    )


def observed_country_years(indicators: Indicators) -> set[tuple[str, int]]:
    """Return the (country, year) pairs at which at least one indicator has a value."""
    cells = (item for indicator in indicators.values() for item in indicator.items())
    return {key for key, (value, _) in cells if not math.isnan(value)}


def _add_row(row: Row, indicators: Indicators) -> None:
    """Add a row's values to `indicators`, and refuse one that contradicts an earlier value."""
    for column, code, country, year in _keys_of_values(row):
        value, cells = _read_value(row, column, code), indicators.setdefault(code, {})
        previous, previous_location = cells.get((country, year), (math.nan, ""))
        if math.isnan(previous):
            cells[country, year] = value, row.location
        elif not math.isnan(value) and not math.isclose(
            value, previous, rel_tol=_RELATIVE_TOLERANCE
        ):
            raise DataError(
                f"{row.location} gives {code} for {country} in {year} a second time: {value}, "
                f"where {previous_location} has {previous}. Keep one vintage of each indicator."
            )


def _read_value(row: Row, column: str, code: str) -> float:
    """Return a cell's value, or NaN if it is blank. Any population is returned as one."""
    if code == _POPULATION:
        return math.nan if row.is_blank(column) else 1.0
    if (value := row.number(column, 0, _LARGEST_VALUE[code])) == 0:
        raise DataError(
            f"{row.location}, column {column!r}: {code} cannot be zero. If the value is missing, "
            "leave the cell blank."
        )
    return value


def _keys_of_values(row: Row) -> Iterator[tuple[str, str, str, int]]:
    """Yield the column, series, country and year of each needed value in a row."""
    roles = _column_roles(tuple(row.cells))
    row_keys = {}
    for key, column in roles.key_columns.items():
        row_keys[key] = _extract_code(key, row.cells[column])
        if not row_keys[key]:
            expected = "a year" if key == "year" else "a three-letter country code"
            raise DataError(
                f"{row.location} needs {expected} in the column {column!r}, and has "
                f"{row.cells[column]!r}. Use yearly data, as they were downloaded."
            )
    for column, column_keys in roles.value_columns.items():
        keys = {**row_keys, **column_keys}
        if keys["series"] in _SERIES:
            yield column, keys["series"], keys["country"], int(keys["year"])


class _ExportFormat:
    """The `TableFormat` of a World Bank export. Rows of series that are not needed are skipped."""

    header_requirement = (
        "the codes of the countries and the series, and the years. Use the CSV file as the "
        "World Bank gives it, in English; in DataBank, export both names and codes."
    )

    def is_header(self, names: Sequence[str]) -> bool:
        return bool(_column_roles(tuple(names)).value_columns)

    def is_data(self, cells: Mapping[str, str], strict: bool) -> bool:
        roles = _column_roles(tuple(cells))
        key_columns = roles.key_columns
        if "series" in key_columns:
            series_in_row = [_extract_code("series", cells[key_columns["series"]])]
        else:
            series_in_row = [keys["series"] for keys in roles.value_columns.values()]
        if _SERIES.isdisjoint(series_in_row):
            return False
        is_valid = [bool(_extract_code(key, cells[column])) for key, column in key_columns.items()]
        return all(is_valid) if strict else any(is_valid)


@dataclass(frozen=True)
class _ColumnRoles:
    """Which columns of an export hold keys, and which hold values.

    `key_columns` gives the column of each key that runs down the rows, as in
    ``{"country": "country code", "series": "series code"}``. `value_columns` gives, for each
    column of values, the remaining keys, which its name holds: ``{"1990": {"year": "1990"}}``.
    """

    key_columns: Mapping[str, str]
    value_columns: Mapping[str, Mapping[str, str]]


@functools.lru_cache(maxsize=16)
def _column_roles(header: tuple[str, ...]) -> _ColumnRoles:
    """Classify a header's columns. If all three keys have columns, the values are in "value"."""
    key_columns = {}
    for key, names in _KEY_COLUMN_NAMES.items():
        if present := [name for name in names if name in header]:
            key_columns[key] = present[0]
    value_columns = {}
    for column in header:
        keys = {key: _extract_code(key, column) for key in _CODE_PATTERNS if key not in key_columns}
        if key_columns and all(keys.values()) and (keys or column == "value"):
            value_columns[column] = keys
    return _ColumnRoles(key_columns, value_columns)


def _extract_code(key: str, cell: str) -> str:
    """Return the code of `key` that `cell` consists of or has in brackets, or an empty string."""
    texts = [*re.findall(r"\[([^\]]+)\]", cell), cell]
    matches = (_CODE_PATTERNS[key].fullmatch(text) for text in texts)
    return next((match[1].upper() for match in matches if match), "")
