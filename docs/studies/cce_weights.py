"""Coverage of pooled CCE's 95% intervals under skewed weights.

Run it as ``python docs/studies/cce_weights.py``. The weights are lognormal by entity and unrelated
to the errors. There are 50 entities, 20 periods and two factors, and the true coefficients are one.
"""

import warnings

import numpy as np
import pandas as pd
from common import RESULTS, save

import pife

N_ENTITIES, N_PERIODS, N_DRAWS = 50, 20, 400
COVARIANCES = {
    "default": {},
    "CR1": {"cov_type": "clustered"},
    "CR2": {"cov_type": "clustered", "correction": "CR2"},
}


def draw(rng, sigma, n_treated):
    """Return a panel with a continuous x, and a policy that `n_treated` entities adopt."""
    shape = N_ENTITIES, N_PERIODS
    factors = rng.standard_normal((2, N_PERIODS))
    x = rng.normal([1, 0], 0.5, (N_ENTITIES, 2)) @ factors + rng.standard_normal(shape)
    start = np.where(np.arange(N_ENTITIES) < n_treated, rng.integers(5, 16, N_ENTITIES), np.inf)
    policy = 1.0 * (np.arange(N_PERIODS) >= start[:, None])
    common = rng.normal([0, 1], 0.5, (N_ENTITIES, 2)) @ factors
    y = x + policy + common + rng.standard_normal(shape)
    weights = np.exp(sigma * rng.standard_normal(N_ENTITIES)).repeat(N_PERIODS)
    columns = {"y": y.ravel(), "x": x.ravel(), "policy": policy.ravel(), "w": weights}
    return pd.DataFrame(columns, pd.MultiIndex.from_product(map(range, shape)))


def cell(sigma, n_treated):
    """Return the bias, each covariance's coverage, and the share of its fits that warn."""
    rng, rows = np.random.default_rng(0), []
    name = "policy" if n_treated else "x"
    formula = "y ~ x + policy" if n_treated else "y ~ x"
    for _ in range(N_DRAWS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = pife.CCE.from_formula(formula, draw(rng, sigma, n_treated), weights="w")
            row = {}
            for label, options in COVARIANCES.items():
                caught.clear()
                results = model.fit(**options)
                lower, upper = results.conf_int().loc[name]
                row[label] = lower <= 1 <= upper
                row[f"{label} warns"] = any("In effect" in str(w.message) for w in caught)
            rows.append({"bias": results.params[name] - 1, **row})
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    cells = {(sigma, n): cell(sigma, n) for n in (0, 5) for sigma in (0, 1, 2)}
    table = pd.DataFrame(cells).T.rename_axis(["sigma", "treated"]).reset_index()
    save(table, RESULTS / "cce_weights.csv")
