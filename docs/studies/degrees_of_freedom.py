"""Compare the default degrees of freedom with the exact sum over all pairs of entities."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from common import arguments, save

from pife import PanelIFE
from pife._inference.satterthwaite import Satterthwaite

SHAPES = [(400, 30), (1000, 4), (1900, 12), (4000, 6)]


def draw(n_entities: int, n_periods: int, share_missing: float, seed: int) -> pd.DataFrame:
    """Return a panel whose regressors vary in all entities, in a few, or in a few neighbours."""
    rng, shape = np.random.default_rng(seed), (n_entities, n_periods)
    z, time = rng.uniform(size=(4, n_entities, 1)), np.arange(n_periods)
    after = time >= rng.integers(1, n_periods, (n_entities, 1))
    columns = {
        "noise": rng.standard_normal(shape),
        "persistent": rng.standard_normal((n_entities, 1)) * time + rng.standard_normal(shape) / 9,
        "heavy_tailed": rng.standard_normal(shape) * np.exp(rng.standard_normal((n_entities, 1))),
        "few_treated": after * (rng.uniform(size=(n_entities, 1)) < 20 / n_entities),
        "few_neighbours": (time >= n_periods // 2) * (z[0] < 25 / n_entities),
        "one_region": after * (np.hypot(z[0] - 0.5, z[1] - 0.5) < 0.2),
        "y": rng.standard_normal(shape),
        "entity": np.arange(n_entities)[:, None],
        "time": time,
    } | {f"z{j}": values for j, values in enumerate(z)}
    flat = pd.DataFrame({k: 1.0 * np.broadcast_to(v, shape).ravel() for k, v in columns.items()})
    return flat[rng.uniform(size=len(flat)) >= share_missing].set_index(["entity", "time"])


def degrees_of_freedom(model: PanelIFE) -> pd.Series:
    """Return those of each coefficient, and of a joint test of two."""
    results = model.fit()
    joint = results.wald_test("persistent = one_region = 0").df_denom
    return pd.concat([results.tidy()["df"], pd.Series({"joint test": joint})])


if __name__ == "__main__":
    options, errors = arguments(__doc__, reps=2), []
    warnings.simplefilter("ignore")
    designs = itertools.product(SHAPES, [0, 0.2], [2, 4], [False, True], range(options.reps))
    for seed, (shape, share_missing, n_characteristics, effects, _) in enumerate(designs):
        data = draw(*shape, share_missing, seed)
        loadings = " + ".join(f"z{j}" for j in range(n_characteristics))
        formula = f"y ~ {' + '.join(data.columns[:6])} + loadings(~ {loadings})"
        model = PanelIFE.from_formula(formula, data, entity_effects=effects)
        found = degrees_of_freedom(model)
        with mock.patch.object(Satterthwaite, "_can_sum_exactly", return_value=True):
            errors.append(100 * (found / degrees_of_freedom(model) - 1).abs())
    table = pd.DataFrame(errors).agg(["count", "median", "max"]).T
    save(table.rename_axis("regressor").reset_index(), options.out / "degrees_of_freedom.csv")
