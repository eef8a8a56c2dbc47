"""Covariances for GLS, which allow for its weights being estimated.

See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._inference.clustered import cr1_scores
from pife._inference.clusters import cluster_members, count_clusters
from pife._inference.conley import ConleyBase
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.cr2 import cr2_scores
from pife._inference.inference import DegreesOfFreedom, Inference, Student
from pife._inference.satterthwaite import Satterthwaite
from pife._panel_ife.gls.estimator import GlsFit
from pife._regression.regression import Assumption
from pife._typing import Floats, FrameLike
from pife.exceptions import IdentificationError

_MOST_CLUSTERS_TO_REFIT = 200


@dataclass(frozen=True)
class GlsJackknife(Covariance[GlsFit]):
    """Repeat all of GLS without each entity, or without each of the `clusters`."""

    assumes = Assumption.ESTIMATED_WEIGHTS
    needs_rows = True

    clusters: FrameLike = None

    def estimate(self, fit: GlsFit, inputs: CovarianceInputs) -> Inference:
        refits, among_those_with_residuals = fit.refits(), np.cumsum(fit.has_residuals) - 1
        units = cluster_members(inputs.clusters, fit.has_residuals)
        estimates = refits.whole([among_those_with_residuals[members] for members in units])
        unit = "entities" if inputs.clusters is None else "clusters"
        if np.isnan(estimates).any():
            raise IdentificationError(
                f"The jackknife of GLS is undefined: without one of the {unit}, a coefficient "
                "cannot be estimated, or too few entities remain beside the basis. Remove any "
                "regressor that varies there alone, lower n_basis, or use the default covariance "
                "by entity."
            )
        shifts, dof = estimates - estimates.mean(axis=0), len(estimates) - 1
        if inputs.clusters is None:
            meat = shifts.T * (1 - np.sum(refits.basis**2, axis=1)) @ shifts
        else:
            meat = shifts.T @ shifts * dof / len(shifts)
        note = f"GLS was refitted without each of {len(shifts):,} {unit}."
        return Student.of(fit.sandwich(meat), "Jackknife", dof, note)


@dataclass(frozen=True)
class GlsClustered(Covariance[GlsFit]):
    """The sandwich of the whitened paths, widened for the estimated weights."""

    assumes = Assumption.ESTIMATED_WEIGHTS
    needs_rows = True

    clusters: FrameLike = None

    def estimate(self, fit: GlsFit, inputs: CovarianceInputs) -> Inference:
        n_units = count_clusters(inputs.clusters, fit.has_residuals)
        if inputs.clusters is not None and n_units <= _MOST_CLUSTERS_TO_REFIT:
            return GlsJackknife().estimate(fit, inputs)
        scores = (
            cr2_scores(fit.moments) if inputs.clusters is None else cr1_scores(fit, inputs.clusters)
        )
        cov = fit.sandwich(_outer(fit.variance_inflation.inflate(scores)))
        note = _describe_inflation(cov, fit.sandwich(_outer(scores)))
        if inputs.clusters is None:
            dof = _Fewer(Satterthwaite(fit), fit.variance_inflation.share_of_df)
            return Student.of(cov, "Clustered (widened CR2)", dof, note)
        notes = (note, f"Clustered in {n_units:,} groups of entities.")
        return Student.of(cov, "Clustered (widened CR1)", n_units - 1, *notes)


@dataclass(frozen=True)
class GlsConley(ConleyBase[GlsFit]):
    """Conley's covariance of the whitened paths, widened for the estimated weights."""

    assumes = Assumption.ESTIMATED_WEIGHTS

    def estimate(self, fit: GlsFit, inputs: CovarianceInputs) -> Inference:
        return self._from_entity_scores(
            fit, inputs, fit.variance_inflation.inflate(fit.moments.scores()), fit.has_residuals
        )


@dataclass(frozen=True)
class _Fewer:
    """The `share` of some degrees of freedom that estimating the weights leaves."""

    whole: DegreesOfFreedom
    share: float

    def each(self, contrasts: Floats) -> Floats:
        return np.asarray(np.maximum(self.share * self.whole.each(contrasts), 1))

    def joint(self, contrasts: Floats) -> float:
        return max(self.share * self.whole.joint(contrasts), 1)


def _describe_inflation(inflated: Floats, plain: Floats) -> str:
    before = np.diag(plain)
    factors = np.sqrt(np.divide(np.diag(inflated), before, np.ones(len(before)), where=before > 0))
    span = " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in (factors.min(), factors.max())))
    return f"Standard errors are multiplied by {span}, for the estimated weights."


def _outer(scores: Floats) -> Floats:
    return np.asarray(scores.T @ scores)
