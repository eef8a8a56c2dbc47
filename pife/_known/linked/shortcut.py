"""Multiply by B'B with no pass over the rows, where the system is well conditioned.

Only the sums over t of w_it phi_i'c_t, and over i of w_it phi_i a_i, are needed. An entity's
weight changes only where its spells begin and end, so these follow from running sums over the
periods. Shapes: N entities, T periods, P stored columns, r right-hand sides, k series.
See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pife._chunks import chunks
from pife._known.own_slopes import OwnSlopes
from pife._known.projection import Projection
from pife._layout.grid import Grid
from pife._typing import Floats


def cross_of_slopes(own: OwnSlopes, projection: Projection, coefficients: Floats) -> Floats:
    """Return Phi' W_t v_t (r, P, T), for v what the slopes take of each fit (r, P, T)."""
    (n_fits, width, n_periods), k = coefficients.shape, own.series.shape[1]
    # (T, P, k r): each fit times each series.
    by_period = coefficients.T[:, :, None, :] * own.series[:, None, :, None]
    by_period = by_period.reshape(n_periods, width, -1)

    def slopes(sums: Floats, entities: slice) -> Floats:
        roots = own.roots[entities]
        if k == 1:
            return np.asarray(sums * roots[:, 0] ** 2)
        solved = roots @ (roots.transpose(0, 2, 1) @ sums.reshape(len(sums), k, n_fits))
        return np.asarray(solved.reshape(sums.shape))

    changes: sparse.csr_array | None = projection.changes
    if changes is not None:
        from_here_on = np.cumsum(by_period[::-1], axis=0)[::-1].reshape(n_periods * width, -1)
        steps = _times(changes.T, slopes(_times(changes, from_here_on), slice(None)))
        cross = np.cumsum(steps.reshape(by_period.shape), axis=0)
    else:
        cross, flat = np.zeros(by_period.shape), by_period.reshape(n_periods, -1)
        all_weights = projection.layout.matrix(projection.layout.squares)
        for entities in chunks(len(own.roots), flat.shape[1], 256):
            weights = all_weights[entities]
            basis = projection.basis.take(entities).stored.to_dense()[:, None, :]
            sums = basis @ (weights @ flat).reshape(len(weights), width, -1)
            each = basis.transpose(0, 2, 1) * slopes(sums[:, 0], entities)[:, None, :]
            cross += (weights.T @ each.reshape(len(weights), -1)).reshape(cross.shape)
    return np.asarray(np.einsum("tpkr,tk->rpt", cross.reshape(n_periods, width, k, -1), own.series))


def _times(matrix: Any, columns: Floats) -> Floats:
    """Multiply by a sparse matrix, for which SciPy does a few columns faster one by one."""
    if columns.shape[1] > 4:
        return np.asarray(matrix @ columns)
    return np.column_stack([matrix @ column for column in columns.T])


def has_shortcut(own: OwnSlopes, projection: Projection) -> bool:
    """Whether `cross_of_slopes` is exact enough here, and quicker than the rows."""
    all_dense = projection.basis.stored.is_dense and isinstance(projection.layout, Grid)
    return not own.lose_digits and (all_dense or projection.changes is not None)
