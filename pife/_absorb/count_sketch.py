"""Stand a few bundles in for many entities, in a sum over all their pairs.

A bundle adds up its members with random signs. The square of a product between two bundles
then has the mean of the sum of squares over their members' pairs, as in a count sketch.
See "Degrees of freedom" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pife._absorb.projection import Projection
from pife._memory import chunks
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class CountSketch:
    """Each entity's bundle and sign (N,), which is zero to leave it out.

    Of the `size` bundles, the first `n_single` have one entity each.
    """

    index: Ints
    signs: Floats
    size: int
    n_single: int

    @classmethod
    def singly(cls, among: Bools) -> CountSketch:
        """Give each of some entities a bundle of its own, so that the sum is exact."""
        size = int(among.sum())
        return cls(np.maximum(np.cumsum(among) - 1, 0), among.astype(float), size, size)

    @classmethod
    def by_weight(cls, weights: Floats, among: Bools, n: int) -> CountSketch:
        """Keep the `n` entities of most weight apart, and deal the rest into `n` bundles."""
        if among.sum() <= 3 * n:
            return cls.singly(among)
        # The order comes from the data, not the labels; single precision hides their rounding.
        order = np.flatnonzero(among)
        order = order[np.argsort(-weights[order].astype(np.float32), kind="stable")]
        place = np.arange(len(order))
        index, signs = np.zeros(len(among), dtype=np.intp), np.zeros(len(among))
        index[order] = np.where(place < n, place, n + place % n)
        signs[order] = np.where(np.random.default_rng(0).random(len(order)) < 0.5, -1, 1)
        return cls(index, signs, 2 * n, n)

    def sums(self, values: Floats) -> Floats:
        """Add up the members' values (N, ...) with their signs; (size, ...)."""
        shape, starts = (self.size, len(values)), np.arange(len(values) + 1)
        members = sparse.csc_array((self.signs, self.index, starts), shape=shape)
        return np.asarray(members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def scratch(self, projection: Projection, size: int) -> float:
        """Count the floats that `between` works on at a time, for `size` values."""
        per_period = self.size * size * len(projection.basis.inv_chol)
        return 3 * min(per_period * projection.layout.n_periods, max(per_period, 2**18))

    def between(self, projection: Projection, values: Floats) -> Floats:
        """Return sum_t a_t'P_t b_t for values (q, ...) within each two bundles; (G, q, G, q)."""
        basis, layout, inv_chols = projection.basis, projection.layout, projection.periods.inv_chols
        shape, size = (self.size, len(values)), self.size * len(values)
        if len(inv_chols) == 1 and self.n_single == self.size:
            members = self.signs != 0
            units = basis.take(members).times(inv_chols[0]) * layout.sqrt_weights[members]
            paths = values[:, members].transpose(1, 0, 2).reshape(size, -1)
            total = (paths @ paths.T).reshape(2 * shape)
            total *= (units @ units.T)[:, None, :, None]
            return np.asarray(total)
        scale = layout.sqrt_weights * layout.of_entities(self.signs)
        matrices = [layout.matrix(one * scale) for one in values]
        matrices = [m if isinstance(m, np.ndarray) else m.tocsc() for m in matrices]
        by_bucket, total = basis.by_group(self.index, self.size), np.zeros((size, size))
        for periods in chunks(layout.n_periods, size * len(basis.inv_chol)):
            cross = np.empty((periods.stop - periods.start, len(basis.inv_chol), *shape))
            for j, matrix in enumerate(matrices):
                sums = by_bucket @ matrix[:, periods]
                sums = sums if isinstance(sums, np.ndarray) else sums.toarray()
                cross[..., j] = sums.reshape(self.size, len(basis.inv_chol), -1).T
            turn = (inv_chols if len(inv_chols) == 1 else inv_chols[periods]).transpose(0, 2, 1)
            coordinates = (turn @ cross.reshape(len(cross), -1, size)).reshape(-1, size)
            total += coordinates.T @ coordinates
        return total.reshape(2 * shape)

    def total(self, terms: Floats) -> tuple[float, float]:
        """Estimate the sum over pairs of entities from the bundles', with a standard error.

        `terms` (size, size) are symmetric, with zeros on the diagonal.
        """
        shared, n = slice(self.n_single, None), self.size - self.n_single
        if not n:
            return float(terms.sum()), 0.0
        # One pair in n falls within a bundle, and is not seen.
        total = terms.sum() + terms[shared, shared].sum() / (n - 1)
        return float(total), float(np.sqrt(n) * np.std(2 * terms[shared].sum(axis=1), ddof=1))
