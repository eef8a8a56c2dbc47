"""What the two minimisers of the sum of squares have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from pife._typing import Floats

# A step that would lower the SSR by less than this share of it is the last.
TOLERANCE = 1e-15


@dataclass(frozen=True)
class Minimum:
    """Where one start ended: `slopes` (Q,) are on orthonormal regressors.

    `directions` are the minimiser's own record of the factors.
    """

    slopes: Floats
    ssr: float
    converged: bool
    directions: Floats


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

    def minimise(self, n_factors: int, start: Floats, *, rough: bool = False) -> Minimum:
        """Descend from `start` (Q,). A `rough` answer need only get the SSR right."""

    def unexplained(self, slopes: Floats, most: int) -> Floats:
        """Return the SSR at these slopes with 0, 1, ..., `most` factors."""

    def components(self, minimum: Minimum) -> tuple[Floats, Floats]:
        """Return factors (T, K) and loadings (N, K), in any rotation."""
