"""Read World Development Indicators from the World Bank's CSV downloads.

Find each value's series, country and year, wherever a World Bank export puts them.

DataBank lets each of the three run down the rows, in a column of codes, or across the header,
as in "1990 [YR1990]" and "Population, total [SP.POP.TOTL]".
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._messages import listing, warn
from pife.datasets import _growth_sources as sources
from pife.datasets._gaps import absences, blanks
from pife.datasets._paths import File
from pife.datasets._spreadsheet import NoHeaderError, Row, read_rows
from pife.exceptions import DataError, MissingValueWarning

_FERTILITY, _LIFE, _YOUNG = "SP.DYN.TFRT.IN", "SP.DYN.LE00.IN", "SP.POP.DPND.YG"
_CHILDREN, _WORKING_AGE, _TOTAL = "SP.POP.0014.TO.ZS", "SP.POP.1564.TO.ZS", "SP.POP.TOTL"
# The largest believable value of each. Of the total, only whether it is given matters.
_LARGEST = {_FERTILITY: 15, _LIFE: 120, _YOUNG: 200, _CHILDREN: 100, _WORKING_AGE: 100, _TOTAL: 0}
# The World Bank's own exports of one number differ in their last digits, as do spreadsheets'.
_SAME = 1e-7

# By indicator, then by country and year: the value, which may be blank, and where it was read.
Indicators = dict[str, dict[tuple[str, int], tuple[float, str]]]


def read_world_bank(files: Iterable[File]) -> Indicators:
    """Return the indicators that the panel needs, merged from all the files."""
    found: Indicators = {}
    skipped = []
    for file in files:
        try:
            rows = read_rows(file.content, file.name, _EXPORT)
        except NoHeaderError as error:
            if "metadata" in file.name.rpartition("/")[2].lower():
                continue
            if file.named:
                raise
            skipped.append(str(error))
        else:
            for row in rows:
                _gather(row, found)
    needed = [_FERTILITY, _LIFE, *([_YOUNG] if _YOUNG in found else [_CHILDREN, _WORKING_AGE])]
    if lacking := [code for code in needed if code not in found]:
        raise DataError(
            f"No World Bank file holds {listing(lacking)}. Download {_FERTILITY}, {_LIFE} and "
            f"{_YOUNG} as CSV; {_CHILDREN} with {_WORKING_AGE} may stand for the last. "
            + " ".join(skipped[:3])
        )
    if _YOUNG not in found and _TOTAL in found:
        needed.append(_TOTAL)
    return {code: found[code] for code in needed}


def _gather(row: Row, found: Indicators) -> None:
    for column, code, country, year in _EXPORT.places(row):
        value, cells = _value(row, column, code), found.setdefault(code, {})
        known, place = cells.get((country, year), (math.nan, ""))
        if math.isnan(known):
            cells[country, year] = value, row.place
        elif not math.isnan(value) and not math.isclose(value, known, rel_tol=_SAME):
            raise DataError(
                f"{row.place} gives {code} for {country} in {year} a second time: {value}, where "
                f"{place} has {known}. Keep one vintage of each indicator."
            )


def _value(row: Row, column: str, code: str) -> float:
    if code == _TOTAL:
        return math.nan if row.is_blank(column) else 1.0
    if (value := row.number(column, 0, _LARGEST[code])) == 0:
        raise DataError(
            f"{row.place}, column {column!r}: {code} cannot be zero. If the value is missing, "
            "leave the cell blank."
        )
    return value


def with_values(found: Indicators) -> set[tuple[str, int]]:
    """Return the countries and years at which any indicator has a value."""
    cells = (item for indicator in found.values() for item in indicator.items())
    return {key for key, (value, _) in cells if not math.isnan(value)}


def world_bank_columns(found: Indicators, index: pd.MultiIndex) -> pd.DataFrame:
    """Return ``young``, ``fert`` and ``life`` at `index`, which holds ISO3 codes and years."""
    keys, series = list(index), pd.DataFrame(index=index)
    gaps: dict[str, list[str]] = {}
    for code, cells in found.items():
        series[code] = [cells[key][0] if key in cells else np.nan for key in keys]
        covered = pd.Series([key in cells for key in keys], index, dtype=bool)
        lacks = absences(covered, sources.NOT_IN_WORLD_BANK.split())
        lacks += blanks(series[code][covered], sources.BLANK_IN_WORLD_BANK.split())
        if lacks:
            gaps.setdefault(", and ".join(lacks), []).append(code)
    for text, codes in gaps.items():
        subject = codes[0] if len(codes) == 1 else f"Each of {', '.join(codes)}"
        warn(
            f"{subject} has {text}. Those values are left blank. If the export leaves them out "
            "or is cut short, download it with all countries and years.",
            MissingValueWarning,
        )
    if _YOUNG not in found:
        # The World Bank's own ratio is blank where the total population is.
        series[_YOUNG] = 100 * series[_CHILDREN] / series[_WORKING_AGE] * series.get(_TOTAL, 1)
    return series[[_YOUNG, _FERTILITY, _LIFE]].set_axis(["young", "fert", "life"], axis=1)


_KEY_COLUMNS = {
    "series": ("indicator code", "series code"),
    "country": ("country code",),
    "year": ("time code", "year code", "time", "year"),
}
_CODES = {
    "series": re.compile(r"([a-z]\w*(?:\.\w+)+)", re.IGNORECASE),
    "country": re.compile("([a-z]{3})", re.IGNORECASE),
    "year": re.compile(r"(?:yr)?(\d{4})(?:[.,]0+)?", re.IGNORECASE),
}


@dataclass(frozen=True)
class _Layout:
    """The column of each key that runs down the rows, and each column of values with its keys."""

    down: Mapping[str, str]
    across: Mapping[str, Mapping[str, str]]


@functools.lru_cache(maxsize=16)
def _layout(header: tuple[str, ...]) -> _Layout:
    down = {}
    for key, names in _KEY_COLUMNS.items():
        if present := [name for name in names if name in header]:
            down[key] = present[0]
    across = {}
    for column in header:
        keys = {key: _code(key, column) for key in _CODES if key not in down}
        if down and all(keys.values()) and (keys or column == "value"):
            across[column] = keys
    return _Layout(down, across)


def _code(key: str, cell: str) -> str:
    """Return the code that `cell` is, or has in brackets; or nothing."""
    texts = [*re.findall(r"\[([^\]]+)\]", cell), cell]
    matches = (_CODES[key].fullmatch(text) for text in texts)
    return next((match[1].upper() for match in matches if match), "")


@dataclass(frozen=True)
class Export:
    """The form of a file with any of `series` in it."""

    series: Collection[str]
    needs = (
        "the codes of the countries and the series, and the years. Use the CSV file as the "
        "World Bank gives it, in English; in DataBank, export both names and codes."
    )

    def is_header(self, names: Sequence[str]) -> bool:
        return bool(_layout(tuple(names)).across)

    def is_data(self, cells: Mapping[str, str], strictly: bool) -> bool:
        layout = _layout(tuple(cells))
        down = layout.down
        if "series" in down:
            held = [_code("series", cells[down["series"]])]
        else:
            held = [keys["series"] for keys in layout.across.values()]
        if not any(series in self.series for series in held):
            return False
        valid = [bool(_code(key, cells[column])) for key, column in down.items()]
        return all(valid) if strictly else any(valid)

    def places(self, row: Row) -> Iterator[tuple[str, str, str, int]]:
        """Yield the column, series, country and year of each of the row's values."""
        layout = _layout(tuple(row.cells))
        own = {key: _code(key, row.cells[column]) for key, column in layout.down.items()}
        for key, column in layout.down.items():
            if not own[key]:
                wanted = "a year" if key == "year" else "a three-letter country code"
                raise DataError(
                    f"{row.place} needs {wanted} in the column {column!r}, and has "
                    f"{row.cells[column]!r}. Use yearly data, as they were downloaded."
                )
        for column, keys in layout.across.items():
            place = {**own, **keys}
            if place["series"] in self.series:
                yield column, place["series"], place["country"], int(place["year"])


_EXPORT = Export(frozenset(_LARGEST))
