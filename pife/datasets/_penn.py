"""Read the Penn World Table, and compute the growth panel's columns from it.

With real GDP Y (the table's ``rgdpe``) and population P (its ``pop``), the growth rates of country
i in year t are

    growth_it = (Y_it / P_it) / (Y_i,t-1 / P_i,t-1) - 1
    pop_it    = P_it / P_i,t-1 - 1

A spreadsheet that rounds these levels, or misreads their decimal mark, spoils the rates without
any error, so the levels are checked for signs of both.
"""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from pife._messages import import_extra, listing, warn
from pife.datasets._missing_data import (
    describe_absent,
    describe_blank,
    format_countries,
    format_country_years,
)
from pife.exceptions import DataError, MissingValueWarning, PifeWarning

# The columns that enter the panel unchanged, with their names there: the shares of consumption,
# government and investment in GDP, and the price level of investment.
_COPIED_COLUMNS = {"csh_c": "con", "csh_g": "gov", "csh_i": "inv", "pl_i": "invpri"}
# The two levels, each with the panel's columns that depend on it, as warnings name them.
_RATES_OF_LEVEL = {"rgdpe": "'growth'", "pop": "'growth' and 'pop'"}
_NUMERIC_COLUMNS = ["year", "rgdpe", "pop", *_COPIED_COLUMNS]
_REQUIRED_COLUMNS = ["countrycode", "country", *_NUMERIC_COLUMNS]
# The R package pwt10 spells three countries differently from the published table.
_PUBLISHED_NAMES = {
    "Cote d'Ivoire": "Côte d'Ivoire",
    "St. Vincent & Grenadines": "St. Vincent and the Grenadines",
    "United States of America": "United States",
}

# Rounding is reported if it can move a growth rate by more than the absolute tolerance, and also
# by more than the relative tolerance times the rate.
_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE = 0.001, 0.05
# A misplaced decimal mark changes a level about tenfold or more from one year to the next. The
# largest change in version 10.0 is 5.3-fold, for Venezuela in 2017.
_LARGEST_YEARLY_RATIO = 8
# Stata's single-precision floats keep this many significant digits exactly.
_RELIABLE_DIGITS = 6
# The values of this many consecutive years do not all end in zero by chance.
_WINDOW_YEARS = 7


def read_penn(path: Path) -> pd.DataFrame:
    """Return the country names and the numeric columns, indexed by ISO3 code and year."""
    raw = _read_file(path).dropna(how="all")
    if absent := [name for name in _REQUIRED_COLUMNS if name not in raw]:
        raise DataError(
            f"{path.name} has no column {listing(absent, most=9)}. Give the Penn World Table's "
            "main file, of version 8 or later, with the names in its first row."
        )
    if repeated := [name for name in _REQUIRED_COLUMNS if list(raw).count(name) > 1]:
        raise DataError(f"{path.name} has the column {repeated[0]!r} twice. Remove one.")
    table = pd.DataFrame({name: _as_numbers(raw[name], path) for name in _NUMERIC_COLUMNS})
    if raw["countrycode"].isna().any() or (table["year"] % 1 != 0).any():
        raise DataError(f"{path.name} has a row with no country code or no whole year. Remove it.")
    if len(implausible := table["year"][~table["year"].between(1800, 2200)]):
        raise DataError(
            f"{path.name} has the year {implausible.iloc[0]:.0f}. Write years in four digits."
        )
    table["country"] = raw["country"].astype(str).replace(_PUBLISHED_NAMES)
    codes = raw["countrycode"].astype(str).str.strip().str.upper()
    years = table["year"].astype("int64")
    table.index = pd.MultiIndex.from_arrays([codes, years], names=["iso3", "year"])
    if table.index.has_duplicates:
        code, year = table.index[table.index.duplicated()][0]
        raise DataError(f"{path.name} has {code} in {year} twice. Remove one row.")
    return table.sort_index()


def penn_columns(table: pd.DataFrame, index: pd.MultiIndex, file_name: str) -> pd.DataFrame:
    """Return the country names, shares, price of investment and growth rates at `index`."""
    copied = table.reindex(index)[["country", *_COPIED_COLUMNS]].rename(columns=_COPIED_COLUMNS)
    return copied.join(_growth_rates(table, index, file_name))


def warn_of_missing_data(
    table: pd.DataFrame, countries: Collection[str], years: range, file_name: str
) -> None:
    """Warn of the `countries` and `years` that are absent from the table, or wholly blank in it.

    The first of the years serves only as the base of growth rates, so it needs only the levels.
    """
    grid = pd.MultiIndex.from_product([sorted(countries), years])
    problems = describe_absent(pd.Series(grid.isin(table.index), grid))
    rows = table[table.index.isin(grid)]
    columns_by_problem: dict[str, list[str]] = {}
    for column in ("rgdpe", "pop", *_COPIED_COLUMNS):
        used = rows[rows["year"] > years[0]] if column in _COPIED_COLUMNS else rows
        for text in describe_blank(used[column]):
            columns_by_problem.setdefault(text, []).append(column)
    problems += [
        f"{text} under {listing(names, most=6)}" for text, names in columns_by_problem.items()
    ]
    if problems:
        warn(
            f"{file_name} has {', and '.join(problems)}. The panel has missing cells there, and "
            "a growth rate needs the year before too. Use the whole file as it was downloaded, or "
            "a later first_year.",
            MissingValueWarning,
        )


def _read_file(path: Path) -> pd.DataFrame:
    """Read an Excel, Stata or R file, and return its table with the most required columns."""
    suffix = path.suffix.lower()
    if suffix not in {".xlsx", ".dta", ".rda"}:
        raise DataError(f"{path.name}: give the Penn World Table as an .xlsx, .dta or .rda file.")
    reader = {".xlsx": "openpyxl", ".dta": "pandas", ".rda": "rdata"}[suffix]
    module = import_extra(reader, "growth", f"Reading {path.name}")
    try:
        if suffix == ".xlsx":
            tables = pd.read_excel(path, sheet_name=None)
        elif suffix == ".dta":
            tables = {"": pd.read_stata(path, convert_dates=False, convert_categoricals=False)}
        else:
            tables = module.read_rda(path, default_encoding="utf-8")
    except Exception as error:
        raise DataError(
            f"{path.name} cannot be read as {suffix} ({type(error).__name__}: {error}). "
            "Download it again."
        ) from error
    # The R package has the column isocode where the other formats have countrycode.
    frames = [
        table.rename(columns=lambda n: str(n).strip().lower().replace("iso", "country"))
        for table in tables.values()
        if isinstance(table, pd.DataFrame)
    ]
    return max(
        frames,
        key=lambda frame: frame.columns.isin(_REQUIRED_COLUMNS).sum(),
        default=pd.DataFrame(),
    )


def _as_numbers(column: pd.Series, path: Path) -> pd.Series:
    """Convert a column to floats, and refuse any cell that is neither blank nor finite."""
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    invalid = column[column.notna() & ~np.isfinite(numbers)]
    if len(invalid):
        raise DataError(
            f"{path.name} has {invalid.iloc[0]!r} in the column {column.name!r}, which is not a "
            "number. Use the file as it was downloaded."
        )
    return numbers


def _growth_rates(levels: pd.DataFrame, index: pd.MultiIndex, file_name: str) -> pd.DataFrame:
    """Return ``growth`` and ``pop`` at `index`, from ``rgdpe`` and ``pop`` by country and year."""
    lagged_index = pd.MultiIndex.from_arrays(
        [index.get_level_values(0), index.get_level_values(1) - 1]
    )
    levels = levels[list(_RATES_OF_LEVEL)]
    is_used = levels.index.isin(index.union(lagged_index))
    for column, rates in _RATES_OF_LEVEL.items():
        if len(invalid := levels.index[is_used & (levels[column] <= 0)]):
            warn(
                f"{file_name} has zero or less in the column {column!r}, for "
                f"{format_country_years(invalid)}. That leaves {rates} blank there and a year "
                "later. A spreadsheet may have rounded it; use the file as it was downloaded.",
                MissingValueWarning,
            )
    levels = levels.where(levels > 0)
    current, lagged = levels.reindex(index), levels.reindex(lagged_index).set_axis(index)
    for column in _RATES_OF_LEVEL:
        error = _relative_rounding_error(levels[column].dropna())
        # To first order, the relative errors of a ratio's numerator and denominator add.
        rate_error = error.reindex(index) + error.reindex(lagged_index).to_numpy()
        _warn_of_suspect_levels(current[column] / lagged[column], rate_error, column, file_name)
    per_head_ratio = (current["rgdpe"] / current["pop"]) / (lagged["rgdpe"] / lagged["pop"])
    return pd.DataFrame({"growth": per_head_ratio - 1, "pop": current["pop"] / lagged["pop"] - 1})


def _warn_of_suspect_levels(
    ratio: pd.Series, error: pd.Series, column: str, file_name: str
) -> None:
    """Warn of levels that are too coarsely rounded, or that jump as if by a misread decimal mark.

    `ratio` is each level over that of the year before, and `error` bounds its relative rounding
    error.
    """
    rates = _RATES_OF_LEVEL[column]
    is_coarse = (error > _ABSOLUTE_TOLERANCE) & (error > _RELATIVE_TOLERANCE * (ratio - 1).abs())
    if len(large_errors := error[is_coarse]):
        warn(
            f"{file_name} has so few digits in the column {column!r}, for "
            f"{format_countries(large_errors.index.unique(0))}, that {rates} may be off by as "
            f"much as {100 * large_errors.max():.1f} percentage points. A spreadsheet may have "
            "rounded it; use the file as it was downloaded.",
            PifeWarning,
        )
    if len(jumps := ratio[(ratio > _LARGEST_YEARLY_RATIO) | (ratio < 1 / _LARGEST_YEARLY_RATIO)]):
        warn(
            f"In {file_name}, the column {column!r} changes more than {_LARGEST_YEARLY_RATIO}-fold "
            f"in a year, for {format_country_years(jumps.index)}, so {rates} may be wrong. A "
            "spreadsheet may have misread a decimal mark; use the file as it was downloaded.",
            PifeWarning,
        )


def _relative_rounding_error(values: pd.Series) -> pd.Series:
    """Return half a unit in the last digit of each positive value, divided by the value.

    A single value may end in zeros by chance. It counts as rounded only if it lies in a run of
    `_WINDOW_YEARS` years of its country that all have as few decimals, or all have as few
    significant digits. `grey_closing`, a moving maximum followed by a moving minimum, raises the
    counts of digits in any shorter run to those of its neighbours.
    """
    from scipy.ndimage import grey_closing

    scientific = [f"{value:.{_RELIABLE_DIGITS - 1}e}".split("e") for value in values]
    digits = np.array(
        [len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in scientific], int
    )
    integer_digits = np.array([int(exponent) + 1 for _, exponent in scientific], int)
    decimals = digits - integer_digits
    for rows in values.groupby(level=0).indices.values():
        decimals[rows] = np.minimum(
            grey_closing(decimals[rows], (_WINDOW_YEARS,)),
            grey_closing(digits[rows], (_WINDOW_YEARS,)) - integer_digits[rows],
        )
    return pd.Series(0.5 * 10.0**-decimals, values.index) / values
