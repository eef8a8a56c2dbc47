"""Evaluate a factor's code one step at a time, keeping track of the unknown rows.

patsy's own evaluation loses that track: ``I(x > 0)`` turns a missing x into False,
and one NaN under ``center`` spoils every row.
"""

from __future__ import annotations

import ast
import copy
import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data.table import no_such_column
from pife._formula.calls import along_time, over_time, transformed
from pife._formula.event import event
from pife._formula.functions import ROW_FUNCTIONS, Categories, Linear
from pife._formula.operands import as_quantity, checked_operands
from pife._formula.operation import LOOK_UPS, Operation
from pife._formula.parse import Atom, syntax_tree
from pife._formula.rows import Rows, UnknownNameError, is_vector
from pife._formula.steps import (
    Deferred,
    matches_by_label,
    outside_operands,
    run_on_columns,
)
from pife._formula.values import Cause, Missing, Values, any_missing, pooled
from pife._formula.variables import Numeric, Variable, to_variable
from pife.exceptions import FormulaError, PifeError

# These make sense only as part of the step around them.
_FRAGMENTS = (ast.Starred, ast.Slice, ast.FormattedValue, ast.Lambda, ast.GeneratorExp)
_COLLECTIONS = (ast.List, ast.Tuple, ast.Dict, ast.Set)


def evaluate(atoms: Iterable[Atom], rows: Rows) -> tuple[dict[Atom, Variable], Missing]:
    """Return the factors' values, and the rows in which any is unknown, by cause."""
    variables, parts = {}, []
    for atom in atoms:
        variables[atom], missing = _variable(atom, rows)
        parts.append(missing)
    return variables, pooled(parts)


def _variable(atom: Atom, rows: Rows) -> tuple[Variable, Missing]:
    tree = syntax_tree(atom.code)
    try:
        with np.errstate(all="ignore"):
            value = _Reducer(rows, tree).term(tree)
        values = value if isinstance(value, Values) else value.data
        if isinstance(values.data, np.ndarray) and values.data.ndim == 1:
            data = replace(values, data=pd.Series(values.data, copy=False)).with_nans()
        else:
            data = values.with_nans()
        variable = to_variable(data if value is values else replace(value, data=data), atom.name)
    except PifeError:
        raise
    except Exception as error:
        raise FormulaError(
            f"{atom.name!r} cannot be evaluated ({type(error).__name__}: {error}). "
            "Correct the term, or compute it as a column of the data."
        ) from error
    if isinstance(variable, Numeric) and variable.linear and not rows.per_entity:
        raise FormulaError(
            f"{atom.name!r} belongs inside loadings(~ ...). Regressors are linear already."
        )
    # Text such as "nan" is missing only once it is read as a number.
    own = variable.missing() & ~any_missing(values.missing, len(rows))
    return variable, pooled([values.missing, {Cause(atom.name): own} if own.any() else {}])


class _Reducer:
    """Reduces a syntax tree from its leaves, replacing each step by a name for its value.

    A step whose value is neither a column nor plain data, such as ``x.groupby(g)``, stays in
    the tree, and becomes part of the step around it.
    """

    def __init__(self, rows: Rows, root: ast.expr) -> None:
        self._rows = rows
        self._columns: dict[str, Values] = {}
        self._constants: dict[str, Any] = {}
        self._texts: dict[str, str] = {}
        # A step such as x.sort_index() stays in the tree, as the next may rely on its order.
        self._deferred: dict[ast.AST, ast.expr] = {}
        nodes = list(ast.walk(root))
        # Names that a comprehension or a lambda defines for itself.
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def term(self, node: ast.expr) -> Values | Categories | Linear:
        """Evaluate a whole factor."""
        reduced = self._reduce(node)
        value = self._constants.get(getattr(reduced, "id", ""))
        return value if isinstance(value, Categories | Linear) else self._as_column(node, reduced)

    def column(self, node: ast.expr) -> Values:
        """Evaluate an expression that must have a value for each row."""
        return self._as_column(node, self._reduce(node))

    def _as_column(self, node: ast.expr, reduced: ast.expr) -> Values:
        name, text = getattr(self._deferred.get(reduced, reduced), "id", ""), ast.unparse(node)
        if name in self._columns:
            return self._columns[name]
        if is_vector(self._constants.get(name)):
            return self._rows.outside(self._constants[name], text, text)
        raise FormulaError(
            f"{text!r} is not a column of the data, and does not give one value for each of "
            f"{len(self._rows):,} rows, under their own labels. Check its spelling, or make it "
            "a column."
        )

    def _constant(self, node: ast.expr) -> Any:
        name = getattr(self._reduce(node, looking_up=True), "id", "")
        if name not in self._constants:
            raise FormulaError(f"{ast.unparse(node)!r} must be one setting, not a value by row.")
        return self._constants[name]

    def _reduce(self, node: ast.expr, *, looking_up: bool = False) -> ast.expr:
        """Return a name for the node's value, or else the node with its parts reduced.

        While `looking_up`, the caller's Series are not matched to the rows.
        """
        if isinstance(node, ast.Name):
            return node if node.id in self._local else self._bind(self._named(node.id), node.id)
        text, rows = ast.unparse(node), self._rows
        if rows.fitted is not None and rows.key(text) in rows.learned.summaries:
            return self._bind(rows.learned.summaries[rows.key(text)], text)
        if isinstance(node, ast.Call) and (value := self._special_call(node, text)) is not None:
            return self._bind(value, text)
        tree = self._with_reduced_parts(node, looking_up)
        waits = isinstance(node, _FRAGMENTS) or self._has_free_names(tree)
        if isinstance(node, _COLLECTIONS):
            waits |= any(self._is_by_row(name, looking_up) for name in _names(tree))
        return tree if waits else self._step(tree, text, looking_up)

    def _is_by_row(self, name: str, looking_up: bool) -> bool:
        outside = not looking_up and self._rows.may_be_column(self._constants.get(name))
        return name in self._columns or outside

    def _has_free_names(self, tree: ast.expr) -> bool:
        """Whether the tree uses a variable of a lambda or comprehension around it."""
        nodes = list(ast.walk(tree))
        names = [node for node in nodes if isinstance(node, ast.Name) and node.id in self._local]
        defined = {node.arg for node in nodes if isinstance(node, ast.arg)}
        defined |= {node.id for node in names if type(node.ctx) is ast.Store}
        whole = not isinstance(tree, _COLLECTIONS)
        return any(node.id not in defined or not whole for node in names)

    def _with_reduced_parts(self, node: Any, looking_up: bool) -> Any:
        tree = copy.copy(node)
        looks_up = getattr(getattr(node, "func", None), "attr", None) in LOOK_UPS

        def reduced(part: Any, field: str) -> Any:
            if isinstance(part, ast.expr) and field == "func":
                return self._callee(part, looking_up)
            is_table = looks_up or (isinstance(node, ast.Subscript) and field == "value")
            if isinstance(part, ast.expr) and not isinstance(node, ast.JoinedStr):
                return self._reduce(part, looking_up=looking_up or is_table)
            if isinstance(part, ast.AST):
                return self._with_reduced_parts(part, looking_up or is_table)
            return part

        for field, value in ast.iter_fields(node):
            is_list = isinstance(value, list)
            setattr(
                tree,
                field,
                [reduced(v, field) for v in value] if is_list else reduced(value, field),
            )
        return tree

    def _callee(self, node: ast.expr, looking_up: bool) -> ast.expr:
        """Reduce what is called, keeping in sight the column whose method it is."""
        if isinstance(node, ast.Name) and node.id not in self._local:
            return self._bind(self._function(node.id), node.id)
        if not isinstance(node, ast.Attribute):
            return self._reduce(node, looking_up=looking_up)
        owner = self._reduce(node.value, looking_up=looking_up)
        name = getattr(owner, "id", "")
        if name in self._constants and not is_vector(self._constants[name]):
            return self._bind(getattr(self._constants[name], node.attr), ast.unparse(node))
        return ast.Attribute(owner, node.attr, ast.Load())

    def _step(self, tree: Any, text: str, looking_up: bool) -> ast.expr:
        """Carry out one step, all of whose parts are known."""
        if matches_by_label(self._operation(tree, text)):
            tree = _Substitute(self._deferred).generic_visit(tree)
        operation, rows = self._operation(tree, text), self._rows
        columns = {name: self._columns[name] for name in _names(tree) if name in self._columns}
        constants = dict(operation.constants)
        if columns or not looking_up:
            for name in outside_operands(operation, rows, self._texts, bool(columns)):
                columns[name] = rows.outside(constants.pop(name), self._texts[name], text)
        operation = Operation(tree, constants, text)
        if not columns:
            return self._bind(operation.run({}), text)
        value = run_on_columns(operation, checked_operands(operation, columns, rows), rows)
        if isinstance(value, Deferred):
            self._deferred[tree] = self._bind(value.values, text)
        return tree if value is None or isinstance(value, Deferred) else self._bind(value, text)

    def _operation(self, tree: ast.expr, text: str) -> Operation:
        names = [name for name in _names(tree) if name in self._constants]
        return Operation(tree, {name: self._constants[name] for name in names}, text)

    def _special_call(self, call: ast.Call, text: str) -> Any:
        """Evaluate a call to one of pife's functions or patsy's transforms; else return None."""
        name = getattr(call.func, "id", None)
        if name is None or name in self._local:
            return None
        if name == "Q":
            return self._named(self._constant(call.args[0]))
        if self._rows.namespace.is_panel_function(name):
            return self._panel_call(name, call, text)
        function = self._function(name)
        if function in (Categories, Linear):
            first, *rest = call.args
            return function(self.column(first), *map(self._constant, rest), **self._options(call))
        if hasattr(function, "__patsy_stateful_transform__"):
            arguments = [self.column(call.args[0]), *map(self._column_or_constant, call.args[1:])]
            kind = function.__patsy_stateful_transform__
            return transformed(self._rows, kind, text, arguments, self._options(call))
        return None

    def _panel_call(self, function: str, call: ast.Call, text: str) -> Values | Categories:
        if self._rows.per_entity and function in ROW_FUNCTIONS:
            raise FormulaError(
                f"{text!r} varies over time, so it is not a characteristic. "
                "Wrap it in entity_mean() or initial()."
            )
        if self._rows.table.elsewhere:
            # The workers have evaluated it, and the table holds it under its text.
            return self._rows.column(text)
        if function == "event" and isinstance(call.args[0], ast.Constant):
            raise FormulaError(
                f"{text!r} would treat every entity at once, which period effects absorb. Give a "
                "column with each entity's first treated period, missing if it is never treated."
            )
        every_row = replace(self._rows, per_entity=False, sample=None, nested=True)
        x = _Reducer(every_row, call.args[0]).column(call.args[0])
        settings = map(self._constant, call.args[1:])
        if function == "event":
            return event(self._rows, text, x, *settings, **self._options(call))
        x = as_quantity(x) if function in {"diff", "entity_mean"} else x
        run: Any = along_time if function in ROW_FUNCTIONS else over_time
        values: Values = run(self._rows, function, text, x, *settings, **self._options(call))
        return replace(values, column=text if x.column else None)

    def _column_or_constant(self, node: ast.expr) -> Any:
        name = getattr(self._reduce(node), "id", "")
        return self._columns[name] if name in self._columns else self._constants[name]

    def _options(self, call: ast.Call) -> dict[str, Any]:
        return {str(keyword.arg): self._constant(keyword.value) for keyword in call.keywords}

    def _named(self, name: Hashable) -> Any:
        """Return a column of the data, or else a variable of the caller's."""
        rows, names = self._rows, self._rows.table.names
        if name in names:
            return rows.column(name)
        if name in rows.namespace.scope():
            return rows.namespace.scope()[str(name)]
        # Python reads a name in its normal form, in which the micro sign is a Greek mu.
        awkward = [
            other
            for other in names
            if unicodedata.normalize("NFKC", str(other)) == name
            or (not str(other).isidentifier() and str(name) in str(other))
        ]
        fix = f" Write Q({awkward[0]!r})." if awkward else ""
        raise UnknownNameError(no_such_column(name, names) + fix)

    def _function(self, name: str) -> Any:
        function = self._rows.namespace.function(name)
        if function is None:
            fix = "entity_mean()" if name == "mean" else f"np.{name}() if it is NumPy's"
            raise FormulaError(
                f"The formula calls {name}(), which is not defined where from_formula is "
                f"called. Import it, or write {fix}."
            )
        return function

    def _bind(self, value: Any, text: str) -> ast.Name:
        name = f"_pife_{len(self._texts)}"
        self._texts[name] = text
        if isinstance(value, Values):
            self._columns[name] = value
        else:
            self._constants[name] = value
        return ast.Name(name, ast.Load())


class _Substitute(ast.NodeTransformer):
    """Replaces a step's own operands, and the column whose method it calls."""

    def __init__(self, replacements: dict[ast.AST, ast.expr]) -> None:
        self._replacements = replacements

    def visit(self, node: ast.AST) -> ast.AST:
        if node in self._replacements:
            return self._replacements[node]
        return node if isinstance(node, ast.Call) else self.generic_visit(node)


def _names(tree: ast.AST) -> list[str]:
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
