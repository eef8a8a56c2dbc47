"""Split a formula into its dependent variable, regressors and known part.

Answer terms that are written for another package with what pife calls them.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from pife._formula.expand import asks_for_intercept, expand
from pife._messages import caller_variables
from pife.exceptions import FormulaError

_TEXT = re.compile("'[^']*'|\"[^\"]*\"")
_ALONG_ROWS = "shift|diff|pct_change|cumsum|cumprod|rolling|expanding|ewm|ffill|bfill|interpolate"
_HINTS = {
    r"^\[.*~": "pife has no instrumental variables. Remove the term.",
    r"^[\w. ]+\|[\w. ]+$": "Write effects as + EntityEffects + TimeEffects, and 'or' in I().",
    r"^i\.\w+$": "Write dummies as C(x), or use EntityEffects or TimeEffects.",
    r"^[LD]\d*\.\w+$": "Write a lag as lag(x), and a difference as diff(x).",
    rf"^(?!.*groupby).*\.({_ALONG_ROWS})\(": (
        "That would run on from one entity into the next. Use lag(x) or diff(x), or compute "
        "a column with groupby."
    ),
}


def refuse_foreign_syntax(code: str) -> None:
    """Refuse a factor that follows Stata, fixest or linearmodels' IV, or ignores the entities."""
    for pattern, fix in _HINTS.items():
        if re.search(pattern, _TEXT.sub("''", code)):
            raise FormulaError(f"{code!r} cannot be used. {fix}")


_EXAMPLE = "'y ~ x1 + x2 + loadings(~ lat + lon)'"
_EFFECTS = ("EntityEffects", "TimeEffects")
_TRENDS = "EntityTrends"
_NOT_VARIABLES = {None, "np", "float", "int", "bool", "str"}
_CONTENTS = {
    "loadings": ("characteristics", "loadings(~ lat + lon)"),
    "factors": ("series", "factors(~ oil + I(year**2))"),
}

Loadings = Literal["required", "allowed", "refused"]


@dataclass(frozen=True)
class Atom:
    """A Python expression in a formula, and the name that results give it."""

    code: str
    name: str


Term = tuple[Atom, ...]


@dataclass(frozen=True)
class Formula:
    """What a model is made of. A term is the product of its factors.

    The field `observed_factors` holds the terms inside ``factors(~ ...)``, which are observed series.
    `intercept` is an option of PCIFE's, while `asks_for_intercept` records a ``1 +``.
    """

    dependent: Atom
    regressors: tuple[Term, ...]
    loadings: tuple[Term, ...] = ()
    entity_effects: bool = False
    time_effects: bool = False
    entity_trends: bool = False
    observed_factors: tuple[Term, ...] = ()
    intercept: bool = False
    asks_for_intercept: bool = False

    @property
    def has_entity_level(self) -> bool:
        """Whether each entity has a level of its own, as it has beside any slope."""
        return self.entity_effects or self.entity_trends or bool(self.observed_factors)

    @property
    def every_atom(self) -> list[Atom]:
        return atoms_of(
            [(self.dependent,), *self.regressors, *self.loadings, *self.observed_factors]
        )

    @property
    def regression_atoms(self) -> list[Atom]:
        """Those of the dependent variable and the regressors."""
        return atoms_of([(self.dependent,), *self.regressors])

    @property
    def has_lagged_outcome(self) -> bool:
        """Whether a regressor lags a variable that the dependent one is made from."""
        outcome = _variables(syntax_tree(self.dependent.code))
        return any(
            getattr(node.func, "id", None) == "lag" and outcome & _variables(node)
            for atom in atoms_of(self.regressors)
            for node in ast.walk(syntax_tree(atom.code))
            if isinstance(node, ast.Call)
        )


def atoms_of(terms: Iterable[Term]) -> list[Atom]:
    """List each factor once, in order of appearance."""
    return list(dict.fromkeys(atom for term in terms for atom in term))


def term_name(term: Term) -> str:
    """Write a term as a formula does."""
    return ":".join(atom.name for atom in term)


def column_atom(name: Hashable) -> Atom:
    """Return the factor that reads one column, whatever its name."""
    return Atom(f"Q({name!r})", str(name))


def parse_formula(formula: str, loadings: Loadings, columns: Collection[Hashable]) -> Formula:
    """Parse `formula` for data with these `columns`."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as {_EXAMPLE}, not a {type(formula).__name__}."
        )
    left, right = _sides(formula)
    keywords = _Keywords.beside(columns)
    if len(left) != 1 or len(left[0]) != 1 or keywords.are_in(left[0][0]):
        raise FormulaError(
            f"The formula needs one dependent variable left of '~', as in {_EXAMPLE}. "
            "Write arithmetic inside I(), as in 'I(a - b) ~ x'."
        )
    regressors, effects = [], set()
    calls: dict[str, list[Atom]] = {"loadings": [], "factors": []}
    for atom in atoms_of([*left, *right]):
        refuse_foreign_syntax(atom.code)
    for term in right:
        if not any(map(keywords.are_in, term)):
            regressors.append(term)
        elif len(term) == 1 and term[0].code in keywords.effects:
            effects.add(term[0].code)
        elif len(term) == 1 and (function := keywords.called_by(term[0])):
            calls[function].append(term[0])
        else:
            raise FormulaError(
                f"{term_name(term)!r} puts loadings(...), factors(...) "
                "or an effects keyword inside an interaction or a function. Add it as a term of "
                "its own; what is inside it can interact, as in loadings(~ lat * lon)."
            )
    _check_number_of_loadings(len(calls["loadings"]), loadings)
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
        loadings=_terms_inside(calls["loadings"], keywords),
        observed_factors=_terms_inside(calls["factors"], keywords),
        entity_trends=_TRENDS in effects,
        entity_effects="EntityEffects" in effects,
        time_effects="TimeEffects" in effects,
        asks_for_intercept=asks_for_intercept(formula),
    )


def _sides(formula: str) -> tuple[list[Term], list[Term]]:
    description = expand(formula)
    left, right = (
        [
            tuple(Atom(atom.code, atom.name()) for atom in term.factors)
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


def names_used(code: str) -> set[object]:
    """Return the variables that some code reads."""
    return _variables(syntax_tree(code))


def _variables(tree: ast.AST) -> set[object]:
    """Return the names and quoted names in an expression, apart from what it calls."""
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {part for call in calls if not _is_method(call.func) for part in ast.walk(call.func)}
    quoted = (call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args)
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    return {*names, *(getattr(node, "value", None) for node in quoted)} - _NOT_VARIABLES


def _is_method(function: ast.expr) -> bool:
    """Whether what is called is a column's method, as in ``y.fillna``, and not a module's."""
    if not isinstance(function, ast.Attribute):
        return False
    return hasattr(pd.Series, function.attr) and getattr(function.value, "id", "") != "np"


@dataclass(frozen=True)
class _Keywords:
    """The `effects` and the `functions` that are pife's own in a formula."""

    effects: tuple[str, ...]
    functions: tuple[str, ...]

    @classmethod
    def beside(cls, columns: Collection[Hashable]) -> _Keywords:
        """Leave out the later additions where the user has a column or function of that name."""
        visible = caller_variables()
        own_trends = _TRENDS in columns or _TRENDS in visible
        has_own_factors_function = callable(visible.get("factors"))
        return cls(
            _EFFECTS if own_trends else (*_EFFECTS, _TRENDS),
            ("loadings",) if has_own_factors_function else ("loadings", "factors"),
        )

    def called_by(self, atom: Atom) -> str | None:
        """Look at the text alone: what is inside need not be valid Python."""
        name, bracket, _ = atom.code.partition("(")
        return name if bracket and name in self.functions and atom.code.endswith(")") else None

    def are_in(self, atom: Atom) -> bool:
        return bool(self.called_by(atom)) or any(
            (isinstance(node, ast.Name) and node.id in self.effects)
            or (isinstance(node, ast.Call) and getattr(node.func, "id", None) in self.functions)
            for node in ast.walk(syntax_tree(atom.code))
        )


def _check_number_of_loadings(number: int, loadings: Loadings) -> None:
    if number and loadings == "refused":
        raise FormulaError(
            "Only PanelIFE and PCIFE take a loadings(...) term; this model uses no "
            "characteristics. Remove the term."
        )
    if loadings == "required" and not number:
        raise FormulaError(
            "The formula has no loadings(...) term. PanelIFE needs the characteristics "
            f"that explain the loadings, as in {_EXAMPLE}."
        )
    if number > 1:
        raise FormulaError(
            f"The formula has {number} loadings(...) terms. Put all the characteristics "
            "in one, as in loadings(~ lat + lon)."
        )


def _terms_inside(calls: Iterable[Atom], keywords: _Keywords) -> tuple[Term, ...]:
    found: list[Term] = []
    for call in calls:
        function, _, inside = call.code.removesuffix(")").partition("(")
        left, terms = _sides(inside.strip()) if inside.strip("~ ") else ([], [])
        misplaced = (
            keywords.called_by(f) or f.code in keywords.effects or _has_commas(f)
            for f in atoms_of(terms)
        )
        if left or not terms or any(misplaced):
            contents, example = _CONTENTS[function]
            raise FormulaError(
                f"{call.name!r} must hold one or more {contents} joined by '+' and nothing "
                f"else, as in {example}. Options such as n_basis= go to from_formula."
            )
        found += terms
    return tuple(dict.fromkeys(found))


def _has_commas(atom: Atom) -> bool:
    try:
        call = ast.parse(f"f({atom.code})", mode="eval").body
    except SyntaxError:
        return False
    return isinstance(call, ast.Call) and len(call.args) + len(call.keywords) > 1
