"""See through ``lag`` and ``lead``, to the variables that a formula moves in time."""

from __future__ import annotations

import ast
import keyword

from pife._formula.environment import Namespace
from pife._formula.parse import Factor, syntax_tree


def without_lags(factor: Factor, namespace: Namespace) -> Factor:
    """Return the factor with every variable at its own period, written in a standard way."""
    code = ast.unparse(_Unshifter(namespace).visit(syntax_tree(factor.code)))
    return Factor(code=code, name=code if calls(factor, {"lag", "lead"}) else factor.name)


def looks_ahead(factor: Factor) -> bool:
    """Whether the factor calls ``lead``, or ``lag`` with a negative number."""
    return any(
        any(
            isinstance(part, ast.UnaryOp)
            for part in [*node.args[1:], *(k.value for k in node.keywords)]
        )
        for node in ast.walk(syntax_tree(factor.code))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "lag"
    ) or calls(factor, {"lead"})


def calls(factor: Factor, functions: set[str]) -> bool:
    """Whether the factor calls any of these functions."""
    nodes = ast.walk(syntax_tree(factor.code))
    return any(isinstance(n, ast.Call) and getattr(n.func, "id", "") in functions for n in nodes)


def differenced(code: str) -> str | None:
    """Return x for ``diff(x)``."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None  # An interaction.
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "diff":
        return ast.unparse(tree.args[0])
    return None


class _Unshifter(ast.NodeTransformer):
    def __init__(self, namespace: Namespace) -> None:
        self._shifts = {name for name in ("lag", "lead") if namespace.is_panel_function(name)}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", "")
        if name in self._shifts:
            inner: ast.AST = self.visit(node.args[0])
            return inner
        quoted = getattr(node.args[0], "value", None) if name == "Q" else None
        if isinstance(quoted, str) and quoted.isidentifier() and not keyword.iskeyword(quoted):
            return ast.Name(quoted, ast.Load())
        return self.generic_visit(node)
