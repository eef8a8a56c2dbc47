"""Look for the least SSR from many starts, since real data have local minima.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.principal.minimiser import Minimiser, Minimum
from pife._messages import count
from pife._progress import steps
from pife._typing import Floats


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
