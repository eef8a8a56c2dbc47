"""The final value of an atom: a numeric or a categorical variable."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data.columns import as_numbers, refuse_quantity_as_categories, require_numbers
from pife._data.labels import plain_labels, refuse_lookalikes, refuse_missing_marks
from pife._formula.contrasts import record_base_level
from pife._formula.functions import Categories, Linear
from pife._messages import listing
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError, FormulaError


@dataclass(frozen=True)
class Numeric:
    """A numeric variable, with `values` of shape (rows, columns) and NaN where it is missing.

    `linear` says that it was written inside ``linear(...)``, and so is not expanded in a basis.
    """

    name: str
    values: Floats
    linear: bool = False

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def missing(self) -> Bools:
        return np.asarray(np.isnan(self.values).any(axis=1))

    def take(self, rows: Ints | Bools) -> Numeric:
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Categorical:
    """A categorical variable, whose `values`, shape (rows,), are positions in `levels`.

    The position -1 marks a missing value. `contrast` says how the levels are coded as columns.
    """

    name: str
    values: Ints
    levels: tuple[Any, ...]
    contrast: Any = None

    @property
    def width(self) -> int:
        return len(self.levels)

    def missing(self) -> Bools:
        return self.values < 0

    def take(self, rows: Ints | Bools) -> Categorical:
        return replace(self, values=self.values[rows])

    def without_unused_levels(self) -> Categorical:
        used = np.flatnonzero(np.bincount(self.values))
        return self.with_levels(tuple(self.levels[code] for code in used))

    def with_levels(self, levels: tuple[Any, ...]) -> Categorical:
        """Recode to `levels`, which must hold every value in use."""
        position = {level: code for code, level in enumerate(levels)}
        codes = np.array([*(position.get(level, -1) for level in self.levels), -1])[self.values]
        unknown = np.unique(self.values[(codes < 0) & (self.values >= 0)])
        if len(unknown):
            raise DataError(
                f"{self.name!r} has values ({listing(self.levels[code] for code in unknown)}) "
                f"that are not among its levels ({listing(levels)}). Recode or drop those rows."
            )
        return replace(self, values=codes, levels=levels)


Variable = Numeric | Categorical


def to_variable(value: Any, name: str) -> Variable:
    """Convert the value of an atom to a numeric or a categorical variable."""
    if isinstance(value, Categories):
        variable = _categorical(_column(value.data, name), name)
        if value.levels is not None:
            variable = variable.with_levels(tuple(value.levels))
        ordered = getattr(value.data.dtype, "ordered", False)
        listed = value.levels is not None
        contrast = record_base_level(
            variable.levels, value.contrast, listed=listed, ordered=ordered
        )
        return replace(variable, contrast=contrast)
    linear = isinstance(value, Linear)
    value = value.data if linear else value
    if np.ndim(value) == 2:
        parts = [require_numbers(part, name) for _, part in pd.DataFrame(value).items()]
        return Numeric(name, np.column_stack(parts), linear)
    column = _column(value, name)
    numbers = require_numbers(column, name) if linear else as_numbers(column)
    if numbers is not None:
        return Numeric(name, numbers[:, None], linear)
    refuse_quantity_as_categories(column, name)
    return _categorical(column, name)


def conform(variable: Variable, fitted: Variable) -> Variable:
    """Give a variable computed from new data the type and the levels that it had in the fit."""
    if isinstance(fitted, Categorical):
        if isinstance(variable, Numeric):
            variable = _categorical(pd.Series(variable.values[:, 0]), variable.name)
        return variable.with_levels(fitted.levels)
    if isinstance(variable, Categorical) or variable.width != fitted.width:
        raise DataError(
            f"{fitted.name!r} was numeric when the model was fitted and is not so now. "
            "Convert it with pd.to_numeric."
        )
    return variable


def _column(value: Any, name: str) -> pd.Series:
    if np.ndim(value) != 1:
        raise FormulaError(f"{name!r} has several columns, so it is not one category. Pick one.")
    return value if isinstance(value, pd.Series) else pd.Series(value, copy=False)


def _categorical(column: pd.Series, name: str) -> Categorical:
    codes, distinct = pd.factorize(column, sort=True)
    labels = plain_labels(pd.Index(distinct))
    refuse_missing_marks(labels, name)
    refuse_lookalikes(labels, name)
    levels = labels.tolist()
    # Integers become floats beside a NaN or in arithmetic; keep the names the same.
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        levels = [int(level) for level in levels]
    return Categorical(name, codes, tuple(levels))
