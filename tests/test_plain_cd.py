"""Pesaran's CD test."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, cd_test
from pife.exceptions import DataError, IdentificationError, OptionError, SpecificationWarning
from tests.panels import (
    FLAT,
    MUNNELL,
    build,
    drop_patterned_cells,
    europe_and_americas,
    fit,
    make_panel,
    munnell,
    reference,
)


@pytest.mark.parametrize("unbalanced", [0, 1])
def test_the_plain_test_is_plms(unbalanced, layout):
    data = (
        drop_patterned_cells(europe_and_americas(), 11, 3) if unbalanced else europe_and_americas()
    )
    within = PCIFE.from_formula("life ~ np.log(gdp) + EntityEffects", data, n_factors=0).fit()
    found = [cd_test(data, "gdp").stat, within.cd_test(plain=True).stat]
    assert_allclose(
        found, reference("plain_cd").loc[unbalanced, ["column", "residuals"]], rtol=1e-9
    )


def test_the_plain_test_is_plms_on_munnells_residuals():
    within = PCIFE.from_formula(MUNNELL + " + EntityEffects", munnell(), n_factors=0).fit()
    assert_allclose(within.cd_test(plain=True).stat, 30.36850131)


def test_pairs_with_nothing_in_common_are_counted(monkeypatch):
    from pife import _memory

    monkeypatch.setattr(_memory, "_FLOATS_PER_CHUNK", 1)
    column = make_panel(40, 6, missing_share=0.5).y + 1e6
    column.loc[3] = 0.1
    time_series = column.unstack().to_numpy()
    terms = []
    for one, other in itertools.combinations(time_series, 2):
        both = ~np.isnan(one + other)
        if both.sum() > 1 and np.ptp(one[both]) and np.ptp(other[both]):
            terms.append(both.sum() ** 0.5 * np.corrcoef(one[both], other[both])[0, 1])
    found = cd_test(column)
    assert_allclose(found.stat, sum(terms) / len(terms) ** 0.5, rtol=1e-7)
    assert f"Left out: {len(time_series) * (len(time_series) - 1) // 2 - len(terms)} pairs" in repr(
        found
    )


def test_any_frame_will_do(data):
    import polars as pl

    flat = data.reset_index().sample(frac=1, random_state=0)
    expected = cd_test(data.y).stat
    assert cd_test(flat[["firm", "year", "y"]], **FLAT).stat == pytest.approx(expected)
    assert cd_test(pl.from_pandas(flat), "y", **FLAT).stat == pytest.approx(expected)
    lacking = data.y.mask(data.x1 > 1)
    assert cd_test(lacking).stat == pytest.approx(cd_test(lacking.dropna()).stat)


def test_bad_columns_are_refused(data):
    for arguments, error, message in [
        ((data,), OptionError, "Name the column"),
        ((data, "yy"), DataError, "not a column"),
        ((data, "kind"), DataError, "must hold numbers"),
        ((data.y.mask(data.x1 > 1, np.inf),), DataError, "infinite"),
        ((data, "z1"), IdentificationError, "No two entities vary"),
        ((data.y * np.nan,), IdentificationError, "No two entities vary"),
    ]:
        with pytest.raises(error, match=message):
            cd_test(*arguments)


def test_the_plain_test_is_not_offered_where_it_is_invalid():
    data = make_panel(40, 10)
    for results in (
        fit(data),
        build("PCIFE", "x1", data).fit(),
        PCIFE.from_formula("y ~ x1", data, n_factors=1).fit(),
        PCIFE.from_formula(
            "y ~ x1 + C(year) + EntityEffects", data.iloc[3:], n_factors=0, weights="w"
        ).fit(),
        CCE.from_formula("y ~ x1", data).fit(),
    ):
        with pytest.raises(OptionError, match="invalid for this fit"):
            results.cd_test(plain=True)
    with pytest.raises(OptionError, match="draws no signs"):
        results.cd_test(plain=True, draws=30)
    with pytest.warns(SpecificationWarning, match="same mean in every period"):
        cd_test(data.y - data.y.groupby("year").transform("mean") + 5)


def test_a_trend_costs_a_period():
    results = PCIFE.from_formula("y ~ x1 + EntityTrends", make_panel(30, 5), n_factors=0).fit()
    assert_allclose(results.cd_test(plain=True).stat, cd_test(results.resids).stat * 0.8**0.5)


def test_one_draw_of_signs_says_that_it_has_little_power(data):
    assert "One draw has little power" in repr(fit(data).cd_test())
    assert fit(data).cd_test(draws=30).note is None
