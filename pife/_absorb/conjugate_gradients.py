"""Solve the system by conjugate gradients, and find its null space by probing.

See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.normal_equations import ReducedNormalEquations, Solver, require_room
from pife._absorb.projection import Projection
from pife._sieve.basis import inverse_cholesky_of_gram
from pife._typing import Floats
from pife.exceptions import IdentificationError

_TOLERANCE = 1e-12
# Scattered gaps leave a matrix so near the identity that a few plain steps are enough. With many
# periods the preconditioner is costly, and more are tried.
_PLAIN_STEPS, _PLAIN_STEPS_IF_LONG = 25, 300
_RIDGE = 1e-7
_MOST_TO_INVERT = 1000


class ConjugateGradientSolver(Solver):
    """Gives up if a solution needs more than `steps`, or over `most_null` directions are found."""

    def __init__(self, equations: ReducedNormalEquations, steps: int, most_null: int) -> None:
        self._equations, self._steps = equations, steps
        require_room(
            equations.size * equations.shape[1] * (2 + 2 * equations.observed_factors.shape[1])
        )
        # Each period's coordinates (T, L, L) of the basis's orthonormal functions.
        self._functions = (
            equations.periods.inv_chols.transpose(0, 2, 1) @ equations.grams @ equations.inv_chol
        )
        self._preconditioner: _Preconditioner | None = None
        if 2 * equations.longest_spell < equations.shape[0]:
            self._preconditioner = _Preconditioner(equations, self._functions)
        # The basis times each series is null in any panel.
        null = np.einsum("tlm,tk->tlmk", self._functions, equations.observed_factors).reshape(
            equations.size, -1
        )
        for _ in range(2):
            null = null @ inverse_cholesky_of_gram(null.T @ null)
        self._null: Floats = null
        self._probe(most_null)
        self.nullity = self._null.shape[1]

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        require_room((10 + 4 * self._equations.observed_factors.shape[1]) * right.size)
        return self._iterate(right, sizes)

    def _probe(self, most_null: int) -> None:
        """Add the null directions of groups that share too few periods with the rest.

        A random vector has a part in every one, so their count does not depend on the draws.
        """
        equations, rng = self._equations, np.random.default_rng(0)
        for _ in range(most_null + 1):
            probe: Floats = (rng.standard_normal(equations.size) * (1 - equations.unused)).reshape(
                1, *equations.shape
            )
            # What is null survives more rounds, and what is only slow to converge does not.
            # Mostly nothing is left of a rough first one.
            for slack in (1e4, 1, 1):
                probe = self._off_null(probe)
                size = np.linalg.norm(probe, axis=(1, 2))
                probe -= self._iterate(equations.apply(probe), slack * size)
                if np.linalg.norm(probe) < 1e-5:
                    return
                probe /= np.linalg.norm(probe)
            self._null = np.column_stack([self._null, self._off_null(probe).ravel()])
        raise _not_converged()

    def _off_null(self, coordinates: Floats) -> Floats:
        """Remove the null directions, along which rounding would otherwise pile up."""
        flat = coordinates.reshape(len(coordinates), -1)
        return np.asarray(flat - flat @ self._null @ self._null.T).reshape(coordinates.shape)

    def _iterate(self, right: Floats, sizes: Floats) -> Floats:
        """Solve for all right-hand sides as one long vector, so that a step reads the rows once."""
        from scipy.sparse.linalg import LinearOperator, cg

        def operator(multiply: Callable[[Floats], Floats]) -> LinearOperator:
            def matvec(vector: Floats) -> Floats:
                return self._off_null(multiply(vector.reshape(right.shape))).ravel()

            return LinearOperator((right.size, right.size), matvec=matvec, dtype=float)

        scales = np.where(sizes > 0, sizes, 1)[:, None, None]
        matrix = operator(self._equations.apply)
        target = self._off_null(right / scales).ravel()
        solution = None
        if self._preconditioner is None:
            plain = _PLAIN_STEPS if right.shape[1] <= _MOST_TO_INVERT else _PLAIN_STEPS_IF_LONG
            solution, failed = cg(matrix, target, rtol=0, atol=_TOLERANCE, maxiter=plain)
            if failed:
                self._preconditioner = _Preconditioner(self._equations, self._functions)
        if self._preconditioner is not None:
            near = operator(self._preconditioner)
            solution, failed = cg(
                matrix, target, solution, rtol=0, atol=_TOLERANCE, maxiter=self._steps, M=near
            )
        if failed:
            raise _not_converged()
        return np.asarray(np.reshape(np.asarray(solution), right.shape) * scales)


class _Preconditioner:
    """A preconditioner: the inverse if the gaps were unrelated to the characteristics.

    Each function of the basis would then have the T x T system of plain period effects.
    """

    def __init__(self, equations: ReducedNormalEquations, functions: Floats) -> None:
        n_periods, self._functions = equations.shape[0], functions
        require_room(
            4 * n_periods * min(n_periods, max(4 * equations.longest_spell, _MOST_TO_INVERT))
        )
        weights = equations.total(_period_weights)
        self._scales = (
            np.where(weights > 0, weights / equations.n_entities, np.inf)[:, None] ** -0.5
        )
        unit = sparse.diags_array(self._scales[:, 0] / equations.n_entities**0.5)
        self._shared = unit @ equations.total(_shared) @ unit
        self._inverse: Any = None

    def __call__(self, coordinates: Floats) -> Floats:
        coarse = coordinates.transpose(1, 0, 2) @ self._functions
        flat = coarse.reshape(len(coarse), -1) * self._scales
        solved = self._solve(flat)
        # This undoes the ridge in the null space, where it would blow rounding up.
        solved -= _RIDGE * self._solve(solved)
        flat = self._shared @ solved * self._scales
        fine = flat.reshape(coarse.shape) @ self._functions.transpose(0, 2, 1)
        return np.asarray(coordinates + fine.transpose(1, 0, 2))

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU's factors cannot be pickled.
        return vars(self) | {"_inverse": None}

    def _solve(self, values: Floats) -> Floats:
        from scipy.sparse.linalg import splu

        if self._inverse is None:
            matrix = (1 + _RIDGE) * sparse.eye_array(len(values)) - self._shared
            if isinstance(matrix, np.ndarray):
                self._inverse = np.linalg.inv(matrix).__matmul__
            elif len(values) <= _MOST_TO_INVERT:
                self._inverse = np.linalg.inv(matrix.toarray()).__matmul__
            else:
                self._inverse = splu(sparse.csc_matrix(matrix)).solve
        return np.asarray(self._inverse(values))


def _period_weights(_: EntitySlopes, projection: Projection) -> Floats:
    return projection.layout.sum_by_period(projection.layout.sqrt_weights**2)


def _shared(entity_slopes: EntitySlopes, projection: Projection) -> Any:
    """Return what the slopes take of the period dummies' cross-products, dense or sparse."""
    layout = projection.layout
    units = (
        layout.matrix(entity_slopes.unit(j) * layout.sqrt_weights)
        for j in range(entity_slopes.observed_factors.shape[1])
    )
    return sum(unit.T @ unit for unit in units)


def _not_converged() -> IdentificationError:
    return IdentificationError(
        "The entities' effects did not converge: too few entities link some periods "
        "for a basis this large. Lower n_basis, or drop the thinnest periods."
    )
