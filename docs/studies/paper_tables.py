"""Regenerate the paper's eight Monte Carlo tables, beside the published figures."""

import itertools

import pandas as pd
from common import PAPER, arguments, save

from pife import PCIFE, PanelIFE
from pife.simulation import Design, Estimator, study

SIZES = [(50, 10), (100, 10), (50, 50), (100, 50), (200, 100), (500, 100)]
DESIGNS = [
    Design(*size, n_factors, heterogeneity, errors)
    for (n_factors, errors), heterogeneity, size in itertools.product(
        [(3, "normal"), (3, "ma"), (3, "t"), (10, "normal"), (10, "ma")],
        ["strong", "none", "weak"],
        SIZES,
    )
]

# Like phtt, which the paper used: PC1, and a single start.
CLASSICAL = {"cov_type": "unadjusted", "n_starts": 1}
PC_FITS = {"PC-IFE": CLASSICAL, "bc-PC-IFE": {**CLASSICAL, "bias_correction": True}}
ESTIMATORS = {
    "projection": Estimator(
        PanelIFE,
        "y ~ x1 + x2 + loadings(~ z1 + z2)",
        {"basis": "polynomial"},
        {"P-IFE": {"cov_type": "bootstrap", "reps": 1000}},
    ),
    "centred": Estimator(PCIFE, "y ~ x1 + x2", {"n_factors": "PC1", "center": True}, PC_FITS),
    "uncentred": Estimator(PCIFE, "y ~ x1 + x2", {"n_factors": "PC1"}, PC_FITS),
}


def beside_the_paper(found: pd.DataFrame, figure: str) -> pd.DataFrame:
    """Join `figure` to the paper's; PC-IFE's own is centred, with the uncentred one beside it."""
    paper = pd.read_csv(PAPER / f"paper_{figure}.csv").rename(columns={figure: "paper"})
    keys = [name for name in paper if name != "paper"]
    found = found.rename(columns={"estimator": "variant", "fit": "estimator"})
    found = found.rename(columns={figure: "pife", f"{figure}_mcse": "mcse"})
    columns = [*keys, "pife", "mcse", "chosen_factors", "n_failed"]
    uncentred = found["variant"] == "uncentred"
    table = paper.merge(found.loc[~uncentred, columns], on=keys)
    return table.merge(found.loc[uncentred, columns], "left", keys, suffixes=("", "_uncentred"))


def by_level(found: pd.DataFrame) -> pd.DataFrame:
    """Give each level of coverage rows of its own."""
    return pd.concat(
        found.assign(
            level=percent / 100,
            coverage=found[f"coverage_{percent}"],
            coverage_mcse=found[f"coverage_{percent}_mcse"],
        )
        for percent in (90, 95, 99)
    )


if __name__ == "__main__":
    options = arguments(__doc__, reps=500)
    found = study(
        DESIGNS, ESTIMATORS, reps=options.reps, n_jobs=options.n_jobs, folder=options.cells
    )
    save(beside_the_paper(found, "rmse"), options.out / "rmse.csv")
    save(beside_the_paper(by_level(found), "coverage"), options.out / "coverage.csv")
