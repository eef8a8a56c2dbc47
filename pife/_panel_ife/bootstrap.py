"""The paper's cross-sectional bootstrap, which draws entities after projecting.

A draw is a count for each of G entities or clusters, and touches only their moments.
See "Covariances" in docs/formulas.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pife._inference.bootstrap import PLAIN_INTERVALS, Studentized, describe_draws, plain_inference
from pife._inference.clustered import cr1_scores, read_correction, warn_of_few_groups
from pife._inference.clusters import name_units, sum_by_cluster
from pife._inference.cr2 import cr2_scores
from pife._inference.cr2_groups import GroupLeverage
from pife._inference.inference import Inference
from pife._memory import chunks, require_memory
from pife._messages import warn
from pife._options import MOST_DRAWS, generator, one_of, whole_number
from pife._regression.least_squares import Regression
from pife._regression.moments import grams, scores
from pife._typing import Floats, Ints, Seed
from pife.exceptions import BootstrapWarning, IdentificationError, OptionError

# A draw is singular if it keeps less than this of the sample's information in some direction.
_SINGULAR = 1e-10
_FEW_ENTITIES = 100
# Five units can be drawn in only 126 ways.
_FEWEST_TO_STUDENTIZE = 6


def draw_counts(rng: np.random.Generator, n_units: int, reps: int) -> Iterator[Floats]:
    """Yield, in blocks, how often each unit is in ``rng.integers(G, size=(reps, G))``."""
    for block in chunks(reps, n_units):
        size = block.stop - block.start
        units = rng.integers(n_units, size=(size, n_units))
        units += n_units * np.arange(size)[:, None]
        counts = np.bincount(units.ravel(), minlength=units.size)
        yield counts.reshape(size, n_units).astype(float)


@dataclass(frozen=True)
class Bootstrap:
    """Resample entities, or `clusters` of them, with replacement.

    The `correction` is that of the studentized interval: CR2 by default, CR1 for clusters.
    """

    needs_rows: ClassVar[bool] = False
    reps: int = 1000
    seed: Seed = None
    interval: str = "symmetric"
    clusters: Ints | None = None
    correction: str | None = None

    def estimate(self, fit: Regression) -> Inference:
        whole_number("reps", self.reps, 2, most=MOST_DRAWS)
        size = len(fit.params) + 1
        require_memory(
            5 * self.reps * size**2,
            f"{self.reps:,} draws of {size - 1:,} coefficients",
            "Lower reps.",
        )
        one_of("interval", self.interval, [*PLAIN_INTERVALS, "studentized"])
        if self.interval == "studentized":
            return self._studentized(fit)
        if self.correction is not None:
            raise OptionError(
                "The bootstrap's correction belongs to interval='studentized'. Add that, or "
                "remove it."
            )
        moments = sum_by_cluster(fit.moments.plain, self.clusters, fit.has_residuals)
        if self.clusters is not None:
            warn_of_few_groups(fit, len(moments), "the plain bootstrap")
        sums = self._resampled_sums(moments)
        usable = np.linalg.eigvalsh(grams(sums))[:, 0] > _SINGULAR
        notes = describe_draws(usable, name_units(self.clusters, len(moments)))
        if fit.has_residuals.sum() < _FEW_ENTITIES:
            notes += ("With so few entities, interval='studentized' covers better.",)
        shifts = np.linalg.solve(grams(sums[usable]), scores(sums[usable])[:, :, None])[:, :, 0]
        return plain_inference(shifts @ fit.inv_chol.T, self.interval, notes)

    def _studentized(self, fit: Regression) -> Inference:
        correction = read_correction(self.correction, self.clusters, ["CR1", "CR2"])
        if correction == "CR1":
            influences = cr1_scores(fit, self.clusters)
        elif self.clusters is None:
            influences = cr2_scores(fit.moments)[fit.has_residuals]
        else:
            influences = GroupLeverage.of(fit, self.clusters).scores
        n_units = len(influences)
        _check_studentized(n_units)
        centred = np.column_stack([influences - influences.mean(axis=0), np.ones(n_units)])
        sums = self._resampled_sums(centred[:, :, None] * centred[:, None, :])
        totals = scores(sums)
        spread = grams(sums) - totals[:, :, None] * totals[:, None, :] / n_units
        usable = np.einsum("bqq->b", spread) > _SINGULAR * np.sum(centred[:, :-1] ** 2)
        notes = describe_draws(usable, name_units(self.clusters, n_units))
        return Studentized(
            cov=fit.sandwich(influences.T @ influences),
            name=f"Bootstrap, {correction}",
            reference="studentized interval",
            notes=notes,
            deviations=totals[usable] @ fit.inv_chol.T,
            draw_covs=fit.sandwich(spread[usable]),
        )

    def _resampled_sums(self, moments: Floats) -> Floats:
        """Sum moments (G, k, k) over each draw, shape (reps, k, k)."""
        flat = moments.reshape(len(moments), -1)
        blocks = draw_counts(generator(self.seed), len(moments), self.reps)
        return np.vstack([counts @ flat for counts in blocks]).reshape(-1, *moments.shape[1:])


def _check_studentized(n_units: int) -> None:
    if n_units >= _FEWEST_TO_STUDENTIZE:
        return
    fault = (
        f"{n_units} entities or clusters give too few distinct draws for the studentized "
        "bootstrap. Use cov_type='clustered' with correction='CR2', or cov_type='jackknife'."
    )
    if n_units == 2:
        # The only draw with a spread is the sample itself, so the interval would be a point.
        raise IdentificationError(fault)
    warn(fault, BootstrapWarning)
