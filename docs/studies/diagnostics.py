"""Measure how often each diagnostic test rejects at 5%, under its null and an alternative."""

import itertools
import warnings

import numpy as np
import pandas as pd
from common import arguments, save
from joblib import Parallel, delayed
from scipy.stats import chi2

from pife import CCE, PCIFE, PanelIFE, hausman
from pife.exceptions import PifeWarning
from pife.simulation import Design

PLAIN, PROJECTED = "y ~ x1 + x2", "y ~ x1 + x2 + loadings(~ z1 + z2)"
PANELS = [(100, 10, 0), (200, 20, 0), (100, 50, 0), (100, 20, 0.15)]
Pvalues = dict[str, float]


def common(loadings: pd.DataFrame, factors: pd.DataFrame) -> np.ndarray:
    """Return the loadings times the factors, row by row."""
    return (loadings.to_numpy() @ factors.to_numpy().T).ravel()


def principal(data: pd.DataFrame, n_factors: int, formula: str = PLAIN):
    """Fit PC-IFE with a given number of factors."""
    return PCIFE.from_formula(formula, data, n_factors=n_factors).fit(n_starts=1)


def hausman_on(design: Design, kept: np.ndarray, null: bool, rng: np.random.Generator, extra: dict):
    """Under the alternative, x1 contains a fifth of gamma'f, which biases P-IFE."""
    draw, terms = design.draw(rng), "".join(f" + {name}" for name in extra)
    shared = 0.2 * common(draw.loadings - draw.explained, draw.factors) * (not null)
    data = draw.data.assign(x1=draw.data.x1 + shared, y=draw.data.y + 2 * shared, **extra)[kept]
    projected = PanelIFE.from_formula(PROJECTED + terms, data).fit()
    return hausman(projected, principal(data, 3, PLAIN + terms))


def hausman_test(design: Design, kept: np.ndarray, null: bool, rng: np.random.Generator) -> Pvalues:
    """The design's own two regressors."""
    return {"hausman": hausman_on(design, kept, null, rng, {}).pval}


def hausman_with_eight(
    design: Design, kept: np.ndarray, null: bool, rng: np.random.Generator
) -> Pvalues:
    """Six irrelevant regressors leave few entities for each; chi-square is shown for contrast."""
    irrelevant = {f"w{j}": rng.standard_normal(len(kept)) for j in range(6)}
    test = hausman_on(design, kept, null, rng, irrelevant)
    return {"hausman, 8 regressors": test.pval, "(the same, by chi-square)": chi2.sf(test.stat, 8)}


def hausman_of_gls(
    design: Design, kept: np.ndarray, null: bool, rng: np.random.Generator
) -> Pvalues:
    """Half of the entities adopt a policy, whose effect comes at once or over five periods."""
    n, t = design.n_entities, design.n_periods
    first = np.where(np.arange(n) % 2, rng.integers(t // 4, 3 * t // 4, n), t)
    since = (np.arange(t) - first[:, None]).ravel()
    effect = 3 * np.clip((since + 1) / (1 if null else 5), 0, 1)
    walks = rng.standard_normal((n, t)).cumsum(axis=1).ravel()
    data = design.draw(rng).data
    data = data.assign(y=data.y + effect + walks, policy=1.0 * (since >= 0))[kept]
    formula = PROJECTED + " + policy + EntityEffects"
    fits = [PanelIFE.from_formula(formula, data, method=name).fit() for name in ("ols", "gls")]
    return {"hausman, least squares and GLS": hausman(*fits).pval}


def unexplained_test(
    design: Design, kept: np.ndarray, null: bool, rng: np.random.Generator
) -> Pvalues:
    """Under the null gamma is zero, and otherwise 0.3 of its size."""
    draw = design.draw(rng)
    y = draw.data.y - common(draw.loadings - draw.explained, draw.factors) * (1 if null else 0.7)
    results = PanelIFE.from_formula(PROJECTED, draw.data.assign(y=y)[kept]).fit()
    return {"unexplained": results.unexplained_test().pval}


def loadings_test(
    design: Design, kept: np.ndarray, null: bool, rng: np.random.Generator
) -> Pvalues:
    """Under the null g is zero, and otherwise a quarter of its size. Variances depend on z."""
    draw = design.draw(rng)
    noise = 2 * np.abs(draw.data.z1) * rng.standard_normal(len(draw.data))
    y = draw.data.y + noise - common(draw.explained, draw.factors) * (1 if null else 0.75)
    results = PanelIFE.from_formula(PROJECTED, draw.data.assign(y=y)[kept]).fit()
    return {"loadings": results.loadings_test(reps=199, seed=rng).pval}


def cd_tests(design: Design, kept: np.ndarray, null: bool, rng: np.random.Generator) -> Pvalues:
    """Each model is given two factors that it removes; the alternative adds two more."""
    draw, shape = design.draw(rng), (design.n_entities, design.n_periods)
    z = draw.data.groupby("entity")[["z1", "z2"]].first().to_numpy()
    factors = rng.standard_normal((4, shape[1]))
    # Loadings with different means in y, x1 and x2 meet CCE's rank condition.
    x = (rng.normal(0, 0.5, (2, shape[0], 2)) + 2 * np.eye(2)[:, None]) @ factors[:2]
    x += rng.standard_normal(x.shape)
    errors = (1 + 3 * z) @ factors[:2]
    errors += rng.uniform(0.5, 1.5, (shape[0], 1)) * rng.standard_normal(shape)
    errors += rng.standard_normal((shape[0], 2)) @ factors[2:] * (not null)
    columns = {"y": 2 * x[0] - x[1] + errors, "x1": x[0], "x2": x[1]}
    data = draw.data.assign(**{name: values.ravel() for name, values in columns.items()})[kept]
    fits = {
        "P-IFE": PanelIFE.from_formula(PROJECTED, data).fit(),
        "PC-IFE": principal(data, 2),
        "CCE": CCE.from_formula(PLAIN, data).fit(),
    }
    return {
        f"cd, {name}, draws={draws}": results.cd_test(draws=draws, seed=rng).pval
        for (name, results), draws in itertools.product(fits.items(), [1, 30])
    }


def replicate(
    test, n_entities: int, n_periods: int, share_missing: float, null: bool, rep: int
) -> Pvalues:
    """Run one test on one panel."""
    rng = np.random.default_rng([n_entities, n_periods, null, rep])
    kept = rng.uniform(size=n_entities * n_periods) >= share_missing
    with warnings.catch_warnings(action="ignore", category=PifeWarning):
        return test(Design(n_entities, n_periods), kept, null, rng)


if __name__ == "__main__":
    options = arguments(__doc__, reps=1000)
    rows = []
    tests = [hausman_test, hausman_of_gls, loadings_test, unexplained_test, cd_tests]
    cases = itertools.product(tests, PANELS)
    for test, panel in [*cases, (hausman_with_eight, (30, 29, 0))]:
        rates = {}
        for name, null in [("size", True), ("power", False)]:
            tasks = (delayed(replicate)(test, *panel, null, rep) for rep in range(options.reps))
            rates[name] = (pd.DataFrame(Parallel(options.n_jobs)(tasks)) <= 0.05).mean()
        labels = dict(zip(["n_entities", "n_periods", "share_missing"], panel, strict=True))
        rows.append(pd.DataFrame(labels | rates).rename_axis("test").reset_index())
    save(
        pd.concat(own for _, own in pd.concat(rows).groupby("test", sort=False)),
        options.out / "diagnostics.csv",
    )
