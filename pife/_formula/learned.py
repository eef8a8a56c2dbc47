"""What a formula learns from the fitted rows, so that a prediction does not learn it again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pife._formula.environment import Transform
from pife._formula.values import Values
from pife._typing import Ints
from pife.exceptions import FormulaError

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
