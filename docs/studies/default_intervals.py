"""Measure the coverage of PanelIFE's 95% intervals, on the paper's designs and unbalanced ones."""

from dataclasses import dataclass, replace

import numpy as np
from common import arguments, save
from paper_tables import DESIGNS

from pife import PanelIFE
from pife.simulation import Design, Draw, Estimator, study

FORMULA = "y ~ x1 + x2 + loadings(~ z1 + z2)"
FITS = {
    "CR2": {},
    "bootstrap": {"cov_type": "bootstrap"},
    "studentized": {"cov_type": "bootstrap", "interval": "studentized"},
    "jackknife": {"cov_type": "jackknife"},
    "plugin": {"cov_type": "plugin"},
}
COLUMNS = ["estimator", "fit", "variable", "n_failed", "coverage_95", "coverage_95_mcse"]


@dataclass(frozen=True)
class WithGaps:
    """The strong design plus entity effects, unequal variances, weights and missing rows.

    `gaps` is the share of rows that are missing.
    """

    n_entities: int
    n_periods: int
    gaps: float

    def draw(self, rng: np.random.Generator) -> Draw:
        draw = Design(self.n_entities, self.n_periods).draw(rng)
        data, entity = draw.data.copy(), draw.data.index.get_level_values("entity")
        effects = rng.standard_normal(self.n_entities)[entity]
        data["x1"] += effects
        data["y"] += 3 * effects + np.abs(data["x2"] - data["x2"].mean()) * rng.normal(
            size=len(data)
        )
        data["w"] = rng.uniform(0.3, 3, len(data))
        return replace(draw, data=data[rng.uniform(size=len(data)) >= self.gaps])


if __name__ == "__main__":
    options = arguments(__doc__, reps=2000)
    run = {"reps": options.reps, "n_jobs": options.n_jobs, "folder": options.cells}

    # On a balanced panel with no weights the leverage is exact, which gives a benchmark.
    designs = [
        WithGaps(*size, gaps) for size in [(30, 10), (50, 5), (100, 10)] for gaps in (0, 0.3)
    ]
    estimators = {
        name: Estimator(PanelIFE, f"{FORMULA} + EntityEffects", {"weights": weights}, FITS)
        for name, weights in [("unweighted", None), ("weighted", "w")]
    }
    found = study(designs, estimators, levels=[0.95], **run)
    save(found[["n_entities", "n_periods", "gaps", *COLUMNS]], options.out / "unbalanced.csv")

    designs = [d for d in DESIGNS if (d.n_factors, d.errors) == (3, "normal")]
    estimators = {"P-IFE": Estimator(PanelIFE, FORMULA, {"basis": "polynomial"}, FITS)}
    found = study(designs, estimators, levels=[0.95], **run)
    save(
        found[["heterogeneity", "n_entities", "n_periods", *COLUMNS]], options.out / "intervals.csv"
    )

    # The cell whose default interval covered least, with five times the replications.
    worst = found.loc[found[found.fit == "CR2"].coverage_95.idxmin()]
    design = Design(int(worst.n_entities), int(worst.n_periods), 3, worst.heterogeneity)
    estimators = {"P-IFE": Estimator(PanelIFE, FORMULA, {"basis": "polynomial"}, {"CR2": {}})}
    found = study([design], estimators, levels=[0.95], **run | {"reps": 5 * options.reps})
    save(found[["heterogeneity", "n_entities", "n_periods", *COLUMNS]], options.out / "worst.csv")
