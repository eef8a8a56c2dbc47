"""Measure intervals, warnings and the pre-trend test in event studies with few treated entities.

A few entities of a real panel get a placebo event, so every true effect is zero.
"""

import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import arguments, save
from joblib import Memory, Parallel, delayed
from placebos import reach, real_panel, with_regions

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import IdentificationError, PifeWarning

OUTCOMES = ["Log house prices", "Munnell, log GSP", "Turnout", "Growth"]
N_TREATED = [1, 2, 3, 6, 12, 25]
EVENT = "y ~ event(first, window=(-5, 5))"
REGIONS = {"clusters": "region"}
CR2 = {"cov_type": "clustered", "correction": "CR2"}
# These refit the model for each entity, and are run on one replication in this many.
SLOW, EVERY = {("GLS", "Jackknife"), ("PCIFE", "Jackknife"), ("CCE", "Jackknife")}, 8
# The phrases of the warning about too few clusters.
TOO_FEW = ("In effect, only", "No covariance holds", "With only")


@dataclass(frozen=True)
class FewTreated:
    """So many entities have an event, each in a period with five before it and five after."""

    outcome: str
    n_treated: int

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        data = _with_regions(self.outcome)
        entities, periods = data.index.remove_unused_levels().levels
        first = np.full(len(entities), np.nan)
        treated = rng.permutation(len(entities))[: self.n_treated]
        first[treated] = rng.choice(periods[5:-5], self.n_treated)
        return data.assign(first=first.repeat(len(periods)))


def _with_regions(outcome: str) -> pd.DataFrame:
    return with_regions(real_panel(outcome)[["y", "lat", "lon"]])


def covariances(cutoff: float, seed: int) -> dict[str, dict[str, dict]]:
    """Return the options of each model's covariances. The first is the model's default."""
    jackknife = {"cov_type": "jackknife"}
    bootstrap = {"cov_type": "bootstrap", "reps": 399, "seed": seed}
    sandwiches = {
        "CR1": {"cov_type": "clustered", "correction": "CR1"},
        "CR2": CR2,
        "Jackknife": jackknife,
        "Driscoll-Kraay": {"cov_type": "driscoll-kraay"},
    }
    return {
        "PanelIFE": {"CR2": CR2}
        | sandwiches
        | {
            "Bootstrap": bootstrap,
            "Studentized": bootstrap | {"interval": "studentized"},
            "Plug-in": {"cov_type": "plugin"},
            "Two-way": {"cov_type": "two-way"},
            "Conley": {"cov_type": "conley", "cutoff": cutoff},
            "Robust": {"cov_type": "robust"},
            "Unadjusted": {"cov_type": "unadjusted"},
            "Regions, CR1": REGIONS,
            "Regions, CR2": CR2 | REGIONS,
        },
        "GLS": {"Default": {}, "Jackknife": jackknife},
        "PCIFE, no factors": {name: sandwiches[name] for name in ["CR1", "CR2"]},
        "PCIFE": sandwiches,
        "CCE": {"Default": {}} | sandwiches | {"Jackknife": jackknife | {"progress": False}},
    }


def models(data: pd.DataFrame) -> Iterator[tuple[str, object]]:
    """Yield each model, or None if it is not identified."""
    panel_ife = EVENT + " + EntityEffects + loadings(~ lat + lon)"
    pcife = EVENT + " + EntityEffects + TimeEffects"
    for name, build in {
        "PanelIFE": lambda: PanelIFE.from_formula(panel_ife, data),
        "GLS": lambda: PanelIFE.from_formula(panel_ife, data, method="gls"),
        "PCIFE, no factors": lambda: PCIFE.from_formula(pcife, data, n_factors=0),
        "PCIFE": lambda: PCIFE.from_formula(pcife, data, n_factors=2),
        "CCE": lambda: CCE.from_formula(EVENT, data),
    }.items():
        try:
            yield name, build()
        except IdentificationError:
            yield name, None


def outcome_of(model, options: dict, *, test_pretrend: bool) -> dict[str, float]:
    """Return the share of one fit's intervals that cover, and whether it warns or rejects."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = model.fit(**options)
        except IdentificationError:
            return {}
    lower, upper = results.conf_int().to_numpy().T
    found = {
        "coverage": np.mean((lower <= 0) & (upper >= 0)),
        "warned": float(any(phrase in str(w.message) for w in caught for phrase in TOO_FEW)),
    }
    found["coverage_unwarned"] = np.nan if found["warned"] else found["coverage"]
    if test_pretrend:
        try:
            found["rejects"] = float(results.pretrend_test().pval < 0.05)
            found["undefined"] = 0.0
        except IdentificationError:
            found["rejects"], found["undefined"] = 0.0, 1.0
    return found


def replicate(design: FewTreated, rep: int) -> list[dict]:
    """Fit every model and covariance to one draw."""
    data = design.draw(np.random.default_rng([zlib.crc32(repr(design).encode()), rep]))
    catalogue, rows = covariances(reach(design.outcome), rep), []
    with warnings.catch_warnings(action="ignore", category=PifeWarning):
        for name, model in models(data):
            for position, (label, options) in enumerate(catalogue[name].items()):
                if (name, label) in SLOW and rep % EVERY:
                    continue
                if name.startswith("PCIFE"):
                    options = options | {"n_starts": 1, "progress": False}
                # The pre-trend test depends on the clusters, and not on the covariance.
                tests = position == 0 or label == "Regions, CR2"
                found = outcome_of(model, options, test_pretrend=tests) if model else {}
                rows.append({"model": name, "covariance": label} | found)
    return rows


def measure(design: FewTreated, reps: int, n_jobs: int) -> pd.DataFrame:
    """Average over the draws. An undefined pre-trend test counts as one that does not reject."""
    found = Parallel(n_jobs)(delayed(replicate)(design, rep) for rep in range(reps))
    figures = ["coverage", "warned", "coverage_unwarned", "rejects", "undefined"]
    table = pd.DataFrame([row for rows in found for row in rows])
    groups = table.reindex(columns=["model", "covariance", *figures]).groupby(
        ["model", "covariance"], sort=False
    )
    fitted = groups["coverage"].count()
    return groups.mean().assign(reps=fitted, refused=groups.size() - fitted).reset_index()


if __name__ == "__main__":
    options, tables = arguments(__doc__, reps=100), []
    resumed = Memory(options.cells, verbose=0).cache(measure, ignore=["n_jobs"])
    for outcome in OUTCOMES:
        for n_treated in N_TREATED:
            table = resumed(FewTreated(outcome, n_treated), options.reps, options.n_jobs)
            tables.append(table.assign(outcome=outcome, n_treated=n_treated))
    save(pd.concat(tables), options.out / "few_treated.csv")
