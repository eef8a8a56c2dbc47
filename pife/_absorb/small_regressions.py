"""Linear algebra for many small weighted regressions at once, such as one for each entity.

Regression i has its own weights W_i and outcome v_i, but all have the same regressors X:

    G_i = X' W_i X          `weighted_grams`
    R_i R_i' = G_i^+        `pseudo_inverse_choleskys`
    b_i = G_i^+ X' W_i v_i  `solve_each`

Shapes: n regressions, each with m observations and k regressors.
"""

import functools
from typing import Any

import numpy as np

from pife._memory import chunks
from pife._typing import Floats, Ints

# An eigenvalue below this share of a matrix's size counts as zero.
_NULL_EIGENVALUE = 1e-11


def weighted_grams(weights: Any, columns: Floats) -> Floats:
    """Return X' W_i X (n, k, k) for `weights` (n, m), dense or sparse, and `columns` X (m, k)."""
    m, k = columns.shape
    left, right, places = _upper_triangle(k)
    by_column, upper = columns.T.copy(), np.empty((len(left), weights.shape[0]))
    # With many columns, the products of all pairs at once would take more memory than the data.
    for pairs in chunks(len(left), m // 4):
        upper[pairs] = by_column[left[pairs]] * by_column[right[pairs]] @ weights.T
    return upper[places].transpose(2, 0, 1)


def pseudo_inverse_choleskys(grams: Floats, sizes: Floats | None = None) -> Floats:
    """Return R_i (n, k, k) such that R_i R_i' is the pseudo-inverse of each Gram matrix G_i.

    If G_i is regular, R_i' G_i R_i = I. If not, R_i has a column of zeros for each null eigenvalue.
    An eigenvalue counts as zero if it is tiny relative to `sizes` (n,), by default the trace.
    """
    sizes = np.einsum("nkk->n", grams) if sizes is None else sizes
    inv_chols = np.empty(grams.shape)
    if not grams.size:
        return inv_chols
    with np.errstate(all="ignore"):
        for rows in chunks(len(grams), grams[0].size):
            inv_chols[rows] = _triangular_inverse_choleskys(grams[rows])
        # 1 / trace(RR') bounds the least eigenvalue from below. It is NaN for a singular matrix.
        may_be_singular = ~(
            np.einsum("nkj,nkj->n", inv_chols, inv_chols) * sizes < 0.1 / _NULL_EIGENVALUE
        )
    if may_be_singular.any():
        eigenvalues, eigenvectors = np.linalg.eigh(grams[may_be_singular])
        eigenvalues[eigenvalues <= _NULL_EIGENVALUE * sizes[may_be_singular, None]] = np.inf
        inv_chols[may_be_singular] = eigenvectors / np.sqrt(eigenvalues)[:, None, :]
    return inv_chols


def solve_each(inv_chols: Floats, cross: Floats) -> Floats:
    """Turn each X' W_i v_i (n, k) into the minimum-norm coefficients R_i R_i' X' W_i v_i (n, k)."""
    return np.asarray(np.einsum("nkj,nj->nk", inv_chols, np.einsum("nkj,nk->nj", inv_chols, cross)))


def orthonormal(columns: Floats) -> Floats:
    """Return an orthonormal basis of the columns' span, whatever their scales."""
    if not columns.size:
        return columns
    lengths = np.linalg.norm(columns, axis=0)
    left_vectors, singular_values, _ = np.linalg.svd(
        columns / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    return np.asarray(left_vectors[:, singular_values > 1e-10 * singular_values[0]])


def triangular_inverses(lower: Floats) -> Floats:
    """Invert lower triangular matrices (n, k, k) by recursion on their 2 x 2 blocks.

    This is faster than NumPy's `inv`, which does not exploit the zeros.
    """
    half = lower.shape[1] // 2
    if half < 8:
        return np.asarray(np.linalg.inv(lower))
    inverses = np.zeros(lower.shape)
    first = inverses[:, :half, :half] = triangular_inverses(lower[:, :half, :half])
    second = inverses[:, half:, half:] = triangular_inverses(lower[:, half:, half:])
    inverses[:, half:, :half] = -second @ lower[:, half:, :half] @ first
    return inverses


@functools.cache
def _upper_triangle(k: int) -> tuple[Ints, Ints, Ints]:
    """Return the rows and columns of the upper triangle of a k x k matrix, as two lists.

    The third result (k, k) gives each entry of a symmetric matrix its position in those lists.
    """
    left, right = np.triu_indices(k)
    places = np.empty((k, k), dtype=np.intp)
    places[left, right] = places[right, left] = np.arange(len(left))
    return left, right, places


def _triangular_inverse_choleskys(grams: Floats) -> Floats:
    """Return upper triangular R_i with R_i' G_i R_i = I, one column at a time for all n matrices.

    LAPACK would be called once for each matrix, which costs far more than the arithmetic.
    """
    by_cell = np.ascontiguousarray(grams.transpose(1, 2, 0))
    inv_chols = np.zeros(by_cell.shape)
    for j in range(len(by_cell)):
        earlier = inv_chols[:j, :j]
        projections = np.einsum("abn,an->bn", earlier, by_cell[:j, j])
        inv_chols[j, j] = (by_cell[j, j] - np.einsum("bn,bn->n", projections, projections)) ** -0.5
        inv_chols[:j, j] = np.einsum("abn,bn->an", earlier, projections * -inv_chols[j, j])
    return inv_chols.transpose(2, 0, 1)
