"""Time contenders in turn, and record their peak memory."""

import cProfile
import gc
import pstats
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

Work = Callable[[], object]


def seconds(work: Work) -> float:
    """Time one run."""
    gc.collect()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_megabytes(work: Work) -> float:
    """Return the most that Python and NumPy allocate at once during a run."""
    gc.collect()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def race(ours: Work, peer: Work, rounds: int, memory: bool = True) -> dict[str, float]:
    """Return the median times, and the median of each round's ratio."""
    peaks = [peak_megabytes(work) if memory else np.nan for work in (ours, peer)]
    # The first round, which pays for imports and compilation, is not counted.
    times = np.array([[seconds(ours), seconds(peer)] for _ in range(rounds + 1)])[1:]
    return {
        "seconds": np.median(times[:, 0]),
        "peer_seconds": np.median(times[:, 1]),
        "ratio": np.median(times[:, 0] / times[:, 1]),
        "megabytes": peaks[0],
        "peer_megabytes": peaks[1],
    }


def time_shares(work: Callable[[], object], steps: dict[str, list[str]]) -> dict[str, float]:
    """Profile the work, and return each step's share of it; steps list their "file:function"."""
    work()
    profile = cProfile.Profile()
    for _ in range(3):
        profile.runcall(work)
    stats = pstats.Stats(profile)
    spent: Counter[str] = Counter()
    for (file, _, function), (*_, cumulative, _) in stats.stats.items():
        spent[f"{Path(file).name}:{function}"] += cumulative
    return {
        step: sum(spent[name] for name in names) / stats.total_tt for step, names in steps.items()
    }
