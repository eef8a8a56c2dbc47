"""An estimate of the memory that a fit needs, so that one too large is refused before it starts.

Sizes are counted in floats of eight bytes. The multipliers are measured peaks, rounded up, and
tests/sample/test_memory_estimate.py checks that the estimate bounds the peak.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

from pife._layout.base import Layout
from pife._memory import reserved

# Large arrays are processed in chunks, so their temporaries stop growing at this size.
_MOST_WORK_FLOATS = 1e6


@dataclass(frozen=True)
class MemoryEstimate:
    """The sizes of a sample that determine its memory use.

    Attributes
    ----------
    n_columns
        The number of variables, y included.
    copied_rows
        The number of rows, if they had to be selected, reordered or weighted; otherwise zero.
    copied_floats
        The size of the model's own copy of the frame.
    fix
        The advice on needing less memory that ends an error message.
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
        n_work_floats = min(4 * k * cells, _MOST_WORK_FLOATS)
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
        """Reserve memory for the work called `what` during a ``with`` block, or refuse it.

        Beyond what every model needs, the work takes `copies` of one variable in the layout,
        `grids` of N x T cells, and other `floats`.
        """
        n_entities, n_periods = self.layout.n_entities, self.layout.n_periods
        more = copies * math.prod(self.layout.shape) + grids * n_entities * n_periods + floats
        return reserved(
            self.floats + more,
            f"{what} of {n_entities:,} entities by {n_periods:,} periods by "
            f"{self.n_columns:,} columns",
            self.fix,
        )

    def require(self, what: str, *, copies: float = 0, floats: float = 0) -> None:
        """Check as `reserve` does, but hold nothing: for work that makes no further checks."""
        with self.reserve(what, copies=copies, floats=floats):
            return


def stores_moments(n_entities: int, n_cells: int, n_columns: int) -> bool:
    """Whether the entities' moment matrices are small enough, relative to the data, to store."""
    return n_columns < 8 or 4 * n_columns * n_entities < n_cells
