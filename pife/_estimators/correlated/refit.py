"""Repeat a CCE fit without some entities, averages included."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._estimators.correlated.fit import CorrelatedFit, averages, slopes_of_entities
from pife._estimators.regression import cross_products, least_squares
from pife._known.absorber import Absorber
from pife._known.part import KnownPart
from pife._known.projection import EXACT_FIT
from pife._layout.base import Layout
from pife._layout.choose import take_entities
from pife._typing import Bools, Floats


@dataclass(frozen=True)
class CorrelatedRefit:
    """All that a refit needs. The `known` part is the formula's, without the averages."""

    data: Floats
    layout: Layout
    known: KnownPart
    noise: Floats
    root: Floats
    mean_group: bool
    estimate: Floats
    entities: pd.Index
    counted: Bools

    @classmethod
    def of(cls, fit: CorrelatedFit, *, mean_group: bool) -> CorrelatedRefit:
        """Take it from the sample's fit."""
        return cls(
            data=fit.panel.data,
            layout=fit.panel.layout,
            known=KnownPart.of(fit.panel.recipe),
            noise=fit.noise,
            root=fit.root,
            mean_group=mean_group,
            estimate=fit.estimate(mean_group=mean_group),
            entities=fit.panel.recipe.entities,
            counted=fit.has_own if mean_group else fit.counted,
        )

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        failure, kept = (np.full(len(self.estimate), np.nan), True), np.flatnonzero(~left_out)
        layout, pick, periods = take_entities(self.layout, kept)
        data, known = pick(self.data), self.known.take(kept, periods)
        means = averages(layout, data, known.series, self.noise)
        absorber = Absorber.build(known.with_series(means), layout)
        rows, _ = absorber.residuals(data)
        gram = cross_products(rows)
        if np.linalg.eigvalsh(self.root.T @ gram[:-1, :-1] @ self.root)[0] < EXACT_FIT:
            return failure
        params, root = least_squares(rows, gram)
        if self.mean_group:
            own, has_own = slopes_of_entities(layout.entity_products(rows), absorber)
            if not has_own.any():
                return failure
            params = params + root @ own[has_own].mean(axis=0)
        return params - self.estimate, True
