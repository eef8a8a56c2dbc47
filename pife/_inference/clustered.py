"""Cluster-robust covariances, by any grouping of the rows or by two at once.

With X and e the regressors and residuals after the absorbed effects are removed, and G clusters,

    CR0 = (X'X)^-1 [sum_g X_g'e_g e_g'X_g] (X'X)^-1
    CR1 = CR0 G/(G - 1) (n - 1)/(n - k)

Here k counts the parameters that the clusters do not nest; see `nesting`. CR2 corrects each
cluster's residuals for its leverage instead. It is stated in `cr2`, and needs clusters that hold
whole entities. For two groupings A and B, Cameron, Gelbach and Miller's covariance is

    V = V(A) + V(B) - V(A and B),

and G is the smaller of their numbers of clusters. The reference of CR0 and CR1 is t(G - 1).

See "Covariances" in docs/formulas.md.
See "Dependence between entities" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._inference.clusters import Clusters
from pife._inference.covariance import Covariance, CovarianceInputs, refuse_any_clusters
from pife._inference.cr2 import cr2_scores
from pife._inference.cr2_groups import GroupCR2
from pife._inference.flooring import IndefiniteMeat
from pife._inference.inference import DegreesOfFreedom, Inference, Student
from pife._inference.nesting import count_nested
from pife._inference.reliability import FOR_CR1, MORE_THAN_ONE, ClustersNeeded
from pife._inference.satterthwaite import Satterthwaite
from pife._options import one_of
from pife._regression.hat_matrix import WithLinearModel
from pife._regression.regression import Assumption, Regression
from pife._sample.clusters import PERIODS, Grouping
from pife._sample.regression_data import gram_matrix
from pife._sample.sample import Sample
from pife._typing import Floats, FrameLike, Ints
from pife.exceptions import OptionError


@dataclass(frozen=True)
class Clustered(Covariance[WithLinearModel]):
    """CR0, CR1 or CR2. The default is CR2 by entity, and CR1 if there are `clusters`."""

    assumes = Assumption.NORMAL_EQUATIONS | Assumption.HAT_MATRIX
    needs_rows = False
    takes_any_clusters = True

    correction: str | None = None
    clusters: FrameLike = None

    def estimate(self, fit: WithLinearModel, inputs: CovarianceInputs) -> Inference:
        if self._correction == "CR2":
            refuse_any_clusters("correction='CR2'", inputs, "Use correction='CR1'.")
            return cr2_inference(fit, inputs.clusters)
        return _cr0_or_cr1(fit, inputs.sample, inputs.groupings, self._correction)

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        return MORE_THAN_ONE if self._correction == "CR2" else FOR_CR1

    @property
    def _correction(self) -> str:
        return read_correction(self.correction, self.clusters, ["CR0", "CR1", "CR2"])


@dataclass(frozen=True)
class ClusteredCR1ByDefault(Clustered):
    """The same for PCIFE and pooled CCE, whose default is CR1 by entity too."""

    correction: str | None = "CR1"

    def __post_init__(self) -> None:
        one_of("correction", str(self.correction), ["CR0", "CR1", "CR2"])


@dataclass(frozen=True)
class TwoWay(Covariance[Regression]):
    """Clustered by period, and by entity or `clusters`; or by the two groupings in `clusters`."""

    assumes = Assumption.NORMAL_EQUATIONS
    needs_rows = True
    takes_any_clusters = True

    correction: str = "CR1"
    clusters: FrameLike = None

    def estimate(self, fit: Regression, inputs: CovarianceInputs) -> Inference:
        correction = one_of("correction", self.correction, ["CR0", "CR1"])
        return _cr0_or_cr1(fit, inputs.sample, self.groupings(inputs), correction)

    def groupings(self, inputs: CovarianceInputs, /) -> tuple[Grouping, ...]:
        return (*inputs.groupings, PERIODS)[:2]

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        return FOR_CR1


def read_correction(given: str | None, clusters: FrameLike, choices: list[str]) -> str:
    """Return the correction; by default CR2 for entities, and CR1 for clusters."""
    default = "CR2" if clusters is None else "CR1"
    return one_of("correction", default if given is None else given, choices)


def cr1_factor(
    fit: Regression, sample: Sample, groupings: Sequence[Grouping], n_clusters: int
) -> float:
    """Return G/(G - 1) (n - 1)/(n - k), where k leaves out what the clusters nest."""
    n_less_k = fit.df_resid + count_nested(fit, sample, groupings)
    return n_clusters / (n_clusters - 1) * (fit.nobs_with_residuals - 1) / n_less_k


def cr1_scores(fit: Regression, inputs: CovarianceInputs) -> Floats:
    """Return the scores X_g'e_g (G, Q) of one grouping, times the square root of `cr1_factor`."""
    scores = Clusters(fit, inputs.groupings[0]).scores()
    factor = cr1_factor(fit, inputs.sample, inputs.groupings, len(scores))
    return np.asarray(scores * np.sqrt(factor))


def cr2_inference(fit: WithLinearModel, clusters: Ints | None) -> Inference:
    """Return CR2, with Satterthwaite's degrees of freedom and the HTZ test."""
    model = fit.linear_model()
    dof: DegreesOfFreedom
    if clusters is None and not model.hat_matrix.needs_exact_blocks:
        scores, dof = cr2_scores(model.moments), Satterthwaite(model)
    else:
        groups = GroupCR2.of(model, clusters)
        scores, dof = groups.scores, groups
    notes = () if clusters is None else (f"Clustered in {len(scores):,} groups of entities.",)
    return Student.of(model.sandwich(scores.T @ scores), "Clustered (CR2)", dof, *notes)


def _cr0_or_cr1(
    fit: Regression, sample: Sample, groupings: Sequence[Grouping], correction: str
) -> Inference:
    """Return CR0 or CR1 for one grouping or two."""
    each = [Clusters(fit, grouping) for grouping in groupings]
    if each[1:] and any(c.grouping.is_periods and len(c) < 2 for c in each):
        raise OptionError("Two-way clustering needs many periods; use cov_type='clustered'.")
    meats = [scores.T @ scores for scores in (clusters.scores() for clusters in each)]
    n_clusters = min(map(len, each))
    factor = cr1_factor(fit, sample, groupings, n_clusters) if correction == "CR1" else 1
    note = f"Clustered in {', and in '.join(c.describe() for c in each)}."
    if not each[1:]:
        notes = () if groupings[0].is_entities else (note,)
        cov = fit.sandwich(meats[0]) * factor
        return Student.of(cov, f"Clustered ({correction})", n_clusters - 1, *notes)
    meat = IndefiniteMeat(
        meat=factor * (meats[0] + meats[1] - _meat_of_intersection(fit, *groupings)),
        one_way=[factor * one for one in meats],
        title="The two-way covariance",
        fix="There may be too few periods or clusters for it: cluster by one grouping alone.",
    )
    return meat.inference(fit, sample.names, f"Two-way ({correction})", n_clusters - 1, note)


def _meat_of_intersection(fit: Regression, first: Grouping, second: Grouping) -> Floats:
    """Return the meat of the clusters whose rows share a cluster in both groupings."""
    layout, scores = fit.rows.layout, fit.rows.scores
    if first.is_entities and second.is_periods:
        return gram_matrix(scores)
    one, other = first.codes_in(layout), second.codes_in(layout)
    cells = pd.factorize(one.astype(np.int64) * (other.max() + 1) + other)[0]
    return gram_matrix(np.array([np.bincount(cells, layout.flat(score)) for score in scores]))
