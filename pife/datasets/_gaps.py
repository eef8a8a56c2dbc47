"""Name the years and countries that a download lacks."""

import itertools
from collections.abc import Collection, Iterable

import pandas as pd

from pife._messages import listing

_LONGEST_LIST = 4


def name_years(years: Iterable[int]) -> str:
    """List years, with a long run of them as a range."""
    names = []
    for _, pairs in itertools.groupby(enumerate(sorted(set(years))), lambda p: p[1] - p[0]):
        run = [str(year) for _, year in pairs]
        names += [f"{run[0]} to {run[-1]}"] if len(run) > _LONGEST_LIST else run
    return ", ".join(names)


def name_countries(codes: Iterable[str]) -> str:
    """List countries by their codes."""
    return listing(sorted(set(codes)), most=20)


def name_cells(cells: Iterable[tuple[str, int]]) -> str:
    """List countries with their years; those that have the same years go together."""
    years: dict[str, list[int]] = {}
    for country, year in cells:
        years.setdefault(country, []).append(year)
    countries: dict[str, list[str]] = {}
    for country, own in years.items():
        countries.setdefault(name_years(own), []).append(country)
    groups = list(countries.items())
    text = "; ".join(f"{name_countries(codes)} in {when}" for when, codes in groups[:5])
    rest = [code for _, codes in groups[5:] for code in codes]
    return f"{text}; and other years of {name_countries(rest)}" if rest else text


def absences(covered: pd.Series, excused: Collection[str] = ()) -> list[str]:
    """Say what is not `covered`, a flag by country and year. `excused` countries may be absent."""
    countries, years = _nowhere(covered)
    cells = [
        (country, year)
        for country, year in covered.index[~covered.to_numpy(bool)]
        if country not in countries and year not in years and country not in excused
    ]
    found = {
        "no row for": name_countries(countries - set(excused)),
        "nothing for": name_years(years) if covered.any() else "",
        "no entry for": name_cells(cells),
    }
    if not covered.any() and len(covered):
        # Either may be at fault.
        return [f"nothing for {name_countries(countries)} in {name_years(years)}"]
    return [f"{words} {names}" for words, names in found.items() if names]


def blanks(values: pd.Series, excused: Collection[str] = ()) -> list[str]:
    """Say which countries and years of `values` are wholly blank. A few blanks are normal."""
    countries, years = _nowhere(values[~values.index.isin(excused, level=0)].notna())
    names = [name_countries(countries), name_years(years)]
    return [f"only blanks for {name}" for name in names if name]


def _nowhere(flags: pd.Series) -> tuple[set[str], set[int]]:
    """Return the countries and the years in which no flag is set."""
    by_country, by_year = (flags.groupby(level=level).any() for level in (0, 1))
    return set(by_country.index[~by_country]), set(by_year.index[~by_year])
