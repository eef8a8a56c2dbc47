"""A panel and a formula that the tests of GLS share."""

import numpy as np

from pife import PanelIFE
from tests.panels import make_panel

# This basis spans the same functions in any subsample.
LINEAR = "y ~ x1 + x2 + loadings(~ linear(z1) + linear(z2))"


def gls(data, formula=LINEAR, **options):
    return PanelIFE.from_formula(formula, data, method="gls", **options)


def persistent(n_entities=40, n_periods=8, missing_share=0.0, seed=0):
    """A panel whose errors are random walks, and which lacks a share of its cells."""
    data, rng = make_panel(n_entities, n_periods, seed), np.random.default_rng(seed + 1)
    data["y"] += rng.standard_normal((n_entities, n_periods)).cumsum(axis=1).ravel()
    return data[rng.uniform(size=len(data)) >= missing_share]
