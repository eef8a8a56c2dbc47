"""Refuse work whose arrays would pass the memory limit, before they are made.

Work through entities a slice at a time, so that temporary arrays stay small.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pife.exceptions import DataError, OptionError

_FLOATS_PER_CHUNK = 2**18


def chunks(n_items: int, floats_per_item: int, least: int = 1) -> Iterator[slice]:
    """Cover range(n_items) with slices that each hold about two megabytes, or `least` items."""
    step = max(least, _FLOATS_PER_CHUNK // max(1, floats_per_item))
    for start in range(0, n_items, step):
        yield slice(start, min(start + step, n_items))


_VARIABLE = "PIFE_MEMORY_LIMIT_GB"
_DEFAULT_GB = 8.0
_reserved: ContextVar[float] = ContextVar("reserved", default=0.0)


def require_memory(n_floats: float, what: str, fix: str) -> None:
    """Refuse `what` if its floats, with those that are `reserved`, would pass the limit."""
    limit, needed = _limit(), 8 * (n_floats + _reserved.get()) / 1e9
    if needed > limit:
        size = f"{needed:,.1f}" if needed > 1 else f"{needed:.2g}"
        raise DataError(
            f"{what} would need about {size} GB of memory, and the limit is {limit:g} GB. "
            f"{fix} To raise the limit, set the environment variable {_VARIABLE}."
        )


@contextmanager
def reserved(n_floats: float, what: str, fix: str) -> Iterator[None]:
    """Require memory, and count it beside whatever else is required meanwhile."""
    require_memory(n_floats, what, fix)
    token = _reserved.set(_reserved.get() + n_floats)
    try:
        yield
    finally:
        _reserved.reset(token)


def _limit() -> float:
    setting = os.environ.get(_VARIABLE) or _DEFAULT_GB
    try:
        limit = float(setting)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise OptionError(f"{_VARIABLE}={setting!r} is not a positive number; set it to 16, say.")
    return limit
