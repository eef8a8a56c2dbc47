"""A singleton, which its own parameters fit exactly, changes no criterion, count or test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE, hausman
from pife.exceptions import LeverageWarning
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import FLAT, build, flat_panel

pytestmark = ignore_warnings
BOOTSTRAP = {"cov_type": "bootstrap", "reps": 40, "seed": 1}
BOTH = "y ~ x1 + x2 + EntityEffects + TimeEffects"


def with_short_entities(flat, n_entities, n_rows):
    """Add entities before and after the others, in groups of their own."""
    short = flat_panel(n_entities, flat.year.nunique(), seed=1)
    short = short.groupby("firm").sample(n_rows, random_state=0)
    short["firm"] = (short.firm + 1000) * np.where(short.firm % 2, 1, -1)
    return pd.concat([short.assign(group=short.firm % 7 + 100), flat], ignore_index=True)


def assert_same_inference(found, expected, rtol=1e-7):
    assert_allclose(found.tidy(), expected.tidy(), rtol=rtol, atol=1e-10)
    assert found.df_resid == expected.df_resid
    tests = [results.wald_test("x1 = 2, x2 = -1") for results in (found, expected)]
    assert_allclose(tests[0].pval, tests[1].pval, rtol=100 * rtol)


@pytest.mark.slow_except(n_short=50)
@pytest.mark.parametrize("n_short", [50, 2100])
@pytest.mark.parametrize(("missing_share", "weights"), [(0, None), (0, "v"), (0.15, "w")])
def test_singletons_in_panel_ife(n_short, missing_share, weights):
    flat = flat_panel(20, 8, missing_share=missing_share)
    wide = with_short_entities(flat, n_short, 1)
    found, expected = (
        build("PanelIFE", "x1 + x2", data, entity_effects=True, weights=weights)
        for data in (wide, flat)
    )
    for options in [
        *(
            {"cov_type": kind}
            for kind in (
                "clustered",
                "jackknife",
                "robust",
                "unadjusted",
                "plugin",
                "driscoll-kraay",
            )
        ),
        *({"correction": "CR1"}, {"correction": "CR0"}, {"clusters": "group"}),
        *(BOOTSTRAP | more for more in ({}, {"interval": "studentized"}, {"clusters": "group"})),
    ]:
        assert_same_inference(found.fit(**options), expected.fit(**options))
    found, expected = found.fit(), expected.fit()
    assert_allclose(found.factors().eigenvalues, expected.factors().eigenvalues)
    for test in ("loadings_test",):
        assert getattr(found, test)().pval == getattr(expected, test)().pval
    assert (found.nobs, found.n_entities) == (len(wide), 20 + n_short)
    assert f"{n_short:,} entities are fitted exactly" in str(found)
    assert_allclose(found.predict(wide), found.fitted_values)
    assert_allclose(found.fitted_values[:n_short], wide.y[:n_short])


def test_singletons_do_not_choose_the_size_of_the_basis():
    flat, formula = flat_panel(40, 6), "y ~ x1 + EntityEffects + loadings(~ z1)"
    found, expected = (
        PanelIFE.from_formula(formula, data, **FLAT, n_basis="cv", basis="polynomial").fit()
        for data in (with_short_entities(flat, 300, 1), flat)
    )
    pd.testing.assert_series_equal(found.cv_errors, expected.cv_errors)


@pytest.mark.parametrize("name", ["PanelIFE", "PCIFE"])
def test_a_period_that_only_singletons_have(name):
    flat = flat_panel(20, 8)
    wide = with_short_entities(flat, 30, 1)
    wide.loc[:5, "year"] = 1990
    assert_same_inference(
        *(build(name, "x1 + x2", d, entity_effects=True).fit() for d in (wide, flat))
    )


@pytest.mark.parametrize("on_dask", [False, True])
def test_entities_that_the_basis_fits_exactly(on_dask):
    import dask.dataframe as dd

    flat = flat_panel(15, 8)
    wide = with_short_entities(flat, 12, 8)
    wide["kind"] = wide.kind.where(wide.group < 100, "firm " + wide.firm.astype(str))
    data = dd.from_pandas(wide, npartitions=3) if on_dask else wide
    found, expected = (
        PanelIFE.from_formula("y ~ x1 + x2 + loadings(~ kind)", d, **FLAT) for d in (data, flat)
    )
    for options in [
        {},
        {"correction": "CR1"},
        {"clusters": "group"},
        {"cov_type": "jackknife"},
        BOOTSTRAP,
    ]:
        assert_same_inference(found.fit(**options), expected.fit(**options))


@pytest.mark.slow_except(n_factors=0)
@pytest.mark.slow_except(n_rows=3)
@pytest.mark.parametrize(
    ("formula", "n_factors", "n_rows", "options"),
    [
        (BOTH, 0, 1, {}),
        (BOTH, 2, 1, {}),
        (BOTH, 2, 3, {"weights": "v"}),
        ("y ~ x1 + x2 + TimeEffects", 2, 2, {}),
        ("y ~ x1 + x2", 2, 1, {"center": True}),
        ("y ~ x1 + x2", 2, 2, {"weights": "w"}),
    ],
)
def test_singletons_in_pcife(formula, n_factors, n_rows, options):
    flat = flat_panel(25, 10, noise=0.5)
    wide = with_short_entities(flat, 400, n_rows)
    found, expected = (
        PCIFE.from_formula(formula, d, **FLAT, n_factors=n_factors, **options) for d in (wide, flat)
    )
    for kind in [
        {},
        {"clusters": "group"},
        {"cov_type": "robust"},
        {"cov_type": "unadjusted"},
        BOOTSTRAP,
    ]:
        assert_same_inference(
            found.fit(n_starts=3, **kind), expected.fit(n_starts=3, **kind), rtol=1e-6
        )
    found, expected = found.fit(n_starts=3), expected.fit(n_starts=3)
    assert_allclose(found.factors().factors, expected.factors().factors, atol=1e-6)
    assert_allclose(found.predict(wide), found.fitted_values, atol=1e-6)
    assert_allclose(found.resids[: 400 * n_rows], 0, atol=1e-12)


@pytest.mark.parametrize("n_rows", [1, 2, 3])
def test_singletons_choose_no_factors(n_rows):
    flat = flat_panel(30, 25, noise=0.3)
    found, expected = (
        PCIFE.from_formula(BOTH, d, **FLAT) for d in (with_short_entities(flat, 300, n_rows), flat)
    )
    assert found.fit(n_starts=3).n_factors == expected.fit(n_starts=3).n_factors == 2
    tables = [model.factor_criteria(n_starts=3) for model in (found, expected)]
    exact = tables[1].n_factors + 1 >= n_rows
    assert exact.sum() >= 7
    pd.testing.assert_frame_equal(tables[0][exact], tables[1][exact], rtol=1e-6)


@pytest.mark.parametrize("kind", [True, "dynamic"])
def test_singletons_leave_a_panel_balanced_for_the_bias_correction(kind):
    flat = flat_panel(30, 12)
    found, expected = (
        PCIFE.from_formula(BOTH, data, n_factors=1, **FLAT).fit(bias_correction=kind)
        for data in (with_short_entities(flat, 9, 2), flat)
    )
    assert_same_inference(found, expected)


def test_periods_with_one_entity_choose_no_factors():
    flat = flat_panel(30, 12, noise=0.3)
    early = flat_panel(2, 200, seed=1).query("firm == 1").assign(year=np.arange(1801, 2001), z1=0)
    found, expected = (
        PCIFE.from_formula(BOTH, d, **FLAT).fit(n_starts=3)
        for d in (pd.concat([early, flat]), flat)
    )
    assert found.n_factors == expected.n_factors == 2


def test_hausman_counts_entities_with_residuals():
    flat = flat_panel(20, 10)
    found, expected = (
        hausman(
            build("PanelIFE", "x1", d, entity_effects=True).fit(),
            build("PCIFE", "x1", d, n_factors=2).fit(),
        )
        for d in (with_short_entities(flat, 100, 1), flat)
    )
    assert found.dist_name == expected.dist_name == "Hotelling T2(1,19)"
    assert_allclose(found.pval, expected.pval, rtol=1e-5)


def test_cce_counts_singletons_in_the_averages_alone():
    flat = flat_panel(12, 14)
    wide = with_short_entities(flat, 60, 3)
    with pytest.warns(LeverageWarning, match="still enter the periods' averages") as caught:
        model = CCE.from_formula("y ~ x1", wide, **FLAT)
    assert "say nothing" not in str(caught[0].message)
    averages = wide.groupby("year")[["x1", "y"]].mean().assign(one=1).to_numpy()
    x, y = (
        grid - grid @ np.linalg.pinv(averages).T @ averages.T
        for grid in (flat[name].to_numpy().reshape(12, 14) for name in ("x1", "y"))
    )
    grams, crosses = (x * x).sum(axis=1), (x * y).sum(axis=1)
    slope = crosses.sum() / grams.sum()
    for kind, centre, factor in [
        ("nonparametric", (crosses / grams).mean(), 12 / 11),
        ("clustered", slope, 12 / 11),
    ]:
        error = np.sqrt(factor * np.sum((crosses - grams * centre) ** 2)) / grams.sum()
        assert_allclose(
            model.fit(kind).tidy().loc["x1", ["estimate", "std_error", "df"]], [slope, error, 11]
        )
