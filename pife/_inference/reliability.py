"""Warn when a coefficient rests on too few clusters for its covariance.

A cluster-robust variance is estimated from the clusters in which the regressor varies, however many
others the sample has. Write a coefficient as a'y, and let s_g be cluster g's share of a'a. Carter,
Schnepel and Steigerwald's (2017) effective number of clusters is, for independent errors,

    G* = 1 / sum_g s_g^2.

It is the number of clusters if all have equal shares, and about the number of treated ones if few
are treated. For Driscoll-Kraay the clusters are the periods. With two groupings, each is
checked. Each covariance declares the least G* at which it holds.

A cluster of whole entities passes part of its share on to the others through the absorbed effects,
so a single treated one could look like several. G* is therefore at most 1 / m^2, where m is the
largest share that is lost without one cluster; see `group_shares`. That is one if the coefficient
cannot be estimated without it.

See "The effective number of clusters" in docs/formulas.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pife._inference.clusters import Clusters
from pife._inference.group_shares import SMALL_SHARE, directions, shares_with_leverage
from pife._inference.inference import Inference
from pife._messages import listing, show, warn
from pife._regression.regression import Assumption, Regression
from pife._sample.clusters import ENTITIES, Grouping
from pife._sample.sample import Sample
from pife._typing import Bools, Floats
from pife.exceptions import IdentificationError, LeverageWarning, SpecificationWarning

# A variance below this share of the classical one is rounding error.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class ClustersNeeded:
    """What a covariance needs: an `effective` number of clusters, and of `groups` in `clusters=`.

    `has_t_reference` says that its reference is t(G - 1), for G clusters. `is_spatial` says that it
    allows for dependence between neighbours, as the covariance that replaces it should.
    """

    effective: float
    groups: int = 0
    has_t_reference: bool = False
    is_spatial: bool = False

    def among(self, n_clusters: int) -> float:
        """Return the least G* at which the covariance holds, with so many clusters in all."""
        if not self.has_t_reference:
            return self.effective
        # The reference already allows for G equal clusters, so only 1/G* - 1/G counts against it.
        return 1 / (1 / self.effective + 1 / n_clusters)


# With G* equal clusters among many and normal errors, a 95% interval covers 92% at G* = 12 under
# CR1, and 90% at G* = 4 under the jackknife. The other limits come from simulation alone.
# docs/studies/few_treated.py measures the coverage on each side of them all.
MORE_THAN_ONE = ClustersNeeded(1.5)
FOR_THE_JACKKNIFE = ClustersNeeded(4, has_t_reference=True)
WITHOUT_CORRECTION = ClustersNeeded(10)
FOR_CR1 = ClustersNeeded(12, groups=30, has_t_reference=True)
FOR_THE_BOOTSTRAP = ClustersNeeded(20, groups=30)
FOR_DRISCOLL_KRAAY = ClustersNeeded(20)
FOR_CONLEY = ClustersNeeded(30, is_spatial=True)


def effective_clusters(clusters: Clusters, contrasts: Floats | None = None) -> Floats:
    """Return G* for each coefficient, or for each of the `contrasts` (q, Q) of them."""
    shares = clusters.sums_of_squares(directions(clusters.fit, contrasts))
    concentration = np.sum(shares**2, axis=0)
    if clusters.grouping.holds_whole_entities and shares.max() > SMALL_SHARE:
        largest = shares_with_leverage(clusters, contrasts).max(axis=0)
        concentration = np.maximum(concentration, np.minimum(largest, 1) ** 2)
    return np.asarray(1 / concentration)


def rests_on_one_cluster(fit: Regression, grouping: Grouping, contrasts: Floats) -> bool:
    """Return whether every one of the `contrasts` has too few clusters for any covariance."""
    effective = effective_clusters(Clusters(fit, grouping), contrasts)
    return bool(effective.max() < MORE_THAN_ONE.effective)


def check_inference(
    fit: Regression,
    inference: Inference,
    sample: Sample,
    groupings: Sequence[Grouping],
    needed: ClustersNeeded,
) -> tuple[str, ...]:
    """Refuse a standard error of zero, and give one warning if there are too few clusters.

    Return the names of the coefficients that rest on a single entity or cluster.
    """
    names = np.array(sample.names)
    classical = np.sum(fit.inv_chol**2, axis=1) * fit.resid_ss / fit.nobs
    if (is_zero := np.diag(inference.cov) < _LEAST_VARIANCE * classical).any():
        raise IdentificationError(
            f"The covariance {inference.name!r} gives {listing(names[is_zero])} a standard error "
            "of zero: too few entities, clusters or periods carry it. Use more of them, finer "
            "clusters, or another cov_type."
        )
    if not fit.satisfies & (Assumption.NORMAL_EQUATIONS | Assumption.ESTIMATED_WEIGHTS):
        # The mean group gives every entity the same share.
        return ()

    # A coefficient that rests on one entity is beyond any covariance, whatever it clusters by.
    of_entities = next((g for g in groupings if g.holds_whole_entities), ENTITIES)
    by_entities = Clusters(fit, of_entities)
    effective_entities = effective_clusters(by_entities)
    rests_on_one = effective_entities < MORE_THAN_ONE.effective
    each = [by_entities if g is of_entities else Clusters(fit, g) for g in groupings]
    n_groups = min((len(c) for c in each if c.grouping.labels is not None), default=np.inf)

    # Too few clusters in all is a matter of the specification, and unequal ones of leverage.
    is_small = n_groups < needed.groups and not rests_on_one.any()
    sentences = []
    if is_small:
        sentences.append(
            f"With only {n_groups} clusters, {inference.name!r} gives standard errors that are "
            "often too small."
        )
    for clusters in each:
        effective = effective_entities if clusters is by_entities else effective_clusters(clusters)
        least = needed.among(len(clusters))
        is_small |= len(clusters) < least
        if (has_too_few := (effective < least) & ~rests_on_one).any():
            sentences.append(
                f"In effect, only {_span(effective[has_too_few])} of the {clusters.describe()} "
                f"identify the {_coefficients(names[has_too_few])}, and {inference.name!r} needs "
                f"{least:.3g} or its intervals are too short."
            )
    if sentences:
        sentences.append(_advice(fit, groupings, needed))
        if fit.stored_rows is None and not of_entities.is_entities:
            sentences.append("That needs the rows in memory, so pass data.compute().")
    if rests_on_one.any():
        sentences.insert(0, _describe_single_cluster(by_entities, sample, rests_on_one))
    if sentences:
        warn(" ".join(sentences), SpecificationWarning if is_small else LeverageWarning)
    return tuple(names[rests_on_one].tolist())


def _describe_single_cluster(clusters: Clusters, sample: Sample, rests_on_one: Bools) -> str:
    labels, kind = clusters.grouping.labels, "cluster"
    shares = shares_with_leverage(clusters, np.eye(len(rests_on_one))[rests_on_one])
    if labels is None:
        kind, labels = "entity", sample.spec.entities
    largest = labels[np.unique(clusters.codes[shares.argmax(axis=0)])]
    names = np.array(sample.names)[rests_on_one]
    on_means = "" if kind == "entity" else " on the clusters' means"
    return (
        f"The {_coefficients(names)} {'rest' if len(names) > 1 else 'rests'} mostly "
        f"on {kind} {listing(largest)}. "
        f"No covariance holds with a single {kind}, so do not report a standard error or a test. "
        f"If that {kind} is treated, use pife.Counterfactual{on_means}, whose placebo intervals "
        "hold then. If it is an outlier, see whether the estimate holds without it."
    )


def _advice(fit: Regression, groupings: Sequence[Grouping], needed: ClustersNeeded) -> str:
    """Name the call that holds with few clusters."""
    if needed.is_spatial:
        return "Use fit('jackknife'), with 8 to 12 large regions as clusters."
    if Assumption.HAT_MATRIX not in fit.satisfies:
        return "Use method='ols', with fit('clustered', correction='CR2')."
    if any(g.of_entities is not None for g in groupings):
        which = "the groups of entities alone as" if groupings[1:] else "the same"
        return f"Use fit('clustered', correction='CR2'), with {which} clusters."
    if any(g.of_rows is not None for g in groupings):
        return "Use fit('clustered', correction='CR2'), by entity or by groups of whole entities."
    return "Use fit('clustered', correction='CR2')."


def _coefficients(names: np.ndarray) -> str:
    if len(names) == 1:
        return f"coefficient of {show(names[0])}"
    return f"coefficients of {listing(names)}"


def _span(values: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{value:.1f}" for value in (values.min(), values.max())))
