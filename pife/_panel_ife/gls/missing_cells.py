"""The projection on the basis under a given Sigma, in a panel with missing cells.

GLS on an entity's observed periods equals GLS on all periods with a dummy for each missing cell.
After whitening, that is least squares. Let the orthonormal rows of Q_i (g, p) span entity i's
whitened dummies, and let phi_i be its row of the orthonormal basis. For a whitened variable with
series v_i (p,), the projection finds the coefficients C (L, p) that minimise

    sum_i |M_i (v_i - C'phi_i)|^2,   where M_i = I - Q_i'Q_i removes the dummies.

Let B have a row for each missing cell: the Kronecker product of phi_i and the cell's row of Q_i.
With vec stacking the rows of a matrix, the reduced normal equations are

    (I - B'B) vec(C) = vec(sum_i phi_i v_i' M_i).

They have L p unknowns. If there are fewer missing cells than that, Woodbury's identity

    (I - B'B)^-1 = I + B'(I - BB')^-1 B

gives a smaller matrix to factor. If both matrices are large, conjugate gradients are tried first.

Shapes: N entities, of which n have g missing cells each; T periods; rotated series of length p;
k variables; and a basis of rank L.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._memory import chunks, require_memory
from pife._typing import Bools, Floats, Ints

# A period with few entities leaves some of C unidentified. This ridge picks one solution.
_RIDGE = 1e-11
# Up to this many equations are factored at once, with no attempt at conjugate gradients.
_MOST_FACTORED = 700
_CG_TOLERANCE = 1e-11
_MOST_CG_ITERATIONS = 100


class WhitenedProjection:
    """The regression of whitened series on the orthonormal `basis` (N, L) and on the dummies.

    Row t of `period_dummies` (T, p) is the dummy of period t, rotated and whitened.
    """

    def __init__(
        self, basis: Floats, missing: Sequence[MissingPatterns], period_dummies: Floats
    ) -> None:
        self._basis, self._p = basis, period_dummies.shape[1]
        # For each number g of missing cells, the entities (n,) and their Q_i (n, g, p).
        self._dummies = [
            (
                group.entities,
                _orthonormal_rows(period_dummies[group.patterns])[group.pattern_of_entity],
            )
            for group in missing
            if len(group.entities)
        ]
        self._n_missing = sum(q.shape[0] * q.shape[1] for _, q in self._dummies)
        self._n_equations = min(self._n_missing, self._p * basis.shape[1])
        self._tries_cg = self._n_equations > _MOST_FACTORED

    def residuals(self, series: Floats) -> Floats:
        """Return M_i (v_i - C'phi_i) for whitened variables (k, N, p), which are not changed."""
        series = self._remove_dummies(series.copy())
        if self._tries_cg:
            residuals = self._residuals_by_cg(series)
            if residuals is not None:
                return residuals
            self._tries_cg = False
        # The second pass is iterative refinement, which undoes the bias from the ridge.
        for _ in range(2):
            series -= self._fitted(self._solve(self._basis.T @ series))
        return series

    def conditional_variance(self) -> Floats:
        """Return sum_i Q_i'Q_i (p, p), the whitened errors' variances given the observed cells."""
        return np.asarray(self._stacked_dummies.T @ self._stacked_dummies)

    def _remove_dummies(self, series: Floats) -> Floats:
        """Multiply each entity's series in (k, N, p) by M_i, in place."""
        by_entity = series.transpose(1, 0, 2)
        for entities, q in self._dummies:
            by_entity[entities] -= by_entity[entities] @ q.transpose(0, 2, 1) @ q
        return series

    def _fitted(self, coefficients: Floats) -> Floats:
        """Return M_i C'phi_i (k, N, p), given each variable's C (k, L, p)."""
        return self._remove_dummies(self._basis @ coefficients)

    @cached_property
    def _stacked_dummies(self) -> Floats:
        """The rows of every Q_i, (missing cells, p)."""
        return np.vstack(
            [np.empty((0, self._p)), *(q.reshape(-1, self._p) for _, q in self._dummies)]
        )

    @cached_property
    def _entity_of_dummy(self) -> Ints:
        """The entity i of each row of `_stacked_dummies`."""
        repeated = (entities.repeat(q.shape[1]) for entities, q in self._dummies)
        return np.concatenate([np.empty(0, dtype=int), *repeated])

    @cached_property
    def _solve(self) -> Callable[[Floats], Floats]:
        """A function that applies (I - B'B)^-1 to right-hand sides (k, L, p).

        Whichever of I - B'B and I - BB' is smaller is factored.
        """
        require_memory(
            4 * self._n_equations**2,
            f"GLS on this unbalanced panel, which must solve {self._n_equations:,} equations,",
            "Use a smaller basis, leave out periods that have few entities, or use method='ols'.",
        )
        if self._n_equations < self._n_missing:
            solve = _solver_for_identity_minus(self._gram_of_b())
            return lambda rhs: solve(rhs.reshape(len(rhs), -1)).reshape(rhs.shape)
        q, phi = self._stacked_dummies, self._basis[self._entity_of_dummy]
        solve = _solver_for_identity_minus((q @ q.T) * (phi @ phi.T))

        def by_woodbury(rhs: Floats) -> Floats:
            by_cell = solve(np.einsum("kgp,gp->kg", phi @ rhs, q))
            return np.asarray(rhs + (phi.T * by_cell[:, None, :]) @ q)

        return by_woodbury

    def _gram_of_b(self) -> Floats:
        """Return B'B (L p, L p), the sum of the Kronecker products of phi_i phi_i' and Q_i'Q_i."""
        rank, p = self._basis.shape[1], self._p
        total = np.zeros((rank * rank, p * p))
        for entities, dummies in self._dummies:
            for chunk in chunks(len(dummies), rank**2 + p**2, least=rank * p // 4):
                phi, q = self._basis[entities[chunk]], dummies[chunk]
                outer = (phi[:, :, None] * phi[:, None, :]).reshape(len(phi), -1)
                total += outer.T @ (q.transpose(0, 2, 1) @ q).reshape(len(phi), -1)
        return total.reshape(rank, rank, p, p).transpose(0, 2, 1, 3).reshape(rank * p, -1)

    def _residuals_by_cg(self, series: Floats) -> Floats | None:
        """Project all the variables by one run of conjugate gradients; None if it is too slow."""
        from scipy.sparse.linalg import LinearOperator, cg

        # Each variable is scaled to a norm of one, so that a single tolerance serves them all.
        norms = np.linalg.norm(series, axis=(1, 2), keepdims=True)
        norms[norms == 0] = 1
        rhs = self._basis.T @ series / norms

        def operator(apply: Callable[[Floats], Floats]) -> LinearOperator[np.float64]:
            shape = rhs.size, rhs.size
            return LinearOperator(shape, lambda v: apply(v.reshape(rhs.shape)), dtype=float)

        solution, failed = cg(
            operator(lambda c: self._basis.T @ self._fitted(c) + _RIDGE * c),
            rhs.ravel(),
            rtol=0,
            atol=_CG_TOLERANCE,
            maxiter=_MOST_CG_ITERATIONS,
            M=operator(lambda c: c @ self._preconditioner),
        )
        return None if failed else series - self._fitted(solution.reshape(rhs.shape) * norms)

    @cached_property
    def _preconditioner(self) -> Floats:
        """The inverse (p, p) of the mean of the L diagonal blocks of I - B'B.

        If cells are missing independently of the characteristics, those blocks are nearly equal and
        the others nearly zero.
        """
        share_of_leverage = np.sum(self._basis**2, axis=1) / self._basis.shape[1]
        q = self._stacked_dummies
        mean_block = (q.T * share_of_leverage[self._entity_of_dummy]) @ q
        return np.asarray(np.linalg.inv((1 + 1e-6) * np.eye(self._p) - mean_block))


@dataclass(frozen=True)
class MissingPatterns:
    """The entities that have exactly g missing cells, so that their Q_i fit in one array.

    Attributes
    ----------
    entities : (n,)
        Their positions in the sample.
    patterns : (any, g)
        The distinct sets of missing periods. Entities with the same pattern have the same Q_i.
    pattern_of_entity : (n,)
        Each entity's row of `patterns`.
    """

    entities: Ints
    patterns: Ints
    pattern_of_entity: Ints

    @classmethod
    def by_count(cls, is_missing: Bools) -> list[MissingPatterns]:
        """Group the entities that have missing cells (N, T) by how many they have."""
        counts, groups = is_missing.sum(axis=1), []
        for count in np.unique(counts[counts > 0]):
            entities = np.flatnonzero(counts == count)
            periods = np.nonzero(is_missing[entities])[1].reshape(-1, count)
            patterns, pattern_of_entity = np.unique(periods, axis=0, return_inverse=True)
            groups.append(cls(entities, patterns, pattern_of_entity.ravel()))
        return groups

    def keep_entities(self, is_kept: Bools) -> MissingPatterns:
        """Restrict to the entities in a mask (N,), and give their positions in that subsample."""
        stays = is_kept[self.entities]
        positions = np.cumsum(is_kept)[self.entities[stays]] - 1
        return MissingPatterns(positions, self.patterns, self.pattern_of_entity[stays])


def _orthonormal_rows(stack: Floats) -> Floats:
    """Orthonormalise the rows of each matrix in a stack (n, g, p)."""
    return np.ascontiguousarray(np.linalg.qr(stack.transpose(0, 2, 1))[0].transpose(0, 2, 1))


def _solver_for_identity_minus(matrix: Floats) -> Callable[[Floats], Floats]:
    """Return a function that solves (I - matrix) x = v, with the ridge, for each of k rows v.

    The `matrix` is overwritten.
    """
    from scipy.linalg import solve_triangular

    if not matrix.size:
        return lambda rhs: rhs
    np.negative(matrix, out=matrix)
    matrix[np.diag_indices(len(matrix))] += 1 + _RIDGE
    lower = np.linalg.cholesky(matrix)

    def solve(rhs: Floats) -> Floats:
        # Solving for several vectors at once would wake SciPy's threads, which stall NumPy's.
        forward = (solve_triangular(lower, row, lower=True, check_finite=False) for row in rhs)
        return np.array([solve_triangular(lower.T, row, check_finite=False) for row in forward])

    return solve
