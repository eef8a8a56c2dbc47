"""Measure PC-IFE's bias with and without each correction, in designs that have one."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import arguments, save

from pife import PCIFE
from pife.simulation import Estimator, study

BURN_IN = 50
COLUMNS = ["design", "n_entities", "n_periods", "fit", "bias", "bias_mcse", "rmse", "coverage_95"]


def panel(truth: dict[str, float], **grids: np.ndarray) -> SimpleNamespace:
    """Lay grids (N, T) out as a panel, beside the true coefficients."""
    index = pd.MultiIndex.from_product(map(range, grids["y"].shape), names=["entity", "time"])
    data = pd.DataFrame({name: grid.ravel() for name, grid in grids.items()}, index)
    return SimpleNamespace(data=data, params=pd.Series(truth))


@dataclass(frozen=True)
class UnequalVariances:
    """One factor; the variance is high where x's loading, or its shock, agrees with y's."""

    n_entities: int
    n_periods: int
    design: str = "unequal variances"

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        loading, x_loading = rng.standard_normal((2, self.n_entities, 1))
        factor, x_shock = rng.standard_normal((2, self.n_periods))
        x = x_loading * factor + loading * x_shock
        x += rng.standard_normal(x.shape)
        variance = 0.2 + 1.0 * (loading * x_loading > 0) + 1.0 * (factor * x_shock > 0)
        y = x + loading * factor + np.sqrt(variance) * rng.standard_normal(x.shape)
        return panel({"x": 1}, y=y, x=x)


@dataclass(frozen=True)
class LaggedOutcome:
    """y on its lag, with a coefficient of 0.5, beside one factor with the same persistence."""

    n_entities: int
    n_periods: int
    design: str

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        loading, effect = rng.normal(1, 1, (2, self.n_entities))
        effect *= "entity effects" in self.design
        y, factor = np.zeros((self.n_entities, BURN_IN + self.n_periods)), 0.0
        for t in range(1, y.shape[1]):
            factor = 0.5 * factor + rng.standard_normal()
            y[:, t] = 0.5 * y[:, t - 1] + effect + loading * factor + rng.standard_normal(len(y))
        return panel({"x": 0.5}, y=y[:, BURN_IN:], x=y[:, BURN_IN - 1 : -1])


@dataclass(frozen=True)
class Untidy:
    """Another design with a fifth of its rows lost at random, and weights that vary by row."""

    whole: UnequalVariances | LaggedOutcome
    n_entities: int
    n_periods: int
    design: str

    @classmethod
    def of(cls, whole: UnequalVariances | LaggedOutcome, suffix: str) -> "Untidy":
        return cls(whole, whole.n_entities, whole.n_periods, f"{whole.design}, {suffix}")

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        draw = self.whole.draw(rng)
        kept, weights = rng.uniform(size=(2, len(draw.data)))
        return SimpleNamespace(
            data=draw.data.assign(w=0.5 + weights)[kept > 0.2], params=draw.params
        )


if __name__ == "__main__":
    options = arguments(__doc__, reps=1000)
    tables = []
    for designs, correction, entity_effects in [
        ([UnequalVariances(30, 30), UnequalVariances(100, 20)], True, False),
        ([LaggedOutcome(100, t, "lagged outcome") for t in (20, 50)], "dynamic", False),
        ([LaggedOutcome(100, t, "lag and entity effects") for t in (20, 50)], "dynamic", True),
    ]:
        # The labels seed the replications, so they must not change.
        for cases, weights, n_starts in [
            (designs, {}, 5),
            ([Untidy.of(design, "gaps") for design in designs], {}, 2),
            ([Untidy.of(designs[0], "gaps, weights")], {"weights": "w"}, 2),
        ]:
            fits = {
                "plain": {"n_starts": n_starts},
                "corrected": {"n_starts": n_starts, "bias_correction": correction},
            }
            settings = {"n_factors": 1, "entity_effects": entity_effects} | weights
            model = Estimator(PCIFE, "y ~ x", settings, fits)
            run = {"reps": options.reps, "n_jobs": options.n_jobs, "folder": options.cells}
            tables.append(study(cases, {"PC-IFE": model}, **run)[COLUMNS])
    save(pd.concat(tables), options.out / "bias.csv")
