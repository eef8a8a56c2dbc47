"""Families of functions of one characteristic, rescaled to [0, 1].

Each is built from the entities' values u (N,) and a size J, and spans a constant.
See "PanelIFE" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pife._sieve.basis import BasisColumns
from pife._typing import Floats

_CUBIC = 3


class Family(Protocol):
    """Functions on [0, 1]."""

    def __call__(self, u: Floats) -> BasisColumns:
        """Evaluate every function at u (N,)."""


@dataclass(frozen=True)
class Spline:
    """B-splines of some degree on interior knots."""

    interior: Floats
    degree: int

    @classmethod
    def at_quantiles(cls, u: Floats, size: int) -> Spline:
        """Span what R's ``bs(u, df=size, intercept=TRUE)`` spans."""
        degree = min(_CUBIC, size - 1)
        pieces, ordered = size - degree, np.sort(u)
        # Integer arithmetic, so that a quantile on a tied value equals it exactly.
        below, remainder = np.divmod((len(u) - 1) * np.arange(1, pieces), pieces)
        knots = ordered[below] + (ordered[below + 1] - ordered[below]) * remainder / pieces
        distinct, repeats = np.unique(knots[(knots > 0) & (knots < 1)], return_counts=True)
        # A knot repeated more often than the degree would let the spline jump.
        return cls(np.repeat(distinct, np.minimum(repeats, degree)), degree)

    def __call__(self, u: Floats) -> BasisColumns:
        from scipy.interpolate import BSpline

        order = self.degree + 1
        knots = np.concatenate([np.zeros(order), self.interior, np.ones(order)])
        matrix = BSpline.design_matrix(u, knots, self.degree, extrapolate=True)
        return BasisColumns(
            matrix.data.reshape(-1, order), matrix.indices.reshape(-1, order), len(knots) - order
        )


@dataclass(frozen=True)
class Polynomial:
    """Polynomials orthonormal on the sample, kept as their three-term recurrence.

    Fixed families such as Legendre's lose rank on a skewed characteristic.
    """

    centres: Floats
    norms: Floats

    @classmethod
    def on_sample(cls, u: Floats, size: int) -> Polynomial:
        """Span the polynomials of degree `size` - 1."""
        columns = np.ones((size, len(u)))
        centres, norms = np.zeros(size), np.ones(size)
        for j in range(1, size):
            raised = u * columns[j - 1]
            centres[j] = raised @ columns[j - 1] / len(u)
            for _ in range(2):
                raised -= (columns[:j] @ raised / len(u)) @ columns[:j]
            norms[j] = np.sqrt(raised @ raised / len(u))
            columns[j] = raised / norms[j]
        return cls(centres, norms)

    def __call__(self, u: Floats) -> BasisColumns:
        columns = np.ones((len(self.norms), len(u)))
        for j in range(1, len(columns)):
            previous = self.norms[j - 1] * columns[j - 2] if j > 1 else 0
            columns[j] = ((u - self.centres[j]) * columns[j - 1] - previous) / self.norms[j]
        return BasisColumns.dense(columns.T)


@dataclass(frozen=True)
class Fourier:
    """A constant, a linear term, then sin(2 pi k u) and cos(2 pi k u) in turn."""

    size: int

    @classmethod
    def of_size(cls, _u: Floats, size: int) -> Fourier:
        """Take the first `size` functions."""
        return cls(size)

    def __call__(self, u: Floats) -> BasisColumns:
        waves = [(np.sin, np.cos)[j % 2](2 * np.pi * (j // 2) * u) for j in range(2, self.size)]
        return BasisColumns.dense(np.column_stack([np.ones_like(u), u, *waves][: self.size]))


@dataclass(frozen=True)
class Haar:
    """The span of the first Haar functions of the rank: steps between `edges`."""

    edges: Floats

    @classmethod
    def of_ranks(cls, u: Floats, size: int) -> Haar:
        """Halve the ranks' range, then each half in turn, until there are `size` pieces."""
        whole = 2 ** int(np.log2(size))
        cuts = np.append(np.arange(1, whole), np.arange(size - whole) + 0.5) / whole
        values, counts = np.unique(u, return_counts=True)
        # Tied entities share their mean rank, and so a piece.
        ranks = (np.cumsum(counts) - counts / 2) / len(u)
        above = np.unique(np.searchsorted(ranks, cuts))
        above = above[(above > 0) & (above < len(values))]
        return cls((values[above - 1] + values[above]) / 2)

    def __call__(self, u: Floats) -> BasisColumns:
        piece = np.searchsorted(self.edges, u).astype(np.int32)[:, None]
        return BasisColumns(np.ones(piece.shape), piece, len(self.edges) + 1)


FAMILIES: dict[str, Callable[[Floats, int], Family]] = {
    "bspline": Spline.at_quantiles,
    "polynomial": Polynomial.on_sample,
    "fourier": Fourier.of_size,
    "wavelet": Haar.of_ranks,
}
SMOOTH_FAMILIES = ("bspline", "polynomial", "fourier")
FAMILY_NAMES = {
    "bspline": "B-spline",
    "polynomial": "Polynomial",
    "fourier": "Fourier",
    "wavelet": "Haar wavelet",
}


def build_family(name: str, u: Floats, size: int) -> Family:
    """Build a family; with few distinct values, one that gives each its own level."""
    # A glance at the first values usually spares the sort.
    if len(np.unique(u[: 4 * size])) <= size and len(distinct := np.unique(u)) <= size:
        return Spline(distinct[1:-1], 1)
    return FAMILIES[name](u, size)
