"""Measure bias and coverage where a regressor shares the unexplained loadings or entity trends."""

from dataclasses import dataclass, replace

import numpy as np
from common import arguments, save

from pife import CCE, PCIFE, PanelIFE
from pife.simulation import Design, Draw, Estimator, study

PLAIN, SIEVE = "y ~ x1 + x2", " + loadings(~ z1 + z2)"
COLUMNS = ["n_entities", "n_periods", "estimator", "variable", "bias", "rmse", "coverage_95"]
FEW_STARTS = {"default": {"n_starts": 3}}


@dataclass(frozen=True)
class SharedLoadings:
    """The paper's strong design, in which x1 also contains 0.3 of gamma_i'f_t."""

    n_entities: int
    n_periods: int

    def draw(self, rng: np.random.Generator) -> Draw:
        draw = Design(self.n_entities, self.n_periods).draw(rng)
        shared = 0.3 * ((draw.loadings - draw.explained) @ draw.factors.T).stack()
        return replace(
            draw, data=draw.data.assign(x1=draw.data.x1 + shared, y=draw.data.y + 2 * shared)
        )


@dataclass(frozen=True)
class Trends:
    """The paper's strong design, with a trend for each entity that x1 and y share.

    `gaps` is the share of rows that are missing.
    """

    n_entities: int
    n_periods: int
    gaps: float

    def draw(self, rng: np.random.Generator) -> Draw:
        draw = Design(self.n_entities, self.n_periods).draw(rng)
        trend = np.outer(rng.standard_normal(self.n_entities), np.linspace(-1, 1, self.n_periods))
        data = draw.data.assign(x1=draw.data.x1 + trend.ravel(), y=draw.data.y + 3 * trend.ravel())
        return replace(draw, data=data[rng.uniform(size=len(data)) >= self.gaps])


if __name__ == "__main__":
    options = arguments(__doc__, reps=1000)
    run = {"reps": options.reps, "n_jobs": options.n_jobs, "folder": options.cells}
    estimators = {
        "PanelIFE": Estimator(PanelIFE, PLAIN + SIEVE),
        "PCIFE": Estimator(PCIFE, PLAIN, {"n_factors": 3}, FEW_STARTS),
        "PCIFE with loadings": Estimator(PCIFE, PLAIN + SIEVE, {"n_factors": 3}, FEW_STARTS),
    }
    designs = [SharedLoadings(100, 10), SharedLoadings(200, 30), SharedLoadings(500, 100)]
    table = study(designs, estimators, **run)[COLUMNS]
    save(table[table.variable == "x1"], options.out / "nested.csv")

    trends = PLAIN + " + EntityTrends"
    estimators = {
        "PanelIFE, entity effects alone": Estimator(PanelIFE, PLAIN + " + EntityEffects" + SIEVE),
        "PanelIFE": Estimator(PanelIFE, trends + SIEVE),
        "PCIFE": Estimator(PCIFE, trends, {"n_factors": 3}, {"default": {"n_starts": 1}}),
        "CCE": Estimator(CCE, trends),
    }
    table = study([Trends(100, 30, 0), Trends(100, 30, 0.1)], estimators, **run)
    table = table.loc[table.variable == "x1", ["gaps", *COLUMNS]]
    save(table, options.out / "trends.csv")
