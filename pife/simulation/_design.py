"""The data-generating processes of Keilbar, Rodriguez-Poo, Soberón and Wang."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pife._memory import require_memory
from pife._options import generator, one_of, whole_number
from pife._typing import Floats, Seed
from pife.exceptions import OptionError

_PARAMS = {"x1": 2.0, "x2": -1.0}
# The moving averages stop where a weight falls below this.
_LEAST_WEIGHT = 1e-5


@dataclass(frozen=True, eq=False)
class Draw:
    """A simulated panel and the truth behind it.

    Attributes
    ----------
    data : DataFrame
        Columns ``y``, ``x1``, ``x2``, ``z1`` and ``z2``, indexed by entity and time.
    params : Series
        The true coefficients.
    factors : DataFrame
        One row per period.
    loadings, explained : DataFrame
        One row per entity: the loadings, and their part g(z).

    Examples
    --------
    >>> from pife.simulation import Design
    >>> Design(n_entities=100, n_periods=10).draw(seed=0).params.to_dict()
    {'x1': 2.0, 'x2': -1.0}
    """

    data: pd.DataFrame
    params: pd.Series
    factors: pd.DataFrame
    loadings: pd.DataFrame
    explained: pd.DataFrame


@dataclass(frozen=True)
class Design:
    """One cell of the paper's simulations.

    Parameters
    ----------
    n_entities, n_periods : int
    n_factors : {3, 10}
    heterogeneity : {"strong", "none", "weak"}
        The loadings are g(z) plus noise with scale 0.5; g(z) alone; or the first divided
        by the root of T.
    errors : {"normal", "t", "ma"}
        Standard normal; t(5), for the loadings' noise too; or a moving average with
        weights (j + 1)^-5.

    Notes
    -----
    The coefficients are (2, -1), and z is uniform on [-1, 1]^2. The factors are moving
    averages with weights (j + 1)^-2. Regressor q is ``a_iq'f_t + 2 sqrt(|g(z_i)|)'b_q``
    plus standard normal noise, with a uniform on [-0.5, 0.5] and b on [-1, 1]. Each draw
    makes all of these afresh.

    Examples
    --------
    >>> from pife.simulation import Design
    >>> Design(n_entities=100, n_periods=10).draw(seed=0).data.shape
    (1000, 5)
    """

    n_entities: int
    n_periods: int
    n_factors: int = 3
    heterogeneity: str = "strong"
    errors: str = "normal"

    def __post_init__(self) -> None:
        whole_number("n_entities", self.n_entities, 2)
        whole_number("n_periods", self.n_periods, 1)
        one_of("heterogeneity", self.heterogeneity, ["strong", "none", "weak"])
        one_of("errors", self.errors, ["normal", "t", "ma"])
        if whole_number("n_factors", self.n_factors, 1) not in {3, 10}:
            raise OptionError(f"The paper's designs have 3 or 10 factors, not {self.n_factors}.")

    def draw(self, seed: Seed = None) -> Draw:
        """Simulate one panel."""
        rng, n, t, k = generator(seed), self.n_entities, self.n_periods, self.n_factors
        require_memory(16 * n * (t + k), f"A panel of {n:,} by {t:,}", "Draw a smaller one.")
        z = rng.uniform(-1, 1, (2, n))
        explained = np.column_stack((_three if k == 3 else _ten)(*z))
        factors = _moving_average(rng, (k, t), decay=2)
        x = rng.uniform(-0.5, 0.5, (2, n, k)) @ factors + rng.standard_normal((2, n, t))
        x += 2 * np.sqrt(np.abs(explained)) @ rng.uniform(-1, 1, (2, k, 1))

        def noise(*shape: int) -> Floats:
            return rng.standard_t(5, shape) if self.errors == "t" else rng.standard_normal(shape)

        loadings = explained + (0.0 if self.heterogeneity == "none" else 0.5) * noise(n, k)
        if self.heterogeneity == "weak":
            loadings, explained = loadings / np.sqrt(t), explained / np.sqrt(t)
        errors = _moving_average(rng, (n, t), decay=5) if self.errors == "ma" else noise(n, t)
        y = np.tensordot(list(_PARAMS.values()), x, 1) + loadings @ factors + errors

        entities, periods = pd.RangeIndex(n, name="entity"), pd.RangeIndex(t, name="time")
        columns = np.vstack([y.ravel(), x.reshape(2, -1), z.repeat(t, axis=1)]).T
        index = pd.MultiIndex.from_product([entities, periods])
        names = [f"f{j + 1}" for j in range(k)]
        return Draw(
            pd.DataFrame(columns, index, ["y", *_PARAMS, "z1", "z2"]),
            pd.Series(_PARAMS, name="parameter"),
            pd.DataFrame(factors.T, periods, names),
            pd.DataFrame(loadings, entities, names),
            pd.DataFrame(explained, entities, names),
        )


def _moving_average(rng: np.random.Generator, shape: tuple[int, int], decay: float) -> Floats:
    """Return stationary series (rows, T) with weights (j + 1)^-decay on normal shocks."""
    weights = np.arange(round(_LEAST_WEIGHT ** (-1 / decay)), 0, -1.0) ** -decay
    shocks = rng.standard_normal((shape[0], shape[1] + len(weights) - 1))
    return np.asarray(sliding_window_view(shocks, len(weights), axis=1) @ weights)


def _three(z1: Floats, z2: Floats) -> list[Floats]:
    return [
        np.sin(2 * z1) ** 3 + np.cos(z2**2),
        -np.tan(z1**2) + 2 * np.cos(z2 + 1),
        z2**3 - np.sin(3 * z1),
    ]


def _ten(z1: Floats, z2: Floats) -> list[Floats]:
    return [
        np.sin(2 * z1) ** 3 + z2**2,
        -(z1**2) + np.cos(2 * z2),
        np.tan(z2**3) - 3 * z1,
        2 * z1**4,
        -(np.sin(3 * z2) ** 2) + 2 * z1,
        z2**4,
        2 * np.cos(z1) ** 3 + z2,
        -(z1**3) + 2 * z2**2,
        np.sin(z1**3) - 2 * np.cos(z1),
        z2 - z1,
    ]
