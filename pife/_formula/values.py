"""Intermediate results of a formula: a value for each row, and which rows are missing and why."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pife._typing import Bools, Ints

_NUMPY_TYPES = {"b": bool, "i": np.int64, "u": np.int64, "f": float}
_KINDS_OF_OBJECTS = {
    "boolean": "b",
    "integer": "i",
    **dict.fromkeys(["floating", "mixed-integer-float", "decimal", "empty"], "f"),
}


@dataclass(frozen=True, order=True)
class Cause:
    """The reason why some rows have no value: the `name` of a column or step, and a `kind`.

    The kind is "missing" if the value is absent from the column or term, and "undefined" if an
    operation has no result for values that are present, such as the log of a negative number.
    It is "not given" if a prediction lacks a row that a lag or lead needs and that the fit had,
    and "beyond" if a lag or lead reaches before an entity's first period or after its last.
    """

    name: str
    kind: Literal["missing", "undefined", "not given", "beyond"] = "missing"


# For each cause, a mask of the rows that are missing because of it.
Missing = dict[Cause, Bools]


def any_missing(missing: Missing, size: int) -> Bools:
    """Return a mask of the rows that are missing for any cause."""
    rows = np.zeros(size, dtype=bool)
    for where in missing.values():
        rows |= where
    return rows


def merge_missing(parts: Iterable[Missing]) -> Missing:
    """Merge several records of missing rows, taking the union of the rows for each cause."""
    missing = Missing()
    for part in parts:
        for cause, rows in part.items():
            missing[cause] = missing[cause] | rows if cause in missing else rows
    return missing


def restrict_missing(missing: Missing, rows: Bools) -> Missing:
    """Restrict a record of missing rows to the mask `rows`, dropping causes left with none."""
    narrowed = {cause: where & rows for cause, where in missing.items()}
    return {cause: where for cause, where in narrowed.items() if where.any()}


@dataclass(frozen=True)
class Values:
    """A Series, a frame or an array with one row for each row or entity, and its missing rows.

    Integers and booleans have no NaN, so `data` holds a placeholder in their `missing` rows.
    `column` is the name of the data's column if the values are one, and otherwise None.
    """

    data: Any
    missing: Missing = field(default_factory=dict)
    column: str | None = None

    @classmethod
    def of(cls, data: Any, cause: Cause, inherited: Missing | None = None) -> Values:
        """Wrap a result, converting numbers to bool, int64 or float64.

        The `inherited` missing rows keep their causes, and any other row with a NaN gets
        `cause`.
        """
        absent = rows_with_nan(data)
        missing = dict(inherited or {})
        newly_missing = absent & ~any_missing(missing, len(absent)) if missing else absent
        if newly_missing.any():
            missing = merge_missing([missing, {cause: newly_missing}])
        return cls(_to_standard_dtype(data, absent), missing)

    @property
    def unknown(self) -> Bools:
        """A mask of the rows that are missing for any cause."""
        return any_missing(self.missing, len(self.data))

    @property
    def is_text(self) -> bool:
        """Whether these are labels of some kind, rather than numbers or dates."""
        return isinstance(self.data, pd.Series) and self.data.dtype.kind in "OU"

    def with_nans(self) -> Any:
        """Return the data with NaN or NA in the missing rows, for pandas and NumPy to recognise."""
        data = self.data
        if not self.missing:
            return data
        if isinstance(data, pd.Series):
            return nullable(data).mask(self.unknown)
        data = data.astype(float if np.asarray(data).dtype.kind in "biuf" else object)
        data[self.unknown] = np.nan
        return data

    def with_placeholders(self) -> Any:
        """Return the data with the first non-missing row copied into each missing row."""
        unknown = self.unknown
        if unknown.all() or not unknown.any():
            return self.data
        return self._select(np.where(unknown, np.argmin(unknown), np.arange(len(unknown))), None)

    def take(self, rows: Ints, labels: pd.Index) -> Values:
        """Pick rows by position, and give them other labels."""
        missing = {cause: where[rows] for cause, where in self.missing.items()}
        return replace(self, data=self._select(rows, labels), missing=missing)

    def concatenate(self, other: Values) -> Values:
        """Stack the rows of `other` below these."""
        one, two = self.with_nans(), other.with_nans()
        if isinstance(one, np.ndarray):
            return Values.of(np.concatenate([one, two]), Cause(""))
        named = one.index.names == two.index.names and any(one.index.names)
        return Values.of(pd.concat([one, two], ignore_index=not named), Cause(""))

    def equals(self, other: Values) -> bool:
        """Whether the same rows are missing, and the others are equal up to rounding error."""
        known = ~self.unknown
        if np.shape(self.data) != np.shape(other.data) or (known == other.unknown).any():
            return False
        one, two = np.asarray(self.data)[known], np.asarray(other.data)[known]
        if one.dtype.kind in "biuf" and two.dtype.kind in "biuf":
            return bool(np.allclose(one, two, rtol=1e-12, atol=0))
        return bool((one.astype(object) == two.astype(object)).all())

    def _select(self, rows: Ints, labels: pd.Index | None) -> Any:
        if isinstance(self.data, np.ndarray):
            return self.data[rows]
        return self.data.iloc[rows].set_axis(self.data.index if labels is None else labels)


def nullable(column: pd.Series) -> pd.Series:
    """Give integers and booleans a nullable type, so that a missing value does not change them."""
    if column.dtype.kind == "b":
        return column.astype("boolean")
    return column.astype("Int64") if column.dtype.kind == "i" else column


def rows_with_nan(data: Any) -> Bools:
    """Return the rows that pandas sees as missing, in any column."""
    absent = np.asarray(pd.isna(data))
    return absent if absent.ndim == 1 else np.asarray(absent.any(axis=1))


def _to_standard_dtype(data: Any, absent: Bools) -> Any:
    """Convert numbers to bool, int64 or float64, with NaN or a placeholder in the `absent` rows.

    Narrower integers would overflow, and most of NumPy does not support pandas' nullable types.
    """
    if isinstance(data, pd.DataFrame) or isinstance(data.dtype, pd.CategoricalDtype):
        return data
    kind = data.dtype.kind
    if kind == "O" and data.ndim == 1:
        inferred = pd.api.types.infer_dtype(np.asarray(data, dtype=object)[~absent][:1])
        if inferred in _KINDS_OF_OBJECTS:
            inferred = pd.api.types.infer_dtype(np.asarray(data[~absent], dtype=object))
        kind = _KINDS_OF_OBJECTS.get(inferred, kind)
    if kind not in _NUMPY_TYPES or data.dtype == _NUMPY_TYPES[kind]:
        return data
    known = data[~absent]
    if kind in "iu" and len(known) and max(-int(known.min()), int(known.max())) >= 2**63:
        kind = "f"
    # The placeholder 1 is harmless: it can be divided by, and has a logarithm.
    plain = np.full(data.shape, np.nan if kind == "f" else 1, dtype=_NUMPY_TYPES[kind])
    plain[~absent] = np.asarray(known, dtype=plain.dtype)
    if isinstance(data, pd.Series):
        return pd.Series(plain, data.index, name=data.name, copy=False)
    return plain
