"""Cluster-robust covariances: by entity, by groups of entities, and two-way with the periods.

With X and e the regressors and residuals after the absorbed effects are removed, and G clusters,

    CR0 = (X'X)^-1 [sum_g X_g'e_g e_g'X_g] (X'X)^-1
    CR1 = CR0 G/(G - 1) (n - 1)/(n - k)

CR2 corrects each cluster's residuals for its leverage instead, and is stated in `cr2`.
See "Covariances" in docs/formulas.md.
See "Dependence between entities" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._inference.clusters import sum_by_cluster, warn_of_few_groups
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.cr2 import cr2_scores
from pife._inference.cr2_groups import GroupCR2
from pife._inference.inference import DegreesOfFreedom, Inference, Student
from pife._inference.satterthwaite import Satterthwaite
from pife._layout.base import Layout
from pife._messages import count, warn
from pife._options import one_of
from pife._regression.hat_matrix import WithHatMatrix
from pife._regression.regression import Assumption, Regression
from pife._sample.regression_data import gram_matrix
from pife._typing import Floats, FrameLike, Ints
from pife.exceptions import OptionError, SpecificationWarning

# An eigenvalue this small beside the largest is rounding error, and not a negative variance.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Clustered(Covariance[WithHatMatrix]):
    """CR0, CR1 or CR2, by entity or by `clusters`. The default is CR2, or CR1 for clusters."""

    assumes = Assumption.NORMAL_EQUATIONS | Assumption.HAT_MATRIX
    needs_rows = False
    sums_over = "clusters"

    correction: str | None = None
    clusters: FrameLike = None

    def estimate(self, fit: WithHatMatrix, inputs: CovarianceInputs) -> Inference:
        correction = read_correction(self.correction, inputs.clusters, ["CR0", "CR1", "CR2"])
        if correction == "CR2":
            return cr2_inference(fit, inputs.clusters)
        return _without_leverage(fit, inputs.clusters, correction)


@dataclass(frozen=True)
class ClusteredWithoutLeverage(Covariance[Regression]):
    """CR0 or CR1, for an estimator whose factors or averages are themselves estimated from y."""

    assumes = Assumption.NORMAL_EQUATIONS
    needs_rows = False
    sums_over = "clusters"

    correction: str | None = "CR1"
    clusters: FrameLike = None

    def estimate(self, fit: Regression, inputs: CovarianceInputs) -> Inference:
        if str(self.correction) not in {"CR0", "CR1"}:
            raise OptionError(
                f"correction={self.correction!r} is not available here; use 'CR1' or 'CR0', or "
                "cov_type='jackknife'. CR2 needs an estimator that is linear in y, and only "
                "PanelIFE offers it. For two-way fixed effects with CR2, fit PanelIFE with "
                "EntityEffects, any numeric characteristic and n_basis=1."
            )
        return _without_leverage(fit, inputs.clusters, str(self.correction))


@dataclass(frozen=True)
class TwoWay(Covariance[Regression]):
    """Cameron, Gelbach and Miller's covariance, clustered by entity or `clusters` and by period.

        V = V(cluster) + V(period) - V(cluster and period)

    CR1's factor and the t reference take the smaller of the two numbers of clusters.
    """

    assumes = Assumption.NORMAL_EQUATIONS
    needs_rows = True
    sums_over = "clusters"

    correction: str = "CR1"
    clusters: FrameLike = None

    def estimate(self, fit: Regression, inputs: CovarianceInputs) -> Inference:
        one_of("correction", self.correction, ["CR0", "CR1"])
        layout, scores, clusters = fit.rows.layout, fit.rows.scores, inputs.clusters
        n_periods = int((layout.restricted_to(fit.has_residuals).rows_per_period > 0).sum())
        if n_periods < 2:
            raise OptionError("Two-way clustering needs many periods; use cov_type='clustered'.")
        by_cluster = sum_by_cluster(fit.moments.scores(), clusters, fit.has_residuals)
        by_period = np.array([layout.sum_by_period(score) for score in scores])
        by_both = scores if clusters is None else _sum_by_both(layout, scores, clusters)
        one_way = by_cluster.T @ by_cluster, gram_matrix(by_period)
        cov, notes = semidefinite_sandwich(
            fit,
            one_way[0] + one_way[1] - gram_matrix(by_both),
            one_way,
            "The two-way covariance",
            "There may be too few periods or clusters for it: use cov_type='clustered'.",
        )
        n_clusters, units = min(len(by_cluster), n_periods), "entities"
        if self.correction == "CR1":
            cov = cov * cr1_factor(fit, n_clusters)
        if clusters is not None:
            units = "groups of entities"
            warn_of_few_groups(fit, len(by_cluster), "two-way clustering")
        note = f"Clustered in {len(by_cluster):,} {units}, and in {n_periods:,} periods."
        return Student.of(cov, f"Two-way ({self.correction})", n_clusters - 1, note, *notes)


def read_correction(given: str | None, clusters: Ints | None, choices: list[str]) -> str:
    """Return the correction; by default CR2 for entities, and CR1 for clusters."""
    default = "CR2" if clusters is None else "CR1"
    return one_of("correction", default if given is None else given, choices)


def cr1_factor(fit: Regression, n_clusters: int) -> float:
    """Return G/(G - 1) (n - 1)/(n - k).

    As in Stata's reghdfe, k leaves out the parameters that belong to single entities.
    """
    n_less_k = fit.df_resid + fit.n_nested
    return n_clusters / (n_clusters - 1) * (fit.nobs_with_residuals - 1) / n_less_k


def cr1_scores(fit: Regression, clusters: Ints | None) -> Floats:
    """Return the clusters' scores X_g'e_g (G, Q), times the square root of `cr1_factor`."""
    scores = sum_by_cluster(fit.moments.scores(), clusters, fit.has_residuals)
    return np.asarray(scores * np.sqrt(cr1_factor(fit, len(scores))))


def cr2_inference(fit: WithHatMatrix, clusters: Ints | None) -> Inference:
    """Return CR2, with Satterthwaite's degrees of freedom and the HTZ test."""
    dof: DegreesOfFreedom
    if clusters is None:
        scores, dof = cr2_scores(fit.moments), Satterthwaite(fit)
    else:
        groups = GroupCR2.of(fit, clusters)
        scores, dof = groups.scores, groups
    return _from_scores(fit, scores, clusters, "CR2", dof)


def semidefinite_sandwich(
    fit: Regression, meat: Floats, one_way: Sequence[Floats], name: str, fix: str
) -> tuple[Floats, tuple[str, ...]]:
    """Return the sandwich of a `meat` that may have negative eigenvalues, and a note if it does.

    Those are raised to zero for the orthonormal regressors, so that the units of x do not matter.
    The result is then rescaled so that each coefficient keeps its variance, which is the one that
    other packages report. A variance that was negative would be left tiny, so it is replaced by
    the largest that one of the `one_way` meats gives.
    """
    raw, (values, vectors) = fit.sandwich(meat), np.linalg.eigh(meat)
    least = _ROUNDING * np.abs(values).max()
    n_negative = int((values < -least).sum())
    if not n_negative:
        return raw, ()
    floored = fit.sandwich(vectors * np.maximum(values, least) @ vectors.T)
    negative = np.diag(raw) <= 0
    replacements = np.max([np.diag(fit.sandwich(other)) for other in one_way], axis=0)
    scale = np.sqrt(np.where(negative, replacements, np.diag(raw)) / np.diag(floored))
    fault = f"{name} had {count(n_negative, 'negative eigenvalue')}, now raised to zero."
    if negative.any():
        fault += (
            f" For {count(int(negative.sum()), 'coefficient')} the variance was negative, and a "
            "one-way variance stands in."
        )
    warn(f"{fault} Its standard errors are in doubt. {fix}", SpecificationWarning)
    return floored * np.outer(scale, scale), (fault,)


def _without_leverage(fit: Regression, clusters: Ints | None, correction: str) -> Inference:
    """Return CR0 or CR1, with a t(G - 1) reference."""
    if correction == "CR1":
        scores = cr1_scores(fit, clusters)
    else:
        scores = sum_by_cluster(fit.moments.scores(), clusters, fit.has_residuals)
    if clusters is not None:
        warn_of_few_groups(fit, len(scores), correction)
    return _from_scores(fit, scores, clusters, correction, len(scores) - 1)


def _from_scores(
    fit: Regression,
    scores: Floats,
    clusters: Ints | None,
    correction: str,
    dof: float | DegreesOfFreedom,
) -> Inference:
    notes = () if clusters is None else (f"Clustered in {len(scores):,} groups of entities.",)
    return Student.of(fit.sandwich(scores.T @ scores), f"Clustered ({correction})", dof, *notes)


def _sum_by_both(layout: Layout, scores: Floats, clusters: Ints) -> Floats:
    """Sum scores (Q, ...) over each cluster's rows in each period."""
    positions, entity, time = layout.cells(np.arange(layout.n_entities))
    cells = pd.factorize(clusters[entity].astype(np.int64) * layout.n_periods + time)[0]
    return np.array([np.bincount(cells, layout.flat(score)[positions]) for score in scores])
