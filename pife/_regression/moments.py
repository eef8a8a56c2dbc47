"""Each entity's sums of squares and products, which are all that most covariances read.

With v = (x, e) and h the leverage, the moment of `power` p sums v v' / (1 - h)^(p/2) over the
entity's rows. Its x x' part is A_p, and its x e part the score s_p. With many regressors and
few periods the moments outgrow the rows, and then products with them are formed from the rows.
Shapes: N entities, of which n are in a stack; Q regressors; q vectors.
See "Covariances" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._absorb.projection import EXACT_FIT
from pife._layout.base import Layout
from pife._memory import chunks, require_memory
from pife._sample.memory_estimate import stores_moments
from pife._typing import Bools, Floats, Ints

_FEW_REGRESSORS = 3


def grams(moments: Floats) -> Floats:
    """Return the x x' part of moments, shape (N, Q, Q)."""
    return moments[:, :-1, :-1]


def scores(moments: Floats) -> Floats:
    """Return the x e part of moments, shape (N, Q)."""
    return moments[:, :-1, -1]


def leverage_scale(leverage: Floats) -> Floats:
    """Return (1 - h)^(-1/2), or zero where the row is fitted exactly."""
    gap = 1 - leverage
    gap[gap < EXACT_FIT] = np.inf
    return np.reciprocal(np.sqrt(gap, out=gap), out=gap)


class Stack(ABC):
    """The moments of a few entities."""

    @abstractmethod
    def matrices(self, power: int) -> Floats:
        """Return the whole moments, (n, Q + 1, Q + 1)."""

    @abstractmethod
    def scores(self, power: int) -> Floats:
        """Return s_p, (n, Q)."""

    @abstractmethod
    def times(self, power: int, vectors: Floats) -> Floats:
        """Return A_p v for each row v of vectors (n, q, Q) or (q, Q); (n, q, Q)."""

    @abstractmethod
    def squares(self, vectors: Floats) -> Floats:
        """Return v'A_0 v and v'A_2 v for each row of vectors (q, Q); (n, 2, q)."""

    @property
    @abstractmethod
    def traces(self) -> Floats:
        """The trace of A_2, (n,), which bounds the leverage in the regressors."""

    @abstractmethod
    def take(self, entities: Bools) -> Stack:
        """Keep some of the entities."""


class Moments(ABC):
    """The moments of every entity."""

    n_entities: int
    n_columns: int

    @staticmethod
    def from_rows(layout: Layout, rows: Floats, leverage: Floats | None = None) -> Moments:
        """Take rows (Q + 1, ...), with a leverage for each."""
        scale = None if leverage is None else leverage_scale(leverage)
        if not stores_moments(layout.n_entities, rows[0].size, len(rows)):
            return _OfRows(layout, rows, np.ones(1) if scale is None else scale)
        plain = layout.entity_products(rows)
        if scale is None:
            return Stored(plain, plain, plain)
        if scale.shape[1:] == (1,):
            return Stored(plain, plain * scale[:, :, None], plain * scale[:, :, None] ** 2)
        return Stored(
            plain, layout.entity_products(rows, scale), layout.entity_products(rows, scale**2)
        )

    @abstractmethod
    def stacks(self) -> Iterator[tuple[slice | Ints, Stack]]:
        """Cover the entities that have rows with stacks that are small enough to work on."""

    @property
    @abstractmethod
    def plain(self) -> Floats:
        """The moments of power 0, (N, Q + 1, Q + 1)."""

    @property
    @abstractmethod
    def resid_ss(self) -> float:
        """The sum of the squared residuals."""

    def gather(self, work: Callable[[Stack], Floats]) -> Floats:
        """Return what `work` gives for every entity, (N, ...)."""
        found = None
        for entities, stack in self.stacks():
            part = work(stack)
            if found is None:
                found = np.zeros((self.n_entities, *part.shape[1:]))
            found[entities] = part
        assert found is not None
        return found

    def scores(self, power: int) -> Floats:
        """Return s_p, (N, Q)."""
        return self.gather(lambda stack: stack.scores(power))

    def regressor_leverage(self, above: float) -> Floats:
        """Return each entity's leverage in the regressors if it may be `above`; else zero."""

        def largest(stack: Stack) -> Floats:
            suspects = stack.traces > above
            values = np.zeros(len(suspects))
            if suspects.any():
                values[suspects] = np.linalg.eigvalsh(grams(stack.take(suspects).matrices(2)))[
                    :, -1
                ]
            return values

        return self.gather(largest)


class Stored(Moments):
    """Moments that are held as matrices, (N, Q + 1, Q + 1) for each power."""

    def __init__(self, plain: Floats, half: Floats, full: Floats) -> None:
        self.n_entities, self.n_columns = plain.shape[:2]
        self._powers = plain, half, full

    def stacks(self) -> Iterator[tuple[slice | Ints, Stack]]:
        for entities in chunks(self.n_entities, 4 * self.n_columns**2):
            yield entities, _Matrices(tuple(power[entities] for power in self._powers))

    @property
    def plain(self) -> Floats:
        return self._powers[0]

    @property
    def resid_ss(self) -> float:
        return float(self.plain[:, -1, -1].sum())


class _OfRows(Moments):
    def __init__(self, layout: Layout, rows: Floats, scale: Floats) -> None:
        self.n_entities, self.n_columns = layout.n_entities, len(rows)
        self._layout, self._rows, self._scale = layout, rows, scale

    def stacks(self) -> Iterator[tuple[slice | Ints, Stack]]:
        scale = np.broadcast_to(self._scale, self._layout.shape)
        for entities, cells in self._layout.paths(2 * self.n_columns):
            yield entities, _Paths(self._rows[:, cells].transpose(1, 0, 2), scale[cells][:, None])

    @cached_property
    def plain(self) -> Floats:
        require_memory(
            2 * self._rows.size + 4 * self.n_entities * self.n_columns**2,
            f"The moments of {self.n_entities:,} entities and {self.n_columns:,} columns",
            "Use the default covariance, or fewer regressors.",
        )
        return self._layout.entity_products(self._rows)

    @property
    def resid_ss(self) -> float:
        return float(np.vdot(self._rows[-1], self._rows[-1]))


@dataclass(frozen=True)
class _Matrices(Stack):
    powers: tuple[Floats, ...]

    def matrices(self, power: int) -> Floats:
        return self.powers[power]

    def scores(self, power: int) -> Floats:
        return scores(self.powers[power])

    def times(self, power: int, vectors: Floats) -> Floats:
        matrices = grams(self.powers[power])
        if matrices.shape[1] > _FEW_REGRESSORS:
            return np.asarray(vectors @ matrices)
        # A product of tiny matrices costs more in overhead than in arithmetic.
        columns = np.ascontiguousarray(matrices.transpose(1, 2, 0))
        rows = np.broadcast_to(vectors, (len(matrices), *vectors.shape[-2:])).transpose(1, 2, 0)
        return np.asarray(np.einsum("srn,rqn->sqn", rows.copy(), columns).transpose(2, 0, 1))

    def squares(self, vectors: Floats) -> Floats:
        padded = np.pad(vectors, [(0, 0), (0, 1)])
        pairs = (padded[:, :, None] * padded[:, None, :]).reshape(len(vectors), -1)
        return np.stack([m.reshape(len(m), -1) @ pairs.T for m in self.powers[::2]], axis=1)

    @cached_property
    def traces(self) -> Floats:
        return np.asarray(np.einsum("nqq->n", grams(self.powers[2])))

    def take(self, entities: Bools) -> Stack:
        return _Matrices(tuple(power[entities] for power in self.powers))


@dataclass(frozen=True)
class _Paths(Stack):
    """Each entity's `rows` (n, Q + 1, length), and their `scale` (n, 1, length)."""

    rows: Floats
    scale: Floats

    def matrices(self, power: int) -> Floats:
        return np.asarray(self.rows * self.scale**power @ self.rows.transpose(0, 2, 1))

    def scores(self, power: int) -> Floats:
        return self._summed(power, self.rows[:, -1:].copy())[:, 0]

    def times(self, power: int, vectors: Floats) -> Floats:
        return self._summed(power, vectors @ self.rows[:, :-1])

    def squares(self, vectors: Floats) -> Floats:
        along = np.square(vectors @ self.rows[:, :-1])
        weights = np.concatenate([np.ones(self.scale.shape), self.scale**2], axis=1)
        return np.asarray(weights @ along.transpose(0, 2, 1))

    @cached_property
    def traces(self) -> Floats:
        x = self.rows[:, :-1]
        return np.asarray(np.sum(np.einsum("nqt,nqt->nt", x, x) * self.scale[:, 0] ** 2, axis=1))

    def take(self, entities: Bools) -> Stack:
        return _Paths(self.rows[entities], self.scale[entities])

    def _summed(self, power: int, values: Floats) -> Floats:
        """Sum x times values (n, q, length), which are overwritten."""
        if power:
            values *= self.scale**power
        return np.asarray(values @ self.rows[:, :-1].transpose(0, 2, 1))
