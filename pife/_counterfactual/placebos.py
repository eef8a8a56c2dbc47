"""Placebo intervals, for a mean over one to three treated entities.

So few entities cannot reveal the variance of their own errors. Instead, each never-treated entity j
is given the untreated periods of a treated entity i, and its placebo effects are computed from the
fit without j. Entities differ in volatility, so those effects are multiplied by s_i / s_j, where

    s_j^2 = r_j'P_j r_j / (the number of j's untreated rows, less its slopes),

and s_i comes in the same way from the fit without i. One draw pairs each treated entity with a
different j, and averages the placebo effects as the estimate does. A single treated entity is
paired with every j in turn. Of B draws, let q be the k-th largest in absolute value. For a single
treated entity and no regressors, it is the half-width of the interval at the level k / (B + 1).

Otherwise the draws leave something out, and the half-width is sqrt((c q)^2 + t(U - 1)^2 V). Here z
and t(.) are the critical values at that level.

- Several treated entities share the error in theta, and regressors that move far magnify it. A
  placebo carries only its own entity's part. V is the variance that this error adds to the mean,
  and U the effective number of untreated entities.
- Pairings reuse J entities without replacement. That narrows the draws, and their number hides that
  their spread is estimated from J values. So c = sqrt((J - 1) / (J - G)) t(J - 1) / z, where G is
  Kish's effective number for the treated entities' shares. For a single one, c = 1.

In an unbalanced panel, j's effects are averaged over the periods in which it is observed. It is
used if those hold at least half of the weight that i has in the mean, and include the last period,
in which persistent errors are largest.

Shapes: N entities and T periods.
See "Intervals for imputed effects" in docs/formulas.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pife._counterfactual.checks import basis_leverage
from pife._counterfactual.least_squares import Imputation, Refit
from pife._counterfactual.precision import Patterns
from pife._inference.inference import HypothesisTest, Inference
from pife._messages import count, warn
from pife._progress import progress_bar, steps
from pife._typing import Bools, Floats, Ints
from pife.exceptions import ConvergenceWarning

# The number of random pairings, and the most never-treated entities that are refitted.
_N_DRAWS = 499
# The fewest placebos that bound a 95% interval.
FEWEST_PLACEBOS = 19


@dataclass(frozen=True)
class Draws:
    """The placebo `values` (B,) of a mean, from `n_donors` entities.

    `shares` are the treated entities' shares of the mean's weight.
    """

    values: Floats
    n_donors: int
    shares: Floats


@dataclass(frozen=True)
class PlaceboInference(Inference):
    """The inference for one mean, from its placebo `draws` (B,).

    `half_widths` (B,) ascend, and the k-th largest is the interval's at the level k / (B + 1).
    Intervals and p-values both come from their ranks, so the two agree.
    """

    draws: Floats
    half_widths: Floats

    @classmethod
    def of(cls, draws: Draws, fit_variance: float, fit_df: float) -> PlaceboInference:
        """Widen the draws by V, the `fit_variance`, which has `fit_df` degrees of freedom."""
        sizes, n_draws = np.sort(np.abs(draws.values)), len(draws.values)
        tails = np.arange(n_draws, 0, -1) / (n_draws + 1) / 2
        variance = np.mean(sizes**2) if n_draws else np.nan
        if len(draws.shares) > 1:
            correction = (draws.n_donors - 1) / (draws.n_donors - 1 / np.sum(draws.shares**2))
            variance *= correction
            sizes *= correction**0.5 * special.stdtrit(draws.n_donors - 1, tails)
            sizes /= special.ndtri(tails)
        return cls(
            cov=np.array([[variance + fit_variance]]),
            name="Placebo",
            reference=f"{n_draws:,} placebos",
            notes=(),
            draws=draws.values,
            half_widths=np.hypot(sizes, special.stdtrit(fit_df, tails) * fit_variance**0.5),
        )

    def margins(self, contrasts: Floats, alpha: float) -> tuple[Floats, Floats]:
        rank = math.ceil(round((1 - alpha) * (len(self.draws) + 1), 9))
        margin = np.abs(contrasts[:, 0]) * np.append(self.half_widths, np.inf)[rank - 1]
        return margin, margin

    def pvalues(self, contrasts: Floats, distance: Floats) -> Floats:
        as_large = np.abs(contrasts) * self.half_widths >= np.abs(distance)[:, None]
        return np.asarray((1 + as_large.sum(axis=1)) / (1 + len(self.draws)))

    def joint_test(self, contrasts: Floats, distance: Floats, null: str) -> HypothesisTest:
        (statistic,) = (distance / self.std_errors(contrasts)) ** 2
        (pval,) = self.pvalues(contrasts, distance)
        return HypothesisTest(
            "Placebo test", null, float(statistic), float(pval), self.reference, 1
        )


@dataclass(frozen=True)
class Placebos:
    """The placebos of a `fit`. `seed` decides the pairings, and any choice among the entities."""

    fit: Imputation
    seed: int

    def draws(self, averages: Sequence[Bools]) -> list[Draws | None]:
        """Return the draws for the mean over each set of treated rows (N, T).

        The entry is None if there are several treated entities and too few to pair them with.
        """
        treated = np.flatnonzero(np.any([rows.any(axis=1) for rows in averages], axis=0)).tolist()
        if new := [entity for entity in treated if entity not in self._effects]:
            with progress_bar("Placebos"):
                found = self._scaled_effects(np.array(new))
            self._effects.update(zip(new, found.swapaxes(0, 1), strict=True))
            self._warn_if_unconverged()
        effects = np.stack([self._effects[entity] for entity in treated], axis=1)
        return [self._pair(effects, (self.fit.design.weights * rows)[treated]) for rows in averages]

    def _warn_if_unconverged(self) -> None:
        n_failed = sum(not refit.converged for refit in self._refits.values())
        if self.fit.converged and n_failed:
            warn(
                f"{count(n_failed, 'refit')} for the placebos did not converge. Each is counted "
                "where it stopped, so the intervals are in doubt. Lower n_factors, or drop the "
                "entities with the fewest untreated rows.",
                ConvergenceWarning,
            )

    def _pair(self, effects: Floats, weights: Floats) -> Draws | None:
        """Average the `effects` (donors, treated, T) under the `weights` (treated, T) of a mean."""
        effects, weights = effects[:, weights.any(axis=1)], weights[weights.any(axis=1)]
        totals, covered = weights.sum(axis=1), np.sum(weights * ~np.isnan(effects), axis=2)
        last = weights.shape[1] - 1 - np.argmax(weights[:, ::-1] > 0, axis=1)
        has_last = ~np.isnan(effects[:, np.arange(len(last)), last])
        is_usable = (has_last & (2 * covered >= totals)).all(axis=1)
        means = np.nansum(weights * effects, axis=2)[is_usable] / covered[is_usable]
        shares = totals / totals.sum()
        if len(totals) == 1:
            return Draws(means[:, 0], len(means), shares)
        if len(means) < FEWEST_PLACEBOS:
            return None
        # Each mean has the same stream, so that its draws do not depend on what was asked before.
        keys = np.random.default_rng([self.seed, 1]).random((_N_DRAWS, len(means)))
        pairings = np.argsort(keys, axis=1)[:, : len(totals)]
        return Draws(means[pairings, np.arange(len(totals))] @ shares, len(means), shares)

    def _scaled_effects(self, treated: Ints) -> Floats:
        """Return each donor's effects in the place of each `treated` entity, (donors, treated, T).

        They are NaN where the donor is not observed, or has too few untreated rows.
        """
        design, donors = self.fit.design, self._donors
        is_untreated = design.untreated[treated]
        scales = np.array([self._placebo(i, design.untreated[[i]])[1][0] for i in treated])
        scaled = np.empty((len(donors), *is_untreated.shape))
        for position, donor in enumerate(steps(donors, "refitting")):
            effects, own_scales = self._placebo(donor, is_untreated)
            # An entity with no residual has no scale, and its placebos are left as they are.
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.where(scales > 0, scales / own_scales, 1)
            scaled[position] = effects * np.where(np.isinf(ratios), np.nan, ratios)[:, None]
        return scaled

    def _placebo(self, entity: int, is_untreated: Bools) -> tuple[Floats, Floats]:
        """Return an entity's effects (p, T) and scales (p,), given p sets of untreated periods."""
        if entity not in self._refits:
            self._refits[entity] = self.fit.refit_without(entity)
        refit = self._refits[entity]
        resid, precision, observed_factors = refit.resid, refit.precision, refit.observed_factors
        weights = self.fit.design.fit_weights[entity] * is_untreated
        n_rows = np.count_nonzero(weights, axis=1)
        weights /= np.maximum(weights.sum(axis=1), 1e-300)[:, None] / np.maximum(n_rows, 1)[:, None]
        patterns = Patterns.of(weights, observed_factors)
        effects = precision.effect_operators(patterns) @ resid
        effects[:, ~self.fit.design.observed[entity]] = np.nan
        effects[~patterns.identifies_slopes] = np.nan
        df = n_rows - observed_factors.shape[1]
        # P is zero in the other rows only to rounding, and their residuals can be of any size.
        own = resid * (weights > 0)
        squares = np.maximum(np.einsum("pt,pts,ps->p", own, precision.matrices(patterns), own), 0)
        return effects, np.sqrt(np.where(df > 0, squares / np.maximum(df, 1), 0))

    @cached_property
    def _effects(self) -> dict[int, Floats]:
        """The scaled effects (donors, T) that have been computed, by treated entity."""
        return {}

    @cached_property
    def _refits(self) -> dict[int, Refit]:
        return {}

    @cached_property
    def _donors(self) -> Ints:
        """The entities that are untreated in all of their rows, and that the others can predict."""
        design = self.fit.design
        donors = np.flatnonzero(
            (design.untreated == design.observed).all(axis=1) & design.has_spare_rows
        )
        if len(donors) > _N_DRAWS:
            rng = np.random.default_rng([self.seed, 0])
            donors = np.sort(rng.choice(donors, _N_DRAWS, replace=False))
        is_alone = (basis_leverage(design, donors) > 1 - 1e-6) & design.untreated[donors]
        return np.asarray(donors[~is_alone.any(axis=1)])
