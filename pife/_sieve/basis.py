"""`Basis`, the matrix Phi whose rows are phi(z_i)', and the products with it that regressions need.

A small or mostly non-zero basis is stored as a dense matrix with orthonormal columns. A large one
that is mostly zero, as B-splines and dummies are, stays sparse, and its columns may be collinear.
Either way it has an inverse Cholesky factor R, with R' Phi'Phi R = I, so that Phi R is orthonormal
and has the span of Phi. `BasisColumns` is the storage format, in which a `Sieve` builds Phi.

Shapes: N entities, T periods (or 1, if all have the same weights), p stored columns, and rank L.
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

# A singular value below this share of the largest counts as zero, and lowers the rank.
_SINGULAR_VALUE_TOLERANCE = 1e-7
# The same for the eigenvalues of a Gram matrix, which squares the condition number and so cannot
# resolve as much.
_EIGENVALUE_TOLERANCE = 1e-12
# A basis of up to this many entries is stored as a dense matrix, however many of them are zero.
_MOST_DENSE_CELLS = 200_000
# With up to this many columns, or with many periods, it is fastest to compute the Gram matrices of
# all periods in one matrix product.
_FEW_COLUMNS = 6


class Basis(ABC):
    """The matrix Phi (N, p), and its inverse Cholesky factor `inv_chol` R (p, L).

    R need not be triangular. If the columns are collinear then L < p, and RR' is a generalised
    inverse of Phi'Phi. `take` and `at_other_entities` keep the R of the original entities.
    """

    inv_chol: Floats

    @property
    def rank(self) -> int:
        return int(self.inv_chol.shape[1])

    def fit(self, values: Floats) -> Floats:
        """Regress `values` v (N, k) on the basis, unweighted; return RR'Phi'v, (p, k)."""
        return self.inv_chol @ (self.inv_chol.T @ self.cross(values))

    def by_group(self, groups: Ints, n_groups: int) -> Any:
        """Return Phi interacted with the dummies of G groups, transposed and sparse, (G p, N).

        `groups` (N,) holds each entity's group. The product with a vector v stacks the Phi'v of
        each group.
        """
        stored = self.stored
        index_type = np.int32 if n_groups * stored.width < 2**31 else np.int64
        offsets: Ints = groups[:, None].astype(index_type)
        columns = stored.columns + stored.width * offsets
        return BasisColumns(stored.values, columns, n_groups * stored.width).to_sparse().T

    @property
    def n_stored(self) -> int:
        """The number of entries of Phi that are stored."""
        return self.stored.values.size

    @property
    @abstractmethod
    def stored(self) -> BasisColumns:
        """The matrix as it is stored."""

    @abstractmethod
    def at_other_entities(self, block: BasisColumns) -> Basis:
        """Return the same functions at other entities, given the `Sieve`'s columns for them."""

    @abstractmethod
    def take(self, entities: slice | Ints | Bools) -> Basis:
        """Return the rows of some entities."""

    @abstractmethod
    def times(self, coefficients: Floats) -> Floats:
        """Return Phi @ coefficients (N, T), for `coefficients` c (p, T)."""

    @abstractmethod
    def at(self, coefficients: Floats, entity: Ints, time: Ints) -> Floats:
        """Return phi(z_i)'c_t in the cells (entity, time) alone, for `coefficients` c (p, T)."""

    @abstractmethod
    def cross(self, values: Any) -> Floats:
        """Return Phi' @ values (p, T), for a dense or sparse matrix (N, T)."""

    @abstractmethod
    def grams(self, weights: Any) -> Floats:
        """Return Phi' W_t Phi (T, p, p) for each column of `weights` (N, T), dense or sparse."""

    @abstractmethod
    def squared_lengths(self, inv_chols: Floats) -> Floats:
        """Return |R_t' phi(z_i)|^2 (N, T) for `inv_chols` R_t (T, p, L): leverage over weight."""


def build_basis(block: BasisColumns) -> Basis:
    """Return the basis that a `Sieve`'s columns span, sparse if they are many and mostly zero."""
    n_entities, per_row = block.values.shape
    if n_entities * block.width > _MOST_DENSE_CELLS and 3 * per_row < block.width:
        gram = sparse_basis(block).grams(np.ones((n_entities, 1)))[0]
        lengths = _one_if_zero(np.sqrt(np.diag(gram)))
        return _SparseBasis(
            block, inverse_cholesky_of_gram(gram / lengths / lengths[:, None]) / lengths[:, None]
        )
    return dense_basis(block.to_dense())


def dense_basis(columns: Floats) -> Basis:
    """Return an orthonormal basis for the span of `columns` (N, any number, even zero)."""
    if not columns.size:
        return _DenseBasis(columns, np.eye(0), np.eye(0))
    lengths = _one_if_zero(np.linalg.norm(columns, axis=0))
    orthonormaliser = inverse_cholesky_of_rows(columns / lengths) / lengths[:, None]
    return _DenseBasis(columns @ orthonormaliser, np.eye(orthonormaliser.shape[1]), orthonormaliser)


def sparse_basis(block: BasisColumns) -> Basis:
    """Wrap columns unchanged, for products only: the result has no valid `inv_chol` or `rank`."""
    return _SparseBasis(block, np.empty(0))


def inverse_cholesky_of_rows(rows: Floats) -> Floats:
    """Return R (p, rank) such that X R is orthonormal and has the span of X = `rows` (N, p).

    So R'X'XR = I. It comes from the SVD of X, which is more accurate than factoring X'X.
    """
    _, singular_values, right_vectors = np.linalg.svd(
        np.linalg.qr(rows, mode="r"), full_matrices=False
    )
    is_positive = singular_values > _SINGULAR_VALUE_TOLERANCE * singular_values[0]
    return np.asarray(right_vectors[is_positive].T / singular_values[is_positive])


def inverse_cholesky_of_gram(gram: Floats) -> Floats:
    """Return R (p, rank) with R'GR = I, from the eigenvectors of a Gram matrix G (p, p).

    RR' is the pseudo-inverse of G.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    is_positive = eigenvalues > _EIGENVALUE_TOLERANCE * eigenvalues[-1]
    return np.asarray(eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive]))


@dataclass(frozen=True)
class BasisColumns:
    """An (N, width) matrix that stores the same number m of entries in every row.

    `values` (N, m) are the entries, and `columns` (N, m) their column indices, which increase along
    each row. A cubic B-spline has m = 4, and a category's dummies m = 1. The format stays sparse
    when blocks are put side by side or multiplied into tensor products.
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
        # `take` is several times faster than indexing with an array of integers.
        return BasisColumns(
            self.values.take(rows, axis=0), self.columns.take(rows, axis=0), self.width
        )

    def times(self, other: BasisColumns) -> BasisColumns:
        """Return the tensor product: every column times every column of `other`, row by row."""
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


@dataclass(frozen=True)
class _DenseBasis(Basis):
    """A basis whose `matrix` is orthonormal over the sample, so that `inv_chol` is the identity.

    `matrix` is the original columns times `orthonormaliser`, which is kept for other entities.
    """

    matrix: Floats
    inv_chol: Floats
    orthonormaliser: Floats

    @property
    def stored(self) -> BasisColumns:
        return BasisColumns.dense(self.matrix)

    def at_other_entities(self, block: BasisColumns) -> Basis:
        return _DenseBasis(
            block.to_dense() @ self.orthonormaliser, self.inv_chol, self.orthonormaliser
        )

    def take(self, entities: slice | Ints | Bools) -> Basis:
        return _DenseBasis(self.matrix[entities], self.inv_chol, self.orthonormaliser)

    def times(self, coefficients: Floats) -> Floats:
        return self.matrix @ coefficients

    def at(self, coefficients: Floats, entity: Ints, time: Ints) -> Floats:
        return product_at(self.matrix, np.ascontiguousarray(coefficients.T), entity, time)

    def cross(self, values: Any) -> Floats:
        return np.asarray(self.matrix.T @ values)

    def grams(self, weights: Any) -> Floats:
        width = self.matrix.shape[1]
        if isinstance(weights, np.ndarray) and width > max(_FEW_COLUMNS, 2 * weights.shape[1]):
            scaled = (self.matrix * sqrt_weights[:, None] for sqrt_weights in np.sqrt(weights).T)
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
    """A basis that keeps the sieve's sparse columns, since orthonormal ones would be dense."""

    block: BasisColumns
    inv_chol: Floats

    @property
    def stored(self) -> BasisColumns:
        return self.block

    def at_other_entities(self, block: BasisColumns) -> Basis:
        return _SparseBasis(block, self.inv_chol)

    def take(self, entities: slice | Ints | Bools) -> Basis:
        return self.at_other_entities(self.block.take(entities))

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(self.block.to_sparse() @ coefficients)

    def at(self, coefficients: Floats, entity: Ints, time: Ints) -> Floats:
        block, fitted = self.block, np.empty(len(entity))
        for rows in chunks(len(entity), 4 * block.values.shape[1]):
            selected = coefficients[block.columns[entity[rows]], time[rows, None]]
            fitted[rows] = np.einsum("nj,nj->n", block.values[entity[rows]], selected)
        return fitted

    def cross(self, values: Any) -> Floats:
        product = self.block.to_sparse().T @ values
        return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())

    def grams(self, weights: Any) -> Floats:
        width = self.block.width
        upper = np.zeros((weights.shape[1], width * width))
        for entities in self._chunks():
            pairs = self._outer_products(entities).to_sparse()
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
            lengths[entities] = self._outer_products(entities).to_sparse() @ by_pair
        return lengths

    def _chunks(self) -> list[slice]:
        n_entities, per_row = self.block.values.shape
        return list(chunks(n_entities, per_row**2 // 8))

    def _outer_products(self, entities: slice) -> BasisColumns:
        """Return the upper triangle of each entity's phi phi', flattened to a row of width p^2."""
        values, columns = self.block.values[entities], self.block.columns[entities]
        left, right = np.triu_indices(values.shape[1])
        width = self.block.width
        products, places = values.take(left, axis=1), (columns * width).take(left, axis=1)
        products *= values.take(right, axis=1)
        places += columns.take(right, axis=1)
        return BasisColumns(products, places, width * width)


def _one_if_zero(lengths: Floats) -> Floats:
    return np.where(lengths > 0, lengths, 1)
