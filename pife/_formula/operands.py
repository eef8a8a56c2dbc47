"""Check that a step's columns suit it, and read text as numbers where it needs them."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data.columns import as_numbers, refuse_quantity_as_categories
from pife._data.labels import refuse_lookalikes
from pife._formula.operation import Columns, Operation
from pife._formula.rows import Rows
from pife._formula.values import Cause, Values
from pife._messages import listing
from pife.exceptions import DataError, FormulaError

_ARITHMETIC = {"Mult", "Sub", "Div", "Pow", "USub"}
_COMPARISONS = {"Eq", "NotEq", "eq", "ne", "isin"}


def checked_operands(operation: Operation, columns: Columns, rows: Rows) -> Columns:
    """Return the columns as the step should see them."""
    name = operation.name
    if operation.hides_earlier_gaps:
        raise FormulaError(
            f"{operation.text!r} compares other rows inside a lambda, where a missing value "
            "would count as false. Compare outside it, as in I(diff(x) > 0)."
        )
    if name in {"BitXor", "Invert"}:
        _require_booleans(operation, columns)
    if name in _ARITHMETIC or not operation.uses_text:
        columns = {
            key: as_quantity(values) if values.column or name in _ARITHMETIC else values
            for key, values in columns.items()
        }
        # Text can be added too, with results that may look like numbers.
        if name == "Add":
            refuse_false_text(columns)
    if name in _ARITHMETIC and (text := [v for v in columns.values() if v.is_text]):
        refuse_false_text(columns)
        raise DataError(
            f"{operation.text!r} does arithmetic on labels, such as "
            f"{listing(_distinct(text[0]), most=3)}. Compare them with ==, or make them numbers."
        )
    if name in _COMPARISONS and len(columns) == 1 and rows.fitted is None:
        _require_comparable(operation, *columns.values())
    if name in _COMPARISONS | {"groupby"}:
        for values in columns.values():
            if values.is_text:
                refuse_lookalikes(_distinct(values), values.column or operation.text)
    return {key: _as_typed(values, operation) for key, values in columns.items()}


def _as_typed(values: Values, operation: Operation) -> Values:
    """Let 0.1 in single precision equal the 0.1 that the step names."""
    data = values.data
    if not isinstance(data, pd.Series) or data.dtype.kind != "f":
        return values
    for number in itertools.islice((v for v in operation.literals if isinstance(v, float)), 100):
        stored = float(np.float32(number))
        if stored != number and np.isfinite(stored) and (data == stored).any():
            data = data.mask(data == stored, number)
    return replace(values, data=data)


def as_quantity(values: Values) -> Values:
    """Read text that is all numbers as numbers."""
    numbers = as_numbers(values.data) if values.is_text else None
    if numbers is None:
        return values
    column = pd.Series(numbers, values.data.index, name=values.data.name)
    return replace(
        Values.of(column, Cause(str(values.column)), values.missing), column=values.column
    )


def refuse_false_text(columns: Columns) -> None:
    """Refuse any column of the data that is text, but looks like a quantity."""
    for values in columns.values():
        if values.is_text and values.column:
            refuse_quantity_as_categories(values.data, values.column)


def _distinct(values: Values) -> pd.Index:
    distinct: list[object] = list(values.data[~values.unknown].unique())
    return pd.Index(distinct, dtype=object)


def _require_booleans(operation: Operation, columns: Columns) -> None:
    if all(np.asarray(values.data).dtype.kind == "b" for values in columns.values()):
        return
    fix = "Write a power with **." if operation.name == "BitXor" else "Write 'not x' as x == 0."
    raise FormulaError(f"{operation.text!r} works on the bits of numbers in Python. {fix}")


def _require_comparable(operation: Operation, values: Values) -> None:
    """Refuse to compare text with numbers, which are never equal."""
    literals = [v for v in operation.literals if isinstance(v, str) or _is_number(v)]
    if not literals or not isinstance(values.data, pd.Series) or values.unknown.all():
        return
    if values.data.dtype.kind in "biuf":
        own = values.data[~values.unknown].head(3).unique().tolist()
    elif values.is_text:
        own = _distinct(values).tolist()
    else:
        return
    text_and_numbers = all(isinstance(v, str) for v in own) and all(map(_is_number, literals))
    numbers_and_text = all(map(_is_number, own)) and all(
        isinstance(v, str) and v.strip() for v in literals
    )
    if text_and_numbers or numbers_and_text:
        raise DataError(
            f"{operation.text!r} compares values such as {listing(own, most=3)} with "
            f"{listing(literals, most=3)}, and text never equals a number. Write them alike; "
            "for value labels' codes, read the file with convert_categoricals=False."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.bool_) and not pd.isna(value)
