"""The data-generating processes of Keilbar, Rodriguez-Poo, Soberón and Wang.

They are those of the paper's section "Numerical Studies" and of its appendix "Additional Simulation
Results". The docstring of `Design` gives the equations, for N entities, T periods and K factors.
See "The design" in docs/evidence/monte-carlo.md for the details that the paper leaves open.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pife._memory import require_memory
from pife._options import generator, one_of, whole_number
from pife._typing import Floats, Seed
from pife.exceptions import OptionError

_TRUE_PARAMS = {"x1": 2.0, "x2": -1.0}
# The paper's infinite moving averages are truncated where their weights fall to this size.
_SMALLEST_WEIGHT = 1e-5


@dataclass(frozen=True, eq=False)
class Draw:
    """A simulated panel, with the true coefficients, factors and loadings that generated it.

    Attributes
    ----------
    data : DataFrame
        Columns ``y``, ``x1``, ``x2``, ``z1`` and ``z2``, indexed by entity and time.
    params : Series
        The true coefficients.
    factors : DataFrame
        The true factors, with one row per period.
    loadings, explained : DataFrame
        The true loadings, and the part g(z) that the characteristics explain, with one row
        per entity.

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
    """One of the paper's data-generating processes, at one sample size.

    Parameters
    ----------
    n_entities, n_periods : int
        N and T.
    n_factors : {3, 10}
        K.
    heterogeneity : {"strong", "none", "weak"}
        The form of the loadings: g(z) plus noise with scale 0.5; g(z) alone; or the first
        divided by the square root of T.
    errors : {"normal", "t", "ma"}
        The distribution of the errors: standard normal; t(5), for the loadings' noise too; or
        a moving average with weights (j + 1)^-5.

    Notes
    -----
    For entity i, period t and regressor q = 1, 2::

        y_it  = 2 x_it1 - x_it2 + lambda_i' f_t + u_it
        x_itq = a_iq' f_t + 2 sqrt(|g(z_i)|)' b_q + pi_itq
        f_tk  = sum over j >= 0 of (j + 1)^-2 e_k,t-j

    The characteristics z_i are uniform on [-1, 1]^2. The K elements of a_iq are uniform on
    [-0.5, 0.5], and those of b_q on [-1, 1]. The shocks pi and e are standard normal. The square
    root is taken element by element; the paper writes it without the absolute value, but g can be
    negative. The loadings and the errors are::

        lambda_i = g(z_i) + gamma_i                          "strong"
        lambda_i = g(z_i)                                    "none"
        lambda_i = (g(z_i) + gamma_i) / sqrt(T)              "weak"

        u_it ~ N(0, 1)                                       "normal"
        u_it ~ t(5)                                          "t"
        u_it = sum over j >= 0 of (j + 1)^-5 v_i,t-j         "ma"

    Here v is standard normal, and each element of gamma_i is 0.5 times a standard normal variable,
    or 0.5 times a t(5) variable if the errors are "t". The sums are truncated where the weights
    fall to 1e-5. With three factors, the loading functions are::

        g_1(z) = sin(2 z1)^3 + cos(z2^2)
        g_2(z) = -tan(z1^2) + 2 cos(z2 + 1)
        g_3(z) = z2^3 - sin(3 z1)

    With ten factors, they are::

        g_1(z) = sin(2 z1)^3 + z2^2           g_6(z)  = z2^4
        g_2(z) = -z1^2 + cos(2 z2)            g_7(z)  = 2 cos(z1)^3 + z2
        g_3(z) = tan(z2^3) - 3 z1             g_8(z)  = -z1^3 + 2 z2^2
        g_4(z) = 2 z1^4                       g_9(z)  = sin(z1^3) - 2 cos(z1)
        g_5(z) = -sin(3 z2)^2 + 2 z1          g_10(z) = z2 - z1

    Every call of `draw` generates all the random terms afresh and independently, including z, a,
    b and the factors.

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
        """Simulate one balanced panel."""
        rng, n, t, k = generator(seed), self.n_entities, self.n_periods, self.n_factors
        require_memory(16 * n * (t + k), f"A panel of {n:,} by {t:,}", "Draw a smaller one.")

        def noise(*shape: int) -> Floats:
            return rng.standard_t(5, shape) if self.errors == "t" else rng.standard_normal(shape)

        # The order of the random draws fixes the panel that a seed gives, so it must not change.
        z = rng.uniform(-1, 1, (2, n))
        loading_functions = _three_loading_functions if k == 3 else _ten_loading_functions
        explained = np.column_stack(loading_functions(*z))  # g(z), (N, K)
        factors = _moving_average(rng, (k, t), decay=2)  # (K, T)

        # x_itq = a_iq' f_t + pi_itq + 2 sqrt(|g(z_i)|)' b_q, with shape (2, N, T).
        x = rng.uniform(-0.5, 0.5, (2, n, k)) @ factors + rng.standard_normal((2, n, t))
        x += 2 * np.sqrt(np.abs(explained)) @ rng.uniform(-1, 1, (2, k, 1))

        # lambda_i = g(z_i) + gamma_i, with shape (N, K).
        gamma_scale = 0.0 if self.heterogeneity == "none" else 0.5
        loadings = explained + gamma_scale * noise(n, k)
        if self.heterogeneity == "weak":
            loadings, explained = loadings / np.sqrt(t), explained / np.sqrt(t)

        # y_it = x_it' beta + lambda_i' f_t + u_it, with shape (N, T).
        errors = _moving_average(rng, (n, t), decay=5) if self.errors == "ma" else noise(n, t)
        y = np.tensordot(list(_TRUE_PARAMS.values()), x, 1) + loadings @ factors + errors

        entities, periods = pd.RangeIndex(n, name="entity"), pd.RangeIndex(t, name="time")
        columns = np.vstack([y.ravel(), x.reshape(2, -1), z.repeat(t, axis=1)]).T
        index = pd.MultiIndex.from_product([entities, periods])
        factor_names = [f"f{j + 1}" for j in range(k)]
        return Draw(
            pd.DataFrame(columns, index, ["y", *_TRUE_PARAMS, "z1", "z2"]),
            pd.Series(_TRUE_PARAMS, name="parameter"),
            pd.DataFrame(factors.T, periods, factor_names),
            pd.DataFrame(loadings, entities, factor_names),
            pd.DataFrame(explained, entities, factor_names),
        )


def _moving_average(rng: np.random.Generator, shape: tuple[int, int], decay: float) -> Floats:
    """Return independent series s_t = sum over j of (j + 1)^-decay e_t-j, with e standard normal.

    `shape` is (number of series, T). Shocks are drawn for the periods before the first as well,
    so the series are stationary.
    """
    # The weights run from the longest lag to lag zero, in the order of a window of shocks.
    weights = np.arange(round(_SMALLEST_WEIGHT ** (-1 / decay)), 0, -1.0) ** -decay
    shocks = rng.standard_normal((shape[0], shape[1] + len(weights) - 1))
    return np.asarray(sliding_window_view(shocks, len(weights), axis=1) @ weights)


def _three_loading_functions(z1: Floats, z2: Floats) -> list[Floats]:
    """Return g_1(z) to g_3(z) of the paper's main design."""
    return [
        np.sin(2 * z1) ** 3 + np.cos(z2**2),
        -np.tan(z1**2) + 2 * np.cos(z2 + 1),
        z2**3 - np.sin(3 * z1),
    ]


def _ten_loading_functions(z1: Floats, z2: Floats) -> list[Floats]:
    """Return g_1(z) to g_10(z) of the design in the paper's appendix."""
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
