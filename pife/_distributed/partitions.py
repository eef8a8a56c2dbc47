"""A Dask frame with its formula: how to read one partition, and how to sum over all."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from pife._data.frames import to_pandas
from pife._data.table import no_such_column, read_table, require_two_names
from pife._distributed.support import columns_used, require_supported
from pife._formula.environment import Namespace
from pife._formula.parse import Formula, factors_of, parse_formula
from pife._panel.panel import not_on_dask
from pife._panel.source import Source
from pife._typing import FrameLike
from pife.exceptions import DataError

R = TypeVar("R")
_MERGED_AT_ONCE = 4


@dataclass(frozen=True)
class Reader:
    """What a worker needs to turn its partition into a `Source`."""

    formula: Formula
    namespace: Namespace
    entity: Hashable
    time: Hashable
    weights: str | None

    def read(self, frame: pd.DataFrame) -> Source:
        table = read_table(frame, self.entity, self.time)
        return Source(self.formula, table, self.namespace).with_weights(self.weights)


@dataclass(frozen=True)
class Partitions:
    """The user's frame, and any `characteristics` that are given beside it."""

    frame: Any
    reader: Reader
    characteristics: FrameLike

    @classmethod
    def build(
        cls,
        frame: Any,
        text: str,
        labels: tuple[Hashable, Hashable],
        weights: FrameLike,
        characteristics: FrameLike,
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
        regressors = factors_of([(formula.dependent,), *formula.regressors])
        beside = [name for name in getattr(characteristics, "columns", []) if name not in names]
        if columns_used(regressors, beside):
            raise not_on_dask("A regressor from characteristics=", "Merge it into the frame.")
        namespace = Namespace.capture(formula.every_factor, names + beside)
        require_supported(formula, namespace, names)
        return cls(frame, Reader(formula, namespace, *labels, weights), characteristics)

    def tasks(self, task: Callable[..., Any], shared: object, *columns: Hashable) -> list[Any]:
        """Return ``task(partition, shared)`` for each partition, not yet computed.

        Only the regression's columns and the extra `columns` are read.
        """
        from dask.delayed import delayed

        reader = self.reader
        factors = factors_of([(reader.formula.dependent,), *reader.formula.regressors])
        wanted = {reader.entity, reader.time, reader.weights, *columns}
        wanted.update(columns_used(factors, self.frame.columns))
        frame = self.frame[[name for name in self.frame.columns if name in wanted]]
        # One copy in the graph, which the scheduler can hand out again if a worker dies.
        once = delayed(_Opaque(shared), traverse=False)
        return [delayed(_unless_empty)(task, part, once) for part in frame.to_delayed()]


def total(parts: Sequence[Any], merge: Callable[[R, R], R]) -> R | None:
    """Compute delayed `parts`, merging them in a tree; a part that is None is left out."""
    from dask.delayed import delayed

    while len(parts) > 1:
        starts = range(0, len(parts), _MERGED_AT_ONCE)
        parts = [delayed(_merge_all)(merge, *parts[j : j + _MERGED_AT_ONCE]) for j in starts]
    with warnings.catch_warnings():
        # The graph holds a few numbers for each entity, on purpose.
        warnings.filterwarnings("ignore", "Sending large graph")
        result: R | None = parts[0].compute()
    return result


class _Opaque:
    """Keeps Dask from taking a dataclass apart in search of tasks."""

    def __init__(self, value: object) -> None:
        self.value = value


def _unless_empty(task: Callable[..., R], frame: pd.DataFrame, shared: _Opaque) -> R | None:
    return task(frame, shared.value) if len(frame) else None


def _merge_all(merge: Callable[[R, R], R], *parts: R | None) -> R | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(merge, present) if present else None
