"""GLS on a panel with gaps, where Sigma is estimated by EM. Shapes as in `paths`; T periods.

See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._estimators.projected.gls.filling import Alike, Filler
from pife._estimators.projected.gls.paths import N_STEPS, Estimate, Paths, first_slopes, slopes
from pife._estimators.projected.gls.shrinkage import Sigma
from pife._estimators.regression import combine, cross_products
from pife._typing import Floats, Ints

# Rounds of EM before each step. They hold the coefficients still, so that a panel with hardly
# any gaps gets nearly the balanced estimate. Up to ten were no more precise on real outcomes.
_N_ROUNDS = 2


@dataclass(frozen=True)
class WithGaps(Paths):
    """`rows` (k, N, p) that may hold anything in the gaps, and the orthonormal `basis` (N, L).

    The `rotation` (T, p) took the rows from periods to the directions that the series leave.
    """

    rows: Floats
    basis: Floats
    groups: list[Alike]
    rotation: Floats

    @property
    def share_shown(self) -> float:
        return float(1 - len(self._gaps) / self.rows[0].size)

    def estimate(self) -> Estimate:
        p = self.rows.shape[2]
        left = self.filler(Sigma.identity(p)).residuals(self.rows)
        params = first_slopes(cross_products(left), self._m)
        errors = combine(left, params)
        variance = np.vdot(errors, errors) / (self.share_shown * p * self._m) or 1.0
        sigma = Sigma(np.eye(p), np.full(p, variance))
        filler, left = self.filler(sigma), sigma.whiten(left)
        for _ in range(N_STEPS):
            errors = combine(left, params)
            for done in range(_N_ROUNDS):
                if done:
                    errors = filler.residuals(sigma.whiten(combine(self.rows, params)[None]))[0]
                cross = errors.T @ errors + filler.uncertainty() * self._share_of_free_gaps
                sigma = Sigma.from_cross(sigma.restore(cross), self._m)
                filler = self.filler(sigma)
            left = filler.residuals(sigma.whiten(self.rows))
            params = slopes(cross_products(left))
        return Estimate(params, sigma)

    def slopes_under(self, sigma: Sigma) -> Floats:
        """Take one step, under a given covariance."""
        left = self.filler(sigma).residuals(sigma.whiten(self.rows))
        # So scaled, the weights are at least one, and the test of identification holds.
        return first_slopes(cross_products(left * np.sqrt(sigma.values.max())), self._m)

    def without(self, entities: Ints) -> WithGaps:
        kept = np.ones(len(self.basis), dtype=bool)
        kept[entities] = False
        vectors, lengths, _ = np.linalg.svd(self.basis[kept], full_matrices=False)
        groups = [group.among(kept) for group in self.groups]
        return WithGaps(self.rows[:, kept], vectors[:, lengths > 1e-7], groups, self.rotation)

    def filler(self, sigma: Sigma) -> Filler:
        """Prepare the projection under a covariance."""
        return Filler(self.basis, self.groups, sigma.whiten(self.rotation))

    @property
    def _m(self) -> int:
        return int(self.basis.shape[0] - self.basis.shape[1])

    @cached_property
    def _gaps(self) -> Ints:
        """The period of each gap."""
        periods = [group.patterns[group.which].ravel() for group in self.groups]
        return np.concatenate([np.zeros(0, dtype=int), *periods])

    @cached_property
    def _share_of_free_gaps(self) -> float:
        """A period's gaps may add m degrees of freedom at most; beyond that EM would diverge."""
        return float(min(1, self._m / np.bincount(self._gaps).max(initial=1)))
