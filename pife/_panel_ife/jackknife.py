"""Repeat a P-IFE fit without some entities, on the sample's own basis functions.

See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._absorb.absorber import AbsorbedEffects, Absorber
from pife._absorb.projection import EXACT_FIT
from pife._layout.base import Layout
from pife._panel_ife.estimator import InMemoryFit
from pife._regression.least_squares import cross_products
from pife._typing import Bools, Floats


@dataclass(frozen=True)
class PanelIFERefit:
    """All that a refit needs. `rows` and `inv_chol` are those of the fit's `Regression`."""

    effects: AbsorbedEffects
    layout: Layout
    rows: Floats
    inv_chol: Floats
    entities: pd.Index
    has_residuals: Bools

    @classmethod
    def of(cls, fit: InMemoryFit) -> PanelIFERefit:
        """Take it from a fit by least squares."""
        return cls(
            effects=fit.absorber.effects,
            layout=fit.absorber.layout,
            rows=fit.rows,
            inv_chol=fit.inv_chol,
            entities=fit.sample.spec.entities,
            has_residuals=fit.has_residuals,
        )

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        # What the sample's projection removed lies in the span, so its residuals serve as data.
        rows = np.array(self.rows * self.layout.of_entities(~left_out), order="C")
        Absorber.build(self.effects, self.layout.only(~left_out)).remove_scaled(rows)
        gram = cross_products(rows)
        if np.linalg.eigvalsh(gram[:-1, :-1])[0] < EXACT_FIT:
            return np.full(len(self.inv_chol), np.nan), True
        return self.inv_chol @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), True
