"""The jackknife, which leaves out each entity or cluster.

See "Covariances" and "Groups of entities" in docs/formulas.md.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol, cast

import numpy as np
import pandas as pd

from pife._absorb.projection import EXACT_FIT
from pife._inference.clusters import members_of_units, sum_by_cluster
from pife._inference.cr2 import jackknife_shifts
from pife._inference.inference import Inference, Student
from pife._messages import listing, warn
from pife._options import flag
from pife._panel_ife.estimator import InMemoryFit, PanelIFEFit
from pife._panel_ife.jackknife import PanelIFERefit
from pife._parallel import run_tasks
from pife._typing import Bools, Floats, Ints
from pife.exceptions import ConvergenceWarning, IdentificationError

_MOST_TASKS = 100


class Reducible(Protocol):
    """An estimate that can be repeated with fewer entities."""

    @property
    def entities(self) -> pd.Index:
        """The labels of the sample's entities."""

    @property
    def has_residuals(self) -> Bools:
        """Those that inform the estimate; a unit needs one of them."""

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        """Return the change in the coefficients, NaN if there is none, and whether it converged."""


@dataclass(frozen=True)
class RefittingJackknife:
    """Fit again without each entity, or without each of the `clusters`."""

    needs_rows: ClassVar[bool] = True
    clusters: Ints | None = None
    n_jobs: int | None = None
    progress: bool = True

    def estimate(self, fit: Reducible) -> Inference:
        # Each unit goes by its first member.
        firsts = np.array(
            [members[0] for members in members_of_units(self.clusters, fit.has_residuals)]
        )
        codes = np.arange(len(fit.has_residuals)) if self.clusters is None else self.clusters
        batches = np.array_split(codes[firsts], min(len(firsts), _MOST_TASKS))
        tasks, sizes = ((fit, codes, batch) for batch in batches), list(map(len, batches))
        label = "Jackknife" if flag("progress", self.progress) else None
        done = run_tasks(_leave_out, tasks, sizes, self.n_jobs, label)
        shifts, converged = map(np.array, zip(*(r for batch in done for r in batch), strict=True))

        unit = "entity" if self.clusters is None else "the cluster of entity"
        if (failed := np.isnan(shifts).any(axis=1)).any():
            raise _undefined(f"{unit} {listing(fit.entities[firsts[failed]])}")
        units = "entities" if self.clusters is None else "groups of entities"
        notes: tuple[str, ...] = (f"Refitted without each of {len(shifts):,} {units}.",)
        if not converged.all():
            doubt = f"The refit without {unit} {listing(fit.entities[firsts[~converged]])}"
            notes += (f"{doubt} did not converge.",)
            warn(
                f"{doubt} did not converge. It is counted where it stopped, so the standard "
                "errors are in doubt. Lower n_factors, or add effects.",
                ConvergenceWarning,
            )
        return _from_shifts(shifts, notes)


@dataclass(frozen=True)
class Jackknife:
    """P-IFE's, projection included. It has a closed form for entities, and refits for clusters."""

    needs_rows: ClassVar[bool] = False
    clusters: Ints | None = None
    n_jobs: int | None = None
    progress: bool = True

    def estimate(self, fit: PanelIFEFit) -> Inference:
        if self.clusters is not None:
            panel = fit.sample.in_memory("The jackknife with clusters=")
            refitting = RefittingJackknife(self.clusters, self.n_jobs, self.progress)
            with panel.memory.reserve("The jackknife", copies=len(fit.params) + 8):
                return refitting.estimate(PanelIFERefit.of(cast("InMemoryFit", fit)))
        dominant = fit.moments.regressor_leverage(0.5) > 1 - EXACT_FIT
        if dominant.any():
            raise _undefined(f"entity {listing(fit.sample.spec.entities[dominant])}")
        shifts = sum_by_cluster(jackknife_shifts(fit.moments), None, fit.has_residuals)
        return _from_shifts(shifts @ fit.inv_chol.T, ())


def _leave_out(fit: Reducible, codes: Ints, units: Ints) -> list[tuple[Floats, bool]]:
    return [fit.without(codes == unit) for unit in units]


def _from_shifts(shifts: Floats, notes: tuple[str, ...]) -> Inference:
    dof = len(shifts) - 1
    return Student.of(shifts.T @ shifts * dof / len(shifts), "Jackknife", dof, *notes)


def _undefined(unit: str) -> IdentificationError:
    return IdentificationError(
        f"The jackknife is undefined: without {unit}, a coefficient cannot be estimated. Remove "
        "any regressor that varies there alone, use a smaller model or finer clusters, or use "
        "the default covariance."
    )
