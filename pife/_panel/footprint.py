"""How much memory a sample and the work on it take.

The multiples are measured peaks, rounded up. tests/test_limits.py holds them to that.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from pife._memory import reserved

# The slices that kernels work on, which stop growing with the data.
_MOST_SCRATCH = 1e6


@dataclass(frozen=True)
class Footprint:
    """A sample's sizes. It is `uneven` if it has gaps, or weights that change over time.

    `copied_rows` counts rows that do not lie on the grid as they are given.
    """

    n_entities: int
    n_periods: int
    n_columns: int
    copied_rows: int
    uneven: bool
    mend: str

    @property
    def floats(self) -> float:
        """What every model needs: the grids, their residuals, and the entities' moments."""
        k, cells = self.n_columns, self.n_entities * self.n_periods
        grids = 2 * k + (8 if self.uneven else 3)
        scratch = min(4 * k * cells, _MOST_SCRATCH)
        return grids * cells + (k + 3) * self.copied_rows + 6 * self.n_entities * k**2 + scratch

    def reserve(
        self, what: str, *, grids: float = 0, floats: float = 0
    ) -> AbstractContextManager[None]:
        """Refuse work that needs so many more `grids` and `floats`, or else hold them for it."""
        return reserved(
            self.floats + grids * self.n_entities * self.n_periods + floats,
            f"{what} of {self.n_entities:,} entities by {self.n_periods:,} periods by "
            f"{self.n_columns:,} columns",
            self.mend,
        )
