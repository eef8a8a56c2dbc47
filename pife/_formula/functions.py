"""The functions that formulas can call beyond patsy's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pife._data.columns import require_numbers
from pife._data.index import PanelIndex
from pife._data.table import take
from pife._formula.values import nullable
from pife._typing import Ints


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


def earlier_rows(index: PanelIndex, k: int) -> Ints:
    """Return the position of each row's entity `k` periods earlier; -1 across a gap."""
    period = index.calendar.earlier(k, "lag() or diff()" if k > 0 else "lead()")[index.time]
    cell = np.where(period < 0, -1, index.cell - index.time + period)
    return pd.Index(index.cell).get_indexer(pd.Index(cell))


def lag(x: pd.Series, earlier: Ints) -> pd.Series:
    """Return the values in the `earlier` rows, with integers and booleans as such."""
    return take(nullable(x), earlier, x.index)


def diff(x: pd.Series, earlier: Ints) -> pd.Series:
    """Return the change since the `earlier` rows."""
    if x.dtype.kind in "bi":
        x = x.astype("Int64")
    else:
        x = pd.Series(require_numbers(x, str(x.name)), x.index)
    return pd.Series(x - lag(x, earlier).array)


def entity_mean(index: PanelIndex, x: pd.Series) -> pd.Series:
    """Return each entity's mean over the rows where `x` is given."""
    numbers = pd.Series(require_numbers(x, str(x.name)))
    # Summing in time order makes ties between entities independent of the row order.
    order = np.argsort(index.cell)
    return numbers.take(order).groupby(index.entity[order]).mean().set_axis(index.entities)


def initial(index: PanelIndex, x: pd.Series) -> pd.Series:
    """Return each entity's earliest given value."""
    ordinals = index.calendar.require_order("initial()")
    rows = np.flatnonzero(x.notna())
    rows = rows[np.argsort(ordinals[index.time[rows]])]
    entities, earliest = np.unique(index.entity[rows], return_index=True)
    first = np.full(len(index.entities), -1)
    first[entities] = rows[earliest]
    return take(nullable(x), first, index.entities)


ROW_FUNCTIONS = ("lag", "diff", "lead", "event")
ENTITY_FUNCTIONS: dict[str, Callable[..., pd.Series]] = {
    "entity_mean": entity_mean,
    "initial": initial,
}
