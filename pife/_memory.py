"""Keep memory use bounded: refuse work that would exceed the limit, and split work into chunks.

Sizes are counted in 8-byte floats. The limit is 8 GB, unless the environment variable
PIFE_MEMORY_LIMIT_GB gives another. It is compared with estimates made before the arrays are
allocated, and not with the memory that the process actually uses.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pife.exceptions import DataError, OptionError

_LIMIT_VARIABLE = "PIFE_MEMORY_LIMIT_GB"
_DEFAULT_LIMIT_GB = 8.0
# About two megabytes.
_FLOATS_PER_CHUNK = 2**18

# The total of the `reserved` blocks that enclose the running code.
_reserved_floats: ContextVar[float] = ContextVar("reserved_floats", default=0.0)


def require_memory(n_floats: float, what: str, fix: str) -> None:
    """Raise a DataError if `n_floats`, added to those already `reserved`, would exceed the limit.

    In the message, `what` names the computation and `fix` is a sentence on how to make it smaller.
    """
    limit_gb, needed_gb = _limit_gb(), 8 * (n_floats + _reserved_floats.get()) / 1e9
    if needed_gb > limit_gb:
        size = f"{needed_gb:,.1f}" if needed_gb > 1 else f"{needed_gb:.2g}"
        raise DataError(
            f"{what} would need about {size} GB of memory, and the limit is {limit_gb:g} GB. "
            f"{fix} To raise the limit, set the environment variable {_LIMIT_VARIABLE}."
        )


@contextmanager
def reserved(n_floats: float, what: str, fix: str) -> Iterator[None]:
    """Check `n_floats` as `require_memory` does, and add them to every check inside the block."""
    require_memory(n_floats, what, fix)
    token = _reserved_floats.set(_reserved_floats.get() + n_floats)
    try:
        yield
    finally:
        _reserved_floats.reset(token)


def chunks(n_items: int, floats_per_item: int, least: int = 1) -> Iterator[slice]:
    """Split range(n_items) into consecutive slices, so that temporary arrays stay small.

    The items are usually entities. Each slice but the last holds about two megabytes, or `least`
    items if that is more.
    """
    step = max(least, _FLOATS_PER_CHUNK // max(1, floats_per_item))
    for start in range(0, n_items, step):
        yield slice(start, min(start + step, n_items))


def _limit_gb() -> float:
    setting = os.environ.get(_LIMIT_VARIABLE) or _DEFAULT_LIMIT_GB
    try:
        limit = float(setting)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise OptionError(
            f"{_LIMIT_VARIABLE}={setting!r} is not a positive number; set it to 16, say."
        )
    return limit
