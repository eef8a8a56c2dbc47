"""Read World Development Indicators from the World Bank's CSV downloads."""

import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pife._messages import listing, warn
from pife.datasets._spreadsheet import NoHeaderError, Row, read_rows
from pife.exceptions import DataError, MissingValueWarning

_FERTILITY, _LIFE, _YOUNG = "SP.DYN.TFRT.IN", "SP.DYN.LE00.IN", "SP.POP.DPND.YG"
_CHILDREN, _WORKING_AGE, _TOTAL = "SP.POP.0014.TO.ZS", "SP.POP.1564.TO.ZS", "SP.POP.TOTL"
# The largest believable value of each. Of the total, only whether it is given matters.
_LARGEST = {_FERTILITY: 15, _LIFE: 120, _YOUNG: 200, _CHILDREN: 100, _WORKING_AGE: 100, _TOTAL: 0}
# As in 1990, and in DataBank's "1990 [YR1990]".
_YEAR = re.compile(r"(\d{4})([.,]0+| \[yr\d{4}\])?")


def read_world_bank(paths: Iterable[Path], index: pd.MultiIndex) -> pd.DataFrame:
    """Return ``young``, ``fert`` and ``life`` at `index`, which holds ISO3 codes and years."""
    found: dict[str, dict[str, dict[int, float]]] = {}
    skipped = []
    for name, content, named in _files(paths):
        try:
            rows = read_rows(content, name, ["country code"])
        except NoHeaderError as error:
            if named:
                raise
            skipped.append(str(error))
        else:
            _gather(rows, found)
    needed = [_FERTILITY, _LIFE, *([_YOUNG] if _YOUNG in found else [_CHILDREN, _WORKING_AGE])]
    if lacking := [code for code in needed if code not in found]:
        raise DataError(
            f"No World Bank file holds {listing(lacking)}. Download {_FERTILITY}, {_LIFE} and "
            f"{_YOUNG} as CSV; {_CHILDREN} with {_WORKING_AGE} may stand for the last. "
            + " ".join(skipped[:3])
        )
    _warn_uneven(found, set(index.unique(0)))
    series = pd.DataFrame(
        {
            code: [countries.get(country, {}).get(year, np.nan) for country, year in index]
            for code, countries in found.items()
        },
        index,
    )
    if _YOUNG not in found:
        # The World Bank's own ratio is blank where the total population is.
        series[_YOUNG] = 100 * series[_CHILDREN] / series[_WORKING_AGE] * series.get(_TOTAL, 1)
    return series[[_YOUNG, _FERTILITY, _LIFE]].set_axis(["young", "fert", "life"], axis=1)


def _files(paths: Iterable[Path]) -> Iterator[tuple[str, bytes, bool]]:
    """Yield each CSV file's name and content, and whether the user named it directly."""
    for path in paths:
        members = sorted(path.iterdir()) if path.is_dir() else [path]
        for member in members:
            if member.suffix.lower() == ".zip":
                try:
                    with zipfile.ZipFile(member) as archive:
                        names = [n for n in archive.namelist() if n.lower().endswith(".csv")]
                        yield from ((name, archive.read(name), False) for name in names)
                except zipfile.BadZipFile:
                    raise DataError(
                        f"{member} is not a whole zip file. Download it again."
                    ) from None
            elif member is path or member.suffix.lower() in {".csv", ".txt", ".tsv"}:
                yield member.name, member.read_bytes(), member is path


def _gather(rows: list[Row], found: dict[str, dict[str, dict[int, float]]]) -> None:
    """Add the rows of the indicators in use to `found`, by indicator, country and year."""
    columns = rows[0].cells if rows else {}
    years = {column: int(match[1]) for column in columns if (match := _YEAR.fullmatch(column))}
    for row in rows:
        code = (row.cells.get("indicator code") or row.cells.get("series code") or "").upper()
        if code not in _LARGEST:
            continue
        country = row.cells["country code"].upper()
        if not years or not re.fullmatch("[A-Z]{3}", country):
            raise DataError(
                f"{row.place} needs a three-letter country code, and a column for each year. "
                "Use the file as it was downloaded."
            )
        values = {
            year: 1.0 if code == _TOTAL else row.number(column, 0, _LARGEST[code])
            for column, year in years.items()
            if not row.is_blank(column)
        }
        if found.setdefault(code, {}).setdefault(country, values) != values:
            raise DataError(
                f"{row.place} gives {code} for {country} a second time, with other values. "
                "Keep one vintage of each indicator."
            )


def _warn_uneven(found: dict[str, dict[str, dict[int, float]]], wanted: set[str]) -> None:
    """Name lost rows: the World Bank lists the same countries in every file."""
    anywhere = wanted & set().union(*found.values())
    for code, countries in found.items():
        if absent := sorted(anywhere - set(countries)):
            warn(
                f"{code} has no row for {listing(absent)}, which other indicators have. Those "
                "values are left blank; the file may be cut short.",
                MissingValueWarning,
            )
