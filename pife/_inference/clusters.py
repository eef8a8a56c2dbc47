"""The units that a covariance takes as independent: entities, or clusters of them.

Only the `has_residuals` entities (N,), which have residuals, make up the G units.
"""

import numpy as np
import pandas as pd

from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError


def number_units(clusters: Ints | None, has_residuals: Bools) -> Ints:
    """Give the `has_residuals` entities, or their clusters, numbers from 0 to G - 1."""
    units = (
        np.arange(has_residuals.sum())
        if clusters is None
        else pd.factorize(clusters[has_residuals])[0]
    )
    if units.max(initial=0) == 0:
        raise IdentificationError(
            "All the entities that have residuals are in one group. Give at least two entities "
            "or clusters, and better 30 or more."
        )
    return units


def members_of_units(clusters: Ints | None, has_residuals: Bools) -> list[Ints]:
    """List the positions, among all entities, of each unit's members."""
    units = number_units(clusters, has_residuals)
    in_order = np.flatnonzero(has_residuals)[np.argsort(units, kind="stable")]
    return np.split(in_order, np.cumsum(np.bincount(units))[:-1])


def sum_by_cluster(values: Floats, clusters: Ints | None, has_residuals: Bools) -> Floats:
    """Sum per-entity values (N, ...) within the units."""
    units = number_units(clusters, has_residuals)
    values = values if has_residuals.all() else values[has_residuals]
    if clusters is None:
        return values
    totals = np.zeros((units.max() + 1, *values.shape[1:]))
    np.add.at(totals, units, values)
    return totals


def name_units(clusters: Ints | None, n_units: int) -> str:
    """Say what the units are."""
    return "entities" if clusters is None else f"{n_units:,} groups of entities"
