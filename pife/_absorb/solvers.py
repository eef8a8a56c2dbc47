"""Choose the solver that suits a system.

Solvers that factor the system: whole, on the entities' side, or as a band.

See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pife._absorb.conjugate_gradients import ConjugateGradientSolver
from pife._absorb.count_sketch import CountSketch
from pife._absorb.normal_equations import ReducedNormalEquations, Solver, SumInMemory, require_room
from pife._typing import Floats
from pife.exceptions import IdentificationError

# Smaller eigenvalues count as zero. The entities' side is built with fewer exact digits.
_NULL_EIGENVALUE, _NULL_BY_ENTITY = 1e-12, 1e-10


class _Inverted(Solver):
    def _factor(self, matrix: Floats, null: float) -> None:
        values, vectors = np.linalg.eigh(matrix)
        kept = values > null
        self._inv_chol = vectors[:, kept] / np.sqrt(values[kept])
        self.nullity = int((~kept).sum())

    def _invert(self, right: Floats) -> Floats:
        flat = right.reshape(-1, len(self._inv_chol))
        return np.asarray(flat @ self._inv_chol @ self._inv_chol.T).reshape(right.shape)


class DenseSolver(_Inverted):
    """Inverts the matrix itself."""

    def __init__(self, equations: ReducedNormalEquations) -> None:
        require_room(5 * equations.size**2)
        self._factor(equations.matrix(), _NULL_EIGENVALUE)

    def solve(self, right: Floats, sizes: Floats) -> Floats:  # noqa: ARG002
        return self._invert(right)


class WoodburySolver(_Inverted):
    """Inverts I - BB', by Woodbury's identity. The entities must be in memory."""

    def __init__(self, equations: ReducedNormalEquations) -> None:
        assert isinstance(equations.total, SumInMemory)
        self._entity_slopes, self._projection = (
            equations.total.entity_slopes,
            equations.total.projection,
        )
        size = equations.n_entities * equations.observed_factors.shape[1]
        require_room(5 * size**2)
        units = np.array(
            [self._entity_slopes.unit(j) for j in range(equations.observed_factors.shape[1])]
        )
        singly = CountSketch.singly(np.ones(equations.n_entities, dtype=bool))
        overlap = singly.between(self._projection, units).reshape(size, size)
        self._factor(np.eye(size) - overlap, _NULL_BY_ENTITY)

    def solve(self, right: Floats, sizes: Floats) -> Floats:  # noqa: ARG002
        return np.array([one + self._through_entities(one) for one in right])

    def _through_entities(self, right: Floats) -> Floats:
        entity_slopes, projection, layout = (
            self._entity_slopes,
            self._projection,
            self._entity_slopes.layout,
        )
        fit = projection.fitted(projection.periods.coefficients(right))
        sums = layout.matrix(fit * layout.sqrt_weights) @ entity_slopes.observed_factors
        solved = self._invert(np.einsum("nkj,nk->nj", entity_slopes.inv_chols, sums))
        fit = layout.product(
            np.einsum("nkj,nj->nk", entity_slopes.inv_chols, solved), entity_slopes.observed_factors
        )
        return projection.coordinates(fit * layout.sqrt_weights)


class BandedSolver(Solver):
    """Factors the band that short spells leave, with a small ridge to make it regular."""

    def __init__(self, equations: ReducedNormalEquations) -> None:
        from scipy.linalg import cholesky_banded

        width = equations.longest_spell * equations.shape[1]
        require_room(3 * equations.size * width + 8 * width**2)
        self._equations, band = equations, equations.band()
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
            still_left = right[active] - self._equations.apply(closer)
            lengths = np.linalg.norm(still_left, axis=(1, 2))
            better = lengths < np.linalg.norm(columns, axis=0)
            solution[active[better]] = closer[better]
            left[active[better]] = still_left[better]
            active = active[better & (lengths > 1e-14 * sizes[active])]
            if not len(active):
                break
        return solution


_MOST_TO_INVERT = 600
_MOST_BAND_FLOATS = 2e8
# A factorisation of fewer operations is quicker than any iteration.
_CHEAP = 1e9
_THIN = 0.1
# If conjugate gradients need more than this, the periods are too loosely linked for them.
_QUICK_STEPS, _FEW_NULL_DIMENSIONS = 200, 5
_MOST_STEPS = 5000


def choose_solver(equations: ReducedNormalEquations) -> Solver:
    """Factor the system if that is cheap; else iterate, and factor it only if that is slow."""
    by_entity = equations.n_entities * equations.observed_factors.shape[1]
    width = equations.longest_spell * equations.shape[1]
    factored: type[DenseSolver | WoodburySolver | BandedSolver]
    if isinstance(equations.total, SumInMemory) and by_entity < min(
        equations.size, _MOST_TO_INVERT + 1
    ):
        factored, cost = WoodburySolver, by_entity**2 * (equations.size + 8 * by_entity)
    elif equations.size <= _MOST_TO_INVERT:
        factored, cost = DenseSolver, by_entity * width**2 + 8 * equations.size**3
    elif equations.size * width <= _MOST_BAND_FLOATS:
        factored, cost = BandedSolver, (by_entity + 4 * equations.size) * width**2
    else:
        return ConjugateGradientSolver(equations, _MOST_STEPS, equations.size)
    if cost > _worth_factoring(equations):
        with suppress(IdentificationError):
            return _IterateOrFactor(equations, factored)
    return factored(equations)


def _worth_factoring(equations: ReducedNormalEquations) -> float:
    """Return the operations up to which a factorisation beats iterating."""
    if equations.size > _THIN * equations.n_rows:
        # With few rows for each parameter, the steps are many and each is slow.
        return 100 * _CHEAP
    return _CHEAP if equations.is_well_conditioned else 10 * _CHEAP


class _IterateOrFactor(Solver):
    """Iterates; but a variable can prove harder than the probes were, and is then factored for."""

    def __init__(
        self,
        equations: ReducedNormalEquations,
        factored: Callable[[ReducedNormalEquations], Solver],
    ) -> None:
        self._equations, self._factored = equations, factored
        self.solver: Solver = ConjugateGradientSolver(equations, _QUICK_STEPS, _FEW_NULL_DIMENSIONS)
        self.nullity = self.solver.nullity

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        try:
            return self.solver.solve(right, sizes)
        except IdentificationError:
            self.solver = self._factored(self._equations)
            return self.solver.solve(right, sizes)
