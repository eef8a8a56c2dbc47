"""Look for the least SSR from many starts, since real data have local minima.

What the two minimisers of the sum of squares have in common.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pife._messages import count
from pife._progress import steps
from pife._typing import Floats, Ints

# A step that would lower the SSR by less than this share of it is the last.
TOLERANCE = 1e-15


@dataclass(frozen=True)
class Runaway:
    """The `entities` and `periods` in whose empty cells a path's fit runs off, the worst first."""

    entities: Ints
    periods: Ints


@dataclass(frozen=True)
class Minimum:
    """Where one start ended: `slopes` (Q,) are on orthonormal regressors.

    `directions` are the minimiser's own record of the factors. An end with a `runaway` is no
    minimum, but a point on a degenerate path.
    """

    slopes: Floats
    ssr: float
    converged: bool
    directions: Floats
    runaway: Runaway | None = None


class Minimiser(Protocol):
    """Minimises the SSR over the slopes, K factors, their loadings and the known part.

    It is built from rows (Q + 1, ...): orthonormal regressors, and a dependent variable that
    is orthogonal to them, all without the known part and scaled by the root weights. A descent
    gives up once the first slope passes its `bound`, which is finite for an intercept.
    """

    bound: float

    @property
    def affordable_starts(self) -> int:
        """How many starts to take by default."""

    def patience(self, n_factors: int) -> int:
        """Return how many degenerate steps, or starts, in a row are worth their cost.

        A path can go far out and come back.
        """

    def minimise(self, n_factors: int, start: Floats, *, rough: bool = False) -> Minimum:
        """Descend from `start` (Q,). A `rough` answer need only get the SSR right."""

    def resume(self, end: Minimum) -> Minimum:
        """Follow a path that was given up as degenerate for as long as it goes down."""

    def unexplained(self, slopes: Floats, most: int) -> Floats:
        """Return the SSR at these slopes with 0, 1, ..., `most` factors."""

    def components(self, minimum: Minimum) -> tuple[Floats, Floats]:
        """Return factors (T, K) and loadings (N, K), in any rotation."""


@dataclass(frozen=True)
class Search:
    """The distinct minima, least first, with the number of starts that reached each.

    The `best` end may be one that did not converge, if its SSR is lower than theirs. But
    a path that is `degenerate` is the best only where there is no minimum; this is the lowest
    such path, if it goes below every minimum.
    """

    best: Minimum
    minima: tuple[tuple[Minimum, int], ...]
    n_starts: int
    degenerate: Minimum | None

    @property
    def n_failed(self) -> int:
        return self.n_starts - sum(reached for _, reached in self.minima)


def draw_starts(rng: np.random.Generator, n_starts: int, n_slopes: int, size: float) -> Floats:
    """Return pooled least squares, which is zero, and random slopes around it; (n_starts, Q).

    At a distance of `size`, the change in x'b is as large as the pooled residuals.
    """
    directions = rng.standard_normal((n_starts, n_slopes)) / np.sqrt(n_slopes)
    starts = size * directions * 10 ** rng.uniform(-0.5, 1, (n_starts, 1))
    starts[0] = 0
    return np.asarray(starts)


def search(minimiser: Minimiser, n_factors: int, starts: Floats, *, rough: bool = False) -> Search:
    """Descend from each of `starts`; with no factors there is one minimum, and one start."""
    stage = f"searching with {count(n_factors, 'factor')}"
    ends: list[Minimum] = []
    for start in steps(starts[: None if n_factors else 1], stage):
        ends.append(_descend(minimiser, n_factors, start, rough=rough))
        tried_enough = len(ends) >= max(minimiser.patience(n_factors), len(starts) / 3)
        if tried_enough and all(end.runaway for end in ends):
            break
    ends.sort(key=lambda end: end.ssr)
    # No minimum is passed over for a path that would have come back to a lower one.
    while ends[0].runaway:
        resumed = minimiser.resume(ends[0])
        ends = sorted([resumed, *ends[1:]], key=lambda end: end.ssr)
        if resumed.runaway:
            break
    groups: list[list[Minimum]] = []
    for end in (end for end in ends if end.converged):
        group = next((group for group in groups if _same(group[0], end)), None)
        if group is None:
            groups.append([end])
        else:
            group.append(end)
    degenerate = ends[0] if ends[0].runaway else None
    best = next(end for end in ends if not (groups and end.runaway))
    best = groups[0][0] if groups and _same(groups[0][0], best) else best
    return Search(best, tuple((group[0], len(group)) for group in groups), len(ends), degenerate)


def _descend(minimiser: Minimiser, n_factors: int, start: Floats, *, rough: bool) -> Minimum:
    end = minimiser.minimise(n_factors, start, rough=rough)
    if abs(end.slopes[0]) <= minimiser.bound:
        return end
    # The SSR is smooth in one over the intercept, so a path that runs off to infinity goes on
    # falling as it comes back from the other side.
    beyond = np.append(-np.sign(end.slopes[0]) * minimiser.bound / 10, end.slopes[1:])
    return min(end, minimiser.minimise(n_factors, beyond, rough=rough), key=lambda e: e.ssr)


def _same(one: Minimum, other: Minimum) -> bool:
    distance = np.sum((one.slopes - other.slopes) ** 2)
    close = distance <= 1e-6 * one.ssr + 1e-12 * np.sum(one.slopes**2)
    return bool(
        close and abs(one.ssr - other.ssr) <= 1e-6 * one.ssr + 1e-14 * np.sum(one.slopes**2)
    )
