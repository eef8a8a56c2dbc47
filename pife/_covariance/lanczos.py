"""Multiply by the inverse root of a matrix that can only be applied, by block Lanczos.

Shapes: r vectors of length n, and m directions in their Krylov space.
See "Groups of entities" in docs/formulas.md.
"""

from collections.abc import Callable

import numpy as np

from pife._known.projection import EXACT_FIT
from pife._memory import require_memory
from pife._typing import Floats

# A new direction that is shorter than this is rounding.
_NEGLIGIBLE = 1e-10
# Each trial of convergence costs an eigendecomposition, so the space must grow by this first.
_GROWTH = 1.25


def times_inverse_root(
    apply: Callable[[Floats], Floats], vectors: Floats, tolerance: float
) -> Floats:
    """Return v M^(-1/2) for vectors (r, n) of length up to one; `apply` multiplies by M.

    M is symmetric with eigenvalues from zero to one, and the inverse is the generalised one.
    The relative `tolerance` is in M's own norm. At worst the space fills up, which is exact.
    """
    new = space = _directions(vectors)
    start, enough = vectors @ space.T, tolerance * np.linalg.norm(vectors)
    matrix: Floats = np.zeros((0, 0))
    found: Floats = np.zeros((len(vectors), 0))
    while len(new):
        product = apply(new)
        along = product @ space.T
        matrix = np.pad(matrix, (0, len(new)))
        matrix[-len(new) :], matrix[:, -len(new) :] = along, along.T
        new = _directions(product - along @ space)
        # Short directions were stretched, and their rounding with them.
        new = _directions(new - new @ space.T @ space)
        if not len(new) or len(space) >= _GROWTH * found.shape[1]:
            earlier, found = found, start @ _inverse_root(matrix)[: start.shape[1]]
            change = found - np.pad(earlier, [(0, 0), (0, len(space) - earlier.shape[1])])
            if earlier.size and np.vdot(change @ matrix, change) < enough**2:
                break
        require_memory(
            2 * (space.size + new.size), "CR2 for these clusters", "Use cov_type='jackknife'."
        )
        space = np.vstack([space, new])
    return np.asarray(found @ space)


def _directions(vectors: Floats) -> Floats:
    """Return orthonormal rows that span the vectors. Cells that are zero in all stay zero."""
    if not len(vectors):
        return vectors
    _, lengths, turn = np.linalg.svd(np.linalg.qr(vectors.T, mode="r"), full_matrices=False)
    kept = lengths > _NEGLIGIBLE
    return np.asarray(turn[kept] / lengths[kept, None] @ vectors)


def _inverse_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    values[values < EXACT_FIT] = np.inf
    return np.asarray(vectors / np.sqrt(values) @ vectors.T)
