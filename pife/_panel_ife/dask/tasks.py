"""Compute a delayed task for each partition, and merge the results on the workers.

Nothing here knows about panels. The result of an empty partition is None, and is skipped. Dask is
an optional dependency, so it is imported inside the functions.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

R = TypeVar("R")
_MERGED_AT_ONCE = 4


def compute_merged(tasks: Sequence[Any], merge: Callable[[R, R], R]) -> R | None:
    """Compute delayed `tasks` and `merge` their results by a tree reduction."""
    with _allow_large_graph():
        result: R | None = _tree_reduction(tasks, merge).compute()
    return result


def compute_each(tasks: Sequence[Any]) -> list[Any]:
    """Compute delayed `tasks`, and return their results without merging them."""
    from dask.base import compute

    with _allow_large_graph():
        return [part for part in compute(*tasks) if part is not None]  # type: ignore[no-untyped-call]


def merge_and_persist(
    tasks: Sequence[Any], merge: Callable[[R, R], R]
) -> tuple[R | None, list[Any]]:
    """Compute delayed `tasks` that each return a pair.

    The first elements are merged and brought to the client. The second elements stay in the
    workers' memory, and are returned as delayed objects for later tasks to use.
    """
    from dask.base import persist
    from dask.delayed import delayed

    first, second = ([delayed(_element)(pair, j) for pair in tasks] for j in range(2))
    with _allow_large_graph():
        merged, *persisted = persist(_tree_reduction(first, merge), *second)  # type: ignore[no-untyped-call]
    return compute_merged([merged], merge), persisted


class SharedArgument:
    """A `value` that many tasks take. The wrapper stops Dask from searching it for other tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def delayed(cls, value: object, *, persist: bool = False) -> Any:
        """Put one copy in the graph, which the scheduler can hand out again if a worker dies.

        With `persist`, it stays on the workers from one computation to the next.
        """
        from dask.delayed import delayed

        argument = delayed(cls(value), traverse=False)
        with _allow_large_graph():
            return delayed(_identity)(argument).persist() if persist else argument


@contextmanager
def _allow_large_graph() -> Iterator[None]:
    with warnings.catch_warnings():
        # The graph holds a few numbers for each entity, on purpose.
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _tree_reduction(parts: Sequence[Any], merge: Callable[[R, R], R]) -> Any:
    from dask.delayed import delayed

    while len(parts) > 1:
        starts = range(0, len(parts), _MERGED_AT_ONCE)
        parts = [delayed(_merge_all)(merge, *parts[j : j + _MERGED_AT_ONCE]) for j in starts]
    return parts[0]


def _merge_all(merge: Callable[[R, R], R], *parts: R | None) -> R | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(merge, present) if present else None


def _identity(value: R) -> R:
    return value


def _element(pair: Sequence[Any] | None, j: int) -> Any:
    return None if pair is None else pair[j]
