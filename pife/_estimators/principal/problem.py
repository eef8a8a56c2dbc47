"""The least-squares problem that both minimisers solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pife._estimators.principal.tangent import Tangent, build_tangent, residuals
from pife._known.small_regressions import with_ones
from pife._typing import Bools, Floats


@dataclass(frozen=True)
class Effects:
    """What is removed besides the factors. `center` matters only with no effects."""

    entity: bool
    time: bool
    center: bool

    @property
    def additive(self) -> bool:
        return self.entity or self.time

    def tangent(self, root_weights: Floats, factors: Floats, loadings: Floats) -> Tangent:
        """Return the projection on the effects, the factors (T, K) and the loadings (N, K)."""
        return build_tangent(
            root_weights, with_ones(factors, self.entity), with_ones(loadings, self.time)
        )

    def alone(self, root_weights: Floats, n_periods: int) -> Tangent:
        """Return the projection on the effects alone."""
        return self.tangent(
            root_weights, np.empty((n_periods, 0)), np.empty((len(root_weights), 0))
        )

    def remove(self, data: Floats, root_weights: Floats) -> Floats:
        """Return data (k, N, T) less its effects or means, times the root weights."""
        if self.additive or self.center:
            data = data - grand_means(data, root_weights)[:, None, None]
        rows = np.multiply(data, root_weights, order="C")
        if not self.additive:
            return rows
        return residuals(self.alone(root_weights, data.shape[2]), root_weights, rows)


def informative(observed: Bools, n_factors: int, effects: Effects) -> tuple[Bools, Bools]:
    """Find the entities (N,) and periods (T,) with more rows than parameters of their own.

    Rows that one side fits exactly do not count for the other.
    """
    entities, periods = (np.ones(size, dtype=bool) for size in observed.shape)
    while True:
        long_enough = observed.sum(axis=1, where=periods) > n_factors + effects.entity
        wide_enough = observed.sum(axis=0, where=entities[:, None]) > n_factors + effects.time
        if np.array_equal(long_enough, entities) and np.array_equal(wide_enough, periods):
            return entities, periods
        entities, periods = long_enough, wide_enough


def grand_means(data: Floats, root_weights: Floats) -> Floats:
    """Return the weighted mean of each of data (k, N, T)."""
    weights = root_weights**2
    if weights.shape[1] == 1:
        return np.asarray((weights[:, 0] @ data).mean(axis=1) / weights.sum())
    return np.asarray(np.tensordot(data, weights, 2) / weights.sum())


@dataclass(frozen=True)
class Minimum:
    """Where one start ended: `slopes` (Q,) are on orthonormal regressors.

    `directions` (min(N, T), ...) are the minimiser's own record of the factors.
    """

    slopes: Floats
    ssr: float
    converged: bool
    directions: Floats


class Minimiser(Protocol):
    """Minimises the SSR over the slopes, K factors and their loadings.

    It is built from rows (Q + 1, N, T): orthonormal regressors, and a dependent variable
    that is orthogonal to them, all scaled by the root weights.
    """

    @property
    def affordable_starts(self) -> int:
        """How many starts to take by default."""

    def minimise(self, n_factors: int, start: Floats, *, rough: bool = False) -> Minimum:
        """Descend from `start` (Q,). A `rough` answer need only get the SSR right."""

    def unexplained(self, slopes: Floats, most: int) -> Floats:
        """Return the SSR at these slopes with 0, 1, ..., `most` factors."""

    def components(self, minimum: Minimum) -> tuple[Floats, Floats]:
        """Return factors (T, K) and loadings (N, K), in any rotation."""


def combine(rows: Floats, slopes: Floats) -> Floats:
    """Return y - x'b from rows (Q + 1, ...)."""
    return np.tensordot(np.append(-slopes, 1), rows, 1)
