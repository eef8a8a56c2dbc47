"""What inference needs to know of a regression's hat matrix, beyond each entity's moments.

The hat matrix of the regression with every dummy is H = X X' + P + E. Here X holds the orthonormal
regressors, P projects each period on the basis, and E is what the entities' own effects add. H has
a row and a column for every observation, so it is never formed. The degrees of freedom of CR2 by
entity need only the products w_i'P_ij w_j, for the weights w_i that `adjusted_weights` gives.
The effective number of clusters needs the blocks of a few groups; see `_absorb.group_leverage`.

Shapes: N entities, in G buckets of a count sketch; Q regressors; B tests of q contrasts each.
See "Degrees of freedom" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import Absorber
from pife._absorb.count_sketch import CountSketch
from pife._absorb.group_leverage import passed_on
from pife._absorb.projection import Projection, period_grams
from pife._layout.base import Layout
from pife._layout.choose import take_entities
from pife._memory import chunks
from pife._regression.moments import leverage_scale
from pife._regression.regression import Regression
from pife._sample.panel import Panel
from pife._sample.sample import Sample
from pife._typing import Floats, Ints


@dataclass(frozen=True)
class WithLinearModel(Regression, ABC):
    """A fit that is a linear regression, or that one approximates at the estimate."""

    @abstractmethod
    def linear_model(self) -> WithHatMatrix:
        """Return that regression, to which CR2 is applied."""


@dataclass(frozen=True)
class WithHatMatrix(WithLinearModel, ABC):
    """A linear regression that can offer its hat matrix."""

    @property
    @abstractmethod
    def hat_matrix(self) -> HatMatrix:
        """The hat matrix of the regression whose moments the fit holds."""

    def linear_model(self) -> WithHatMatrix:
        return self

    def unwhitened(self) -> WithHatMatrix:
        """Return the regression as it was before any GLS."""
        return self


class HatMatrix(ABC):
    """The basis's part of the hat matrix, in a `sample` whose basis has rank `basis_rank`."""

    sample: Sample
    basis_rank: int
    # The regression on all absorbed effects, which CR2 by groups needs. None on Dask and for GLS.
    absorber: Absorber | None = None
    # Whether CR2 by entity is to treat each entity as a group, in place of its closed form.
    needs_exact_blocks: bool = False

    @property
    def cost_per_pair(self) -> int:
        """The number of operations that the degrees of freedom take for one pair of entities."""
        n_periods, rank = self.sample.shape[1], self.basis_rank
        same_in_every_period = self.sample.balanced and not self.sample.weighted
        return (n_periods + rank if same_in_every_period else n_periods * rank) + 100

    @abstractmethod
    def products(self, c: Floats, d: Floats, sketches: Sequence[CountSketch]) -> Iterator[Floats]:
        """For each test, yield w_g'P w_h for every two buckets of its sketch; (G, q, G, q).

        The w are the `adjusted_weights` of c (B, q, Q) and d (N, B, q, Q).
        """

    @property
    @abstractmethod
    def ties_periods(self) -> bool:
        """Whether entity-specific slopes tie the periods' regressions together."""

    @abstractmethod
    def passed_on(self, vectors: Floats, groups: Sequence[Ints]) -> Floats:
        """Return what each group of entities passes on of X v, for vectors (q, Q); (groups, q).

        It is a lower bound if the regression `ties_periods`.
        """

    @abstractmethod
    def left_without(self, vectors: Floats, members: Ints) -> Floats:
        """Remove the effects again without these entities; return each X v's sum of squares."""


@dataclass(frozen=True)
class HatMatrixInMemory(HatMatrix):
    """The orthonormal regressors `exog`, their `projection` on the basis, and its `leverage`.

    `n_extra_floats` counts what the fit holds in memory beyond its sample's estimate.
    """

    sample: Panel
    basis_rank: int
    exog: Floats
    projection: Projection
    leverage: Floats
    absorber: Absorber | None = None
    n_extra_floats: int = 0
    needs_exact_blocks: bool = False

    @classmethod
    def of(cls, panel: Panel, exog: Floats, absorber: Absorber) -> HatMatrixInMemory:
        """Return the hat matrix of a regression on `exog` and on what the `absorber` removes."""
        projection = absorber.projection
        return cls(panel, projection.basis.rank, exog, projection, absorber.leverage, absorber)

    def products(self, c: Floats, d: Floats, sketches: Sequence[CountSketch]) -> Iterator[Floats]:
        x, projection = self.exog, self.projection
        scale, size = leverage_scale(self.leverage), c.shape[1]
        for tests in chunks(len(c), size * x[0].size // 32):
            with self.sample.memory.reserve(
                "The degrees of freedom",
                copies=2 + size * (1 + len(c[tests])),
                floats=self.n_extra_floats
                + projection.n_floats
                + 5 * (size * sketches[0].size) ** 2
                + sketches[0].n_work_floats(projection, size),
            ):
                weights = adjusted_weights(projection.layout, x, scale, c[tests], d[:, tests])
            for sketch, values in zip(sketches[tests], weights, strict=True):
                yield sketch.projected_products(projection, values)

    @property
    def ties_periods(self) -> bool:
        return self.absorber is not None and self.absorber.solver is not None

    def passed_on(self, vectors: Floats, groups: Sequence[Ints]) -> Floats:
        return np.array([self._passed_on(vectors, members) for members in groups])

    def _passed_on(self, vectors: Floats, members: Ints) -> Floats:
        layout, pick, periods = take_entities(self.projection.layout, members)
        basis, choleskys = (
            self.projection.basis.take(members),
            self.projection.periods.take(periods),
        )
        group = Projection.from_choleskys(basis, layout, choleskys)
        cross = np.array([group.cross(layout.times_sqrt_weights(x)) for x in pick(self.exog)])
        return passed_on(
            choleskys, np.tensordot(vectors, cross, 1), lambda: period_grams(basis, layout)[0]
        )

    def left_without(self, vectors: Floats, members: Ints) -> Floats:
        assert self.absorber is not None
        is_kept = np.ones(self.absorber.layout.n_entities, dtype=bool)
        is_kept[members] = False
        with self.sample.memory.reserve("Leaving out a cluster", copies=len(vectors) + 8):
            layout = self.absorber.layout.restricted_to(is_kept)
            rows = np.tensordot(vectors, self.exog, 1)
            rows *= layout.observed
            Absorber.build(self.absorber.effects, layout).remove_scaled(rows)
        return np.array([np.vdot(values, values) for values in rows])


def adjusted_weights(layout: Layout, x: Floats, scale: Floats, c: Floats, d: Floats) -> Floats:
    """Return the weight that CR2 puts on each residual, for contrasts c (..., Q).

        w_it = x_it'c / sqrt(1 - h_it) + x_it'd_i / (1 - h_it)

    `x` (Q, *layout.shape) holds the orthonormal regressors, `scale` is (1 - h)^(-1/2), and `d`
    (N, ..., Q) is the adjustment for each entity's leverage in the regressors. The result has
    shape (..., *layout.shape).
    """
    flat, scale = c.reshape(-1, len(x)), np.broadcast_to(scale, layout.shape)
    weights = np.zeros((len(flat), *layout.shape))
    for entities, cells in layout.series_chunks(2 * (len(x) + len(flat))):
        rows, s = x[:, cells], scale[cells]
        adjustment = d[entities].reshape(-1, *flat.shape) @ rows.transpose(1, 0, 2)
        part = np.tensordot(flat, rows, 1)
        part += s * adjustment.transpose(1, 0, 2)
        part *= s
        weights[:, cells] = part
    return weights.reshape(*c.shape[:-1], *layout.shape)
