"""One step of an atom, such as an operator or a call, and the rows in which it is missing.

A result is missing in exactly the rows where it depends on a missing value. Which rows those
are depends on the step: ``x.fillna(0)`` has none, and ``np.where(c, a, b)`` needs ``a`` only
where ``c`` holds. The operators and the common functions of NumPy and pandas are therefore
classified here. Any other function is assumed to need all of its arguments.

"User code" means a lambda, a comprehension, or a function from outside those libraries.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pife._formula.values import (
    Cause,
    Missing,
    Values,
    merge_missing,
    restrict_missing,
    rows_with_nan,
)
from pife._typing import Bools, Floats

# A function from any other module counts as user code.
_LIBRARIES = {"numpy", "pandas", "patsy", "builtins"}
# Functions that test for missing values, fill them in, or skip them.
_MISSING_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLERS = {"fillna", "combine_first", "nan_to_num", "ffill", "bfill", "interpolate"}
_HANDLE_MISSING_ROW_BY_ROW = {
    *_MISSING_TESTS,
    "fillna",
    "combine_first",
    "nan_to_num",
    "fmax",
    "fmin",
}
_HANDLE_MISSING = {
    *_HANDLE_MISSING_ROW_BY_ROW,
    *_FILLERS,
    "nansum",
    "nanmean",
    "nanmedian",
    "nanmax",
    "nanmin",
}
# Methods that use neighbouring rows but estimate nothing from the data.
ALONG_ROWS = {
    "shift",
    "diff",
    "pct_change",
    "cumsum",
    "cumprod",
    "cummax",
    "cummin",
    "ffill",
    "bfill",
}
# A lambda that uses only these and arithmetic returns NaN wherever it lacks a value.
_PROPAGATE_NANS = {
    *ALONG_ROWS,
    *("groupby", "transform", "apply", "rolling", "expanding", "ewm", "fillna", "rank"),
    *("mean", "median", "sum", "std", "var", "min", "max", "quantile"),
}
_CHOICES = {"where", "mask", "select"}
# The argument of these is a lookup table, even if it has one value for each entity.
LOOKUPS = {"map", "replace", "isin"}
# These return an array without row labels.
DROP_LABELS = {"values", "to_numpy", "asarray", "array"}
# Functions whose result in a row depends on that row alone.
ROW_BY_ROW = {
    *_HANDLE_MISSING_ROW_BY_ROW,
    *_CHOICES,
    *LOOKUPS,
    *(
        "I",
        "abs",
        "clip",
        "round",
        "around",
        "between",
        "astype",
        "to_numeric",
        "column_stack",
        "copy",
    ),
    *DROP_LABELS,
    *("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
}
_AND, _OR = {"BitAnd", "logical_and", "bitwise_and"}, {"BitOr", "logical_or", "bitwise_or"}

# A step's columns by their generated names: with their missing rows, and as bare data.
Columns = Mapping[str, Values]
Operands = Mapping[str, Any]


@dataclass(frozen=True)
class Operation:
    """One step, as a syntax tree whose names stand for columns or for `constants`.

    `text` is the step's source code, with the names that the user wrote.
    """

    tree: ast.expr
    constants: Mapping[str, Any]
    text: str

    @cached_property
    def name(self) -> str | None:
        """The name of the operator, method or library function; None for any other."""
        tree = self.tree
        if isinstance(tree, ast.BinOp | ast.UnaryOp):
            return type(tree.op).__name__
        if isinstance(tree, ast.Compare):
            return type(tree.ops[0]).__name__
        called = tree.func if isinstance(tree, ast.Call) else tree
        if isinstance(called, ast.Attribute):
            return called.attr
        library = str(getattr(self._function, "__module__", "")).partition(".")[0]
        known = library in _LIBRARIES or isinstance(self._function, np.ufunc)
        return getattr(self._function, "__name__", None) if known else None

    @cached_property
    def is_row_by_row(self) -> bool:
        """Whether each row's value is known to depend on that row alone."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        if any(call is not self.tree for call in calls) or self._user_code:
            return False
        if self._attributes & {"str", "dt"}:
            return self._attributes.isdisjoint({"cat", "get_dummies"})
        if isinstance(self.tree, ast.BinOp | ast.UnaryOp | ast.Compare):
            return self.name != "MatMult"
        if isinstance(self._function, np.ufunc):
            return self._function.signature is None
        return self.name in ROW_BY_ROW and self._attributes <= {self.name}

    @property
    def is_ufunc(self) -> bool:
        return isinstance(self._function, np.ufunc)

    @property
    def calls_user_code(self) -> bool:
        """Whether the step runs a lambda, a comprehension or a function of the user's."""
        return bool(self._user_code)

    @property
    def literals(self) -> Iterator[Any]:
        """The constants that a column may be compared with, those in collections included."""
        for value in self.constants.values():
            if isinstance(value, pd.Series):
                yield from value.index[:1000]
            elif isinstance(value, list | tuple | set | dict | range | np.ndarray | pd.Index):
                yield from value
            else:
                yield value

    @property
    def uses_text(self) -> bool:
        """Whether the step treats its columns as text."""
        has_text_literal = any(isinstance(value, str) or value is str for value in self.literals)
        return has_text_literal or "str" in self._attributes | self._names_in_user_code

    def run(self, columns: Columns) -> Any:
        """Compute the step on these columns, and return its result as it is."""
        code = compile(ast.fix_missing_locations(ast.Expression(self.tree)), "<formula>", "eval")

        def compute(operands: Operands) -> Any:
            if self._user_code:
                # A user's function may change its argument.
                operands = {name: data.copy() for name, data in operands.items()}
            return eval(code, {**self.constants, **operands})

        operands = {name: self._operand(values, columns) for name, values in columns.items()}
        if isinstance(self.tree, ast.Compare) or self.name in {"BitAnd", "BitOr", "Invert", "I"}:
            return compute(operands)
        return _run_without_overflow(compute, operands)

    def values(self, result: Any, columns: Columns) -> Values:
        """Attach the missing rows, by cause, to a `result` that has a value for each row."""
        missing = merge_missing(values.missing for values in columns.values())
        if self.is_row_by_row and self.name in _CHOICES:
            missing = self._missing_in_choice(columns, missing)
        elif self.name in _AND | _OR:
            missing = restrict_missing(missing, ~self._decided_by_one_side(columns))
        elif self._handles_missing(columns):
            not_given = {c: rows for c, rows in missing.items() if c.kind == "not given"}
            missing = restrict_missing(missing, rows_with_nan(result)) | not_given
        on_purpose = self.name in {*_CHOICES, "replace"} or "groupby" in self._attributes
        return Values.of(
            result, Cause(self.text, "missing" if on_purpose else "undefined"), missing
        )

    @property
    def _function(self) -> Callable[..., Any] | None:
        called = getattr(self.tree, "func", None)
        return self.constants.get(called.id) if isinstance(called, ast.Name) else None

    @cached_property
    def _attributes(self) -> set[str | None]:
        return {node.attr for node in ast.walk(self.tree) if isinstance(node, ast.Attribute)}

    @cached_property
    def _user_code(self) -> list[Any]:
        """The step's lambdas and comprehensions, and its functions from outside `_LIBRARIES`."""
        lambdas = [
            node for node in ast.walk(self.tree) if isinstance(node, ast.Lambda | ast.comprehension)
        ]
        return lambdas + [
            value
            for value in self.constants.values()
            if callable(value)
            and not isinstance(value, np.ufunc)
            and str(getattr(value, "__module__", "")).partition(".")[0] not in _LIBRARIES
        ]

    @cached_property
    def _names_in_user_code(self) -> set[str | None]:
        """The names of the methods and functions that the user code mentions."""
        names = set(self._attributes) if self._user_code else set()
        for value in self.constants.values() if self._user_code else ():
            names.update(getattr(getattr(value, "__code__", None), "co_names", ()))
            names.add(getattr(value, "__name__", None))
        return names

    def _handles_missing(self, columns: Columns) -> bool:
        """Whether the step deals with missing values itself, and returns NaN where it cannot."""
        if self._user_code:
            return self._user_code_handles_missing(columns)
        fill_options = {keyword.arg for keyword in getattr(self.tree, "keywords", [])} & {
            "fill_value",
            "na",
        }
        return (
            self.name in _HANDLE_MISSING
            or "groupby" in self._attributes
            or bool(self._missing_literals or fill_options)
        )

    def _user_code_handles_missing(self, columns: Columns) -> bool:
        """Judge from the names that user code mentions whether it deals with missing values."""
        is_lambda = all(isinstance(code, ast.Lambda) for code in self._user_code)
        if is_lambda and not self._branches_on_values and self._attributes <= _PROPAGATE_NANS:
            return not any(map(callable, self.constants.values()))
        # Given two columns, the code might fill in one and hide the missing values of the other.
        n_group_keys = sum(
            "groupby" in self._attributes and not v.missing for v in columns.values()
        )
        missing_value_functions = _FILLERS | _MISSING_TESTS if is_lambda else _FILLERS
        return len(columns) - n_group_keys <= 1 and bool(
            self._names_in_user_code & missing_value_functions
        )

    @property
    def _branches_on_values(self) -> bool:
        kinds = ast.Compare | ast.IfExp | ast.BoolOp | ast.Not
        return any(isinstance(node, kinds) for node in ast.walk(self.tree))

    @property
    def may_hide_missing_lags(self) -> bool:
        """Whether user code tests values from other rows, so that a missing one counts as false."""
        shifts = self._attributes & {"shift", "diff", "pct_change", "rolling"}
        return bool(self._user_code and shifts and self._branches_on_values)

    @cached_property
    def _missing_literals(self) -> list[Any]:
        """The blank strings and NaNs that a comparison or a lookup searches for."""
        if self.name not in {*LOOKUPS, "Eq", "NotEq", "eq", "ne"}:
            return []
        return [
            value
            for value in self.literals
            if (isinstance(value, str) and not value.strip())
            or (self.name in LOOKUPS and pd.api.types.is_scalar(value) and pd.isna(value))
        ]

    def _operand(self, values: Values, columns: Columns) -> Any:
        """Return a column's data, with its missing rows in the form that this step expects."""
        blank = next((value for value in self._missing_literals if isinstance(value, str)), None)
        if blank is not None and values.is_text:
            return values.data.astype(object).mask(values.unknown, blank)
        if self.name == "astype":
            return values.with_placeholders()
        if self.is_row_by_row and not self._handles_missing(columns):
            return values.data
        data = values.with_nans()
        # NumPy's functions do not know pandas' nullable types.
        is_nullable = isinstance(data, pd.Series) and data.dtype in ("boolean", "Int64")
        return data.astype(float) if is_nullable and self._function and self.name else data

    def _decided_by_one_side(self, columns: Columns) -> Bools:
        """Return the rows in which one side of an "and" is false, or one side of an "or" is true.

        The result is known there even if the other side is missing.
        """
        deciding = 0 if self.name in _AND else 1
        sides = [(np.asarray(v.data) == deciding) & ~v.unknown for v in columns.values()]
        return np.asarray(np.any(sides, axis=0))

    def _missing_in_choice(self, columns: Columns, missing: Missing) -> Missing:
        """Count a missing branch of ``where``, ``mask`` or ``select`` only where it is chosen."""
        branches = self._branches()
        if branches is None or any(np.ndim(values.data) > 1 for values in columns.values()):
            return missing
        undecided: Bools = np.ones(len(next(iter(columns.values())).data), dtype=bool)
        parts = []
        for condition, branch in branches:
            holds = undecided
            if condition in columns:
                parts.append(restrict_missing(columns[condition].missing, undecided))
                undecided = undecided & ~columns[condition].unknown
                holds = undecided & np.asarray(columns[condition].data, dtype=bool)
            elif condition:
                holds = undecided & np.asarray(self.constants[condition], dtype=bool)
            if branch in columns:
                parts.append(restrict_missing(columns[branch].missing, holds))
            undecided = undecided & ~holds
        return merge_missing(parts)

    def _branches(self) -> list[tuple[str, str]] | None:
        """List the names of each condition and its value, in the order in which they are tried.

        The last condition, which stands for "otherwise", has an empty name, and so has a value
        that is left to its default. The result is None if the call has any other form.
        """
        call = self.tree
        if not isinstance(call, ast.Call):
            return None
        arguments: list[Any] = [
            *call.args,
            *(keyword.value for keyword in call.keywords),
            None,
            None,
        ]
        if self.name == "select":
            conditions, choices = (getattr(node, "elts", []) for node in arguments[:2])
            # A list without columns has become one constant.
            pairs = [
                *zip(conditions, choices or [None] * len(conditions), strict=False),
                (None, arguments[2]),
            ]
        elif not isinstance(call.func, ast.Attribute):
            pairs = [(arguments[0], arguments[1]), (None, arguments[2])]
        elif self.name == "where":
            pairs = [(arguments[0], call.func.value), (None, arguments[1])]
        else:
            pairs = [(arguments[0], arguments[1]), (None, call.func.value)]
        in_order = [keyword.arg for keyword in call.keywords] in ([], ["other"], ["default"])
        plain = all(isinstance(node, ast.Name | None) for pair in pairs for node in pair)
        if len(pairs) < 2 or not in_order or not plain:
            return None
        return [(getattr(a, "id", ""), getattr(b, "id", "")) for a, b in pairs]


def _run_without_overflow(operation: Callable[[Operands], Any], operands: Operands) -> Any:
    """Return the result in the operands' own types if that is exact, and otherwise in floats.

    Integers and booleans should keep their type, which ``year.astype(str)`` and ``x.where(flag,
    0)`` need. But fixed-width arithmetic can be wrong: the cube of a population overflows,
    ``True + True`` is ``True``, and ``np.exp(flag)`` has only three digits. No list of such
    cases could cover the user's functions, so the result is checked against the same operation
    on floats.
    """
    if not any(map(_is_integer_or_boolean, operands.values())):
        return operation(operands)
    try:
        in_floats = operation(_convert_integers(operands, float))
    except Exception:
        return operation(operands)
    try:
        in_own_types = operation(operands)
    except Exception:
        return in_floats
    if not _differ(in_own_types, in_floats):
        return in_own_types
    # Python's own integers are slow but exact, so they settle the disagreement.
    with suppress(Exception):
        if not _differ(in_own_types, operation(_convert_integers(operands, object))):
            return in_own_types
    return in_floats


def _is_integer_or_boolean(data: Any) -> bool:
    return isinstance(data, pd.Series | np.ndarray) and data.dtype.kind in "biu"


def _convert_integers(operands: Operands, dtype: type) -> Operands:
    return {
        name: v.astype(dtype) if _is_integer_or_boolean(v) else v for name, v in operands.items()
    }


def _differ(one: Any, other: Any) -> bool:
    """Whether two results are both numeric, and differ by more than rounding error."""
    left, right = _as_floats(one), _as_floats(other)
    if left is None or right is None:
        return False
    return left.shape != right.shape or not (
        np.array_equal(left, right) or np.allclose(left, right, rtol=1e-12, atol=0, equal_nan=True)
    )


def _as_floats(result: Any) -> Floats | None:
    """Return a result as an array of floats, or None if it is not numeric."""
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
