"""Sums over the clusters that a covariance takes as independent.

A singleton has no residuals and says nothing about a variance, so the G clusters are those that
hold a row of an entity which `has_residuals` (N,). Most functions here are for clusters of whole
entities. For those, `clusters` (N,) holds each entity's code, or is None if each entity is its own
cluster. `Clusters` takes any grouping, and also leaves out the rows that their period's regression
fits exactly.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pife._regression.regression import Regression
from pife._sample.clusters import Grouping
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError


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


@dataclass(frozen=True)
class Clusters:
    """The G clusters that a `grouping` makes of a fit's rows."""

    fit: Regression
    grouping: Grouping

    @cached_property
    def codes(self) -> Ints:
        """The code that each of the G clusters has in the grouping."""
        fit, grouping = self.fit, self.grouping
        if grouping.holds_whole_entities:
            codes = (
                np.arange(fit.n_entities) if grouping.of_entities is None else grouping.of_entities
            )
            return pd.unique(codes[fit.has_residuals])
        return np.flatnonzero(self._sum_rows(fit.rows_with_residuals))

    def __len__(self) -> int:
        return len(self.codes)

    def scores(self) -> Floats:
        """Return each cluster's X_g'e_g, for the orthonormal regressors; (G, Q)."""
        fit = self.fit
        if self.grouping.holds_whole_entities:
            return self._sum_entities(fit.moments.scores())
        if len(self) < 2:
            raise IdentificationError(
                "All the rows that have residuals are in one cluster. Give at least two clusters, "
                "and better 30 or more."
            )
        return self._sum_each(x * fit.rows.resid for x in fit.rows.exog)

    def sums_of_squares(self, vectors: Floats) -> Floats:
        """Return each cluster's sum of squares of X v, for each row v of vectors (q, Q); (G, q)."""
        if self.grouping.holds_whole_entities:
            return self._sum_entities(self.fit.moments.sums_of_squares(vectors))
        return self._sum_each(np.tensordot(v, self.fit.rows.exog, 1) ** 2 for v in vectors)

    def describe(self) -> str:
        """Say what the clusters are, with their number."""
        if self.grouping.is_periods:
            return f"{len(self):,} periods"
        if self.grouping.of_rows is not None:
            return f"{len(self):,} groups of rows"
        return (
            f"{len(self):,} {'entities' if self.grouping.labels is None else 'groups of entities'}"
        )

    def _sum_entities(self, values: Floats) -> Floats:
        return sum_by_cluster(values, self.grouping.of_entities, self.fit.has_residuals)

    def _sum_each(self, variables: Iterable[Floats]) -> Floats:
        return np.column_stack([self._sum_rows(values)[self.codes] for values in variables])

    def _sum_rows(self, values: Any) -> Floats:
        """Sum one variable in the layout by its code in the grouping."""
        layout = self.fit.rows.layout
        if self.grouping.is_periods:
            return layout.sum_by_period(values)
        return np.asarray(np.bincount(self.grouping.codes_in(layout), layout.flat(values)), float)
