"""The basis at the sample's entities: dense and orthonormal, or large and sparse.

Shapes: N entities, P stored columns, rank L, and T periods (1 if all are alike).

Blocks of basis columns that stay sparse under products and stacking.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pife._layout.base import product_at
from pife._memory import chunks
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class BasisColumns:
    """An (N, width) matrix with k stored entries in each row.

    `values` and their `columns` have shape (N, k); columns rise along each row.
    """

    values: Floats
    columns: Ints
    width: int

    @classmethod
    def dense(cls, values: Floats) -> BasisColumns:
        """Wrap an ordinary (N, width) array."""
        width = values.shape[1]
        return cls(values, np.broadcast_to(np.arange(width, dtype=np.int32), values.shape), width)

    @classmethod
    def stack(cls, blocks: Sequence[BasisColumns]) -> BasisColumns:
        """Put blocks side by side."""
        starts = np.cumsum([0, *(block.width for block in blocks)]).tolist()
        return cls(
            np.ascontiguousarray(np.hstack([block.values for block in blocks])),
            np.ascontiguousarray(
                np.hstack([b.columns + start for b, start in zip(blocks, starts, strict=False)])
            ),
            starts[-1],
        )

    @property
    def is_dense(self) -> bool:
        return bool(self.values.shape[1] == self.width)

    def take(self, rows: slice | Ints | Bools) -> BasisColumns:
        """Keep some rows."""
        if isinstance(rows, slice) or rows.dtype == bool:
            return BasisColumns(self.values[rows], self.columns[rows], self.width)
        # Several times faster than indexing.
        return BasisColumns(
            self.values.take(rows, axis=0), self.columns.take(rows, axis=0), self.width
        )

    def times(self, other: BasisColumns) -> BasisColumns:
        """Multiply every column by every column of `other`."""
        shape = len(self.values), -1
        return BasisColumns(
            (self.values[:, :, None] * other.values[:, None, :]).reshape(shape),
            (self.columns[:, :, None] * other.width + other.columns[:, None, :]).reshape(shape),
            self.width * other.width,
        )

    def to_sparse(self) -> sparse.csr_array:
        """Convert without copying the values; stored zeros are kept."""
        n_rows, per_row = self.values.shape
        starts = np.arange(n_rows + 1, dtype=np.int32 if self.values.size < 2**31 else np.int64)
        return sparse.csr_array(
            (self.values.ravel(), self.columns.ravel(), starts * per_row),
            shape=(n_rows, self.width),
        )

    def to_dense(self) -> Floats:
        """Convert to an ordinary array."""
        return self.values if self.is_dense else np.asarray(self.to_sparse().toarray())


# Directions shorter than this, relative to the longest, are not part of the span.
_SINGULAR_VALUE_TOLERANCE = 1e-7
# Cross-products square the condition number, so they resolve less.
_EIGENVALUE_TOLERANCE = 1e-12
_MOST_DENSE_CELLS = 200_000
# Up to this many columns, or with many periods, all periods are best done in one product.
_FEW_COLUMNS = 6


class Basis(ABC):
    """A matrix Phi (N, P), with `inv_chol` (P, L) such that Phi @ root is orthonormal."""

    inv_chol: Floats

    @property
    def rank(self) -> int:
        return int(self.inv_chol.shape[1])

    def fit(self, values: Floats) -> Floats:
        """Regress values (N, k) on the basis, with equal weights; shape (P, k)."""
        return self.inv_chol @ (self.inv_chol.T @ self.cross(values))

    def by_group(self, groups: Ints, n_groups: int) -> Any:
        """Return the sparse matrix (G P, N) that gives Phi' values within each of G groups."""
        block = self.stored
        kind = np.int32 if n_groups * block.width < 2**31 else np.int64
        offsets: Ints = groups[:, None].astype(kind)
        columns = block.columns + block.width * offsets
        return BasisColumns(block.values, columns, n_groups * block.width).to_sparse().T

    @property
    def n_stored(self) -> int:
        """How many numbers hold the matrix."""
        return self.stored.values.size

    @property
    @abstractmethod
    def stored(self) -> BasisColumns:
        """The matrix as it is stored."""

    @abstractmethod
    def like(self, block: BasisColumns) -> Basis:
        """Return the same functions at other entities, from the sieve's `block` there."""

    @abstractmethod
    def take(self, entities: slice | Ints | Bools) -> Basis:
        """Keep some rows."""

    @abstractmethod
    def times(self, coefficients: Floats) -> Floats:
        """Return Phi @ coefficients, shape (N, T)."""

    @abstractmethod
    def at(self, coefficients: Floats, entity: Ints, time: Ints) -> Floats:
        """Return the same in some cells alone."""

    @abstractmethod
    def cross(self, values: Any) -> Floats:
        """Return Phi' values for a dense or sparse matrix (N, T), shape (P, T)."""

    @abstractmethod
    def grams(self, weights: Any) -> Floats:
        """Return Phi' diag(w_t) Phi for each column of dense or sparse weights; (T, P, P)."""

    @abstractmethod
    def squared_lengths(self, inv_chols: Floats) -> Floats:
        """Return |phi_i' root_t|^2 for roots (T, P, L), shape (N, T)."""


@dataclass(frozen=True)
class _DenseBasis(Basis):
    matrix: Floats
    inv_chol: Floats
    from_sieve: Floats

    @property
    def stored(self) -> BasisColumns:
        return BasisColumns.dense(self.matrix)

    def like(self, block: BasisColumns) -> Basis:
        return _DenseBasis(block.to_dense() @ self.from_sieve, self.inv_chol, self.from_sieve)

    def take(self, entities: slice | Ints | Bools) -> Basis:
        return _DenseBasis(self.matrix[entities], self.inv_chol, self.from_sieve)

    def times(self, coefficients: Floats) -> Floats:
        return self.matrix @ coefficients

    def at(self, coefficients: Floats, entity: Ints, time: Ints) -> Floats:
        return product_at(self.matrix, np.ascontiguousarray(coefficients.T), entity, time)

    def cross(self, values: Any) -> Floats:
        return np.asarray(self.matrix.T @ values)

    def grams(self, weights: Any) -> Floats:
        width = self.matrix.shape[1]
        if isinstance(weights, np.ndarray) and width > max(_FEW_COLUMNS, 2 * weights.shape[1]):
            scaled = (self.matrix * inv_chol[:, None] for inv_chol in np.sqrt(weights).T)
            return np.array([rows.T @ rows for rows in scaled])
        left, right = np.triu_indices(width)
        upper = np.zeros((weights.shape[1], len(left)))
        for entities in chunks(len(self.matrix), len(left) // 2):
            columns = self.matrix[entities].T.copy()
            upper += weights[entities].T @ (columns[left] * columns[right]).T
        grams = np.empty((len(upper), width, width))
        grams[:, left, right] = grams[:, right, left] = upper
        return grams

    def squared_lengths(self, inv_chols: Floats) -> Floats:
        products = (self.matrix @ inv_chol for inv_chol in inv_chols)
        return np.column_stack([np.einsum("il,il->i", rows, rows) for rows in products])


@dataclass(frozen=True)
class _SparseBasis(Basis):
    block: BasisColumns
    inv_chol: Floats

    @property
    def stored(self) -> BasisColumns:
        return self.block

    def like(self, block: BasisColumns) -> Basis:
        return _SparseBasis(block, self.inv_chol)

    def take(self, entities: slice | Ints | Bools) -> Basis:
        return self.like(self.block.take(entities))

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(self.block.to_sparse() @ coefficients)

    def at(self, coefficients: Floats, entity: Ints, time: Ints) -> Floats:
        block, found = self.block, np.empty(len(entity))
        for rows in chunks(len(entity), 4 * block.values.shape[1]):
            own = coefficients[block.columns[entity[rows]], time[rows, None]]
            found[rows] = np.einsum("nj,nj->n", block.values[entity[rows]], own)
        return found

    def cross(self, values: Any) -> Floats:
        product = self.block.to_sparse().T @ values
        return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())

    def grams(self, weights: Any) -> Floats:
        width = self.block.width
        upper = np.zeros((weights.shape[1], width * width))
        for entities in self._chunks():
            pairs = self._pairs(entities).to_sparse()
            if isinstance(weights, np.ndarray):
                upper += (pairs.T @ weights[entities]).T
            else:
                part = (weights[entities].T.tocsr() @ pairs).tocoo()
                upper[part.coords] += part.data
        grams = upper.reshape(-1, width, width)
        for periods in chunks(len(grams), width * width):
            grams[periods] += np.triu(grams[periods], 1).transpose(0, 2, 1)
        return grams

    def squared_lengths(self, inv_chols: Floats) -> Floats:
        inverses = inv_chols @ inv_chols.transpose(0, 2, 1)
        # Each pair off the diagonal is stored once and counts twice.
        inverses *= 2 - np.eye(self.block.width)
        by_pair = np.ascontiguousarray(inverses.reshape(len(inv_chols), -1).T)
        lengths = np.empty((len(self.block.values), len(inv_chols)))
        for entities in self._chunks():
            lengths[entities] = self._pairs(entities).to_sparse() @ by_pair
        return lengths

    def _chunks(self) -> list[slice]:
        n_entities, per_row = self.block.values.shape
        return list(chunks(n_entities, per_row**2 // 8))

    def _pairs(self, entities: slice) -> BasisColumns:
        """Return the upper triangle of each entity's phi phi', flattened to a row."""
        values, columns = self.block.values[entities], self.block.columns[entities]
        left, right = np.triu_indices(values.shape[1])
        width = self.block.width
        products, places = values.take(left, axis=1), (columns * width).take(left, axis=1)
        products *= values.take(right, axis=1)
        places += columns.take(right, axis=1)
        return BasisColumns(products, places, width * width)


def build_basis(block: BasisColumns) -> Basis:
    """Find the rank of the sieve's columns, and store them in the form that suits."""
    n_entities, per_row = block.values.shape
    if n_entities * block.width > _MOST_DENSE_CELLS and 3 * per_row < block.width:
        gram = sparse_basis(block).grams(np.ones((n_entities, 1)))[0]
        lengths = _safe(np.sqrt(np.diag(gram)))
        return _SparseBasis(
            block, inverse_cholesky_of_gram(gram / lengths / lengths[:, None]) / lengths[:, None]
        )
    return dense_basis(block.to_dense())


def sparse_basis(block: BasisColumns) -> Basis:
    """Wrap columns as they are, to multiply with; its `inv_chol` is not found."""
    return _SparseBasis(block, np.empty(0))


def dense_basis(columns: Floats) -> Basis:
    """Return the basis that some columns (N, any) span; there may be none."""
    if not columns.size:
        return _DenseBasis(columns, np.eye(0), np.eye(0))
    lengths = _safe(np.linalg.norm(columns, axis=0))
    from_sieve = inverse_cholesky_of_rows(columns / lengths) / lengths[:, None]
    return _DenseBasis(columns @ from_sieve, np.eye(from_sieve.shape[1]), from_sieve)


def inverse_cholesky_of_rows(rows: Floats) -> Floats:
    """Return R (P, rank) such that rows (N, P) @ R is orthonormal and spans as much."""
    _, lengths, directions = np.linalg.svd(np.linalg.qr(rows, mode="r"), full_matrices=False)
    kept = lengths > _SINGULAR_VALUE_TOLERANCE * lengths[0]
    return np.asarray(directions[kept].T / lengths[kept])


def inverse_cholesky_of_gram(gram: Floats) -> Floats:
    """Do the same from the cross-product (P, P) alone."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _EIGENVALUE_TOLERANCE * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def _safe(lengths: Floats) -> Floats:
    return np.where(lengths > 0, lengths, 1)
