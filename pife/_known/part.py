"""The known part of a model: a_i'd_t + phi(z_i)'c_t, with d and phi observed.

See "The known part" in docs/formulas.md. Shapes: N entities, T periods, k series.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._known.small_regressions import orthonormal
from pife._panel.recipe import Recipe
from pife._sieve.basis import Basis, dense_basis
from pife._typing import Floats, Ints


@dataclass(frozen=True)
class KnownPart:
    """The `series` d (T, k), which are orthonormal, and the `basis` phi. Either may be empty.

    `entity_level` and `period_level` say that the one or the other spans a constant.
    """

    series: Floats
    basis: Basis
    entity_level: bool
    period_level: bool

    @classmethod
    def of(cls, recipe: Recipe, sieve: Basis | None = None) -> KnownPart:
        """Gather a formula's effects, trends and observed factors, and any `sieve` basis."""
        formula, observed = recipe.formula, recipe.series
        entity_level = formula.has_entity_level
        series: Floats = np.empty((len(recipe.periods), 0))
        if entity_level:
            series = orthonormal(np.column_stack([np.ones(len(series)), observed]))
        basis = sieve or dense_basis(np.ones((len(recipe.entities), int(formula.time_effects))))
        return cls(series, basis, entity_level, basis.rank > 0)

    @classmethod
    def two_way(cls, n_entities: int, n_periods: int) -> KnownPart:
        """Return entity and period effects alone."""
        series, basis = orthonormal(np.ones((n_periods, 1))), dense_basis(np.ones((n_entities, 1)))
        return cls(series, basis, entity_level=True, period_level=True)

    @property
    def n_series(self) -> int:
        return int(self.series.shape[1])

    @property
    def is_empty(self) -> bool:
        return self.n_series == self.basis.rank == 0

    @property
    def loadings(self) -> Floats:
        """The basis as orthonormal columns, (N, L)."""
        return self.basis.times(self.basis.root)

    def with_series(self, series: Floats) -> KnownPart:
        """Give each entity slopes on more series (T, j)."""
        return replace(self, series=orthonormal(np.hstack([self.series, series])))

    def with_factors(self, factors: Floats, loadings: Floats) -> KnownPart:
        """Take factors (T, K) and loadings (N, K) as known too, as Bai's Z does."""
        if not factors.shape[1]:
            return self
        basis = dense_basis(np.hstack([self.loadings, loadings]))
        return replace(self.with_series(factors), basis=basis)

    def with_two_way_effects(self) -> KnownPart:
        """Add entity and period effects, where they are lacking."""
        known = self if self.entity_level else self.with_series(np.ones((len(self.series), 1)))
        if not self.period_level:
            known = replace(
                known, basis=dense_basis(np.pad(self.loadings, [(0, 0), (1, 0)], constant_values=1))
            )
        return replace(known, entity_level=True, period_level=True)

    def take(self, entities: Ints, periods: Ints) -> KnownPart:
        """Keep some entities, with repeats, and some periods."""
        basis = dense_basis(self.loadings[entities])
        return replace(self, series=orthonormal(self.series[periods]), basis=basis)
