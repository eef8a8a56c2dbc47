"""Intervals and tests from B bootstrap draws.

A p-value is (1 + draws at least as extreme) / (B + 1), and an interval holds exactly
the values whose p-value is at least alpha. So stars and intervals never disagree.
See "Covariances" in docs/formulas.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from pife._covariance.inference import HypothesisTest, Inference, wald_statistic
from pife._messages import warn
from pife._typing import Floats
from pife.exceptions import BootstrapWarning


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
