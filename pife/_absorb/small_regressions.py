"""Many weighted regressions at once: each row of a grid on the same few columns.

Shapes: n rows, m cells in a row, k columns.
"""

import functools
from typing import Any

import numpy as np

from pife._memory import chunks
from pife._typing import Floats, Ints

_NULL_EIGENVALUE = 1e-11


def weighted_grams(weights: Any, columns: Floats) -> Floats:
    """Return G' diag(w_i) G for weights (n, m), dense or sparse, and G (m, k); (n, k, k)."""
    m, k = columns.shape
    left, right, places = _pairs(k)
    by_column, upper = columns.T.copy(), np.empty((len(left), weights.shape[0]))
    # With many columns, all their pairs at once would dwarf the data.
    for some in chunks(len(left), m // 4):
        upper[some] = by_column[left[some]] * by_column[right[some]] @ weights.T
    return upper[places].transpose(2, 0, 1)


@functools.cache
def _pairs(k: int) -> tuple[Ints, Ints, Ints]:
    """List the pairs among k columns, and give each cell (k, k) its place in the list."""
    left, right = np.triu_indices(k)
    places = np.empty((k, k), dtype=np.intp)
    places[left, right] = places[right, left] = np.arange(len(left))
    return left, right, places


def pseudo_inverse_choleskys(grams: Floats, sizes: Floats | None = None) -> Floats:
    """Return R_i (n, k, k) with R_i R_i' the pseudo-inverse; columns beyond the rank are zero.

    An eigenvalue counts as zero relative to `sizes` (n,), by default the trace.
    """
    sizes = np.einsum("nkk->n", grams) if sizes is None else sizes
    inv_chols = np.empty(grams.shape)
    if not grams.size:
        return inv_chols
    with np.errstate(all="ignore"):
        for rows in chunks(len(grams), grams[0].size):
            inv_chols[rows] = _inverse_cholesky(grams[rows])
        # This bounds the least eigenvalue from below, and is NaN for a singular matrix.
        unclear = ~(np.einsum("nkj,nkj->n", inv_chols, inv_chols) * sizes < 0.1 / _NULL_EIGENVALUE)
    if unclear.any():
        values, vectors = np.linalg.eigh(grams[unclear])
        values[values <= _NULL_EIGENVALUE * sizes[unclear, None]] = np.inf
        inv_chols[unclear] = vectors / np.sqrt(values)[:, None, :]
    return inv_chols


def _inverse_cholesky(grams: Floats) -> Floats:
    """Return upper triangular roots of the inverses, a column at a time for all n matrices.

    LAPACK would be called once for each, which costs far more than such small sums.
    """
    by_cell = np.ascontiguousarray(grams.transpose(1, 2, 0))
    inv_chols = np.zeros(by_cell.shape)
    for j in range(len(by_cell)):
        earlier = inv_chols[:j, :j]
        along = np.einsum("abn,an->bn", earlier, by_cell[:j, j])
        inv_chols[j, j] = (by_cell[j, j] - np.einsum("bn,bn->n", along, along)) ** -0.5
        inv_chols[:j, j] = np.einsum("abn,bn->an", earlier, along * -inv_chols[j, j])
    return inv_chols.transpose(2, 0, 1)


def triangular_inverses(lower: Floats) -> Floats:
    """Invert lower triangular matrices (n, k, k) by halves, which NumPy's `inv` cannot exploit."""
    half = lower.shape[1] // 2
    if half < 8:
        return np.asarray(np.linalg.inv(lower))
    inverses = np.zeros(lower.shape)
    first = inverses[:, :half, :half] = triangular_inverses(lower[:, :half, :half])
    second = inverses[:, half:, half:] = triangular_inverses(lower[:, half:, half:])
    inverses[:, half:, :half] = -second @ lower[:, half:, :half] @ first
    return inverses


def solve_rows(inv_chols: Floats, cross: Floats) -> Floats:
    """Turn each row's G' W_i v_i (n, k) into its shortest coefficients (n, k)."""
    return np.asarray(np.einsum("nkj,nj->nk", inv_chols, np.einsum("nkj,nk->nj", inv_chols, cross)))


def orthonormal(columns: Floats) -> Floats:
    """Return an orthonormal basis of the columns' span, whatever their scales."""
    if not columns.size:
        return columns
    lengths = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(
        columns / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    return np.asarray(left[:, values > 1e-10 * values[0]])
