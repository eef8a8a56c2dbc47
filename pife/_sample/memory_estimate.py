"""How much memory a sample and the work on it take.

The multiples are measured peaks, rounded up. tests/sample/test_memory_estimate.py holds them to that.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

from pife._layout.base import Layout
from pife._memory import reserved

# The slices that kernels work on, which stop growing with the data.
_MOST_SCRATCH = 1e6


def stores_moments(n_entities: int, n_cells: int, n_columns: int) -> bool:
    """Whether the entities' moments are small enough, beside their rows, to be worth forming."""
    return n_columns < 8 or 4 * n_columns * n_entities < n_cells


@dataclass(frozen=True)
class MemoryEstimate:
    """A sample's sizes.

    `copied_rows` counts rows that do not lie in the layout as given, and `copied_floats` the
    model's own copy of the frame.
    """

    layout: Layout
    n_columns: int
    copied_rows: int
    copied_floats: float
    fix: str

    @property
    def floats(self) -> float:
        """What every model needs: the variables, their residuals, and the entities' moments."""
        k, cells = self.n_columns, math.prod(self.layout.shape)
        copies = 2 * k + (3 if self.layout.has_identical_periods else 8)
        n_entities = self.layout.n_entities
        moments = 6 * n_entities * k * (k if stores_moments(n_entities, cells, k) else 1) + 8 * k**2
        n_work_floats = min(4 * k * cells, _MOST_SCRATCH)
        return (
            copies * cells
            + (k + 4) * self.copied_rows
            + self.copied_floats
            + moments
            + n_work_floats
        )

    def reserve(
        self, what: str, *, copies: float = 0, grids: float = 0, floats: float = 0
    ) -> AbstractContextManager[None]:
        """Hold memory for more `copies` of a variable, whole `grids` and `floats`, or refuse."""
        n_entities, n_periods = self.layout.n_entities, self.layout.n_periods
        more = copies * math.prod(self.layout.shape) + grids * n_entities * n_periods + floats
        return reserved(
            self.floats + more,
            f"{what} of {n_entities:,} entities by {n_periods:,} periods by "
            f"{self.n_columns:,} columns",
            self.fix,
        )

    def require(self, what: str, *, copies: float = 0, floats: float = 0) -> None:
        """Refuse work that would not fit, where nothing within it needs a check of its own."""
        with self.reserve(what, copies=copies, floats=floats):
            return
