"""Read the Penn World Table, in any of the forms that it is published in.

Growth rates from the Penn World Table's levels, and warnings of levels that spoil them.
"""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from pife._messages import import_extra, listing, warn
from pife.datasets._gaps import absences, blanks, name_cells, name_countries
from pife.exceptions import DataError, MissingValueWarning, PifeWarning

_SHARES = {"csh_c": "con", "csh_g": "gov", "csh_i": "inv", "pl_i": "invpri"}
_NUMBERS = ["year", "rgdpe", "pop", *_SHARES]
_NEEDED = ["countrycode", "country", *_NUMBERS]
# R's package respells three of the names.
_PUBLISHED_NAMES = {
    "Cote d'Ivoire": "Côte d'Ivoire",
    "St. Vincent & Grenadines": "St. Vincent and the Grenadines",
    "United States of America": "United States",
}


def read_penn(path: Path) -> pd.DataFrame:
    """Return the names and the columns in use, by ISO3 code and year."""
    raw = _read(path).dropna(how="all")
    if lacking := [name for name in _NEEDED if name not in raw]:
        raise DataError(
            f"{path.name} has no column {listing(lacking, most=9)}. Give the Penn World Table's "
            "main file, of version 8 or later, with the names in its first row."
        )
    if repeated := [name for name in _NEEDED if list(raw).count(name) > 1]:
        raise DataError(f"{path.name} has the column {repeated[0]!r} twice. Remove one.")
    table = pd.DataFrame({name: _numbers(raw[name], path) for name in _NUMBERS})
    if raw["countrycode"].isna().any() or (table["year"] % 1 != 0).any():
        raise DataError(f"{path.name} has a row with no country code or no whole year. Remove it.")
    if len(odd := table["year"][~table["year"].between(1800, 2200)]):
        raise DataError(f"{path.name} has the year {odd.iloc[0]:.0f}. Write years in four digits.")
    table["country"] = raw["country"].astype(str).replace(_PUBLISHED_NAMES)
    codes = raw["countrycode"].astype(str).str.strip().str.upper()
    years = table["year"].astype("int64")
    table.index = pd.MultiIndex.from_arrays([codes, years], names=["iso3", "year"])
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()][0]
        raise DataError(f"{path.name} has {twice[0]} in {twice[1]} twice. Remove one row.")
    return table.sort_index()


def penn_columns(table: pd.DataFrame, index: pd.MultiIndex, source: str) -> pd.DataFrame:
    """Return names, shares, the price of investment and growth rates at `index`."""
    shares = table.reindex(index)[["country", *_SHARES]].rename(columns=_SHARES)
    return shares.join(growth_rates(table, index, source))


def warn_of_gaps(
    table: pd.DataFrame, countries: Collection[str], years: range, source: str
) -> None:
    """Name what the table lacks of `countries` in `years`. Of the first, only levels are used."""
    grid = pd.MultiIndex.from_product([sorted(countries), years])
    lacks = absences(pd.Series(grid.isin(table.index), grid))
    rows = table[table.index.isin(grid)]
    columns: dict[str, list[str]] = {}
    for column in ("rgdpe", "pop", *_SHARES):
        used = rows[rows["year"] > years[0]] if column in _SHARES else rows
        for text in blanks(used[column]):
            columns.setdefault(text, []).append(column)
    lacks += [f"{text} under {listing(names, most=6)}" for text, names in columns.items()]
    if lacks:
        warn(
            f"{source} has {', and '.join(lacks)}. The panel has gaps there, and a growth rate "
            "needs the year before too. Use the whole file as it was downloaded, or a later "
            "first_year.",
            MissingValueWarning,
        )


def _read(path: Path) -> pd.DataFrame:
    kind = path.suffix.lower()
    if kind not in {".xlsx", ".dta", ".rda"}:
        raise DataError(f"{path.name}: give the Penn World Table as an .xlsx, .dta or .rda file.")
    reader = {".xlsx": "openpyxl", ".dta": "pandas", ".rda": "rdata"}[kind]
    module = import_extra(reader, "growth", f"Reading {path.name}")
    try:
        if kind == ".xlsx":
            tables = pd.read_excel(path, sheet_name=None)
        elif kind == ".dta":
            tables = {"": pd.read_stata(path, convert_dates=False, convert_categoricals=False)}
        else:
            tables = module.read_rda(path, default_encoding="utf-8")
    except Exception as error:
        raise DataError(
            f"{path.name} cannot be read as {kind} ({type(error).__name__}: {error}). "
            "Download it again."
        ) from error
    # R's package calls the code isocode.
    frames = [
        table.rename(columns=lambda n: str(n).strip().lower().replace("iso", "country"))
        for table in tables.values()
        if isinstance(table, pd.DataFrame)
    ]
    return max(frames, key=lambda frame: frame.columns.isin(_NEEDED).sum(), default=pd.DataFrame())


def _numbers(column: pd.Series, path: Path) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    bad = column[column.notna() & ~np.isfinite(numbers)]
    if len(bad):
        raise DataError(
            f"{path.name} has {bad.iloc[0]!r} in the column {column.name!r}, which is not a "
            "number. Use the file as it was downloaded."
        )
    return numbers


# Each level, and the panel's columns that are computed from it.
_FEEDS = {"rgdpe": "'growth'", "pop": "'growth' and 'pop'"}
# Rounding matters if it can move a rate by more than both this much and this share of itself.
_ERROR, _SHARE = 0.001, 0.05
# A misplaced decimal mark gives about 10 or more. Version 10.0's most is 5.3, Venezuela's in 2017.
_LARGEST_FACTOR = 8
# Stata's floats keep this many digits exactly.
_DIGITS = 6
# So many years on end do not all end in zero by chance.
_RUN = 7


def growth_rates(levels: pd.DataFrame, index: pd.MultiIndex, source: str) -> pd.DataFrame:
    """Return ``growth`` and ``pop`` at `index`, from ``rgdpe`` and ``pop`` by country and year."""
    earlier = pd.MultiIndex.from_arrays([index.get_level_values(0), index.get_level_values(1) - 1])
    levels = levels[list(_FEEDS)]
    used = levels.index.isin(index.union(earlier))
    for column, feeds in _FEEDS.items():
        if len(bad := levels.index[used & (levels[column] <= 0)]):
            warn(
                f"{source} has zero or less in the column {column!r}, for {name_cells(bad)}. That "
                f"leaves {feeds} blank there and a year later. A spreadsheet may have rounded "
                "it; use the file as it was downloaded.",
                MissingValueWarning,
            )
    levels = levels.where(levels > 0)
    now, before = levels.reindex(index), levels.reindex(earlier).set_axis(index)
    for column in _FEEDS:
        error = _relative_error(levels[column].dropna())
        both = error.reindex(index) + error.reindex(earlier).to_numpy()
        _warn_doubtful(now[column] / before[column], both, column, source)
    per_head = (now["rgdpe"] / now["pop"]) / (before["rgdpe"] / before["pop"])
    return pd.DataFrame({"growth": per_head - 1, "pop": now["pop"] / before["pop"] - 1})


def _warn_doubtful(ratio: pd.Series, error: pd.Series, column: str, source: str) -> None:
    coarse = error[(error > _ERROR) & (error > _SHARE * (ratio - 1).abs())]
    if len(coarse):
        warn(
            f"{source} has so few digits in the column {column!r}, for "
            f"{name_countries(coarse.index.unique(0))}, that {_FEEDS[column]} may be off by as "
            f"much as {100 * coarse.max():.1f} percentage points. A spreadsheet may have rounded "
            "it; use the file as it was downloaded.",
            PifeWarning,
        )
    if len(jumps := ratio[(ratio > _LARGEST_FACTOR) | (ratio < 1 / _LARGEST_FACTOR)]):
        warn(
            f"In {source}, the column {column!r} changes more than {_LARGEST_FACTOR}-fold in a "
            f"year, for {name_cells(jumps.index)}, so {_FEEDS[column]} may be wrong. A "
            "spreadsheet may have misread a decimal mark; use the file as it was downloaded.",
            PifeWarning,
        )


def _relative_error(values: pd.Series) -> pd.Series:
    """Return half a unit of each positive value's last digit, as a share of the value.

    One value may end in zeros by chance, so its digits are judged with those of the years
    around it: as rounded either to a number of decimals, or to a number of significant digits.
    """
    from scipy.ndimage import grey_closing

    written = [f"{value:.{_DIGITS - 1}e}".split("e") for value in values]
    digits = np.array([len(figures.replace(".", "").rstrip("0")) for figures, _ in written], int)
    whole = np.array([int(exponent) + 1 for _, exponent in written], int)
    decimals = digits - whole
    for rows in values.groupby(level=0).indices.values():
        decimals[rows] = np.minimum(
            grey_closing(decimals[rows], (_RUN,)), grey_closing(digits[rows], (_RUN,)) - whole[rows]
        )
    return pd.Series(0.5 * 10.0**-decimals, values.index) / values
