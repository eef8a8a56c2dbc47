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

    def take(self, entities: Ints, periods: Ints) -> KnownPart:
        """Keep some entities, with repeats, and some periods."""
        basis = dense_basis(self.loadings[entities])
        return replace(self, series=orthonormal(self.series[periods]), basis=basis)
