"""Find numbers that were stored in single precision, as Stata stores most of them.

Their last digits are rounding. If the effects absorb all else of such a column, the rounding
must not be taken for variation.
"""

import numpy as np
import pandas as pd

from pife._typing import Floats

# About ten times the typical error, which leaves room for arithmetic in single precision.
SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_LOOKED_AT = 64
_LARGEST_EXACT_INTEGER = 2**24


def is_single(column: pd.Series) -> bool:
    """Judge by the values, which keep their rounding when widened or written as text."""
    if column.dtype.kind != "f":
        return False
    narrow = getattr(column.dtype, "itemsize", 8) < 8
    some = column if narrow else column.iloc[:: max(1, len(column) // _LOOKED_AT)]
    values = some.to_numpy(dtype=float, na_value=np.nan)
    values = values[np.abs(values) < np.finfo(np.float32).max]
    values = values[(values != np.round(values)) | (np.abs(values) > _LARGEST_EXACT_INTEGER)]
    if not len(values):
        return False
    return narrow or bool((values.astype(np.float32) == values).all()) or _were_written(values)


def nudged(values: Floats, share: float) -> Floats:
    """Move each value up or down by a `share` of it; equal values stay equal."""
    odd = values.astype(np.float32).view(np.uint32) & 1
    return np.asarray(values * (1 + share * (2.0 * odd - 1)))


def _were_written(values: Floats) -> bool:
    """Whether these are single-precision numbers written out to their last digit."""
    for value in values.tolist():
        single = np.float32(value)
        if value not in {float(str(single)), float(f"{single:.8g}"), float(f"{single:.9g}")}:
            return False
    return any(value != float(f"{value:.6g}") for value in values.tolist())
