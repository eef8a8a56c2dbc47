"""The panel index: the entity and the period to which each row of the data belongs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pife._data.columns import is_blank
from pife._data.labels import plain_labels, positions_among, refuse_lookalikes, refuse_missing_marks
from pife._data.ordinals import DATE_KINDS
from pife._data.periods import Calendar, read_calendar
from pife._messages import count, show
from pife._typing import Bools, Ints
from pife.exceptions import DataError

_TIME_NAMES = {"t", "time", "year", "yr", "date", "period", "quarter", "month", "week", "wave"}


@dataclass(frozen=True)
class PanelIndex:
    """The entity and the period of each row, as integer codes.

    Attributes
    ----------
    entity
        Each row's position in `entities`, shape (rows,).
    time
        Each row's position among the periods of the `calendar`, shape (rows,).
    entities
        The N distinct entity labels, sorted.
    calendar
        The T distinct periods.
    """

    entity: Ints
    time: Ints
    entities: pd.Index
    calendar: Calendar

    @classmethod
    def cross_section(cls, entity: Ints, entities: pd.Index) -> PanelIndex:
        """Index a table with one row per entity, as a panel of one period."""
        calendar = Calendar(pd.RangeIndex(1), np.zeros(1, dtype=int), 1)
        return cls(entity, np.zeros_like(entity), entities, calendar)

    def __len__(self) -> int:
        return len(self.entity)

    @property
    def periods(self) -> pd.Index:
        return self.calendar.labels

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entities), len(self.periods)

    @cached_property
    def cell(self) -> Ints:
        """Each row's position i * T + t in the flattened N by T grid."""
        cell = self.entity.astype(np.int64)
        cell *= len(self.periods)
        cell += self.time
        return cell

    @cached_property
    def fills_grid_in_order(self) -> bool:
        """Whether the panel is balanced and sorted, so that a column can be reshaped to N by T."""
        n_entities, n_periods = self.shape
        return bool(
            len(self) == n_entities * n_periods
            and (self.time.reshape(self.shape) == np.arange(n_periods)).all()
            and (np.arange(n_entities) == self.entity.reshape(self.shape).T).all()
        )

    def consecutive(self) -> PanelIndex:
        """Return the index with its periods treated as consecutive, ignoring calendar gaps."""
        return replace(self, calendar=self.calendar.consecutive())

    def labels(self) -> pd.MultiIndex:
        """Return the rows' (entity, time) labels."""
        return pd.MultiIndex(
            levels=[self.entities, self.periods],  # type: ignore[list-item]
            codes=[self.entity, self.time],  # type: ignore[list-item]
            names=[self.entities.name, self.periods.name],
            verify_integrity=False,
        )

    def describe(self, row: int) -> str:
        """Name one row for a message."""
        entity, period = self.entities[self.entity[row]], self.periods[self.time[row]]
        return f"entity {show(entity)}, period {show(period)}"

    def subset(self, rows: Bools) -> tuple[PanelIndex, Bools, Bools]:
        """Return the index of these rows, and masks of the entities and periods that remain."""
        if rows.all():
            return self, np.ones(len(self.entities), bool), np.ones(len(self.periods), bool)
        entity, entities = _drop_unused_codes(self.entity[rows], len(self.entities))
        time, periods = _drop_unused_codes(self.time[rows], len(self.periods))
        calendar = self.calendar.subset(np.flatnonzero(periods))
        return PanelIndex(entity, time, self.entities[entities], calendar), entities, periods

    def find(self, other: PanelIndex, role: str) -> Ints:
        """Return the position in this index of each row of `other`; -1 if it is absent.

        `role` names this index in error messages.
        """
        entity = positions_among(self.entities, other.entities, role)[other.entity]
        time = positions_among(self.periods, other.periods, role)[other.time]
        cell = np.where((entity < 0) | (time < 0), -1, entity * len(self.periods) + time)
        return pd.Index(self.cell).get_indexer(pd.Index(cell))


def read_index(entity: tuple[Ints, pd.Index], time: tuple[Ints, pd.Index]) -> PanelIndex:
    """Build and check the index from the entity and time columns, each as (codes, labels)."""
    entity_codes, entities, _ = sorted_labels(*entity, role="entity")
    time_codes, periods, ranks = sorted_labels(*time, role="time")
    calendar, order = read_calendar(periods, ranks)
    index = PanelIndex(entity_codes, _recode(time_codes, order, len(order)), entities, calendar)
    _refuse_duplicates(index)
    return index


def sorted_labels(codes: Ints, labels: pd.Index, role: str) -> tuple[Ints, pd.Index, Ints | None]:
    """Check one column of labels, drop those that no row uses, and sort the rest.

    Return each row's new code, the sorted labels, and each label's rank among the categories if
    the column is an ordered categorical (otherwise None).
    """
    name, ranks = labels.name, None
    if isinstance(labels, pd.CategoricalIndex):
        ranks = np.asarray(labels.codes) if labels.dtype.ordered else None  # type: ignore[union-attr]
    labels = plain_labels(labels)
    # One spare slot at the end takes the code -1, which marks a missing label.
    used = np.zeros(len(labels) + 1, dtype=bool)
    used[codes] = True
    blank = np.append(labels.isna() | is_blank(labels), True)
    if (used & blank).any():
        rows = np.flatnonzero(blank[codes])
        raise DataError(
            f"The {role} label {show(name)} is missing in {count(len(rows), 'row')} (the "
            f"first is at position {rows[0]}). Fill in the labels or drop those rows."
        )
    kept = np.flatnonzero(used)
    refuse_missing_marks(labels[kept], name)
    refuse_lookalikes(labels[kept], name)
    try:
        kept = kept[labels[kept].argsort()]
    except TypeError:
        kept = kept[labels[kept].astype(str).argsort()]
    codes = _recode(codes, kept, len(labels))
    return codes, labels[kept].rename(name), None if ranks is None else ranks[kept]


def refuse_swapped_levels(index: pd.MultiIndex) -> None:
    """Refuse an index whose first level looks more like time than its second."""
    first, second = (_time_likeness(level) for level in index.levels)
    if first > second and first > 1:
        time, entity = index.names
        raise DataError(
            f"The index looks like (time, entity): its levels are ({show(time)}, "
            f"{show(entity)}). Put the entity first with data.swaplevel(), or say which "
            "is which with from_formula(..., entity=..., time=...)."
        )


def _time_likeness(level: pd.Index) -> int:
    """Score how much a level looks like time, by its name and the type of its labels."""
    named = 3 if str(level.name).lower() in _TIME_NAMES else 0
    level = plain_labels(level[:1000])
    if level.inferred_type in DATE_KINDS:
        return named + 3
    if level.dtype.kind in "iuf":
        like_years = 1800 <= level.min() <= level.max() <= 2200 and level.name is None
        return named + (2 if like_years else 1)
    return named


def _drop_unused_codes(codes: Ints, size: int) -> tuple[Ints, Bools]:
    """Renumber the codes in use from zero; also return a mask of the old codes that are in use."""
    used = np.bincount(codes, minlength=size) > 0
    return _recode(codes, np.flatnonzero(used), size), used


def _recode(codes: Ints, order: Ints, size: int) -> Ints:
    """Renumber `codes` so that `order[j]` becomes j."""
    if (order == np.arange(len(order))).all():
        return codes
    position = np.empty(size, dtype=np.int32)
    position[order] = np.arange(len(order))
    return position[codes]


def _refuse_duplicates(index: PanelIndex) -> None:
    """Refuse an index in which two rows have the same entity and period."""
    if index.fills_grid_in_order:
        return
    n_cells = math.prod(index.shape)
    if n_cells <= 50 * len(index):
        # Unless the grid is very sparse, marking its cells is cheaper than hashing the rows.
        seen = np.zeros(n_cells, dtype=bool)
        seen[index.cell] = True
        if np.count_nonzero(seen) == len(index):
            return
    repeats = np.flatnonzero(pd.Index(index.cell).duplicated())
    if len(repeats):
        raise DataError(
            f"Duplicate (entity, time) pairs in {count(len(repeats), 'row')}, such as "
            f"{index.describe(repeats[0])}. Keep one row for each pair, or combine them "
            "with data.groupby([entity, time]).mean()."
        )
