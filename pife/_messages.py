"""Issue warnings, find the user's calling code, and format labels and counts for messages."""

import difflib
import importlib
import inspect
import warnings
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

from pife.exceptions import PifeWarning

# The list of the innermost `collected_warnings` block, or None outside any such block.
_collected: ContextVar[list[PifeWarning] | None] = ContextVar("collected", default=None)
# The messages of the innermost `warning_once` block, and whether they are given again.
_given: ContextVar[tuple[set[str], bool] | None] = ContextVar("given", default=None)


def caller() -> tuple[FrameType, int]:
    """Return the nearest stack frame outside pife, and how many calls up the stack it is."""
    frame = inspect.currentframe()
    assert frame is not None
    depth = 0
    while frame.f_back and _is_internal(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_variables() -> Mapping[str, Any]:
    """Return the variables that are visible where the user called pife."""
    frame, _ = caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_internal(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    # pife's own calls pass through functools (cached properties) and ast (syntax-tree visitors).
    return package in {"pife", "functools", "ast"}


def warn(message: str, category: type[PifeWarning]) -> None:
    """Issue a warning that points to the user's line, or add it to `collected_warnings`."""
    collected = _collected.get()
    if collected is not None:
        collected.append(category(message))
        return
    given, repeat = _given.get() or (set(), True)
    if repeat or message not in given:
        warnings.warn(message, category, stacklevel=caller()[1])
        # Not before: a warning that the user has made an error must be raised every time.
        given.add(message)


@contextmanager
def warning_once(given: set[str], *, repeat: bool = False) -> Iterator[None]:
    """Skip the warnings whose messages are in `given`, and add the others to it.

    A model or its results keep the set, so that their tables and plots do not repeat each other.
    With `repeat`, the warnings are recorded but none is skipped.
    """
    token = _given.set((given, repeat))
    try:
        yield
    finally:
        _given.reset(token)


@contextmanager
def collected_warnings() -> Iterator[list[PifeWarning]]:
    """Gather pife's warnings in a list instead of issuing them.

    Unlike `warnings.catch_warnings`, this is safe across threads.
    """
    collected: list[PifeWarning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def show(label: object) -> str:
    """Format a label as a user would type it: text in quotes, and anything else without."""
    return repr(str(label)) if isinstance(label, str) else str(label)


def listing(labels: Iterable[object], most: int = 5) -> str:
    """List the first `most` labels and count the rest, as in "'a', 'b' and 3 more"."""
    labels = list(labels)
    text = ", ".join(show(label) for label in labels[:most])
    return text if len(labels) <= most else f"{text} and {len(labels) - most:,} more"


def count(number: int, singular: str, plural: str | None = None) -> str:
    """Format a number with its noun, as in "1 factor" or "1,200 rows"."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def suggest(word: object, choices: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the choice closest to `word`, or "" if none is close."""
    by_lower_case = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f" Did you mean {show(by_lower_case[close[0]])}?" if close else ""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or raise an error that names the `extra` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install pife with its extra {extra!r}: "
            f"in pife's folder, pip install '.[{extra}]'."
        ) from error
