"""Refuse work whose arrays would pass the memory limit, before they are made."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pife.exceptions import DataError, OptionError

_VARIABLE = "PIFE_MEMORY_LIMIT_GB"
_DEFAULT_GB = 8.0
_reserved: ContextVar[float] = ContextVar("reserved", default=0.0)


def require_memory(n_floats: float, what: str, mend: str) -> None:
    """Refuse `what` if its floats, with those that are `reserved`, would pass the limit."""
    limit, needed = _limit(), 8 * (n_floats + _reserved.get()) / 1e9
    if needed > limit:
        size = f"{needed:,.1f}" if needed > 1 else f"{needed:.2g}"
        raise DataError(
            f"{what} would need about {size} GB of memory, and the limit is {limit:g} GB. "
            f"{mend} To raise the limit, set the environment variable {_VARIABLE}."
        )


@contextmanager
def reserved(n_floats: float, what: str, mend: str) -> Iterator[None]:
    """Require memory, and count it beside whatever else is required meanwhile."""
    require_memory(n_floats, what, mend)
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
