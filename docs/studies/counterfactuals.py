"""Race Counterfactual against its rivals on real outcomes, and measure its intervals and its test.

Entities of a real panel adopt a placebo policy, so every true effect is zero. Synthetic
difference-in-differences is the implementation in the package diff-diff.
"""

import functools
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import STUDY_DATA, arguments, save
from joblib import Memory, Parallel, delayed
from placebos import drop_rows, real_panel, with_regions
from scipy import stats

import pife
from pife.exceptions import IdentificationError

KEYS = {"entity": "entity", "time": "time"}
BASIS = "y ~ loadings(~ lat + lon)"
# The two slowest rivals are run on one replication in this many.
EVERY = 4
# These panels are beyond those of placebos.py: each file, with its entity and its outcome.
FILES = {
    "Divorce rate": ("divorce_wolfers", "st", "div_rate"),
    "Cigarette sales": ("proposition_99", "state", "packs"),
    "Temperature": ("temperature_growth", "iso", "temp"),
}
OUTCOMES = [
    *("Gapminder, log GDP", "Gapminder, log life", "Growth", "Growth, OECD"),
    *("Log house prices", "Log income", "Munnell, log GSP", "Unemployment", "Turnout", *FILES),
]
# Each has a third of the entities treated, at three dates, unless its name says otherwise.
RACE = [
    *("Random", "By location", "By loadings", "By earlier trend", "After a bad year"),
    "One to three treated",
]
RANDOM_ADOPTION = [
    *("Four to ten treated", "85% treated", "Three never treated", "Missing rows", "Weights"),
    *("Weights, as inverse variances", "Regressors", "Entity trends", "Regions adopt together"),
    *("Two or three regions", "One to three treated, missing rows"),
    *("One to three treated, the most volatile", "Weights and trends, three treated"),
]


@functools.cache
def outcome_panel(outcome: str) -> pd.DataFrame:
    """Return a balanced panel with y, lat, lon and region, whose labels are 0, 1, 2, ..."""
    if outcome in FILES:
        name, entity, column = FILES[outcome]
        data = pd.read_csv(STUDY_DATA / f"{name}.csv", index_col=[entity, "year"]).sort_index()
        data = data.rename(columns={column: "y"}).dropna(subset=["y", "lat", "lon"])
        if outcome == "Temperature":
            data = data.query("year > 1980")
        n_rows = data.groupby(entity).y.transform("size")
        data = data[n_rows == n_rows.max()]
    elif outcome == "Log income":
        data = real_panel("Log house prices").assign(y=lambda d: d.x1)
    elif outcome == "Unemployment":
        data = real_panel("Munnell, log GSP").assign(y=lambda d: d.x4)
    else:
        data = real_panel(outcome)
    data = with_regions(data[["y", "lat", "lon"]].set_axis(data.index.remove_unused_levels()))
    entity, time = (pd.factorize(data.index.get_level_values(level))[0] for level in (0, 1))
    return data.assign(entity=entity, time=time).set_index(["entity", "time"])


def _n_entities(outcome: str) -> int:
    return len(outcome_panel(outcome).index.unique("entity"))


@dataclass(frozen=True)
class Adoption:
    """A placebo policy on an `outcome`, adopted as the `design` says."""

    outcome: str
    design: str

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        data = outcome_panel(self.outcome).copy()
        y = data.y.unstack().to_numpy()
        first = self._first_periods(y, data.groupby("entity").first(), rng)
        data["policy"] = (np.arange(y.shape[1]) >= first[:, None]).ravel()
        data["first"] = first.repeat(y.shape[1])
        if self.design.startswith("Weights"):
            # As unequal as the populations of the American states, and drifting over time.
            drift = 0.02 * rng.standard_normal(y.shape).cumsum(axis=1)
            data["w"] = np.exp(rng.standard_normal((len(y), 1)) + drift).ravel()
            if "inverse" in self.design:
                data["y"] = _two_way_resid(y).ravel() / np.sqrt(data.w)
        if self.design == "Regressors":
            # Each is another entity's outcome, and so is as persistent as y.
            for name in ("x1", "x2"):
                data[name] = y[rng.permutation(len(y))].ravel() + data.policy * y.std() / 10
            data["y"] += data.x1 - data.x2 / 2
        return drop_rows(data, "both" if "issing" in self.design else "none", rng).reset_index()

    def _first_periods(self, y: np.ndarray, entities: pd.DataFrame, rng) -> np.ndarray:
        """Return each entity's first treated period, which is T if it has none."""
        (n_entities, n_periods), design = y.shape, self.design
        dates = np.sort(rng.choice(np.arange(n_periods // 2, n_periods - 1), 3, replace=False))
        first, resid = rng.choice(dates, n_entities), _two_way_resid(y)
        if "egions" in design:
            n_regions = entities.region.nunique()
            n_treated = rng.integers(2, 4) if design.startswith("Two") else max(4, n_regions // 3)
            adopts = rng.permutation(n_regions) < n_treated
            by_region = np.where(adopts, rng.choice(dates, n_regions), n_periods)
            return by_region[pd.factorize(entities.region)[0]]
        angle, early = rng.uniform(0, 2 * np.pi), _two_way_resid(y[:, : dates[0]])
        scores = {
            "By location": entities.lat * np.cos(angle) + entities.lon * np.sin(angle),
            "By loadings": np.linalg.svd(resid, full_matrices=False)[0][:, 0]
            * np.sign(np.cos(angle)),
            "By earlier trend": early @ np.arange(dates[0]) * np.sign(np.cos(angle)),
            "After a bad year": -np.diff(resid)[np.arange(n_entities), first - 2],
            "One to three treated, the most volatile": np.diff(early).std(axis=1),
        }
        # The entities with the highest ranks adopt, once noise as large as the signal is added.
        ranks = pd.Series(np.asarray(scores.get(design, np.zeros(n_entities)))).rank(pct=True)
        order = np.argsort(-ranks.to_numpy() - rng.uniform(size=n_entities))
        n_treated = {
            "One to three treated": rng.integers(1, 4),
            "Four to ten treated": rng.integers(4, 11),
            "85% treated": round(0.85 * n_entities),
            "Three never treated": n_entities - 3,
        }.get(design.partition(",")[0], n_entities // 3)
        if design.endswith(", three treated"):
            n_treated = 3
        first[order[n_treated:]] = n_periods
        return first

    def estimators(self) -> dict[str, dict]:
        """Return the options of the fits whose intervals are measured."""
        given = {"formula": "y ~ 1"} | {
            "Regressors": {"formula": "y ~ x1 + x2"},
            "Entity trends": {"formula": "y ~ EntityTrends"},
            "Weights": {"weights": "w"},
            "Weights and trends": {"formula": "y ~ EntityTrends", "weights": "w"},
        }.get(self.design.partition(",")[0], {})
        fits = {"GLS": given, "Least squares": given | {"method": "ols"}}
        if self.design in RACE:
            fits["GLS, basis"] = {"formula": BASIS}
            fits["Least squares, basis"] = {"formula": BASIS, "method": "ols"}
            fits["Two factors"] = {"formula": "y ~ 1", "n_factors": 2}
        return fits


def _two_way_resid(y: np.ndarray) -> np.ndarray:
    return y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()


def by_cohort(data: pd.DataFrame, effect: Callable[[pd.DataFrame, int], float]) -> float:
    """Average an `effect` of each cohort against the never treated, weighted by treated rows."""
    never, rows = data["first"].max(), data[data.policy].groupby("first").size()
    effects = [effect(data[data["first"].isin([first, never])], first) for first in rows.index]
    return float(np.average(effects, weights=rows))


def last_period(data: pd.DataFrame, first: int) -> float:
    """Return the difference in differences from the last period before adoption."""
    means = data.groupby([data["first"] == first, "time"]).y.mean()
    gap = means[True] - means[False]
    return gap.loc[first:].mean() - gap.loc[first - 1]


def synthetic(data: pd.DataFrame, first: int) -> float:
    """Return synthetic difference-in-differences (Arkhangelsky and others, 2021)."""
    from diff_diff import SyntheticDiD

    data = data.assign(adopts=1 * (data["first"] == first))
    later = list(range(first, data.time.max() + 1))
    # Its standard error is not used, so the fewest placebos are asked for.
    return SyntheticDiD(n_bootstrap=2, seed=0).fit(data, "y", "adopts", "entity", "time", later).att


def measure_fit(data: pd.DataFrame, options: dict, level: str, clusters: str | None) -> dict:
    """Return a fit's error. At the `level` "interval" add its coverage, and at "all" its test."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = pife.Counterfactual.from_formula(data=data, treatment="policy", **options, **KEYS)
        if level == "estimate":
            # The jackknife of two clusters is the cheapest way to the estimate.
            return {"error": model.fit(clusters=data.entity % 2).params["ATT"], "warned": np.nan}
        results = model.fit(clusters=clusters)
    row = results.tidy().iloc[0]
    found = {"error": row.estimate, "warned": float(bool(caught))}
    found["covers"] = float(row.lower <= 0 <= row.upper)
    # The same standard error, with degrees of freedom that count the treated alone.
    n_treated = data[data.policy][clusters or "entity"].nunique()
    if not np.isnan(row.df):
        found["covers_by_treated"] = float(abs(row.statistic) <= stats.t.ppf(0.975, n_treated - 1))
    if level == "all":
        at_adoption = results.average_effect(0).iloc[0]
        found["covers_at_adoption"] = float(at_adoption.lower <= 0 <= at_adoption.upper)
        found["rejects"] = float(results.pretrend_test().pval <= 0.05)
    return found


def _has_placebos_alone(design: str) -> bool:
    """Whether the design is there for its placebo intervals, which are slow on large panels."""
    return "three treated" in design and design not in RACE


def _level(estimator: str, design: str, rep: int) -> str:
    """Say how much to measure. Placebos and free factors refit the model for every entity."""
    if estimator == "Two factors":
        is_measured = design in ("Random", "One to three treated") and not rep % (3 * EVERY)
        return "interval" if is_measured else "estimate"
    if estimator == "Least squares, basis":
        return "estimate"
    if design == "One to three treated":
        return "all" if estimator == "GLS" else "estimate" if rep % EVERY else "interval"
    if _has_placebos_alone(design):
        return "interval" if estimator == "GLS" else "estimate"
    return "interval" if estimator == "GLS, basis" and design != "Random" else "all"


def replicate(adoption: Adoption, rep: int) -> list[dict]:
    """Apply every estimator to one draw."""
    data = adoption.draw(np.random.default_rng([zlib.crc32(repr(adoption).encode()), rep]))
    design, rows = adoption.design, []
    with warnings.catch_warnings(action="ignore"):
        for name, options in adoption.estimators().items():
            if name == "Two factors" and rep % EVERY:
                continue
            level = _level(name, design, rep)
            try:
                found = measure_fit(data, options, level, "region" if "egions" in design else None)
            except IdentificationError:
                found = {}
            rows.append({"estimator": name} | found)
        if design in RACE:
            rows.append({"estimator": "Last period", "error": by_cohort(data, last_period)})
            if not rep % EVERY:
                rows.append({"estimator": "Synthetic DiD", "error": by_cohort(data, synthetic)})
    return [row | {"rep": rep} for row in rows]


def draws(adoption: Adoption, reps: int, n_jobs: int) -> pd.DataFrame:
    """Return a row for each draw and estimator."""
    found = Parallel(n_jobs)(delayed(replicate)(adoption, rep) for rep in range(reps))
    return pd.DataFrame([row for rows in found for row in rows])


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Average over the draws. `relative` is the RMSE over that of least squares in them."""
    figures = ["covers", "covers_by_treated", "covers_at_adoption", "rejects", "warned"]
    benchmark = table[table.estimator == "Least squares"].set_index("rep").error
    table = table.reindex(columns=["estimator", "rep", "error", *figures])
    table["square"] = table.error**2
    table["benchmark"] = table.rep.map(benchmark).where(table.error.notna()) ** 2
    groups = table.groupby("estimator", sort=False)
    means = groups.mean()
    return means[figures].assign(
        relative=np.sqrt(means.square / means.benchmark),
        reps=groups.error.count(),
        intervals=groups.covers.count(),
        refused=groups.size() - groups.error.count(),
    )


if __name__ == "__main__":
    options, tables = arguments(__doc__, reps=100), []
    resumed = Memory(options.cells, verbose=0).cache(draws, ignore=["n_jobs"])
    for design in RACE + RANDOM_ADOPTION:
        for outcome in OUTCOMES:
            if _has_placebos_alone(design) and _n_entities(outcome) > 100:
                continue
            table = summarise(resumed(Adoption(outcome, design), options.reps, options.n_jobs))
            tables.append(table.reset_index().assign(design=design, outcome=outcome))
    save(pd.concat(tables), options.out / "counterfactuals.csv")
