"""Each period's weighted regression on the basis.

Shapes: N entities, T periods, P stored columns, rank L. An axis marked T' has
length 1 when all periods are alike. Values are scaled by the root weights.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._chunks import chunks
from pife._memory import require_memory
from pife._sieve.basis import Basis, root_of_gram, root_of_rows
from pife._typing import Bools, Floats, Ints

# A Cholesky factor keeps ten digits up to this condition number.
_LARGEST_CONDITION = 1e6
_MOST_CELLS_TO_FACTOR = 5_000_000
# A row whose leverage is this close to one is fitted exactly.
EXACT_FIT = 1e-9


@dataclass(frozen=True)
class PeriodRoots:
    """For each period, R_t such that sqrt(w_t) Phi R_t is orthonormal.

    `roots` has shape (T', P, L), with zero columns beyond that period's rank.
    """

    roots: Floats
    ranks: Ints

    @classmethod
    def from_grams(
        cls, basis: Basis, grams: Floats, root_weights: Callable[[int], Floats] | None
    ) -> PeriodRoots:
        """Factor `grams` (T', P, P); root weights (N,) resolve a nearly singular one better."""
        roots = np.zeros((len(grams), *basis.root.shape))
        ranks = np.zeros(len(grams), dtype=int)
        for period, gram in enumerate(basis.root.T @ grams @ basis.root):
            if not gram.any():
                continue
            root = _inverse_cholesky(gram)
            if root is None and root_weights is not None:
                scale = root_weights(period)
                seen = scale > 0
                if seen.sum() * basis.rank <= _MOST_CELLS_TO_FACTOR:
                    root = root_of_rows(basis.take(seen).times(basis.root) * scale[seen, None])
            if root is None:
                root = root_of_gram(gram)
            ranks[period] = root.shape[1]
            roots[period, :, : root.shape[1]] = basis.root @ root
        return cls(roots, ranks)

    def solve(self, cross: Floats) -> Floats:
        """Turn Phi' W_t v_t (P, T) into regression coefficients (P, T)."""
        # The root is applied twice: its square would lose twice the digits.
        if len(self.roots) == 1:
            return np.asarray(self.roots[0] @ (self.roots[0].T @ cross))
        halfway = cross.T[:, None, :] @ self.roots
        return np.ascontiguousarray((self.roots @ halfway.transpose(0, 2, 1))[:, :, 0].T)


def require_room_for_periods(basis: Basis, n_periods: int) -> None:
    """Refuse a basis whose cross-products in every period would not fit in memory."""
    require_memory(
        5 * n_periods * len(basis.root) ** 2 + 3 * basis.n_stored,
        f"A basis of rank {basis.rank:,} in {n_periods:,} unlike periods",
        "Lower n_basis, or merge categories.",
    )


def _inverse_cholesky(gram: Floats) -> Floats | None:
    try:
        inverse = np.asarray(np.linalg.inv(np.linalg.cholesky(gram).T))
    except np.linalg.LinAlgError:
        return None
    condition = np.diag(gram).max() * np.einsum("jk,jk->", inverse, inverse)
    return inverse if condition < _LARGEST_CONDITION else None


@dataclass(frozen=True)
class Projection:
    """The projection of every period on the basis, with `root_weights` (N, T')."""

    basis: Basis
    root_weights: Floats
    periods: PeriodRoots

    @classmethod
    def build(cls, basis: Basis, root_weights: Floats) -> Projection:
        """Factor each period's cross-product of the basis."""
        n_periods = root_weights.shape[1]
        require_room_for_periods(basis, n_periods)
        if n_periods == 1 and (root_weights == 1).all():
            return cls(basis, root_weights, PeriodRoots(basis.root[None], np.array([basis.rank])))
        grams = basis.grams(root_weights**2)
        return cls(
            basis, root_weights, PeriodRoots.from_grams(basis, grams, root_weights.T.__getitem__)
        )

    def take(self, entities: Bools) -> Projection:
        """Keep some entities' rows of the same projection."""
        if entities.all():
            return self
        return Projection(self.basis.take(entities), self.root_weights[entities], self.periods)

    def rank(self, n_periods: int) -> int:
        """Count the parameters that the projection uses over all periods."""
        return int(np.broadcast_to(self.periods.ranks, n_periods).sum())

    @cached_property
    def leverage(self) -> Floats:
        """Each row's weight in its own fit, shape (N, T')."""
        leverage = self.basis.squared_lengths(self.periods.roots)
        leverage *= self.root_weights
        leverage *= self.root_weights
        return leverage

    def coefficients(self, values: Floats) -> Floats:
        """Regress values (N, T) on the basis, shape (P, T)."""
        return self.periods.solve(self.basis.cross(values * self.root_weights))

    def remove(self, values: Floats, coefficients: Floats) -> None:
        """Subtract from values (N, T), in place, the fit that `coefficients` give."""
        for entities in chunks(*values.shape):
            fit = self.basis.take(entities).times(coefficients)
            fit *= self.root_weights[entities]
            values[entities] -= fit

    def residuals(self, values: Floats) -> Floats:
        """Return what the basis leaves of values (N, T)."""
        residuals = values.copy()
        self.remove(residuals, self.coefficients(values))
        return residuals

    def between_entities(self, left: Floats, right: Floats) -> Floats:
        """Return sum_t left_it P_t[i, j] right_jt, shape (N, N): for small N only."""
        roots = self.periods.roots
        if len(roots) == 1:
            return np.asarray(self._hat * (left @ right.T))
        total = np.zeros((len(left), len(left)))
        for periods in chunks(len(roots), len(left) * self.basis.rank // 8):
            side_by_side = np.hstack(list(roots[periods]))
            columns = self.basis.times(side_by_side).reshape(len(left), -1, self.basis.rank)
            first, second = (
                (columns * (self.root_weights * side)[:, periods, None]).reshape(len(left), -1)
                for side in (left, right)
            )
            total += first @ (first if left is right else second).T
        return total

    @property
    def _hat(self) -> Floats:
        columns = self.basis.times(self.periods.roots[0]) * self.root_weights
        return columns @ columns.T
