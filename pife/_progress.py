"""Show a progress bar once a fit has taken a few seconds.

A fit runs inside `progress_bar`. Its loops report their position through `steps` or `at_step`,
which have no effect outside such a block, and a background thread draws the latest report.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
# The seconds before a bar appears.
DELAY = 3.0
# The seconds between the drawing thread's checks for progress.
_POLL_SECONDS = 0.2


@dataclass
class _Status:
    """The latest report of progress, which the fit writes and the drawing thread reads."""

    # The stage's name, its steps done and its steps in all. They are replaced as one tuple, so
    # that the drawing thread never reads a mixture of two reports.
    stage: tuple[str, int, int] = ("", 0, 0)


_status: ContextVar[_Status | None] = ContextVar("status", default=None)


@contextmanager
def progress_bar(label: str, *, shown: bool = True) -> Iterator[None]:
    """Show the progress that is reported inside the block.

    Only the outermost block has an effect, so `shown=False` also hides the bars of nested blocks.
    A thread draws the bar, so that the elapsed time advances even during a single long step.
    """
    if _status.get() is not None:
        yield
        return
    status, finished = _Status(), threading.Event()
    drawing_thread = threading.Thread(target=_draw_bar, args=(label, status, finished), daemon=True)
    token = _status.set(status)
    if shown:
        drawing_thread.start()
    try:
        yield
    finally:
        _status.reset(token)
        finished.set()
        if shown:
            drawing_thread.join()


def steps(items: Collection[T], stage: str) -> Iterator[T]:
    """Yield the items, and report each as one step of `stage`."""
    for done, item in enumerate(items):
        at_step(stage, done, len(items))
        yield item


def at_step(stage: str, done: int, total: int) -> None:
    """Report that `done` of the `total` steps of `stage` are finished."""
    status = _status.get()
    if status is not None:
        status.stage = stage, done, total


def can_draw() -> bool:
    """Return whether there is a stream for a bar, and the user has not set ``TQDM_DISABLE``."""
    # tqdm reads the variable only when it is imported, and an explicit `disable` overrides it.
    is_disabled = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
    return not is_disabled and sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _draw_bar(label: str, status: _Status, finished: threading.Event) -> None:
    """Wait for `DELAY` seconds, and then keep the bar up to date until `finished` is set."""
    started = time.monotonic()
    if finished.wait(DELAY) or not can_draw():
        return
    from tqdm import tqdm

    bar_format = "{desc} |{bar}| {n_fmt}/{total_fmt}{postfix}"
    drawn_state: object = None
    # A log file keeps every redrawn bar, so update the time less often outside a terminal.
    seconds_per_redraw = 1 if sys.stderr.isatty() else 10
    with tqdm(desc=label, total=1, leave=False, bar_format=bar_format, disable=False) as bar:
        while not finished.is_set():
            elapsed = time.monotonic() - started
            state = status.stage, elapsed // seconds_per_redraw
            if state != drawn_state:
                drawn_state = state
                stage, bar.n, total = state[0]
                bar.total = max(total, 1)
                bar.set_description_str(f"{label}: {stage}" if stage else label, refresh=False)
                bar.set_postfix_str(tqdm.format_interval(elapsed))
            finished.wait(_POLL_SECONDS)
