"""CR2 and its degrees of freedom for groups of entities.

See "Groups of entities" in docs/formulas.md. Group g's rows of the orthonormal regressors become
a_g = (I - H)_gg^(-1/2) x_g, and O_gh = a_g'(I - H)_gh a_h. Shapes: G groups, Q regressors,
p columns in the whole regression once the entities' own slopes are removed, and q contrasts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from pife._chunks import chunks
from pife._covariance.lanczos import times_inverse_root
from pife._covariance.satterthwaite import spread_of_blocks
from pife._covariance.units import members_of_units
from pife._estimators.projected.fit import SieveFit
from pife._estimators.projected.in_memory import ProjectedFit
from pife._estimators.regression import Regression, inverse_root
from pife._known.group import Group
from pife._progress import steps
from pife._typing import Floats, Ints

_FEW_ROWS = 20_000
_TOLERANCE_WITH_FEW_ROWS, _TOLERANCE = 1e-9, 1e-4


@dataclass(frozen=True)
class GroupLeverage:
    """The groups' adjusted `scores` (G, Q), and the degrees of freedom that go with them.

    `squares` (G, Q, Q) are the a_g'a_g, and a_g'H_gh a_h is `cross`[g] @ `solved`[h].T, where both
    are (G, Q, p). `root` is the fit's.
    """

    scores: Floats
    squares: Floats
    cross: Floats
    solved: Floats
    root: Floats

    @classmethod
    def of(cls, fit: Regression, clusters: Ints) -> GroupLeverage:
        """Adjust each of the clusters of a P-IFE fit by least squares."""
        mend = "Use correction='CR1'; or, if the rows fit in memory, pass data.compute()."
        panel = cast("SieveFit", fit).sample.in_memory("CR2 with clusters=", mend)
        fit, groups = cast("ProjectedFit", fit), members_of_units(clusters, fit.counted)
        size, n_known = len(fit.params), panel.shape[1] * fit.basis_rank
        tolerance = _TOLERANCE_WITH_FEW_ROWS if fit.nobs <= _FEW_ROWS else _TOLERANCE
        with panel.footprint.reserve(
            f"CR2 for {len(groups):,} clusters",
            copies=6 * size * max(map(len, groups)) / fit.n_entities,
            floats=4 * len(groups) * size * (n_known + 2 * size),
        ):
            parts = [_adjust(fit, members, tolerance) for members in steps(groups, "CR2")]
            scores, squares, cross, solved = map(np.array, zip(*parts, strict=True))
        return cls(scores=scores, squares=squares, cross=cross, solved=solved, root=fit.root)

    def each(self, contrasts: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each of contrasts (q, Q)."""
        return np.array([self.joint(contrast[None]) for contrast in contrasts])

    def joint(self, contrasts: Floats) -> float:
        """Return Pustejovsky and Tipton's, for a test of all of them."""
        targets = contrasts @ self.root
        targets /= np.linalg.norm(targets, axis=1, keepdims=True)
        own = self.squares - self.cross @ self.solved.transpose(0, 2, 1)
        # The contrasts are made uncorrelated, with an expected variance of one.
        targets = inverse_root(targets @ own.sum(axis=0) @ targets.T).T @ targets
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
    fit: ProjectedFit, members: Ints, tolerance: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return one group's part of each array in `GroupLeverage`."""
    group = Group.of(fit.absorber, members)
    rows, shape = group.pick(fit.rows), (-1, *group.own.layout.shape)
    x, errors = rows[:-1].reshape(len(fit.params), -1), rows[-1].ravel()

    def residuals(vectors: Floats) -> Floats:
        known = group.hat(vectors.reshape(shape)).reshape(vectors.shape)
        return np.asarray(vectors - known - vectors @ x.T @ x)

    adjusted = times_inverse_root(residuals, x, tolerance)
    cross, solved = (
        np.hstack([side.reshape(len(x), -1), adjusted @ x.T])
        for side in group.regress(adjusted.reshape(shape))
    )
    return adjusted @ errors, adjusted @ adjusted.T, cross, solved
