"""The Gapminder panel."""

import pife


def test_gapminder_is_a_complete_panel():
    data = pife.datasets.gapminder()
    assert data.index.names == ["country", "year"]
    assert data.index.levshape == (141, 12)
    assert len(data.dropna()) == 141 * 12
    assert {"gdp", "life", "pop", "lat", "lon"} <= set(data)


def test_each_country_has_its_own_code_and_place():
    countries = pife.datasets.gapminder().groupby("country").first()
    assert "Korea, Dem. Rep." not in countries.index
    assert countries.iso3.is_unique
    assert not countries.duplicated(["lat", "lon"]).any()
