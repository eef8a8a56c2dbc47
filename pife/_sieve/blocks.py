"""Blocks of basis columns that stay sparse under products and stacking."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Block:
    """An (N, width) matrix with k stored entries in each row.

    `values` and their `columns` have shape (N, k); columns rise along each row.
    """

    values: Floats
    columns: Ints
    width: int

    @classmethod
    def dense(cls, values: Floats) -> Block:
        """Wrap an ordinary (N, width) array."""
        width = values.shape[1]
        return cls(values, np.broadcast_to(np.arange(width, dtype=np.int32), values.shape), width)

    @classmethod
    def stack(cls, blocks: Sequence[Block]) -> Block:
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

    def take(self, rows: slice | Ints | Bools) -> Block:
        """Keep some rows."""
        if isinstance(rows, slice) or rows.dtype == bool:
            return Block(self.values[rows], self.columns[rows], self.width)
        # Several times faster than indexing.
        return Block(self.values.take(rows, axis=0), self.columns.take(rows, axis=0), self.width)

    def times(self, other: Block) -> Block:
        """Multiply every column by every column of `other`."""
        shape = len(self.values), -1
        return Block(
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
