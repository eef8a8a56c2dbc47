"""Expand a formula's operators with patsy, watching for terms that vanish or multiply."""

import math
from typing import Any

import patsy
import patsy.desc
import patsy.parse_formula

from pife._messages import warn
from pife._options import MOST_TERMS
from pife.exceptions import FormulaError, SpecificationWarning


def expand(formula: str) -> patsy.ModelDesc:
    """Return the terms on each side, and warn of arithmetic that adds none."""
    description, vanished = _expand(formula)
    for message in vanished:
        warn(message, SpecificationWarning)
    return description


def asks_for_intercept(formula: str) -> bool:
    """Whether the formula has a 1 of its own, beside the one that patsy adds."""
    description, _ = _expand(formula.replace("~", "~ 0 +", 1))
    return patsy.INTERCEPT in description.rhs_termlist


class _Expander(patsy.desc.Evaluator):  # type: ignore[misc]
    """Expands each part once, so that a long formula needs no deep recursion."""

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) not in self.known:
            self.known[id(tree)] = super().eval(tree, require_evalexpr)
        return self.known[id(tree)]


def _expand(formula: str) -> tuple[patsy.ModelDesc, list[str]]:
    try:
        root = patsy.parse_formula.parse_formula(" ".join(formula.splitlines()))
        expander, vanished = _Expander(), list[str]()
        for side in root.args:
            nodes = _from_the_leaves(side)
            _require_few_terms(sum(node.type == "+" for node in nodes))
            for node in nodes:
                operands = [expander.eval(a).terms for a in node.args if a.type != "NUMBER"]
                _require_few_terms(_most_terms(node, operands))
                expander.eval(node)
                message = _vanishing(node, operands)
                if message and side is not root.args[-1]:
                    raise FormulaError(message)
                vanished += filter(None, [message])
        return expander.eval(root, require_evalexpr=False), vanished
    except (patsy.PatsyError, SyntaxError) as error:
        raise FormulaError(f"The formula cannot be read: {error}") from None


def _from_the_leaves(root: Any) -> list[Any]:
    """List the operators, each after its operands."""
    nodes, waiting = [], [root]
    while waiting:
        node = waiting.pop()
        nodes += [node] if node.args else []
        waiting += node.args
    return nodes[::-1]


def _power(node: Any) -> int:
    exponent = node.args[1].token.extra if node.args[1].type in {"ONE", "NUMBER"} else ""
    return int(exponent) if exponent.isdecimal() else 0


def _most_terms(node: Any, operands: list[Any]) -> int:
    """Bound the number of terms before patsy makes them, which can take it for ever."""
    sizes = [len(terms) for terms in operands]
    most = sum(sizes)
    if node.type in {"*", ":"}:
        most = math.prod(sizes) + (most if node.type == "*" else 0)
    elif node.type == "**" and operands:
        n_atoms = len({atom for term in operands[0] for atom in term.factors})
        orders = range(1, min(_power(node), sizes[0]) + 1)
        most = min(2**n_atoms, sum(math.comb(sizes[0], order) for order in orders))
    return most


def _require_few_terms(n_terms: int) -> None:
    if n_terms > MOST_TERMS:
        raise FormulaError(
            f"The formula expands to more than the limit of {MOST_TERMS:,} terms. Use fewer "
            "interactions; and write dummies as C(x), or as EntityEffects."
        )


def _vanishing(node: Any, operands: list[Any]) -> str | None:
    """Describe an operator that reads as arithmetic, and adds no term."""
    if node.type == "+":
        return None
    code = node.origin.relevant_code()
    if node.type == "**" and len(operands[0]) == 1 and _power(node) > 1:
        power = code.replace(":", "*")
        return f"In a formula, {code} adds no power: ** crosses terms. Write I({power})."
    if len(operands) < 2:
        return None
    left, right = ({atom.code for term in terms for atom in term.factors} for terms in operands)
    repeated = sorted(code for code in left & right if not code.startswith("C("))
    if node.type in {"*", ":", "/"} and repeated:
        name = repeated[0]
        return (
            f"In a formula, {name} times itself is {name}, so {code} adds no square. "
            f"If one is meant, write I({name}**2)."
        )
    if node.type in {"*", ":"} and any(
        a.type == "-" and a.args[-1].type == "ONE" for a in node.args
    ):
        return f"In a formula, - 1 removes the intercept, so {code} needs I(x - 1)."
    absent = [term.name() for term in operands[1] if term not in operands[0]]
    if node.type == "-" and absent and len(absent) == len(operands[1]):
        return (
            f"In a formula, - removes a term, and there is no {absent[0]} to remove. Write a "
            "difference as I(a - b)."
        )
    return None
