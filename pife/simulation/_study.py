"""Run estimators over designs, and keep each finished cell."""

from __future__ import annotations

import hashlib
import io
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pife._options import (
    MOST_DRAWS,
    checked_keywords,
    flag,
    one_or_more,
    significance,
    whole_number,
)
from pife._parallel import run_tasks
from pife.exceptions import IdentificationError, OptionError
from pife.simulation._replication import Estimator, Record, describe, replicate

_REPS_PER_TASK = 25
# Raise the format only if a stored cell can no longer be read, and then migrate those of the old.
_CELL_FORMAT = 1
# What a format adds to a cell's key. The first took the version of the release that wrote it.
_KEY_OF_FORMAT = {1: "0.1.0"}


@checked_keywords
def study(
    designs: Iterable[Any],
    estimators: Mapping[str, Estimator],
    *,
    reps: int = 500,
    seed: int = 0,
    levels: Sequence[float] = (0.9, 0.95, 0.99),
    n_jobs: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Measure each estimator's bias, RMSE and coverage on each design.

    Parameters
    ----------
    designs : list of Design
        Or of any dataclass whose ``draw(seed)`` returns ``data`` and the true ``params``.
    estimators : dict of Estimator
        All see the same panels.
    reps : int
        Replications of each design.
    seed : int
        The results depend on this, and not on `n_jobs` or the order of the designs.
    levels : list of float
        The intervals whose coverage is counted.
    n_jobs : int, optional
        As in joblib. Under ``joblib.parallel_config(backend="dask")``, the work goes to
        the Dask cluster.
    folder : path, optional
        Where each finished pair of a design and an estimator is saved as CSV. A later run
        with the same settings reads it rather than repeat it, whichever version of pife wrote
        it. Use a new folder to compute afresh.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        One row per design, ``estimator``, ``fit`` and ``variable``. ``bias``, ``rmse`` and
        each of ``coverage_95`` and its kind come with a Monte Carlo standard error, in
        ``bias_mcse`` and so on. ``std_error`` and PC-IFE's ``chosen_factors`` are means.
        ``n_failed`` counts the replications that were not identified and are left out,
        and ``n_warned`` those that raised a warning.

    Examples
    --------
    >>> import pife
    >>> from pife.simulation import Design, Estimator, study
    >>> estimators = {"P-IFE": Estimator(pife.PanelIFE, "y ~ x1 + x2 + loadings(~ z1 + z2)")}
    >>> found = study([Design(100, 10)], estimators, reps=20, progress=False)
    >>> found[["variable", "rmse", "coverage_95"]].round(2)
      variable  rmse  coverage_95
    0       x1  0.05         0.90
    1       x2  0.05         0.95
    """
    whole_number("reps", reps, 2, most=MOST_DRAWS)
    whole_number("seed", seed, 0)
    levels = [round(1 - significance(None, level), 12) for level in one_or_more(levels)]
    cells = _cells(designs, estimators)
    paths = [
        _path(folder, f"{describe(d)}|{name}|{e}|{reps}|{seed}|{levels}") for d, name, e in cells
    ]
    texts = {j: path.read_text("utf-8") for j, path in enumerate(paths) if path and path.exists()}
    waiting = [j for j in range(len(cells)) if j not in texts]
    blocks = [
        range(reps)[start : start + _REPS_PER_TASK] for start in range(0, reps, _REPS_PER_TASK)
    ]
    tasks = ((cells[j][0], cells[j][2], seed, block, levels) for j in waiting for block in blocks)
    sizes = [len(block) for block in blocks] * len(waiting)
    label = "Replications" if flag("progress", progress) else None

    records: list[Record] = []
    for done, found in enumerate(run_tasks(replicate, tasks, sizes, n_jobs, label), 1):
        records += found
        if done % len(blocks) == 0:
            j = waiting[done // len(blocks) - 1]
            texts[j], records = _summarise(*cells[j][:2], records, reps).to_csv(index=False), []
            _save(paths[j], texts[j])
    return pd.concat([_read(texts[j]) for j in range(len(cells))], ignore_index=True)


def _cells(designs: Any, estimators: Any) -> list[tuple[Any, str, Estimator]]:
    designs = one_or_more(designs)
    if not designs or not all(is_dataclass(d) and hasattr(d, "draw") for d in designs):
        raise OptionError("designs must be a list such as [Design(100, 10), Design(100, 50)].")
    named = estimators if isinstance(estimators, Mapping) else {}
    if not named or not all(isinstance(e, Estimator) for e in named.values()):
        raise OptionError(
            "estimators must be a dict such as {'CCE': Estimator(CCE, 'y ~ x1 + x2')}."
        )
    return [(design, *pair) for design, pair in itertools.product(designs, named.items())]


def _path(folder: str | os.PathLike[str] | None, settings: str) -> Path | None:
    if folder is None:
        return None
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except (TypeError, OSError) as error:
        raise OptionError(f"folder={folder!r} cannot be used ({error}). Give another.") from None
    digest = hashlib.sha256(f"{_KEY_OF_FORMAT[_CELL_FORMAT]}|{settings}".encode()).hexdigest()
    return Path(folder) / f"cell-{digest[:16]}.csv"


def _save(path: Path | None, text: str) -> None:
    if path is not None:
        # A run that is killed while writing leaves no half of a cell.
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(text, "utf-8", newline="")
        partial.replace(path)


def _read(text: str) -> pd.DataFrame:
    return pd.read_csv(
        io.StringIO(text),
        dtype=dict.fromkeys(["estimator", "fit", "variable"], str),
        keep_default_na=False,
        na_values=[""],
    )


def _summarise(design: Any, estimator: str, records: list[Record], reps: int) -> pd.DataFrame:
    rows = []
    for fit, own in pd.DataFrame(records).groupby("fit", sort=False):
        if "variable" not in own or own["variable"].isna().all():
            raise IdentificationError(
                f"{estimator!r} failed in every replication of {design}: {own['failure'].iloc[0]}"
            )
        for variable, draws in own.groupby("variable", sort=False):
            row = {**asdict(design), "estimator": estimator, "fit": fit, "variable": variable}
            row |= {"reps": reps, "n_failed": reps - len(draws), "n_warned": draws["warned"].sum()}
            rows.append(row | _figures(draws))
    return pd.DataFrame(rows)


def _figures(draws: pd.DataFrame) -> dict[str, float]:
    errors = draws["error"]
    rmse = np.sqrt((errors**2).mean())
    figures = {"bias": errors.mean(), "bias_mcse": errors.sem()}
    figures |= {"rmse": rmse, "rmse_mcse": (errors**2).sem() / (2 * rmse)}
    for name in draws.filter(like="coverage"):
        share = draws[name].astype(float).mean()
        figures |= {str(name): share, f"{name}_mcse": np.sqrt(share * (1 - share) / len(draws))}
    return figures | {name: draws[name].mean() for name in ("std_error", "chosen_factors")}
