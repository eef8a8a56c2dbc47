"""The functions that pife adds to formulas, as plain computations on columns.

The panel functions work along the periods of each entity. `calls` connects them to the
evaluator, and ``event`` has a module of its own.
"""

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

# The panel functions that give a value for each row.
ROW_FUNCTIONS = ("lag", "diff", "lead", "event")


@dataclass(frozen=True)
class Categories:
    """The result of ``C(...)``. It replaces patsy's class for that, which is private."""

    data: Any
    contrast: Any = None
    levels: Sequence[Any] | None = None


@dataclass(frozen=True)
class Linear:
    """The result of ``linear(...)``: a characteristic that is not expanded in a sieve basis."""

    data: Any


def earlier_rows(index: PanelIndex, k: int) -> Ints:
    """Return, for each row (i, t), the position of the row (i, t - k); -1 if there is none."""
    period = index.calendar.earlier(k, "lag() or diff()" if k > 0 else "lead()")[index.time]
    cell = np.where(period < 0, -1, index.cell - index.time + period)
    return pd.Index(index.cell).get_indexer(pd.Index(cell))


def lag(x: pd.Series, earlier: Ints) -> pd.Series:
    """Return x[i, t - k], given the positions from `earlier_rows`.

    Integers and booleans get a nullable type, so that they do not become floats.
    """
    return take(nullable(x), earlier, x.index)


def diff(x: pd.Series, earlier: Ints) -> pd.Series:
    """Return x[i, t] - x[i, t - k], given the positions from `earlier_rows`."""
    if x.dtype.kind in "bi":
        x = x.astype("Int64")
    else:
        x = pd.Series(require_numbers(x, str(x.name)), x.index)
    return pd.Series(x - lag(x, earlier).array)


def entity_mean(index: PanelIndex, x: pd.Series) -> pd.Series:
    """Return each entity's mean of its non-missing values."""
    numbers = pd.Series(require_numbers(x, str(x.name)))
    # Summing in time order makes ties between entities independent of the row order.
    order = np.argsort(index.cell)
    return numbers.take(order).groupby(index.entity[order]).mean().set_axis(index.entities)


def initial(index: PanelIndex, x: pd.Series) -> pd.Series:
    """Return each entity's earliest non-missing value."""
    ordinals = index.calendar.require_order("initial()")
    rows = np.flatnonzero(x.notna())
    rows = rows[np.argsort(ordinals[index.time[rows]])]
    entities, earliest = np.unique(index.entity[rows], return_index=True)
    first = np.full(len(index.entities), -1)
    first[entities] = rows[earliest]
    return take(nullable(x), first, index.entities)


# The panel functions that give a value for each entity.
ENTITY_FUNCTIONS: dict[str, Callable[..., pd.Series]] = {
    "entity_mean": entity_mean,
    "initial": initial,
}
