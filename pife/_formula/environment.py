"""What a formula takes from its caller, and what its transforms learn from the data."""

from __future__ import annotations

import ast
import builtins
from collections import ChainMap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import patsy.builtins

from pife._formula.functions import ENTITY_FUNCTIONS, ROW_FUNCTIONS, Categories, Linear
from pife._formula.parse import Factor, syntax_tree
from pife._messages import caller_variables, warn
from pife._typing import Floats
from pife.exceptions import ExtrapolationWarning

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
    def capture(cls, factors: Iterable[Factor], columns: Iterable[object]) -> Namespace:
        """Take from the user's frame the names that `columns` do not supply."""
        visible = caller_variables()
        nodes = [node for factor in factors for node in ast.walk(syntax_tree(factor.code))]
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
