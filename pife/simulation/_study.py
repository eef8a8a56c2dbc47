"""Run a Monte Carlo study of several estimators on several designs, and save it as it goes.

A cell is one pair of a design and an estimator. Its summary is saved as a CSV file as soon as its
replications are done, so that an interrupted study can resume. The names and the columns of these
files are a stored format, which every later version of pife must be able to read.
"""

from __future__ import annotations

import hashlib
import io
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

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
from pife.simulation._replication import Estimator, Record, design_key, replicate

_REPS_PER_TASK = 25
# The version of the stored format. Raise it only if saved cells can no longer be read as they are,
# and then migrate those of the earlier version.
_CELL_FORMAT = 1
# The prefix of a cell's key in each format. It does not follow the version of pife, although the
# first is the number of the release that defined that format.
_KEY_OF_FORMAT = {1: "0.1.0"}


class _Cell(NamedTuple):
    """A design and an estimator, with the name that the user gave to the estimator."""

    design: Any
    name: str
    estimator: Estimator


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
        Any other dataclass also serves, if its ``draw(seed)`` returns an object with ``data``
        and the true ``params``.
    estimators : dict of Estimator
        The estimators by name. All are fitted to the same panels.
    reps : int
        Replications of each design.
    seed : int
        The results depend on this, and not on `n_jobs` or the order of the designs.
    levels : list of float
        The confidence levels at which coverage is measured.
    n_jobs : int, optional
        The number of processes, as in joblib. Under ``joblib.parallel_config(backend="dask")``,
        the work goes to the Dask cluster.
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
        the coverage at each level, such as ``coverage_95``, come with Monte Carlo standard
        errors, in ``bias_mcse`` and so on. ``std_error`` and PC-IFE's ``chosen_factors`` are
        means over the replications.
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
    cells = _list_cells(designs, estimators)
    paths = [_cell_path(folder, cell, reps, seed, levels) for cell in cells]
    # New cells pass through CSV text too, so that a resumed study returns the same table.
    csv_texts = {
        j: path.read_text("utf-8") for j, path in enumerate(paths) if path and path.exists()
    }
    pending = [j for j in range(len(cells)) if j not in csv_texts]
    batches = [
        range(reps)[start : start + _REPS_PER_TASK] for start in range(0, reps, _REPS_PER_TASK)
    ]
    tasks = (
        (cells[j].design, cells[j].estimator, seed, batch, levels)
        for j in pending
        for batch in batches
    )
    sizes = [len(batch) for batch in batches] * len(pending)
    label = "Replications" if flag("progress", progress) else None

    # Results arrive in the order of the tasks, so a cell is complete after its last batch.
    records: list[Record] = []
    for n_done, batch_records in enumerate(run_tasks(replicate, tasks, sizes, n_jobs, label), 1):
        records += batch_records
        if n_done % len(batches) == 0:
            j = pending[n_done // len(batches) - 1]
            summary = _summarise_cell(cells[j].design, cells[j].name, records, reps)
            csv_texts[j], records = summary.to_csv(index=False), []
            _save_cell(paths[j], csv_texts[j])
    return pd.concat([_parse_cell(csv_texts[j]) for j in range(len(cells))], ignore_index=True)


def _list_cells(designs: Any, estimators: Any) -> list[_Cell]:
    """Check the designs and the estimators, and pair each design with each estimator."""
    designs = one_or_more(designs)
    if not designs or not all(is_dataclass(d) and hasattr(d, "draw") for d in designs):
        raise OptionError("designs must be a list such as [Design(100, 10), Design(100, 50)].")
    by_name = estimators if isinstance(estimators, Mapping) else {}
    if not by_name or not all(isinstance(e, Estimator) for e in by_name.values()):
        raise OptionError(
            "estimators must be a dict such as {'CCE': Estimator(CCE, 'y ~ x1 + x2')}."
        )
    return [_Cell(design, *pair) for design, pair in itertools.product(designs, by_name.items())]


def _cell_path(
    folder: str | os.PathLike[str] | None, cell: _Cell, reps: int, seed: int, levels: list[float]
) -> Path | None:
    """Create `folder`, and return the path of a cell's file in it; or None if there is no folder.

    The file's name is a hash of the settings, which include the repr of the `Estimator`:

        Estimator(model=<class 'pife._models.cce.CCE'>, formula='y ~ x1 + x2', options={}, ...)

    Saved cells would therefore no longer be found if a model class were renamed or moved to
    another module, if `Estimator` were renamed, or if a field of `Estimator` or of `Design` were
    added, renamed or reordered.
    """
    if folder is None:
        return None
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except (TypeError, OSError) as error:
        raise OptionError(f"folder={folder!r} cannot be used ({error}). Give another.") from None
    settings = f"{design_key(cell.design)}|{cell.name}|{cell.estimator}|{reps}|{seed}|{levels}"
    digest = hashlib.sha256(f"{_KEY_OF_FORMAT[_CELL_FORMAT]}|{settings}".encode()).hexdigest()
    return Path(folder) / f"cell-{digest[:16]}.csv"


def _save_cell(path: Path | None, text: str) -> None:
    if path is not None:
        # Write to a temporary file and rename it, so that a killed run leaves no incomplete cell.
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(text, "utf-8", newline="")
        partial.replace(path)


def _parse_cell(text: str) -> pd.DataFrame:
    """Read a cell's CSV text, keeping names such as "1" or "NA" as text."""
    return pd.read_csv(
        io.StringIO(text),
        dtype=dict.fromkeys(["estimator", "fit", "variable"], str),
        keep_default_na=False,
        na_values=[""],
    )


def _summarise_cell(design: Any, estimator: str, records: list[Record], reps: int) -> pd.DataFrame:
    """Reduce a cell's records to one row for each fit and coefficient."""
    rows = []
    for fit, of_fit in pd.DataFrame(records).groupby("fit", sort=False):
        if "variable" not in of_fit or of_fit["variable"].isna().all():
            raise IdentificationError(
                f"{estimator!r} failed in every replication of {design}: "
                f"{of_fit['failure'].iloc[0]}"
            )
        for variable, replications in of_fit.groupby("variable", sort=False):
            row = {**asdict(design), "estimator": estimator, "fit": fit, "variable": variable}
            row |= {
                "reps": reps,
                "n_failed": reps - len(replications),
                "n_warned": replications["warned"].sum(),
            }
            rows.append(row | _monte_carlo_statistics(replications))
    return pd.DataFrame(rows)


def _monte_carlo_statistics(replications: pd.DataFrame) -> dict[str, float]:
    """Return one coefficient's bias, RMSE and coverage, with their Monte Carlo standard errors.

    With e the estimate minus the true value in each of R replications, and p the share of
    intervals that cover the true value:

        bias     = mean(e)            standard error  sd(e) / sqrt(R)
        rmse     = sqrt(mean(e^2))    standard error  sd(e^2) / (2 rmse sqrt(R)), by delta method
        coverage = p                  standard error  sqrt(p (1 - p) / R)
    """
    errors = replications["error"]
    rmse = np.sqrt((errors**2).mean())
    statistics = {"bias": errors.mean(), "bias_mcse": errors.sem()}
    statistics |= {"rmse": rmse, "rmse_mcse": (errors**2).sem() / (2 * rmse)}
    for name in replications.filter(like="coverage"):
        coverage = replications[name].astype(float).mean()
        statistics[str(name)] = coverage
        statistics[f"{name}_mcse"] = np.sqrt(coverage * (1 - coverage) / len(replications))
    means = {name: replications[name].mean() for name in ("std_error", "chosen_factors")}
    return statistics | means
