"""The clusters that a covariance takes as independent: single entities, or groups of them.

`clusters` (N,) holds a code for each entity's group, or is None if each entity is its own cluster.
A singleton has no residuals and says nothing about a variance, so only the entities that
`has_residuals` (N,) marks make up the G clusters.
"""

import numpy as np
import pandas as pd

from pife._messages import warn
from pife._regression.regression import Assumption, Regression
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError, SpecificationWarning

_FEWEST_GROUPS = 30


def number_clusters(clusters: Ints | None, has_residuals: Bools) -> Ints:
    """Return the cluster, from 0 to G - 1, of each entity that has residuals."""
    if clusters is None:
        numbers = np.arange(has_residuals.sum())
    else:
        numbers = pd.factorize(clusters[has_residuals])[0]
    if numbers.max(initial=0) == 0:
        raise IdentificationError(
            "All the entities that have residuals are in one group. Give at least two entities "
            "or clusters, and better 30 or more."
        )
    return numbers


def count_clusters(clusters: Ints | None, has_residuals: Bools) -> int:
    """Return the number of clusters, G."""
    return int(number_clusters(clusters, has_residuals).max()) + 1


def cluster_members(clusters: Ints | None, has_residuals: Bools) -> list[Ints]:
    """List each cluster's entities, by their positions among all entities."""
    numbers = number_clusters(clusters, has_residuals)
    in_order = np.flatnonzero(has_residuals)[np.argsort(numbers, kind="stable")]
    return np.split(in_order, np.cumsum(np.bincount(numbers))[:-1])


def sum_by_cluster(values: Floats, clusters: Ints | None, has_residuals: Bools) -> Floats:
    """Sum the entities' values (N, ...) within each cluster; (G, ...)."""
    numbers = number_clusters(clusters, has_residuals)
    values = values if has_residuals.all() else values[has_residuals]
    if clusters is None:
        return values
    totals = np.zeros((numbers.max() + 1, *values.shape[1:]))
    np.add.at(totals, numbers, values)
    return totals


def describe_clusters(clusters: Ints | None, n_clusters: int) -> str:
    """Name the clusters for a note in the summary."""
    return "entities" if clusters is None else f"{n_clusters:,} groups of entities"


def warn_of_few_groups(fit: Regression, n_groups: int, method: str) -> None:
    """Warn that a `method` with no leverage correction fails with few groups, and name others."""
    if n_groups >= _FEWEST_GROUPS:
        return
    better = "cov_type='jackknife'"
    if Assumption.LEAST_SQUARES in fit.satisfies:
        better = (
            f"correction='CR2', {better}, or cov_type='bootstrap' with interval='studentized' "
            "and correction='CR2'"
        )
    warn(
        f"With only {n_groups} clusters, {method} gives standard errors that are often too "
        f"small. Cluster by them alone, with {better}.",
        SpecificationWarning,
    )
