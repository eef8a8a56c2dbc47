"""Run tasks through joblib, in order, behind a progress bar."""

import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from pife._progress import progress_bar
from pife.exceptions import OptionError

R = TypeVar("R")
_MOST_JOBS = 10_000
_TASKS_PER_JOB = 4


def run_tasks(
    function: Callable[..., R],
    tasks: Iterable[tuple[Any, ...]],
    sizes: Sequence[int],
    n_jobs: int | None,
    label: str | None,
) -> Iterator[R]:
    """Yield ``function(*task)`` for each task, which advances the bar by its size.

    The bar appears after a second, and never without a `label`.
    """
    from joblib import delayed
    from tqdm import tqdm

    is_count = isinstance(n_jobs, numbers.Integral) and 0 < abs(n_jobs) <= _MOST_JOBS
    if n_jobs is not None and not is_count:
        raise OptionError(
            f"n_jobs must be a number of processes up to {_MOST_JOBS:,}, or -1 for all; got "
            f"{n_jobs!r}."
        )
    calls = (delayed(_quietly)(function, *task) for task in tasks)
    with tqdm(total=sum(sizes), desc=label, disable=label is None, delay=1, leave=False) as bar:
        for result, size in zip(_in_order(calls, n_jobs), sizes, strict=True):
            bar.update(size)
            yield result


def _quietly(function: Callable[..., R], *task: Any) -> R:
    """Run a task, whose own fits show no bar."""
    with progress_bar("", shown=False):
        return function(*task)


def _in_order(calls: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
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
