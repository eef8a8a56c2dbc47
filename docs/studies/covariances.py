"""Measure how often every covariance of every model rejects a true null at 5%.

The designs are placebo regressors on real outcomes, and a simulated factor that is weak.
"""

import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import arguments, save
from joblib import Memory, Parallel, delayed
from placebos import OUTCOMES, Persistent, Placebo, reach, with_regions

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import IdentificationError, PifeWarning

PROJECTED = "y ~ x1 + EntityEffects + loadings(~ lat + lon)"
PRINCIPAL = "y ~ x1 + EntityEffects + TimeEffects"
STRENGTHS = [0, 0.05, 0.1, 0.15, 0.2, 0.5, 1]
REGIONS, STUDENTIZED = {"clusters": "region"}, {"cov_type": "bootstrap", "interval": "studentized"}
CR2 = {"cov_type": "clustered", "correction": "CR2"}
# What refits PC-IFE for each entity or draw is run on one replication in this many.
SLOW, EVERY = {"Jackknife", "Bootstrap", "Regions, bootstrap"}, 5


@dataclass(frozen=True)
class WeakFactor:
    """One factor enters x fully, and y at some `strength`. Places are irrelevant."""

    strength: float

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        common = np.outer(rng.standard_normal(100), rng.standard_normal(50)).ravel()
        columns = {
            "y": self.strength * common + rng.standard_normal(5000),
            "x1": common + rng.standard_normal(5000),
            "lat": rng.uniform(30, 48, 100).repeat(50),
            "lon": rng.uniform(-120, -70, 100).repeat(50),
        }
        index = pd.MultiIndex.from_product([range(100), range(50)])
        return SimpleNamespace(data=pd.DataFrame(columns, index))


def covariances(cutoff: float) -> dict[str, dict[str, dict]]:
    """Return the options of each model's covariances."""
    conley = {"cov_type": "conley", "cutoff": cutoff}
    for_all = {
        "Default": {},
        "Jackknife": {"cov_type": "jackknife"},
        "Conley": conley,
        "Conley, twice the cutoff": conley | {"cutoff": 2 * cutoff},
        "Conley, uniform": conley | {"kernel": "uniform"},
        "Regions, jackknife": {"cov_type": "jackknife"} | REGIONS,
    }
    by_row = for_all | {
        "Conley, 2 lags": conley | {"lags": 2},
        "Two-way": {"cov_type": "two-way"},
        "Regions, two-way": {"cov_type": "two-way"} | REGIONS,
        "Regions, CR1": {"cov_type": "clustered"} | REGIONS,
        "Regions, CR2": CR2 | REGIONS,
        "Driscoll-Kraay": {"cov_type": "driscoll-kraay"},
    }
    least_squares = by_row | {
        "Unadjusted": {"cov_type": "unadjusted"},
        "Robust": {"cov_type": "robust"},
        "Bootstrap": {"cov_type": "bootstrap", "reps": 99},
        "Regions, bootstrap": {"cov_type": "bootstrap", "reps": 99} | REGIONS,
    }
    projected = least_squares | {
        "CR1": {"correction": "CR1"},
        "Plug-in": {"cov_type": "plugin"},
        "Bootstrap": {"cov_type": "bootstrap"},
        "Studentized": STUDENTIZED,
        "Regions, bootstrap": {"cov_type": "bootstrap"} | REGIONS,
        "Regions, studentized CR1": STUDENTIZED | REGIONS,
        "Regions, studentized CR2": STUDENTIZED | {"correction": "CR2"} | REGIONS,
    }
    return {
        "PanelIFE": projected,
        "GLS": for_all,
        "PCIFE": least_squares | {"CR2": CR2},
        "CCE": by_row | {"CR1": {"cov_type": "clustered"}, "CR2": CR2},
        "CCE mean group": for_all,
    }


def intervals(design, rep: int) -> Iterator[tuple[str, str, pd.DataFrame | None]]:
    """Yield each model's and covariance's interval for one draw; None if it is refused."""
    rng = np.random.default_rng([zlib.crc32(repr(design).encode()), rep])
    data, simulated = with_regions(design.draw(rng).data), isinstance(design, WeakFactor)
    models = {
        "PanelIFE": PanelIFE.from_formula(PROJECTED, data),
        "GLS": PanelIFE.from_formula(PROJECTED, data, method="gls"),
        "PCIFE": PCIFE.from_formula(PRINCIPAL, data, n_factors=1 if simulated else "IC2"),
        "CCE": CCE.from_formula("y ~ x1", data),
    }
    # An entity that never adopts a policy has no slope of its own.
    if not isinstance(design, Placebo):
        models["CCE mean group"] = CCE.from_formula("y ~ x1", data, method="mean-group")
    catalogue = covariances(1000 if simulated else reach(design.outcome))
    for name, model in models.items():
        for label, given in catalogue[name].items():
            if name == "PCIFE" and label in SLOW and rep % EVERY:
                continue
            options = given | {"n_starts": 1, "progress": False} if name == "PCIFE" else dict(given)
            if given.get("cov_type") == "bootstrap":
                options["seed"] = rep
            try:
                yield name, label, model.fit(**options).conf_int()
            except IdentificationError:
                yield name, label, None
    principal = models["PCIFE"].fit(n_starts=1)
    if principal.n_factors:
        yield "PCIFE", "Weak-factor intervals", principal.weak_factor_intervals()
        yield "PCIFE", "Weak-factor, n_weak=0", principal.weak_factor_intervals(n_weak=0)


def replicate(design, rep: int) -> list[tuple]:
    """Return whether each interval misses zero, and its length."""
    rows = []
    with warnings.catch_warnings(action="ignore", category=PifeWarning):
        for name, label, table in intervals(design, rep):
            lower, upper = (
                (np.nan, np.nan) if table is None else table.loc["x1", ["lower", "upper"]]
            )
            rejects = np.nan if table is None else float(lower > 0 or upper < 0)
            rows.append((name, label, rejects, upper - lower))
    return rows


def measure(design, reps: int, n_jobs: int) -> pd.DataFrame:
    """Summarise each covariance. Its median length is over that of its model's default."""
    found = Parallel(n_jobs)(delayed(replicate)(design, rep) for rep in range(reps))
    columns = ["model", "covariance", "rejects", "length"]
    groups = pd.DataFrame([row for rows in found for row in rows], columns=columns)
    groups = groups.groupby(columns[:2], sort=False)
    table = groups.agg(
        reps=("rejects", "count"), rejects=("rejects", "mean"), length=("length", "median")
    )
    table["refused"] = groups.size() - table["reps"]
    table["length"] /= table["length"].xs("Default", level="covariance")
    return table.reset_index()


if __name__ == "__main__":
    options, tables = arguments(__doc__, reps=500), []
    resumed = Memory(options.cells, verbose=0).cache(measure, ignore=["n_jobs"])
    designs = [("weak factor", strength, WeakFactor(strength)) for strength in STRENGTHS]
    for outcome in OUTCOMES:
        designs += [
            ("policy", outcome, Placebo(outcome)),
            ("independent", outcome, Persistent(outcome, spatial=False)),
            ("spatial", outcome, Persistent(outcome, spatial=True)),
        ]
    for setting, case, design in designs:
        table = resumed(design, options.reps, options.n_jobs)
        tables.append(table.assign(setting=setting, case=case))
    save(pd.concat(tables), options.out / "covariances.csv")
