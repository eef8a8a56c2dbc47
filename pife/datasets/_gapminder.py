"""The Gapminder panel, which is installed with pife."""

from importlib.resources import files

import pandas as pd


def gapminder() -> pd.DataFrame:
    """Load 141 countries in every fifth year from 1952 to 2007.

    Returns
    -------
    pandas.DataFrame
        Indexed by (country, year), with ``gdp`` (per head), ``life`` (expectancy at
        birth), ``pop``, ``continent``, ``iso3``, and the ``lat`` and ``lon`` of each
        country's centre.

    Notes
    -----
    Free data from Gapminder (gapminder.org), under CC BY.

    Examples
    --------
    >>> import pife
    >>> pife.datasets.gapminder().loc["Chile", ["gdp", "life"]].tail(2).round(1)
              gdp  life
    year
    2002  10778.8  77.9
    2007  13171.6  78.6
    """
    with files("pife.datasets").joinpath("gapminder.csv").open("rb") as file:
        return pd.read_csv(file, index_col=["country", "year"])
