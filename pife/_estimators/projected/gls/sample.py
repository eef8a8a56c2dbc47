"""Take the paths for GLS out of a least-squares fit. Shapes as in `paths`; T periods.

Entities and periods that are fitted exactly say nothing of the coefficients or of Sigma, and are
left out.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

import numpy as np

from pife._estimators.projected.gls.balanced import FromRows
from pife._estimators.projected.gls.filling import Alike
from pife._estimators.projected.gls.gaps import WithGaps
from pife._estimators.projected.in_memory import ProjectedFit, Scored
from pife._known.own_slopes import OwnSlopes
from pife._known.projection import Projection
from pife._known.small_regressions import orthonormal
from pife._layout.grid import Grid
from pife._typing import Bools, Floats


def gather_paths(start: ProjectedFit) -> FromRows | WithGaps:
    """Rotate the projected rows to the directions in time that the known series leave."""
    layout, counted, periods = start.absorber.layout, start.counted, free_periods(start)
    cells = np.ix_(counted, periods)
    whole = counted.all() and periods.all()
    series = orthonormal(start.absorber.known.series[periods])
    turn = rotation(series)
    rows = np.empty((len(start.rows), int(counted.sum()), turn.shape[1]))
    for path, values in zip(rows, map(layout.dense, start.rows), strict=True):
        np.matmul(values if whole else values[cells], turn, out=path)
    if not layout.is_even and (gaps := layout.dense(layout.root_weights)[cells] == 0).any():
        return WithGaps(rows, basis_rows(start), Alike.group(_free_gaps(gaps, series)), turn)
    return FromRows(rows, None, rows.shape[1] - _across(start, 1).rank)


def free_periods(start: ProjectedFit) -> Bools:
    """Find the periods in which the basis leaves a counted entity a residual."""
    projection = start.absorber.projection
    layout = projection.layout
    return np.asarray(layout.sum_by_period(projection.free & layout.of_entities(start.counted)) > 0)


def rotation(series: Floats) -> Floats:
    """Return orthonormal directions (T, p) in time that are orthogonal to the series (T, j)."""
    return np.asarray(np.linalg.qr(series, mode="complete")[0][:, series.shape[1] :])


def basis_rows(start: ProjectedFit) -> Floats:
    """Return the basis at the counted entities, orthonormal under their weights; (N, L)."""
    across, counted = _across(start, 1), start.counted
    root = across.periods.roots[0]
    rows = across.basis.take(counted).times(root[:, root.any(axis=0)])
    # The ridge in `filling` needs columns that are orthonormal to the last digit.
    return np.asarray(np.linalg.qr(rows * across.layout.root_weights[counted])[0])


def as_balanced(start: ProjectedFit, rows: Floats, n_held: int) -> Scored:
    """Take whitened paths as a balanced panel, in which an entity has its rows' mean leverage."""
    layout, leverage = start.absorber.layout, start.absorber.leverage
    if not layout.is_even:
        periods = layout.of_periods(free_periods(start)) & layout.observed
        sums, counts = layout.sum_by_entity(leverage * periods), layout.sum_by_entity(periods)
        leverage = (sums / np.maximum(counts, 1))[:, None]
    if not start.counted.all():
        every = np.zeros((len(rows), layout.n_entities, rows.shape[2]))
        every[:, start.counted] = rows
        rows = every
    return Scored(rows, _across(start, rows.shape[2]), leverage, n_held + rows.size)


def _across(start: ProjectedFit, n_periods: int) -> Projection:
    """Return the projection that every period would have if there were no gaps."""
    projection = start.absorber.projection
    weights = projection.layout.entity_weights * start.counted
    grid = Grid.of(np.sqrt(weights)[:, None], n_periods)
    if projection.layout.is_even and start.counted.all():
        return Projection.on(projection.basis, grid, projection.periods)
    return Projection.build(projection.basis, grid)


def _free_gaps(gaps: Bools, series: Floats) -> Bools:
    """Unmark those of the gaps (N, T) that an entity's own slopes would fill exactly.

    That happens where the `series` (T, j) lose rank over the periods that the entity has.
    """
    from scipy.linalg import qr

    ranks = OwnSlopes.build(Grid.of(1.0 - gaps, len(series)), series).ranks
    for entity in np.flatnonzero(ranks < series.shape[1]):
        unseen = np.linalg.svd(series[~gaps[entity]])[2][ranks[entity] :]
        periods = np.flatnonzero(gaps[entity])
        pivots = qr(unseen @ series[periods].T, pivoting=True)[2]
        gaps[entity, periods[pivots[: len(unseen)]]] = False
    return gaps
