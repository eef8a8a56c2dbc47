"""Pesaran's CD test, and its version with random signs."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

from pife import CCE, PCIFE, cd_test
from pife._diagnostics.cd_test import weighted_cd
from pife.exceptions import (
    DataError,
    IdentificationError,
    OptionError,
    SpecificationWarning,
)
from tests.helpers.panels import FLAT, build, fit, make_panel
from tests.helpers.pcife import fit_pcife
from tests.helpers.references import (
    MUNNELL,
    drop_patterned_cells,
    europe_and_americas,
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


def test_cd_with_plain_signs_is_plms():
    results = fit_pcife(munnell(), MUNNELL + " + EntityEffects", n_factors=0)
    errors = results.resids.unstack().to_numpy()
    (stat,), _ = weighted_cd(errors, np.ones((48, 17)), np.ones((17, 1)), 0, np.ones((1, 48)))
    # plm counts 17 periods, where the entity effects leave 16.
    assert_allclose(stat * np.sqrt(17 / 16), 30.36850131, rtol=1e-8)


def test_cd_pair_by_pair():
    data = make_panel(15, 12, missing_share=0.15)
    results = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=1, weights="w").fit()
    scale = np.sqrt(data.w).unstack().fillna(0).to_numpy()
    errors = results.resids.unstack().fillna(0).to_numpy() * scale
    u = np.sum(errors**2, axis=1) / (np.count_nonzero(scale, axis=1) - 1)
    u /= u.mean()
    errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    spans = [orth(results.factors().factors.to_numpy() * row[:, None]) for row in scale]
    makers = [np.diag(row > 0) - span @ span.T for row, span in zip(scale, spans, strict=True)]
    pairs, induced = (
        list(zip(*np.triu_indices(15, 1), strict=True)),
        np.mean((u + u[:, None] - 1) ** 2 / np.outer(u, u)) / 14**2,
    )
    variance = sum(
        induced
        + (1 - induced) * np.sum(makers[i] * makers[j]) / makers[i].trace() / makers[j].trace()
        for i, j in pairs
    )
    signs = np.random.default_rng(2).choice([-1.0, 1.0], (3, 15))
    sums = np.array([sum(s[i] * s[j] * errors[i] @ errors[j] for i, j in pairs) for s in signs])
    one, three = results.cd_test(seed=2), results.cd_test(draws=3, seed=2)
    share = 1 / (1 + 6 * variance / len(pairs))
    assert_allclose(
        [one.stat, three.stat], [sums[0] / np.sqrt(variance), share * sums @ sums / variance]
    )
    assert_allclose(
        [one.pval, three.pval], stats.chi2.sf([one.stat**2, three.stat], [1, 3 * share])
    )


@pytest.mark.slow
def test_cd_averages_to_one_unless_a_factor_is_omitted():
    data = make_panel(60, 40)
    right, wrong = (
        np.mean([results.cd_test(seed=seed).stat ** 2 for seed in range(2000)])
        for results in (fit_pcife(data), fit_pcife(data, n_factors=1))
    )
    assert abs(right - 1) < 0.15
    assert wrong > 2
