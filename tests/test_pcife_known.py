"""PCIFE's factors beside a known part or an intercept."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space, orth
from scipy.optimize import least_squares

from pife import PCIFE, PanelIFE, compare, hausman
from pife.exceptions import (
    ConvergenceWarning,
    DataError,
    IdentificationError,
    OptionError,
    SpecificationWarning,
)
from pife.simulation import Design
from tests.oracle import dummies
from tests.panels import MUNNELL, assert_same, make_panel, munnell
from tests.test_known_part import with_observed_factors

ABSORBED = {
    "EntityTrends": (["one", "t"], []),
    "factors(~ oil) + TimeEffects": (["one", "oil"], ["one"]),
    "loadings(~ linear(z1))": ([], ["one", "z1"]),
    "EntityTrends + loadings(~ kind)": (["one", "t"], ["one", "is_a", "is_b"]),
}


def pcife_panel(*shape, **options):
    data = with_observed_factors(make_panel(*shape, noise=0.3, gamma=1.5, **options))
    return data.assign(one=1.0, is_a=1.0 * (data.kind == "a"), is_b=1.0 * (data.kind == "b"))


@pytest.mark.parametrize("terms", ABSORBED)
@pytest.mark.parametrize("shape", [(30, 12), (14, 30)])
@pytest.mark.parametrize("correction", [False, True])
def test_a_balanced_panel_is_bais_problem_on_what_projections_leave(terms, shape, correction):
    data, (observed_factors, characteristics) = pcife_panel(*shape), ABSORBED[terms]
    by_period, by_entity = (
        orth(data[names].groupby(level).first().to_numpy()) if names else np.empty((size, 0))
        for names, level, size in [
            (observed_factors, "year", shape[1]),
            (characteristics, "firm", shape[0]),
        ]
    )
    grids = data[["x1", "x2", "y"]].to_numpy().T.reshape(3, *shape)
    grids = grids - grids @ by_period @ by_period.T
    grids = grids - by_entity @ by_entity.T @ grids
    x, y, params = grids[:2].reshape(2, -1), grids[2], np.array([2.0, -1.0])
    for _ in range(500):
        left, values, right = np.linalg.svd(y - (params @ x).reshape(shape), full_matrices=False)
        common = left[:, :2] * values[:2] @ right[:2]
        params = np.linalg.lstsq(x.T, (y - common).ravel(), rcond=None)[0]

    results = PCIFE.from_formula(f"y ~ x1 + x2 + {terms}", data, n_factors=2).fit(
        correction="CR0", bias_correction=correction
    )
    projected = data.assign(x1=x[0], x2=x[1], y=y.ravel())
    by_hand = PCIFE.from_formula("y ~ x1 + x2", projected, n_factors=2).fit(
        correction="CR0", bias_correction=correction
    )
    assert_allclose(results.params, by_hand.params if correction else params, rtol=1e-8)
    assert_allclose(results.cov, by_hand.cov, rtol=1e-7)
    assert (
        results.df_resid
        == (shape[0] - len(characteristics) - 2) * (shape[1] - len(observed_factors) - 2) - 2
    )
    parts = results.factors()
    assert_allclose(parts.loadings @ parts.factors.T, common, atol=1e-7)


def by_least_squares(data, regressors, observed_factors, characteristics, weights, start):
    """Minimise over every parameter at once, with one factor."""
    entity, time = (dummies(data.index.get_level_values(level)) for level in (0, 1))
    absorbed = [entity * data[[name]].to_numpy() for name in observed_factors] + [
        time * data[[name]].to_numpy() for name in characteristics
    ]
    linear, n = np.hstack([data[regressors].to_numpy(), *absorbed]), entity.shape[1]
    scale = (
        np.sqrt(data[weights] / data[weights].mean()).to_numpy() if weights else np.ones(len(data))
    )
    size = linear.shape[1]

    def errors(p):
        return scale * (
            linear @ p[:size]
            + (entity @ p[size : size + n]) * (time @ p[size + n :])
            - data.y.to_numpy()
        )

    def jacobian(p):
        by_loading, by_factor = (
            entity * (time @ p[size + n :])[:, None],
            time * (entity @ p[size : size + n])[:, None],
        )
        return scale[:, None] * np.hstack([linear, by_loading, by_factor])

    ends = []
    for seed in range(3):
        first = np.random.default_rng(seed).normal(size=size + n + time.shape[1])
        first[: len(start)] = start
        ends.append(
            least_squares(errors, first, jacobian, xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=300)
        )
    best = min(ends, key=lambda end: end.cost)
    columns = jacobian(best.x)
    others = orth(columns[:, len(regressors) :], 1e-9)
    z = columns[:, : len(regressors)] - others @ (others.T @ columns[:, : len(regressors)])
    df_resid = len(data) - others.shape[1] - len(regressors)
    return (
        best.x[: len(regressors)],
        2 * best.cost,
        np.linalg.inv(z.T @ z) * 2 * best.cost / df_resid,
        df_resid,
    )


def assert_is_least_squares(results, expected):
    params, ssr, cov, df_resid = expected
    assert results.converged
    assert_allclose(results.resid_ss, ssr, rtol=1e-9)
    assert_allclose(results.params, params, atol=1e-6)
    assert_allclose(results.cov, cov, rtol=1e-5, atol=1e-10)
    assert results.df_resid == df_resid


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("terms", ABSORBED)
@pytest.mark.parametrize(("shape", "weights"), [((24, 12), None), ((15, 18), "w")])
def test_an_unbalanced_panel_against_scipy(terms, shape, weights):
    data = pcife_panel(*shape, missing_share=0.08)
    results = PCIFE.from_formula(f"y ~ x1 + x2 + {terms}", data, n_factors=1, weights=weights).fit(
        "unadjusted", n_starts=4
    )
    assert_is_least_squares(
        results, by_least_squares(data, ["x1", "x2"], *ABSORBED[terms], weights, [2, -1])
    )
    assert_allclose(results.predict(data), results.fitted_values, atol=1e-7)


def one_factor(n_entities, n_periods, seed=0, missing_share=0.0):
    data, rng = pcife_panel(n_entities, n_periods, seed=seed), np.random.default_rng(seed)
    common = np.outer(rng.normal(0.5, size=n_entities), rng.normal(0.5, size=n_periods)).ravel()
    data["y"] = 5 + 2 * data.x1 - data.x2 + 2 * common + 0.5 * rng.normal(size=len(data))
    return data[rng.uniform(size=len(data)) >= missing_share]


@pytest.mark.parametrize(
    ("missing_share", "weights"), [(0, None), (0, "v"), (0.1, None), (0.1, "w")]
)
def test_an_intercept_against_scipy(missing_share, weights):
    data = one_factor(20, 12, missing_share=missing_share)
    model = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=1, weights=weights, intercept=True)
    results = model.fit("unadjusted")
    assert list(results.params.index) == ["Intercept", "x1", "x2"]
    assert_is_least_squares(
        results, by_least_squares(data, ["one", "x1", "x2"], [], [], weights, [5, 2, -1])
    )
    assert_allclose(results.predict(data), results.fitted_values)
    assert_allclose(model.fit("bootstrap", reps=60).std_errors, model.fit().std_errors, rtol=0.5)


def test_an_intercept_takes_any_offset_and_needs_no_formula():
    data = one_factor(20, 12)
    expected = PCIFE(data.y, data[["x1"]], n_factors=1, intercept=True).fit()
    found = PCIFE.from_formula(
        "I(y + 1e7) ~ 1 + I(x1 + 1e6)", data, n_factors=1, intercept=True
    ).fit()
    assert_allclose(found.tidy().iloc[1], expected.tidy().iloc[1], rtol=1e-6, atol=1e-12)
    assert_allclose(
        found.params.iloc[0] + 1e6 * found.params.iloc[1] - 1e7, expected.params.iloc[0], rtol=1e-6
    )
    pooled = PCIFE(data.y, data[["x1"]], n_factors=0, intercept=True).fit().params
    assert_allclose(pooled, np.polyfit(data.x1, data.y, 1)[::-1])
    assert (
        PCIFE.from_formula("y ~ x1 + x2", one_factor(60, 40), intercept=True).fit().n_factors == 1
    )


@pytest.mark.parametrize("missing_share", [0, 0.1])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0.5, 1e-4])
def test_an_intercept_that_runs_away_is_reported(missing_share, seed, noise):
    data, rng = pcife_panel(25, 15, seed=seed), np.random.default_rng(seed)
    additive = np.add.outer(rng.normal(size=25), rng.normal(size=15)).ravel()
    data = data.assign(y=2 * data.x1 + 2 * additive + noise * rng.normal(size=375))[
        rng.uniform(size=375) >= missing_share
    ]
    with pytest.warns(ConvergenceWarning, match="intercept has run away.*EntityEffects"):
        results = PCIFE.from_formula("y ~ x1", data, n_factors=1, intercept=True).fit(n_starts=3)
    assert "nearly constant factor" in str(results)
    limit = PCIFE.from_formula("y ~ x1 + EntityEffects + TimeEffects", data, n_factors=0).fit()
    assert_allclose(results.params["x1"], limit.params["x1"], atol=0.01)
    if results.converged:
        assert results.resid_ss < limit.resid_ss


def test_a_regressor_with_the_intercepts_name():
    data = pcife_panel(30, 12).assign(Intercept=lambda d: d.x2)
    with pytest.raises(DataError, match="Rename that regressor"):
        PCIFE.from_formula("y ~ x1 + Intercept", data, intercept=True)


def test_an_intercept_close_to_running_away_is_flagged_in_a_table():
    model = PCIFE.from_formula(MUNNELL, munnell(), n_factors=2, intercept=True)
    with pytest.warns(ConvergenceWarning, match="intercept"):
        results = model.fit()
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        compare([results])


@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
def test_categories_of_one_entity_do_not_lower_the_cap():
    data = one_factor(48, 30)
    number = data.groupby("firm").ngroup()
    data["region"] = np.where(number < 20, number, 100 + number % 8)
    found, expected = (
        PCIFE.from_formula("y ~ x1 + x2 + loadings(~ C(region))", rows).factor_criteria()
        for rows in (data, data[number >= 20])
    )
    assert expected.n_factors["IC2"] > 0
    assert_allclose(found.astype(float), expected.astype(float), rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_criteria_see_the_panel_net_of_the_absorbed_effects(seed):
    data = one_factor(48, 10, seed)
    data["region"] = data.groupby("firm").ngroup() % 12
    across = null_space(dummies(np.arange(48) % 12).T)
    over_time = null_space(np.vander(np.arange(10.0), 2).T)
    rotated = pd.DataFrame(
        {v: (across.T @ data[v].unstack().to_numpy() @ over_time).ravel() for v in ("y", "x1")},
        pd.MultiIndex.from_product([range(36), range(8)]),
    )
    found, expected = (
        PCIFE.from_formula(f"y ~ x1{terms}", rows, max_factors=3).factor_criteria()
        for terms, rows in [(" + EntityTrends + loadings(~ C(region))", data), ("", rotated)]
    )
    assert_allclose(found.astype(float), expected.astype(float), rtol=1e-6)


def test_what_carries_the_level_is_said():
    data = one_factor(20, 12)

    def summary(terms="", **options):
        return " ".join(
            str(PCIFE.from_formula("y ~ x1" + terms, data, n_factors=1, **options).fit()).split()
        )

    assert "a factor carries the level" in summary()
    for text in (summary(intercept=True), summary(center=True), summary(" + TimeEffects")):
        assert "carries the level" not in text
    with pytest.warns(SpecificationWarning, match="intercept=True"):
        assert summary(" + 1") == summary()
    for terms, options in [
        (" + EntityTrends", {}),
        (" + loadings(~ z1)", {}),
        ("", {"center": True}),
    ]:
        with pytest.raises(OptionError, match="Leave one out"):
            summary(terms, intercept=True, **options)
    with pytest.raises(IdentificationError, match="'one' is absorbed"):
        summary(" + one", intercept=True)
    with pytest.raises(OptionError, match="belong to a loadings"):
        summary(n_basis=3)


@pytest.mark.parametrize("options", [{}, {"basis": "wavelet", "n_basis": 3}, {"n_basis": "cv"}])
@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_with_no_factors_it_is_panel_ife(options, missing_share):
    data, formula = (
        make_panel(60, 8, missing_share=missing_share),
        "y ~ x1 + x2 + EntityEffects + loadings(~ z1 + z2)",
    )
    table = data[["z1", "z2"]].groupby("firm").first()
    expected = PanelIFE.from_formula(formula, data, **options).fit(correction="CR1")
    for model in (
        PCIFE.from_formula(
            formula, data[["y", "x1", "x2"]], characteristics=table, n_factors=0, **options
        ),
        PCIFE(
            data.y, data[["x1", "x2"]], loadings=table, entity_effects=True, n_factors=0, **options
        ),
    ):
        found = model.fit()
        assert_same(found, expected)
        assert (found.basis, found.n_basis, found.basis_rank) == (
            expected.basis,
            expected.n_basis,
            expected.basis_rank,
        )


def test_free_factors_remove_the_bias_that_the_hausman_test_finds():
    draw = Design(200, 30).draw(seed=1)
    shared = 0.5 * ((draw.loadings - draw.explained) @ draw.factors.T).stack()
    data = draw.data.assign(x1=draw.data.x1 + shared, y=draw.data.y + 2 * shared)
    formula = "y ~ x1 + x2 + loadings(~ z1 + z2)"
    panel_ife = PanelIFE.from_formula(formula, data).fit()
    nested = PCIFE.from_formula(formula, data, n_factors=3).fit()
    assert panel_ife.params["x1"] - 2 > 5 * panel_ife.std_errors["x1"]
    assert (abs(nested.params - draw.params) < 3 * nested.std_errors).all()
    assert hausman(panel_ife, nested).pval < 1e-6
    with_level = PCIFE.from_formula("y ~ x1 + x2", data, n_factors=3, intercept=True).fit()
    assert hausman(with_level, panel_ife).df == 2
