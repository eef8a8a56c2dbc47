"""Solvers that factor the system: whole, on the entities' side, or as a band.

See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

import numpy as np

from pife._known.bundles import Bundles
from pife._known.linked.system import Here, Solver, System, require_room
from pife._typing import Floats

# Smaller eigenvalues count as zero. The entities' side is built with fewer exact digits.
_NULL_EIGENVALUE, _NULL_BY_ENTITY = 1e-12, 1e-10


class _Inverted(Solver):
    def _factor(self, matrix: Floats, null: float) -> None:
        values, vectors = np.linalg.eigh(matrix)
        kept = values > null
        self._root = vectors[:, kept] / np.sqrt(values[kept])
        self.nullity = int((~kept).sum())

    def _invert(self, right: Floats) -> Floats:
        flat = right.reshape(-1, len(self._root))
        return np.asarray(flat @ self._root @ self._root.T).reshape(right.shape)


class ByPeriod(_Inverted):
    """Inverts the matrix itself."""

    def __init__(self, system: System) -> None:
        require_room(5 * system.size**2)
        self._factor(system.matrix(), _NULL_EIGENVALUE)

    def solve(self, right: Floats, sizes: Floats) -> Floats:  # noqa: ARG002
        return self._invert(right)


class ByEntity(_Inverted):
    """Inverts I - BB', by Woodbury's identity. The entities must be in memory."""

    def __init__(self, system: System) -> None:
        assert isinstance(system.total, Here)
        self._own, self._projection = system.total.own, system.total.projection
        size = system.n_entities * system.series.shape[1]
        require_room(5 * size**2)
        units = np.array([self._own.unit(j) for j in range(system.series.shape[1])])
        singly = Bundles.singly(np.ones(system.n_entities, dtype=bool))
        overlap = singly.between(self._projection, units).reshape(size, size)
        self._factor(np.eye(size) - overlap, _NULL_BY_ENTITY)

    def solve(self, right: Floats, sizes: Floats) -> Floats:  # noqa: ARG002
        return np.array([one + self._through_entities(one) for one in right])

    def _through_entities(self, right: Floats) -> Floats:
        own, projection, layout = self._own, self._projection, self._own.layout
        fit = projection.fitted(projection.periods.coefficients(right))
        sums = layout.matrix(fit * layout.root_weights) @ own.series
        solved = self._invert(np.einsum("nkj,nk->nj", own.roots, sums))
        fit = layout.product(np.einsum("nkj,nj->nk", own.roots, solved), own.series)
        return projection.coordinates(fit * layout.root_weights)


class Banded(Solver):
    """Factors the band that short spells leave, with a small ridge to make it regular."""

    def __init__(self, system: System) -> None:
        from scipy.linalg import cholesky_banded

        width = system.longest_spell * system.shape[1]
        require_room(3 * system.size * width + 8 * width**2)
        self._system, band = system, system.band()
        log_determinants = []
        for ridge, regular in [(2 * _NULL_EIGENVALUE, band.copy("F")), (_NULL_EIGENVALUE, band)]:
            regular[0] += ridge
            self._factor = cholesky_banded(
                regular, overwrite_ab=True, lower=True, check_finite=False
            )
            log_determinants.append(2 * np.log2(self._factor[0]).sum())
        # Doubling the ridge doubles each null eigenvalue, and leaves the others as they are.
        self.nullity = round(log_determinants[0] - log_determinants[1])

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        from scipy.linalg import cho_solve_banded

        solution, left = np.zeros(right.shape), right.copy()
        active = np.arange(len(right))
        # Each round removes most of what is left of the ridge's effect, until rounding rules.
        for _ in range(10):
            columns = left[active].reshape(len(active), -1).T
            step = cho_solve_banded((self._factor, True), columns, check_finite=False)
            closer = solution[active] + step.T.reshape(-1, *right.shape[1:])
            still_left = right[active] - self._system.apply(closer)
            lengths = np.linalg.norm(still_left, axis=(1, 2))
            better = lengths < np.linalg.norm(columns, axis=0)
            solution[active[better]] = closer[better]
            left[active[better]] = still_left[better]
            active = active[better & (lengths > 1e-14 * sizes[active])]
            if not len(active):
                break
        return solution
