"""Pesaran's nonparametric covariances, which measure the spread of the entities' coefficients.

With b_mg the mean of the b_i, A_i = X_i'M X_i and A their sum,

    mean group:  V = sum_i (b_i - b_mg)(b_i - b_mg)' / (N (N - 1))
    pooled:      V = A^-1 [sum_i A_i (b_i - b_mg)(b_i - b_mg)' A_i] A^-1 N / (N - 1)

Both have a t(N - 1) reference.
See "CCE" in docs/formulas.md.
"""

from dataclasses import dataclass

import numpy as np

from pife._cce.estimator import CCEFit, MeanGroupFit
from pife._inference.conley import ConleyBase
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import Inference, Student
from pife._regression.regression import Assumption
from pife._typing import Floats


@dataclass(frozen=True)
class PooledNonparametric(Covariance[CCEFit]):
    """The sandwich of A_i (b_i - b_mg)."""

    assumes = Assumption.NORMAL_EQUATIONS | Assumption.ENTITY_COEFFICIENTS
    needs_rows = False

    def estimate(self, fit: CCEFit, _inputs: CovarianceInputs, /) -> Inference:
        # A_i (b_i - b) is the entity's score, which exists even where b_i does not.
        moments = fit.moments.cross_products
        influences = moments.xy - moments.xx @ fit.mean_deviation
        if fit.bias_correction is not None:
            corrected = np.einsum("nqr,nr->nq", moments.xx, fit.deviations - fit.mean_deviation)
            influences[fit.has_own_params] = corrected[fit.has_own_params]
        return _from_influences(fit, influences[fit.has_residuals])


@dataclass(frozen=True)
class MeanGroupNonparametric(Covariance[MeanGroupFit]):
    """The sample covariance of the b_i, divided by their number."""

    assumes = Assumption.ENTITY_COEFFICIENTS
    needs_rows = False

    def estimate(self, fit: MeanGroupFit, _inputs: CovarianceInputs, /) -> Inference:
        return _from_influences(fit, _mean_group_influences(fit)[fit.has_own_params])


@dataclass(frozen=True)
class MeanGroupConley(ConleyBase[MeanGroupFit]):
    """The same, where the coefficients of neighbours are correlated."""

    assumes = Assumption.ENTITY_COEFFICIENTS

    def estimate(self, fit: MeanGroupFit, inputs: CovarianceInputs) -> Inference:
        influences = _mean_group_influences(fit)
        return self._from_entity_scores(fit, inputs, influences, fit.has_own_params)


def _mean_group_influences(fit: MeanGroupFit) -> Floats:
    """Return each (b_i - b_mg) / N, as coefficients on the orthonormal regressors."""
    return np.asarray((fit.deviations - fit.mean_deviation) / fit.has_own_params.sum())


def _from_influences(fit: CCEFit, influences: Floats) -> Inference:
    dof = len(influences) - 1
    cov = fit.sandwich(influences.T @ influences) * (dof + 1) / dof
    return Student.of(cov, "Nonparametric", dof)
