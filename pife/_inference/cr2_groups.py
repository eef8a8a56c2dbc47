"""CR2 and its degrees of freedom when each cluster is a group of entities.

The formulas are those of `cr2`. With X the orthonormal regressors and H the hat matrix, group g has

    a_g = (I - H_gg)^(-1/2) X_g,    the score a_g'e_g,    and O_gh = a_g'(I - H)_gh a_h.

Entities in one group share each period's basis, so H_gg has no shortcut, and it can have thousands
of rows. It is never formed: the block Lanczos method finds a_g from products of H_gg with a few
vectors, and each product is one regression on the absorbed effects.

Shapes: G groups, Q regressors, T periods, a basis of rank L, p = T L + Q, and q contrasts.
See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import Absorber
from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.projection import EXACT_FIT, Projection
from pife._inference.clusters import cluster_members
from pife._inference.satterthwaite import wishart_variance
from pife._layout.base import Rearrangement
from pife._layout.choose import take_entities
from pife._memory import chunks, require_memory
from pife._progress import steps
from pife._regression.hat_matrix import WithHatMatrix
from pife._regression.least_squares import inverse_cholesky
from pife._regression.regression import FittedRows
from pife._typing import Floats, Ints

_FEW_ROWS = 20_000
_TOLERANCE_WITH_FEW_ROWS, _TOLERANCE = 1e-9, 1e-4
# A new Lanczos vector that is shorter than this is rounding error.
_NEGLIGIBLE = 1e-10
# Each test of convergence costs an eigendecomposition, so the Krylov space must grow by this first.
_GROWTH = 1.25


@dataclass(frozen=True)
class GroupCR2:
    """The groups' corrected scores, and what their degrees of freedom need.

    Attributes
    ----------
    scores : (G, Q)
        The a_g'e_g.
    squares : (G, Q, Q)
        The a_g'a_g.
    cross, solved : (G, Q, p)
        The right-hand side and the solution of the normal equations when a_g is regressed on the
        whole design, so that a_g'H_gh a_h is ``cross[g] @ solved[h].T``.
    inv_chol : (Q, Q)
        That of the fit.
    """

    scores: Floats
    squares: Floats
    cross: Floats
    solved: Floats
    inv_chol: Floats

    @classmethod
    def of(cls, fit: WithHatMatrix, clusters: Ints | None) -> GroupCR2:
        """Compute each group's a_g, and keep the sums that involve it."""
        hat = fit.hat_matrix
        fix = "Use correction='CR1'; or, if the rows fit in memory, pass data.compute()."
        panel = hat.sample.in_memory("CR2 with clusters=", fix)
        assert hat.absorber is not None
        groups = cluster_members(clusters, fit.has_residuals)
        size, n_absorbed = len(fit.params), panel.shape[1] * hat.basis_rank
        tolerance = _TOLERANCE_WITH_FEW_ROWS if fit.nobs <= _FEW_ROWS else _TOLERANCE
        with panel.memory.reserve(
            f"CR2 for {len(groups):,} clusters",
            copies=6 * size * max(map(len, groups)) / fit.n_entities,
            floats=4 * len(groups) * size * (n_absorbed + 2 * size),
        ):
            parts = [
                _correct_group(_Group.of(hat.absorber, members), fit.rows, tolerance)
                for members in steps(groups, "CR2")
            ]
            scores, squares, cross, solved = map(np.array, zip(*parts, strict=True))
        return cls(scores, squares, cross, solved, fit.inv_chol)

    def each(self, contrasts: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each of contrasts (q, Q)."""
        return np.array([self.joint(contrast[None]) for contrast in contrasts])

    def joint(self, contrasts: Floats) -> float:
        """Return Pustejovsky and Tipton's degrees of freedom for a test of all the contrasts."""
        c = contrasts @ self.inv_chol
        c /= np.linalg.norm(c, axis=1, keepdims=True)
        diagonal = self.squares - self.cross @ self.solved.transpose(0, 2, 1)
        # The contrasts are made uncorrelated, with an expected variance of one.
        c = inverse_cholesky(c @ diagonal.sum(axis=0) @ c.T).T @ c
        cross, solved = c @ self.cross, c @ self.solved
        n_groups, size, _ = cross.shape
        total = 0.0
        for some in chunks(n_groups, n_groups * size**2 // 4):
            o = -np.tensordot(cross[some], solved, (2, 2)).transpose(0, 2, 1, 3)
            groups = np.arange(n_groups)[some]
            o[groups - some.start, groups] = c @ diagonal[some] @ c.T
            total += wishart_variance(o).sum()
        return float(size * (size + 1) / total)


def _correct_group(
    group: _Group, fitted: FittedRows, tolerance: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return one group's entry in each of the first four arrays of `GroupCR2`."""
    rows = FittedRows(group.pick(fitted.array), group.entity_slopes.layout)
    x, shape = rows.exog.reshape(len(rows.exog), -1), (-1, *rows.layout.shape)

    def times_i_minus_h(vectors: Floats) -> Floats:
        absorbed = group.times_hat(vectors.reshape(shape)).reshape(vectors.shape)
        return np.asarray(vectors - absorbed - vectors @ x.T @ x)

    a = _times_inverse_sqrt(times_i_minus_h, x, tolerance)
    cross, solved = (
        np.hstack([side.reshape(len(x), -1), a @ x.T]) for side in group.regress(a.reshape(shape))
    )
    return a @ rows.resid.ravel(), a @ a.T, cross, solved


@dataclass(frozen=True)
class _Group:
    """One group's block of the hat matrix of the absorbed effects.

    The group has a layout of its own, over the `periods` in which it has rows, and `pick` takes
    its values from those of the `whole` sample. Its entity-specific slopes are left out of the hat
    matrix, since no other group shares them and the residuals are orthogonal to them.
    """

    whole: Absorber
    entity_slopes: EntitySlopes
    projection: Projection
    periods: Ints
    pick: Rearrangement

    @classmethod
    def of(cls, whole: Absorber, members: Ints) -> _Group:
        """Take the group of these entities, none of which is a singleton."""
        layout, pick, periods = take_entities(whole.layout, members)
        choleskys = whole.projection.periods.take(periods)
        observed = whole.effects.observed_factors[periods]
        return cls(
            whole=whole,
            entity_slopes=EntitySlopes(layout, observed, whole.entity_slopes.inv_chols[members]),
            projection=Projection.from_choleskys(
                whole.effects.basis.take(members), layout, choleskys
            ),
            periods=periods,
            pick=pick,
        )

    def regress(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Regress vectors (r, ...), which are zero outside the group, on the absorbed effects.

        Returns the right-hand side and the solution of the reduced normal equations, (r, T, L).
        """
        whole = self.whole
        cross = np.zeros((len(vectors), whole.layout.n_periods, whole.effects.basis.rank))
        for found, values in zip(cross, vectors, strict=True):
            found[self.periods] = self.projection.coordinates(self._less_slopes(values.copy()))
        if whole.solver is None:
            return cross, cross
        norms = np.linalg.norm(vectors.reshape(len(vectors), -1), axis=1)
        return cross, whole.solver.solve(cross, norms)

    def times_hat(self, vectors: Floats) -> Floats:
        """Return the fitted values of that regression in the group's rows."""
        solution = self.regress(vectors)[1][:, self.periods]
        coefficients = self.projection.periods.coefficients(solution)
        return np.array([self._less_slopes(self.projection.fitted(c)) for c in coefficients])

    def _less_slopes(self, values: Floats) -> Floats:
        self.entity_slopes.remove(values, refine=True)
        return values


def _times_inverse_sqrt(
    multiply: Callable[[Floats], Floats], vectors: Floats, tolerance: float
) -> Floats:
    """Return v M^(-1/2) for each row v of vectors (r, n), by the block Lanczos method.

    M is symmetric with eigenvalues from zero to one, and is known only through `multiply`. The
    inverse is the generalised one, and the vectors are at most of unit length. The method builds
    an orthonormal basis K of the Krylov space of v, v M, v M^2 and so on, and approximates the
    answer by v K' (K M K')^(-1/2) K. It stops when that changes by less than the relative
    `tolerance` in the norm of M, or when the space stops growing, which makes it exact.
    """
    new = krylov = _orthonormal_rows(vectors)
    start, enough = vectors @ krylov.T, tolerance * np.linalg.norm(vectors)
    projected: Floats = np.zeros((0, 0))
    found: Floats = np.zeros((len(vectors), 0))
    while len(new):
        product = multiply(new)
        inner = product @ krylov.T
        projected = np.pad(projected, (0, len(new)))
        projected[-len(new) :], projected[:, -len(new) :] = inner, inner.T
        new = _orthonormal_rows(product - inner @ krylov)
        # Normalising a short vector magnifies its rounding error, so orthogonalise again.
        new = _orthonormal_rows(new - new @ krylov.T @ krylov)
        if not len(new) or len(krylov) >= _GROWTH * found.shape[1]:
            earlier, found = found, start @ _inverse_sqrt(projected)[: start.shape[1]]
            change = found - np.pad(earlier, [(0, 0), (0, len(krylov) - earlier.shape[1])])
            if earlier.size and np.vdot(change @ projected, change) < enough**2:
                break
        require_memory(
            2 * (krylov.size + new.size), "CR2 for these clusters", "Use cov_type='jackknife'."
        )
        krylov = np.vstack([krylov, new])
    return np.asarray(found @ krylov)


def _orthonormal_rows(vectors: Floats) -> Floats:
    """Return orthonormal rows that span the vectors. Cells that are zero in all stay zero."""
    if not len(vectors):
        return vectors
    _, lengths, rotation = np.linalg.svd(np.linalg.qr(vectors.T, mode="r"), full_matrices=False)
    kept = lengths > _NEGLIGIBLE
    return np.asarray(rotation[kept] / lengths[kept, None] @ vectors)


def _inverse_sqrt(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    values[values < EXACT_FIT] = np.inf
    return np.asarray(vectors / np.sqrt(values) @ vectors.T)
