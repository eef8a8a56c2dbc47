"""What a formula takes from its caller, and what its transforms learn from the data.

What a formula learns from the fitted rows, so that a prediction does not learn it again.
"""

from __future__ import annotations

import ast
import builtins
from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy.builtins

from pife._formula.functions import ENTITY_FUNCTIONS, ROW_FUNCTIONS, Categories, Linear
from pife._formula.parse import Atom, syntax_tree
from pife._formula.values import Values
from pife._messages import caller_variables, warn
from pife._typing import Floats, Ints
from pife.exceptions import ExtrapolationWarning, FormulaError

_PROVIDED = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
}
_RESERVED = {"C": Categories, "linear": Linear}


@dataclass(frozen=True)
class Namespace:
    """The caller's variables that a formula mentions."""

    variables: dict[str, Any]

    @classmethod
    def capture(cls, atoms: Iterable[Atom], columns: Iterable[object]) -> Namespace:
        """Take from the user's frame the names that `columns` do not supply."""
        visible = caller_variables()
        nodes = [node for atom in atoms for node in ast.walk(syntax_tree(atom.code))]
        names = {node.id for node in nodes if isinstance(node, ast.Name)} - set(columns)
        names |= {getattr(node.func, "id", "") for node in nodes if isinstance(node, ast.Call)}
        return cls({name: visible[name] for name in names if name in visible})

    def function(self, name: str) -> Any:
        """Return the callable of this name, or None: a variable `I` does not hide I()."""
        found = (scope.get(name) for scope in (_RESERVED, self.variables, _PROVIDED))
        return next(filter(callable, found), None)

    def is_panel_function(self, name: object) -> bool:
        """Whether a call of this name works along an entity's rows. A caller's own may win."""
        if name in {"lead", "event"} and callable(self.variables.get(str(name))):
            return False
        return name in ROW_FUNCTIONS or name in ENTITY_FUNCTIONS

    def scope(self) -> ChainMap[str, Any]:
        """Return every name that is not a column."""
        return ChainMap(self.variables, _PROVIDED)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle fails on modules and on functions defined in a notebook.
        return _restore_namespace, (cloudpickle.dumps(self.variables),)


def _restore_namespace(pickled: bytes) -> Namespace:
    return Namespace(cloudpickle.loads(pickled))


class Transform:
    """One of patsy's stateful transforms, such as ``center`` or ``bs``, once trained."""

    def __init__(self, kind: type, arguments: list[Any], options: dict[str, Any]) -> None:
        trained = kind()
        trained.memorize_chunk(*arguments, **options)
        trained.memorize_finish()
        # patsy's objects refuse to be pickled; their class and attributes do not.
        self._kind, self._state = kind, vars(trained)
        self._range = np.min(arguments[0]), np.max(arguments[0])

    def apply(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Floats:
        """Transform new values with what was learned."""
        trained: Any = object.__new__(self._kind)
        vars(trained).update(self._state)
        try:
            return np.asarray(trained.transform(*arguments, **options))
        except NotImplementedError:
            # bs() cannot extrapolate.
            warn_outside_range(name, *self._range)
            inside = np.clip(arguments[0], *self._range)
            return np.asarray(trained.transform(inside, *arguments[1:], **options))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_transform, (cloudpickle.dumps(vars(self)),)


def _restore_transform(pickled: bytes) -> Transform:
    transform = object.__new__(Transform)
    vars(transform).update(cloudpickle.loads(pickled))
    return transform


def warn_outside_range(name: str, low: float, high: float) -> None:
    """Say that a basis is held constant beyond the values that it was built on."""
    warn(
        f"{name!r} has values outside the fitted range [{low:g}, {high:g}]. They are "
        "treated as the nearest end of that range.",
        ExtrapolationWarning,
    )


# A step's text, whether it is evaluated by entity, and whether it is under lag() or its kind.
Key = tuple[str, bool, bool]


@dataclass(frozen=True)
class Example:
    """What a function that pife does not know made of the fitted rows.

    `output` is in the rows' order, and is `deferred` if the function's own result was not.
    """

    inputs: Sequence[Values]
    output: Values
    deferred: bool

    def repeat(
        self,
        function: Callable[[Sequence[Values]], Values | None],
        inputs: Sequence[Values],
        fitted: Ints,
        labels: pd.Index,
        text: str,
    ) -> Values:
        """Apply `function` to new rows, which are at `fitted` among the old ones, or at -1.

        Rows that are as in the fit get the fit's values. Others are computed only if the two
        sets of rows make no difference to each other.
        """
        pairs = list(zip(self.inputs, inputs, strict=False))
        if (fitted >= 0).all() and all(old.take(fitted, labels).equals(new) for old, new in pairs):
            return self.output.take(fitted, labels)
        try:
            alone = function(inputs)
            together = function([old.followed_by(new) for old, new in pairs])
            if alone and together and together.equals(self.output.followed_by(alone)):
                return alone
            cause = None
        except Exception as error:
            cause = error
        raise FormulaError(
            f"{text!r} depends on the other rows, so in rows that are new or changed it would "
            "not mean what it did in the fit. Compute it as a column, and fit on that."
        ) from cause


@dataclass(frozen=True)
class Learned:
    """Filled in during the fit, and only read in a prediction.

    Attributes
    ----------
    transforms
        patsy's stateful transforms, such as ``center``.
    summaries
        Values such as ``x.mean()``, which sum up a column.
    by_entity
        Each entity's ``entity_mean`` or ``initial``.
    examples
        The steps that may use other rows, such as ``x.rank()`` or a user's function.
    outside
        Values that are not columns of the data, as they were matched to the rows.
    outside_names
        The caller's variables among those.
    """

    transforms: dict[Key, Transform] = field(default_factory=dict)
    summaries: dict[Key, Any] = field(default_factory=dict)
    by_entity: dict[Key, pd.Series] = field(default_factory=dict)
    examples: dict[Key, Example] = field(default_factory=dict)
    outside: dict[Key, Values] = field(default_factory=dict)
    outside_names: set[str] = field(default_factory=set)


@dataclass
class Notes:
    """What the evaluation came across that the user should hear of, or the fit allow for."""

    periods_after_gaps: list[Any] = field(default_factory=list)
    periods_before_gaps: list[Any] = field(default_factory=list)
    gaps_in_event_time: list[Any] = field(default_factory=list)
    left_out_of_summaries: dict[str, int] = field(default_factory=dict)
    doubtful_events: dict[str, set[str]] = field(default_factory=dict)
    single_precision: bool = False
