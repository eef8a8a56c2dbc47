"""Set estimators side by side on the same panels: RMSE, coverage and the intervals' length."""

import warnings
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from pife import CCE, PCIFE, PanelIFE, hausman
from pife.exceptions import IdentificationError, PifeWarning


def fit(name: str, draw, absorbed: str):
    """Fit one estimator. `absorbed` holds PanelIFE's effects and loadings."""
    data, regressors = draw.data, list(draw.params.index)
    plain, clusters = f"y ~ {' + '.join(regressors)}", {}
    if "region" in data:
        clusters = {"clusters": "region"}
    # A basis of one function is period effects.
    if name == "Two-way effects":
        return PanelIFE.from_formula(plain + absorbed, data, n_basis=1).fit()
    if name == "First differences":
        changes = " + ".join(f"diff({x})" for x in regressors)
        return PanelIFE.from_formula(
            f"diff(y) ~ {changes} + loadings(~ lat)", data, n_basis=1
        ).fit()
    if name == "PC-IFE":
        return PCIFE.from_formula(plain + " + EntityEffects + TimeEffects", data).fit(n_starts=1)
    if name == "CCE":
        # The default needs each entity's own slope, which one that never adopts lacks.
        return CCE.from_formula(plain, data).fit("clustered")
    method = {"Least squares": "ols", "GLS": "gls"}[name]
    return PanelIFE.from_formula(plain + absorbed, data, method=method).fit(**clusters)


def replicate(design, names: Sequence[str], absorbed: str, rep: int) -> pd.DataFrame:
    """Return a row for each estimator and coefficient; none for a fit that is not identified."""
    draw = design.draw(np.random.default_rng([zlib.crc32(repr(design).encode()), rep]))
    truth, fits, rows = draw.params.to_numpy(), {}, []
    with warnings.catch_warnings(action="ignore", category=PifeWarning):
        for name in names:
            try:
                fits[name] = results = fit(name, draw, absorbed)
            except IdentificationError:
                continue
            lower, upper = results.conf_int().to_numpy().T
            columns = {
                "estimator": name,
                "variable": draw.params.index,
                "square": (results.params.to_numpy() - truth) ** 2,
                "coverage": (lower <= truth) & (truth <= upper),
                "length": upper - lower,
                "converged": getattr(results, "converged", True),
                "hausman": np.nan,
            }
            if name == "GLS":
                columns["hausman"] = 1.0 * (hausman(fits["Least squares"], results).pval <= 0.05)
            rows.append(pd.DataFrame(columns))
    return pd.concat(rows)


def race(design, names: Sequence[str], absorbed: str, reps: int, n_jobs: int) -> pd.DataFrame:
    """Summarise each estimator; a share is of least squares' figure, averaged over coefficients."""
    tasks = (delayed(replicate)(design, names, absorbed, rep) for rep in range(reps))
    groups = pd.concat(Parallel(n_jobs)(tasks)).groupby(["estimator", "variable"], sort=False)
    each = groups.mean().assign(reps=groups.size())
    each.insert(0, "rmse", each.pop("square") ** 0.5)
    for figure in ("rmse", "length"):
        each[f"{figure}_share"] = each[figure].div(each[figure]["Least squares"], level="variable")
    each["excess_length"] = each["length"] / (2 * 1.96 * each["rmse"])
    by_estimator = each.groupby("estimator", sort=False)
    extremes = {
        "least_coverage": by_estimator["coverage"].min(),
        "most_rmse_share": by_estimator["rmse_share"].max(),
    }
    return by_estimator.mean().assign(**extremes).reset_index()
