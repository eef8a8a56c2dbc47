"""PCIFE's bootstrap, which refits the model on each draw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import PCIFE
from pife._pcife.refit import Refit
from pife._pcife.subsamples import Subsample
from pife.exceptions import (
    BootstrapWarning,
)
from tests.helpers.marks import ignore_few_clusters
from tests.helpers.panels import assert_same, make_panel
from tests.helpers.pcife import PCIFE_FORMULA, pcife_model


@pytest.mark.slow_except(effects=" + TimeEffects", clusters="group")
@pytest.mark.parametrize(
    ("missing_share", "options", "clusters"),
    [(0, {"bias_correction": True}, None), (0.1, {}, None), (0, {}, "group")],
)
@pytest.mark.parametrize("effects", ["", " + TimeEffects"])
@ignore_few_clusters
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


@pytest.mark.slow_except(shape=(30, 10))
@pytest.mark.parametrize("shape", [(30, 10), (10, 30)])
@pytest.mark.parametrize("weights", [None, "v", "w"])
@pytest.mark.parametrize(
    "options", [{}, {"center": True}, {"entity_effects": True}, {"n_factors": 0}]
)
def test_the_sample_itself_is_a_draw_with_no_deviation(shape, weights, options):
    results = pcife_model(make_panel(*shape), weights=weights, **options).fit(n_starts=2)
    problem = results._problem
    subsample = Subsample(problem, problem, np.ones(shape[0], dtype=bool))
    refit = Refit.of(
        subsample, results._fit, results._sample.spec.columns, None, problem.pooled[None]
    )
    assert_allclose(refit.deviation(np.arange(shape[0])[::-1]), 0, atol=1e-7)


def test_bootstrap_is_the_same_in_parallel(data):
    one, two = (pcife_model(data).fit("bootstrap", reps=45, n_jobs=n) for n in (1, 2))
    assert_same(one, two)


@pytest.mark.filterwarnings("ignore:The coefficient of 'x2' rests mostly")
def test_bootstrap_counts_singular_draws(data):
    data["x2"] *= data.index.get_level_values(0) < 2
    results = pcife_model(data, n_factors=0).fit("bootstrap", reps=60)
    assert results.std_errors.notna().all()
    assert "were singular" in " ".join(str(results.summary).split())


def test_draws_that_do_not_converge_are_warned_of(data, monkeypatch):
    refit = Refit._refit
    monkeypatch.setattr(Refit, "_refit", lambda fit, drawn: (refit(fit, drawn)[0], 0 in drawn))
    model = pcife_model(data, n_factors=0)
    with pytest.warns(BootstrapWarning, match="of 20 bootstrap draws.*cov_type='clustered'"):
        model.fit("bootstrap", reps=20)
    model.fit("clustered")


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Of what two-way")
@pytest.mark.filterwarnings("ignore:The coefficient of")
def test_a_draw_that_the_factors_fit_exactly_is_left_out():
    data = make_panel(16, 20)
    data["region"] = np.maximum(data.index.get_level_values(0) - 10, 0)
    model = PCIFE.from_formula("y ~ x1 + EntityEffects + TimeEffects", data, n_factors=4)
    results = model.fit("bootstrap", clusters="region", reps=60, n_starts=1)
    n_with_region_0 = (np.random.default_rng(0).integers(6, size=(60, 6)) == 0).any(axis=1).sum()
    assert len(results._inference.deviations) == n_with_region_0
