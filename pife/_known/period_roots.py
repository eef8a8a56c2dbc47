"""Make the basis orthonormal among each period's entities.

Shapes: T periods, P stored columns, rank L. An axis marked T' has length 1 when all periods
are alike.
See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pife._chunks import chunks
from pife._known.small_regressions import triangular_inverses
from pife._memory import require_memory
from pife._sieve.basis import Basis, root_of_gram, root_of_rows
from pife._typing import Floats, Ints

# A Cholesky factor keeps ten digits up to this condition number.
_LARGEST_CONDITION = 1e6
_MOST_CELLS_TO_FACTOR = 5_000_000

# Gives a period's entities, and their root weights.
Members = Callable[[int], tuple[Ints, Floats]]


@dataclass(frozen=True)
class PeriodRoots:
    """For each period, R_t such that sqrt(w_t) Phi R_t is orthonormal.

    `roots` has shape (T', P, L), with zero columns beyond that period's rank.
    """

    roots: Floats
    ranks: Ints

    @classmethod
    def from_grams(cls, basis: Basis, grams: Floats, members: Members | None) -> PeriodRoots:
        """Factor `grams` (T', P, P); the rows of `members` resolve a nearly singular one better."""
        roots = np.zeros((len(grams), *basis.root.shape))
        ranks = np.zeros(len(grams), dtype=int)
        for period, (gram, root) in enumerate(_factored(grams, basis.root)):
            if root is None and not gram.any():
                continue
            if root is None and members is not None:
                entities, scale = members(period)
                if len(entities) * basis.rank <= _MOST_CELLS_TO_FACTOR:
                    root = root_of_rows(basis.take(entities).times(basis.root) * scale[:, None])
            if root is None:
                root = root_of_gram(gram)
            ranks[period] = root.shape[1]
            roots[period, :, : root.shape[1]] = basis.root @ root
        return cls(roots, ranks)

    def coordinates(self, cross: Floats) -> Floats:
        """Turn Phi' W_t v_t (..., P, T) into coordinates (..., T, L) in the orthonormal bases."""
        return _by_period(cross.swapaxes(-1, -2), self.roots)

    def coefficients(self, coordinates: Floats) -> Floats:
        """Turn coordinates (..., T, L) into coefficients (..., P, T) of the basis."""
        coefficients = _by_period(coordinates, self.roots.transpose(0, 2, 1))
        return np.ascontiguousarray(coefficients.swapaxes(-1, -2))

    def solve(self, cross: Floats) -> Floats:
        """Turn Phi' W_t v_t (P, T) into regression coefficients (P, T)."""
        # The root is applied twice: its square would lose twice the digits.
        return self.coefficients(self.coordinates(cross))


def _by_period(vectors: Floats, matrices: Floats) -> Floats:
    """Multiply vectors (..., T, m) by their period's matrix (T', m, n)."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0])
    stacked = vectors.reshape(-1, *vectors.shape[-2:]).transpose(1, 0, 2)
    products = np.ascontiguousarray(stacked) @ matrices
    return np.asarray(products.transpose(1, 0, 2).reshape(*vectors.shape[:-1], -1))


def require_room_for_periods(basis: Basis, n_periods: int) -> None:
    """Refuse a basis whose cross-products in every period would not fit in memory."""
    require_memory(
        5 * n_periods * len(basis.root) ** 2 + 3 * basis.n_stored,
        f"A basis of rank {basis.rank:,} in {n_periods:,} unlike periods",
        "Lower n_basis, or merge categories.",
    )


def _factored(grams: Floats, root: Floats) -> Iterator[tuple[Floats, Floats | None]]:
    """Yield each of grams (T, P, P) in the coordinates of `root`, with its inverse root."""
    for some in chunks(len(grams), 4 * grams[0].size):
        turned = root.T @ grams[some] @ root
        yield from zip(turned, _inverse_choleskys(turned), strict=True)


def _inverse_choleskys(grams: Floats) -> list[Floats | None]:
    """Return R with R' gram R = I for each of grams (n, L, L); None if it would lose digits."""
    try:
        inverses = triangular_inverses(np.linalg.cholesky(grams)).transpose(0, 2, 1)
    except np.linalg.LinAlgError:
        if len(grams) == 1:
            return [None]
        return [_inverse_choleskys(gram[None])[0] for gram in grams]
    largest = np.einsum("tjj->tj", grams).max(axis=1)
    conditions = largest * np.einsum("tjk,tjk->t", inverses, inverses)
    return [
        root if condition < _LARGEST_CONDITION else None
        for root, condition in zip(inverses, conditions, strict=True)
    ]
