"""The paper's designs, and the study runner."""

import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import IdentificationError, OptionError
from pife.simulation import Design, Estimator, study

ROOT = Path(__file__).parents[1]
FORMULA = "y ~ x1 + x2 + loadings(~ z1 + z2)"
ESTIMATORS = {
    "P-IFE": Estimator(PanelIFE, FORMULA, fits={"CR2": {}, "NA": {"cov_type": "bootstrap"}}),
    "PC-IFE": Estimator(PCIFE, "y ~ x1 + x2", {"n_factors": 3}, {"two starts": {"n_starts": 2}}),
}


def errors_of(draw):
    rest = (draw.data.y - draw.data[["x1", "x2"]] @ draw.params).unstack()
    return (rest - draw.loadings @ draw.factors.T).to_numpy()


@pytest.mark.parametrize(
    ("errors", "variance", "lagged"), [("normal", 1, 0), ("t", 5 / 3, 0), ("ma", 1.001, 0.0314)]
)
def test_errors_and_loadings(errors, variance, lagged):
    draw = Design(4000, 100, errors=errors).draw(0)
    u = errors_of(draw)
    assert_allclose(u.var(), variance, rtol=0.02)
    assert_allclose(np.mean(u[:, 1:] * u[:, :-1]), lagged, atol=0.01)
    assert_allclose(np.var((draw.loadings - draw.explained).to_numpy()), variance / 4, rtol=0.1)


def test_regimes_and_factors():
    strong, none, weak = (Design(5, 40000, 10, kind).draw(1) for kind in ("strong", "none", "weak"))
    assert none.loadings.equals(strong.explained)
    assert_allclose(weak.loadings * 200, strong.loadings)
    z = strong.data.groupby("entity").first()
    assert_allclose(strong.explained.f10, z.z2 - z.z1)
    f, weights = strong.factors.to_numpy(), np.arange(1, 1000.0) ** -2
    assert_allclose(
        [f.var(), np.mean(f[1:] * f[:-1])],
        [weights @ weights, weights[1:] @ weights[:-1]],
        atol=0.01,
    )


@dataclass(frozen=True)
class Recorded:
    """Keeps its panels; a fragile one sometimes has nothing to estimate."""

    fragile: bool
    panels = ()

    def draw(self, rng):
        draw = Design(30, 10).draw(rng)
        if self.fragile and rng.uniform() < 0.3:
            return replace(draw, data=draw.data.assign(x2=0.0))
        type(self).panels += (draw.data,)
        return draw


def test_figures_are_those_of_a_plain_loop(monkeypatch):
    monkeypatch.setattr(Recorded, "panels", ())
    table = study([Recorded(True)], {"CCE": Estimator(CCE, "y ~ x1 + x2")}, reps=30, levels=[0.5])
    fits = pd.DataFrame(
        CCE.from_formula("y ~ x1 + x2", p).fit().tidy(0.5).loc["x2"] for p in Recorded.panels
    )
    errors, n, row = fits.estimate + 1, len(fits), table.iloc[1]
    rmse, covered = np.sqrt(np.mean(errors**2)), np.mean((fits.lower < -1) & (fits.upper > -1))
    assert row.n_failed == 30 - n > 0
    expected = {
        "bias": errors.mean(),
        "bias_mcse": errors.std() / np.sqrt(n),
        "rmse": rmse,
        "rmse_mcse": (errors**2).std() / np.sqrt(n) / 2 / rmse,
        "coverage_50": covered,
        "coverage_50_mcse": np.sqrt(covered * (1 - covered) / n),
        "std_error": fits.std_error.mean(),
    }
    assert_allclose(row[list(expected)].astype(float), list(expected.values()))


def test_results_ignore_n_jobs_and_order():
    designs = [Design(30, 8), Design(np.int64(40), 8, heterogeneity="none")]
    alone = study(designs[1:], ESTIMATORS, reps=30)
    both = study([designs[0], Design(40, 8, heterogeneity="none")], ESTIMATORS, reps=30, n_jobs=2)
    pd.testing.assert_frame_equal(both[6:].reset_index(drop=True), alone, rtol=1e-9)
    assert list(alone.fit.unique()) == ["CR2", "NA", "two starts"]


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    designs, draw, drawn = [Design(30, 8), Design(31, 8)], Design.draw, []
    expected = study(designs, ESTIMATORS, reps=3)

    def until_killed(self, seed):
        drawn.append(self.n_entities)
        if len(drawn) == 8:
            raise KeyboardInterrupt
        return draw(self, seed)

    monkeypatch.setattr(Design, "draw", until_killed)
    with pytest.raises(KeyboardInterrupt):
        study(designs, ESTIMATORS, reps=3, folder=tmp_path)
    assert [len(pd.read_csv(file)) for file in tmp_path.iterdir()] in ([4, 2], [2, 4])
    pd.testing.assert_frame_equal(study(designs, ESTIMATORS, reps=3, folder=tmp_path), expected)
    assert drawn[8:] == [31] * 6
    assert not study(designs, ESTIMATORS, reps=3, seed=1, folder=tmp_path).equals(expected)


def test_refusals():
    with pytest.raises(OptionError, match="3 or 10"):
        Design(50, 10, 4)
    with pytest.raises(OptionError, match="must be the class"):
        Estimator("PanelIFE", FORMULA)
    with pytest.raises(OptionError, match="must be a dict"):
        study([Design(50, 10)], [ESTIMATORS["P-IFE"]])
    with pytest.raises(IdentificationError, match=r"every replication.*periods"):
        study([Design(50, 3)], {"CCE": Estimator(CCE, "y ~ x1 + x2")}, reps=2)


def test_a_slice_of_the_papers_tables(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs" / "studies")
    import paper_tables

    designs = [Design(50, 10), Design(100, 10, 10, "none", "ma"), Design(50, 50, 3, "weak", "t")]
    found = study(designs, {"projection": paper_tables.ESTIMATORS["projection"]}, reps=150)
    rmse = paper_tables.beside_the_paper(found, "rmse")
    coverage = paper_tables.beside_the_paper(paper_tables.by_level(found), "coverage")
    assert (len(rmse), len(coverage)) == (6, 9)
    # The paper's figures carry the noise of 500 replications.
    assert ((rmse.pife - rmse.paper).abs() < 3 * rmse.mcse * np.sqrt(1 + 150 / 500)).all()
    spread = np.sqrt(coverage.paper * (1 - coverage.paper) * (1 / 150 + 1 / 500))
    assert ((coverage.pife - coverage.paper).abs() < 3 * spread).all()


@pytest.mark.parametrize(
    "script",
    [
        "diagnostics",
        "bias_corrections",
        "default_intervals",
        "known_part",
        "gls_designs",
        "dynamics",
    ],
)
def test_the_studies_run(script, tmp_path):
    options = ["--reps", "2", "--n-jobs", "1", "--out", tmp_path, "--cells", tmp_path / "cells"]
    subprocess.run(
        [sys.executable, ROOT / "docs" / "studies" / f"{script}.py", *options], check=True
    )
    made = list(tmp_path.glob("*.csv"))
    assert made
    for file in made:
        stored = pd.read_csv(ROOT / "docs" / "studies" / "results" / file.name)
        assert pd.read_csv(file).shape == stored.shape


def test_the_study_of_covariances_has_every_one_of_every_model(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs" / "studies")
    import covariances

    from pife._models import cce, panel_ife, pcife

    offered = {
        "PanelIFE": panel_ife._COVARIANCES,
        "GLS": panel_ife._GLS_COVARIANCES,
        "PCIFE": pcife._COVARIANCES,
        "CCE": cce._COVARIANCES["pooled"],
        "CCE mean group": cce._COVARIANCES["mean-group"],
    }
    for model, studied in covariances.covariances(1000).items():
        default = next(iter(offered[model]))
        assert {given.get("cov_type", default) for given in studied.values()} == set(offered[model])
    stored = pd.read_csv(ROOT / "docs/studies/results/covariances.csv").query("case == '1'")
    found = covariances.measure(covariances.WeakFactor(1), reps=1, n_jobs=1)
    assert list(found.covariance) == list(stored.covariance)
