"""Describe, for use in warnings, the countries and years that a downloaded file lacks.

Every Series here is indexed by (ISO3 country code, year). A country-year is absent if the file
has no entry for it, and blank if it has an entry with no value. The `describe` functions return
phrases that complete the sentence "The file has ...".
"""

import itertools
from collections.abc import Collection, Iterable

import pandas as pd

from pife._messages import listing

# More consecutive years than this are written as a range.
_MOST_YEARS_LISTED = 4
_MOST_GROUPS_LISTED = 5


def describe_absent(is_present: pd.Series, exempt: Collection[str] = ()) -> list[str]:
    """Describe the absent countries, the absent years, and any other absent country-years.

    The `exempt` countries are known to be absent from the publisher's own file.
    """
    countries, years = _never_true(is_present)
    if not is_present.any() and len(is_present):
        # With nothing present, either the choice of countries or that of years may be at fault.
        return [f"nothing for {format_countries(countries)} in {format_years(years)}"]
    country_years = [
        (country, year)
        for country, year in is_present.index[~is_present.to_numpy(bool)]
        if country not in countries and year not in years and country not in exempt
    ]
    phrases = {
        "no row for": format_countries(countries - set(exempt)),
        "nothing for": format_years(years),
        "no entry for": format_country_years(country_years),
    }
    return [f"{opening} {names}" for opening, names in phrases.items() if names]


def describe_blank(values: pd.Series, exempt: Collection[str] = ()) -> list[str]:
    """Describe the countries and the years in which every one of `values` is blank.

    Scattered blanks are normal and are not reported, and neither are the `exempt` countries.
    """
    countries, years = _never_true(values[~values.index.isin(exempt, level=0)].notna())
    lists = [format_countries(countries), format_years(years)]
    return [f"only blanks for {names}" for names in lists if names]


def _never_true(mask: pd.Series) -> tuple[set[str], set[int]]:
    """Return the countries and the years in which `mask` is false throughout."""
    by_country, by_year = (mask.groupby(level=level).any() for level in (0, 1))
    return set(by_country.index[~by_country]), set(by_year.index[~by_year])


def format_countries(codes: Iterable[str]) -> str:
    """List countries by their codes, in alphabetical order."""
    return listing(sorted(set(codes)), most=20)


def format_years(years: Iterable[int]) -> str:
    """List years in order, with long runs as ranges, as in "1991, 1995 to 2003"."""
    parts = []
    # Consecutive years have the same difference between the year and its position.
    for _, pairs in itertools.groupby(enumerate(sorted(set(years))), lambda p: p[1] - p[0]):
        run = [str(year) for _, year in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > _MOST_YEARS_LISTED else run
    return ", ".join(parts)


def format_country_years(country_years: Iterable[tuple[str, int]]) -> str:
    """List countries grouped by their years, as in "'ARG', 'BRA' in 1991; 'CHL' in 1995"."""
    years_by_country: dict[str, list[int]] = {}
    for country, year in country_years:
        years_by_country.setdefault(country, []).append(year)
    countries_by_years: dict[str, list[str]] = {}
    for country, years in years_by_country.items():
        countries_by_years.setdefault(format_years(years), []).append(country)
    groups = list(countries_by_years.items())
    listed, unlisted = groups[:_MOST_GROUPS_LISTED], groups[_MOST_GROUPS_LISTED:]
    text = "; ".join(f"{format_countries(codes)} in {when}" for when, codes in listed)
    others = [code for _, codes in unlisted for code in codes]
    return f"{text}; and other years of {format_countries(others)}" if others else text
