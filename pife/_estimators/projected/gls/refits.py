"""Repeat the whole of GLS without some entities, to learn what estimating Sigma costs.

See "GLS" in docs/formulas.md. Shapes as in `paths`; G groups of entities.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pife._estimators.projected.gls.allowance import Allowance
from pife._estimators.projected.gls.gaps import WithGaps
from pife._estimators.projected.gls.paths import Departure, NotIdentified, Paths, first_slopes
from pife._estimators.projected.gls.shrinkage import Sigma
from pife._estimators.regression import cross_products
from pife._progress import steps
from pife._typing import Floats, Ints
from pife.exceptions import IdentificationError

MOST_GROUPS = 50


@dataclass(frozen=True)
class Refits:
    """The `paths` and their `basis`, the fit's `sigma`, and its `whitened`, orthonormal paths.

    `turn` (Q, Q) takes coefficients from the coordinates of the first to those of the last.
    """

    paths: Paths
    sigma: Sigma
    basis: Floats
    whitened: Floats
    turn: Floats

    def whole(self, groups: Sequence[Ints]) -> Floats:
        """Return the estimates (G, Q) without each group, up to a constant; NaN if undefined."""
        return self._each(
            groups, lambda group: self.turn @ self.paths.without(group).estimate().params
        )

    def at_fixed_sigma(self, groups: Sequence[Ints]) -> Floats:
        """Do the same with the whole sample's Sigma."""
        paths, gram = self.paths, cross_products(self.whitened)

        def without(group: Ints) -> Floats:
            if isinstance(paths, WithGaps):
                # Gaps raise the leverage, which the whitened paths alone do not show.
                return self.turn @ paths.without(group).slopes_under(self.sigma)
            left = Departure.of(self.basis[group]).scaled(self.whitened[:, group])
            return first_slopes(gram - cross_products(left), 1)

        return self._each(groups, without)

    def _each(self, groups: Sequence[Ints], refit: Callable[[Ints], Floats]) -> Floats:
        found = np.full((len(groups), len(self.turn)), np.nan)
        for row, group in zip(found, steps(groups, "refitting GLS"), strict=True):
            with suppress(NotIdentified):
                row[:] = refit(group)
        return found

    def dealt(self) -> list[Ints]:
        """Deal the entities into at most `MOST_GROUPS` groups, by the size of their residuals.

        So the groups are alike, and do not depend on the entities' labels.
        """
        sizes = np.einsum("knp,knp->kn", self.whitened, self.whitened)
        order = np.argsort(sizes[-1] / sizes[-1].sum() + 1e-3 * sizes[:-1].mean(axis=0))
        return [order[first::MOST_GROUPS] for first in range(min(len(order), MOST_GROUPS))]

    def allowance(self) -> Allowance:
        """Compare the whole jackknife with that at a fixed Sigma."""
        groups = self.dealt()
        whole, fixed = self.whole(groups), self.at_fixed_sigma(groups)
        usable = np.isfinite(whole + fixed).all(axis=1)
        if 2 * usable.sum() <= len(groups):
            raise IdentificationError(
                "GLS cannot be refitted without most of the entities, so it has no standard "
                "errors. Use fewer regressors, lower n_basis, or use method='ols'."
            )
        return Allowance.from_jackknives(whole[usable], fixed[usable])
