"""The runner of simulation studies."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import IdentificationError, OptionError
from pife.simulation import Design, Estimator, study
from tests.helpers.panels import FORMULA

ESTIMATORS = {
    "P-IFE": Estimator(PanelIFE, FORMULA, fits={"CR2": {}, "NA": {"cov_type": "bootstrap"}}),
    "PC-IFE": Estimator(PCIFE, "y ~ x1 + x2", {"n_factors": 3}, {"two starts": {"n_starts": 2}}),
}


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


@pytest.mark.slow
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
