"""Turn a least-squares P-IFE fit into one by GLS. Shapes as in `paths`; T periods.

See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pife._estimators.moments import Moments
from pife._estimators.projected.gls.allowance import Allowance, crowding
from pife._estimators.projected.gls.balanced import FromRows, quickest_to_refit, uses_sums
from pife._estimators.projected.gls.checks import check_sample
from pife._estimators.projected.gls.gaps import WithGaps
from pife._estimators.projected.gls.outcome import doubt_of_outcome
from pife._estimators.projected.gls.refits import Refits
from pife._estimators.projected.gls.sample import as_balanced, basis_rows, gather_paths
from pife._estimators.projected.gls.shrinkage import Sigma
from pife._estimators.projected.in_memory import ProjectedFit, Scored
from pife._estimators.regression import combine, cross_products, least_squares

# Below this ratio of periods to entities, the widening is too small to be worth any refits.
_LITTLE_CROWDING = 0.05


@dataclass(frozen=True)
class GlsFit(ProjectedFit):
    """A fit by GLS, whose `root` and `moments` are those of the `whitened` paths.

    Those are scaled to have the plain residuals' sum of squares. The last of `rows` holds the
    plain residuals, and `common` the effects that least squares gives at these coefficients.
    """

    start: ProjectedFit
    paths: FromRows | WithGaps
    sigma: Sigma
    whitened: Scored

    @property
    def scored(self) -> Scored:
        return self.whitened

    @property
    def explained_ss(self) -> float:
        return self.start.explained_ss + self.start.resid_ss - self.resid_ss

    @cached_property
    def allowance(self) -> Allowance:
        """What the estimated weights cost."""
        if self.paths.rows.shape[2] == 1:
            # One direction in time has no weights to estimate.
            return Allowance.uniform(1.0, len(self.params))
        # An entity informs an entry of Sigma only if it shows both periods.
        share = crowding(self.whitened.rows[-1]) / self.paths.share_shown**2
        if share < _LITTLE_CROWDING:
            return Allowance.uniform((1 - share) ** -3, len(self.params))
        return self.refits().allowance()

    @cached_property
    def doubt(self) -> str | None:
        """What in the outcome may mislead GLS."""
        return doubt_of_outcome(self.sample)

    def refits(self) -> Refits:
        """Prepare to leave out entities, which are numbered among the `counted`."""
        paths, turn = self.paths, np.linalg.solve(self.root, self.start.root)
        whitened = self.whitened.rows[:, self.counted]
        if isinstance(paths, WithGaps):
            return Refits(paths, self.sigma, paths.basis, whitened, turn)
        basis = basis_rows(self.start)
        return Refits(
            quickest_to_refit(paths.rows, basis, paths.m), self.sigma, basis, whitened, turn
        )


def fit_gls(start: ProjectedFit, sigma: Sigma | None = None) -> GlsFit:
    """Take the steps from least squares; or, for a test, one step under a given `sigma`."""
    check_sample(start)
    with _memory(start):
        return _fit(start, sigma)


def _memory(start: ProjectedFit) -> AbstractContextManager[None]:
    """Reserve what the fit and its refits hold at most. Each gap costs a whole path."""
    k, (n_entities, n_periods) = len(start.rows), start.sample.shape
    n_gaps = n_entities * n_periods - start.nobs
    sums = (k * n_periods) ** 2 if not n_gaps and uses_sums(k, n_entities, n_periods) else 0
    footprint = replace(start.sample.footprint, mend="Use fewer periods, or method='ols'.")
    return footprint.reserve(
        "GLS",
        copies=k + 2,
        grids=(8 if n_gaps else 4) * k,
        floats=5 * n_gaps * n_periods
        + 10 * n_periods**2
        + 5 * n_entities * start.basis_rank
        + sums,
    )


def _fit(start: ProjectedFit, sigma: Sigma | None) -> GlsFit:
    paths = gather_paths(start)
    sigma = sigma or paths.estimate().sigma
    rows = sigma.whiten(paths.rows)
    if isinstance(paths, WithGaps):
        rows = paths.filler(sigma).residuals(rows)
    shift, root = least_squares(rows, cross_products(rows))

    plain = start.rows.copy()
    plain[-1] = combine(plain, shift)
    scale = np.linalg.norm(plain[-1]) / (np.linalg.norm(rows[-1]) or 1)
    rows[-1] *= scale
    params = start.params + start.root @ shift
    whitened = as_balanced(start, rows, n_held=paths.rows.size + plain.size)
    changes: dict[str, Any] = {
        "params": params,
        "root": start.root @ root / (scale or 1),
        "moments": Moments.from_rows(whitened.projection.layout, whitened.rows, whitened.leverage),
        "rows": plain,
        "common": start.absorber.remove(combine(start.sample.data, params)),
    }
    kept = {field.name: getattr(start, field.name) for field in fields(start)}
    return GlsFit(**kept | changes, start=start, paths=paths, sigma=sigma, whitened=whitened)
