"""A value for each row, with the rows in which it is unknown and why."""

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
    """Why rows have no value.

    A column or term is "missing" there; an operation is "undefined" on values that are given;
    or, in a prediction, an earlier row that the fit had is "not given".
    """

    name: str
    kind: Literal["missing", "undefined", "not given"] = "missing"


Missing = dict[Cause, Bools]


def any_missing(missing: Missing, size: int) -> Bools:
    """Return the rows that are missing for any cause."""
    rows = np.zeros(size, dtype=bool)
    for cause in missing.values():
        rows |= cause
    return rows


def pooled(parts: Iterable[Missing]) -> Missing:
    """Join several records of missing rows."""
    missing = Missing()
    for part in parts:
        for cause, rows in part.items():
            missing[cause] = missing[cause] | rows if cause in missing else rows
    return missing


def within(missing: Missing, rows: Bools) -> Missing:
    """Keep the causes only in some rows."""
    narrowed = {cause: where & rows for cause, where in missing.items()}
    return {cause: where for cause, where in narrowed.items() if where.any()}


@dataclass(frozen=True)
class Values:
    """A Series, a frame or an array with one row for each row or entity.

    Integers and booleans have no NaN, so `data` holds some other value in `missing` rows.
    `column` is the name of the data's column, for values that are one.
    """

    data: Any
    missing: Missing = field(default_factory=dict)
    column: str | None = None

    @classmethod
    def of(cls, data: Any, cause: Cause, inherited: Missing | None = None) -> Values:
        """Wrap a result, in NumPy's widest type. Its NaNs beyond `inherited` get the `cause`."""
        absent = rows_with_nan(data)
        missing = dict(inherited or {})
        own = absent & ~any_missing(missing, len(absent)) if missing else absent
        if own.any():
            missing = pooled([missing, {cause: own}])
        return cls(_widened(data, absent), missing)

    @property
    def unknown(self) -> Bools:
        return any_missing(self.missing, len(self.data))

    @property
    def is_text(self) -> bool:
        """Whether these are labels of some kind, rather than numbers or dates."""
        return isinstance(self.data, pd.Series) and self.data.dtype.kind in "OU"

    def with_nans(self) -> Any:
        """Return the data with missing values that pandas and NumPy can see."""
        data = self.data
        if not self.missing:
            return data
        if isinstance(data, pd.Series):
            return nullable(data).mask(self.unknown)
        data = data.astype(float if np.asarray(data).dtype.kind in "biuf" else object)
        data[self.unknown] = np.nan
        return data

    def without_nans(self) -> Any:
        """Return the data with some value of theirs in each missing row."""
        unknown = self.unknown
        if unknown.all() or not unknown.any():
            return self.data
        return self._rows(np.where(unknown, np.argmin(unknown), np.arange(len(unknown))), None)

    def take(self, rows: Ints, labels: pd.Index) -> Values:
        """Pick rows by position, and give them other labels."""
        missing = {cause: where[rows] for cause, where in self.missing.items()}
        return replace(self, data=self._rows(rows, labels), missing=missing)

    def followed_by(self, other: Values) -> Values:
        """Put another set of rows below these."""
        one, two = self.with_nans(), other.with_nans()
        if isinstance(one, np.ndarray):
            return Values.of(np.concatenate([one, two]), Cause(""))
        named = one.index.names == two.index.names and any(one.index.names)
        return Values.of(pd.concat([one, two], ignore_index=not named), Cause(""))

    def equals(self, other: Values) -> bool:
        """Whether the same rows are known, with the same values up to rounding."""
        known = ~self.unknown
        if np.shape(self.data) != np.shape(other.data) or (known == other.unknown).any():
            return False
        one, two = np.asarray(self.data)[known], np.asarray(other.data)[known]
        if one.dtype.kind in "biuf" and two.dtype.kind in "biuf":
            return bool(np.allclose(one, two, rtol=1e-12, atol=0))
        return bool((one.astype(object) == two.astype(object)).all())

    def _rows(self, rows: Ints, labels: pd.Index | None) -> Any:
        if isinstance(self.data, np.ndarray):
            return self.data[rows]
        return self.data.iloc[rows].set_axis(self.data.index if labels is None else labels)


def nullable(column: pd.Series) -> pd.Series:
    """Give integers and booleans a type that can be missing, so that they stay what they are."""
    if column.dtype.kind == "b":
        return column.astype("boolean")
    return column.astype("Int64") if column.dtype.kind == "i" else column


def rows_with_nan(data: Any) -> Bools:
    """Return the rows that pandas sees as missing, in any column."""
    absent = np.asarray(pd.isna(data))
    return absent if absent.ndim == 1 else np.asarray(absent.any(axis=1))


def _widened(data: Any, absent: Bools) -> Any:
    """Small integers overflow, and nullable types are unknown to most of NumPy."""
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
    # One is harmless as a stand-in: it can be divided by, and has a log.
    plain = np.full(data.shape, np.nan if kind == "f" else 1, dtype=_NUMPY_TYPES[kind])
    plain[~absent] = np.asarray(known, dtype=plain.dtype)
    if isinstance(data, pd.Series):
        return pd.Series(plain, data.index, name=data.name, copy=False)
    return plain
