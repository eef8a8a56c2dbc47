"""Evaluate the atoms of a formula one step at a time, keeping track of the missing rows.

A step is one node of an atom's syntax tree, such as an operator or a call. patsy evaluates the
whole expression at once and so loses track of missing values: ``I(x > 0)`` turns a missing x
into False, and one NaN inside ``center`` makes every row NaN.
"""

from __future__ import annotations

import ast
import copy
import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pife._data.table import no_such_column
from pife._formula.calls import evaluate_entity_summary, evaluate_shift, evaluate_transform
from pife._formula.event import event
from pife._formula.functions import ROW_FUNCTIONS, Categories, Linear
from pife._formula.operation import LOOKUPS, Operation
from pife._formula.parse import BAR_HINT, Atom, has_bar, syntax_tree
from pife._formula.rows import Rows, UnknownNameError, is_vector
from pife._formula.steps import (
    Deferred,
    checked_operands,
    matches_by_label,
    outside_operands,
    run_on_columns,
    text_to_numbers,
)
from pife._formula.values import Cause, Missing, Values, any_missing, merge_missing
from pife._formula.variables import Numeric, Variable, to_variable
from pife.exceptions import FormulaError, PifeError

# These nodes cannot be evaluated by themselves, only as part of the enclosing step.
_FRAGMENTS = (ast.Starred, ast.Slice, ast.FormattedValue, ast.Lambda, ast.GeneratorExp)
_COLLECTIONS = (ast.List, ast.Tuple, ast.Dict, ast.Set)


def evaluate(atoms: Iterable[Atom], rows: Rows) -> tuple[dict[Atom, Variable], Missing]:
    """Return each atom's variable, and the rows in which any of them is missing, by cause."""
    variables, parts = {}, []
    for atom in atoms:
        run = _evaluate_bar if has_bar(atom.code) else _evaluate_atom
        variables[atom], missing = run(atom, rows)
        parts.append(missing)
    return variables, merge_missing(parts)


def _evaluate_bar(atom: Atom, rows: Rows) -> tuple[Variable, Missing]:
    """Evaluate ``a | b``, refusing it unless it is the logical "or" of two conditions."""
    try:
        variable, missing = _evaluate_atom(atom, rows)
    except FormulaError as error:
        raise type(error)(f"{error} {BAR_HINT}") from error
    # Python would combine the bits of whole numbers, such as a count and an entity's label.
    if not np.isin(variable.values[~variable.missing()], [0, 1]).all():
        raise FormulaError(f"{atom.name!r} cannot be used. {BAR_HINT}")
    return variable, missing


def _evaluate_atom(atom: Atom, rows: Rows) -> tuple[Variable, Missing]:
    tree = syntax_tree(atom.code)
    try:
        with np.errstate(all="ignore"):
            value = _Evaluator(rows, tree).atom(tree)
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
    newly_missing = variable.missing() & ~any_missing(values.missing, len(rows))
    return variable, merge_missing(
        [values.missing, {Cause(atom.name): newly_missing} if newly_missing.any() else {}]
    )


class _Evaluator:
    """Evaluates a syntax tree from its leaves upwards.

    To reduce a node is to compute its value and replace it by a generated name for that value.
    A value is either a column, with an entry for each row, or a constant, which is anything
    else. A step whose result is neither a column nor plain data, such as ``x.groupby(g)``,
    stays in the tree and is evaluated as part of the enclosing step.
    """

    def __init__(self, rows: Rows, root: ast.expr) -> None:
        self._rows = rows
        # What each generated name stands for: a value per row or any other object, and the
        # source code that it replaced.
        self._columns: dict[str, Values] = {}
        self._constants: dict[str, Any] = {}
        self._texts: dict[str, str] = {}
        # A step such as x.sort_index() stays in the tree, because the next may rely on its order.
        # This maps it to the name of its value in the rows' order.
        self._deferred: dict[ast.AST, ast.expr] = {}
        nodes = list(ast.walk(root))
        # Names that a comprehension or a lambda defines for itself.
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def atom(self, node: ast.expr) -> Values | Categories | Linear:
        """Evaluate a whole atom."""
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
        """Evaluate an argument that must not vary by row, such as the k of ``lag``."""
        name = getattr(self._reduce(node, in_lookup_table=True), "id", "")
        if name not in self._constants:
            raise FormulaError(f"{ast.unparse(node)!r} must be one setting, not a value by row.")
        return self._constants[name]

    def _reduce(self, node: ast.expr, *, in_lookup_table: bool = False) -> ast.expr:
        """Return a name for the node's value or, if it must stay, the node with its parts reduced.

        `in_lookup_table` says that the node is part of a table to look values up in, such as
        the argument of ``x.map``, or of an option. The caller's Series are then not matched to
        the rows.
        """
        if isinstance(node, ast.Name):
            return (
                node if node.id in self._local else self._bind(self._resolve_name(node.id), node.id)
            )
        text, rows = ast.unparse(node), self._rows
        if rows.fitted is not None and rows.key(text) in rows.learned.summaries:
            return self._bind(rows.learned.summaries[rows.key(text)], text)
        if isinstance(node, ast.Call) and (value := self._special_call(node, text)) is not None:
            return self._bind(value, text)
        tree = self._with_reduced_parts(node, in_lookup_table)
        stays_in_tree = isinstance(node, _FRAGMENTS) or self._has_free_names(tree)
        if isinstance(node, _COLLECTIONS):
            stays_in_tree |= any(self._is_by_row(name, in_lookup_table) for name in _names(tree))
        return tree if stays_in_tree else self._run_step(tree, text, in_lookup_table)

    def _is_by_row(self, name: str, in_lookup_table: bool) -> bool:
        outside = not in_lookup_table and self._rows.may_be_column(self._constants.get(name))
        return name in self._columns or outside

    def _has_free_names(self, tree: ast.expr) -> bool:
        """Whether the tree uses a variable that an enclosing lambda or comprehension defines."""
        nodes = list(ast.walk(tree))
        names = [node for node in nodes if isinstance(node, ast.Name) and node.id in self._local]
        defined = {node.arg for node in nodes if isinstance(node, ast.arg)}
        defined |= {node.id for node in names if type(node.ctx) is ast.Store}
        is_not_collection = not isinstance(tree, _COLLECTIONS)
        return any(node.id not in defined or not is_not_collection for node in names)

    def _with_reduced_parts(self, node: Any, in_lookup_table: bool) -> Any:
        """Return a copy of the node in which each child has been reduced."""
        tree = copy.copy(node)
        is_lookup = getattr(getattr(node, "func", None), "attr", None) in LOOKUPS

        def reduced(part: Any, field: str) -> Any:
            if isinstance(part, ast.expr) and field == "func":
                return self._callee(part, in_lookup_table)
            is_table = is_lookup or (isinstance(node, ast.Subscript) and field == "value")
            if isinstance(part, ast.expr) and not isinstance(node, ast.JoinedStr):
                return self._reduce(part, in_lookup_table=in_lookup_table or is_table)
            if isinstance(part, ast.AST):
                return self._with_reduced_parts(part, in_lookup_table or is_table)
            return part

        for field, value in ast.iter_fields(node):
            is_list = isinstance(value, list)
            setattr(
                tree,
                field,
                [reduced(v, field) for v in value] if is_list else reduced(value, field),
            )
        return tree

    def _callee(self, node: ast.expr, in_lookup_table: bool) -> ast.expr:
        """Reduce the function of a call.

        A column's method stays an attribute of the column, so that the column remains an
        operand of the step.
        """
        if isinstance(node, ast.Name) and node.id not in self._local:
            return self._bind(self._resolve_function(node.id), node.id)
        if not isinstance(node, ast.Attribute):
            return self._reduce(node, in_lookup_table=in_lookup_table)
        owner = self._reduce(node.value, in_lookup_table=in_lookup_table)
        name = getattr(owner, "id", "")
        if name in self._constants and not is_vector(self._constants[name]):
            return self._bind(getattr(self._constants[name], node.attr), ast.unparse(node))
        return ast.Attribute(owner, node.attr, ast.Load())

    def _run_step(self, tree: Any, text: str, in_lookup_table: bool) -> ast.expr:
        """Evaluate a step whose children have all been reduced."""
        if matches_by_label(self._operation(tree, text)):
            tree = _Substitute(self._deferred).generic_visit(tree)
        operation, rows = self._operation(tree, text), self._rows
        columns = {name: self._columns[name] for name in _names(tree) if name in self._columns}
        constants = dict(operation.constants)
        if columns or not in_lookup_table:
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
            return self._resolve_name(self._constant(call.args[0]))
        if self._rows.namespace.is_panel_function(name):
            return self._panel_call(name, call, text)
        function = self._resolve_function(name)
        if function in (Categories, Linear):
            first, *rest = call.args
            return function(self.column(first), *map(self._constant, rest), **self._options(call))
        if hasattr(function, "__patsy_stateful_transform__"):
            arguments = [self.column(call.args[0]), *map(self._column_or_constant, call.args[1:])]
            kind = function.__patsy_stateful_transform__
            return evaluate_transform(self._rows, kind, text, arguments, self._options(call))
        return None

    def _panel_call(self, function: str, call: ast.Call, text: str) -> Values | Categories:
        """Evaluate ``lag``, ``lead``, ``diff``, ``event``, ``entity_mean`` or ``initial``."""
        if self._rows.per_entity and function in ROW_FUNCTIONS:
            raise FormulaError(
                f"{text!r} varies over time, so it is not a characteristic. "
                "Wrap it in entity_mean() or initial()."
            )
        if self._rows.table.on_dask:
            # The Dask workers have evaluated the call, and stored it under its source code.
            return self._rows.column(text)
        if function == "event" and isinstance(call.args[0], ast.Constant):
            raise FormulaError(
                f"{text!r} would treat every entity at once, which period effects absorb. Give a "
                "column with each entity's first treated period, missing if it is never treated."
            )
        every_row = replace(self._rows, per_entity=False, sample=None, nested=True)
        argument = partial(_Evaluator(every_row, call.args[0]).column, call.args[0])
        settings = map(self._constant, call.args[1:])
        if function == "event":
            return event(self._rows, text, argument, *settings, **self._options(call))
        x = text_to_numbers(argument()) if function in {"diff", "entity_mean"} else argument()
        run: Any = evaluate_shift if function in ROW_FUNCTIONS else evaluate_entity_summary
        values: Values = run(self._rows, function, text, x, *settings, **self._options(call))
        return replace(values, column=text if x.column else None)

    def _column_or_constant(self, node: ast.expr) -> Any:
        name = getattr(self._reduce(node), "id", "")
        return self._columns[name] if name in self._columns else self._constants[name]

    def _options(self, call: ast.Call) -> dict[str, Any]:
        return {str(keyword.arg): self._constant(keyword.value) for keyword in call.keywords}

    def _resolve_name(self, name: Hashable) -> Any:
        """Return the column of this name or, failing that, the caller's or a built-in variable."""
        rows, names = self._rows, self._rows.table.names
        if name in names:
            return rows.column(name)
        if name in rows.namespace.scope():
            return rows.namespace.scope()[str(name)]
        # Python normalises identifiers (the micro sign becomes a Greek mu), so such a column
        # needs Q(), as does one whose name is not an identifier.
        needing_quotes = [
            other
            for other in names
            if unicodedata.normalize("NFKC", str(other)) == name
            or (not str(other).isidentifier() and str(name) in str(other))
        ]
        fix = f" Write Q({needing_quotes[0]!r})." if needing_quotes else ""
        raise UnknownNameError(no_such_column(name, names) + fix)

    def _resolve_function(self, name: str) -> Any:
        function = self._rows.namespace.function(name)
        if function is None:
            fix = "entity_mean()" if name == "mean" else f"np.{name}() if it is NumPy's"
            raise FormulaError(
                f"The formula calls {name}(), which is not defined where from_formula is "
                f"called. Import it, or write {fix}."
            )
        return function

    def _bind(self, value: Any, text: str) -> ast.Name:
        """Store a value under a new generated name, and return that name as a node."""
        name = f"_pife_{len(self._texts)}"
        self._texts[name] = text
        if isinstance(value, Values):
            self._columns[name] = value
        else:
            self._constants[name] = value
        return ast.Name(name, ast.Load())


class _Substitute(ast.NodeTransformer):
    """Replaces deferred steps by the names of their values, without entering nested calls.

    It thus reaches only a step's direct operands, and the column whose method the step calls.
    """

    def __init__(self, replacements: dict[ast.AST, ast.expr]) -> None:
        self._replacements = replacements

    def visit(self, node: ast.AST) -> ast.AST:
        if node in self._replacements:
            return self._replacements[node]
        return node if isinstance(node, ast.Call) else self.generic_visit(node)


def _names(tree: ast.AST) -> list[str]:
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
