"""One step of a term, such as an operator or a call, and the rows in which it is unknown.

A row is unknown exactly where the step's value depends on something missing. That takes
knowing the step, so operators and the usual functions of NumPy and pandas are listed here.
Of any other function, pife assumes that it needs all of its arguments.

Let integers and booleans keep their type, without the faults of fixed-width arithmetic.

``year.astype(str)`` and ``x.where(flag, 0)`` need the type. But a population's cube overflows,
``True + True`` is ``True``, and ``np.exp(flag)`` has three digits. No list could cover a user's
own functions, so an operation on such columns is checked against the same one on floats.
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

from pife._formula.values import Cause, Missing, Values, pooled, rows_with_nan, within
from pife._typing import Bools, Floats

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


_LIBRARIES = {"numpy", "pandas", "patsy", "builtins"}
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLERS = {"fillna", "combine_first", "nan_to_num", "ffill", "bfill", "interpolate"}
_FILLS_ROW_BY_ROW = {*_TESTS, "fillna", "combine_first", "nan_to_num", "fmax", "fmin"}
_FILLS = {*_FILLS_ROW_BY_ROW, *_FILLERS, "nansum", "nanmean", "nanmedian", "nanmax", "nanmin"}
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
# A lambda that uses only these and arithmetic gives NaN wherever it lacks a value.
_KEEPS_NANS = {
    *ALONG_ROWS,
    *("groupby", "transform", "apply", "rolling", "expanding", "ewm", "fillna", "rank"),
    *("mean", "median", "sum", "std", "var", "min", "max", "quantile"),
}
_CHOICES = {"where", "mask", "select"}
# What these are given is a table to look values up in, even if it has a value for each entity.
LOOK_UPS = {"map", "replace", "isin"}
UNLABELLING = {"values", "to_numpy", "asarray", "array"}
ROW_BY_ROW = {
    *_FILLS_ROW_BY_ROW,
    *_CHOICES,
    *LOOK_UPS,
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
    *UNLABELLING,
    *("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
}
_AND, _OR = {"BitAnd", "logical_and", "bitwise_and"}, {"BitOr", "logical_or", "bitwise_or"}

Columns = Mapping[str, Values]


@dataclass(frozen=True)
class Operation:
    """A syntax tree whose names stand for columns, or for `constants`; `text` is its source."""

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
        if any(call is not self.tree for call in calls) or self._own_code:
            return False
        if self._attributes & {"str", "dt"}:
            return self._attributes.isdisjoint({"cat", "get_dummies"})
        if isinstance(self.tree, ast.BinOp | ast.UnaryOp | ast.Compare):
            return self.name != "MatMult"
        if isinstance(self._function, np.ufunc):
            return self._function.signature is None
        return self.name in ROW_BY_ROW and self._attributes <= {self.name}

    @property
    def calls_own_code(self) -> bool:
        """Whether the step runs a lambda or a function of the user's."""
        return bool(self._own_code)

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
        spelt = any(isinstance(value, str) or value is str for value in self.literals)
        return spelt or "str" in self._attributes | self._own_words

    def run(self, columns: Columns) -> Any:
        """Compute the step."""
        code = compile(ast.fix_missing_locations(ast.Expression(self.tree)), "<formula>", "eval")

        def compute(operands: Operands) -> Any:
            if self._own_code:
                # A user's function may change its argument.
                operands = {name: data.copy() for name, data in operands.items()}
            return eval(code, {**self.constants, **operands})

        operands = {name: self._operand(values, columns) for name, values in columns.items()}
        if isinstance(self.tree, ast.Compare) or self.name in {"BitAnd", "BitOr", "Invert", "I"}:
            return compute(operands)
        return run_exactly(compute, operands)

    def values(self, result: Any, columns: Columns) -> Values:
        """Add the unknown rows to a `result` that has a value for each row."""
        missing = pooled(values.missing for values in columns.values())
        if self.is_row_by_row and self.name in _CHOICES:
            missing = self._missing_in_choice(columns, missing)
        elif self.name in _AND | _OR:
            missing = within(missing, ~self._settled(columns))
        elif self._sees_missing(columns):
            not_given = {c: rows for c, rows in missing.items() if c.kind == "not given"}
            missing = within(missing, rows_with_nan(result)) | not_given
        on_purpose = self.name in {*_CHOICES, "replace"} or "groupby" in self._attributes
        return Values.of(
            result, Cause(self.text, "missing" if on_purpose else "undefined"), missing
        )

    @property
    def is_ufunc(self) -> bool:
        return isinstance(self._function, np.ufunc)

    @property
    def _function(self) -> Callable[..., Any] | None:
        called = getattr(self.tree, "func", None)
        return self.constants.get(called.id) if isinstance(called, ast.Name) else None

    @cached_property
    def _attributes(self) -> set[str | None]:
        return {node.attr for node in ast.walk(self.tree) if isinstance(node, ast.Attribute)}

    @cached_property
    def _own_code(self) -> list[Any]:
        """The lambdas and the functions of no known library that the step calls."""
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
    def _own_words(self) -> set[str | None]:
        """The methods and functions that the user's own code names."""
        words = set(self._attributes) if self._own_code else set()
        for value in self.constants.values() if self._own_code else ():
            words.update(getattr(getattr(value, "__code__", None), "co_names", ()))
            words.add(getattr(value, "__name__", None))
        return words

    def _sees_missing(self, columns: Columns) -> bool:
        """Whether the step deals with missing values itself, and returns NaN where it cannot."""
        if self._own_code:
            return self._own_code_sees_missing(columns)
        fills = {keyword.arg for keyword in getattr(self.tree, "keywords", [])} & {
            "fill_value",
            "na",
        }
        return self.name in _FILLS or "groupby" in self._attributes or bool(self._blanks or fills)

    def _own_code_sees_missing(self, columns: Columns) -> bool:
        is_lambda = all(isinstance(code, ast.Lambda) for code in self._own_code)
        if is_lambda and not self._branches_on_values and self._attributes <= _KEEPS_NANS:
            return not any(map(callable, self.constants.values()))
        # With two columns, it might fill one and hide the gaps of the other.
        keys = sum("groupby" in self._attributes and not v.missing for v in columns.values())
        signs = _FILLERS | _TESTS if is_lambda else _FILLERS
        return len(columns) - keys <= 1 and bool(self._own_words & signs)

    @property
    def _branches_on_values(self) -> bool:
        kinds = ast.Compare | ast.IfExp | ast.BoolOp | ast.Not
        return any(isinstance(node, kinds) for node in ast.walk(self.tree))

    @property
    def hides_earlier_gaps(self) -> bool:
        """Whether a lambda compares values of other rows, which may be missing unseen."""
        shifts = self._attributes & {"shift", "diff", "pct_change", "rolling"}
        return bool(self._own_code and shifts and self._branches_on_values)

    @cached_property
    def _blanks(self) -> list[Any]:
        """The ways of writing a missing value that the step looks for."""
        if self.name not in {*LOOK_UPS, "Eq", "NotEq", "eq", "ne"}:
            return []
        return [
            value
            for value in self.literals
            if (isinstance(value, str) and not value.strip())
            or (self.name in LOOK_UPS and pd.api.types.is_scalar(value) and pd.isna(value))
        ]

    def _operand(self, values: Values, columns: Columns) -> Any:
        blank = next((value for value in self._blanks if isinstance(value, str)), None)
        if blank is not None and values.is_text:
            return values.data.astype(object).mask(values.unknown, blank)
        if self.name == "astype":
            return values.without_nans()
        if self.is_row_by_row and not self._sees_missing(columns):
            return values.data
        data = values.with_nans()
        # NumPy's functions do not know pandas' nullable types.
        is_nullable = isinstance(data, pd.Series) and data.dtype in ("boolean", "Int64")
        return data.astype(float) if is_nullable and self._function and self.name else data

    def _settled(self, columns: Columns) -> Bools:
        """Return the rows in which one side of an "and" is false, or of an "or" true."""
        deciding = 0 if self.name in _AND else 1
        sides = [(np.asarray(v.data) == deciding) & ~v.unknown for v in columns.values()]
        return np.asarray(np.any(sides, axis=0))

    def _missing_in_choice(self, columns: Columns, missing: Missing) -> Missing:
        """Count a branch of ``where``, ``mask`` or ``select`` only where it is taken."""
        branches = self._branches()
        if branches is None or any(np.ndim(values.data) > 1 for values in columns.values()):
            return missing
        undecided: Bools = np.ones(len(next(iter(columns.values())).data), dtype=bool)
        parts = []
        for condition, branch in branches:
            holds = undecided
            if condition in columns:
                parts.append(within(columns[condition].missing, undecided))
                undecided = undecided & ~columns[condition].unknown
                holds = undecided & np.asarray(columns[condition].data, dtype=bool)
            elif condition:
                holds = undecided & np.asarray(self.constants[condition], dtype=bool)
            if branch in columns:
                parts.append(within(columns[branch].missing, holds))
            undecided = undecided & ~holds
        return pooled(parts)

    def _branches(self) -> list[tuple[str, str]] | None:
        """List the conditions in the order in which they are tried, each with its value.

        The last condition is empty, and so is a value that is left to its default.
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
