"""A panel, a formula and a dense reference that the tests of GLS share."""

import numpy as np

from pife import PanelIFE
from tests.helpers.dense_gls import DenseGls
from tests.helpers.panels import make_panel

# This basis spans the same functions in any subsample.
LINEAR = "y ~ x1 + x2 + loadings(~ linear(z1) + linear(z2))"
# Each term with the columns, as functions of the period, on which it gives each entity a slope.
OBSERVED_FACTORS = {
    "": lambda t: np.empty((len(t), 0)),
    " + EntityEffects": lambda t: np.ones((len(t), 1)),
    " + EntityTrends": lambda t: np.column_stack([t**0, t]),
    " + factors(~ np.cos(year))": lambda t: np.column_stack([t**0, np.cos(t + 2001)]),
}


def gls(data, formula=LINEAR, **options):
    return PanelIFE.from_formula(formula, data, method="gls", **options)


def persistent(n_entities=40, n_periods=8, missing_share=0.0, seed=0):
    """A panel whose errors are random walks, and which lacks a share of its cells."""
    data, rng = make_panel(n_entities, n_periods, seed), np.random.default_rng(seed + 1)
    data["y"] += rng.standard_normal((n_entities, n_periods)).cumsum(axis=1).ravel()
    return data[rng.uniform(size=len(data)) >= missing_share]


def dense_gls(data, effects, weights=None):
    basis = np.column_stack([np.ones(len(data)), data[["z1", "z2"]]])
    n_periods = data.index.get_level_values(1).nunique()
    return DenseGls(data, basis, OBSERVED_FACTORS[effects](np.arange(n_periods)), weights)
