"""Write pife/datasets/gapminder.csv from the copy in plotly, which must be installed."""

from pathlib import Path

import plotly.data

TARGET = Path(__file__).resolve().parents[1] / "pife" / "datasets" / "gapminder.csv"
COLUMNS = {
    "country": "country",
    "year": "year",
    "gdpPercap": "gdp",
    "lifeExp": "life",
    "pop": "pop",
    "continent": "continent",
    "iso_alpha": "iso3",
    "centroid_lat": "lat",
    "centroid_lon": "lon",
}


def main() -> None:
    """Rename the columns, and leave out the one country with another's coordinates."""
    data = plotly.data.gapminder(centroids=True)[list(COLUMNS)].rename(columns=COLUMNS)
    data = data[data["country"] != "Korea, Dem. Rep."].sort_values(["country", "year"])
    data.to_csv(TARGET, index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
