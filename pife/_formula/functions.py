"""The functions that formulas can call beyond patsy's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pife._data.columns import require_numbers
from pife._data.index import PanelIndex
from pife._data.table import take
from pife._options import whole_number


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns: patsy's own box is private."""

    data: Any
    contrast: Any = None
    levels: Sequence[Any] | None = None


@dataclass(frozen=True)
class Linear:
    """What ``linear(...)`` returns: a characteristic that is not to be expanded."""

    data: Any


def lag(index: PanelIndex, x: pd.Series, k: int = 1) -> pd.Series:
    """Return the entity's value `k` periods earlier; missing across a gap."""
    k = whole_number("The k of lag and diff", k, 1)
    period = index.calendar.earlier(k, "lag() or diff()")[index.time]
    cell = np.where(period < 0, -1, index.cell - index.time + period)
    return take(x, pd.Index(index.cell).get_indexer(pd.Index(cell)), x.index)


def diff(index: PanelIndex, x: pd.Series, k: int = 1) -> pd.Series:
    """Return the change within entity over `k` periods."""
    numbers = pd.Series(require_numbers(x, str(x.name)), x.index)
    return numbers - lag(index, numbers, k).to_numpy()


def entity_mean(index: PanelIndex, x: pd.Series) -> pd.Series:
    """Return each entity's mean over the rows where `x` is given."""
    numbers = pd.Series(require_numbers(x, str(x.name)))
    # Summing in time order makes ties between entities independent of the row order.
    order = np.argsort(index.cell)
    return numbers.take(order).groupby(index.entity[order]).mean().set_axis(index.entities)


def initial(index: PanelIndex, x: pd.Series) -> pd.Series:
    """Return each entity's earliest given value."""
    ticks = index.calendar.require_order("initial()")
    rows = np.flatnonzero(x.notna())
    rows = rows[np.argsort(ticks[index.time[rows]])]
    entities, earliest = np.unique(index.entity[rows], return_index=True)
    first = np.full(len(index.entities), -1)
    first[entities] = rows[earliest]
    return take(x, first, index.entities)


ROW_FUNCTIONS: dict[str, Callable[..., pd.Series]] = {"lag": lag, "diff": diff}
ENTITY_FUNCTIONS: dict[str, Callable[..., pd.Series]] = {
    "entity_mean": entity_mean,
    "initial": initial,
}
