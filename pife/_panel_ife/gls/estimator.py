"""Turn a least-squares P-IFE fit into one by GLS. Shapes as in `paths`; T periods.

Take the paths for GLS out of a least-squares fit. Shapes as in `paths`; T periods.

Entities and periods that are fitted exactly say nothing of the coefficients or of Sigma, and are
left out.

See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.projection import Projection
from pife._absorb.small_regressions import orthonormal
from pife._layout.grid import Grid
from pife._panel_ife.fit import InMemoryFit
from pife._panel_ife.gls.checks import check_sample, doubt_of_outcome
from pife._panel_ife.gls.paths import FromRows, quickest_to_refit, uses_sums
from pife._panel_ife.gls.shrinkage import Sigma
from pife._panel_ife.gls.unbalanced import Alike, UnbalancedPaths
from pife._panel_ife.gls.variance_inflation import Refits, VarianceInflation, periods_per_entity
from pife._regression.hat_matrix import HatMatrixInMemory
from pife._regression.least_squares import least_squares
from pife._regression.moments import Moments
from pife._regression.regression import Assumption, FittedRows
from pife._sample.regression_data import (
    RegressionData,
)
from pife._typing import Bools, Floats

# Below this ratio of periods to entities, the widening is too small to be worth any refits.
_FEW_PERIODS_PER_ENTITY = 0.05


@dataclass(frozen=True)
class GlsFit(InMemoryFit):
    """A fit by GLS, whose `inv_chol` and `moments` are those of the `whitened` paths.

    Those are scaled to have the plain residuals' sum of squares. The last of `rows` holds the
    plain residuals, and `common` the effects that least squares gives at these coefficients.
    """

    satisfies = Assumption.ESTIMATED_WEIGHTS

    start: InMemoryFit
    paths: FromRows | UnbalancedPaths
    sigma: Sigma
    whitened: FittedRows
    whitened_hat_matrix: HatMatrixInMemory

    @property
    def hat_matrix(self) -> HatMatrixInMemory:
        return self.whitened_hat_matrix

    @property
    def explained_ss(self) -> float:
        return self.start.explained_ss + self.start.resid_ss - self.resid_ss

    @cached_property
    def variance_inflation(self) -> VarianceInflation:
        """What the estimated weights cost."""
        if self.paths.rows.shape[2] == 1:
            # One direction in time has no weights to estimate.
            return VarianceInflation.uniform(1.0, len(self.params))
        # An entity informs an entry of Sigma only if it shows both periods.
        share = periods_per_entity(self.whitened.resid) / self.paths.share_shown**2
        if share < _FEW_PERIODS_PER_ENTITY:
            return VarianceInflation.uniform((1 - share) ** -3, len(self.params))
        return self.refits().variance_inflation()

    @cached_property
    def doubt(self) -> str | None:
        """What in the outcome may mislead GLS."""
        return doubt_of_outcome(self.sample)

    def refits(self) -> Refits:
        """Prepare to leave out entities, which are numbered among the `has_residuals`."""
        paths, turn = self.paths, np.linalg.solve(self.inv_chol, self.start.inv_chol)
        whitened = self.whitened.array[:, self.has_residuals]
        if isinstance(paths, UnbalancedPaths):
            return Refits(paths, self.sigma, paths.basis, whitened, turn)
        basis = basis_rows(self.start)
        return Refits(
            quickest_to_refit(paths.rows, basis, paths.m), self.sigma, basis, whitened, turn
        )


def fit_gls(start: InMemoryFit, sigma: Sigma | None = None) -> GlsFit:
    """Take the steps from least squares; or, for a test, one step under a given `sigma`."""
    check_sample(start)
    with _memory(start):
        return _fit(start, sigma)


def _memory(start: InMemoryFit) -> AbstractContextManager[None]:
    """Reserve what the fit and its refits hold at most. Each gap costs a whole path."""
    k, (n_entities, n_periods) = len(start.rows.array), start.sample.shape
    n_gaps = n_entities * n_periods - start.nobs
    sums = (k * n_periods) ** 2 if not n_gaps and uses_sums(k, n_entities, n_periods) else 0
    memory = replace(start.sample.memory, fix="Use fewer periods, or method='ols'.")
    return memory.reserve(
        "GLS",
        copies=k + 2,
        grids=(8 if n_gaps else 4) * k,
        floats=5 * n_gaps * n_periods
        + 10 * n_periods**2
        + 5 * n_entities * start.basis_rank
        + sums,
    )


def _fit(start: InMemoryFit, sigma: Sigma | None) -> GlsFit:
    paths = gather_paths(start)
    sigma = sigma or paths.estimate().sigma
    rows = sigma.whiten(paths.rows)
    if isinstance(paths, UnbalancedPaths):
        rows = paths.filler(sigma).residuals(rows)
    data = RegressionData(rows)
    step = least_squares(data)

    plain = RegressionData(start.rows.array.copy())
    plain.endog[...] = plain.resid(step.params)
    scale = np.linalg.norm(plain.endog) / (np.linalg.norm(data.endog) or 1)
    data.endog[...] *= scale
    params = start.params + start.inv_chol @ step.params
    whitened, hat_matrix = as_balanced(start, rows, n_held=paths.rows.size + plain.array.size)
    changes: dict[str, Any] = {
        "params": params,
        "inv_chol": start.inv_chol @ step.inv_chol / (scale or 1),
        "moments": Moments.from_rows(whitened.layout, whitened.array, hat_matrix.leverage),
        "stored_rows": FittedRows(plain.array, start.rows.layout),
        "fitted_effects": start.absorber.remove(start.sample.data.resid(params)),
    }
    return GlsFit(
        **start.as_keywords() | changes,
        start=start,
        paths=paths,
        sigma=sigma,
        whitened=whitened,
        whitened_hat_matrix=hat_matrix,
    )


def gather_paths(start: InMemoryFit) -> FromRows | UnbalancedPaths:
    """Rotate the projected rows to the directions in time that the known series leave."""
    layout, has_residuals, periods = start.absorber.layout, start.has_residuals, free_periods(start)
    cells = np.ix_(has_residuals, periods)
    whole = has_residuals.all() and periods.all()
    observed_factors = orthonormal(start.absorber.effects.observed_factors[periods])
    turn = rotation(observed_factors)
    rows = np.empty((len(start.rows.array), int(has_residuals.sum()), turn.shape[1]))
    for path, values in zip(rows, map(layout.dense, start.rows.array), strict=True):
        np.matmul(values if whole else values[cells], turn, out=path)
    if (
        not layout.has_identical_periods
        and (gaps := layout.dense(layout.sqrt_weights)[cells] == 0).any()
    ):
        return UnbalancedPaths(
            rows, basis_rows(start), Alike.group(_free_gaps(gaps, observed_factors)), turn
        )
    return FromRows(rows, None, rows.shape[1] - _across(start, 1).rank)


def free_periods(start: InMemoryFit) -> Bools:
    """Find the periods in which the basis leaves a counted entity a residual."""
    projection = start.absorber.projection
    layout = projection.layout
    return np.asarray(
        layout.sum_by_period(projection.has_residual & layout.of_entities(start.has_residuals)) > 0
    )


def rotation(observed_factors: Floats) -> Floats:
    """Return orthonormal directions (T, p) in time that are orthogonal to the series (T, j)."""
    return np.asarray(
        np.linalg.qr(observed_factors, mode="complete")[0][:, observed_factors.shape[1] :]
    )


def basis_rows(start: InMemoryFit) -> Floats:
    """Return the basis at the counted entities, orthonormal under their weights; (N, L)."""
    across, has_residuals = _across(start, 1), start.has_residuals
    inv_chol = across.periods.inv_chols[0]
    rows = across.basis.take(has_residuals).times(inv_chol[:, inv_chol.any(axis=0)])
    # The ridge in `filling` needs columns that are orthonormal to the last digit.
    return np.asarray(np.linalg.qr(rows * across.layout.sqrt_weights[has_residuals])[0])


def as_balanced(
    start: InMemoryFit, rows: Floats, n_held: int
) -> tuple[FittedRows, HatMatrixInMemory]:
    """Take whitened paths as a balanced panel, in which an entity has its rows' mean leverage."""
    layout, leverage = start.absorber.layout, start.absorber.leverage
    if not layout.has_identical_periods:
        periods = layout.of_periods(free_periods(start)) & layout.observed
        sums, counts = layout.sum_by_entity(leverage * periods), layout.sum_by_entity(periods)
        leverage = (sums / np.maximum(counts, 1))[:, None]
    if not start.has_residuals.all():
        every = np.zeros((len(rows), layout.n_entities, rows.shape[2]))
        every[:, start.has_residuals] = rows
        rows = every
    projection = _across(start, rows.shape[2])
    whitened = FittedRows(rows, projection.layout)
    return whitened, HatMatrixInMemory(
        sample=start.sample,
        basis_rank=start.basis_rank,
        exog=whitened.exog,
        projection=projection,
        leverage=leverage,
        n_extra_floats=n_held + rows.size,
    )


def _across(start: InMemoryFit, n_periods: int) -> Projection:
    """Return the projection that every period would have if there were no gaps."""
    projection = start.absorber.projection
    weights = projection.layout.entity_weights * start.has_residuals
    grid = Grid.of(np.sqrt(weights)[:, None], n_periods)
    if projection.layout.has_identical_periods and start.has_residuals.all():
        return Projection.from_choleskys(projection.basis, grid, projection.periods)
    return Projection.build(projection.basis, grid)


def _free_gaps(gaps: Bools, observed_factors: Floats) -> Bools:
    """Unmark those of the gaps (N, T) that an entity's own slopes would fill exactly.

    That happens where the `observed_factors` (T, j) lose rank over the periods that the entity has.
    """
    from scipy.linalg import qr

    ranks = EntitySlopes.build(Grid.of(1.0 - gaps, len(observed_factors)), observed_factors).ranks
    for entity in np.flatnonzero(ranks < observed_factors.shape[1]):
        unseen = np.linalg.svd(observed_factors[~gaps[entity]])[2][ranks[entity] :]
        periods = np.flatnonzero(gaps[entity])
        pivots = qr(unseen @ observed_factors[periods].T, pivoting=True)[2]
        gaps[entity, periods[pivots[: len(unseen)]]] = False
    return gaps
