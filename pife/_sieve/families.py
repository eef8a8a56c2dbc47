"""The families of basis functions of one characteristic: B-splines, polynomials, Fourier and Haar.

Each is built from the entities' values u (N,), rescaled to [0, 1], and the number of functions
`size`, which is the paper's J. Each spans a constant.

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
    """A set of basis functions on [0, 1]."""

    def __call__(self, u: Floats) -> BasisColumns:
        """Evaluate every function at u (N,)."""


@dataclass(frozen=True)
class Spline:
    """B-splines of a given `degree` on [0, 1], with the knots `interior` inside it."""

    interior: Floats
    degree: int

    @classmethod
    def at_quantiles(cls, u: Floats, size: int) -> Spline:
        """Place the knots at equally spaced quantiles of u.

        The span is that of R's ``bs(u, df=size, intercept=TRUE)``. The splines are cubic, or of
        degree `size` - 1 if that is lower.
        """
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
    """Polynomials that are orthonormal on the sample, stored as their three-term recurrence.

    With p_0 = 1 and p_(-1) = 0,

        norms_j p_j(u) = (u - centres_j) p_(j-1)(u) - norms_(j-1) p_(j-2)(u).

    A fixed family, such as Legendre's, loses rank numerically on a skewed characteristic.
    """

    centres: Floats
    norms: Floats

    @classmethod
    def on_sample(cls, u: Floats, size: int) -> Polynomial:
        """Find the recurrence for the polynomials of degree up to `size` - 1."""
        columns = np.ones((size, len(u)))
        centres, norms = np.zeros(size), np.ones(size)
        for j in range(1, size):
            column = u * columns[j - 1]
            centres[j] = column @ columns[j - 1] / len(u)
            # Gram-Schmidt is done twice, to remove the rounding errors of the first pass.
            for _ in range(2):
                column -= (columns[:j] @ column / len(u)) @ columns[:j]
            norms[j] = np.sqrt(column @ column / len(u))
            columns[j] = column / norms[j]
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
    """Step functions with jumps at `edges`, which span the first Haar wavelets of the rank of u."""

    edges: Floats

    @classmethod
    def of_ranks(cls, u: Floats, size: int) -> Haar:
        """Split the entities at the median, then at each quartile and so on, into `size` pieces."""
        n_equal_pieces = 2 ** int(np.log2(size))
        cuts = (
            np.append(np.arange(1, n_equal_pieces), np.arange(size - n_equal_pieces) + 0.5)
            / n_equal_pieces
        )
        values, counts = np.unique(u, return_counts=True)
        # Tied entities get their mean rank, so they fall in the same piece.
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
    """Build the family `name`, with `size` functions.

    If u has no more than `size` distinct values, return instead the linear spline with a knot at
    each, which gives every value a free level.
    """
    # The first few values usually show that there are enough distinct ones, which avoids a sort.
    if len(np.unique(u[: 4 * size])) <= size and len(distinct := np.unique(u)) <= size:
        return Spline(distinct[1:-1], 1)
    return FAMILIES[name](u, size)
