"""The state in which a formula is evaluated, apart from the data.

`Namespace` holds the caller's variables. `Learned` holds what the fit computed from its rows,
such as the mean in ``center(x)``, so that a prediction reuses it and does not compute it again
from the new rows. `Notes` collects what the user is to be warned of.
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
from pife._formula.treatment_histories import Events
from pife._formula.values import Values
from pife._messages import caller_variables, warn
from pife._typing import Floats, Ints
from pife.exceptions import ExtrapolationWarning, FormulaError

_BUILT_IN_NAMES = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
}
_RESERVED_NAMES = {"C": Categories, "linear": Linear}


# Identifies a step by its source code, by whether it is evaluated per entity, and by whether it
# is inside the argument of a panel function such as lag().
StepKey = tuple[str, bool, bool]


@dataclass(frozen=True)
class Namespace:
    """The caller's variables that a formula mentions."""

    variables: dict[str, Any]

    @classmethod
    def capture(cls, atoms: Iterable[Atom], columns: Iterable[object]) -> Namespace:
        """Collect the caller's variables that the atoms use.

        A column of the data hides a variable of the same name, unless the name is called.
        """
        visible = caller_variables()
        nodes = [node for atom in atoms for node in ast.walk(syntax_tree(atom.code))]
        names = {node.id for node in nodes if isinstance(node, ast.Name)} - set(columns)
        names |= {getattr(node.func, "id", "") for node in nodes if isinstance(node, ast.Call)}
        return cls({name: visible[name] for name in names if name in visible})

    def function(self, name: str) -> Any:
        """Return the callable of this name, or None.

        Variables that cannot be called are skipped, so that a variable ``I`` does not hide
        ``I()``.
        """
        found = (scope.get(name) for scope in (_RESERVED_NAMES, self.variables, _BUILT_IN_NAMES))
        return next(filter(callable, found), None)

    def is_panel_function(self, name: object) -> bool:
        """Whether the name refers to one of pife's panel functions, such as ``lag``.

        The caller's own function named ``lead`` or ``event`` takes precedence over pife's.
        """
        if name in {"lead", "event"} and callable(self.variables.get(str(name))):
            return False
        return name in ROW_FUNCTIONS or name in ENTITY_FUNCTIONS

    def scope(self) -> ChainMap[str, Any]:
        """Return the names available besides the columns: the caller's, then the built-in ones."""
        return ChainMap(self.variables, _BUILT_IN_NAMES)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle fails on modules and on functions defined in a notebook.
        return _restore_namespace, (cloudpickle.dumps(self.variables),)


def _restore_namespace(pickled: bytes) -> Namespace:
    return Namespace(cloudpickle.loads(pickled))


@dataclass(frozen=True)
class Learned:
    """What the fit computed from its rows. A prediction reads it and never changes it.

    Attributes
    ----------
    transforms
        patsy's stateful transforms, such as ``center``.
    summaries
        Summary statistics of a column, such as ``x.mean()``.
    by_entity
        Each entity's ``entity_mean`` or ``initial``.
    events
        Each entity's event, for each ``event`` term.
    fitted_steps
        The steps that may depend on other rows, such as ``x.rank()`` or a user's function.
    outside
        Vectors that are not columns of the data, as they were matched to the rows.
    outside_names
        The source code of those vectors, which for a caller's variable is its name.
    """

    transforms: dict[StepKey, Transform] = field(default_factory=dict)
    summaries: dict[StepKey, Any] = field(default_factory=dict)
    by_entity: dict[StepKey, pd.Series] = field(default_factory=dict)
    events: dict[str, Events] = field(default_factory=dict)
    fitted_steps: dict[StepKey, FittedStep] = field(default_factory=dict)
    outside: dict[StepKey, Values] = field(default_factory=dict)
    outside_names: set[str] = field(default_factory=set)


class Transform:
    """One of patsy's stateful transforms, such as ``center`` or ``bs``, once trained."""

    def __init__(self, kind: type, arguments: list[Any], options: dict[str, Any]) -> None:
        trained = kind()
        trained.memorize_chunk(*arguments, **options)
        trained.memorize_finish()
        # patsy's objects cannot be pickled, but their class and attributes can.
        self._kind, self._state = kind, vars(trained)
        self._range = np.min(arguments[0]), np.max(arguments[0])

    def apply(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Floats:
        """Transform values with the trained parameters."""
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
    """Warn that a basis is held constant outside the range of values on which it was built."""
    warn(
        f"{name!r} has values outside the fitted range [{low:g}, {high:g}]. They are "
        "treated as the nearest end of that range.",
        ExtrapolationWarning,
    )


@dataclass(frozen=True)
class FittedStep:
    """The inputs and output, in the fit, of a step that may depend on other rows.

    Examples are ``x.rank()`` and any function of the user's. `output` is in the order of the
    rows. `deferred` says that the step's own result had another order or type (see
    `steps.Deferred`).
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
        """Evaluate the step, given as `function`, on the rows of a prediction.

        `fitted` is each row's position in the fit, or -1 for a new row. If all the rows were in
        the fit with the same inputs, they get the fit's values. Otherwise the step is run on
        the new rows alone and on the old and new rows stacked. It is refused unless the results
        agree, which shows that neither set of rows affects the other.
        """
        pairs = list(zip(self.inputs, inputs, strict=False))
        if (fitted >= 0).all() and all(old.take(fitted, labels).equals(new) for old, new in pairs):
            return self.output.take(fitted, labels)
        try:
            alone = function(inputs)
            together = function([old.concatenate(new) for old, new in pairs])
            if alone and together and together.equals(self.output.concatenate(alone)):
                return alone
            cause = None
        except Exception as error:
            cause = error
        raise FormulaError(
            f"{text!r} depends on the other rows, so in rows that are new or changed it would "
            "not mean what it did in the fit. Compute it as a column, and fit on that."
        ) from cause


@dataclass
class Notes:
    """Findings of the evaluation that the user is warned of, or that the fit must allow for.

    Attributes
    ----------
    periods_after_gaps, periods_before_gaps
        The periods in which a lag, or a lead, is missing because of a gap in the calendar.
    gaps_in_event_time
        The periods that follow a gap in the calendar, which ``event`` counts as time passed.
    left_out_of_summaries
        For each expression, how many undefined rows ``entity_mean`` or ``initial`` skipped.
    doubtful_events
        For each ``event`` term, the event dates that may be codes for "never treated".
    assumed_periods
        For each event whose period the time labels leave open, the period that was chosen.
    single_precision
        Whether any column that was read had been stored in single precision.
    """

    periods_after_gaps: list[Any] = field(default_factory=list)
    periods_before_gaps: list[Any] = field(default_factory=list)
    gaps_in_event_time: list[Any] = field(default_factory=list)
    left_out_of_summaries: dict[str, int] = field(default_factory=dict)
    doubtful_events: dict[str, set[str]] = field(default_factory=dict)
    assumed_periods: dict[str, str] = field(default_factory=dict)
    single_precision: bool = False
