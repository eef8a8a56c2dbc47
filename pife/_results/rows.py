"""Results that have a value in each row, and the memory that work on the rows needs."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager

import numpy as np
import pandas as pd

from pife._messages import warn
from pife._sample.panel import Panel
from pife._typing import Floats
from pife.exceptions import SpecificationWarning


def unweighted_resids(panel: Panel, weighted_resids: Floats) -> pd.Series:
    """Divide residuals in the panel's layout by the square-root weights, in the data's order."""
    values = panel.by_row(weighted_resids) / panel.by_row(panel.layout.sqrt_weights)
    return pd.Series(values, panel.index.labels(), name="residual")


def data_with_columns(panel: Panel, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Copy the user's data and add `columns`, which are NaN in the rows that were dropped."""
    frame = panel.source.table.frame.copy()
    for name, values in columns.items():
        if name in frame.columns:
            warn(
                f"The data have a column {name!r}, which augment() replaces in its copy. "
                "Rename that column to keep it.",
                SpecificationWarning,
            )
        column = np.full(len(frame), np.nan)
        column[panel.is_in_sample] = values
        frame[name] = column
    return frame


def reserve_memory(panel: Panel, purpose: str, grids: int) -> AbstractContextManager[None]:
    """Reserve memory for a method of the results, or refuse `purpose` if there is too little.

    `grids` is the number of N x T arrays that the method forms. They count only if the panel is
    stored as a list of rows, which can be far smaller than N x T.
    """
    memory = panel.memory
    # Where the periods differ in their entities or weights, the memory estimate already allows
    # for some temporary copies.
    copies = memory.n_columns + (12 if memory.layout.has_identical_periods else 7)
    return memory.reserve(
        purpose,
        copies=copies,
        grids=grids if len(memory.layout.shape) == 1 else 0,
        # Rows to predict are copied as the sample's were.
        floats=2 * memory.copied_floats,
    )
