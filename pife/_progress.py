"""Show a progress bar once a fit has taken a few seconds."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
DELAY = 3.0
_REFRESH = 0.2


@dataclass
class _Status:
    """What the fit is doing: its stage, and how many of the stage's steps are done, of how many."""

    stage: tuple[str, int, int] = ("", 0, 0)


_status: ContextVar[_Status | None] = ContextVar("status", default=None)


@contextmanager
def progress_bar(label: str, *, shown: bool = True) -> Iterator[None]:
    """Show the `steps` that are taken meanwhile. Within another such block, do nothing.

    A thread draws the bar, so that it also moves during a single long step.
    """
    if _status.get() is not None:
        yield
        return
    status, finished = _Status(), threading.Event()
    drawing = threading.Thread(target=_draw, args=(label, status, finished), daemon=True)
    token = _status.set(status)
    if shown:
        drawing.start()
    try:
        yield
    finally:
        _status.reset(token)
        finished.set()
        if shown:
            drawing.join()


def steps(items: Collection[T], stage: str) -> Iterator[T]:
    """Yield the items, and count them on the bar."""
    for done, item in enumerate(items):
        at_step(stage, done, len(items))
        yield item


def at_step(stage: str, done: int, total: int) -> None:
    """Say how far the work has come."""
    status = _status.get()
    if status is not None:
        status.stage = stage, done, total


def _draw(label: str, status: _Status, finished: threading.Event) -> None:
    started = time.monotonic()
    if finished.wait(DELAY):
        return
    from tqdm import tqdm

    layout = "{desc} |{bar}| {n_fmt}/{total_fmt}{postfix}"
    drawn: object = None
    # A log file keeps every drawing.
    tick = 1 if sys.stderr is not None and sys.stderr.isatty() else 10
    with tqdm(desc=label, total=1, leave=False, bar_format=layout) as bar:
        while not bar.disable and not finished.is_set():
            elapsed = time.monotonic() - started
            now = status.stage, elapsed // tick
            if now != drawn:
                drawn = now
                stage, bar.n, total = now[0]
                bar.total = max(total, 1)
                bar.set_description_str(f"{label}: {stage}" if stage else label, refresh=False)
                bar.set_postfix_str(tqdm.format_interval(elapsed))
            finished.wait(_REFRESH)
