"""Solve for the periods' coefficients where gaps or weights link them to the entities' slopes.

Let U and V hold orthonormal columns for the entities' and the periods' regressions, and
B = U'V. With the slopes eliminated, the periods' coordinates g (T, L) solve (I - B'B) g = r.
The matrix is singular: what the basis explains of the slopes cannot be told from the periods'
coefficients. Its nullity is the number of parameters that the two sides share.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from pife._known.own_slopes import OwnSlopes
from pife._known.projection import Projection
from pife._known.small_regressions import orthonormal
from pife._memory import require_memory
from pife._typing import Floats
from pife.exceptions import IdentificationError

_MOST_TO_FACTOR = 600
# Smaller eigenvalues count as zero. The entities' side is built with fewer exact digits.
_NULL_EIGENVALUE, _NULL_BY_ENTITY = 1e-12, 1e-10
# If conjugate gradients need more than this, the periods are too loosely linked for them.
_QUICK_STEPS, _FEW_NULL_DIMENSIONS = 200, 5
_MOST_STEPS = 5000
_MOST_BAND_FLOATS = 2e8


class Linked(ABC):
    """The system I - B'B, and its `nullity`."""

    nullity: int

    def __init__(self, own: OwnSlopes, projection: Projection) -> None:
        self._own, self._projection = own, projection
        self._shape = projection.layout.n_periods, projection.basis.rank

    @abstractmethod
    def solve(self, right: Floats, size: float) -> Floats:
        """Return a solution (T, L), to a tolerance set by the `size` of the data."""

    def _apply(self, coordinates: Floats) -> Floats:
        fit = self._projection.from_coordinates(coordinates.reshape(self._shape))
        self._own.remove(fit, precisely=True)
        return self._projection.coordinates(fit).reshape(coordinates.shape)

    def _terms(self) -> Iterator[tuple[slice, Floats]]:
        """Yield terms that sum to I - B'B, each with its range of rows and columns.

        The null space shows only if U and V are orthonormal to the last digit. So U is made so
        once more, and V'V stands for I.
        """
        own, projection, rank = self._own, self._projection, self._shape[1]
        for block in own.layout.blocks((own.series.shape[1] + 2) * rank):
            u, v = own.units(block), projection.units(block)
            u = 1.5 * u - 0.5 * (u @ u.transpose(0, 2, 1)) @ u
            rows = (u[..., None] * v[:, None]).reshape(-1, v[0].size)
            term, places = -(rows.T @ rows), np.arange(v[0].size).reshape(-1, rank)
            term[places[:, :, None], places[:, None, :]] += v.transpose(1, 2, 0) @ v.transpose(
                1, 0, 2
            )
            yield slice(block.periods.start * rank, block.periods.stop * rank), term

    @property
    def _unused(self) -> Floats:
        """One for each coordinate beyond its period's rank, where V has a column of zeros."""
        return (np.arange(self._shape[1]) >= self._projection.ranks[:, None]).ravel().astype(float)


def link(own: OwnSlopes, projection: Projection) -> Linked:
    """Choose how to solve: directly if a side is small or the spells short, else by iterating."""
    layout, rank = own.layout, projection.basis.rank
    by_entity, by_period = layout.n_entities * own.series.shape[1], layout.n_periods * rank
    if min(by_entity, by_period) <= _MOST_TO_FACTOR:
        return (_ByPeriod if by_period <= by_entity else _ByEntity)(own, projection)
    if by_period * layout.longest_spell * rank > _MOST_BAND_FLOATS:
        return _Iterated(own, projection, _MOST_STEPS, by_period)
    if 4 * layout.longest_spell > layout.n_periods:
        try:
            return _Iterated(own, projection, _QUICK_STEPS, _FEW_NULL_DIMENSIONS)
        except IdentificationError:
            pass
    return _Banded(own, projection)


class _Factored(Linked):
    def _factor(self, matrix: Floats, null: float) -> None:
        values, vectors = np.linalg.eigh(matrix)
        kept = values > null
        self._root = vectors[:, kept] / np.sqrt(values[kept])
        self.nullity = int((~kept).sum())

    def _invert(self, right: Floats) -> Floats:
        return np.asarray(self._root @ (right.ravel() @ self._root)).reshape(right.shape)


class _ByPeriod(_Factored):
    """Inverts the matrix itself."""

    def __init__(self, own: OwnSlopes, projection: Projection) -> None:
        super().__init__(own, projection)
        size = self._shape[0] * self._shape[1]
        _require_room(5 * size**2)
        matrix = np.diag(self._unused)
        for place, term in self._terms():
            matrix[place, place] += term
        self._factor(matrix, _NULL_EIGENVALUE)

    def solve(self, right: Floats, size: float) -> Floats:  # noqa: ARG002
        return self._invert(right)


class _ByEntity(_Factored):
    """Inverts I - BB', by Woodbury's identity."""

    def __init__(self, own: OwnSlopes, projection: Projection) -> None:
        super().__init__(own, projection)
        n_entities, k = own.layout.n_entities, own.series.shape[1]
        _require_room(5 * (n_entities * k) ** 2)
        overlap = np.zeros((n_entities, k, n_entities, k))
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            left = own.unit(a)
            overlap[:, a, :, b] = projection.between_entities(left, left if a == b else own.unit(b))
            overlap[:, b, :, a] = overlap[:, a, :, b].T
        self._factor(np.eye(n_entities * k) - overlap.reshape(n_entities * k, -1), _NULL_BY_ENTITY)

    def solve(self, right: Floats, size: float) -> Floats:  # noqa: ARG002
        own, projection, layout = self._own, self._projection, self._own.layout
        sums = layout.matrix(projection.from_coordinates(right) * layout.root_weights) @ own.series
        solved = self._invert(np.einsum("nkj,nk->nj", own.roots, sums))
        fit = layout.product(np.einsum("nkj,nj->nk", own.roots, solved), own.series)
        return right + projection.coordinates(fit * layout.root_weights)


class _Banded(Linked):
    """Factors the band that short spells leave, with a small ridge to make it regular."""

    def __init__(self, own: OwnSlopes, projection: Projection) -> None:
        from scipy.linalg import cholesky_banded

        super().__init__(own, projection)
        size, width = self._shape[0] * self._shape[1], own.layout.longest_spell * self._shape[1]
        _require_room(4 * size * width + 8 * width**2)
        band = np.zeros((width, size))
        band[0] = self._unused
        for place, term in self._terms():
            n_diagonals = min(width, len(term))
            band[:n_diagonals, place] += _diagonals(term, n_diagonals)
        log_determinants = []
        for ridge in (2 * _NULL_EIGENVALUE, _NULL_EIGENVALUE):
            regular = band.copy()
            regular[0] += ridge
            self._factor = cholesky_banded(
                regular, overwrite_ab=True, lower=True, check_finite=False
            )
            log_determinants.append(2 * np.log2(self._factor[0]).sum())
        # Doubling the ridge doubles each null eigenvalue, and leaves the others as they are.
        self.nullity = round(log_determinants[0] - log_determinants[1])

    def solve(self, right: Floats, size: float) -> Floats:
        from scipy.linalg import cho_solve_banded

        solution, left = np.zeros(right.size), right.ravel()
        # Each round removes most of what is left of the ridge's effect, until rounding rules.
        for _ in range(10):
            closer = solution + cho_solve_banded((self._factor, True), left, check_finite=False)
            still_left = right.ravel() - self._apply(closer)
            if np.linalg.norm(still_left) >= np.linalg.norm(left):
                break
            solution, left = closer, still_left
            if np.linalg.norm(left) <= 1e-14 * size:
                break
        return solution.reshape(right.shape)


class _Iterated(Linked):
    """Runs conjugate gradients, and finds the null space by probing."""

    def __init__(self, own: OwnSlopes, projection: Projection, steps: int, most_null: int) -> None:
        super().__init__(own, projection)
        # The basis times each series is null in any panel. Other null directions come from
        # groups that share too few periods with the rest. A random vector has a part in every
        # one, so their count does not depend on the draws.
        functions = projection.basis_in_coordinates()
        null = orthonormal(
            np.einsum("tlm,tk->tlmk", functions, own.series).reshape(functions[..., 0].size, -1)
        )
        used, rng = functions.any(axis=2).ravel(), np.random.default_rng(0)
        for _ in range(most_null + 1):
            probe = np.where(used, rng.standard_normal(len(used)), 0)
            probe -= self._iterate(self._apply(probe), len(probe) ** 0.5, steps)
            for _ in range(2):
                probe -= null @ (probe @ null)
            if np.linalg.norm(probe) < 1e-5:
                self.nullity = null.shape[1]
                return
            null = np.column_stack([null, probe / np.linalg.norm(probe)])
        raise _too_loosely_linked()

    def solve(self, right: Floats, size: float) -> Floats:
        return self._iterate(right.ravel(), size, _MOST_STEPS).reshape(right.shape)

    def _iterate(self, right: Floats, size: float, steps: int) -> Floats:
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator((len(right), len(right)), matvec=self._apply, dtype=float)
        solution, failed = cg(operator, right, rtol=0, atol=1e-12 * size, maxiter=steps)
        if failed:
            raise _too_loosely_linked()
        return np.asarray(solution)


def _diagonals(matrix: Floats, width: int) -> Floats:
    """Return a square matrix's main diagonal and those below it, as LAPACK stores a band."""
    padded = np.vstack([matrix, np.zeros((width, len(matrix)))])
    down, across = padded.strides
    return np.lib.stride_tricks.as_strided(padded, (width, len(matrix)), (down, down + across))


def _require_room(n_floats: float) -> None:
    require_memory(n_floats, "Solving for the effects with gaps", "Lower n_basis or n_factors.")


def _too_loosely_linked() -> IdentificationError:
    return IdentificationError(
        "The entities' effects did not converge: too few entities link some periods "
        "for a basis this large. Lower n_basis, or drop the thinnest periods."
    )
