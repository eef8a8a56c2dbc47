"""What the two minimisers of the sum of squares have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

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
