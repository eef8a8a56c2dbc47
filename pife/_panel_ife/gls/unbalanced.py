"""GLS on a panel with gaps, where Sigma is estimated by EM. Shapes as in `paths`; T periods.

The projection on the basis under a given Sigma, where paths have gaps.

Once the paths are whitened, an entity's gaps hide some directions q of its path, and GLS is
least squares with a dummy for each. With B the matrix whose rows are q times phi_i, the
periods' coefficients solve a system in I - B'B, and the dummies' one in I - BB'.
Shapes as in `paths`; T periods; n entities that have g gaps each.

See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._memory import chunks, require_memory
from pife._panel_ife.gls.paths import N_STEPS, Estimate, Paths, first_slopes, slopes
from pife._panel_ife.gls.shrinkage import Sigma
from pife._sample.regression_data import (
    RegressionData,
    gram_matrix,
)
from pife._typing import Bools, Floats, Ints

# Rounds of EM before each step. They hold the coefficients still, so that a panel with hardly
# any gaps gets nearly the balanced estimate. Up to ten were no more precise on real outcomes.
_N_ROUNDS = 2


@dataclass(frozen=True)
class UnbalancedPaths(Paths):
    """`rows` (k, N, p) that may hold anything in the gaps, and the orthonormal `basis` (N, L).

    The `rotation` (T, p) took the rows from periods to the directions that the series leave.
    """

    rows: Floats
    basis: Floats
    groups: list[Alike]
    rotation: Floats

    @property
    def share_shown(self) -> float:
        return float(1 - len(self._gaps) / self.rows[0].size)

    def estimate(self) -> Estimate:
        p = self.rows.shape[2]
        left = self.filler(Sigma.identity(p)).residuals(self.rows)
        params = first_slopes(gram_matrix(left), self._m)
        errors = RegressionData(left).resid(params)
        variance = np.vdot(errors, errors) / (self.share_shown * p * self._m) or 1.0
        sigma = Sigma(np.eye(p), np.full(p, variance))
        filler, left = self.filler(sigma), sigma.whiten(left)
        for _ in range(N_STEPS):
            errors = RegressionData(left).resid(params)
            for done in range(_N_ROUNDS):
                if done:
                    errors = filler.residuals(
                        sigma.whiten(RegressionData(self.rows).resid(params)[None])
                    )[0]
                cross = errors.T @ errors + filler.uncertainty() * self._share_of_free_gaps
                sigma = Sigma.from_cross(sigma.restore(cross), self._m)
                filler = self.filler(sigma)
            left = filler.residuals(sigma.whiten(self.rows))
            params = slopes(gram_matrix(left))
        return Estimate(params, sigma)

    def slopes_under(self, sigma: Sigma) -> Floats:
        """Take one step, under a given covariance."""
        left = self.filler(sigma).residuals(sigma.whiten(self.rows))
        # So scaled, the weights are at least one, and the test of identification holds.
        return first_slopes(gram_matrix(left * np.sqrt(sigma.values.max())), self._m)

    def without(self, entities: Ints) -> UnbalancedPaths:
        kept = np.ones(len(self.basis), dtype=bool)
        kept[entities] = False
        vectors, lengths, _ = np.linalg.svd(self.basis[kept], full_matrices=False)
        groups = [group.among(kept) for group in self.groups]
        return UnbalancedPaths(
            self.rows[:, kept], vectors[:, lengths > 1e-7], groups, self.rotation
        )

    def filler(self, sigma: Sigma) -> Filler:
        """Prepare the projection under a covariance."""
        return Filler(self.basis, self.groups, sigma.whiten(self.rotation))

    @property
    def _m(self) -> int:
        return int(self.basis.shape[0] - self.basis.shape[1])

    @cached_property
    def _gaps(self) -> Ints:
        """The period of each gap."""
        periods = [group.patterns[group.which].ravel() for group in self.groups]
        return np.concatenate([np.zeros(0, dtype=int), *periods])

    @cached_property
    def _share_of_free_gaps(self) -> float:
        """A period's gaps may add m degrees of freedom at most; beyond that EM would diverge."""
        return float(min(1, self._m / np.bincount(self._gaps).max(initial=1)))


# Thin periods leave some coefficients free. This picks a solution, and a second pass undoes it.
_RIDGE = 1e-11
_MOST_FACTORED = 700
_TOLERANCE, _MOST_ITERATIONS = 1e-11, 100


@dataclass(frozen=True)
class Alike:
    """The `entities` (n,) with g gaps each, and `which` (n,) of the `patterns` (., g) each has."""

    entities: Ints
    patterns: Ints
    which: Ints

    @classmethod
    def group(cls, gaps: Bools) -> list[Alike]:
        """Sort the entities that have gaps (N, T) by how many."""
        counts, groups = gaps.sum(axis=1), []
        for count in np.unique(counts[counts > 0]):
            entities = np.flatnonzero(counts == count)
            periods = np.nonzero(gaps[entities])[1].reshape(-1, count)
            patterns, which = np.unique(periods, axis=0, return_inverse=True)
            groups.append(cls(entities, patterns, which.ravel()))
        return groups

    def among(self, kept: Bools) -> Alike:
        """Keep some of the sample's entities, and number them afresh."""
        own = kept[self.entities]
        return Alike(np.cumsum(kept)[self.entities[own]] - 1, self.patterns, self.which[own])


class Filler:
    """Removes the orthonormal `basis` (N, L) and the gaps from whitened paths.

    Row t of `periods` (T, p) is what a unit in period t becomes when it is whitened.
    """

    def __init__(self, basis: Floats, groups: Sequence[Alike], periods: Floats) -> None:
        self._basis, self._p = basis, periods.shape[1]
        self._hidden = [
            (group.entities, _orthonormal_rows(periods[group.patterns])[group.which])
            for group in groups
            if len(group.entities)
        ]
        self._n_gaps = sum(q.shape[0] * q.shape[1] for _, q in self._hidden)
        self._size = min(self._n_gaps, self._p * basis.shape[1])
        self._iterates = self._size > _MOST_FACTORED

    def residuals(self, rows: Floats) -> Floats:
        """Return what is left of whitened paths (k, N, p), whatever their gaps held."""
        rows = self._shown(rows.copy())
        if self._iterates:
            found = self._iterated(rows)
            if found is not None:
                return found
            self._iterates = False
        for _ in range(2):
            rows -= self._fit(self._solve(self._basis.T @ rows))
        return rows

    def uncertainty(self) -> Floats:
        """Sum the variances of the entities' whitened paths, given what they show; (p, p)."""
        return np.asarray(self._stacked.T @ self._stacked)

    @cached_property
    def _stacked(self) -> Floats:
        """Every hidden direction, (gaps, p)."""
        return np.vstack(
            [np.empty((0, self._p)), *(q.reshape(-1, self._p) for _, q in self._hidden)]
        )

    @cached_property
    def _owners(self) -> Ints:
        """The entity of each of those."""
        owners = (entities.repeat(q.shape[1]) for entities, q in self._hidden)
        return np.concatenate([np.empty(0, dtype=int), *owners])

    def _shown(self, rows: Floats) -> Floats:
        """Take the hidden directions out of paths (k, N, p), in place."""
        by_entity = rows.transpose(1, 0, 2)
        for entities, q in self._hidden:
            by_entity[entities] -= by_entity[entities] @ q.transpose(0, 2, 1) @ q
        return rows

    def _fit(self, coefficients: Floats) -> Floats:
        return self._shown(self._basis @ coefficients)

    @cached_property
    def _solve(self) -> Callable[[Floats], Floats]:
        """The inverse of I - B'B, as a function of (k, L, p); the smaller system is factored."""
        require_memory(
            4 * self._size**2,
            f"GLS with these gaps, which needs a system of {self._size:,} equations,",
            "Lower n_basis, leave out periods that have few entities, or use method='ols'.",
        )
        if self._size < self._n_gaps:
            inverse = _inverse_of_rest(self._in_periods())
            return lambda right: inverse(right.reshape(len(right), -1)).reshape(right.shape)
        q, phi = self._stacked, self._basis[self._owners]
        inverse = _inverse_of_rest((q @ q.T) * (phi @ phi.T))

        def by_woodbury(right: Floats) -> Floats:
            dummies = inverse(np.einsum("kgp,gp->kg", phi @ right, q))
            return np.asarray(right + (phi.T * dummies[:, None, :]) @ q)

        return by_woodbury

    def _in_periods(self) -> Floats:
        """Return B'B, (L p, L p)."""
        rank, p = self._basis.shape[1], self._p
        total = np.zeros((rank * rank, p * p))
        for entities, q in self._hidden:
            for some in chunks(len(q), rank**2 + p**2, least=rank * p // 4):
                phi, own = self._basis[entities[some]], q[some]
                pairs = (phi[:, :, None] * phi[:, None, :]).reshape(len(phi), -1)
                total += pairs.T @ (own.transpose(0, 2, 1) @ own).reshape(len(phi), -1)
        return total.reshape(rank, rank, p, p).transpose(0, 2, 1, 3).reshape(rank * p, -1)

    def _iterated(self, rows: Floats) -> Floats | None:
        """Run conjugate gradients on all variables at once; None if they are slow."""
        from scipy.sparse.linalg import LinearOperator, cg

        sizes = np.linalg.norm(rows, axis=(1, 2), keepdims=True)
        sizes[sizes == 0] = 1
        right = self._basis.T @ rows / sizes

        def operator(apply: Callable[[Floats], Floats]) -> LinearOperator[np.float64]:
            shape = right.size, right.size
            return LinearOperator(shape, lambda v: apply(v.reshape(right.shape)), dtype=float)

        solution, unfinished = cg(
            operator(lambda c: self._basis.T @ self._fit(c) + _RIDGE * c),
            right.ravel(),
            rtol=0,
            atol=_TOLERANCE,
            maxiter=_MOST_ITERATIONS,
            M=operator(lambda c: c @ self._preconditioner),
        )
        return None if unfinished else rows - self._fit(solution.reshape(right.shape) * sizes)

    @cached_property
    def _preconditioner(self) -> Floats:
        """The system's inverse (p, p) if the gaps were unrelated to the characteristics."""
        shares = np.sum(self._basis**2, axis=1) / self._basis.shape[1]
        hidden = (self._stacked.T * shares[self._owners]) @ self._stacked
        return np.asarray(np.linalg.inv((1 + 1e-6) * np.eye(self._p) - hidden))


def _orthonormal_rows(stack: Floats) -> Floats:
    """Orthonormalise the rows of each matrix in a stack (n, g, p)."""
    return np.ascontiguousarray(np.linalg.qr(stack.transpose(0, 2, 1))[0].transpose(0, 2, 1))


def _inverse_of_rest(matrix: Floats) -> Callable[[Floats], Floats]:
    """Factor I - matrix, which is overwritten, and return what solves it for rows (k, size)."""
    from scipy.linalg import solve_triangular

    if not matrix.size:
        return lambda right: right
    np.negative(matrix, out=matrix)
    matrix[np.diag_indices(len(matrix))] += 1 + _RIDGE
    lower = np.linalg.cholesky(matrix)

    def solve(right: Floats) -> Floats:
        # One vector at a time keeps SciPy's threads asleep, which would stall NumPy's.
        half = (solve_triangular(lower, row, lower=True, check_finite=False) for row in right)
        return np.array([solve_triangular(lower.T, row, check_finite=False) for row in half])

    return solve
