"""The choice of a solver for the reduced normal equations (I - B'B) g = b, and the direct solvers.

    DenseSolver              Few unknowns T L: takes the pseudo-inverse of I - B'B.
    WoodburySolver           Fewer entity-specific slopes N k: takes that of I - BB' instead.
    BandedSolver             Entities that span few periods: factors I - B'B as a band.
    ConjugateGradientSolver  Whenever those are costly: iterates, with no matrix.

B and g are defined in normal_equations.py, and ^+ is the pseudo-inverse. Shapes: N entities,
T periods, k observed factors, and a basis of rank L.

See "Absorbed effects" in docs/formulas.md.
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

# Smaller eigenvalues count as zero. Woodbury's I - BB' is computed to fewer digits than I - B'B.
_NULL_EIGENVALUE = 1e-12
_NULL_EIGENVALUE_WOODBURY = 1e-10
# The largest order of a dense matrix, and the most entries of a band, that are factored.
_MOST_TO_INVERT = 600
_MOST_BAND_FLOATS = 2e8
# A factorisation that takes fewer operations than this is faster than any iteration.
_CHEAP = 1e9
# With more unknowns than this for each row of data, iterating is slow.
_MANY_UNKNOWNS_PER_ROW = 0.1
# If conjugate gradients need more steps, or find more unexpected null directions, the periods have
# too few entities in common for them, and a direct solver takes over.
_QUICK_STEPS = 200
_FEW_NULL_DIMENSIONS = 5
# The limit on steps if no direct solver can take over.
_MOST_STEPS = 5000


def choose_solver(equations: ReducedNormalEquations) -> Solver:
    """Return a direct solver if one is cheap, and otherwise iterate.

    If the iteration fails to converge quickly, the direct solver is used after all. If the
    equations are too large for any direct solver, the iteration is allowed many more steps.
    """
    n_slopes = equations.n_entities * equations.observed_factors.shape[1]
    bandwidth = equations.longest_spell * equations.shape[1]
    direct_solver: type[DenseSolver | WoodburySolver | BandedSolver]
    in_memory = isinstance(equations.total, SumInMemory)
    if in_memory and n_slopes < min(equations.size, _MOST_TO_INVERT + 1):
        direct_solver, cost = WoodburySolver, n_slopes**2 * (equations.size + 8 * n_slopes)
    elif equations.size <= _MOST_TO_INVERT:
        direct_solver, cost = DenseSolver, n_slopes * bandwidth**2 + 8 * equations.size**3
    elif equations.size * bandwidth <= _MOST_BAND_FLOATS:
        direct_solver, cost = BandedSolver, (n_slopes + 4 * equations.size) * bandwidth**2
    else:
        return ConjugateGradientSolver(equations, _MOST_STEPS, equations.size)
    if cost > _worth_factoring(equations):
        with suppress(IdentificationError):
            return _IterativeWithFallback(equations, direct_solver)
    return direct_solver(equations)


def _worth_factoring(equations: ReducedNormalEquations) -> float:
    """Return the number of operations up to which a factorisation is faster than iterating."""
    if equations.size > _MANY_UNKNOWNS_PER_ROW * equations.n_rows:
        # With few rows for each unknown, the steps are many and each is slow.
        return 100 * _CHEAP
    # Functions that rest on few entities also take many steps.
    return 10 * _CHEAP if equations.has_thin_support else _CHEAP


class _PseudoInverseSolver(Solver):
    """A solver that keeps a symmetric matrix's pseudo-inverse as RR', from its eigenvectors."""

    def _factor(self, matrix: Floats, tolerance: float) -> None:
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        is_positive = eigenvalues > tolerance
        self._inv_chol = eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])
        self.nullity = int((~is_positive).sum())

    def _apply_inverse(self, right: Floats) -> Floats:
        flat = right.reshape(-1, len(self._inv_chol))
        return np.asarray(flat @ self._inv_chol @ self._inv_chol.T).reshape(right.shape)


class DenseSolver(_PseudoInverseSolver):
    """Computes g = (I - B'B)^+ b, with the pseudo-inverse of the whole matrix (T L, T L)."""

    def __init__(self, equations: ReducedNormalEquations) -> None:
        require_room(5 * equations.size**2)
        self._factor(equations.matrix(), _NULL_EIGENVALUE)

    def solve(self, right: Floats, norms: Floats) -> Floats:  # noqa: ARG002
        return self._apply_inverse(right)


class WoodburySolver(_PseudoInverseSolver):
    """Computes g = b + B'(I - BB')^+ B b, by Woodbury's identity.

    I - BB' has shape (N k, N k), and the same nullity as I - B'B. The entities must be in memory.
    """

    def __init__(self, equations: ReducedNormalEquations) -> None:
        assert isinstance(equations.total, SumInMemory)
        self._entity_slopes = equations.total.entity_slopes
        self._projection = equations.total.projection
        size = equations.n_entities * equations.observed_factors.shape[1]
        require_room(5 * size**2)
        u = np.array(
            [
                self._entity_slopes.orthonormal_column(j)
                for j in range(equations.observed_factors.shape[1])
            ]
        )
        # With one entity in each bucket the sketch is exact, and gives BB' = U'VV'U.
        exact = CountSketch.exact(np.ones(equations.n_entities, dtype=bool))
        overlap = exact.projected_products(self._projection, u).reshape(size, size)
        self._factor(np.eye(size) - overlap, _NULL_EIGENVALUE_WOODBURY)

    def solve(self, right: Floats, norms: Floats) -> Floats:  # noqa: ARG002
        return np.array([b + self._correction(b) for b in right])

    def _correction(self, right: Floats) -> Floats:
        """Return B'(I - BB')^+ B b for one right-hand side b (T, L)."""
        entity_slopes, projection = self._entity_slopes, self._projection
        layout = entity_slopes.layout
        fit = projection.fitted(projection.periods.coefficients(right))
        sums = layout.matrix(fit * layout.sqrt_weights) @ entity_slopes.observed_factors
        solved = self._apply_inverse(np.einsum("nkj,nk->nj", entity_slopes.inv_chols, sums))
        fit = layout.product(
            np.einsum("nkj,nj->nk", entity_slopes.inv_chols, solved), entity_slopes.observed_factors
        )
        return projection.coordinates(fit * layout.sqrt_weights)


class BandedSolver(Solver):
    """Solves by the Cholesky factor of the band A = I - B'B, which is narrow if spells are short.

    A is singular, so A + eI is factored for a tiny ridge e, and iterative refinement removes the
    ridge's effect. Doubling e doubles each eigenvalue that comes from the null space, and leaves
    the others almost unchanged. So

        nullity = log2 det(A + 2eI) - log2 det(A + eI).
    """

    def __init__(self, equations: ReducedNormalEquations) -> None:
        from scipy.linalg import cholesky_banded

        bandwidth = equations.longest_spell * equations.shape[1]
        require_room(3 * equations.size * bandwidth + 8 * bandwidth**2)
        self._equations, band = equations, equations.band()
        log_determinants = []
        for ridge, regularised in [
            (2 * _NULL_EIGENVALUE, band.copy("F")),
            (_NULL_EIGENVALUE, band),
        ]:
            regularised[0] += ridge
            self._factor = cholesky_banded(
                regularised, overwrite_ab=True, lower=True, check_finite=False
            )
            log_determinants.append(2 * np.log2(self._factor[0]).sum())
        self.nullity = round(log_determinants[0] - log_determinants[1])

    def solve(self, right: Floats, norms: Floats) -> Floats:
        from scipy.linalg import cho_solve_banded

        solution, residual = np.zeros(right.shape), right.copy()
        active = np.arange(len(right))
        # Each round removes most of the ridge's remaining effect, until only rounding is left.
        for _ in range(10):
            columns = residual[active].reshape(len(active), -1).T
            step = cho_solve_banded((self._factor, True), columns, check_finite=False)
            refined = solution[active] + step.T.reshape(-1, *right.shape[1:])
            new_residual = right[active] - self._equations.apply(refined)
            residual_norms = np.linalg.norm(new_residual, axis=(1, 2))
            is_better = residual_norms < np.linalg.norm(columns, axis=0)
            solution[active[is_better]] = refined[is_better]
            residual[active[is_better]] = new_residual[is_better]
            active = active[is_better & (residual_norms > 1e-14 * norms[active])]
            if not len(active):
                break
        return solution


class _IterativeWithFallback(Solver):
    """Solves by conjugate gradients, and changes to a direct solver if they fail to converge.

    That can happen late, as a variable can be harder than the random vectors that were tried first.
    """

    def __init__(
        self,
        equations: ReducedNormalEquations,
        direct_solver: Callable[[ReducedNormalEquations], Solver],
    ) -> None:
        self._equations, self._direct_solver = equations, direct_solver
        self.solver: Solver = ConjugateGradientSolver(equations, _QUICK_STEPS, _FEW_NULL_DIMENSIONS)
        self.nullity = self.solver.nullity

    def solve(self, right: Floats, norms: Floats) -> Floats:
        try:
            return self.solver.solve(right, norms)
        except IdentificationError:
            self.solver = self._direct_solver(self._equations)
            return self.solver.solve(right, norms)
