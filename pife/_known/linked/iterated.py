"""Solve the system by conjugate gradients, and find its null space by probing.

See "The known part" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pife._known.linked.system import Solver, System, require_room
from pife._known.own_slopes import OwnSlopes
from pife._known.projection import Projection
from pife._sieve.basis import root_of_gram
from pife._typing import Floats
from pife.exceptions import IdentificationError

_TOLERANCE = 1e-12
# Scattered gaps leave a matrix so near the identity that a few plain steps are enough. With many
# periods the preconditioner is costly, and more are tried.
_PLAIN_STEPS, _PLAIN_STEPS_IF_LONG = 25, 300
_RIDGE = 1e-7
_MOST_TO_INVERT = 1000


class Iterated(Solver):
    """Gives up if a solution needs more than `steps`, or over `most_null` directions are found."""

    def __init__(self, system: System, steps: int, most_null: int) -> None:
        self._system, self._steps = system, steps
        require_room(system.size * system.shape[1] * (2 + 2 * system.series.shape[1]))
        # Each period's coordinates (T, L, L) of the basis's orthonormal functions.
        self._functions = system.periods.roots.transpose(0, 2, 1) @ system.grams @ system.root
        self._coarse: _Coarse | None = None
        if 2 * system.longest_spell < system.shape[0]:
            self._coarse = _Coarse(system, self._functions)
        # The basis times each series is null in any panel.
        null = np.einsum("tlm,tk->tlmk", self._functions, system.series).reshape(system.size, -1)
        for _ in range(2):
            null = null @ root_of_gram(null.T @ null)
        self._null: Floats = null
        self._probe(most_null)
        self.nullity = self._null.shape[1]

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        require_room((10 + 4 * self._system.series.shape[1]) * right.size)
        return self._iterate(right, sizes)

    def _probe(self, most_null: int) -> None:
        """Add the null directions of groups that share too few periods with the rest.

        A random vector has a part in every one, so their count does not depend on the draws.
        """
        system, rng = self._system, np.random.default_rng(0)
        for _ in range(most_null + 1):
            probe: Floats = (rng.standard_normal(system.size) * (1 - system.unused)).reshape(
                1, *system.shape
            )
            # What is null survives more rounds, and what is only slow to converge does not.
            # Mostly nothing is left of a rough first one.
            for slack in (1e4, 1, 1):
                probe = self._off_null(probe)
                size = np.linalg.norm(probe, axis=(1, 2))
                probe -= self._iterate(system.apply(probe), slack * size)
                if np.linalg.norm(probe) < 1e-5:
                    return
                probe /= np.linalg.norm(probe)
            self._null = np.column_stack([self._null, self._off_null(probe).ravel()])
        raise _too_loosely_linked()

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
        matrix = operator(self._system.apply)
        target = self._off_null(right / scales).ravel()
        solution = None
        if self._coarse is None:
            plain = _PLAIN_STEPS if right.shape[1] <= _MOST_TO_INVERT else _PLAIN_STEPS_IF_LONG
            solution, failed = cg(matrix, target, rtol=0, atol=_TOLERANCE, maxiter=plain)
            if failed:
                self._coarse = _Coarse(self._system, self._functions)
        if self._coarse is not None:
            near = operator(self._coarse)
            solution, failed = cg(
                matrix, target, solution, rtol=0, atol=_TOLERANCE, maxiter=self._steps, M=near
            )
        if failed:
            raise _too_loosely_linked()
        return np.asarray(np.reshape(np.asarray(solution), right.shape) * scales)


class _Coarse:
    """A preconditioner: the inverse if the gaps were unrelated to the characteristics.

    Each function of the basis would then have the T x T system of plain period effects.
    """

    def __init__(self, system: System, functions: Floats) -> None:
        n_periods, self._functions = system.shape[0], functions
        require_room(4 * n_periods * min(n_periods, max(4 * system.longest_spell, _MOST_TO_INVERT)))
        weights = system.total(_period_weights)
        self._scales = np.where(weights > 0, weights / system.n_entities, np.inf)[:, None] ** -0.5
        unit = sparse.diags_array(self._scales[:, 0] / system.n_entities**0.5)
        self._shared = unit @ system.total(_shared) @ unit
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


def _period_weights(_: OwnSlopes, projection: Projection) -> Floats:
    return projection.layout.sum_by_period(projection.layout.root_weights**2)


def _shared(own: OwnSlopes, projection: Projection) -> Any:
    """Return what the slopes take of the period dummies' cross-products, dense or sparse."""
    layout = projection.layout
    units = (layout.matrix(own.unit(j) * layout.root_weights) for j in range(own.series.shape[1]))
    return sum(unit.T @ unit for unit in units)


def _too_loosely_linked() -> IdentificationError:
    return IdentificationError(
        "The entities' effects did not converge: too few entities link some periods "
        "for a basis this large. Lower n_basis, or drop the thinnest periods."
    )
