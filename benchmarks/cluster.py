"""Fit from Parquet on two workers whose memory together is smaller than the data."""

import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from measure import peak_megabytes
from workloads import FORMULA, panel, with_missing_rows

from pife import PanelIFE

N_ENTITIES, N_PERIODS, PER_FILE = 500_000, 100, 10_000
# Five more regressors bring the columns in use to 4.8 GB.
OTHERS = [f"other{j}" for j in range(5)]


def write(folder: Path, share_missing: float) -> tuple[int, float]:
    """Write files that end in the middle of an entity; return the rows and their megabytes."""
    n_rows, size = 0, 0
    for first in range(0, N_ENTITIES, PER_FILE):
        rows = panel(PER_FILE, round(N_PERIODS / (1 - share_missing)), first=first)
        rows = with_missing_rows(rows, share_missing, seed=first)
        for j, name in enumerate(OTHERS):
            rows[name] = np.random.default_rng([first, j]).standard_normal(len(rows))
        cut = len(rows) // 2 + N_PERIODS // 2
        rows[:cut].to_parquet(folder / f"{first:06}a.parquet", index=False)
        rows[cut:].to_parquet(folder / f"{first:06}b.parquet", index=False)
        size += rows.memory_usage().sum()
        n_rows += len(rows)
    return n_rows, size / 1e6


def peak_of_process() -> float:
    """Return the megabytes that this process has held at most."""
    # Linux only. getrusage would count the parent's peak too.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def on_cluster(share_missing: float, entity_effects: bool) -> dict[str, float]:
    """Return the time and the memory from Parquet to default intervals."""
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **loopback) as cluster,
        Client(cluster) as client,
    ):
        (n_rows, size), workers = write(Path(folder), share_missing), set(client.nthreads())

        def fit() -> None:
            frame, formula = dd.read_parquet(folder), " + ".join([FORMULA, *OTHERS])
            options = {"entity": "entity", "time": "time", "entity_effects": entity_effects}
            results = PanelIFE.from_formula(formula, frame, **options).fit()
            assert results.nobs == n_rows
            assert (
                abs(results.params - [2, -1, *[0] * len(OTHERS)]) < 5 * results.std_errors
            ).all()
            results.conf_int()

        start = time.perf_counter()
        fit()
        elapsed = time.perf_counter() - start
        figures = {
            "seconds": elapsed,
            "data_megabytes": size,
            "client_megabytes": peak_megabytes(fit),
        }
        assert set(client.nthreads()) == workers, "a worker ran out of memory"
        return figures | {"worker_megabytes": max(client.run(peak_of_process).values())}
