"""Effects, trends, observed factors and loadings, against the regression with every dummy."""

import hypothesis
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pife import PCIFE, PanelIFE
from pife._layout import choose
from pife.exceptions import (
    LeverageWarning,
    MissingValueWarning,
)
from tests.helpers.absorbed_effects import BY_ENTITY, LOADINGS, SOLVERS, TRENDS, observed_factors_of
from tests.helpers.dummy_regression import DummyRegression, basis_by_row, dummies
from tests.helpers.marks import ignore_leverage, ignore_warnings
from tests.helpers.panels import (
    FLAT,
    MODELS,
    assert_same,
    build,
    estimate,
    flat_panel,
    make_panel,
    with_observed_factors,
)
from tests.helpers.seeds import ABSORBED_EFFECTS_SEED


def thinned(data, pattern, seed):
    firm, year = (data.index.get_level_values(level).to_numpy() for level in range(2))
    first = 1998 + np.random.default_rng(seed).integers(12, size=firm.max() + 1)[firm]
    kept = {
        "whole": year > 0,
        "no 2003": year != 2003,
        "spells": (year >= first) & (year < first + 7),
        "split": (firm < 22) == (year < 2007),
        "thin": (year != 2001) | (firm < 4),
    }
    return data[kept[pattern]]


@pytest.mark.slow
@ignore_leverage
@hypothesis.seed(ABSORBED_EFFECTS_SEED)
@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    missing_share=st.sampled_from([0, 0.1, 0.4]),
    pattern=st.sampled_from(["whole", "no 2003", "spells", "split", "thin"]),
    weights=st.sampled_from([None, "v", "w"]),
    terms=st.lists(st.sampled_from(list(BY_ENTITY)), unique=True),
    by_period=st.sampled_from(
        [None, "TimeEffects", LOADINGS, "loadings(~ kind)", f"TimeEffects + {LOADINGS}"]
    ),
    listed=st.booleans(),
    solver=st.sampled_from(list(SOLVERS)),
)
def test_any_absorbed_effects_give_the_dummy_regression(
    seed, missing_share, pattern, weights, terms, by_period, listed, solver
):
    data = thinned(with_observed_factors(make_panel(44, 12, seed, missing_share)), pattern, seed)
    if by_period is None:
        basis = np.zeros((len(data), 1))
    elif "kind" in by_period:
        basis = dummies(data.kind)
    else:
        basis = basis_by_row(data) if LOADINGS in by_period else np.ones((len(data), 1))
    try:
        oracle = DummyRegression(
            data, basis, weights=weights, observed_factors=observed_factors_of(data, terms)
        )
    except np.linalg.LinAlgError:
        assume(False)
    assume(oracle.df_resid > 15)
    formula = " + ".join(["y ~ x1 + x2", *terms, *filter(None, [by_period])])
    sieve = {"n_basis": 4} if "loadings" in formula else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choose, "_LEAST_FILLED", 2 if listed else 0)
        for name, value in SOLVERS[solver].items():
            patch.setattr(f"pife._absorb.absorber.{name}", value)
        models = [PCIFE.from_formula(formula, data, weights=weights, n_factors=0, **sieve)]
        if sieve:
            models.append(PanelIFE.from_formula(formula, data, weights=weights, **sieve))
        for model in models:
            results = model.fit("unadjusted")
            assert results.df_resid == oracle.df_resid
            assert_allclose(results.params, oracle.params, rtol=1e-8)
            assert_allclose(results.resids * oracle.scale, oracle.e, atol=1e-7)
            assert_allclose(results.predict(data), results.fitted_values, atol=1e-6)


def everything(name, data):
    """Return the numbers of every covariance, test and prediction that a model has."""
    kinds = {
        "PanelIFE": [
            "clustered",
            "jackknife",
            "plugin",
            "robust",
            "unadjusted",
            "driscoll-kraay",
            "bootstrap",
        ],
        "PCIFE": ["clustered", "robust", "unadjusted", "bootstrap"],
        "CCE": ["clustered", "nonparametric"],
    }
    options = {"n_factors": 1} if name == "PCIFE" else {}
    model = build(name, "x1 + x2 + " + " + ".join(TRENDS), data, **options)
    numbers = []
    for kind in kinds[name]:
        more = {"reps": 20, "seed": 0} if kind == "bootstrap" else {}
        results = model.fit(kind, **more, **({"n_starts": 1} if options else {}))
        numbers += [results.params, results.cov]
    parts = results.factors(1)
    numbers += [
        results.resids,
        parts.factors,
        parts.loadings,
        results.cd_test().stat,
        results.df_resid,
    ]
    if name == "PanelIFE":
        numbers += [results.loadings_test(reps=9).stat, model.fit().tidy()["df"]]
    return np.concatenate([np.ravel(part) for part in numbers])


@pytest.mark.slow_except(name=["PanelIFE", "CCE"])
@ignore_warnings
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_nothing_depends_on_entity_specific_slopes_or_on_the_layout(
    name, missing_share, monkeypatch
):
    data = with_observed_factors(make_panel(30, 16, missing_share=missing_share))
    expected = everything(name, data)
    own = np.random.default_rng(0).normal(size=(3, 30))[:, data.index.get_level_values("firm")]
    if name != "CCE" or not missing_share:
        # In an unbalanced panel, CCE's averages are over other entities in each period.
        moved = data.assign(y=data.y + 10 * (own[0] + own[1] * data.t + own[2] * data.oil))
        assert_allclose(everything(name, moved), expected, rtol=1e-5, atol=1e-7)
    monkeypatch.setattr(choose, "_LEAST_FILLED", 2)
    assert_allclose(everything(name, data), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("layout")
def test_predictions_follow_an_entitys_trend_into_its_missing_cells(name):
    full, rng = with_observed_factors(make_panel(30, 14)), np.random.default_rng(1)
    own = rng.normal(size=(3, 30))[:, full.index.get_level_values("firm")]
    full["y"] = 2 * full.x1 + own[0] + own[1] * full.t + own[2] * full.oil + 1e-7 * full.y
    results = estimate(name, "x1 + " + " + ".join(TRENDS), full[rng.uniform(size=len(full)) > 0.1])
    assert_allclose(results.predict(full.drop(columns="oil")), full.y, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_an_entity_with_too_few_rows_is_named(name):
    flat = flat_panel(30, 12)
    flat = flat[(flat.firm != 7) | (flat.year < 2003)]
    with pytest.warns(LeverageWarning, match="Too few rows for entity 7:"):
        results = estimate(name, "x1 + EntityTrends + factors(~ I(year**2))", flat)
    assert "1 entity is fitted exactly" in str(results)
    with pytest.warns(MissingValueWarning, match="No prediction for 10 rows"):
        results.predict(flat_panel(30, 12))


@ignore_leverage
def test_a_quadratic_over_short_spells_in_a_long_calendar():
    flat = flat_panel(200, 6)
    long = flat.assign(year=flat.year + 6 * (flat.firm // 2) * 7)
    found, expected = (
        PCIFE.from_formula(
            "y ~ x1 + EntityTrends + factors(~ I(year**2))", data, **FLAT, n_factors=0
        ).fit()
        for data in (long, flat)
    )
    assert_same(found, expected, rtol=1e-7)


@ignore_leverage
@pytest.mark.parametrize(
    ("terms", "n_rows"),
    [("EntityTrends", 1), ("EntityTrends", 2), ("factors(~ I(year > 2006))", 4)],
)
def test_an_entity_without_measured_slopes_leaves_new_entities_their_predictions(terms, n_rows):
    flat = flat_panel(32, 12)
    new, rest = flat[flat.firm >= 30], flat[flat.firm < 30]
    formula = f"y ~ x1 + {terms} + loadings(~ linear(z1))"
    short = rest[(rest.firm != 3) | (rest.year < rest.year.min() + n_rows)]
    found, expected = (
        PanelIFE.from_formula(formula, data, **FLAT).fit().predict(new)
        for data in (short, rest[rest.firm != 3])
    )
    assert found.notna().all()
    if terms == "EntityTrends":
        assert_allclose(found, expected)
