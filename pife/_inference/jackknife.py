"""The jackknife, which repeats the whole estimator without each entity or cluster.

With b_(-g) the estimate without cluster g, of G in all,

    V = (G - 1)/G sum_g (b_(-g) - b)(b_(-g) - b)',

and the reference is t(G - 1).
See "Groups of entities" in docs/formulas.md.
"""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pife._inference.clusters import cluster_members
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import Inference, Student
from pife._inference.reliability import FOR_THE_JACKKNIFE, ClustersNeeded
from pife._messages import listing, warn
from pife._options import flag
from pife._parallel import run_tasks
from pife._regression.regression import Assumption, Regression
from pife._typing import Bools, Floats, FrameLike, Ints
from pife.exceptions import ConvergenceWarning, IdentificationError

_MOST_TASKS = 100


class LeaveOut(Protocol):
    """What a worker process needs to repeat an estimate without some entities."""

    @property
    def is_informative(self) -> Bools:
        """Which entities (N,) inform the estimate. A cluster counts if it has one of them."""

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        """Return b_(-g) - b, which is NaN if it is not identified, and whether it converged."""


@dataclass(frozen=True)
class WithLeaveOut(Regression, ABC):
    """A fit that can be repeated without some of its entities."""

    @abstractmethod
    def leave_out(self) -> AbstractContextManager[LeaveOut]:
        """Reserve the memory of a refit, and give what makes one."""


@dataclass(frozen=True)
class RefittingJackknife(Covariance[WithLeaveOut]):
    """Fit again without each entity, or without each of the `clusters`."""

    assumes = Assumption.REFITS
    needs_rows = True

    clusters: FrameLike = None
    n_jobs: int | None = None
    progress: bool = True

    def estimate(self, fit: WithLeaveOut, inputs: CovarianceInputs) -> Inference:
        clusters, entities = inputs.clusters, inputs.sample.spec.entities
        codes = np.arange(fit.n_entities) if clusters is None else clusters
        with fit.leave_out() as refit:
            # A message names a cluster by its first entity.
            firsts = np.array([each[0] for each in cluster_members(clusters, refit.is_informative)])
            batches = np.array_split(codes[firsts], min(len(firsts), _MOST_TASKS))
            tasks, sizes = ((refit, codes, batch) for batch in batches), list(map(len, batches))
            label = "Jackknife" if flag("progress", self.progress) else None
            done = run_tasks(_without_each, tasks, sizes, self.n_jobs, label)
            outcomes = [outcome for batch in done for outcome in batch]
        shifts, converged = map(np.array, zip(*outcomes, strict=True))

        unit = "entity" if clusters is None else "the cluster of entity"
        if (failed := np.isnan(shifts).any(axis=1)).any():
            raise undefined_without(f"{unit} {listing(entities[firsts[failed]])}")
        units = "entities" if clusters is None else "groups of entities"
        notes = [f"Refitted without each of {len(shifts):,} {units}."]
        if not converged.all():
            named = f"{unit} {listing(entities[firsts[~converged]])}"
            notes.append(f"The refit without {named} did not converge.")
            warn(
                f"{notes[-1]} It is counted where it stopped, so the standard errors are in "
                "doubt. Lower n_factors, or add effects.",
                ConvergenceWarning,
            )
        return jackknife_inference(shifts, *notes)

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        return FOR_THE_JACKKNIFE


def jackknife_inference(shifts: Floats, *notes: str) -> Inference:
    """Return the jackknife's covariance, from the shifts b_(-g) - b (G, Q)."""
    dof = len(shifts) - 1
    return Student.of(shifts.T @ shifts * dof / len(shifts), "Jackknife", dof, *notes)


def undefined_without(cluster: str) -> IdentificationError:
    """Return the error for a `cluster` without which a coefficient is not identified."""
    return IdentificationError(
        f"The jackknife is undefined: without {cluster}, a coefficient cannot be estimated. Remove "
        "any regressor that varies there alone, use a smaller model or finer clusters, or use "
        "the default covariance."
    )


def _without_each(refit: LeaveOut, codes: Ints, left_out: Ints) -> list[tuple[Floats, bool]]:
    return [refit.without(codes == code) for code in left_out]
