"""The entities' own slopes, on partitions that hold whole entities.

The kernels are those of `_known`. Where gaps link the slopes to the periods, the workers keep
each partition's `Pattern`, and the client solves the system through sums over them.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pife._distributed.partitions import Opaque, total
from pife._known.absorber import heard_in
from pife._known.own_slopes import OwnSlopes
from pife._known.period_roots import PeriodRoots
from pife._known.projection import Projection
from pife._layout.base import Layout
from pife._sieve.basis import Basis
from pife._typing import Floats


@dataclass(frozen=True)
class Pattern:
    """Where a partition's rows lie, with none of their values.

    `heard` gives no weight to the entities that their own slopes fit exactly.
    """

    own: OwnSlopes
    heard: Layout
    basis: Basis

    @classmethod
    def of(cls, layout: Layout, series: Floats, basis: Basis) -> Pattern:
        """Factor each entity's regression on the series."""
        own = OwnSlopes.build(layout, series)
        return cls(own, heard_in(own), basis)

    def __sizeof__(self) -> int:
        # Dask decides by this when to spill to disk.
        return 16 * (self.heard.root_weights.size + self.basis.n_stored + self.own.roots.size)

    def residuals(self, data: Floats, periods: PeriodRoots, coefficients: Floats) -> Projection:
        """Take the fit of `coefficients` (k, P, T) and the slopes out of scaled data, in place."""
        projection = Projection.on(self.basis, self.heard, periods)
        for values, fit in zip(data, coefficients, strict=True):
            self.own.remove(values, precisely=True)
            projection.subtract(values, fit, self.own.layout.root_weights)
            self.own.remove(values, precisely=True)
        return projection


class OnWorkers:
    """The `total` of a `System` whose delayed `patterns` are kept on the workers."""

    def __init__(self, patterns: Sequence[Any], periods: PeriodRoots) -> None:
        self._patterns, self._periods = patterns, Opaque.delayed(periods, keep=True)

    def __call__(self, work: Callable[..., Any], *args: object) -> Any:
        from dask.delayed import delayed

        call = Opaque.delayed((work, args))
        parts = [delayed(_run)(pattern, self._periods, call) for pattern in self._patterns]
        return total(parts, operator.add)


def _run(pattern: Pattern | None, periods: Opaque, call: Opaque) -> Any:
    if pattern is None:
        return None
    work, args = call.value
    # Copies, so that what they cache does not stay on the worker.
    projection = Projection.on(pattern.basis, pattern.heard, periods.value)
    return work(replace(pattern.own), projection, *args)


def scattered(layout: Layout, positions: Any, values: Floats) -> Floats:
    """Lay out the values (k, n) of rows that have these `positions`."""
    data = np.zeros((len(values), *layout.shape))
    data.reshape(len(values), -1)[:, positions] = values
    return data
