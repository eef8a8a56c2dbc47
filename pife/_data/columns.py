"""Decide from a column's values, whatever its dtype, whether it holds numbers or categories.

Files often deliver numbers as text, blanks in place of missing values, and quantities as
categories. The functions here convert what is unambiguous and refuse the rest.

The last of them detect numbers that were stored in single precision, as Stata stores most
numbers. The final digits of such a column are rounding error, which must not be mistaken for
variation when the effects absorb the rest of the column.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pife._messages import listing
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# A number with a currency sign, a thousands separator, a percent sign or the like.
_NEARLY_A_NUMBER = (
    "[-+\u2212(<>~$\u20ac\u00a3 ]*[.,]?\\d[\\d.,' \u00a0]*(?:e[-+]?\\d+)?[%)*$\u20ac\u00a3 ]*"
)
# Common ways of writing a missing value.
_PLACEHOLDERS = {"", ".", "..", "...", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null"}
# Text that contains digits and has more distinct values than this is taken for a measurement.
_MOST_NUMBERED_CATEGORIES = 60
# read_stata makes an ordered categorical of a numeric variable if even one value has a label.
# With more distinct values than this, such a variable is taken for a quantity.
_MOST_ORDERED_NUMBERS = 20
_CLEANING_HINT = (
    "Clean it when reading (read_csv's na_values=, decimal= and thousands=) or with pd.to_numeric."
)

# A bound on the relative rounding error of single precision. It is about ten times the typical
# error, to allow for arithmetic that was done in single precision.
SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_N_VALUES_INSPECTED = 64
_LARGEST_EXACT_INTEGER = 2**24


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
    if is_text and _lowercase_text(values).str.match(r"0\d|.*_").any():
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
            f"{listing(_non_numeric_values(column), most=3)}. {_CLEANING_HINT}"
        )
    return numbers


def factorize(column: pd.Series | pd.Index, name: object) -> tuple[Ints, Any]:
    """Return each row's code, -1 where it is missing, and the distinct values."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds lists or other collections. Give each row one value."
        ) from None


def blanks_as_missing(column: pd.Series) -> pd.Series:
    """Return the column with blank text and Stata's missing-value codes set to missing."""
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


def is_blank(values: pd.Index) -> Bools:
    """Find empty text, which is how Stata, SPSS and spreadsheets store missing text."""
    if values.dtype.kind not in "OU":
        return np.zeros(len(values), dtype=bool)
    return np.array([isinstance(v, str) and not v.strip() for v in values.tolist()], dtype=bool)


def refuse_quantity_as_categories(column: pd.Series, name: str) -> None:
    """Refuse to make dummies of a column that looks like a quantity, unless it is inside C().

    This covers dates, durations and complex numbers, text such as "1,200" or "12%", and numbers
    that were read as categories.
    """
    distinct = pd.Series(np.asarray(column.dropna().unique(), dtype=object))
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    kind = pd.api.types.infer_dtype(distinct)
    if not is_categorical and kind in {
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
    if is_categorical:
        _refuse_labelled_numbers(column, name, len(distinct))
    has_many_values = len(distinct) > _MOST_NUMBERED_CATEGORIES
    if is_categorical and not (has_many_values and kind == "string"):
        return
    text = _lowercase_text(distinct)
    text = text[~text.isin(_PLACEHOLDERS)]
    if (
        text.empty
        or text.str.fullmatch(_NEARLY_A_NUMBER).mean() >= 0.5
        or (has_many_values and text.str.match(r"\W*\d|.*\d[.,]\d").mean() >= 0.5)
    ):
        raise DataError(
            f"{name!r} is text that is nearly numbers, with values such as "
            f"{listing(_non_numeric_values(column), most=3)}. {_CLEANING_HINT} If the values are "
            f"categories, write C({name})."
        )


def _refuse_labelled_numbers(column: pd.Series, name: str, n_distinct: int) -> None:
    """Refuse a numeric variable that pandas made categorical because it has value labels."""
    categories = column.cat.categories.tolist()
    value_labels = [value for value in categories if isinstance(value, str)]
    n_numbers = sum(map(pd.api.types.is_number, categories))
    long_scale = column.cat.ordered and n_distinct > _MOST_ORDERED_NUMBERS
    if n_numbers and (value_labels or long_scale):
        labelled = (
            f", some with a value label ({listing(value_labels, most=3)})" if value_labels else ""
        )
        raise DataError(
            f"{name!r} holds numbers as categories{labelled}. If it is a quantity, read the file "
            "with convert_categoricals=False, and set any codes for a missing answer to NaN. "
            f"If the values are categories, write C({name})."
        )


def _non_numeric_values(column: pd.Series) -> pd.Series:
    """Return examples for a message: the distinct values that are not numbers, or else all."""
    distinct = pd.Series(np.asarray(column.dropna().unique(), dtype=object))
    unreadable = distinct[pd.to_numeric(_lowercase_text(distinct), errors="coerce").isna()]
    return distinct if unreadable.empty else unreadable


def _lowercase_text(values: pd.Series) -> pd.Series:
    return pd.Series([str(value).strip().lower() for value in values], dtype=object)


def is_single_precision(column: pd.Series) -> bool:
    """Whether the column's numbers were at some time stored in single precision.

    The values are inspected as well as the dtype, because they keep their rounding error when
    they are converted to float64 or written to a text file. Small whole numbers are exact in
    either precision, and so are no evidence.
    """
    if column.dtype.kind != "f":
        return False
    has_narrow_dtype = getattr(column.dtype, "itemsize", 8) < 8
    inspected = (
        column if has_narrow_dtype else column.iloc[:: max(1, len(column) // _N_VALUES_INSPECTED)]
    )
    values = inspected.to_numpy(dtype=float, na_value=np.nan)
    values = values[np.abs(values) < np.finfo(np.float32).max]
    values = values[(values != np.round(values)) | (np.abs(values) > _LARGEST_EXACT_INTEGER)]
    if not len(values):
        return False
    return (
        has_narrow_dtype
        or bool((values.astype(np.float32) == values).all())
        or _are_printed_single_precision(values)
    )


def _are_printed_single_precision(values: Floats) -> bool:
    """Whether the values are single-precision numbers that were printed with all their digits.

    At least one must have more than six significant digits, since any shorter decimal would
    pass.
    """
    for value in values.tolist():
        single = np.float32(value)
        if value not in {float(str(single)), float(f"{single:.8g}"), float(f"{single:.9g}")}:
            return False
    return any(value != float(f"{value:.6g}") for value in values.tolist())


def perturb(values: Floats, relative_change: float) -> Floats:
    """Multiply each value by 1 + `relative_change` or by 1 - `relative_change`.

    The sign comes from the value's last bit in single precision, so that it is as good as
    random and yet equal values stay equal.
    """
    last_bit = values.astype(np.float32).view(np.uint32) & 1
    return np.asarray(values * (1 + relative_change * (2.0 * last_bit - 1)))
