"""Read each atom and each column of a model as an `Expression` in the lag operator.

This is read from the code, the caller's variables and the fit's summaries such as ``x.mean()``.
"""

from __future__ import annotations

import ast
import copy
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from pife._formula.coding import Column
from pife._formula.environment import Learned, Namespace
from pife._formula.functions import ENTITY_FUNCTIONS
from pife._formula.parse import Atom, syntax_tree
from pife._formula.polynomials import PRODUCT, RATIO, Expression, Underlying, apply
from pife._formula.variables import Categorical, Variable
from pife.exceptions import FormulaError

_LOGARITHMS = (np.log, np.log2, np.log10)
# Higher powers are not multiplied out, since that could take very long.
_HIGHEST_POWER = 6


@dataclass(frozen=True)
class Spelling:
    """Code from the formula that equals `scale` times an underlying variable, at this `lag`."""

    code: str
    lag: int
    scale: Fraction


class StructureReader:
    """Reads atoms, and keeps in `spellings` the simplest code that it has met for each variable."""

    def __init__(self, namespace: Namespace, learned: Learned) -> None:
        self._namespace = namespace
        self._outside = learned.outside_names
        self._summaries = {text: value for (text, *_), value in learned.summaries.items()}
        self.spellings: dict[Underlying, Spelling] = {}

    def atom(self, atom: Atom) -> Expression:
        """Read an atom. For a category, this is the variable that is divided into levels."""
        tree = syntax_tree(atom.code)
        expression = self._read(tree)
        # An atom has a value for each row, even if its code shows no column.
        return expression if expression.names else self._record(_column(atom.code), tree)

    def _read(self, node: ast.expr) -> Expression:
        return self._record(self._expression(node), node)

    def _record(self, expression: Expression, node: ast.expr) -> Expression:
        if len(expression.terms) == 1:
            variable, lag, scale = expression.terms[0]
            self.spellings.setdefault(variable, Spelling(ast.unparse(node), lag, scale))
        return expression

    def _expression(self, node: ast.expr) -> Expression:
        if not self._reads_data(node):
            value = self._constant(node)
            if isinstance(value, numbers.Real) and math.isfinite(value):
                return Expression.number(Fraction(str(float(value))))
            return Expression.of(Underlying(ast.unparse(node)))
        if isinstance(node, ast.Name) or ast.unparse(node) in self._outside:
            return _column(ast.unparse(node))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            sign = -1 if isinstance(node.op, ast.USub) else 1
            return self._read(node.operand).scaled(Fraction(sign))
        known = None
        if isinstance(node, ast.BinOp):
            left, right = self._read(node.left), self._read(node.right)
            if isinstance(node.op, ast.Sub) and self._summarises(node.right, left):
                # As with center(x), a change in x - entity_mean(x) is a change in x.
                right = Expression.of(Underlying(ast.unparse(node.right)))
            known = _arithmetic(node.op, left, right)
        elif isinstance(node, ast.Call) and node.args:
            known = self._call(node)
        return known or self._other_function(node)

    def _summarises(self, node: ast.expr, x: Expression) -> bool:
        """Whether the code is ``entity_mean`` or ``initial`` of the same columns as `x`."""
        if not (isinstance(node, ast.Call) and node.args):
            return False
        name = getattr(node.func, "id", "")
        is_summary = name in ENTITY_FUNCTIONS and self._namespace.is_panel_function(name)
        return is_summary and self._read(node.args[0]).names == x.names

    def _call(self, call: ast.Call) -> Expression | None:
        """Read a call of a function whose algebra is known; otherwise return None."""
        name, first = getattr(call.func, "id", ""), call.args[0]
        if name == "Q":
            return _column(str(self._constant(first)))
        if self._namespace.is_panel_function(name):
            if name not in {"lag", "lead", "diff"}:
                # An entity's summary or its event is no lag of the column that it is made from.
                return _column(ast.unparse(call))
            x, k = self._read(first), self._periods(call)
            return x - x.lagged(k) if name == "diff" else x.lagged(-k if name == "lead" else k)
        function = None if self._reads_data(call.func, called=True) else self._constant(call.func)
        is_built_in = getattr(function, "__module__", None) in {"patsy.builtins", "patsy.state"}
        if name == "C" or (name == "I" and is_built_in):
            return self._read(first)
        if name == "center" and is_built_in:
            x = self._read(first)
            return x - Expression.of(Underlying(f"mean of {sorted(x.names)}"))
        if any(function is logarithm for logarithm in _LOGARITHMS):
            return self._log_of_growth(call)
        return None

    def _log_of_growth(self, call: ast.Call) -> Expression | None:
        """Read log(x / lag(x)) as a difference. A ratio of two variables stays one variable."""
        terms = self._read(call.args[0]).terms
        if len(terms) != 1 or terms[0][0].function != RATIO or terms[0][2] != 1:
            return None
        ratio, lag, _ = terms[0]
        if ratio.arguments[0].names != ratio.arguments[1].names:
            return None
        function = ast.unparse(ast.Call(call.func, [ast.Name("_")], []))
        above, below = (apply(function, [part]) for part in ratio.arguments)
        return (above - below).lagged(lag)

    def _periods(self, call: ast.Call) -> int:
        """Return the k of ``lag``, ``lead`` or ``diff``."""
        for node in [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
            k = None if self._reads_data(node) else self._constant(node)
            if not isinstance(k, numbers.Real):
                raise FormulaError(
                    f"The number of periods in {ast.unparse(call)!r} cannot be read without the "
                    "data. Write it as a number."
                )
            return int(float(k))
        return 1

    def _other_function(self, node: ast.expr) -> Expression:
        """Read any other step as a function, named by its code with a blank for each operand."""
        arguments: list[Expression] = []

        def blanked(part: Any, field: str = "") -> Any:
            if isinstance(part, list):
                return [blanked(item, field) for item in part]
            if not isinstance(part, ast.AST):
                return part
            if isinstance(part, ast.expr) and field not in {"", "func"}:
                arguments.append(self._read(part))
                return ast.Name("_")
            if field == "func" and not self._reads_data(part, called=True):
                return part
            result = copy.copy(part)
            for name, value in ast.iter_fields(part):
                setattr(result, name, blanked(value, name))
            return result

        if isinstance(node, ast.JoinedStr):
            return _column(ast.unparse(node))
        return apply(ast.unparse(blanked(node)), arguments)

    def _reads_data(self, node: ast.AST, *, called: bool = False) -> bool:
        """Whether the code reads a column. `called` says that it is the function of a call."""
        if not called and (text := ast.unparse(node)) in {*self._outside, *self._summaries}:
            return text in self._outside
        if isinstance(node, ast.Name):
            if called:
                return node.id == "Q" or self._namespace.is_panel_function(node.id)
            # The namespace also holds any function that has the same name as a column.
            return callable(self._namespace.variables.get(node.id, callable))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "np":
            return False
        return any(
            self._reads_data(part, called=part is getattr(node, "func", None))
            for part in ast.iter_child_nodes(node)
        )

    def _constant(self, node: ast.expr) -> Any:
        """Evaluate code that reads no column; return None if it cannot stand by itself."""
        if ast.unparse(node) in self._summaries:
            return self._summaries[ast.unparse(node)]
        if isinstance(node, ast.Name) and (function := self._namespace.function(node.id)):
            is_number = isinstance(self._namespace.variables.get(node.id), numbers.Real)
            if not is_number:
                return function
        try:
            return eval(ast.unparse(node), dict(self._namespace.scope()))
        except Exception:
            return None


def _column(name: str) -> Expression:
    return Expression.of(Underlying(repr(name), frozenset([name])))


def _arithmetic(operator: ast.operator, left: Expression, right: Expression) -> Expression | None:
    if isinstance(operator, ast.Add | ast.Sub):
        return left + right if isinstance(operator, ast.Add) else left - right
    if isinstance(operator, ast.Mult | ast.Div):
        return apply(PRODUCT if isinstance(operator, ast.Mult) else RATIO, [left, right])
    exponent = right.value or 0
    if isinstance(operator, ast.Pow) and exponent in range(1, _HIGHEST_POWER + 1):
        return apply(PRODUCT, [left] * int(exponent))
    return None


def column_expressions(
    columns: tuple[Column, ...],
    atoms: Mapping[Atom, Expression],
    templates: Mapping[Atom, Variable],
) -> list[Expression]:
    """Return each column as the product of its pieces, given the expressions of the `atoms`.

    A category's piece is written in dummies for all its levels but the first, so that the pieces
    of its lags are comparable whatever their contrasts.
    """
    # The levels of each category, over all its lags.
    levels: dict[frozenset[Underlying], dict[Any, None]] = {}
    for atom, template in templates.items():
        if atom in atoms and isinstance(template, Categorical):
            found = levels.setdefault(frozenset(atoms[atom].polynomials), {})
            found.update(dict.fromkeys(template.levels))

    def piece_of(atom: Atom, piece: Any) -> Expression:
        x, template = atoms[atom], templates[atom]
        if not isinstance(template, Categorical):
            return x if template.width == 1 else apply(f"column {piece}", [x])
        values = dict(zip(template.levels, piece.tolist(), strict=True))
        first, *others = levels[frozenset(x.polynomials)]
        if {first, *others} == {0, 1}:
            low, high = (Fraction(values.get(level, 0)) for level in (0, 1))
            return Expression.number(low) + x.scaled(high - low)
        base = values.get(first, 0)
        dummies = (
            apply(f"equals {level!r}", [x]).scaled(Fraction(value) - Fraction(base))
            for level in others
            if (value := values.get(level, 0)) != base
        )
        return Expression.sum([Expression.number(Fraction(base)), *dummies])

    return [apply(PRODUCT, [piece_of(*pair) for pair in column.pieces]) for column in columns]
