"""Whether a column holds numbers or categories, whatever its dtype.

Find numbers that were stored in single precision, as Stata stores most of them.

Their last digits are rounding. If the effects absorb all else of such a column, the rounding
must not be taken for variation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pife._messages import listing
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_NEARLY_A_NUMBER = (
    "[-+\u2212(<>~$\u20ac\u00a3 ]*[.,]?\\d[\\d.,' \u00a0]*(?:e[-+]?\\d+)?[%)*$\u20ac\u00a3 ]*"
)
_PLACEHOLDERS = {"", ".", "..", "...", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null"}
# Text with digits in more distinct values than this is a measurement, not a grouping.
_MOST_NUMBERED_CATEGORIES = 60
# read_stata makes ordered categories of any numbers for which one value has a label.
_MOST_ORDERED_NUMBERS = 20


def factorize(column: pd.Series | pd.Index, name: object) -> tuple[Ints, Any]:
    """Return each row's code, -1 where it is missing, and the distinct values."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds lists or other collections. Give each row one value."
        ) from None


def is_blank(values: pd.Index) -> Bools:
    """Find empty text, which is how Stata, SPSS and spreadsheets store missing text."""
    if values.dtype.kind not in "OU":
        return np.zeros(len(values), dtype=bool)
    return np.array([isinstance(v, str) and not v.strip() for v in values.tolist()], dtype=bool)


def with_missing_values(column: pd.Series) -> pd.Series:
    """Return the column with its blanks as missing values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.dtype.categories
        blanks = categories[is_blank(categories)]
        return column.cat.remove_categories(blanks) if len(blanks) else column
    if column.dtype.kind not in "OU":
        return column
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        # Stata's coded missing values, which read_stata can keep, cannot be hashed.
        column = column.mask(np.array([type(v).__name__ == "StataMissingValue" for v in column]))
    codes, distinct = factorize(column, column.name)
    blank = is_blank(pd.Index(distinct, tupleize_cols=False))
    return column.mask(np.append(blank, False)[codes]) if blank.any() else column


def as_numbers(column: pd.Series) -> Floats | None:
    """Return the column as float64 with NaN for missing, or None if it is not numbers."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mMc":
        return None
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return column.to_numpy(dtype=float)
    if dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = factorize(column, column.name)
    values = pd.Series(np.asarray(distinct, dtype=object))
    is_text = pd.api.types.infer_dtype(values) not in _NUMBER_KINDS
    # A leading zero marks a code, such as a postcode, rather than a quantity.
    if is_text and _text(values).str.match(r"0\d|.*_").any():
        return None
    try:
        numbers = values.to_numpy().astype(float)
    except (TypeError, ValueError):
        return None
    return np.append(numbers, np.nan)[codes]


def require_numbers(column: pd.Series, name: str) -> Floats:
    """Return the column as numbers, or refuse it by name."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    numbers = as_numbers(column)
    if numbers is None:
        raise DataError(
            f"{name!r} must hold numbers, but has values such as "
            f"{listing(_offenders(column), most=3)}. {_CLEANING}"
        )
    return numbers


_CLEANING = (
    "Clean it when reading (read_csv's na_values=, decimal= and thousands=) or with pd.to_numeric."
)


def refuse_false_categories(column: pd.Series, name: str) -> None:
    """Refuse a bare term that would become dummies though it looks like a quantity."""
    distinct = pd.Series(np.asarray(column.dropna().unique(), dtype=object))
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    kind = pd.api.types.infer_dtype(distinct)
    if not declared and kind in {
        "datetime",
        "datetime64",
        "timedelta64",
        "date",
        "period",
        "timedelta",
        "complex",
    }:
        raise DataError(
            f"{name!r} holds {kind} values. Convert it to real numbers, or write "
            f"C({name}) for a dummy for each value."
        )
    if declared:
        _refuse_labelled_numbers(column, name, len(distinct))
    many = len(distinct) > _MOST_NUMBERED_CATEGORIES
    if declared and not (many and kind == "string"):
        return
    text = _text(distinct)
    text = text[~text.isin(_PLACEHOLDERS)]
    if (
        text.empty
        or text.str.fullmatch(_NEARLY_A_NUMBER).mean() >= 0.5
        or (many and text.str.match(r"\W*\d|.*\d[.,]\d").mean() >= 0.5)
    ):
        raise DataError(
            f"{name!r} is text that is nearly numbers, with values such as "
            f"{listing(_offenders(column), most=3)}. {_CLEANING} If the values are "
            f"categories, write C({name})."
        )


def _refuse_labelled_numbers(column: pd.Series, name: str, n_distinct: int) -> None:
    """Refuse the categories that pandas makes of a quantity with value labels."""
    categories = column.cat.categories.tolist()
    words = [value for value in categories if isinstance(value, str)]
    n_numbers = sum(map(pd.api.types.is_number, categories))
    long_scale = column.cat.ordered and n_distinct > _MOST_ORDERED_NUMBERS
    if n_numbers and (words or long_scale):
        labelled = f", some with a value label ({listing(words, most=3)})" if words else ""
        raise DataError(
            f"{name!r} holds numbers as categories{labelled}. If it is a quantity, read the file "
            "with convert_categoricals=False, and set any codes for a missing answer to NaN. "
            f"If the values are categories, write C({name})."
        )


def _text(values: pd.Series) -> pd.Series:
    return pd.Series([str(value).strip().lower() for value in values], dtype=object)


def _offenders(column: pd.Series) -> pd.Series:
    distinct = pd.Series(np.asarray(column.dropna().unique(), dtype=object))
    unreadable = distinct[pd.to_numeric(_text(distinct), errors="coerce").isna()]
    return distinct if unreadable.empty else unreadable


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
