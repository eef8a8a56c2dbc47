"""Compare the default basis size with n_basis="cv", on real outcomes and the paper's designs.

Both sizes are fitted to the same panels, by PanelIFE's least squares with B-splines and CR2.
"""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import arguments, save
from placebos import Persistent, Placebo, Redealt, real_panel

from pife import PanelIFE
from pife.simulation import Design, Estimator, study

# The real regressors whose initial values join the coordinates, so that the default basis is large.
INITIAL_VALUES = {
    "Growth, OECD": ["x3"],  # Investment.
    "Munnell, log GSP": ["x1", "x3"],  # Public capital and employment.
    "Log house prices": ["x1", "x2"],  # Income and population.
}
WITH_COORDINATES_ALONE = ["Gapminder, log GDP", "Growth"]
REGRESSORS = {
    "policy": Placebo,
    "spatial": functools.partial(Persistent, spatial=True),
    "real": Redealt,
}
PAPER_DESIGNS = [
    Design(50, 10, 3, "strong"),
    Design(50, 10, 3, "none"),
    Design(100, 50, 3, "weak"),
    Design(200, 100, 3, "strong"),
]
FIGURES = ["bias", "bias_mcse", "rmse", "rmse_mcse", "coverage_95", "coverage_95_mcse"]


@dataclass(frozen=True)
class RealOutcome:
    """A design of placebos.py, with the outcome's `INITIAL_VALUES` as more columns."""

    outcome: str
    regressor: str

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        draw = REGRESSORS[self.regressor](self.outcome).draw(rng)
        for name in INITIAL_VALUES.get(self.outcome, []):
            by_entity = real_panel(self.outcome)[name].groupby(level=0)
            draw.data = draw.data.assign(**{f"initial_{name}": by_entity.transform("first")})
        return draw

    @property
    def formula(self) -> str:
        data = self.draw(np.random.default_rng(0)).data
        regressors = " + ".join(data.filter(regex="^x"))
        characteristics = " + ".join(data.filter(regex="^(lat|lon|initial_)"))
        return f"y ~ {regressors} + EntityEffects + loadings(~ {characteristics})"


def measure(design: RealOutcome | Design, formula: str, **run: object) -> pd.DataFrame:
    """Return one row for each size and coefficient, with the rank of the default basis."""
    estimators = {
        "default": Estimator(PanelIFE, formula),
        "cv": Estimator(PanelIFE, formula, {"n_basis": "cv"}),
    }
    data = design.draw(np.random.default_rng(0)).data
    n_entities, n_periods = data.y.unstack().shape
    return study([design], estimators, levels=[0.95], **run).assign(
        n_entities=n_entities,
        n_periods=n_periods,
        default_rank=PanelIFE.from_formula(formula, data).fit().basis_rank,
    )


if __name__ == "__main__":
    options = arguments(__doc__, reps=500)
    run = {"reps": options.reps, "n_jobs": options.n_jobs, "folder": options.cells}
    real = [RealOutcome(outcome, kind) for outcome in INITIAL_VALUES for kind in REGRESSORS]
    real += [
        RealOutcome(outcome, kind)
        for outcome in WITH_COORDINATES_ALONE
        for kind in ("policy", "spatial")
    ]
    tables = [measure(design, design.formula, **run) for design in real]
    tables += [measure(d, "y ~ x1 + x2 + loadings(~ z1 + z2)", **run) for d in PAPER_DESIGNS]
    columns = ["outcome", "regressor", "heterogeneity", "n_factors", "errors", "n_entities"]
    columns += ["n_periods", "default_rank", "estimator", "variable", "reps", "n_failed"]
    save(pd.concat(tables)[[*columns, *FIGURES]], options.out / "basis_size.csv")
