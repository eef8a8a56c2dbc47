"""The pass that sums a few groups' parts of the periods' normal equations, on a Dask frame.

Shapes: G groups, q vectors of Q regressors, T periods, and a basis that is stored in p columns.
See `_absorb.group_leverage` for what they are used for.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pife._absorb.group_leverage import passed_on
from pife._panel_ife.dask.rows import PartitionRows, Solution
from pife._panel_ife.dask.scan import DaskSample
from pife._panel_ife.dask.tasks import compute_merged
from pife._typing import Floats, Ints

# Each group's cross-products (G, q, p, T) and Gram matrices (G, T', p, p).
_Sums = tuple[Floats, Floats]


def passed_on_by_groups(
    sample: DaskSample, solution: Solution, vectors: Floats, groups: Sequence[Ints]
) -> Floats:
    """Return what each of the `groups` of entities passes on of each X v, (G, q)."""
    codes = np.full(sample.shape[0], -1)
    for code, members in enumerate(groups):
        codes[members] = code
    sums = compute_merged(sample.partitions.tasks(_group_sums, (solution, vectors, codes)), _add)
    assert sums is not None
    return np.array(
        [passed_on(solution.periods, cross, grams.view) for cross, grams in zip(*sums, strict=True)]
    )


def _group_sums(frame: pd.DataFrame, shared: tuple[Solution, Floats, Ints]) -> _Sums | None:
    solution, vectors, codes = shared
    part = PartitionRows(frame, solution.model)
    if part.is_empty:
        return None
    projected, (n_grams, p, _) = part.project(solution), solution.periods.inv_chols.shape
    values = (vectors @ projected.data.exog * projected.sqrt_weights).T
    of_rows, n_groups = codes[part.entities][part.entity], codes.max() + 1
    cross = np.zeros((n_groups, len(vectors), p, len(solution.model.spec.periods)))
    grams = np.zeros((n_groups, n_grams, p, p))
    for t, rows, basis in part.by_period():
        for code in np.setdiff1d(of_rows[rows], -1):
            members = np.flatnonzero(of_rows[rows] == code)
            of_group = basis.take(members)
            cross[code, :, :, t] = of_group.cross(values[rows][members]).T
            if t < n_grams:
                grams[code, t] = of_group.grams(projected.sqrt_weights[rows][members, None] ** 2)[0]
    return cross, grams


def _add(one: _Sums, other: _Sums) -> _Sums:
    return one[0] + other[0], one[1] + other[1]
