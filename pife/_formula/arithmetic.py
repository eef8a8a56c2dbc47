"""Let integers and booleans keep their type, without the faults of fixed-width arithmetic.

``year.astype(str)`` and ``x.where(flag, 0)`` need the type. But a population's cube overflows,
``True + True`` is ``True``, and ``np.exp(flag)`` has three digits. No list could cover a user's
own functions, so an operation on such columns is checked against the same one on floats.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pife._typing import Floats

Operands = Mapping[str, Any]


def run_exactly(operation: Callable[[Operands], Any], operands: Operands) -> Any:
    """Return the result in the operands' own types if that is exact, and else in floats."""
    if not any(map(_is_whole, operands.values())):
        return operation(operands)
    try:
        in_floats = operation(_converted(operands, float))
    except Exception:
        return operation(operands)
    try:
        typed = operation(operands)
    except Exception:
        return in_floats
    if not _differ(typed, in_floats):
        return typed
    # Python's own integers are slow but exact, and so decide.
    with suppress(Exception):
        if not _differ(typed, operation(_converted(operands, object))):
            return typed
    return in_floats


def _is_whole(data: Any) -> bool:
    return isinstance(data, pd.Series | np.ndarray) and data.dtype.kind in "biu"


def _converted(operands: Operands, dtype: type) -> Operands:
    return {name: v.astype(dtype) if _is_whole(v) else v for name, v in operands.items()}


def _differ(one: Any, other: Any) -> bool:
    """Whether two results are numbers, and not the same ones."""
    left, right = _numbers(one), _numbers(other)
    if left is None or right is None:
        return False
    return left.shape != right.shape or not (
        np.array_equal(left, right) or np.allclose(left, right, rtol=1e-12, atol=0, equal_nan=True)
    )


def _numbers(result: Any) -> Floats | None:
    if not isinstance(
        result, pd.Series | pd.DataFrame | np.ndarray | np.generic | list | int | float
    ):
        return None
    values = np.asarray(result)
    if values.dtype.kind == "O":
        values = np.where(pd.isna(values), np.nan, values)
        if not all(map(pd.api.types.is_number, values.flat)):
            return None
    return values.astype(float) if values.dtype.kind in "biufO" else None
