"""Measure dynamic CCE's bias, and how often each criterion finds the number of factors."""

import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from bias_corrections import BURN_IN, panel
from common import arguments, save
from joblib import Parallel, delayed
from scipy.signal import lfilter

from pife import CCE, PCIFE
from pife.exceptions import PifeWarning
from pife.simulation import Estimator, study

FORMULA, GROUP = "y ~ lag(y) + x", {"method": "mean-group"}
ESTIMATORS = {
    "no lags": Estimator(CCE, FORMULA, GROUP, {"plain": {}}),
    "lags='auto'": Estimator(
        CCE,
        FORMULA,
        GROUP | {"lags": "auto"},
        {"plain": {}, "jackknife": {"bias_correction": "jackknife"}},
    ),
}


def persistent(shocks: np.ndarray, coefficient: float) -> np.ndarray:
    """Run an autoregression along the last axis."""
    return lfilter([1], [1, -coefficient], shocks)


@dataclass(frozen=True)
class Dynamic:
    """y on its lag and on x. The slopes differ between entities, and both share the factors."""

    n_entities: int
    n_periods: int
    n_factors: int

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        shape = self.n_entities, BURN_IN + self.n_periods
        factors = persistent(0.8 * rng.standard_normal((self.n_factors, shape[1])), 0.6)
        # Only the first factor shows in the average of x.
        x_loadings = rng.normal(np.eye(self.n_factors)[0], 0.5, (shape[0], self.n_factors))
        x = x_loadings @ factors + persistent(rng.standard_normal(shape), 0.5)
        shocks = rng.normal(1, 0.5, x_loadings.shape) @ factors + rng.normal(1, 0.5, (shape[0], 1))
        shocks += rng.uniform(0.5, 1.5, (shape[0], 1)) * x
        shocks += rng.standard_normal(shape)
        y = np.array(list(map(persistent, shocks, rng.uniform(0.1, 0.9, shape[0]))))
        return panel({"lag(y)": 0.5, "x": 1}, y=y[:, BURN_IN:], x=x[:, BURN_IN:])


def criteria(n_periods: int, persistence: float, rep: int) -> pd.Series:
    """Return whether each criterion finds three factors of unequal strength, among 100 entities."""
    rng, shape = np.random.default_rng([n_periods, rep]), (100, n_periods)
    common = rng.standard_normal((100, 3)) * [3, 1.5, 0.75] @ rng.standard_normal((3, n_periods))
    errors = persistent(rng.standard_normal((100, BURN_IN + n_periods)), persistence)[:, BURN_IN:]
    x = rng.standard_normal(shape)
    data = panel({"x": 1}, y=x + common + errors * (1 - persistence**2) ** 0.5, x=x).data
    with warnings.catch_warnings(action="ignore", category=PifeWarning):
        model = PCIFE.from_formula("y ~ x", data, max_factors=8)
        return model.factor_criteria(n_starts=1)["n_factors"] == 3


if __name__ == "__main__":
    options = arguments(__doc__, reps=1000)
    run = {"reps": options.reps, "n_jobs": options.n_jobs, "folder": options.cells}
    table = study([Dynamic(50, t, k) for k in (1, 2) for t in (30, 60, 120)], ESTIMATORS, **run)
    columns = [
        "n_factors",
        "n_periods",
        "estimator",
        "fit",
        "bias",
        "bias_mcse",
        "rmse",
        "coverage_95",
    ]
    save(table.loc[table["variable"] == "lag(y)", columns], options.out / "dynamic_cce.csv")
    shares = {}
    for case in [(t, persistence) for persistence in (0, 0.7) for t in (20, 50)]:
        tasks = (delayed(criteria)(*case, rep) for rep in range(options.reps))
        shares[case] = pd.DataFrame(Parallel(options.n_jobs)(tasks)).mean()
    table = pd.DataFrame(shares).T.rename_axis(["n_periods", "persistence"])
    save(table.reset_index(), options.out / "criteria.csv")
