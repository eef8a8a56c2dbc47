"""The basis at the sample's entities: dense and orthonormal, or large and sparse.

Shapes: N entities, P stored columns, rank L, and T periods (1 if all are alike).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pife._chunks import chunks
from pife._layout.base import product_at
from pife._sieve.blocks import Block
from pife._typing import Bools, Floats, Ints

# Directions shorter than this, relative to the longest, are not part of the span.
_SINGULAR_VALUE_TOLERANCE = 1e-7
# Cross-products square the condition number, so they resolve less.
_EIGENVALUE_TOLERANCE = 1e-12
_MOST_DENSE_CELLS = 200_000
# Up to this many columns, or with many periods, all periods are best done in one product.
_FEW_COLUMNS = 6


class Basis(ABC):
    """A matrix Phi (N, P), with `root` (P, L) such that Phi @ root is orthonormal."""

    root: Floats

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])

    def fit(self, values: Floats) -> Floats:
        """Regress values (N, k) on the basis, with equal weights; shape (P, k)."""
        return self.root @ (self.root.T @ self.cross(values))

    def by_group(self, groups: Ints, n_groups: int) -> Any:
        """Return the sparse matrix (G P, N) that gives Phi' values within each of G groups."""
        block = self.stored
        kind = np.int32 if n_groups * block.width < 2**31 else np.int64
        offsets: Ints = groups[:, None].astype(kind)
        columns = block.columns + block.width * offsets
        return Block(block.values, columns, n_groups * block.width).to_sparse().T

    @property
    def n_stored(self) -> int:
        """How many numbers hold the matrix."""
        return self.stored.values.size

    @property
    @abstractmethod
    def stored(self) -> Block:
        """The matrix as it is stored."""

    @abstractmethod
    def like(self, block: Block) -> Basis:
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
    def squared_lengths(self, roots: Floats) -> Floats:
        """Return |phi_i' root_t|^2 for roots (T, P, L), shape (N, T)."""


@dataclass(frozen=True)
class _DenseBasis(Basis):
    matrix: Floats
    root: Floats
    from_sieve: Floats

    @property
    def stored(self) -> Block:
        return Block.dense(self.matrix)

    def like(self, block: Block) -> Basis:
        return _DenseBasis(block.to_dense() @ self.from_sieve, self.root, self.from_sieve)

    def take(self, entities: slice | Ints | Bools) -> Basis:
        return _DenseBasis(self.matrix[entities], self.root, self.from_sieve)

    def times(self, coefficients: Floats) -> Floats:
        return self.matrix @ coefficients

    def at(self, coefficients: Floats, entity: Ints, time: Ints) -> Floats:
        return product_at(self.matrix, np.ascontiguousarray(coefficients.T), entity, time)

    def cross(self, values: Any) -> Floats:
        return np.asarray(self.matrix.T @ values)

    def grams(self, weights: Any) -> Floats:
        width = self.matrix.shape[1]
        if isinstance(weights, np.ndarray) and width > max(_FEW_COLUMNS, 2 * weights.shape[1]):
            scaled = (self.matrix * root[:, None] for root in np.sqrt(weights).T)
            return np.array([rows.T @ rows for rows in scaled])
        left, right = np.triu_indices(width)
        upper = np.zeros((weights.shape[1], len(left)))
        for entities in chunks(len(self.matrix), len(left) // 2):
            columns = self.matrix[entities].T.copy()
            upper += weights[entities].T @ (columns[left] * columns[right]).T
        grams = np.empty((len(upper), width, width))
        grams[:, left, right] = grams[:, right, left] = upper
        return grams

    def squared_lengths(self, roots: Floats) -> Floats:
        products = (self.matrix @ root for root in roots)
        return np.column_stack([np.einsum("il,il->i", rows, rows) for rows in products])


@dataclass(frozen=True)
class _SparseBasis(Basis):
    block: Block
    root: Floats

    @property
    def stored(self) -> Block:
        return self.block

    def like(self, block: Block) -> Basis:
        return _SparseBasis(block, self.root)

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

    def squared_lengths(self, roots: Floats) -> Floats:
        inverses = roots @ roots.transpose(0, 2, 1)
        # Each pair off the diagonal is stored once and counts twice.
        inverses *= 2 - np.eye(self.block.width)
        by_pair = np.ascontiguousarray(inverses.reshape(len(roots), -1).T)
        lengths = np.empty((len(self.block.values), len(roots)))
        for entities in self._chunks():
            lengths[entities] = self._pairs(entities).to_sparse() @ by_pair
        return lengths

    def _chunks(self) -> list[slice]:
        n_entities, per_row = self.block.values.shape
        return list(chunks(n_entities, per_row**2 // 8))

    def _pairs(self, entities: slice) -> Block:
        """Return the upper triangle of each entity's phi phi', flattened to a row."""
        values, columns = self.block.values[entities], self.block.columns[entities]
        left, right = np.triu_indices(values.shape[1])
        width = self.block.width
        products, places = values.take(left, axis=1), (columns * width).take(left, axis=1)
        products *= values.take(right, axis=1)
        places += columns.take(right, axis=1)
        return Block(products, places, width * width)


def build_basis(block: Block) -> Basis:
    """Find the rank of the sieve's columns, and store them in the form that suits."""
    n_entities, per_row = block.values.shape
    if n_entities * block.width > _MOST_DENSE_CELLS and 3 * per_row < block.width:
        gram = sparse_basis(block).grams(np.ones((n_entities, 1)))[0]
        lengths = _safe(np.sqrt(np.diag(gram)))
        return _SparseBasis(
            block, root_of_gram(gram / lengths / lengths[:, None]) / lengths[:, None]
        )
    return dense_basis(block.to_dense())


def sparse_basis(block: Block) -> Basis:
    """Wrap columns as they are, to multiply with; its `root` is not found."""
    return _SparseBasis(block, np.empty(0))


def dense_basis(columns: Floats) -> Basis:
    """Return the basis that some columns (N, any) span; there may be none."""
    if not columns.size:
        return _DenseBasis(columns, np.eye(0), np.eye(0))
    lengths = _safe(np.linalg.norm(columns, axis=0))
    from_sieve = root_of_rows(columns / lengths) / lengths[:, None]
    return _DenseBasis(columns @ from_sieve, np.eye(from_sieve.shape[1]), from_sieve)


def root_of_rows(rows: Floats) -> Floats:
    """Return R (P, rank) such that rows (N, P) @ R is orthonormal and spans as much."""
    _, lengths, directions = np.linalg.svd(np.linalg.qr(rows, mode="r"), full_matrices=False)
    kept = lengths > _SINGULAR_VALUE_TOLERANCE * lengths[0]
    return np.asarray(directions[kept].T / lengths[kept])


def root_of_gram(gram: Floats) -> Floats:
    """Do the same from the cross-product (P, P) alone."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _EIGENVALUE_TOLERANCE * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def _safe(lengths: Floats) -> Floats:
    return np.where(lengths > 0, lengths, 1)
