"""The linear system that is left once the entities' slopes are eliminated.

Let U and V hold orthonormal columns for the entities' and the periods' regressions, and
B = U'V. The periods' coordinates g (T, L) solve (I - B'B) g = r. The matrix is singular: what
the basis explains of the slopes cannot be told from the periods' coefficients. Its nullity is
the number of parameters that the two sides share. All of it is a sum over the entities, so
they may lie in many places. Shapes: r right-hand sides, and k series.
See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pife._known.linked.shortcut import cross_of_slopes, has_shortcut
from pife._known.own_slopes import OwnSlopes
from pife._known.period_roots import PeriodRoots
from pife._known.projection import Projection
from pife._memory import require_memory
from pife._typing import Floats

_LARGEST_CONDITION = 1e5


@dataclass(frozen=True)
class System:
    """Both sides of a known part. `grams` are the periods' Phi' W_t Phi, and `root` the basis's.

    ``total(work, *args)`` sums ``work(own, projection, *args)`` over the places that hold entities.
    """

    series: Floats
    periods: PeriodRoots
    grams: Floats
    root: Floats
    n_entities: int
    n_rows: int
    longest_spell: int
    total: Callable[..., Any]

    @classmethod
    def in_memory(cls, own: OwnSlopes, projection: Projection) -> System:
        """Return the system of entities that are all here."""
        assert projection.grams is not None
        return cls(
            series=own.series,
            periods=projection.periods,
            grams=projection.grams,
            root=projection.basis.root,
            n_entities=own.layout.n_entities,
            n_rows=int(projection.layout.rows_per_period.sum()),
            longest_spell=own.layout.longest_spell,
            total=Here(own, projection),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.series), self.root.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def unused(self) -> Floats:
        """One for each coordinate beyond its period's rank, where V has a column of zeros."""
        return (np.arange(self.shape[1]) >= self.periods.ranks[:, None]).ravel().astype(float)

    def apply(self, coordinates: Floats) -> Floats:
        """Multiply coordinates (r, T, L), of which the `unused` are zero, by the matrix."""
        coefficients = self.periods.coefficients(coordinates)
        if not self.is_well_conditioned:
            return self.periods.coordinates(self.total(_cross_of_residuals, coefficients))
        return coordinates - self.periods.coordinates(self.total(_cross_of_slopes, coefficients))

    @cached_property
    def is_well_conditioned(self) -> bool:
        """Whether V'V is the identity to twelve digits, so that it need not be formed."""
        roots, largest = self.periods.roots, np.einsum("tpp->tp", self.grams).max(axis=1)
        return bool((np.einsum("tpl,tpl->t", roots, roots) * largest).max() < _LARGEST_CONDITION)

    def matrix(self) -> Floats:
        """Return the matrix, with ones for the `unused` coordinates."""
        return np.asarray(self.total(_matrix) + np.diag(self.unused))

    def band(self) -> Floats:
        """Return its main diagonal and those below it, as LAPACK stores a band."""
        band: Floats = self.total(_band, self.longest_spell * self.shape[1])
        band[0] += self.unused
        return band


@dataclass(frozen=True)
class Here:
    """The `total` of a system in one place."""

    own: OwnSlopes
    projection: Projection

    def __call__(self, work: Callable[..., Any], *args: object) -> Any:
        return work(self.own, self.projection, *args)


class Solver(ABC):
    """A way to solve the system, which also finds its `nullity`."""

    nullity: int

    @abstractmethod
    def solve(self, right: Floats, sizes: Floats) -> Floats:
        """Return solutions (r, T, L), to tolerances that the `sizes` (r,) of the data set."""


def require_room(n_floats: float) -> None:
    """Refuse a solver that would not fit in memory."""
    require_memory(n_floats, "Solving for the effects with gaps", "Lower n_basis or n_factors.")


def _cross_of_slopes(own: OwnSlopes, projection: Projection, coefficients: Floats) -> Floats:
    """Return Phi' W_t v_t (r, P, T), for v what the slopes take of each fit (r, P, T)."""
    if has_shortcut(own, projection):
        return cross_of_slopes(own, projection, coefficients)
    cross = np.empty(coefficients.shape)
    for j, one in enumerate(coefficients):
        fit = own.layout.product(own.remove(projection.fitted(one), precisely=True), own.series)
        cross[j] = projection.cross(fit * projection.layout.root_weights**2)
    return cross


def _cross_of_residuals(own: OwnSlopes, projection: Projection, coefficients: Floats) -> Floats:
    """Do the same for what they leave."""
    cross = np.empty(coefficients.shape)
    for j, one in enumerate(coefficients):
        fit = projection.fitted(one)
        own.remove(fit, precisely=True)
        fit *= projection.layout.root_weights
        cross[j] = projection.cross(fit)
    return cross


def _terms(own: OwnSlopes, projection: Projection) -> Iterator[tuple[slice, Floats]]:
    """Yield terms that sum to I - B'B, each with its range of rows and columns.

    The null space shows only if U and V are orthonormal to the last digit. So U is made so
    once more, and V'V stands for I.
    """
    rank = projection.basis.rank
    for block in own.layout.blocks((own.series.shape[1] + 2) * rank):
        u, v = own.units(block), projection.units(block)
        u = 1.5 * u - 0.5 * (u @ u.transpose(0, 2, 1)) @ u
        rows = (u[..., None] * v[:, None]).reshape(-1, v[0].size)
        term, places = -(rows.T @ rows), np.arange(v[0].size).reshape(-1, rank)
        term[places[:, :, None], places[:, None, :]] += v.transpose(1, 2, 0) @ v.transpose(1, 0, 2)
        yield slice(block.periods.start * rank, block.periods.stop * rank), term


def _matrix(own: OwnSlopes, projection: Projection) -> Floats:
    size = len(own.series) * projection.basis.rank
    matrix = np.zeros((size, size))
    for place, term in _terms(own, projection):
        matrix[place, place] += term
    return matrix


def _band(own: OwnSlopes, projection: Projection, width: int) -> Floats:
    band = np.zeros((width, len(own.series) * projection.basis.rank), order="F")
    for place, term in _terms(own, projection):
        n_diagonals = min(width, len(term))
        padded = np.vstack([term, np.zeros((n_diagonals, len(term)))])
        down, across = padded.strides
        band[:n_diagonals, place] += np.lib.stride_tricks.as_strided(
            padded, (n_diagonals, len(term)), (down, down + across)
        )
    return band
