"""Repeat a CCE fit without some entities, averages included.

See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._data.periods import Calendar
from pife._estimators.correlated.controls import Averages
from pife._estimators.correlated.fit import CorrelatedFit
from pife._estimators.correlated.slopes import Slopes
from pife._known.part import KnownPart
from pife._layout.base import Layout
from pife._layout.choose import take_entities
from pife._typing import Bools, Floats


@dataclass(frozen=True)
class CorrelatedRefit:
    """All that a refit needs. The `known` part is the formula's, without the `averages`."""

    data: Floats
    layout: Layout
    calendar: Calendar
    known: KnownPart
    averages: Averages
    noise: Floats
    root: Floats
    mean_group: bool
    corrected: bool
    estimate: Floats
    entities: pd.Index
    counted: Bools

    @classmethod
    def of(cls, fit: CorrelatedFit, *, mean_group: bool) -> CorrelatedRefit:
        """Take it from the sample's fit."""
        return cls(
            data=fit.panel.data,
            layout=fit.panel.layout,
            calendar=fit.calendar,
            known=KnownPart.of(fit.panel.recipe),
            averages=fit.averages,
            noise=fit.noise,
            root=fit.root,
            mean_group=mean_group,
            corrected=fit.shift is not None,
            estimate=fit.estimate(mean_group=mean_group),
            entities=fit.panel.recipe.entities,
            counted=fit.has_own if mean_group else fit.counted,
        )

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        kept = np.flatnonzero(~left_out)
        layout, pick, periods = take_entities(self.layout, kept)
        data, calendar = pick(self.data), self.calendar.subset(periods)
        known = self.averages.added_to(
            self.known.take(kept, periods),
            layout,
            data,
            self.noise,
            calendar.labels,
            self.entities[left_out],
        )
        slopes = Slopes.on(layout, data, known, self.root)
        if self.corrected:
            slopes = slopes.less_bias(layout, data, known, self.root, calendar.require_order(""))
        return slopes.estimate(mean_group=self.mean_group) - self.estimate, True
