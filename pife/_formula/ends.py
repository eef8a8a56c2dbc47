"""The rows at the ends of an entity's periods, which a lag, lead or difference necessarily loses.

Their `Cause` has the kind "beyond". No data are at fault there, so the summary counts them and the
warning about dropped rows does not.
"""

import numpy as np

from pife._data.index import PanelIndex
from pife._formula.values import Missing, any_missing
from pife._typing import Bools


def reaches_beyond(index: PanelIndex, k: int, purpose: str) -> Bools:
    """Mark the rows (i, t) for which t - k is before i's first period, or after its last."""
    calendar = index.calendar
    ordinals = (1 if k > 0 else -1) * calendar.require_order(purpose)[index.time]
    first = np.full(len(index.entities), ordinals.max())
    np.minimum.at(first, index.entity, ordinals)
    return np.asarray((ordinals - first[index.entity]) // calendar.require_step(purpose) < abs(k))


def lost_at_ends(missing: Missing, size: int) -> Bools:
    """Mark the rows that are missing only because a shift reaches beyond the entity's periods."""
    beyond = {cause: where for cause, where in missing.items() if cause.kind == "beyond"}
    if not beyond:
        return np.zeros(size, dtype=bool)
    others = {cause: where for cause, where in missing.items() if cause not in beyond}
    return any_missing(beyond, size) & ~any_missing(others, size)


def periods_lost_at_ends(missing: Missing, index: PanelIndex) -> Bools:
    """Mark the periods (T,) in which all rows are `lost_at_ends`."""
    others = index.time[~lost_at_ends(missing, len(index))]
    return np.asarray(np.bincount(others, minlength=len(index.periods)) == 0)
