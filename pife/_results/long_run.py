"""Long-run effects in a model with lags.

In a(L) y_it = c(L) x_it + ..., a permanent change in x moves y by c(1) / a(1). In levels that is

    sum_k beta_k / (1 - sum_k phi_k).

Each column is read as polynomials in L of its underlying variables, so the spelling of the model
makes no difference. `outcome_lags` gives a(L), and `lags_in_data` finds lags built by hand.

Shapes: Q coefficients and m long-run effects.
See "Functions of coefficients" in docs/formulas.md.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from pife._formula.coding import Column
from pife._formula.lags import without_lags
from pife._formula.parse import Atom
from pife._formula.polynomials import Expression, Underlying
from pife._formula.steady_state import SteadyState
from pife._formula.structure import StructureReader, column_expressions
from pife._inference.inference import Inference
from pife._results.lags_in_data import Histories
from pife._results.nonlinear import function_table
from pife._results.outcome_lags import OutcomeLags
from pife._sample.sample import Sample
from pife._sample.specification import ModelSpec
from pife._typing import Floats
from pife.exceptions import FormulaError


def long_run_table(
    inference: Inference, params: Floats, sample: Sample, alpha: float
) -> pd.DataFrame:
    """Return the columns of ``tidy()`` for each regressor's long-run effect."""
    effects = LongRun.of(sample)
    effects.outcome.warn_if_unstable(params, inference, sample.names)
    return function_table(inference, params, effects, effects.names, alpha)


@dataclass(frozen=True)
class LongRun:
    """The long-run effects as a function of b. Row i of `sums` (m, Q) times b is c(1) for one."""

    names: list[str]
    sums: Floats
    outcome: OutcomeLags

    @classmethod
    def of(cls, sample: Sample) -> LongRun:
        """Read the model's dynamics from its formula and from some of its rows."""
        spec = sample.spec
        reader, dependent = StructureReader(spec.namespace, spec.learned), spec.formula.dependent
        in_use = [dependent, *(atom for column in spec.columns for atom in column.atoms)]
        written = {atom: reader.atom(atom) for atom in dict.fromkeys(in_use)}
        histories = Histories.read(sample, written, reader.spellings)
        atoms = histories.with_lags_built_by_hand(written, dependent)
        regressors = column_expressions(spec.columns, atoms, spec.templates)
        if atoms[dependent] == written[dependent] and not any(x.is_dynamic for x in regressors):
            raise FormulaError(
                "long_run() needs lags or differences among the regressors, and this model has "
                "none. Write them as lag(y) and lag(x), or write the effect with delta_method."
            )
        outcome, others = OutcomeLags.separate(atoms[dependent], regressors, sample.names)
        histories.refuse_hidden_outcome(atoms[dependent], regressors, others)

        state = SteadyState.of(others)
        values = [state.value(expression) for expression in others]
        is_own = ~np.asarray(outcome.regressors.any(axis=1))
        units = [
            (_unlagged_name(spec.columns[j], spec), values[j])
            for j in _plainest_first(spec.columns, written, atoms, state)
            if is_own[j]
        ]
        # The x in an error-correction term such as lag(y - x) may have no column of its own.
        for j in np.flatnonzero(~is_own):
            for variable in others[j].variables:
                code = reader.spellings[variable].code if variable in reader.spellings else ""
                name = without_lags(Atom(code, code), spec.namespace).code if code else ""
                units.append((name or sample.names[j], state.value(Expression.of(variable))))
        names, sums = _in_terms_of(units, values)
        if not names:
            raise FormulaError(
                "The formula has only the outcome's own lags, and changes that die out. Add a "
                "regressor in levels."
            )
        return cls(names, sums, outcome)

    def __call__(self, params: Floats) -> Floats:
        return np.asarray(self.outcome.scale * (self.sums @ params) / self.outcome.at_one(params))


def _plainest_first(
    columns: Sequence[Column],
    written: Mapping[Atom, Expression],
    atoms: Mapping[Atom, Expression],
    state: SteadyState,
) -> list[int]:
    """Order the columns by how well each would serve as the label and the unit of an effect.

    Thus x comes before ``I(x / 100)``, an average of its lags, or a lag that was built by hand. A
    term with a dummy for every level comes before one that leaves out a base level.
    """
    widths = Counter(frozenset(column.atoms) for column in columns)

    def rank(j: int) -> tuple[int, bool, bool, int]:
        parts = [atoms[atom] for atom in columns[j].atoms]
        return (
            -widths[frozenset(columns[j].atoms)],
            any(atoms[atom] != written[atom] for atom in columns[j].atoms),
            any([c for _, _, c in state.value(part).terms] != [1] for part in parts),
            sum(len(part.terms) - 1 for part in parts),
        )

    return sorted(range(len(columns)), key=rank)


def _in_terms_of(
    units: Sequence[tuple[str, Expression]], values: Sequence[Expression]
) -> tuple[list[str], Floats]:
    """Choose a basis among the named `units`, and write the Q long-run `values` in terms of it.

    Return the m names, in the order in which the columns first use them, and the weights (m, Q).
    """
    basis = _Basis()
    names: list[str] = []
    for name, unit in units:
        rest, weights = basis.reduce(unit)
        if not rest:
            continue
        if name in names or all(map(_has_unknown_factor, rest)):
            raise FormulaError(
                f"The long-run value of {name!r} depends on a constant that the formula does not "
                "state, such as a mean, a base level or a function of a change that has died out. "
                "Write the effect with delta_method."
            )
        basis.add(rest, weights)
        names.append(name)
    sums = np.zeros((len(names), len(values)))
    for j, value in enumerate(values):
        for i, weight in basis.reduce(value)[1].items():
            sums[i, j] = weight
    order = np.argsort((sums != 0).argmax(axis=1), kind="stable")
    return [names[i] for i in order], sums[order]


class _Basis:
    """Exact Gaussian elimination on long-run values, whose constant terms are ignored."""

    def __init__(self) -> None:
        # Each row has a pivot, its coefficients, and its weights on the members of the basis.
        self._rows: list[tuple[Underlying, dict[Underlying, Fraction], dict[int, Fraction]]] = []

    def reduce(self, value: Expression) -> tuple[dict[Underlying, Fraction], dict[int, Fraction]]:
        """Return the part of `value` that is left over, and its weights on the members."""
        rest = {variable: c for variable, _, c in value.terms if variable.names}
        weights: dict[int, Fraction] = {}
        for pivot, row, row_weights in self._rows:
            if multiple := rest.get(pivot, 0) / row[pivot]:
                for variable, c in row.items():
                    rest[variable] = rest.get(variable, 0) - multiple * c
                for member, c in row_weights.items():
                    weights[member] = weights.get(member, 0) + multiple * c
        return {variable: c for variable, c in rest.items() if c}, weights

    def add(self, rest: dict[Underlying, Fraction], weights: dict[int, Fraction]) -> None:
        """Add a member, given what `reduce` returned for it."""
        own = {member: -c for member, c in weights.items()} | {len(self._rows): Fraction(1)}
        self._rows.append((next(iter(rest)), rest, own))


def _has_unknown_factor(variable: Underlying) -> bool:
    return any(f.value is None and not f.names for f in Expression.of(variable).factors())


def _unlagged_name(column: Column, spec: ModelSpec) -> str:
    name, parts = column.name, []
    for atom in column.atoms:
        before, _, name = name.partition(atom.name)
        parts += [before, without_lags(atom, spec.namespace).code]
    return "".join([*parts, name])
