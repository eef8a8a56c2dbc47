"""Measure GLS beside its rivals on real outcomes, with placebo policies and real regressors."""

import itertools

import pandas as pd
from common import arguments, save
from joblib import Memory
from placebos import OUTCOMES, WITH_REGRESSORS, Placebo, Redealt
from races import race

ESTIMATORS = ["Least squares", "GLS", "Two-way effects", "First differences", "PC-IFE", "CCE"]
ABSORBED = " + EntityEffects + loadings(~ lat + lon)"
CASES = [("placebo", Placebo, OUTCOMES), ("real", Redealt, WITH_REGRESSORS)]

if __name__ == "__main__":
    options, tables = arguments(__doc__, reps=1000), []
    resumed = Memory(options.cells, verbose=0).cache(race, ignore=["n_jobs"])
    for gaps, (kind, design, outcomes) in itertools.product(["none", "both"], CASES):
        # A fit to an unbalanced panel takes ten times as long.
        reps = options.reps if gaps == "none" else max(2, options.reps * 2 // 5)
        for outcome in outcomes:
            table = resumed(design(outcome, gaps), ESTIMATORS, ABSORBED, reps, options.n_jobs)
            tables.append(table.assign(regressors=kind, outcome=outcome, gaps=gaps))
    save(pd.concat(tables), options.out / "gls_real.csv")
