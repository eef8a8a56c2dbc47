"""Long-run effects in a model with lags.

In y_it = sum_k phi_k y_i,t-k + sum_k beta_k x_i,t-k + ..., a permanent change in x moves y by

    sum_k beta_k / (1 - sum_k phi_k).

If the dependent variable is the change in y, as in an error-correction model, the 1 is left out.

Shapes: Q coefficients and m long-run effects.
See "Functions of coefficients" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._formula.coding import Column
from pife._formula.lags import calls, differenced, looks_ahead, without_lags
from pife._formula.parse import Atom, names_used
from pife._inference.inference import Inference
from pife._messages import warn
from pife._results.nonlinear import function_table
from pife._sample.specification import ModelSpec
from pife._typing import Floats
from pife.exceptions import FormulaError, SpecificationWarning


def long_run_table(
    inference: Inference, params: Floats, spec: ModelSpec, alpha: float
) -> pd.DataFrame:
    """Return the columns of ``tidy()`` for each regressor's long-run effect."""
    effects = LongRun.of(spec)
    effects.warn_of_persistence(params, inference)
    return function_table(inference, params, effects, effects.names, alpha)


@dataclass(frozen=True)
class LongRun:
    """The long-run effects as a function of b: `sums` b / (`constant` - `outcome_lags`'b).

    Attributes
    ----------
    sums : (m, Q)
        Each row has ones at the lags and leads of one variable, and zeros elsewhere.
    outcome_lags : (Q,)
        Ones at the lags of the outcome.
    constant
        One, or zero if the dependent variable is the change in the outcome.
    """

    names: list[str]
    sums: Floats
    outcome_lags: Floats
    constant: float

    @classmethod
    def of(cls, spec: ModelSpec) -> LongRun:
        """Group the regressors that are lags or leads of the same variable."""

        def unlagged(atom: Atom) -> Atom:
            return without_lags(atom, spec.namespace)

        columns, outcome, constant = spec.columns, unlagged(spec.formula.dependent).code, 1.0
        if not any(calls(atom, {"lag", "lead"}) for column in columns for atom in column.atoms):
            raise FormulaError(
                "long_run() finds the dynamics from lag() in the formula, and this one has none. "
                "Write them as lag(y) and lag(x); for lags that are columns of your own, use "
                "delta_method."
            )
        codes = [
            ":".join(sorted(unlagged(atom).code for atom in column.atoms)) for column in columns
        ]
        if (in_levels := differenced(outcome)) in codes:
            outcome, constant = str(in_levels), 0.0
        outcome_lags, sums, names = np.zeros(len(columns)), dict[str, Floats](), dict[str, str]()
        for j, (column, code) in enumerate(zip(columns, codes, strict=True)):
            # Skip the intercept, and the change in any variable whose level is in the model: that
            # change is zero in the long run.
            if not column.atoms or differenced(code) in {*codes, outcome}:
                continue
            if code == outcome and not looks_ahead(column.atoms[0]):
                outcome_lags[j] = 1
                continue
            _refuse_function_of_outcome(column, outcome)
            name = _unlagged_name(column, unlagged)
            # The order within an interaction makes no difference.
            name = names.setdefault(":".join(sorted(name.split(":"))), name)
            sums.setdefault(name, np.zeros(len(columns)))[j] = 1
        if not sums:
            raise FormulaError("The formula has only the outcome's own lags. Add a regressor.")
        if not outcome_lags.any():
            warn(
                f"The formula has no lag({outcome}), so these effects are plain sums over each "
                "regressor's lags. If the outcome's lag is there under another name, write it "
                "so, and a change in the outcome with diff().",
                SpecificationWarning,
            )
        return cls(list(sums), np.array(list(sums.values())), outcome_lags, constant)

    def __call__(self, params: Floats) -> Floats:
        return np.asarray(self.sums @ params / (self.constant - self.outcome_lags @ params))

    def warn_of_persistence(self, params: Floats, inference: Inference) -> None:
        """Warn where the outcome may have a unit root, and so no long run."""
        if not self.outcome_lags.any():
            return
        denominator = self.constant - self.outcome_lags @ params
        if denominator <= inference.margins(self.outcome_lags[None], 0.05)[1][0]:
            warn(
                f"The outcome's persistence is {1 - denominator:.3f}, and its 95% interval "
                "reaches one. There may be no long run, and the intervals of the effects cannot be "
                "trusted. Report the short-run coefficients, or model the changes.",
                SpecificationWarning,
            )


def _unlagged_name(column: Column, unlagged: Callable[[Atom], Atom]) -> str:
    name = column.name
    for atom in column.atoms:
        name = name.replace(atom.name, unlagged(atom).code, 1)
    return name


def _refuse_function_of_outcome(column: Column, outcome: str) -> None:
    for atom in column.atoms:
        if calls(atom, {"lag", "lead"}) and names_used(outcome) <= names_used(atom.code):
            raise FormulaError(
                f"{column.name!r} is made from the outcome, and is not a plain lag of it, so the "
                "long-run effect is no ratio of sums. Write the effect yourself with delta_method."
            )
