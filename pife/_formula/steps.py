"""Run one step of a term on the rows, and keep what a prediction will need of it."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pife._formula.environment import Example
from pife._formula.operands import refuse_false_text
from pife._formula.operation import (
    ALONG_ROWS,
    LOOK_UPS,
    ROW_BY_ROW,
    UNLABELLING,
    Columns,
    Operation,
)
from pife._formula.rows import Rows, is_vector
from pife._formula.values import Values
from pife.exceptions import DataError


@dataclass(frozen=True)
class Deferred:
    """A result whose order or type the next step may rely on; `values` are its plain form."""

    values: Values


def matches_by_label(operation: Operation) -> bool:
    """Whether the order of the rows in a step's operands makes no difference to it."""
    is_operator = isinstance(operation.tree, ast.BinOp | ast.UnaryOp | ast.Compare)
    return is_operator or operation.is_ufunc or operation.name in ROW_BY_ROW - UNLABELLING


def outside_operands(
    operation: Operation, rows: Rows, texts: Mapping[str, str], beside_columns: bool
) -> list[str]:
    """Name the step's constants that stand for a value in each row."""
    constants = operation.constants
    vectors = [name for name, value in constants.items() if is_vector(value)]
    if rows.fitted is not None:
        return [name for name in vectors if rows.was_outside(texts[name], operation.text)]
    vectors = [name for name in vectors if name not in _tables(operation)]
    likely = [name for name in vectors if rows.may_be_column(constants[name])]
    if operation.name in UNLABELLING:
        # Dropping the labels is how a user asks for a match in order.
        named = [name for name in likely if texts[name].isidentifier()]
        return [name for name in named if rows.can_match(constants[name], texts[name])]
    if operation.is_row_by_row and (beside_columns or likely):
        # pandas would match any Series to the rows, by whatever its index holds.
        return [n for n in vectors if n in likely or isinstance(constants[n], pd.Series)]
    if beside_columns or operation.calls_own_code:
        return likely
    return likely if likely and _loses_labels(operation, len(constants[likely[0]])) else []


def _loses_labels(operation: Operation, size: int) -> bool:
    """Whether a call on constants gives a value for each of their rows, but no labels."""
    if not isinstance(operation.tree, ast.Call):
        return False
    result = operation.run({})
    return isinstance(result, np.ndarray) and result.ndim > 0 and len(result) == size


def run_on_columns(operation: Operation, columns: Columns, rows: Rows) -> Any:
    """Return a step's `Values`, `Deferred` or a summary of its columns; else None."""
    learned, key = rows.learned, rows.key(operation.text)
    if rows.fitted is not None and key in learned.examples:
        return _repeat(learned.examples[key], operation, columns, rows)
    result, values = _apply(operation, columns, rows.labels)
    if values is not None and operation.is_row_by_row:
        return values
    if rows.fitted is not None:
        return None
    if values is not None:
        deferred = not _is_plain(result, rows.labels)
        learned.examples[key] = Example(list(columns.values()), values, deferred)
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


def _is_summary(result: Any, size: int) -> bool:
    """Whether a step's result is plain data, and not a value for each of `size` rows."""
    if isinstance(result, tuple):
        return all(_is_summary(part, size) for part in result)
    if is_vector(result) or isinstance(result, dict | set):
        return len(result) != size
    return bool(pd.api.types.is_scalar(result)) or (
        isinstance(result, np.ndarray) and not result.ndim
    )


def _is_plain(result: Any, labels: pd.Index) -> bool:
    if isinstance(result, pd.Series | pd.DataFrame):
        return bool(result.index.equals(labels))
    return isinstance(result, np.ndarray)


def _tables(operation: Operation) -> set[str]:
    """Name the constants that the step indexes, unpacks or looks values up in."""
    tree, tables = operation.tree, list[ast.AST]()
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript | ast.Starred) or (
            isinstance(node, ast.Attribute) and node.attr in {"reindex", "get"}
        ):
            tables.append(node.value)
    if isinstance(tree, ast.Call) and operation.name in LOOK_UPS:
        is_method = isinstance(tree.func, ast.Attribute)
        tables += [*tree.args[0 if is_method else 1 :], *(word.value for word in tree.keywords)]
    return {node.id for node in tables if isinstance(node, ast.Name)}


def _repeat(example: Example, operation: Operation, columns: Columns, rows: Rows) -> Any:
    def function(inputs: Sequence[Values]) -> Values | None:
        labelled = (v.data.index for v in inputs if not isinstance(v.data, np.ndarray))
        labels = next(labelled, pd.RangeIndex(len(inputs[0].data)))
        return _apply(operation, dict(zip(columns, inputs, strict=True)), labels)[1]

    inputs, fitted = list(columns.values()), rows.positions_in_fit()
    same_rows = np.array_equal(fitted, np.arange(len(example.output.data)))
    # These use other rows, but learn nothing from them.
    values = function(inputs) if same_rows and operation.name in ALONG_ROWS else None
    values = values or example.repeat(function, inputs, fitted, rows.labels, operation.text)
    return Deferred(values) if example.deferred else values


def _apply(operation: Operation, columns: Columns, labels: pd.Index) -> tuple[Any, Values | None]:
    """Run a step; also return its result as `Values`, if it has one for each row."""
    try:
        result = operation.run(columns)
    except (TypeError, AttributeError):
        refuse_false_text(columns)
        raise
    by_row = _in_row_order(result, labels)
    return result, None if by_row is None else operation.values(by_row, columns)


def _in_row_order(result: Any, labels: pd.Index) -> Any:
    if not is_vector(result) or isinstance(result, tuple) or len(result) != len(labels):
        return None
    if isinstance(result, np.ndarray):
        return result
    if not isinstance(result, pd.Series | pd.DataFrame):
        return np.asarray(result) if np.ndim(result) == 2 else pd.Series(result, labels)
    index = result.index
    if index.equals(labels):
        return result
    # Unnamed 0, 1, 2, ... may count the rows as they stand, rather than label them.
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        return None
    distinct = index.is_unique and labels.is_unique
    same_rows = index.names == labels.names and distinct and labels.isin(index).all()
    return result.reindex(labels) if same_rows else None
