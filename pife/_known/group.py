"""One group's block of the known part's hat matrix, applied without being formed.

Shapes: r vectors on the group's rows; T periods, and a basis of rank L.
See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._known.absorber import Absorber
from pife._known.own_slopes import OwnSlopes
from pife._known.period_roots import PeriodRoots
from pife._known.projection import Projection
from pife._layout.base import Move
from pife._layout.choose import take_entities
from pife._typing import Floats, Ints


@dataclass(frozen=True)
class Group:
    """Some entities of the `whole` sample, in a layout of their own `periods`.

    `pick` takes their values from the sample's. Their own slopes are left out of the hat matrix,
    as no other group shares them.
    """

    whole: Absorber
    own: OwnSlopes
    projection: Projection
    periods: Ints
    pick: Move

    @classmethod
    def of(cls, whole: Absorber, members: Ints) -> Group:
        """Take entities that have residuals."""
        layout, pick, periods = take_entities(whole.layout, members)
        roots = whole.projection.periods
        if len(roots.roots) > 1:
            roots = PeriodRoots(roots.roots[periods], roots.ranks[periods])
        return cls(
            whole=whole,
            own=OwnSlopes(layout, whole.known.series[periods], whole.own.roots[members]),
            projection=Projection.on(whole.known.basis.take(members), layout, roots),
            periods=periods,
            pick=pick,
        )

    def regress(self, rows: Floats) -> tuple[Floats, Floats]:
        """Regress on the known part rows (r, ...) that are zero outside the group.

        Returns both sides of the normal equations in the periods' coordinates, each (r, T, L):
        the cross-products and the solution.
        """
        whole = self.whole
        cross = np.zeros((len(rows), whole.layout.n_periods, whole.known.basis.rank))
        for found, values in zip(cross, rows, strict=True):
            found[self.periods] = self.projection.coordinates(self._less_own_slopes(values.copy()))
        if whole.linked is None:
            return cross, cross
        return cross, whole.linked.solve(cross, np.linalg.norm(rows.reshape(len(rows), -1), axis=1))

    def hat(self, rows: Floats) -> Floats:
        """Return that regression's fit in the group's rows."""
        coefficients = self.projection.periods.coefficients(self.regress(rows)[1][:, self.periods])
        return np.array([self._less_own_slopes(self.projection.fitted(c)) for c in coefficients])

    def _less_own_slopes(self, values: Floats) -> Floats:
        self.own.remove(values, precisely=True)
        return values
