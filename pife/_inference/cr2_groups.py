"""CR2 and its degrees of freedom for groups of entities.

See "Groups of entities" in docs/formulas.md. Group g's rows of the orthonormal regressors become
a_g = (I - H)_gg^(-1/2) x_g, and O_gh = a_g'(I - H)_gh a_h. Shapes: G groups, Q regressors,
p columns in the whole regression once the entities' own slopes are removed, and q contrasts.

One group's block of the known part's hat matrix, applied without being formed.

Shapes: r vectors on the group's rows; T periods, and a basis of rank L.

Multiply by the inverse root of a matrix that can only be applied, by block Lanczos.

Shapes: r vectors of length n, and m directions in their Krylov space.

See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from pife._absorb.absorber import Absorber
from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.projection import EXACT_FIT, PeriodCholeskys, Projection
from pife._inference.clusters import members_of_units
from pife._inference.satterthwaite import spread_of_blocks
from pife._layout.base import Move
from pife._layout.choose import take_entities
from pife._memory import chunks, require_memory
from pife._panel_ife.estimator import InMemoryFit, PanelIFEFit
from pife._progress import steps
from pife._regression.least_squares import Regression, inverse_cholesky
from pife._typing import Floats, Ints

_FEW_ROWS = 20_000
_TOLERANCE_WITH_FEW_ROWS, _TOLERANCE = 1e-9, 1e-4


@dataclass(frozen=True)
class GroupLeverage:
    """The groups' adjusted `scores` (G, Q), and the degrees of freedom that go with them.

    `squares` (G, Q, Q) are the a_g'a_g, and a_g'H_gh a_h is `cross`[g] @ `solved`[h].T, where both
    are (G, Q, p). `inv_chol` is the fit's.
    """

    scores: Floats
    squares: Floats
    cross: Floats
    solved: Floats
    inv_chol: Floats

    @classmethod
    def of(cls, fit: Regression, clusters: Ints) -> GroupLeverage:
        """Adjust each of the clusters of a P-IFE fit by least squares."""
        fix = "Use correction='CR1'; or, if the rows fit in memory, pass data.compute()."
        panel = cast("PanelIFEFit", fit).sample.in_memory("CR2 with clusters=", fix)
        fit, groups = cast("InMemoryFit", fit), members_of_units(clusters, fit.has_residuals)
        size, n_absorbed = len(fit.params), panel.shape[1] * fit.basis_rank
        tolerance = _TOLERANCE_WITH_FEW_ROWS if fit.nobs <= _FEW_ROWS else _TOLERANCE
        with panel.memory.reserve(
            f"CR2 for {len(groups):,} clusters",
            copies=6 * size * max(map(len, groups)) / fit.n_entities,
            floats=4 * len(groups) * size * (n_absorbed + 2 * size),
        ):
            parts = [_adjust(fit, members, tolerance) for members in steps(groups, "CR2")]
            scores, squares, cross, solved = map(np.array, zip(*parts, strict=True))
        return cls(
            scores=scores, squares=squares, cross=cross, solved=solved, inv_chol=fit.inv_chol
        )

    def each(self, contrasts: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each of contrasts (q, Q)."""
        return np.array([self.joint(contrast[None]) for contrast in contrasts])

    def joint(self, contrasts: Floats) -> float:
        """Return Pustejovsky and Tipton's, for a test of all of them."""
        targets = contrasts @ self.inv_chol
        targets /= np.linalg.norm(targets, axis=1, keepdims=True)
        own = self.squares - self.cross @ self.solved.transpose(0, 2, 1)
        # The contrasts are made uncorrelated, with an expected variance of one.
        targets = inverse_cholesky(targets @ own.sum(axis=0) @ targets.T).T @ targets
        cross, solved = targets @ self.cross, targets @ self.solved
        n_groups, size, _ = cross.shape
        total = 0.0
        for some in chunks(n_groups, n_groups * size**2 // 4):
            blocks = -np.tensordot(cross[some], solved, (2, 2)).transpose(0, 2, 1, 3)
            groups = np.arange(n_groups)[some]
            blocks[groups - some.start, groups] = targets @ own[some] @ targets.T
            total += spread_of_blocks(blocks).sum()
        return float(size * (size + 1) / total)


def _adjust(
    fit: InMemoryFit, members: Ints, tolerance: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return one group's part of each array in `GroupLeverage`."""
    group = Group.of(fit.absorber, members)
    rows, shape = group.pick(fit.rows), (-1, *group.entity_slopes.layout.shape)
    x, errors = rows[:-1].reshape(len(fit.params), -1), rows[-1].ravel()

    def residuals(vectors: Floats) -> Floats:
        effects = group.hat(vectors.reshape(shape)).reshape(vectors.shape)
        return np.asarray(vectors - effects - vectors @ x.T @ x)

    adjusted = times_inverse_sqrt(residuals, x, tolerance)
    cross, solved = (
        np.hstack([side.reshape(len(x), -1), adjusted @ x.T])
        for side in group.regress(adjusted.reshape(shape))
    )
    return adjusted @ errors, adjusted @ adjusted.T, cross, solved


@dataclass(frozen=True)
class Group:
    """Some entities of the `whole` sample, in a layout of their own `periods`.

    `pick` takes their values from the sample's. Their own slopes are left out of the hat matrix,
    as no other group shares them.
    """

    whole: Absorber
    entity_slopes: EntitySlopes
    projection: Projection
    periods: Ints
    pick: Move

    @classmethod
    def of(cls, whole: Absorber, members: Ints) -> Group:
        """Take entities that have residuals."""
        layout, pick, periods = take_entities(whole.layout, members)
        inv_chols = whole.projection.periods
        if len(inv_chols.inv_chols) > 1:
            inv_chols = PeriodCholeskys(inv_chols.inv_chols[periods], inv_chols.ranks[periods])
        return cls(
            whole=whole,
            entity_slopes=EntitySlopes(
                layout,
                whole.effects.observed_factors[periods],
                whole.entity_slopes.inv_chols[members],
            ),
            projection=Projection.on(whole.effects.basis.take(members), layout, inv_chols),
            periods=periods,
            pick=pick,
        )

    def regress(self, rows: Floats) -> tuple[Floats, Floats]:
        """Regress on the known part rows (r, ...) that are zero outside the group.

        Returns both sides of the normal equations in the periods' coordinates, each (r, T, L):
        the cross-products and the solution.
        """
        whole = self.whole
        cross = np.zeros((len(rows), whole.layout.n_periods, whole.effects.basis.rank))
        for found, values in zip(cross, rows, strict=True):
            found[self.periods] = self.projection.coordinates(self._less_own_slopes(values.copy()))
        if whole.solver is None:
            return cross, cross
        return cross, whole.solver.solve(cross, np.linalg.norm(rows.reshape(len(rows), -1), axis=1))

    def hat(self, rows: Floats) -> Floats:
        """Return that regression's fit in the group's rows."""
        coefficients = self.projection.periods.coefficients(self.regress(rows)[1][:, self.periods])
        return np.array([self._less_own_slopes(self.projection.fitted(c)) for c in coefficients])

    def _less_own_slopes(self, values: Floats) -> Floats:
        self.entity_slopes.remove(values, precisely=True)
        return values


# A new direction that is shorter than this is rounding.
_NEGLIGIBLE = 1e-10
# Each trial of convergence costs an eigendecomposition, so the space must grow by this first.
_GROWTH = 1.25


def times_inverse_sqrt(
    apply: Callable[[Floats], Floats], vectors: Floats, tolerance: float
) -> Floats:
    """Return v M^(-1/2) for vectors (r, n) of length up to one; `apply` multiplies by M.

    M is symmetric with eigenvalues from zero to one, and the inverse is the generalised one.
    The relative `tolerance` is in M's own norm. At worst the space fills up, which is exact.
    """
    new = space = _directions(vectors)
    start, enough = vectors @ space.T, tolerance * np.linalg.norm(vectors)
    matrix: Floats = np.zeros((0, 0))
    found: Floats = np.zeros((len(vectors), 0))
    while len(new):
        product = apply(new)
        along = product @ space.T
        matrix = np.pad(matrix, (0, len(new)))
        matrix[-len(new) :], matrix[:, -len(new) :] = along, along.T
        new = _directions(product - along @ space)
        # Short directions were stretched, and their rounding with them.
        new = _directions(new - new @ space.T @ space)
        if not len(new) or len(space) >= _GROWTH * found.shape[1]:
            earlier, found = found, start @ _inverse_sqrt(matrix)[: start.shape[1]]
            change = found - np.pad(earlier, [(0, 0), (0, len(space) - earlier.shape[1])])
            if earlier.size and np.vdot(change @ matrix, change) < enough**2:
                break
        require_memory(
            2 * (space.size + new.size), "CR2 for these clusters", "Use cov_type='jackknife'."
        )
        space = np.vstack([space, new])
    return np.asarray(found @ space)


def _directions(vectors: Floats) -> Floats:
    """Return orthonormal rows that span the vectors. Cells that are zero in all stay zero."""
    if not len(vectors):
        return vectors
    _, lengths, turn = np.linalg.svd(np.linalg.qr(vectors.T, mode="r"), full_matrices=False)
    kept = lengths > _NEGLIGIBLE
    return np.asarray(turn[kept] / lengths[kept, None] @ vectors)


def _inverse_sqrt(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    values[values < EXACT_FIT] = np.inf
    return np.asarray(vectors / np.sqrt(values) @ vectors.T)
