"""The bootstrap of entities or clusters, against draws that are written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pife import PanelIFE
from pife.exceptions import BootstrapWarning, LeverageWarning
from tests.helpers.covariances import prepare
from tests.helpers.marks import ignore_few_clusters
from tests.helpers.panels import fit


@pytest.mark.parametrize("clusters", [None, "group"])
@pytest.mark.parametrize("design", [(0, None, False), (0.15, "w", False), (0.15, "w", True)])
@ignore_few_clusters
def test_bootstrap_really_resamples_rows(design, clusters):
    data, model, oracle = prepare(*design)
    units = oracle.entity if clusters is None else data[clusters].to_numpy()
    draws = []
    for drawn in np.random.default_rng(7).integers(units.max() + 1, size=(199, units.max() + 1)):
        rows = np.concatenate([np.flatnonzero(units == unit) for unit in drawn])
        draws.append(np.linalg.lstsq(oracle.x[rows], oracle.y[rows], rcond=None)[0])
    options = {"reps": 199, "seed": 7, "clusters": clusters}
    symmetric = model.fit("bootstrap", **options)
    assert_allclose(symmetric.cov, np.cov(draws, rowvar=False))
    # With 199 draws, an interval that excludes exactly the p-values below 0.05 ends at the
    # 191st of the sizes, or at the 4th and 196th of the draws.
    margin = np.sort(np.abs(draws - oracle.params), axis=0)[190]
    assert_allclose(symmetric.conf_int(), np.c_[oracle.params - margin, oracle.params + margin])
    percentile = model.fit("bootstrap", interval="percentile", **options)
    assert_allclose(percentile.conf_int(), np.sort(draws, axis=0)[[3, 195]].T)
    sizes = np.sort(np.abs((draws - oracle.params) @ [1, 1]))
    assert_allclose(symmetric.contrast("x1 + x2")["upper"], oracle.params.sum() + sizes[190])


def test_studentized_bootstrap_resamples_cr2_influences():
    _, model, oracle = prepare(0.15)
    influences = oracle.cr2_influences()
    drawn = (influences - influences.mean(axis=0))[
        np.random.default_rng(3).integers(40, size=(199, 40))
    ]
    statistics = np.abs(drawn.sum(axis=1)) / np.sqrt(40 * drawn.var(axis=1))
    results = model.fit("bootstrap", reps=199, seed=3, interval="studentized")
    margin = np.sort(statistics, axis=0)[190] * np.linalg.norm(influences, axis=0)
    assert_allclose(results.conf_int()["upper"] - results.params, margin)


def test_singular_draws_are_counted(data):
    # The basis fits these three firms apart, so the new regressor stays zero for all others.
    data["trio"] = data.index.get_level_values("firm") < 3
    model = PanelIFE.from_formula("y ~ x1 + x2:trio + loadings(~ trio)", data)
    absent = ~np.isin(np.random.default_rng(0).integers(40, size=(500, 40)), [0, 1, 2]).any(axis=1)
    with pytest.warns(LeverageWarning, match="identify the coefficient of 'x2:trio") as caught:
        results = model.fit("bootstrap", reps=500, seed=0)
    assert len(caught) == 1
    assert np.isfinite(results.tidy().drop(columns="df")).all().all()
    assert f"{absent.sum()} were singular" in str(results.summary)


def test_too_few_draws_give_an_unbounded_interval(data):
    results = fit(data).model.fit("bootstrap", reps=10, seed=0)
    with pytest.warns(BootstrapWarning, match="reps=200"):
        assert np.isinf(results.conf_int()).all().all()
    assert "inf" in results.summary.as_text()
    assert np.isfinite(results.model.fit("bootstrap", reps=200, seed=0).conf_int()).all().all()


def test_seeds(data):
    model = fit(data).model
    same, generator, other = (
        model.fit("bootstrap", seed=s).cov for s in (5, np.random.default_rng(5), 6)
    )
    assert same.equals(generator)
    assert not same.equals(other)
