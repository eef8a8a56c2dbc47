"""The covariances of GLS, all of which allow for the estimation of Sigma.

The jackknife does so by estimating Sigma again in each refit. The others take a sandwich of the
whitened regression, and multiply its scores by the matrix W of `variance_inflation`.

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
from pife._inference.reliability import FOR_THE_JACKKNIFE, MORE_THAN_ONE, ClustersNeeded
from pife._inference.satterthwaite import Satterthwaite
from pife._panel_ife.gls.estimator import GlsFit
from pife._regression.regression import Assumption
from pife._typing import Floats, FrameLike
from pife.exceptions import IdentificationError

_MOST_CLUSTERS_TO_REFIT = 200


@dataclass(frozen=True)
class GlsClustered(Covariance[GlsFit]):
    """The default: W V W', where V is the CR2 covariance of the whitened regression, by entity.

    The degrees of freedom are kappa(rho) times Satterthwaite's. With G `clusters` of entities the
    jackknife is used instead, unless G is above 200. V is then CR1, with G - 1 degrees of freedom.
    """

    assumes = Assumption.ESTIMATED_WEIGHTS
    needs_rows = True

    clusters: FrameLike = None

    def estimate(self, fit: GlsFit, inputs: CovarianceInputs) -> Inference:
        n_clusters = count_clusters(inputs.clusters, fit.has_residuals)
        if inputs.clusters is not None and n_clusters <= _MOST_CLUSTERS_TO_REFIT:
            return GlsJackknife().estimate(fit, inputs)
        scores = cr2_scores(fit.moments) if inputs.clusters is None else cr1_scores(fit, inputs)
        cov = _sandwich(fit, fit.variance_inflation.inflate(scores))
        note = _describe_inflation(cov, _sandwich(fit, scores))
        if inputs.clusters is None:
            dof = _ScaledDegreesOfFreedom(Satterthwaite(fit), fit.variance_inflation.share_of_df)
            return Student.of(cov, "Clustered (inflated CR2)", dof, note)
        notes = (note, f"Clustered in {n_clusters:,} groups of entities.")
        return Student.of(cov, "Clustered (inflated CR1)", n_clusters - 1, *notes)

    def needs(self, inputs: CovarianceInputs, /) -> ClustersNeeded:
        return MORE_THAN_ONE if inputs.clusters is None else FOR_THE_JACKKNIFE


@dataclass(frozen=True)
class GlsJackknife(Covariance[GlsFit]):
    """The jackknife that repeats all of GLS without each entity, or each of G `clusters`.

    With d the estimates less their mean, and h_i an entity's leverage in the basis,

        V = sum_i (1 - h_i) d_i d_i'          by entity, with N - 1 degrees of freedom
        V = (G - 1) / G sum_g d_g d_g'        by cluster, with G - 1.
    """

    assumes = Assumption.ESTIMATED_WEIGHTS
    needs_rows = True

    clusters: FrameLike = None

    def estimate(self, fit: GlsFit, inputs: CovarianceInputs) -> Inference:
        # The refits number the entities without the singletons.
        refits, positions = fit.refits(), np.cumsum(fit.has_residuals) - 1
        groups = cluster_members(inputs.clusters, fit.has_residuals)
        estimates = refits.reestimating_sigma([positions[members] for members in groups])
        noun = "entities" if inputs.clusters is None else "clusters"
        if np.isnan(estimates).any():
            raise IdentificationError(
                f"The jackknife of GLS is undefined: without one of the {noun}, a coefficient "
                "cannot be estimated, or too few entities remain beside the basis. Remove any "
                f"regressor that varies there alone; {fit.sieve.how_to_shrink}; or use the default "
                "covariance by entity."
            )
        deviations, dof = estimates - estimates.mean(axis=0), len(estimates) - 1
        if inputs.clusters is None:
            leverage = np.sum(refits.basis**2, axis=1)
            meat = deviations.T * (1 - leverage) @ deviations
        else:
            meat = deviations.T @ deviations * dof / len(deviations)
        note = f"GLS was refitted without each of {len(deviations):,} {noun}."
        return Student.of(fit.sandwich(meat), "Jackknife", dof, note)

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        return FOR_THE_JACKKNIFE


@dataclass(frozen=True)
class GlsConley(ConleyBase[GlsFit]):
    """Conley's covariance of the whitened regression, with each entity's score multiplied by W."""

    assumes = Assumption.ESTIMATED_WEIGHTS

    def estimate(self, fit: GlsFit, inputs: CovarianceInputs) -> Inference:
        return self._from_entity_scores(
            fit, inputs, fit.variance_inflation.inflate(fit.moments.scores()), fit.has_residuals
        )


@dataclass(frozen=True)
class _ScaledDegreesOfFreedom:
    """The `unscaled` degrees of freedom times a `share`, but at least one."""

    unscaled: DegreesOfFreedom
    share: float

    def each(self, contrasts: Floats) -> Floats:
        return np.asarray(np.maximum(self.share * self.unscaled.each(contrasts), 1))

    def joint(self, contrasts: Floats) -> float:
        return max(self.share * self.unscaled.joint(contrasts), 1)


def _sandwich(fit: GlsFit, scores: Floats) -> Floats:
    """Return the sandwich covariance for the clusters' `scores` (G, Q)."""
    return fit.sandwich(scores.T @ scores)


def _describe_inflation(inflated: Floats, uninflated: Floats) -> str:
    """Write the summary's note on the range of the ratios of two covariances' standard errors."""
    before = np.diag(uninflated)
    ratios = np.sqrt(np.divide(np.diag(inflated), before, np.ones(len(before)), where=before > 0))
    span = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (ratios.min(), ratios.max())))
    return f"Standard errors are multiplied by {span}, since GLS estimates the errors' covariance."
