"""The entity bootstrap of PC-IFE, which has no shortcut: every draw is fitted anew.

Intervals and tests from B bootstrap draws.

A p-value is (1 + draws at least as extreme) / (B + 1), and an interval holds exactly
the values whose p-value is at least alpha. So stars and intervals never disagree.

See "Covariances" in docs/formulas.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from pife._inference.clustered import warn_of_few_groups
from pife._inference.clusters import name_units, number_units
from pife._inference.inference import HypothesisTest, Inference, wald_statistic
from pife._messages import warn
from pife._options import MOST_DRAWS, flag, generator, one_of, whole_number
from pife._parallel import run_tasks
from pife._typing import Bools, Floats, Ints, Seed
from pife.exceptions import BootstrapWarning, IdentificationError

_DRAWS_PER_TASK = 10


class Refittable(Protocol):
    """An estimate that can be repeated on other entities."""

    @property
    def has_residuals(self) -> Bools:
        """The sample's entities that have residuals, which alone are drawn."""

    def deviation(self, entities: Ints) -> Floats:
        """Return b* - b (Q,) for these of the `has_residuals`, with repeats; NaN if there is none."""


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
        groups, rng = number_units(self.clusters, fit.has_residuals), generator(self.seed)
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


@dataclass(frozen=True)
class Symmetric(Inference):
    """The paper's interval, from the size of the `deviations` b* - b (B, Q)."""

    deviations: Floats

    def margins(self, contrasts: Floats, alpha: float) -> tuple[Floats, Floats]:
        margin = _upper_quantile(self._sizes(contrasts), alpha)
        return margin, margin

    def pvalues(self, contrasts: Floats, distance: Floats) -> Floats:
        return tail_share(self._sizes(contrasts), np.abs(distance))

    def joint_test(self, contrasts: Floats, distance: Floats, null: str) -> HypothesisTest:
        wald = wald_statistic(distance, contrasts @ self.cov @ contrasts.T)
        if len(contrasts) == 1:
            pval = self.pvalues(contrasts, distance)[0]
        else:
            pval = tail_share(self._wald_draws(contrasts)[:, None], np.array([wald]))[0]
        reference = f"bootstrap, {len(self.deviations):,} draws"
        return HypothesisTest(
            name="Wald test",
            null=null,
            stat=wald,
            pval=float(pval),
            dist_name=reference,
            df=len(contrasts),
        )

    def _sizes(self, contrasts: Floats) -> Floats:
        return np.abs(self.deviations @ contrasts.T)

    def _wald_draws(self, contrasts: Floats) -> Floats:
        draws = self.deviations @ contrasts.T
        solved = np.linalg.solve(contrasts @ self.cov @ contrasts.T, draws.T)
        return np.asarray(np.einsum("ba,ab->b", draws, solved))


@dataclass(frozen=True)
class Percentile(Symmetric):
    """The draws' own quantiles, as in the paper's growth tables."""

    def margins(self, contrasts: Floats, alpha: float) -> tuple[Floats, Floats]:
        draws = self.deviations @ contrasts.T
        return _upper_quantile(-draws, alpha / 2), _upper_quantile(draws, alpha / 2)

    def pvalues(self, contrasts: Floats, distance: Floats) -> Floats:
        draws = self.deviations @ contrasts.T
        smaller_tail = np.minimum(tail_share(-draws, distance), tail_share(draws, -distance))
        return np.asarray(np.minimum(2 * smaller_tail, 1))


@dataclass(frozen=True)
class Studentized(Symmetric):
    """Symmetric, with each draw divided by its own covariance in `draw_covs` (B, Q, Q)."""

    draw_covs: Floats

    def _sizes(self, contrasts: Floats) -> Floats:
        variances = np.einsum("aq,bqr,ar->ba", contrasts, self.draw_covs, contrasts)
        own = np.sqrt(np.maximum(variances, np.finfo(float).tiny))
        return np.asarray(super()._sizes(contrasts) / own * self.std_errors(contrasts))

    def _wald_draws(self, contrasts: Floats) -> Floats:
        scaled = contrasts / self.std_errors(contrasts)[:, None]
        lengths, directions = np.linalg.eigh(scaled @ self.draw_covs @ scaled.T)
        along = np.einsum("baj,ba->bj", directions, self.deviations @ scaled.T)
        # A draw whose own covariance is singular counts as extreme.
        return np.asarray((along**2 / np.maximum(lengths, 1e-30)).sum(axis=1))


def tail_share(draws: Floats, observed: Floats) -> Floats:
    """Return the p-value of each column of draws (B, q) against observed (q,)."""
    return np.asarray((1 + (draws >= observed).sum(axis=0)) / (len(draws) + 1))


def _upper_quantile(draws: Floats, alpha: float) -> Floats:
    """Return the largest value in each column whose `tail_share` is at least alpha."""
    beyond = math.ceil(round(alpha * (len(draws) + 1), 9)) - 1
    if beyond < 1:
        warn(
            f"{len(draws):,} draws are too few for an interval at this level, so it is "
            f"unbounded. Use reps={math.ceil(round(10 / alpha, 6)):,} or more.",
            BootstrapWarning,
        )
        return np.full(draws.shape[1], np.inf)
    return np.asarray(np.sort(draws, axis=0)[-beyond])


PLAIN_INTERVALS = {"symmetric": Symmetric, "percentile": Percentile}


def plain_inference(deviations: Floats, interval: str, notes: tuple[str, ...]) -> Inference:
    """Wrap the draws of b* - b (B, Q) in a symmetric or percentile interval."""
    cov = np.atleast_2d(np.cov(deviations, rowvar=False))
    return PLAIN_INTERVALS[interval](cov, "Bootstrap", f"{interval} interval", notes, deviations)


def describe_draws(usable: Bools, units: str, fault: str = "singular") -> tuple[str, ...]:
    """Return the summary's note on the draws, warning about those that are left out."""
    reps, lost = len(usable), int((~usable).sum())
    cause = "A regressor may vary for only a few entities: remove it, or use cov_type='clustered'."
    if reps - lost < 2:
        raise IdentificationError(f"{lost:,} of {reps:,} bootstrap draws were {fault}. {cause}")
    if not lost:
        return (f"Bootstrap: {reps:,} draws of {units}.",)
    warn(
        f"{lost:,} of {reps:,} bootstrap draws were {fault} and are left out. {cause}",
        BootstrapWarning,
    )
    return (f"Bootstrap: {reps:,} draws of {units}; {lost:,} were {fault} and are left out.",)
