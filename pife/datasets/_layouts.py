"""Find each value's series, country and year, wherever a World Bank export puts them.

DataBank lets each of the three run down the rows, in a column of codes, or across the header,
as in "1990 [YR1990]" and "Population, total [SP.POP.TOTL]".
"""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from pife.datasets._spreadsheet import Row
from pife.exceptions import DataError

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
