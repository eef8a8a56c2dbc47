"""The entity bootstrap of PC-IFE, which has no shortcut: every draw is fitted anew."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from pife._covariance.bootstrap import PLAIN_INTERVALS, describe_draws, plain_inference
from pife._covariance.clustered import warn_of_few_groups
from pife._covariance.inference import Inference
from pife._covariance.units import name_units, number_units
from pife._options import MOST_DRAWS, flag, generator, one_of, whole_number
from pife._parallel import run_tasks
from pife._typing import Bools, Floats, Ints, Seed

_DRAWS_PER_TASK = 10


class Refittable(Protocol):
    """An estimate that can be repeated on other entities."""

    @property
    def counted(self) -> Bools:
        """The sample's entities that have residuals, which alone are drawn."""

    def deviation(self, entities: Ints) -> Floats:
        """Return b* - b (Q,) for these of the `counted`, with repeats; NaN if there is none."""


@dataclass(frozen=True)
class RefittingBootstrap:
    """Resample entities, or `clusters` of them. The draws do not depend on `n_jobs`."""

    needs_rows: ClassVar[bool] = True
    reps: int = 1000
    seed: Seed = None
    interval: str = "symmetric"
    clusters: Ints | None = None
    n_jobs: int | None = None
    progress: bool = True

    def estimate(self, fit: Refittable) -> Inference:
        whole_number("reps", self.reps, 2, most=MOST_DRAWS)
        one_of("interval", self.interval, PLAIN_INTERVALS)
        groups, rng = number_units(self.clusters, fit.counted), generator(self.seed)
        n_groups = int(groups.max()) + 1
        if self.clusters is not None:
            warn_of_few_groups(fit, n_groups, "the plain bootstrap")
        sizes = np.diff([*range(0, self.reps, _DRAWS_PER_TASK), self.reps])
        tasks = ((fit.deviation, groups, rng.integers(n_groups, size=(n, n_groups))) for n in sizes)
        label = "Bootstrap" if flag("progress", self.progress) else None
        deviations = np.vstack(list(run_tasks(_refit, tasks, sizes.tolist(), self.n_jobs, label)))
        usable = ~np.isnan(deviations[:, 0])
        notes = describe_draws(
            usable, name_units(self.clusters, n_groups), "singular or did not converge"
        )
        return plain_inference(deviations[usable], self.interval, notes)


def _refit(deviation: Callable[[Ints], Floats], groups: Ints, draws: Ints) -> Floats:
    counts = (np.bincount(draw, minlength=len(draw))[groups] for draw in draws)
    return np.array([deviation(np.repeat(np.arange(len(groups)), times)) for times in counts])
