"""The share of a coefficient's variation that is lost without a cluster of whole entities.

Write the coefficient as a'y, with a of unit length. Cluster g's plain share is s_g = a_g'a_g, but
the absorbed effects pass part of what it has on to the others. With P their hat matrix, its whole
share is m_g = a_g'(I - P_gg)^+ a_g. For a single entity of leverage h_i that is s_i / (1 - h_i).
For a group it takes a pass over its rows, so it is computed only where it could be large.

Shapes: N entities, G clusters, Q regressors and q contrasts.
See "The effective number of clusters" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pife._inference.clusters import Clusters, cluster_members, number_clusters
from pife._regression.hat_matrix import WithHatMatrix, WithLinearModel
from pife._regression.regression import Regression
from pife._typing import Floats
from pife.exceptions import DataError

# For a cluster with no larger a plain share than this, allowing for leverage is not worth its cost.
SMALL_SHARE = 0.05
# The lower bound on what a group passes on is taken to be at least this part of the truth.
_LEAST_PART_FOUND = 0.25
# Removing the effects again costs as much as the fit did, so it is for shares that could be large.
_LARGE_SHARE = 0.5


def directions(fit: Regression, contrasts: Floats | None) -> Floats:
    """Return each contrast's unit vector v, for which a is the orthonormal X v."""
    vectors = fit.inv_chol if contrasts is None else contrasts @ fit.inv_chol
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def shares_with_leverage(clusters: Clusters, contrasts: Floats | None) -> Floats:
    """Return each cluster's m_g, or a lower bound on it where it is small; (G, q)."""
    fit, codes = clusters.fit, clusters.grouping.of_entities
    if isinstance(fit, WithLinearModel):
        # PCIFE's leverage is known only to its linear model, which may not fit in memory.
        with suppress(DataError):
            fit = fit.linear_model()
    of_entities = fit.moments.sums_of_squares(directions(fit, contrasts), with_leverage=True)
    if codes is None:
        return np.asarray(of_entities[fit.has_residuals])
    shares = np.zeros((len(clusters), of_entities.shape[1]))
    np.maximum.at(shares, number_clusters(codes, fit.has_residuals), of_entities[fit.has_residuals])
    if isinstance(fit, WithHatMatrix):
        of_groups = _shares_of_groups(Clusters(fit.unwhitened(), clusters.grouping), contrasts)
        shares = np.maximum(shares, of_groups)
    return shares


def _shares_of_groups(clusters: Clusters, contrasts: Floats | None) -> Floats:
    fit = clusters.fit
    assert isinstance(fit, WithHatMatrix)
    hat, vectors = fit.hat_matrix, directions(fit, contrasts)
    plain = clusters.sums_of_squares(vectors)
    chosen = np.flatnonzero((plain > SMALL_SHARE).any(axis=1))
    if not (hat.basis_rank and len(chosen)):
        return plain
    groups, shares = cluster_members(clusters.grouping.of_entities, fit.has_residuals), plain.copy()
    shares[chosen] += hat.passed_on(vectors, [groups[g] for g in chosen])
    if hat.ties_periods:
        at_most = plain + (shares - plain) / _LEAST_PART_FOUND
        for g in np.unique(at_most.argmax(axis=0)[at_most.max(axis=0) > _LARGE_SHARE]):
            # The lower bound stands if there is no memory for more.
            with suppress(DataError):
                shares[g] = 1 - hat.left_without(vectors, groups[g])
    return shares
