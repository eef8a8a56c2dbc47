"""Run one step of an atom on the rows, and store what a prediction will need of it.

For each step the evaluator calls three functions in turn. `outside_operands` finds the vectors
that are not columns of the data and must be matched to its rows. `checked_operands` refuses
columns that do not suit the step, and converts text to numbers where it needs them.
`run_on_columns` computes the result.
"""

import ast
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data.columns import as_numbers, refuse_quantity_as_categories
from pife._data.labels import refuse_lookalikes
from pife._formula.environment import FittedStep
from pife._formula.operation import (
    ALONG_ROWS,
    DROP_LABELS,
    LOOKUPS,
    ROW_BY_ROW,
    Columns,
    Operation,
)
from pife._formula.rows import Rows, is_vector
from pife._formula.values import Cause, Values
from pife._messages import listing
from pife.exceptions import DataError, FormulaError

_ARITHMETIC = {"Mult", "Sub", "Div", "Pow", "USub"}
_COMPARISONS = {"Eq", "NotEq", "eq", "ne", "isin"}


@dataclass(frozen=True)
class Deferred:
    """A result with a value for each row, but in another order or type than a plain column.

    The next step may rely on that order or type, as after ``x.sort_index()``, so the step stays
    in the syntax tree. `values` is the result in the order of the rows.
    """

    values: Values


def run_on_columns(operation: Operation, columns: Columns, rows: Rows) -> Any:
    """Run a step that has at least one column among its operands.

    The result is `Values` or `Deferred` if it has a value for each row, or a summary statistic
    such as ``x.mean()``. It is None for anything else, such as ``x.groupby(g)``, which must be
    evaluated as part of the enclosing step. A fit stores in `rows.learned` the summaries, and
    the results that may depend on other rows.
    """
    learned, key = rows.learned, rows.key(operation.text)
    if rows.fitted is not None and key in learned.fitted_steps:
        return _repeat_fitted_step(learned.fitted_steps[key], operation, columns, rows)
    result, values = _apply(operation, columns, rows.labels)
    if values is not None and operation.is_row_by_row:
        return values
    if rows.fitted is not None:
        return None
    if values is not None:
        deferred = not _is_in_row_order(result, rows.labels)
        learned.fitted_steps[key] = FittedStep(list(columns.values()), values, deferred)
        return Deferred(values) if deferred else values
    if result is None or not _is_summary(result, len(rows)):
        return None
    if pd.api.types.is_scalar(result) and pd.isna(result):
        raise DataError(
            f"{operation.text!r} has no value: it sums up no rows, or rows with missing values. "
            "pandas' methods, such as x.median(), leave those out."
        )
    learned.summaries[key] = result
    return result


def _apply(operation: Operation, columns: Columns, labels: pd.Index) -> tuple[Any, Values | None]:
    """Return a step's result as it is, and also as `Values` if it has a value for each row."""
    try:
        result = operation.run(columns)
    except (TypeError, AttributeError):
        refuse_quantities_in_text(columns)
        raise
    by_row = _to_row_order(result, labels)
    return result, None if by_row is None else operation.values(by_row, columns)


def _to_row_order(result: Any, labels: pd.Index) -> Any:
    """Return the result in the order of `labels`, or None if it is not one value for each row."""
    if not is_vector(result) or isinstance(result, tuple) or len(result) != len(labels):
        return None
    if isinstance(result, np.ndarray):
        return result
    if not isinstance(result, pd.Series | pd.DataFrame):
        return np.asarray(result) if np.ndim(result) == 2 else pd.Series(result, labels)
    index = result.index
    if index.equals(labels):
        return result
    # An unnamed index 0, 1, 2, ... may be new row numbers, and not the rows' original labels.
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        return None
    distinct = index.is_unique and labels.is_unique
    same_rows = index.names == labels.names and distinct and labels.isin(index).all()
    return result.reindex(labels) if same_rows else None


def _is_in_row_order(result: Any, labels: pd.Index) -> bool:
    if isinstance(result, pd.Series | pd.DataFrame):
        return bool(result.index.equals(labels))
    return isinstance(result, np.ndarray)


def _is_summary(result: Any, size: int) -> bool:
    """Whether a step's result is plain data, and not a value for each of `size` rows."""
    if isinstance(result, tuple):
        return all(_is_summary(part, size) for part in result)
    if is_vector(result) or isinstance(result, dict | set):
        return len(result) != size
    return bool(pd.api.types.is_scalar(result)) or (
        isinstance(result, np.ndarray) and not result.ndim
    )


def _repeat_fitted_step(
    step: FittedStep, operation: Operation, columns: Columns, rows: Rows
) -> Any:
    """Evaluate, in a prediction, a step that may depend on other rows."""

    def function(inputs: Sequence[Values]) -> Values | None:
        labelled = (v.data.index for v in inputs if not isinstance(v.data, np.ndarray))
        labels = next(labelled, pd.RangeIndex(len(inputs[0].data)))
        return _apply(operation, dict(zip(columns, inputs, strict=True)), labels)[1]

    inputs, fitted = list(columns.values()), rows.positions_in_fit()
    same_rows = np.array_equal(fitted, np.arange(len(step.output.data)))
    # A step such as shift() estimates nothing, so on the fit's own rows it can be run again.
    values = function(inputs) if same_rows and operation.name in ALONG_ROWS else None
    values = values or step.repeat(function, inputs, fitted, rows.labels, operation.text)
    return Deferred(values) if step.deferred else values


def matches_by_label(operation: Operation) -> bool:
    """Whether the step aligns its operands by label, so that their row order does not matter."""
    is_operator = isinstance(operation.tree, ast.BinOp | ast.UnaryOp | ast.Compare)
    return is_operator or operation.is_ufunc or operation.name in ROW_BY_ROW - DROP_LABELS


def outside_operands(
    operation: Operation, rows: Rows, texts: Mapping[str, str], beside_columns: bool
) -> list[str]:
    """Return the names of the step's constants that are vectors to be matched to the rows.

    `texts` gives the source code behind each name, and `beside_columns` says whether the step
    also has a column of the data among its operands.
    """
    constants = operation.constants
    vectors = [name for name, value in constants.items() if is_vector(value)]
    if rows.fitted is not None:
        return [name for name in vectors if rows.was_outside(texts[name], operation.text)]
    vectors = [name for name in vectors if name not in _lookup_tables(operation)]
    likely = [name for name in vectors if rows.may_be_column(constants[name])]
    if operation.name in DROP_LABELS:
        # Dropping the labels is how a user asks for a match in order.
        named = [name for name in likely if texts[name].isidentifier()]
        return [name for name in named if rows.can_match(constants[name], texts[name])]
    if operation.is_row_by_row and (beside_columns or likely):
        # pandas would match any Series to the rows, by whatever its index holds.
        return [n for n in vectors if n in likely or isinstance(constants[n], pd.Series)]
    if beside_columns or operation.calls_user_code:
        return likely
    return likely if likely and _loses_labels(operation, len(constants[likely[0]])) else []


def _lookup_tables(operation: Operation) -> set[str]:
    """Return the names of the constants that the step indexes, unpacks or looks values up in."""
    tree, tables = operation.tree, list[ast.AST]()
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript | ast.Starred) or (
            isinstance(node, ast.Attribute) and node.attr in {"reindex", "get"}
        ):
            tables.append(node.value)
    if isinstance(tree, ast.Call) and operation.name in LOOKUPS:
        is_method = isinstance(tree.func, ast.Attribute)
        tables += [*tree.args[0 if is_method else 1 :], *(word.value for word in tree.keywords)]
    return {node.id for node in tables if isinstance(node, ast.Name)}


def _loses_labels(operation: Operation, size: int) -> bool:
    """Whether a call on constants returns an array of `size` rows, and so drops their labels."""
    if not isinstance(operation.tree, ast.Call):
        return False
    result = operation.run({})
    return isinstance(result, np.ndarray) and result.ndim > 0 and len(result) == size


def checked_operands(operation: Operation, columns: Columns, rows: Rows) -> Columns:
    """Refuse columns that do not suit the step, and convert the others to the type it needs."""
    name = operation.name
    if operation.may_hide_missing_lags:
        raise FormulaError(
            f"{operation.text!r} compares other rows inside a lambda, where a missing value "
            "would count as false. Compare outside it, as in I(diff(x) > 0)."
        )
    if name in {"BitXor", "Invert"}:
        _require_booleans(operation, columns)
    if name in _ARITHMETIC or not operation.uses_text:
        columns = {
            key: text_to_numbers(values) if values.column or name in _ARITHMETIC else values
            for key, values in columns.items()
        }
        # Adding text concatenates it without an error, and the result may look like a number.
        if name == "Add":
            refuse_quantities_in_text(columns)
    if name in _ARITHMETIC and (text := [v for v in columns.values() if v.is_text]):
        refuse_quantities_in_text(columns)
        raise DataError(
            f"{operation.text!r} does arithmetic on labels, such as "
            f"{listing(_distinct_labels(text[0]), most=3)}. Compare them with ==, or make them "
            "numbers."
        )
    if name in _COMPARISONS and len(columns) == 1 and rows.fitted is None:
        _require_comparable(operation, *columns.values())
    if name in _COMPARISONS | {"groupby"}:
        for values in columns.values():
            if values.is_text:
                refuse_lookalikes(_distinct_labels(values), values.column or operation.text)
    return {key: _match_float_literals(values, operation) for key, values in columns.items()}


def text_to_numbers(values: Values) -> Values:
    """Convert a text column to numbers if every value is a number; otherwise return it as it is."""
    numbers = as_numbers(values.data) if values.is_text else None
    if numbers is None:
        return values
    column = pd.Series(numbers, values.data.index, name=values.data.name)
    return replace(
        Values.of(column, Cause(str(values.column)), values.missing), column=values.column
    )


def refuse_quantities_in_text(columns: Columns) -> None:
    """Refuse any column of the data that is text, but looks like a quantity."""
    for values in columns.values():
        if values.is_text and values.column:
            refuse_quantity_as_categories(values.data, values.column)


def _match_float_literals(values: Values, operation: Operation) -> Values:
    """Replace single-precision values by the step's literals that round to them.

    Otherwise ``x == 0.1`` would be false where x holds 0.1 in single precision.
    """
    data = values.data
    if not isinstance(data, pd.Series) or data.dtype.kind != "f":
        return values
    for number in itertools.islice((v for v in operation.literals if isinstance(v, float)), 100):
        stored = float(np.float32(number))
        if stored != number and np.isfinite(stored) and (data == stored).any():
            data = data.mask(data == stored, number)
    return replace(values, data=data)


def _require_booleans(operation: Operation, columns: Columns) -> None:
    """Refuse ``^`` and ``~`` on numbers, where they are bitwise and not a power or a negation."""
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
        examples = values.data[~values.unknown].head(3).unique().tolist()
    elif values.is_text:
        examples = _distinct_labels(values).tolist()
    else:
        return
    text_and_numbers = all(isinstance(v, str) for v in examples) and all(map(_is_number, literals))
    numbers_and_text = all(map(_is_number, examples)) and all(
        isinstance(v, str) and v.strip() for v in literals
    )
    if text_and_numbers or numbers_and_text:
        raise DataError(
            f"{operation.text!r} compares values such as {listing(examples, most=3)} with "
            f"{listing(literals, most=3)}, and text never equals a number. Write them alike; "
            "for value labels' codes, read the file with convert_categoricals=False."
        )


def _distinct_labels(values: Values) -> pd.Index:
    distinct: list[object] = list(values.data[~values.unknown].unique())
    return pd.Index(distinct, dtype=object)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.bool_) and not pd.isna(value)
