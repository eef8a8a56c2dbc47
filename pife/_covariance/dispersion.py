"""Pesaran's covariances for CCE, from the spread of the entities' own slopes.

See "CCE" in docs/formulas.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pife._covariance.conley import ConleyOfPaths
from pife._covariance.inference import Inference, Student
from pife._estimators.correlated.fit import CorrelatedFit
from pife._estimators.moments import grams, scores
from pife._estimators.regression import Regression
from pife._typing import Floats


@dataclass(frozen=True)
class PooledDispersion:
    """The sandwich of A_i (b_i - b_mg), which needs no b_i when written with the score."""

    needs_rows: ClassVar[bool] = False

    def estimate(self, fit: CorrelatedFit) -> Inference:
        influences = scores(fit.moments.plain) - grams(fit.moments.plain) @ fit.mean_own
        if fit.shift is not None:
            corrected = np.einsum("nqr,nr->nq", grams(fit.moments.plain), fit.own - fit.mean_own)
            influences[fit.has_own] = corrected[fit.has_own]
        return _with_influences(fit, influences[fit.counted])


@dataclass(frozen=True)
class MeanGroupDispersion:
    """The sample covariance of the entities' slopes, over their number."""

    needs_rows: ClassVar[bool] = False

    def estimate(self, fit: CorrelatedFit) -> Inference:
        own = fit.own[fit.has_own]
        return _with_influences(fit, (own - fit.mean_own) / len(own))


@dataclass(frozen=True)
class MeanGroupConley(ConleyOfPaths):
    """The same spread, where the slopes of neighbours are correlated."""

    def estimate(self, fit: Regression) -> Inference:
        assert isinstance(fit, CorrelatedFit)
        influences = (fit.own - fit.mean_own) / fit.has_own.sum()
        return self._from_influences(fit, influences, fit.has_own)


def _with_influences(fit: CorrelatedFit, influences: Floats) -> Inference:
    dof = len(influences) - 1
    cov = fit.sandwich(influences.T @ influences) * (dof + 1) / dof
    return Student.of(cov, "Nonparametric", dof)
