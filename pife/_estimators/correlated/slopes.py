"""CCE's pooled and own slopes on part of a panel, and the half-panel jackknife.

See "CCE" in docs/formulas.md. Shapes: N entities, Q regressors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._estimators.moments import grams, scores
from pife._estimators.regression import cross_products, least_squares
from pife._known.absorber import Absorber
from pife._known.part import KnownPart
from pife._known.projection import EXACT_FIT
from pife._known.small_regressions import pseudo_roots, solve_rows
from pife._layout.base import Layout
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Slopes:
    """The `pooled` coefficients, NaN if they are undetermined; and `own` (N, Q) where `has_own`."""

    pooled: Floats
    own: Floats
    has_own: Bools

    @classmethod
    def on(cls, layout: Layout, data: Floats, known: KnownPart, root: Floats) -> Slopes:
        """Fit data (Q + 1, ...). The whole sample's `root` says how little information is none."""
        absorber = Absorber.build(known, layout)
        rows, _ = absorber.residuals(data)
        gram = cross_products(rows)
        if np.linalg.eigvalsh(root.T @ gram[:-1, :-1] @ root)[0] < EXACT_FIT:
            none = np.full((layout.n_entities, len(root)), np.nan)
            return cls(none[0], none, np.zeros(layout.n_entities, dtype=bool))
        pooled, own_root = least_squares(rows, gram)
        own, has_own = slopes_of_entities(layout.entity_products(rows), absorber)
        return cls(pooled, pooled + own @ own_root.T, has_own)

    def estimate(self, *, mean_group: bool) -> Floats:
        """Return the mean group's coefficients or the pooled ones; NaN if there are none."""
        if not mean_group:
            return self.pooled
        if not self.has_own.any():
            return np.full(len(self.pooled), np.nan)
        return np.asarray(self.own[self.has_own].mean(axis=0))

    def less_bias(
        self, layout: Layout, data: Floats, known: KnownPart, root: Floats, ticks: Ints
    ) -> Slopes:
        """Take twice these slopes, less the mean of those in the halves of each entity's span."""
        first, second = (Slopes.on(half, data, known, root) for half in _halves(layout, ticks))
        return Slopes(
            pooled=2 * self.pooled - (first.pooled + second.pooled) / 2,
            own=2 * self.own - (first.own + second.own) / 2,
            has_own=self.has_own & first.has_own & second.has_own,
        )


def slopes_of_entities(moments: Floats, absorber: Absorber) -> tuple[Floats, Bools]:
    """Regress each entity's residuals, from its moments (N, Q + 1, Q + 1); say which could be."""
    information = grams(moments)
    roots = pseudo_roots(information, np.einsum("nqq->n", information) + 1e-6 / len(information))
    determined = np.asarray(roots.any(axis=1)).all(axis=1)
    return solve_rows(roots, scores(moments)), determined & (absorber.exact_rows == 0)


def _halves(layout: Layout, ticks: Ints) -> list[Layout]:
    _, entity, time = layout.cells(np.arange(layout.n_entities))
    starts = np.searchsorted(entity, np.arange(layout.n_entities + 1))
    middles = (ticks[time[starts[:-1]]] + ticks[time[starts[1:] - 1]]) / 2
    early = layout.of_periods(ticks) <= layout.of_entities(middles)
    return [replace(layout, root_weights=layout.root_weights * half) for half in (early, ~early)]
