"""The panel of the paper's growth application."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from pife._messages import collected_warnings, import_extra, listing, warn
from pife._options import checked_keywords, one_of, whole_number
from pife.datasets import _growth_sources as sources
from pife.datasets._download import fetch
from pife.datasets._paths import find_tables, one_file, read_bytes, several_paths
from pife.datasets._penn import penn_columns, read_penn, warn_of_gaps
from pife.datasets._spreadsheet import read_rows
from pife.datasets._world_bank import read_world_bank, with_values, world_bank_columns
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
    return _select(_pinned(tuple(fetch(sources.FILES).values())), sample)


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
        SP.POP.TOTL, if given, is. Their names, encoding, separator and decimal mark are free.
    coordinates : path, optional
        A CSV file with ``country`` (a two- or three-letter ISO code), ``latitude`` and
        ``longitude``. By default, the one that `growth` fetches.
    sample : {"full", "paper", "oecd"}
        As in `growth`.
    first_year : int
        The panel runs from here to the Penn World Table's last year.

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
    penn, indicators = one_file("pwt", pwt), several_paths("world_bank", world_bank)
    if coordinates is None or (isinstance(coordinates, str) and not coordinates):
        coordinates = fetch([sources.COORDINATES])[sources.COORDINATES]
    places = one_file("coordinates", coordinates)
    return _select(_build(penn, indicators, places, first_year, sample), sample)


@functools.lru_cache(maxsize=1)
def _pinned(paths: tuple[Path, ...]) -> pd.DataFrame:
    named = {path.name: path for path in paths}
    penn, places = named.pop(sources.PENN_WORLD_TABLE), named.pop(sources.COORDINATES)
    # The one warning, that Curaçao and Sint Maarten have no coordinates, is in the docs.
    with collected_warnings():
        return _build(penn, named.values(), places, 1991, "full")


def _build(
    penn: Path, world_bank: Iterable[Path], places: Path, first_year: int, sample: str
) -> pd.DataFrame:
    whole, coordinates = read_penn(penn), _read_coordinates(places)
    indicators = read_world_bank(find_tables(world_bank, others=(penn, places)))
    table = whole[whole.index.get_level_values("year") >= first_year]
    codes = table.index.get_level_values("iso3")
    located = codes.isin(coordinates.index)
    if not located.any():
        raise DataError(
            f"{penn.name} has no row from {first_year} on for a country in {places.name}. "
            "Check first_year and the country codes."
        )
    if not located.all():
        warn(
            f"Left out {listing(codes[~located].unique(), most=20)}, for lack of coordinates. "
            "Give them in coordinates=.",
            MissingValueWarning,
        )
    others = with_values(indicators)
    countries = {*codes, *({code for code, _ in others} - set(sources.NOT_IN_PENN.split()))}
    countries &= set(coordinates.index)
    if sample != "full":
        countries = set((sources.OECD if sample == "oecd" else sources.PAPER).split())
    index = table.index[located & codes.isin(countries)]
    assert isinstance(index, pd.MultiIndex)
    if index.empty:
        raise DataError(
            f"{penn.name} and {places.name} share no country of the sample {sample!r}. Use "
            "sample='full', or the whole files."
        )
    warn_of_gaps(whole, countries, _expected_years(whole, others, first_year), penn.name)
    table = penn_columns(whole, index, penn.name).join(world_bank_columns(indicators, index))
    table, codes = table[_COLUMNS], index.get_level_values("iso3")
    return table.join(coordinates, on="iso3").assign(
        oecd=codes.isin(sources.OECD.split()).astype("int64"),
        paper_sample=codes.isin(sources.PAPER.split()).astype("int64"),
    )


def _expected_years(
    penn: pd.DataFrame, others: Iterable[tuple[str, int]], first_year: int
) -> range:
    """Return the years that a whole Penn World Table would have, from the one before the first."""
    # The World Bank's series run on after it ends, so only years that it has published count.
    published = (year for _, year in others if year in sources.PENN_YEARS)
    last = max([int(penn["year"].max()), *published])
    return range(min(max(first_year - 1, sources.PENN_YEARS[0]), last), last + 1)


class _Places:
    """The form of a file of coordinates."""

    needs = "'country' and 'latitude' and 'longitude'. Give its columns these names."

    def is_header(self, names: Sequence[str]) -> bool:
        return {"country", "latitude", "longitude"} <= set(names)

    def is_data(self, cells: Mapping[str, str], strictly: bool) -> bool:
        return not strictly or bool(cells["latitude"] and cells["longitude"])


def _read_coordinates(path: Path) -> pd.DataFrame:
    countries = import_extra("pycountry", "growth", "The growth data").countries
    places: dict[str, tuple[float, float]] = {}
    for row in read_rows(read_bytes(path), path.name, _Places()):
        code = row.cells["country"].upper()
        code = getattr(countries.get(alpha_2=code), "alpha_3", code)
        place = row.number("latitude", -90, 90), row.number("longitude", -180, 180)
        if places.setdefault(code, place) != place:
            raise DataError(f"{row.place} gives {code} a second place. Remove one.")
    return pd.DataFrame(list(places.values()), list(places), ["lat", "lon"]).dropna()


def _select(table: pd.DataFrame, sample: str) -> pd.DataFrame:
    if sample != "full":
        table = table[table["oecd" if sample == "oecd" else "paper_sample"] == 1]
    assert isinstance(table.index, pd.MultiIndex)
    return table.set_axis(table.index.remove_unused_levels()).copy()
