"""Split a formula into its dependent variable, regressors, loadings and effects."""

import ast
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from pife._formula.expand import asks_for_intercept, expand
from pife._formula.habits import refuse_foreign_syntax
from pife.exceptions import FormulaError

_EXAMPLE = "'y ~ x1 + x2 + loadings(~ lat + lon)'"
_EFFECTS = ("EntityEffects", "TimeEffects")


@dataclass(frozen=True)
class Factor:
    """A Python expression in a formula, and the name that results give it."""

    code: str
    name: str


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """What a model is made of. A term is the product of its factors."""

    dependent: Factor
    regressors: tuple[Term, ...]
    loadings: tuple[Term, ...] = ()
    entity_effects: bool = False
    time_effects: bool = False
    asks_for_intercept: bool = False

    @property
    def has_lagged_outcome(self) -> bool:
        """Whether a regressor lags a variable that the dependent one is made from."""
        outcome = _variables(syntax_tree(self.dependent.code))
        return any(
            getattr(node.func, "id", None) == "lag" and outcome & _variables(node)
            for factor in factors_of(self.regressors)
            for node in ast.walk(syntax_tree(factor.code))
            if isinstance(node, ast.Call)
        )


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """List each factor once, in order of appearance."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def column_factor(name: Hashable) -> Factor:
    """Return the factor that reads one column, whatever its name."""
    return Factor(f"Q({name!r})", str(name))


def parse_formula(formula: str, *, with_loadings: bool) -> Formula:
    """Parse `formula`, which must or must not have a ``loadings`` term."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as {_EXAMPLE}, not a {type(formula).__name__}."
        )
    left, right = _sides(formula)
    if len(left) != 1 or len(left[0]) != 1 or _mentions_special(left[0][0]):
        raise FormulaError(
            f"The formula needs one dependent variable left of '~', as in {_EXAMPLE}. "
            "Write arithmetic inside I(), as in 'I(a - b) ~ x'."
        )
    regressors, loadings, effects = [], [], set()
    for factor in factors_of([*left, *right]):
        refuse_foreign_syntax(factor.code)
    for term in right:
        if not any(_mentions_special(factor) for factor in term):
            regressors.append(term)
        elif len(term) == 1 and term[0].code in _EFFECTS:
            effects.add(term[0].code)
        elif len(term) == 1 and _is_loadings_call(term[0]):
            loadings.append(term[0])
        else:
            raise FormulaError(
                f"{':'.join(factor.name for factor in term)!r} puts loadings(...) or an "
                "effects keyword inside an interaction or a function. Add it as a term of "
                "its own; characteristics interact inside it, as in loadings(~ lat * lon)."
            )
    _check_number_of_loadings(len(loadings), with_loadings)
    if not regressors:
        raise FormulaError(f"The formula has no regressor. Add one, as in {_EXAMPLE}.")
    if left[0] in regressors:
        name = left[0][0].name
        raise FormulaError(
            f"{name!r} is on both sides of the formula. Remove it from the right, or "
            f"write lag({name})."
        )
    return Formula(
        dependent=left[0][0],
        regressors=tuple(regressors),
        loadings=_loading_terms(loadings[0]) if loadings else (),
        entity_effects="EntityEffects" in effects,
        time_effects="TimeEffects" in effects,
        asks_for_intercept=asks_for_intercept(formula),
    )


def _sides(formula: str) -> tuple[list[Term], list[Term]]:
    description = expand(formula)
    left, right = (
        [
            tuple(Factor(factor.code, factor.name()) for factor in term.factors)
            for term in terms
            if term.factors
        ]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def syntax_tree(code: str) -> ast.expr:
    """Parse one factor's Python code."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{code!r} is not a Python expression. Join terms with '+', and write a "
            f"column with spaces or symbols in its name as Q({code!r})."
        ) from None


def _variables(tree: ast.AST) -> set[object]:
    """Return the names and quoted names in an expression, apart from what it calls."""
    nodes = list(ast.walk(tree))
    called = {part for n in nodes if isinstance(n, ast.Call) for part in ast.walk(n.func)}
    texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    return {*texts, *(n.id for n in nodes if isinstance(n, ast.Name) and n not in called)}


def _is_loadings_call(factor: Factor) -> bool:
    """Look at the text alone: what is inside need not be valid Python."""
    return factor.code.startswith("loadings(") and factor.code.endswith(")")


def _mentions_special(factor: Factor) -> bool:
    return _is_loadings_call(factor) or any(
        (isinstance(node, ast.Name) and node.id in _EFFECTS)
        or (isinstance(node, ast.Call) and getattr(node.func, "id", None) == "loadings")
        for node in ast.walk(syntax_tree(factor.code))
    )


def _check_number_of_loadings(number: int, with_loadings: bool) -> None:
    if number and not with_loadings:
        raise FormulaError(
            "Only PanelIFE takes a loadings(...) term; this model uses no characteristics. "
            "Remove the term."
        )
    if with_loadings and not number:
        raise FormulaError(
            "The formula has no loadings(...) term. PanelIFE needs the characteristics "
            f"that explain the loadings, as in {_EXAMPLE}."
        )
    if number > 1:
        raise FormulaError(
            f"The formula has {number} loadings(...) terms. Put all the characteristics "
            "in one, as in loadings(~ lat + lon)."
        )


def _loading_terms(call: Factor) -> tuple[Term, ...]:
    inside = call.code.removeprefix("loadings(").removesuffix(")").strip()
    left, terms = _sides(inside) if inside.strip("~ ") else ([], [])
    factors = factors_of(terms)
    if (
        left
        or not terms
        or any(_is_loadings_call(f) or f.code in _EFFECTS or _has_commas(f) for f in factors)
    ):
        raise FormulaError(
            f"{call.name!r} must hold one or more characteristics joined by '+' and nothing "
            "else, as in loadings(~ lat + lon). Options such as n_basis= go to from_formula."
        )
    return tuple(terms)


def _has_commas(factor: Factor) -> bool:
    try:
        call = ast.parse(f"f({factor.code})", mode="eval").body
    except SyntaxError:
        return False
    return isinstance(call, ast.Call) and len(call.args) + len(call.keywords) > 1
