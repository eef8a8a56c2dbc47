"""What makes up each long-run effect. See "Functions of coefficients" in docs/formulas.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pife._formula.coding import Column
from pife._formula.lags import calls, differenced, looks_ahead, without_lags
from pife._formula.parse import Atom, names_used
from pife._inference.inference import Inference
from pife._messages import warn
from pife._sample.specification import ModelSpec
from pife._typing import Floats
from pife.exceptions import FormulaError, SpecificationWarning

_BY_HAND = "Write the effect yourself with delta_method."


@dataclass(frozen=True)
class LongRun:
    """Each effect is `sums` (m, Q) of coefficients over `level` less the `outcome`'s (Q,).

    The `level` is one, or zero where the dependent variable is the outcome's change.
    """

    names: list[str]
    sums: Floats
    outcome: Floats
    level: float

    @classmethod
    def of(cls, spec: ModelSpec) -> LongRun:
        """Group the regressors by what they are without their lags."""

        def steady(atom: Atom) -> Atom:
            return without_lags(atom, spec.namespace)

        columns, outcome, level = spec.columns, steady(spec.formula.dependent).code, 1.0
        if not any(calls(f, {"lag", "lead"}) for column in columns for f in column.atoms):
            raise FormulaError(
                "long_run() finds the dynamics from lag() in the formula, and this one has none. "
                "Write them as lag(y) and lag(x); for lags that are columns of your own, use "
                "delta_method."
            )
        codes = [":".join(sorted(steady(f).code for f in column.atoms)) for column in columns]
        if (before := differenced(outcome)) in codes:
            outcome, level = str(before), 0.0
        of_outcome, sums, names = np.zeros(len(columns)), dict[str, Floats](), dict[str, str]()
        for j, (column, code) in enumerate(zip(columns, codes, strict=True)):
            # A change dies out once the level has moved, and an intercept is no cause.
            if not column.atoms or differenced(code) in {*codes, outcome}:
                continue
            if code == outcome and not looks_ahead(column.atoms[0]):
                of_outcome[j] = 1
                continue
            _refuse_function_of_outcome(column, outcome)
            name = _steady_name(column, steady)
            # The order within an interaction makes no difference.
            name = names.setdefault(":".join(sorted(name.split(":"))), name)
            sums.setdefault(name, np.zeros(len(columns)))[j] = 1
        if not sums:
            raise FormulaError("The formula has only the outcome's own lags. Add a regressor.")
        if not of_outcome.any():
            warn(
                f"The formula has no lag({outcome}), so these effects are plain sums over each "
                "regressor's lags. If the outcome's lag is there under another name, write it "
                "so, and a change in the outcome with diff().",
                SpecificationWarning,
            )
        return cls(list(sums), np.array(list(sums.values())), of_outcome, level)

    def __call__(self, params: Floats) -> Floats:
        return np.asarray(self.sums @ params / (self.level - self.outcome @ params))

    def warn_of_persistence(self, params: Floats, inference: Inference) -> None:
        """Warn where the outcome may have a unit root, and so no long run."""
        if not self.outcome.any():
            return
        speed = self.level - self.outcome @ params
        if speed <= inference.margins(self.outcome[None], 0.05)[1][0]:
            warn(
                f"The outcome's persistence is {1 - speed:.3f}, and its 95% interval reaches one. "
                "There may be no long run, and the intervals of the effects cannot be trusted. "
                "Report the short-run coefficients, or model the changes.",
                SpecificationWarning,
            )


def _steady_name(column: Column, steady: Callable[[Atom], Atom]) -> str:
    name = column.name
    for atom in column.atoms:
        name = name.replace(atom.name, steady(atom).code, 1)
    return name


def _refuse_function_of_outcome(column: Column, outcome: str) -> None:
    for atom in column.atoms:
        if calls(atom, {"lag", "lead"}) and names_used(outcome) <= names_used(atom.code):
            raise FormulaError(
                f"{column.name!r} is made from the outcome, and is not a plain lag of it, so the "
                f"long-run effect is no ratio of sums. {_BY_HAND}"
            )
