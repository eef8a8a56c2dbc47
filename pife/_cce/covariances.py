"""Pesaran's covariances for CCE, from the spread of the entities' own slopes.

Repeat a CCE fit without some entities, averages included.

See "CCE" in docs/formulas.md.
See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pife._absorb.absorber import AbsorbedEffects
from pife._cce.averages import Averages
from pife._cce.estimator import CCEFit, Slopes
from pife._data.periods import Calendar
from pife._inference.conley import ConleyOfPaths
from pife._inference.inference import Inference, Student
from pife._layout.base import Layout
from pife._layout.choose import take_entities
from pife._regression.least_squares import Regression
from pife._regression.moments import grams, scores
from pife._typing import Bools, Floats


@dataclass(frozen=True)
class PooledDispersion:
    """The sandwich of A_i (b_i - b_mg), which needs no b_i when written with the score."""

    needs_rows: ClassVar[bool] = False

    def estimate(self, fit: CCEFit) -> Inference:
        influences = scores(fit.moments.plain) - grams(fit.moments.plain) @ fit.mean_own
        if fit.shift is not None:
            corrected = np.einsum("nqr,nr->nq", grams(fit.moments.plain), fit.own - fit.mean_own)
            influences[fit.has_own] = corrected[fit.has_own]
        return _with_influences(fit, influences[fit.has_residuals])


@dataclass(frozen=True)
class MeanGroupDispersion:
    """The sample covariance of the entities' slopes, over their number."""

    needs_rows: ClassVar[bool] = False

    def estimate(self, fit: CCEFit) -> Inference:
        own = fit.own[fit.has_own]
        return _with_influences(fit, (own - fit.mean_own) / len(own))


@dataclass(frozen=True)
class MeanGroupConley(ConleyOfPaths):
    """The same spread, where the slopes of neighbours are correlated."""

    def estimate(self, fit: Regression) -> Inference:
        assert isinstance(fit, CCEFit)
        influences = (fit.own - fit.mean_own) / fit.has_own.sum()
        return self._from_influences(fit, influences, fit.has_own)


def _with_influences(fit: CCEFit, influences: Floats) -> Inference:
    dof = len(influences) - 1
    cov = fit.sandwich(influences.T @ influences) * (dof + 1) / dof
    return Student.of(cov, "Nonparametric", dof)


@dataclass(frozen=True)
class CCERefit:
    """All that a refit needs. The `effects` part is the formula's, without the `averages`."""

    data: Floats
    layout: Layout
    calendar: Calendar
    effects: AbsorbedEffects
    averages: Averages
    noise: Floats
    inv_chol: Floats
    mean_group: bool
    corrected: bool
    estimate: Floats
    entities: pd.Index
    has_residuals: Bools

    @classmethod
    def of(cls, fit: CCEFit, *, mean_group: bool) -> CCERefit:
        """Take it from the sample's fit."""
        return cls(
            data=fit.panel.data,
            layout=fit.panel.layout,
            calendar=fit.calendar,
            effects=AbsorbedEffects.of(fit.panel.spec),
            averages=fit.averages,
            noise=fit.noise,
            inv_chol=fit.inv_chol,
            mean_group=mean_group,
            corrected=fit.shift is not None,
            estimate=fit.estimate(mean_group=mean_group),
            entities=fit.panel.spec.entities,
            has_residuals=fit.has_own if mean_group else fit.has_residuals,
        )

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        kept = np.flatnonzero(~left_out)
        layout, pick, periods = take_entities(self.layout, kept)
        data, calendar = pick(self.data), self.calendar.subset(periods)
        effects = self.averages.added_to(
            self.effects.take(kept, periods),
            layout,
            data,
            self.noise,
            calendar.labels,
            self.entities[left_out],
        )
        slopes = Slopes.on(layout, data, effects, self.inv_chol)
        if self.corrected:
            slopes = slopes.less_bias(
                layout, data, effects, self.inv_chol, calendar.require_order("")
            )
        return slopes.estimate(mean_group=self.mean_group) - self.estimate, True
