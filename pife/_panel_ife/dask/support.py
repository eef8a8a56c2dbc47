"""Which formulas can be evaluated one partition at a time, and which columns they read.

Both questions are answered from the syntax tree of each atom, before any row is read. A "panel
call" is one whose function needs all of an entity's rows, such as ``lag`` or ``entity_mean``.
"""

import ast
from collections.abc import Collection, Hashable
from typing import TypeGuard

import numpy as np

from pife._formula.environment import Namespace
from pife._formula.parse import Atom, Formula, atoms_of, syntax_tree
from pife._sample.sample import not_on_dask

_ELEMENTWISE_FUNCTIONS = (np.where, np.clip, np.round, abs)
_ELEMENTWISE_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)
_AS_A_COLUMN = "Compute it as a column of the frame first."


def require_supported(
    formula: Formula, namespace: Namespace, columns: Collection[Hashable]
) -> None:
    """Refuse ``factors``, and any expression whose value in a row depends on other entities' rows.

    One such as ``x - x.mean()`` would silently differ between partitions. Any function of the
    characteristics is allowed, because the client evaluates it for all entities at once.
    """
    if formula.observed_factors:
        raise not_on_dask("factors(...)")
    for call in panel_calls(atoms_of(formula.loadings), namespace):
        if not _needs_one_entity_only(call, namespace, columns):
            raise not_on_dask(repr(ast.unparse(call)), _AS_A_COLUMN)
    for atom in formula.regression_atoms:
        if not _needs_one_entity_only(syntax_tree(atom.code), namespace, columns):
            raise not_on_dask(repr(atom.name), _AS_A_COLUMN)


def panel_calls(atoms: Collection[Atom], namespace: Namespace) -> list[ast.Call]:
    """Return the panel calls in the `atoms` that are not inside another panel call."""
    return [node for node in _outer_nodes(atoms, namespace) if _is_panel_call(node, namespace)]


def entity_summaries(formula: Formula, namespace: Namespace) -> list[Atom]:
    """Return each panel call in ``loadings`` as an atom, for the workers to evaluate."""
    texts = map(ast.unparse, panel_calls(atoms_of(formula.loadings), namespace))
    return [Atom(code=text, name=text) for text in dict.fromkeys(texts)]


def columns_used(
    atoms: Collection[Atom],
    columns: Collection[Hashable],
    outside_calls_of: Namespace | None = None,
) -> list[Hashable]:
    """Return the columns that the `atoms` may read, by name or through ``Q()``.

    Given a namespace, columns that are read only inside its panel calls are left out.
    """
    nodes = _outer_nodes(atoms, outside_calls_of)
    identifiers = {node.id for node in nodes if isinstance(node, ast.Name)}
    quoted = {node.value for node in nodes if isinstance(node, ast.Constant)}
    return [name for name in columns if name in identifiers or name in quoted]


def _outer_nodes(atoms: Collection[Atom], namespace: Namespace | None) -> list[ast.AST]:
    """List the syntax nodes of the atoms; given a `namespace`, none from inside a panel call."""
    nodes: list[ast.AST] = [syntax_tree(atom.code) for atom in atoms]
    # The list grows as it is read.
    for node in nodes:
        if namespace is None or not _is_panel_call(node, namespace):
            nodes.extend(ast.iter_child_nodes(node))
    return nodes


def _is_panel_call(node: ast.AST, namespace: Namespace) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and namespace.is_panel_function(
        getattr(node.func, "id", None)
    )


def _needs_one_entity_only(
    node: ast.AST, namespace: Namespace, columns: Collection[Hashable]
) -> bool:
    """Whether an expression is made only of constants, elementwise operations and panel calls."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = getattr(node.func, "id", None)
        function = namespace.function(name) if name else _attribute(node.func, namespace)
        if name == "C" or (name == "event" and namespace.is_panel_function(name)):
            # Only the first argument is data; the others are options.
            children = list(node.args[:1])
        elif (
            name in {"I", "Q"}
            or namespace.is_panel_function(name)
            or isinstance(function, np.ufunc)
            or function in _ELEMENTWISE_FUNCTIONS
        ):
            children = [*node.args, *node.keywords]
        else:
            return False
    elif isinstance(node, ast.Attribute):
        return isinstance(_attribute(node, namespace), float)
    elif isinstance(node, ast.Name) and node.id not in columns:
        return np.ndim(namespace.variables.get(node.id, 0)) == 0
    elif not isinstance(node, _ELEMENTWISE_SYNTAX) or isinstance(node, ast.MatMult):
        return False
    return all(_needs_one_entity_only(child, namespace, columns) for child in children)


def _attribute(node: ast.AST, namespace: Namespace) -> object:
    """Look up a dotted name such as ``np.log``; None for a column's method."""
    if isinstance(node, ast.Attribute):
        return getattr(_attribute(node.value, namespace), node.attr, None)
    return namespace.scope().get(node.id) if isinstance(node, ast.Name) else None
