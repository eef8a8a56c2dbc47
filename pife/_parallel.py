"""Run tasks in parallel through joblib, with a progress bar, and yield their results in order."""

import io
import itertools
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, redirect_stderr
from typing import Any, TypeVar

from pife._progress import can_draw, progress_bar
from pife.exceptions import OptionError

R = TypeVar("R")
_MOST_JOBS = 10_000
# The tasks per process in each batch, for backends that cannot return results one at a time.
_TASKS_PER_JOB = 4


def run_tasks(
    function: Callable[..., R],
    tasks: Iterable[tuple[Any, ...]],
    sizes: Sequence[int],
    n_jobs: int | None,
    label: str | None,
) -> Iterator[R]:
    """Yield ``function(*task)`` for each task, in the order of `tasks`.

    Each finished task advances the progress bar by its entry in `sizes`. The bar appears after a
    second, and not at all if `label` is None.
    """
    from joblib import delayed
    from tqdm import tqdm

    is_valid = isinstance(n_jobs, numbers.Integral) and 0 < abs(n_jobs) <= _MOST_JOBS
    if n_jobs is not None and not is_valid:
        raise OptionError(
            f"n_jobs must be a number of processes up to {_MOST_JOBS:,}, or -1 for all; got "
            f"{n_jobs!r}."
        )
    calls = (delayed(_run_without_bar)(function, *task) for task in tasks)
    is_hidden = label is None or not can_draw()
    with (
        # joblib flushes sys.stderr when it starts a process, even if there is none.
        redirect_stderr(io.StringIO()) if sys.stderr is None else nullcontext(),
        tqdm(total=sum(sizes), desc=label, disable=is_hidden, delay=1, leave=False) as bar,
    ):
        for result, size in zip(_results_in_order(calls, n_jobs), sizes, strict=True):
            bar.update(size)
            yield result


def _run_without_bar(function: Callable[..., R], *task: Any) -> R:
    """Run a task, and hide the progress bars of the fits inside it."""
    with progress_bar("", shown=False):
        return function(*task)


def _results_in_order(calls: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield the results of joblib's delayed `calls` in order, as early as the backend allows."""
    from joblib import Parallel, effective_n_jobs

    try:
        streaming = Parallel(n_jobs, return_as="generator")
    except ValueError:
        # Backends such as "multiprocessing" give results only when a whole batch is done.
        batch_size = _TASKS_PER_JOB * effective_n_jobs(n_jobs)
        with Parallel(n_jobs) as parallel:
            while batch := list(itertools.islice(calls, batch_size)):
                yield from parallel(batch)
    else:
        yield from streaming(calls)
