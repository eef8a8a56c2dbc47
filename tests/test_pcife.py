"""PCIFE's options, bootstrap, factors and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE
from pife._pcife import balanced
from pife._pcife.refit import Refit
from pife._pcife.subsamples import Core
from pife.exceptions import (
    AbsorbedWarning,
    BootstrapWarning,
    ConvergenceWarning,
    DataError,
    FactorCountWarning,
    IdentificationError,
    LeverageWarning,
    MissingValueWarning,
    OptionError,
    SpecificationWarning,
)
from tests.panels import MUNNELL, assert_same, make_panel, munnell

PCIFE_FORMULA = "y ~ x1 + x2"


def pcife_model(data, formula=PCIFE_FORMULA, **options):
    return PCIFE.from_formula(formula, data, **{"n_factors": 2, **options})


def test_frames_formula_and_row_order_agree(data):
    expected = pcife_model(data, PCIFE_FORMULA + " + TimeEffects").fit()
    assert_same(PCIFE(data.y, data[["x1", "x2"]], n_factors=2, time_effects=True).fit(), expected)
    flat = data.sample(frac=1, random_state=0).reset_index()
    assert_same(pcife_model(flat, entity="firm", time="year", time_effects=True).fit(), expected)
    assert_same(pickle.loads(pickle.dumps(expected)).model.fit(), expected)


def test_center_subtracts_the_grand_means(data):
    columns = data[["y", "x1", "x2"]]
    results = pcife_model(columns + 1e6, center=True).fit()
    assert_allclose(results.params, pcife_model(columns - columns.mean()).fit().params, rtol=1e-6)
    assert_allclose(results.predict(columns + 1e6), results.fitted_values, rtol=1e-12)


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_units_do_not_matter(missing_share):
    data = make_panel(30, 12, missing_share=missing_share)
    scaled = pcife_model(data.assign(x1=data.x1 * 1e8, y=data.y * 1e-6)).fit()
    assert_allclose(scaled.tstats, pcife_model(data).fit().tstats, rtol=1e-6)


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_criteria_find_the_true_number(missing_share):
    data = make_panel(80, 60, missing_share=missing_share)
    table = pcife_model(data).factor_criteria(n_starts=1)
    assert list(table.index) == ["PC1", "PC2", "PC3", "IC1", "IC2", "IC3", "BIC3", "ER", "GR", "ED"]
    assert set(table.n_factors.drop(["PC3", "IC3"])) == {2}
    default = PCIFE.from_formula(PCIFE_FORMULA, data).fit(n_starts=1)
    assert_allclose(default.params, table.loc["IC2", ["x1", "x2"]].astype(float))
    assert "2, by IC2" in str(default)


def onatski(values, cap):
    j, seen = cap + 1, set()
    while j not in seen:
        seen.add(j)
        design = np.column_stack([np.ones(5), np.arange(j - 1, j + 4) ** (2 / 3)])
        slope = np.linalg.lstsq(design, values[j - 1 : j + 4], rcond=None)[0][1]
        clear = [k for k in range(1, cap + 1) if values[k - 1] - values[k] >= 2 * abs(slope)]
        j = max(clear, default=0) + 1
    return j - 1


@pytest.mark.filterwarnings("ignore:Of what two-way effects")
def test_criteria_against_their_formulas():
    data, (n, t) = munnell(), (48, 17)
    formula, cap = MUNNELL + " + TimeEffects", 8

    def choose(name, cap):
        params = pcife_model(data, formula, n_factors=cap).fit().params
        rest = (data.gsp - data[params.index] @ params).unstack()
        values = np.linalg.svd(rest - rest.mean(), compute_uv=False) ** 2 / (n * t)
        v = np.array([values[k:].sum() for k in range(cap + 2)])
        k, c = np.arange(cap + 1), (n + t) / (n * t)
        g = {"1": -c * np.log(c), "2": c * np.log(t), "3": np.log(t) / t}
        scores = {f"PC{j}": v[:-1] + k * v[cap] * g[j] for j in g}
        scores |= {f"IC{j}": np.log(v[:-1]) + k * g[j] for j in g}
        scores["BIC3"] = v[:-1] + k * v[cap] * (n + t - k) * np.log(n * t) / (n * t)
        mu = np.append(v[0] / np.log(t), values[: cap + 1])
        scores["ER"] = -mu[:-1] / mu[1:]
        scores["GR"] = -np.log1p(mu / v)[:-1] / np.log1p(mu / v)[1:]
        chosen = onatski(values, cap) if name == "ED" else int(np.argmin(scores[name]))
        return chosen if chosen in {0, cap} else choose(name, chosen)

    table = pcife_model(data, formula, max_factors=cap).factor_criteria()
    assert dict(table.n_factors) == {name: choose(name, cap) for name in table.index}
    assert table.n_factors.nunique() > 1


@pytest.mark.parametrize("missing_share", [0, 0.1])
def test_zero_factors_is_an_answer(missing_share):
    data = make_panel(60, 30, missing_share=missing_share)
    data["y"] = data.x1 + np.random.default_rng(1).standard_normal(len(data))
    results = PCIFE.from_formula(PCIFE_FORMULA, data).fit(n_starts=2)
    assert results.n_factors == 0
    assert results.factors().loadings.shape == (60, 0)
    assert_allclose(results.params, np.linalg.lstsq(data[["x1", "x2"]], data.y, rcond=None)[0])


def test_the_cap_is_reported():
    with pytest.warns(FactorCountWarning, match="raise max_factors") as caught:
        results = PCIFE.from_formula(PCIFE_FORMULA, make_panel(60, 30), max_factors=1).fit()
    assert caught[0].filename == __file__
    assert "chose that cap" in str(results)
    with pytest.warns(FactorCountWarning, match="only 60 entities and 3 periods"):
        PCIFE.from_formula(PCIFE_FORMULA, make_panel(60, 3)).fit()


def test_non_convergence_is_reported(data, monkeypatch):
    monkeypatch.setattr(balanced, "_MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning):
        results = pcife_model(data).fit(n_starts=3)
    assert not results.converged
    assert "3 did not converge" in str(results)


def test_an_exact_fit_is_found():
    assert_allclose(pcife_model(make_panel(noise=0)).fit().params, [2, -1], atol=1e-9)


def test_factors_are_the_principal_components(data):
    results = pcife_model(data, entity_effects=True).fit()
    rest = (data.y - data[["x1", "x2"]] @ results.params).unstack().to_numpy()
    rest = rest - rest.mean(axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(rest, full_matrices=False)
    parts = results.factors()
    assert_allclose(np.abs(parts.factors), np.abs(vectors[:2].T) * np.sqrt(6), atol=1e-8)
    assert_allclose(parts.loadings, rest @ parts.factors.to_numpy() / 6, atol=1e-8)
    assert_allclose(parts.eigenvalues, values[:5] ** 2 / 240)
    assert_allclose(results.factors(1).factors, parts.factors[["f1"]])
    with pytest.raises(OptionError, match="at most 2"):
        results.factors(3)


def test_predict_fills_missing_cells_where_it_can():
    full = make_panel(20, 10, noise=0)
    lone = (full.index.get_level_values(0) == 3) & (full.index.get_level_values(1) > 2001)
    with pytest.warns(LeverageWarning, match="entity 3"):
        results = pcife_model(full[~lone & (np.arange(200) % 13 > 0)]).fit()
    with pytest.warns(MissingValueWarning, match="9 rows"):
        assert_allclose(results.predict(full), full.y.mask(lone), atol=1e-6)
    with pytest.raises(DataError, match="new entity 99"):
        results.predict(full.rename(index={0: 99}))


@pytest.mark.parametrize(
    ("missing_share", "options", "clusters"),
    [(0, {"bias_correction": True}, None), (0.1, {}, None), (0, {}, "group")],
)
@pytest.mark.parametrize("effects", ["", " + TimeEffects"])
def test_bootstrap_really_refits(effects, missing_share, options, clusters):
    data, formula = (
        make_panel(27, 12, missing_share=missing_share, noise=0.5),
        PCIFE_FORMULA + effects,
    )
    labels = data[clusters] if clusters else data.index.get_level_values(0)
    groups, draws = [rows for _, rows in data.groupby(labels)], []
    for draw in np.random.default_rng(5).integers(len(groups), size=(12, len(groups))):
        rows = pd.concat(
            [groups[g].rename(index=lambda i, j=j: f"{j}-{i}", level=0) for j, g in enumerate(draw)]
        )
        draws.append(pcife_model(rows, formula).fit(n_starts=5, **options).params)
    results = pcife_model(data, formula).fit(
        "bootstrap", reps=12, seed=5, clusters=clusters, **options
    )
    assert_allclose(results.cov, np.cov(np.array(draws).T), rtol=1e-6)


@pytest.mark.parametrize("shape", [(30, 10), (10, 30)])
@pytest.mark.parametrize("weights", [None, "v", "w"])
@pytest.mark.parametrize(
    "options", [{}, {"center": True}, {"entity_effects": True}, {"n_factors": 0}]
)
def test_the_sample_itself_is_a_draw_with_no_deviation(shape, weights, options):
    results = pcife_model(make_panel(*shape), weights=weights, **options).fit(n_starts=2)
    problem = results._problem
    core = Core(problem, problem, np.ones(shape[0], dtype=bool))
    refit = Refit.of(core, results._fit, results._sample, None, problem.pooled[None])
    assert_allclose(refit.deviation(np.arange(shape[0])[::-1]), 0, atol=1e-7)


@pytest.mark.parametrize("effects", ["", " + EntityEffects + TimeEffects"])
def test_groups_that_share_no_period(effects):
    data = make_panel(40, 20, noise=0.3)
    early = data.index.get_level_values(0) < 20
    kept = early == (data.index.get_level_values(1) <= 2010)
    results = pcife_model(data[kept], PCIFE_FORMULA + effects).fit()
    least = 0
    for group in (early, ~early):
        rest = (data.y - data[["x1", "x2"]] @ results.params)[kept & group].unstack().to_numpy()
        if effects:
            rest = rest - rest.mean(axis=0) - rest.mean(axis=1, keepdims=True) + rest.mean()
        least += np.sum(np.linalg.svd(rest, compute_uv=False)[2:] ** 2)
    assert_allclose(results.resid_ss, least)
    assert_allclose(results.params, [2, -1], atol=0.1)
    assert results.df_resid == 2 * (18 - bool(effects)) * (8 - bool(effects)) - 2


def test_levels_that_only_a_factor_could_absorb(data):
    with pytest.raises(DataError, match=r"mean of 'x1'.*center=True"):
        pcife_model(data.assign(x1=data.x1 + 1e5))
    with pytest.warns(SpecificationWarning, match="the 1 is left out"):
        pcife_model(data, "y ~ 1 + x1")
    with pytest.warns(SpecificationWarning, match="level of 'kind'"):
        pcife_model(data, PCIFE_FORMULA + " + kind")
    first, last = (
        pcife_model(data, f"{PCIFE_FORMULA} + C(kind, Treatment({j}))", center=True).fit()
        for j in (0, 2)
    )
    assert_allclose(first.params[:2], last.params[:2])


def test_bootstrap_is_the_same_in_parallel(data):
    one, two = (pcife_model(data).fit("bootstrap", reps=45, n_jobs=n) for n in (1, 2))
    assert_same(one, two)


def test_bootstrap_shows_progress(data, monkeypatch, capsys):
    import tqdm

    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    pcife_model(data).fit("bootstrap", reps=4, progress=False)
    assert not capsys.readouterr().err
    pcife_model(data).fit("bootstrap", reps=4)
    assert "0/4" in capsys.readouterr().err


def test_bootstrap_counts_singular_draws(data):
    data["x2"] *= data.index.get_level_values(0) < 2
    with pytest.warns(BootstrapWarning, match="of 60 bootstrap draws were singular"):
        assert pcife_model(data, n_factors=0).fit("bootstrap", reps=60).std_errors.notna().all()


@pytest.mark.filterwarnings("ignore::pife.exceptions.MissingValueWarning")
@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        ({"n_factors": "ic2"}, {}, "Did you mean 'IC2'"),
        ({"n_factors": -1}, {}, "at least 0"),
        ({"n_factors": 6}, {}, "at most 5"),
        ({"max_factors": 1}, {}, "above max_factors"),
        ({"formula": "y ~ lag(y) + x1"}, {"bias_correction": True}, "'dynamic'"),
        ({"formula": "diff(Q('y')) ~ lag(np.abs(y))"}, {"bias_correction": True}, "'dynamic'"),
        ({"formula": "y ~ lag(y.fillna(0))"}, {"bias_correction": True}, "'dynamic'"),
        ({"formula": "y.clip(-9, 9) ~ lag(y.clip(-9, 9))"}, {"bias_correction": True}, "'dynamic'"),
        ({}, {"bias_correction": "yes"}, "'dynamic'"),
        ({}, {"bandwidth": 2}, "belongs to"),
        ({}, {"correction": "CR2"}, "linear in y"),
        ({}, {"cov_type": "plugin"}, "Choose from"),
        ({}, {"cov_type": "bootstrap", "interval": "studentized"}, "Choose from"),
        ({}, {"cov_type": "bootstrap", "n_jobs": 0}, "n_jobs"),
        ({}, {"n_starts": 0}, "n_starts"),
        ({}, {"reps": 10}, "no option 'reps'"),
    ],
)
def test_refusals(data, build, options, message):
    with pytest.raises(OptionError, match=message):
        pcife_model(data, **build).fit(**options)


def test_terms_that_cannot_be_estimated(data):
    with pytest.raises(IdentificationError, match=r"'z1' is absorbed by the basis"):
        pcife_model(data, "y ~ x1 + z1 + loadings(~ z1)")
    with pytest.raises(IdentificationError, match="no intercept"):
        pcife_model(data.assign(one=1), "y ~ x1 + one")
    with pytest.warns(AbsorbedWarning, match="'z1'"):
        dropped = pcife_model(data, "y ~ x1 + z1 + x2 + EntityEffects", drop_absorbed=True)
    assert_same(dropped.fit(), pcife_model(data, entity_effects=True).fit())
