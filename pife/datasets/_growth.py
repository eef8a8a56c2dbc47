"""The panel of the paper's application to economic growth.

It joins three sources by country and year: the Penn World Table (`_penn`), the World Bank's World
Development Indicators (`_world_bank`), and a table of each country's latitude and longitude.
`growth` uses the fixed vintages listed in `_growth_sources`, and `growth_from_files` the user's.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from pife._messages import collected_warnings, import_extra, listing, warn
from pife._options import checked_keywords, one_of, whole_number
from pife.datasets import _growth_sources as sources
from pife.datasets._csv_reader import read_rows
from pife.datasets._download import fetch
from pife.datasets._input_files import existing_file, existing_paths, find_tables, read_bytes
from pife.datasets._penn import penn_columns, read_penn, warn_of_missing_data
from pife.datasets._world_bank import observed_country_years, read_world_bank, world_bank_columns
from pife.exceptions import DataError, MissingValueWarning

_SAMPLES = ("paper", "oecd", "full")
_COLUMNS = ["country", "growth", "con", "gov", "inv", "invpri", "young", "fert", "life", "pop"]


@checked_keywords
def growth(sample: str = "paper") -> pd.DataFrame:
    """Load the paper's panel of economic growth, 1991 to 2019.

    The first call downloads seven files, checks their hashes and keeps them in the user's
    cache, or in the folder that the environment variable ``PIFE_DATA_DIR`` names. It needs
    the extra ``growth``.

    Parameters
    ----------
    sample : {"paper", "oecd", "full"}
        The paper's 129 countries, its 30 OECD countries, or all 181 that have coordinates.
        Only the last has missing values.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``iso3`` and ``year``, with these columns:

        ======================== ==========================================================
        ``country``              Name
        ``growth``, ``pop``      Growth of real GDP per head and of population, as fractions
        ``con``, ``gov``         Shares of households' and government's consumption in GDP
        ``inv``, ``invpri``      Share of investment, and its price level
        ``young``                People aged 0 to 14, per 100 aged 15 to 64
        ``fert``, ``life``       Births per woman; life expectancy in years
        ``lat``, ``lon``         Coordinates in degrees
        ``oecd``                 One for the paper's OECD countries, else zero
        ``paper_sample``         One for the paper's countries, else zero
        ======================== ==========================================================

    Notes
    -----
    Credit the Penn World Table 10.0 (Feenstra, Inklaar and Timmer 2015), the World Bank's
    World Development Indicators, and Google's Dataset Publishing Language.

    Examples
    --------
    >>> import pife
    >>> pife.datasets.growth("oecd").shape
    (870, 14)
    """
    one_of("sample", sample, _SAMPLES)
    return _select_sample(_published_panel(tuple(fetch(sources.FILES).values())), sample)


@checked_keywords
def growth_from_files(
    pwt: str | os.PathLike[str],
    world_bank: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    coordinates: str | os.PathLike[str] | None = None,
    sample: str = "full",
    first_year: int = 1991,
) -> pd.DataFrame:
    """Build the panel of `growth` from your own downloads, such as newer vintages.

    Parameters
    ----------
    pwt : path
        The Penn World Table's main file, as xlsx, dta or rda.
    world_bank : path or list of paths
        CSV files, the zip files that they come in, or folders that hold either at any depth.
        Exports of different years or countries are combined. Together they must hold
        SP.DYN.TFRT.IN, SP.DYN.LE00.IN and SP.POP.DPND.YG; or in place of the last,
        SP.POP.0014.TO.ZS and SP.POP.1564.TO.ZS, whose ratio is left blank where
        SP.POP.TOTL, if given, is. The files may have any names, encoding, separator
        and decimal mark.
    coordinates : path, optional
        A CSV file with ``country`` (a two- or three-letter ISO code), ``latitude`` and
        ``longitude``. By default, the one that `growth` fetches.
    sample : {"full", "paper", "oecd"}
        As in `growth`.
    first_year : int
        The panel runs from this year to the Penn World Table's last year.

    Returns
    -------
    pandas.DataFrame
        As from `growth`. A country with no coordinates is left out, with a warning.
        Warnings also name the years and countries that a file lacks, and a population or GDP
        that is too coarsely rounded to give growth rates.

    Examples
    --------
    >>> import pife
    >>> pife.datasets.growth_from_files("pwt10.0.rda", ".", sample="oecd", first_year=2000).shape
    (600, 14)
    """
    one_of("sample", sample, _SAMPLES)
    first_year = whole_number("first_year", first_year, 0)
    penn_path = existing_file("pwt", pwt)
    world_bank_paths = existing_paths("world_bank", world_bank)
    if coordinates is None or (isinstance(coordinates, str) and not coordinates):
        coordinates = fetch([sources.COORDINATES])[sources.COORDINATES]
    coordinates_path = existing_file("coordinates", coordinates)
    panel = _build_panel(penn_path, world_bank_paths, coordinates_path, first_year, sample)
    return _select_sample(panel, sample)


@functools.lru_cache(maxsize=1)
def _published_panel(paths: tuple[Path, ...]) -> pd.DataFrame:
    """Build the full panel from the vintages that give the paper's published numbers."""
    by_name = {path.name: path for path in paths}
    penn_path = by_name.pop(sources.PENN_WORLD_TABLE)
    coordinates_path = by_name.pop(sources.COORDINATES)
    # The only warning, that Curaçao and Sint Maarten have no coordinates, is stated in the docs.
    with collected_warnings():
        return _build_panel(penn_path, by_name.values(), coordinates_path, 1991, "full")


def _build_panel(
    penn_path: Path,
    world_bank_paths: Iterable[Path],
    coordinates_path: Path,
    first_year: int,
    sample: str,
) -> pd.DataFrame:
    """Join the three sources, and warn of what they lack for the countries of `sample`.

    The rows are those of the Penn World Table from `first_year` on, for the countries of the
    sample that have coordinates.
    """
    penn, coordinates = read_penn(penn_path), _read_coordinates(coordinates_path)
    indicators = read_world_bank(
        find_tables(world_bank_paths, exclude=(penn_path, coordinates_path))
    )
    candidate_rows = penn.index[penn.index.get_level_values("year") >= first_year]
    codes = candidate_rows.get_level_values("iso3")
    has_coordinates = codes.isin(coordinates.index)
    if not has_coordinates.any():
        raise DataError(
            f"{penn_path.name} has no row from {first_year} on for a country in "
            f"{coordinates_path.name}. Check first_year and the country codes."
        )
    if not has_coordinates.all():
        warn(
            f"Left out {listing(codes[~has_coordinates].unique(), most=20)}, for lack of "
            "coordinates. Give them in coordinates=.",
            MissingValueWarning,
        )

    in_world_bank = observed_country_years(indicators)
    if sample == "full":
        # The World Bank's countries are expected too, to notice any that the Penn file lacks.
        also_expected = {code for code, _ in in_world_bank} - set(sources.NOT_IN_PENN.split())
        countries = {*codes, *also_expected} & set(coordinates.index)
    else:
        listed = sources.OECD_COUNTRIES if sample == "oecd" else sources.PAPER_COUNTRIES
        countries = set(listed.split())
    index = candidate_rows[has_coordinates & codes.isin(countries)]
    assert isinstance(index, pd.MultiIndex)
    if index.empty:
        raise DataError(
            f"{penn_path.name} and {coordinates_path.name} share no country of the sample "
            f"{sample!r}. Use sample='full', or the whole files."
        )
    years = _expected_years(penn, in_world_bank, first_year)
    warn_of_missing_data(penn, countries, years, penn_path.name)

    panel = penn_columns(penn, index, penn_path.name).join(world_bank_columns(indicators, index))
    panel, codes = panel[_COLUMNS], index.get_level_values("iso3")
    return panel.join(coordinates, on="iso3").assign(
        oecd=codes.isin(sources.OECD_COUNTRIES.split()).astype("int64"),
        paper_sample=codes.isin(sources.PAPER_COUNTRIES.split()).astype("int64"),
    )


def _expected_years(
    penn: pd.DataFrame, in_world_bank: Iterable[tuple[str, int]], first_year: int
) -> range:
    """Return the years that a complete Penn World Table would supply to the panel.

    They start one year before `first_year`, because a growth rate needs the previous level.
    """
    # The World Bank's series continue after the Penn World Table ends, so their years count
    # only where version 10.0 of the table is known to have them.
    published = (year for _, year in in_world_bank if year in sources.PENN_YEARS)
    last = max([int(penn["year"].max()), *published])
    return range(min(max(first_year - 1, sources.PENN_YEARS[0]), last), last + 1)


def _select_sample(panel: pd.DataFrame, sample: str) -> pd.DataFrame:
    """Return a copy of the sample's rows, so that a user cannot alter the cached panel."""
    if sample != "full":
        panel = panel[panel["oecd" if sample == "oecd" else "paper_sample"] == 1]
    assert isinstance(panel.index, pd.MultiIndex)
    return panel.set_axis(panel.index.remove_unused_levels()).copy()


def _read_coordinates(path: Path) -> pd.DataFrame:
    """Return ``lat`` and ``lon`` by ISO3 code, for the countries that have both."""
    countries = import_extra("pycountry", "growth", "The growth data").countries
    points: dict[str, tuple[float, float]] = {}
    for row in read_rows(read_bytes(path), path.name, _CoordinatesFormat()):
        code = row.cells["country"].upper()
        code = getattr(countries.get(alpha_2=code), "alpha_3", code)
        point = row.number("latitude", -90, 90), row.number("longitude", -180, 180)
        if points.setdefault(code, point) != point:
            raise DataError(f"{row.location} gives {code} a second place. Remove one.")
    return pd.DataFrame(list(points.values()), list(points), ["lat", "lon"]).dropna()


class _CoordinatesFormat:
    """The `TableFormat` of a file of coordinates."""

    header_requirement = "'country' and 'latitude' and 'longitude'. Give its columns these names."

    def is_header(self, names: Sequence[str]) -> bool:
        return {"country", "latitude", "longitude"} <= set(names)

    def is_data(self, cells: Mapping[str, str], strict: bool) -> bool:
        return not strict or bool(cells["latitude"] and cells["longitude"])
