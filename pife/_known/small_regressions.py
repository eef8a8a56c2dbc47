"""Many weighted regressions at once: each row of a grid on the same few columns.

Shapes: n rows, m cells in a row, k columns.
"""

import numpy as np

from pife._typing import Floats

_NULL_EIGENVALUE = 1e-11


def weighted_grams(weights: Floats, columns: Floats) -> Floats:
    """Return G' diag(w_i) G for weights (n, m) and columns G (m, k), shape (n, k, k)."""
    m, k = columns.shape
    pairs = (columns[:, :, None] * columns[:, None, :]).reshape(m, k * k)
    return (weights @ pairs).reshape(len(weights), k, k)


def pseudo_roots(grams: Floats, sizes: Floats | None = None) -> Floats:
    """Return R_i (n, k, k) with R_i R_i' the pseudo-inverse; columns beyond the rank are zero.

    An eigenvalue counts as zero relative to `sizes` (n,), by default the trace.
    """
    sizes = np.einsum("nkk->n", grams) if sizes is None else sizes
    values, vectors = np.linalg.eigh(grams)
    values[values <= _NULL_EIGENVALUE * sizes[:, None]] = np.inf
    return np.asarray(vectors / np.sqrt(values)[:, None, :])


def solve_rows(roots: Floats, cross: Floats) -> Floats:
    """Turn each row's G' W_i v_i (n, k) into its shortest coefficients (n, k)."""
    return np.asarray(np.einsum("nkj,nj->nk", roots, np.einsum("nkj,nk->nj", roots, cross)))


def with_ones(columns: Floats, wanted: bool) -> Floats:
    """Append a column of ones if `wanted`."""
    return np.column_stack([columns, np.ones(len(columns))]) if wanted else columns


def orthonormal(columns: Floats) -> Floats:
    """Return an orthonormal basis of the columns' span, whatever their scales."""
    if not columns.size:
        return columns
    lengths = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(
        columns / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    return np.asarray(left[:, values > 1e-10 * values[0]])


def entity_slopes(values: Floats, factors: Floats, weights: Floats, *, intercept: bool) -> Floats:
    """Regress each entity's values (N, T) on the factors over its own periods, (N, K).

    An entity with too few periods gets the shortest solution.
    """
    grams = weighted_grams(weights, factors)
    sizes = np.einsum("nkk->n", grams).copy()
    if intercept:
        totals, sums = weights.sum(axis=1, keepdims=True), weights @ factors
        grams -= sums[:, :, None] * (sums / totals)[:, None, :]
        values = values - (weights * values).sum(axis=1, keepdims=True) / totals
    return solve_rows(pseudo_roots(grams, sizes), (weights * values) @ factors)
