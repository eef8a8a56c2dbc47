"""Evaluate a factor's code, keeping track of which rows are missing and why.

patsy's own evaluation loses that track: ``I(x > 0)`` turns a missing x into False,
and one NaN under ``center`` spoils every row.
"""

from __future__ import annotations

import ast
import copy
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data.columns import as_numbers, refuse_false_categories, require_numbers
from pife._data.table import Table, no_such_column
from pife._formula.environment import Namespace, Transform
from pife._formula.functions import ENTITY_FUNCTIONS, ROW_FUNCTIONS
from pife._formula.parse import Factor, syntax_tree
from pife._formula.variables import Numeric, Variable, as_column, to_variable
from pife._typing import Bools
from pife.exceptions import DataError, FormulaError, PifeError

# Code that uses one of these deals with missing values itself.
_HANDLES_MISSING = {
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"),
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)

Missing = dict[str, Bools]
Transforms = dict[tuple[str, bool, bool], Transform]


class UnknownNameError(FormulaError):
    """The formula mentions a name that neither the data nor the caller has."""


@dataclass(frozen=True)
class Evaluator:
    """Evaluates factors over a table's rows or, with `per_entity`, over its entities.

    A stateful transform that is not in `transforms` yet is trained on the `sample`
    and added. Under ``lag`` and its kind (`nested`) it is trained on every row.
    """

    table: Table
    namespace: Namespace
    transforms: Transforms = field(default_factory=dict)
    sample: Bools | None = None
    per_entity: bool = False
    nested: bool = False

    @property
    def labels(self) -> pd.Index:
        return self.table.index.entities if self.per_entity else self.table.frame.index

    def variables(self, factors: Iterable[Factor]) -> tuple[dict[Factor, Variable], Missing]:
        """Evaluate several factors, and pool their missing rows."""
        variables, missing = {}, Missing()
        for factor in factors:
            variables[factor], causes = self.variable(factor)
            missing |= causes
        return variables, missing

    def variable(self, factor: Factor) -> tuple[Variable, Missing]:
        """Return a factor's value, and its missing rows by the column that causes them."""
        try:
            with np.errstate(all="ignore"):
                value, missing = self.run(syntax_tree(factor.code))
        except PifeError:
            raise
        except Exception as error:
            raise FormulaError(
                f"{factor.name!r} cannot be evaluated ({type(error).__name__}: {error}). "
                "Correct the term, or compute it as a column of the data."
            ) from error
        variable = to_variable(value, factor.name, self.labels)
        if isinstance(variable, Numeric) and variable.linear and not self.per_entity:
            raise FormulaError(
                f"{factor.name!r} belongs inside loadings(~ ...). Regressors are linear already."
            )
        own = variable.missing() & ~any_missing(missing, len(self.labels))
        return variable, {**missing, factor.name: own} if own.any() else missing

    def run(self, node: ast.expr) -> tuple[Any, Missing]:
        """Evaluate a syntax tree."""
        binder = _Binder(self, node)
        # The binder edits in place, and the original text still has to name things.
        tree = binder.visit(copy.deepcopy(node))
        code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
        # Text can be added and multiplied too, with results that may look like numbers.
        if binder.does_arithmetic:
            binder.refuse_false_text()
        try:
            value = eval(code, {**self.namespace.scope(), **binder.bound})
        except (TypeError, AttributeError):
            binder.refuse_false_text()
            raise
        return value, {} if binder.handles_missing else binder.missing

    def column(self, name: Hashable) -> pd.Series | None:
        """Return a column of the data, or a caller's variable that lines up with them."""
        table = self.table
        if name in table.names:
            return table.by_entity(name) if self.per_entity else table.by_row(name)
        value = self.namespace.variables.get(str(name))
        if not is_column(value, table):
            return None
        column = table.align(value, repr(name))
        return table.collapse(column, str(name)) if self.per_entity else column

    def panel_call(self, function: str, call: ast.Call) -> pd.Series:
        """Evaluate ``lag``, ``diff``, ``entity_mean`` or ``initial``."""
        if self.per_entity and function in ROW_FUNCTIONS:
            raise FormulaError(
                f"{ast.unparse(call)!r} varies over time, so it is not a characteristic. "
                "Wrap it in entity_mean() or initial()."
            )
        rows = replace(self, per_entity=False, sample=None, nested=True)
        name = ast.unparse(call.args[0])
        value, missing = rows.run(call.args[0])
        column = as_column(value, name, rows.labels).rename(name)
        if missing:
            column = column.mask(any_missing(missing, len(column)))
        arguments = [rows.run(argument)[0] for argument in call.args[1:]]
        result = (ROW_FUNCTIONS | ENTITY_FUNCTIONS)[function](
            self.table.index, column, *arguments, **rows.options(call)
        )
        spread = function in ENTITY_FUNCTIONS and not self.per_entity
        return self.table.spread(result) if spread else result

    def stateful_call(self, kind: type, call: ast.Call) -> tuple[Any, Missing]:
        """Apply a stateful transform to the usable rows alone."""
        name, size = ast.unparse(call), len(self.labels)
        arguments, columns, missing = [], [], Missing()
        for position, node in enumerate(call.args):
            label = ast.unparse(node)
            value, causes = self.run(node)
            missing |= causes
            if np.ndim(value) == 1 and len(value) == size:
                value = require_numbers(as_column(value, label, self.labels), label)
            if np.ndim(value) and len(value) == size:
                value = np.asarray(value, dtype=float)
                undefined = np.isnan(value.reshape(size, -1)).any(axis=1)
                missing[name] = missing.get(name, False) | undefined & ~any_missing(causes, size)
                columns.append(position)
            arguments.append(value)
        usable = ~any_missing(missing, size)
        usable = usable if self.sample is None else usable & self.sample
        if not usable.any():
            return np.full(size, np.nan), missing
        for position in columns:
            arguments[position] = arguments[position][usable]
            if np.isinf(arguments[position]).any():
                raise DataError(
                    f"The argument of {name!r} has infinite values. Replace them with NaN "
                    "to drop those rows, or change the transformation."
                )
        key, options = (name, self.per_entity, self.nested), self.options(call)
        if key not in self.transforms:
            self.transforms[key] = Transform(kind, arguments, options)
        values = self.transforms[key].apply(name, arguments, options)
        result = np.full((size, *values.shape[1:]), np.nan)
        result[usable] = values
        return result, missing

    def options(self, call: ast.Call) -> dict[str, Any]:
        """Evaluate a call's keyword arguments."""
        return {str(keyword.arg): self.run(keyword.value)[0] for keyword in call.keywords}


class _Binder(ast.NodeTransformer):
    """Replaces columns and special calls in one expression by their values."""

    def __init__(self, evaluator: Evaluator, root: ast.expr) -> None:
        self._evaluator = evaluator
        self.bound: dict[str, Any] = {}
        self.missing: Missing = {}
        self._text_columns: dict[str, pd.Series] = {}
        nodes = list(ast.walk(root))
        words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
        self.handles_missing = bool(words & _HANDLES_MISSING)
        self._bitwise = any(isinstance(node, _BITWISE) for node in nodes)
        quoted = sum(_called(node) == "Q" for node in nodes)
        texts = sum(isinstance(getattr(node, "value", None), str) for node in nodes)
        self._uses_text = texts > quoted or "str" in words
        self.does_arithmetic = not self._uses_text and any(
            isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult)
            for node in nodes
        )
        # Names that a comprehension or a lambda defines for itself.
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def refuse_false_text(self) -> None:
        """Refuse any column in the expression that is text but looks like a quantity."""
        for name, column in self._text_columns.items():
            refuse_false_categories(column, name)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._local:
            return node
        column = self._evaluator.column(node.id)
        if column is not None:
            return self._bind_column(node.id, column)
        if node.id not in self._evaluator.namespace.scope():
            raise self._unknown(node.id)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, evaluator = _called(node), self._evaluator
        if name is None or name in self._local:
            return self.generic_visit(node)
        if name == "Q":
            return self._bind_column(*self._quoted(node))
        if name in ROW_FUNCTIONS | ENTITY_FUNCTIONS:
            return self._bind_column(ast.unparse(node), evaluator.panel_call(name, node))
        function = evaluator.namespace.function(name)
        if function is None:
            mend = "entity_mean()" if name == "mean" else f"np.{name}() if it is NumPy's"
            raise FormulaError(
                f"The formula calls {name}(), which is not defined where from_formula is "
                f"called. Import it, or write {mend}."
            )
        if hasattr(function, "__patsy_stateful_transform__"):
            value, missing = evaluator.stateful_call(function.__patsy_stateful_transform__, node)
            self.missing |= {cause: rows for cause, rows in missing.items() if rows.any()}
            return self._bind(value)
        arguments = [
            self._bind_labels(argument) if name == "C" and position == 0 else self.visit(argument)
            for position, argument in enumerate(node.args)
        ]
        keywords = [ast.keyword(word.arg, self.visit(word.value)) for word in node.keywords]
        return ast.Call(self._bind(function), arguments, keywords)

    def _bind_labels(self, node: ast.expr) -> Any:
        """Bind a lone column with its own dtype, since its values are only labels."""
        if _called(node) == "Q":
            return self._bind_column(*self._quoted(node), as_labels=True)
        if isinstance(node, ast.Name) and (column := self._evaluator.column(node.id)) is not None:
            return self._bind_column(node.id, column, as_labels=True)
        return self.visit(node)

    def _quoted(self, call: Any) -> tuple[str, pd.Series]:
        name = self._evaluator.run(call.args[0])[0]
        column = self._evaluator.column(name)
        if column is None:
            raise self._unknown(name)
        return str(name), column

    def _bind_column(self, name: str, column: pd.Series, *, as_labels: bool = False) -> ast.Name:
        is_text = column.dtype.kind in "OU" and any(
            isinstance(v, str) for v in column.dropna().head(1)
        )
        numbers = None if as_labels or (is_text and self._uses_text) else as_numbers(column)
        absent = column.isna().to_numpy() if numbers is None else np.isnan(numbers)
        if absent.any():
            self.missing[name] = absent
        if numbers is None:
            if column.dtype.kind in "OU" and not as_labels:
                self._text_columns[name] = column
            return self._bind(column)
        # Floats throughout: small integers overflow, and True + True is True.
        if self._bitwise and pd.api.types.infer_dtype(column) == "boolean":
            return self._bind(pd.Series(numbers == 1, column.index))
        return self._bind(pd.Series(numbers, column.index, copy=False))

    def _bind(self, value: Any) -> ast.Name:
        name = f"_pife_{len(self.bound)}"
        self.bound[name] = value
        return ast.Name(name, ast.Load())

    def _unknown(self, name: Hashable) -> UnknownNameError:
        names = self._evaluator.table.names
        message = no_such_column(name, names)
        awkward = [n for n in names if not str(n).isidentifier() and str(name) in str(n)]
        return UnknownNameError(message + (f" Write Q({awkward[0]!r})." if awkward else ""))


def is_column(value: object, table: Table) -> bool:
    """Whether a caller's variable holds a value for each row or entity of `table`."""
    if isinstance(value, pd.Series) and value.index.name is not None:
        return value.index.name == table.index.entities.name or len(value) == len(table.index)
    if isinstance(value, pd.Series) and value.index.nlevels == 2:
        return True
    return (
        isinstance(value, np.ndarray | pd.Series | list)
        and len(value) == len(table.index)
        and np.ndim(value) == 1
    )


def any_missing(missing: Missing, size: int) -> Bools:
    """Return the rows that are missing for any cause."""
    rows = np.zeros(size, dtype=bool)
    for cause in missing.values():
        rows |= cause
    return rows


def _called(node: ast.AST) -> str | None:
    is_named_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return node.func.id if is_named_call else None  # type: ignore[attr-defined]
