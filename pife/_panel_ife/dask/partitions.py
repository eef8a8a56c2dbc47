"""A Dask frame with its formula: how to read one partition, and how to sum over all.

A first look at the labels alone, for models that need each entity's rows in one place.
"""

from __future__ import annotations

import functools
import threading
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd

from pife._data.columns import factorize
from pife._data.frames import to_pandas
from pife._data.index import sorted_labels
from pife._data.periods import Calendar, read_calendar
from pife._data.table import no_such_column, read_table, require_two_names
from pife._formula.environment import Namespace
from pife._formula.parse import Formula, parse_formula
from pife._messages import show
from pife._panel_ife.dask.support import columns_used, panel_calls, require_supported, summaries
from pife._sample.sample import not_on_dask
from pife._sample.source import Source
from pife._typing import FrameLike, Ints
from pife.exceptions import DataError

R = TypeVar("R")
_MERGED_AT_ONCE = 4
# pandas builds an index's hash table on first use, and threads that share it can see half of one.
_LOOKING_UP = threading.Lock()


@dataclass(frozen=True)
class Reader:
    """What a worker needs to turn its partition into a `Source`.

    Lags and trends follow the `calendar` of the whole frame, which a partition may lack part of.
    """

    formula: Formula
    namespace: Namespace
    entity: Hashable
    time: Hashable
    weights: str | None
    calendar: Calendar | None = None

    @property
    def has_panel_calls(self) -> bool:
        return bool(panel_calls(self.formula.every_atom, self.namespace))

    @property
    def needs_whole_entities(self) -> bool:
        return self.formula.has_entity_level or self.has_panel_calls

    def read(self, frame: pd.DataFrame) -> Source:
        table = read_table(frame, self.entity, self.time)
        if self.calendar is not None:
            index, known = table.index, positions_in(self.calendar.labels, table.index.periods)
            require_unchanged(bool((known >= 0).all()))
            index = replace(index, time=known[index.time], calendar=self.calendar)
            table = replace(table, index=index)
        return Source(self.formula, table, self.namespace).with_weights(self.weights)


@dataclass(frozen=True)
class Partitions:
    """The user's frame, and any `characteristics` that are given beside it.

    If it `splits_entities` over partitions, they are shuffled together for the tasks.
    """

    frame: Any
    reader: Reader
    characteristics: FrameLike
    splits_entities: bool = False

    @classmethod
    def build(
        cls,
        frame: Any,
        text: str,
        labels: tuple[Hashable, Hashable],
        weights: FrameLike,
        characteristics: FrameLike,
        entity_effects: bool,
    ) -> Partitions:
        """Check the formula and the options, before any row is read."""
        if any(label is None for label in labels):
            raise DataError("A Dask frame needs entity= and time=, the names of two columns.")
        require_two_names(*labels)
        if not isinstance(weights, str | None):
            raise not_on_dask("weights= as an array", "Make it a column, and pass its name.")
        names = [*frame.columns, frame.index.name]
        for name in [*labels, *filter(None, [weights])]:
            if name not in names:
                raise DataError(no_such_column(name, list(frame.columns)))
        if characteristics is not None:
            characteristics = to_pandas(characteristics, "characteristics")
        formula = parse_formula(text, "required", names)
        formula = replace(formula, entity_effects=formula.entity_effects or entity_effects)
        regressors = formula.regression_atoms
        beside = [name for name in getattr(characteristics, "columns", []) if name not in names]
        if columns_used(regressors, beside):
            raise not_on_dask("A regressor from characteristics=", "Merge it into the frame.")
        namespace = Namespace.capture(formula.every_atom, names + beside)
        if columns_used(summaries(formula, namespace), beside):
            raise not_on_dask(
                "A column from characteristics= inside entity_mean() or initial()",
                "Merge it into the frame.",
            )
        require_supported(formula, namespace, names)
        entity, time = labels
        reader = Reader(formula, namespace, entity=entity, time=time, weights=weights)
        return cls(frame, reader, characteristics)

    def tasks(self, task: Callable[..., Any], shared: object, *columns: Hashable) -> list[Any]:
        """Return ``task(partition, shared)`` for each partition, not yet computed.

        Only the regression's columns and the extra `columns` are read.
        """
        reader = self.reader
        atoms = reader.formula.regression_atoms
        used = columns_used(atoms, self.frame.columns)
        return self.tasks_on(
            [reader.entity, reader.time, reader.weights, *columns, *used], task, shared
        )

    def tasks_on(
        self, columns: Collection[Hashable], task: Callable[..., Any], shared: object
    ) -> list[Any]:
        """Do the same on these columns alone."""
        from dask.delayed import delayed

        frame = self.frame[[name for name in self.frame.columns if name in columns]]
        if self.splits_entities:
            name = frame.index.name
            frame = frame.reset_index(drop=name is None or name in self.frame.columns)
            frame = frame.shuffle(on=[self.reader.entity], ignore_index=True)
        once = Opaque.delayed(shared)
        return [delayed(_unless_empty)(task, part, once) for part in frame.to_delayed()]


def total(parts: Sequence[Any], merge: Callable[[R, R], R]) -> R | None:
    """Compute delayed `parts`, merging them in a tree; a part that is None is left out."""
    with _large_graph():
        result: R | None = _merged(parts, merge).compute()
    return result


def each_of(parts: Sequence[Any]) -> list[Any]:
    """Compute delayed `parts` with no merging, and return those that are not None."""
    from dask.base import compute

    with _large_graph():
        return [part for part in compute(*parts) if part is not None]  # type: ignore[no-untyped-call]


def total_and_kept(pairs: Sequence[Any], merge: Callable[[R, R], R]) -> tuple[R | None, list[Any]]:
    """Compute delayed pairs: the total of the first of each, and the second kept on the workers."""
    from dask.base import persist
    from dask.delayed import delayed

    first, second = ([delayed(_member)(pair, j) for pair in pairs] for j in range(2))
    with _large_graph():
        merged, *kept = persist(_merged(first, merge), *second)  # type: ignore[no-untyped-call]
    return total([merged], merge), kept


def positions_in(labels: pd.Index, wanted: pd.Index) -> Ints:
    """Return where each of the `wanted` is among `labels` that threads may share; else -1."""
    with _LOOKING_UP:
        return labels.get_indexer(wanted)


def require_unchanged(unchanged: bool) -> None:
    """Refuse a frame whose readings disagree."""
    if not unchanged:
        raise DataError(
            "The Dask frame gave other rows on a second reading. Seed any random step in it, "
            "or write it to Parquet first."
        )


def require_together(entities: pd.Index, n_partitions: Ints) -> None:
    """Refuse entities that are still in several partitions after the shuffle."""
    if (n_partitions > 1).any():
        raise DataError(
            f"Dask left entity {show(entities[n_partitions > 1][0])} in several partitions. "
            "Give the entity column one type in all partitions, with astype, and seed any random "
            "step in the frame."
        )


class Opaque:
    """Keeps Dask from taking a dataclass apart in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def delayed(cls, value: object, *, keep: bool = False) -> Any:
        """Put one copy in the graph, which the scheduler can hand out again if a worker dies."""
        from dask.delayed import delayed

        once = delayed(cls(value), traverse=False)
        with _large_graph():
            return delayed(_same)(once).persist() if keep else once


@contextmanager
def _large_graph() -> Iterator[None]:
    with warnings.catch_warnings():
        # The graph holds a few numbers for each entity, on purpose.
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _merged(parts: Sequence[Any], merge: Callable[[R, R], R]) -> Any:
    from dask.delayed import delayed

    while len(parts) > 1:
        starts = range(0, len(parts), _MERGED_AT_ONCE)
        parts = [delayed(_merge_all)(merge, *parts[j : j + _MERGED_AT_ONCE]) for j in starts]
    return parts[0]


def _same(value: R) -> R:
    return value


def _member(pair: Sequence[Any] | None, j: int) -> Any:
    return None if pair is None else pair[j]


def _unless_empty(task: Callable[..., R], frame: pd.DataFrame, shared: Opaque) -> R | None:
    return task(frame, shared.value) if len(frame) else None


def _merge_all(merge: Callable[[R, R], R], *parts: R | None) -> R | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(merge, present) if present else None


Labels = tuple[pd.Series, pd.Series]


def scan_labels(partitions: Partitions, *, consecutive: bool) -> Partitions:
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
