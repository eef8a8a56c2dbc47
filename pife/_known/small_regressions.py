"""Many weighted regressions at once: each row of a grid on the same few columns.

Shapes: n rows, m cells in a row, k columns.
"""

from typing import Any

import numpy as np

from pife._chunks import chunks
from pife._typing import Floats

_NULL_EIGENVALUE = 1e-11


def weighted_grams(weights: Any, columns: Floats) -> Floats:
    """Return G' diag(w_i) G for weights (n, m), dense or sparse, and G (m, k); (n, k, k)."""
    m, k = columns.shape
    grams = np.empty((weights.shape[0], k, k))
    # With many columns, all their pairs at once would dwarf the data.
    for some in chunks(k, m * k // 8):
        pairs = columns[:, some, None] * columns[:, None, :]
        grams[:, some] = (weights @ pairs.reshape(m, -1)).reshape(len(grams), -1, k)
    return grams


def pseudo_roots(grams: Floats, sizes: Floats | None = None) -> Floats:
    """Return R_i (n, k, k) with R_i R_i' the pseudo-inverse; columns beyond the rank are zero.

    An eigenvalue counts as zero relative to `sizes` (n,), by default the trace.
    """
    sizes = np.einsum("nkk->n", grams) if sizes is None else sizes
    values, vectors = np.linalg.eigh(grams)
    values[values <= _NULL_EIGENVALUE * sizes[:, None]] = np.inf
    return np.asarray(vectors / np.sqrt(values)[:, None, :])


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


def solve_rows(roots: Floats, cross: Floats) -> Floats:
    """Turn each row's G' W_i v_i (n, k) into its shortest coefficients (n, k)."""
    return np.asarray(np.einsum("nkj,nj->nk", roots, np.einsum("nkj,nk->nj", roots, cross)))


def orthonormal(columns: Floats) -> Floats:
    """Return an orthonormal basis of the columns' span, whatever their scales."""
    if not columns.size:
        return columns
    lengths = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(
        columns / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    return np.asarray(left[:, values > 1e-10 * values[0]])
