"""Repeat a P-IFE fit without some entities, on the sample's own basis functions.

See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._estimators.projected.in_memory import ProjectedFit
from pife._estimators.regression import cross_products
from pife._known.absorber import Absorber
from pife._known.part import KnownPart
from pife._known.projection import EXACT_FIT
from pife._layout.base import Layout
from pife._typing import Bools, Floats


@dataclass(frozen=True)
class ProjectedRefit:
    """All that a refit needs. `rows` and `root` are those of the fit's `Regression`."""

    known: KnownPart
    layout: Layout
    rows: Floats
    root: Floats
    entities: pd.Index
    counted: Bools

    @classmethod
    def of(cls, fit: ProjectedFit) -> ProjectedRefit:
        """Take it from a fit by least squares."""
        return cls(
            known=fit.absorber.known,
            layout=fit.absorber.layout,
            rows=fit.rows,
            root=fit.root,
            entities=fit.sample.recipe.entities,
            counted=fit.counted,
        )

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        # What the sample's projection removed lies in the span, so its residuals serve as data.
        rows = np.array(self.rows * self.layout.of_entities(~left_out), order="C")
        Absorber.build(self.known, self.layout.only(~left_out)).remove_scaled(rows)
        gram = cross_products(rows)
        if np.linalg.eigvalsh(gram[:-1, :-1])[0] < EXACT_FIT:
            return np.full(len(self.root), np.nan), True
        return self.root @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), True
