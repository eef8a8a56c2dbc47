"""Rewrite an atom's code without its lags and leads.

This labels the long-run effects, and gives the variables that CCE averages. It needs no data.
A shift is a call of ``lag`` or ``lead``.
"""

from __future__ import annotations

import ast
import keyword
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np

from pife._formula.environment import Namespace
from pife._formula.parse import Atom, syntax_tree


def without_lags(atom: Atom, namespace: Namespace) -> Atom:
    """Return the atom without any shift that all its variables share, in a standard spelling.

    Thus ``lag(np.log(x))`` and ``np.log(lag(x, 2))`` both give ``np.log(x)``. An atom that
    mixes periods, such as ``I(x / lag(k))``, is a variable in its own right.
    """
    tree = _RemoveQuotes().visit(syntax_tree(atom.code))
    while _is_shift(tree, namespace):
        tree = tree.args[0]
    if len(set(_shifts_of_variables(tree, namespace, ""))) <= 1:
        tree = _RemoveShifts(namespace).visit(tree)
    code = ast.unparse(tree)
    return Atom(code=code, name=code if _calls(atom, {"lag", "lead"}) else atom.name)


def _calls(atom: Atom, functions: set[str]) -> bool:
    """Whether the atom calls any of these functions."""
    nodes = ast.walk(syntax_tree(atom.code))
    return any(isinstance(n, ast.Call) and getattr(n.func, "id", "") in functions for n in nodes)


def differenced(code: str) -> str | None:
    """Return the code of x if `code` is ``diff(x)``; otherwise None."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None  # The name of an interaction, such as a:b, is not Python.
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "diff":
        return ast.unparse(tree.args[0])
    return None


def _is_shift(node: ast.AST, namespace: Namespace) -> TypeGuard[ast.Call]:
    name = getattr(getattr(node, "func", None), "id", None)
    return name in {"lag", "lead"} and namespace.is_panel_function(name)


def _shifts_of_variables(node: ast.AST, namespace: Namespace, shift: str) -> Iterator[str]:
    """Yield, for each variable in the tree, the calls of ``lag`` and ``lead`` around it."""
    if _is_shift(node, namespace):
        settings = [ast.unparse(part) for part in [node.func, *node.args[1:], *node.keywords]]
        yield from _shifts_of_variables(node.args[0], namespace, f"{shift}{settings}")
    elif isinstance(node, ast.Name):
        is_constant = node.id == "np" or np.isscalar(namespace.variables.get(node.id))
        yield from [] if is_constant else [shift]
    elif getattr(getattr(node, "func", None), "id", None) == "Q":
        yield shift
    else:
        for part in ast.iter_child_nodes(node):
            if not (isinstance(part, ast.Name) and part is getattr(node, "func", None)):
                yield from _shifts_of_variables(part, namespace, shift)


class _RemoveShifts(ast.NodeTransformer):
    """Replaces each call of ``lag`` or ``lead`` by its first argument."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    def visit_Call(self, node: ast.Call) -> Any:
        if _is_shift(node, self._namespace):
            return self.visit(node.args[0])
        return self.generic_visit(node)


class _RemoveQuotes(ast.NodeTransformer):
    """Replaces ``Q('x')`` by ``x`` wherever x is a valid identifier."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_quote = getattr(node.func, "id", "") == "Q"
        name = getattr(node.args[0], "value", None) if is_quote else None
        if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name):
            return ast.Name(name, ast.Load())
        return self.generic_visit(node)
