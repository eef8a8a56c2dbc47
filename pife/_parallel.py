"""Run tasks through joblib, in order, behind a progress bar."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from pife.exceptions import OptionError

R = TypeVar("R")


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
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of processes, or -1 for all; got {n_jobs!r}.")
    calls = (delayed(function)(*task) for task in tasks)
    with tqdm(total=sum(sizes), desc=label, disable=label is None, delay=1, leave=False) as bar:
        for result, size in zip(Parallel(n_jobs, return_as="generator")(calls), sizes, strict=True):
            bar.update(size)
            yield result
