"""Measure GLS on the paper's designs, and on designs in which its weights are hard to estimate."""

from dataclasses import asdict, dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import arguments, save
from joblib import Memory
from paper_tables import SIZES
from placebos import drop_rows
from races import race
from scipy.signal import lfilter

from pife.simulation import Design

ESTIMATORS = ["Least squares", "GLS"]


@dataclass(frozen=True)
class Strained:
    """Persistent errors are AR(1) at 0.9 plus two factors; regressors are AR(1), or dummies."""

    n_entities: int
    n_periods: int
    n_regressors: int
    errors: str = "persistent"
    gaps: str = "none"
    other: str = ""

    def draw(self, rng: np.random.Generator) -> SimpleNamespace:
        n, t, time = self.n_entities, self.n_periods, np.arange(self.n_periods)

        def series(persistence: float, *shape: int) -> np.ndarray:
            return lfilter([1], [1, -persistence], rng.standard_normal((*shape, t)))

        x, errors, columns = series(0.5, self.n_regressors, n), series(0, n), {}
        if self.errors != "independent":
            errors = series(0.9, n) + rng.standard_normal((n, 2)) @ series(0.8, 2)
        if self.errors == "heavy-tailed":
            errors *= np.exp(0.7 * rng.standard_normal((n, 1)))
        if self.other == "event study":
            first = np.where(np.arange(n) % 2, rng.integers(t // 4, 3 * t // 4, n), t)
            since = np.minimum(time - first[:, None], self.n_regressors - 1)
            x = 1.0 * (since == np.arange(self.n_regressors)[:, None, None])
            if self.errors == "skewed":
                # Log-normal, and twice as large after adoption.
                errors = (1 + x.sum(axis=0)) * (np.exp(series(0, n) - 0.5) - 1)
        elif self.other.endswith("clusters"):
            n_regions = int(self.other.split()[0])
            region = np.arange(n) % n_regions
            x += series(0.5, self.n_regressors, n_regions)[:, region]
            errors += series(0.9, n_regions)[region]
            columns["region"] = region[:, None]

        lat, lon = rng.uniform(-1, 1, (2, n, 1))
        regressors = {f"x{j}": values for j, values in enumerate(x, 1)}
        columns |= {"y": errors + lat * series(0.5), "lat": lat, "lon": lon} | regressors
        data = pd.DataFrame(
            {name: np.broadcast_to(values, (n, t)).ravel() for name, values in columns.items()},
            pd.MultiIndex.from_product([range(n), time]),
        )
        if self.gaps == "spells":
            since = time - rng.integers(-t // 4, 3 * t // 4, (n, 1))
            data = data[((since >= 0) & (since < t // 2)).ravel()]
        else:
            data = drop_rows(data, self.gaps, rng)
        return SimpleNamespace(data=data, params=pd.Series(0.0, list(regressors)))


STRAINED = [
    Strained(30, 25, 4, "independent"),
    Strained(30, 22, 4),
    Strained(60, 50, 4),
    Strained(40, 80, 2),
    Strained(100, 30, 2, "heavy-tailed"),
    Strained(60, 20, 6, other="event study"),
    Strained(200, 20, 1, "skewed", other="event study"),
    Strained(300, 11, 2),
    Strained(600, 12, 2, gaps="both"),
    Strained(30, 25, 4, "independent", "random"),
    Strained(30, 22, 4, gaps="late entry"),
    Strained(60, 12, 2, gaps="spells"),
    Strained(120, 15, 2, other="12 clusters"),
    Strained(120, 15, 2, other="40 clusters"),
    Strained(750, 15, 2, other="250 clusters"),
]

if __name__ == "__main__":
    options = arguments(__doc__, reps=1000)
    resumed = Memory(options.cells, verbose=0).cache(race, ignore=["n_jobs"])

    def run(design, absorbed: str, reps: int) -> pd.DataFrame:
        """Compare the two methods on one design."""
        return resumed(design, ESTIMATORS, absorbed, reps, options.n_jobs).assign(**asdict(design))

    cells = [Design(*size, 3, regime) for regime in ("strong", "none", "weak") for size in SIZES]
    tables = [run(design, " + loadings(~ z1 + z2)", options.reps) for design in cells]
    save(pd.concat(tables), options.out / "gls_paper.csv")

    absorbed = " + EntityEffects + loadings(~ lat + lon)"
    tables = [run(design, absorbed, max(2, options.reps * 2 // 5)) for design in STRAINED]
    save(pd.concat(tables), options.out / "gls_strained.csv")
