"""A first look at the labels alone, for models that need each entity's rows in one place."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import pandas as pd

from pife._data.columns import factorize
from pife._data.index import sorted_labels
from pife._data.periods import read_calendar
from pife._distributed.partitions import Partitions, total

Labels = tuple[pd.Series, pd.Series]


def with_outline(partitions: Partitions, *, consecutive: bool) -> Partitions:
    """Give every partition the whole calendar, and note whether any entity is split."""
    reader = partitions.reader
    parts = partitions.tasks_on([reader.entity, reader.time], _labels, (reader.entity, reader.time))
    found = total(parts, _merge)
    if found is None or found[1].empty:
        return partitions  # The survey says what is wrong.
    entities, periods = found
    codes, distinct = factorize(periods, reader.time)
    _, labels, ranks = sorted_labels(codes, distinct.rename(reader.time), "time")
    calendar, _ = read_calendar(labels, ranks)
    reader = replace(reader, calendar=calendar.consecutive() if consecutive else calendar)
    return replace(partitions, reader=reader, splits_entities=not entities.is_unique)


def _labels(frame: pd.DataFrame, names: tuple[Hashable, Hashable]) -> Labels:
    """Return a partition's distinct entities and periods."""
    frame = frame if all(name in frame.columns for name in names) else frame.reset_index()
    entities, periods = (frame[name].drop_duplicates().dropna() for name in names)
    return entities, periods


def _merge(one: Labels, other: Labels) -> Labels:
    entities, periods = (
        pd.concat(pair, ignore_index=True) for pair in zip(one, other, strict=True)
    )
    # Two sightings of an entity show that it is split; more would only take room.
    first = ~entities.duplicated()
    return pd.concat([entities[first], entities[~first][:1]]), periods.drop_duplicates()
