"""Each entity's cross-products of regressors and residuals, which most covariances read alone.

With x the orthonormal regressors, e the residuals and h_it a row's leverage in the basis, entity
i has these moments for each `power` p in 0, 1 and 2:

    A_p = sum_t x_it x_it' / (1 - h_it)^(p/2)        s_p = sum_t x_it e_it / (1 - h_it)^(p/2)

So A_0 is X_i'X_i and s_0 is the entity's score X_i'e_i, which is all that CR1 and the bootstrap
need. Powers 1 and 2 serve CR2 and the jackknife. The moments are normally stored as matrices.
With many regressors and few periods those would outgrow the data, and products with them are
then formed from the rows.

Shapes: N entities, of which n are in a block; Q regressors; q vectors.
See "Covariances" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._absorb.projection import EXACT_FIT
from pife._layout.base import Layout
from pife._memory import chunks, require_memory
from pife._sample.memory_estimate import stores_moments
from pife._sample.regression_data import CrossProducts, RegressionData
from pife._typing import Bools, Floats, Ints

_FEW_REGRESSORS = 3


class Moments(ABC):
    """The moments of every entity. `n_columns` is Q + 1."""

    n_entities: int
    n_columns: int

    @staticmethod
    def from_rows(layout: Layout, rows: Floats, leverage: Floats | None = None) -> Moments:
        """Sum the array of a `FittedRows` within entities; with no `leverage`, h is zero."""
        scale = None if leverage is None else leverage_scale(leverage)
        if not stores_moments(layout.n_entities, rows[0].size, len(rows)):
            return MomentsFromRows(layout, rows, np.ones(1) if scale is None else scale)
        plain = layout.entity_products(rows)
        if scale is None:
            return StoredMoments(plain, plain, plain)
        if scale.shape[1:] == (1,):
            # An entity has the same leverage in every period.
            return StoredMoments(plain, plain * scale[:, :, None], plain * scale[:, :, None] ** 2)
        return StoredMoments(
            plain, layout.entity_products(rows, scale), layout.entity_products(rows, scale**2)
        )

    @abstractmethod
    def blocks(self) -> Iterator[tuple[slice | Ints, MomentBlock]]:
        """Yield a few entities at a time with their moments, so that temporaries stay small."""

    @property
    @abstractmethod
    def cross_products(self) -> CrossProducts:
        """Every entity's A_0 = X_i'X_i and s_0 = X_i'e_i, as `xx` and `xy`."""

    @property
    @abstractmethod
    def resid_ss(self) -> float:
        """The sum of the squared residuals."""

    def by_entity(self, compute: Callable[[MomentBlock], Floats]) -> Floats:
        """Apply `compute` to each block, and join what it gives for each entity; (N, ...)."""
        found = None
        for entities, block in self.blocks():
            part = compute(block)
            if found is None:
                found = np.zeros((self.n_entities, *part.shape[1:]))
            found[entities] = part
        assert found is not None
        return found

    def scores(self, power: int = 0) -> Floats:
        """Return every entity's s_p, (N, Q); by default its plain score X_i'e_i."""
        return self.by_entity(lambda block: block.scores(power))

    def sums_of_squares(self, vectors: Floats, *, with_leverage: bool = False) -> Floats:
        """Return each entity's sum of squares of X v for each row v of vectors (q, Q); (N, q).

        `with_leverage` divides each square by 1 - h.
        """
        return self.by_entity(lambda block: block.quadratic_forms(vectors)[:, int(with_leverage)])

    def regressor_leverage(self, above: float) -> Floats:
        """Return each entity's leverage in the regressors, the largest eigenvalue of its A_2.

        It is computed only where it could be `above` a threshold, and is zero elsewhere.
        """

        def largest(block: MomentBlock) -> Floats:
            suspects = block.traces > above
            values = np.zeros(len(suspects))
            if suspects.any():
                values[suspects] = block.take(suspects).spectrum()[0][:, -1]
            return values

        return self.by_entity(largest)


class MomentBlock(ABC):
    """The moments of n entities."""

    @abstractmethod
    def matrices(self, power: int) -> CrossProducts:
        """Return each entity's A_p and s_p, as `xx` and `xy`."""

    @abstractmethod
    def scores(self, power: int) -> Floats:
        """Return s_p, (n, Q)."""

    @abstractmethod
    def times(self, power: int, vectors: Floats) -> Floats:
        """Return A_p v for each row v of vectors (n, q, Q) or (q, Q); (n, q, Q)."""

    @abstractmethod
    def quadratic_forms(self, vectors: Floats) -> Floats:
        """Return v'A_0 v and v'A_2 v for each row v of vectors (q, Q); (n, 2, q)."""

    @property
    @abstractmethod
    def traces(self) -> Floats:
        """The trace of A_2, (n,), which is an upper bound on the leverage in the regressors."""

    @abstractmethod
    def take(self, entities: Bools) -> MomentBlock:
        """Keep some of the entities."""

    def spectrum(self) -> tuple[Floats, Floats]:
        """Return the eigenvalues w (n, j) of A_2 in rising order, and S (n, Q, j) with A_2 = SS'.

        The columns of S are the eigenvectors times the square roots of w. Eigenvalues that are
        zero because there are fewer periods than regressors may be left out.
        """
        values, vectors = np.linalg.eigh(self.matrices(2).xx)
        return values, vectors * np.sqrt(np.maximum(values, 0))[:, None, :]


def leverage_scale(leverage: Floats) -> Floats:
    """Return (1 - h)^(-1/2), or zero where h is one and the row has no residual."""
    rest = 1 - leverage
    rest[rest < EXACT_FIT] = np.inf
    return np.reciprocal(np.sqrt(rest, out=rest), out=rest)


class StoredMoments(Moments):
    """Moments that are held as matrices: one array (N, Q + 1, Q + 1) for each power."""

    def __init__(self, *powers: Floats) -> None:
        self.n_entities, self.n_columns = powers[0].shape[:2]
        self._powers = powers

    def blocks(self) -> Iterator[tuple[slice | Ints, MomentBlock]]:
        for entities in chunks(self.n_entities, 4 * self.n_columns**2):
            yield entities, _BlockOfMatrices(tuple(power[entities] for power in self._powers))

    @property
    def cross_products(self) -> CrossProducts:
        return CrossProducts(self._powers[0])

    @property
    def resid_ss(self) -> float:
        return float(self.cross_products.yy.sum())


class MomentsFromRows(Moments):
    """Moments that are formed when needed, from the rows and their `leverage_scale`."""

    def __init__(self, layout: Layout, rows: Floats, scale: Floats) -> None:
        self.n_entities, self.n_columns = layout.n_entities, len(rows)
        self._layout, self._rows, self._scale = layout, rows, scale

    def blocks(self) -> Iterator[tuple[slice | Ints, MomentBlock]]:
        scale = np.broadcast_to(self._scale, self._layout.shape)
        for entities, cells in self._layout.series_chunks(2 * self.n_columns):
            yield (
                entities,
                _BlockOfRows(RegressionData(self._rows[:, cells]), scale[cells][:, None]),
            )

    @cached_property
    def cross_products(self) -> CrossProducts:
        require_memory(
            2 * self._rows.size + 4 * self.n_entities * self.n_columns**2,
            f"The moments of {self.n_entities:,} entities and {self.n_columns:,} columns",
            "Use the default covariance, or fewer regressors.",
        )
        return CrossProducts(self._layout.entity_products(self._rows))

    @property
    def resid_ss(self) -> float:
        resid = RegressionData(self._rows).endog
        return float(np.vdot(resid, resid))


@dataclass(frozen=True)
class _BlockOfMatrices(MomentBlock):
    powers: tuple[Floats, ...]

    def matrices(self, power: int) -> CrossProducts:
        return CrossProducts(self.powers[power])

    def scores(self, power: int) -> Floats:
        return self.matrices(power).xy

    def times(self, power: int, vectors: Floats) -> Floats:
        matrices = self.matrices(power).xx
        if matrices.shape[1] > _FEW_REGRESSORS:
            return np.asarray(vectors @ matrices)
        # A product of tiny matrices costs more in overhead than in arithmetic.
        columns = np.ascontiguousarray(matrices.transpose(1, 2, 0))
        rows = np.broadcast_to(vectors, (len(matrices), *vectors.shape[-2:])).transpose(1, 2, 0)
        return np.asarray(np.einsum("srn,rqn->sqn", rows.copy(), columns).transpose(2, 0, 1))

    def quadratic_forms(self, vectors: Floats) -> Floats:
        # A weight of zero on the residuals spares a copy of the regressors' part of each matrix.
        padded = np.pad(vectors, [(0, 0), (0, 1)])
        pairs = (padded[:, :, None] * padded[:, None, :]).reshape(len(vectors), -1)
        return np.stack([m.reshape(len(m), -1) @ pairs.T for m in self.powers[::2]], axis=1)

    @cached_property
    def traces(self) -> Floats:
        return np.asarray(np.einsum("nqq->n", self.matrices(2).xx))

    def take(self, entities: Bools) -> MomentBlock:
        return _BlockOfMatrices(tuple(power[entities] for power in self.powers))


@dataclass(frozen=True)
class _BlockOfRows(MomentBlock):
    """The `rows` (Q + 1, n, t) of n entities with t periods each, and their `scale` (n, 1, t)."""

    rows: RegressionData
    scale: Floats

    def matrices(self, power: int) -> CrossProducts:
        rows = self.rows.array.transpose(1, 0, 2)
        return CrossProducts(rows * self.scale**power @ rows.transpose(0, 2, 1))

    def scores(self, power: int) -> Floats:
        return self._sum_times_exog(power, self.rows.endog[:, None].copy())[:, 0]

    def times(self, power: int, vectors: Floats) -> Floats:
        return self._sum_times_exog(power, self._combinations(vectors))

    def quadratic_forms(self, vectors: Floats) -> Floats:
        squares = self._combinations(vectors)
        np.square(squares, out=squares)
        weights = np.concatenate([np.ones(self.scale.shape), self.scale**2], axis=1)
        return np.asarray(weights @ squares.transpose(0, 2, 1))

    @cached_property
    def traces(self) -> Floats:
        x = self._exog
        return np.asarray(np.sum(np.einsum("nqt,nqt->nt", x, x) * self.scale[:, 0] ** 2, axis=1))

    def take(self, entities: Bools) -> MomentBlock:
        return _BlockOfRows(RegressionData(self.rows.array[:, entities]), self.scale[entities])

    def spectrum(self) -> tuple[Floats, Floats]:
        if self._exog.shape[1] <= self._exog.shape[2]:
            return super().spectrum()
        # A_2 = FF' has the same non-zero eigenvalues as F'F, which is t x t.
        factor = self._exog * self.scale
        values, vectors = np.linalg.eigh(factor.transpose(0, 2, 1) @ factor)
        return values, factor @ vectors

    @property
    def _exog(self) -> Floats:
        """The regressors by entity, (n, Q, t)."""
        return self.rows.exog.transpose(1, 0, 2)

    def _combinations(self, vectors: Floats) -> Floats:
        """Return x_it'v for each row v of vectors (n, q, Q) or (q, Q); (n, q, t)."""
        if vectors.ndim == 3:
            return np.asarray(vectors @ self._exog)
        # One large product is faster than a small one for each entity.
        return np.tensordot(vectors, self.rows.exog, 1).transpose(1, 0, 2)

    def _sum_times_exog(self, power: int, values: Floats) -> Floats:
        """Return sum_t x_it v_it / (1 - h_it)^(p/2) for values (n, q, t), which are overwritten."""
        if power:
            values *= self.scale**power
        return np.asarray(values @ self._exog.transpose(0, 2, 1))
