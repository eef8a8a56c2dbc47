"""Real outcomes with made-up regressors, as designs for `pife.simulation.study`.

The panels that pife does not bundle are read from the folder that PIFE_STUDIES_DIR names.
"""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import STUDY_DATA
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import pdist, squareform

import pife

GROWTH = ["con", "gov", "inv", "invpri", "young", "fert", "life", "pop"]
IN_LEVELS = ["Gapminder, log GDP", "Log house prices", "Munnell, log GSP", "Turnout"]
OUTCOMES = [*IN_LEVELS, "Gapminder, log life", "Growth", "Growth, OECD"]
WITH_REGRESSORS = ["Growth", "Growth, OECD", "Munnell, log GSP", "Log house prices"]


def _study_file(name: str) -> pd.DataFrame:
    return pd.read_csv(STUDY_DATA / f"{name}.csv", index_col=["st", "year"])


def _munnell() -> pd.DataFrame:
    from linearmodels.datasets import munnell

    raw = munnell.load().set_index(["ST_ABB", "YR"])
    places = _study_file("house_prices").groupby("st")[["lat", "lon"]].first()
    logs = np.log(raw[["GSP", "P_CAP", "PC", "EMP"]]).set_axis(["y", "x1", "x2", "x3"], axis=1)
    return logs.assign(x4=raw["UNEMP"]).join(places, on="ST_ABB")


@functools.cache
def real_panel(outcome: str) -> pd.DataFrame:
    """Return a balanced panel with y, lat, lon, and any real regressors as x1, x2, ..."""
    if outcome.startswith("Gapminder"):
        data = pife.datasets.gapminder()
        data["y"] = np.log(data["gdp" if "GDP" in outcome else "life"])
    elif outcome.startswith("Growth"):
        names = {name: f"x{j}" for j, name in enumerate(GROWTH, 1)} | {"growth": "y"}
        data = pife.datasets.growth("oecd" if "OECD" in outcome else "paper").rename(columns=names)
    elif outcome == "Log house prices":
        data = _study_file("house_prices")
        data[["y", "x1", "x2"]] = np.log(data[["price", "income", "pop"]])
    elif outcome == "Turnout":
        data = _study_file("turnout").rename(columns={"turnout": "y"})
    else:
        data = _munnell()
    return data.filter(regex=r"^(y|lat|lon|x\d)$").sort_index()


def drop_rows(data: pd.DataFrame, gaps: str, rng: np.random.Generator) -> pd.DataFrame:
    """Remove a tenth of the rows at random, the first ones of a third of the entities, or both."""
    n_entities, n_periods = map(len, data.index.remove_unused_levels().levels)
    kept = np.ones(len(data), dtype=bool)
    if gaps in {"random", "both"}:
        kept &= rng.uniform(size=len(data)) >= 0.1
    if gaps in {"late entry", "both"}:
        late = rng.uniform(size=n_entities) < 1 / 3
        first = late * rng.integers(1, n_periods // 2 + 1, n_entities)
        kept &= (np.arange(n_periods) >= first[:, None]).ravel()
    return data[kept]


@dataclass(frozen=True)
class Placebo:
    """Half of the entities adopt a policy with no effect, each in a period of the middle half."""

    outcome: str
    gaps: str = "none"

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        data = real_panel(self.outcome)[["y", "lat", "lon"]]
        n_entities, n_periods = data.y.unstack().shape
        adopts = rng.permutation(n_entities) < n_entities // 2
        first = rng.integers(n_periods // 4, 3 * n_periods // 4, n_entities)
        policy = adopts[:, None] & (np.arange(n_periods) >= first[:, None])
        data = drop_rows(data.assign(x1=1.0 * policy.ravel()), self.gaps, rng)
        return SimpleNamespace(data=data, params=pd.Series({"x1": 0.0}))


def reach(outcome: str) -> int:
    """Return the kilometres over which a spatial placebo's correlation falls to 1/e."""
    return 3000 if outcome.startswith(("Gapminder", "Growth")) else 1000


def _kilometres(data: pd.DataFrame) -> np.ndarray:
    """Return the distances between the entities, in SciPy's condensed form."""
    lat, lon = np.radians(data.groupby(level=0)[["lat", "lon"]].first().to_numpy()).T
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return 2 * 6371 * np.arcsin(pdist(points) / 2)


def with_regions(data: pd.DataFrame) -> pd.DataFrame:
    """Group a balanced panel's entities by Ward's method: in 12 regions, or 8 if under 100."""
    tree = ward(_kilometres(data))
    regions = fcluster(tree, 12 if len(tree) >= 99 else 8, "maxclust")
    return data.assign(region=regions.repeat(len(data) // len(regions)))


@dataclass(frozen=True)
class Persistent:
    """A normal regressor with no effect and an autocorrelation of 0.9, perhaps `spatial`."""

    outcome: str
    spatial: bool

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        data = real_panel(self.outcome)[["y", "lat", "lon"]]
        n_entities, n_periods = data.y.unstack().shape
        lags = np.abs(np.arange(n_periods)[:, None] - np.arange(n_periods))
        x = rng.standard_normal((n_entities, n_periods)) @ np.linalg.cholesky(0.9**lags).T
        if self.spatial:
            x = np.linalg.cholesky(np.exp(-squareform(_kilometres(data)) / reach(self.outcome))) @ x
        return SimpleNamespace(data=data.assign(x1=x.ravel()), params=pd.Series({"x1": 0.0}))


@functools.cache
def _fitted(outcome: str) -> tuple[pd.DataFrame, np.ndarray, pd.Series]:
    data = real_panel(outcome)
    terms = " + ".join(data.filter(regex="^x"))
    formula = f"y ~ {terms} + EntityEffects + loadings(~ lat + lon)"
    # On house prices, the residuals of GLS are the harder case.
    method = "gls" if outcome == "Log house prices" else "ols"
    results = pife.PanelIFE.from_formula(formula, data, method=method).fit()
    return data.assign(y=results.fitted_values), results.resids.unstack().to_numpy(), results.params


@dataclass(frozen=True)
class Redealt:
    """Real regressors; the residual series are permuted among the entities, with random signs."""

    outcome: str
    gaps: str = "none"

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        data, residuals, params = _fitted(self.outcome)
        errors = rng.permutation(residuals) * rng.choice([-1, 1], (len(residuals), 1))
        data = drop_rows(data.assign(y=data.y + errors.ravel()), self.gaps, rng)
        return SimpleNamespace(data=data, params=params)
