"""The observed series on which each entity has slopes: the trend, and what is in ``factors``.

Find the series that add nothing to those before them but rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._data.periods import Calendar
from pife._formula.coding import code_terms, term_width
from pife._formula.evaluate import evaluate
from pife._formula.parse import Formula, atoms_of
from pife._formula.rows import Rows
from pife._formula.values import Cause, Missing
from pife._formula.variables import Numeric, Variable
from pife._messages import collected_warnings, count, listing, show, warn
from pife._options import MOST_FUNCTIONS
from pife._sample.rounding import rounding_errors, slightly_moved
from pife._sample.specification import Variables, checked_variables
from pife._typing import Bools, Floats, Ints
from pife.exceptions import AbsorbedWarning, DataError, IdentificationError


@dataclass(frozen=True)
class ObservedFactors:
    """The factors inside ``factors``, for every period that is given."""

    formula: Formula
    variables: Variables
    missing: Missing
    # The same, from single-precision numbers that were slightly moved.
    moved: Variables

    @classmethod
    def evaluate(cls, formula: Formula, given: Rows) -> ObservedFactors:
        """Take each period's one value from whichever of its rows give it."""
        variables, missing, moved = Variables(), Missing(), Variables()
        for atom, variable in evaluate(atoms_of(formula.observed_factors), given)[0].items():
            rows = _row_of_each_period(variable, given)
            variables[atom] = variable.take(rows)
            missing[Cause(atom.name)] = rows < 0
            if given.notes.single_precision:
                with collected_warnings():
                    moved[atom] = slightly_moved(atom, variable, given).take(rows)
        return cls(formula, variables, missing, moved)

    def of(self, kept: Bools, calendar: Calendar) -> Floats:
        """Return centred orthonormal columns (T, any) for the `kept` periods, the `calendar`'s."""
        variables = checked_variables(
            {atom: variable.take(kept) for atom, variable in self.variables.items()},
            lambda period: f"period {show(calendar.labels[period])}",
        )
        n_observed_factors = sum(
            term_width(term, variables) for term in self.formula.observed_factors
        )
        if n_observed_factors > MOST_FUNCTIONS:
            raise DataError(
                f"factors(...) makes {n_observed_factors:,} series, and the limit is {MOST_FUNCTIONS:,}. "
                "Use fewer."
            )
        moved = variables | {
            atom: variable.take(kept)
            for atom, variable in self.moved.items()
            if isinstance(variable, Numeric)
        }
        names, observed_factors, rounding = list[str](), list[Floats](), list[float]()
        if self.formula.entity_trends:
            ordinals = calendar.require_order("EntityTrends")
            names, observed_factors, rounding = (
                ["trend"],
                [(ordinals - ordinals.min()).astype(float)],
                [0.0],
            )
        for column in code_terms(self.formula.observed_factors, variables):
            values = column.values(variables)
            if np.allclose(values, values[0], rtol=1e-14, atol=0):
                raise DataError(
                    f"The series {column.name!r} is the same in all periods of the sample. "
                    "Remove it; for a level alone, write EntityEffects."
                )
            names.append(column.name)
            observed_factors.append(values)
            rounding.append(float(np.linalg.norm(rounding_errors(values, column.values(moved)))))
        if not observed_factors:
            return np.empty((len(calendar.labels), 0))
        return _without_redundant(names, np.column_stack(observed_factors), np.array(rounding))


def _without_redundant(names: list[str], observed_factors: Floats, rounding: Floats) -> Floats:
    units, redundant = independent_part(observed_factors, rounding)
    n_periods, n_slopes = units.shape
    if n_slopes + 1 >= n_periods:
        raise IdentificationError(
            f"With {count(n_periods, 'period')}, each entity's effect and its slopes on "
            f"{listing(names)} absorb all of its rows. Use fewer series, or more periods."
        )
    if redundant:
        warn(
            f"The series {listing([names[j] for j in redundant])} adds nothing but rounding to "
            "the trend or series before it, and is left out. Remove it; or, if it is a power of "
            "a large number, subtract a base first, as in I((year - 2000)**3).",
            AbsorbedWarning,
        )
    return units


def _row_of_each_period(variable: Variable, given: Rows) -> Ints:
    """Return a row with a value for each period, or -1; refuse a period with two values."""
    index, present = given.table.index, np.flatnonzero(~variable.missing())
    rows = np.full(len(index.periods), -1)
    rows[index.time[present]] = present
    values = variable.values.reshape(len(index), -1)
    own, expected = values[present], values[rows[index.time[present]]]
    # Values computed row by row can differ in their last digits.
    size = np.abs(own[np.isfinite(own)]).max(initial=0)
    differ = ~np.isclose(own, expected, rtol=1e-12, atol=1e-14 * size).all(axis=1)
    if differ.any():
        period = index.periods[index.time[present[differ][0]]]
        raise DataError(
            f"The series {variable.name!r} varies within period {show(period)}, and factors(...) "
            "needs one value for each period. Make it a regressor; or, for its mean in each "
            "period, make a column with groupby(...).transform('mean')."
        )
    return rows


_DOUBLE_ROUNDING = 4 * float(np.finfo(float).eps)


def independent_part(observed_factors: Floats, rounding: Floats) -> tuple[Floats, list[int]]:
    """Return centred orthonormal columns for `observed_factors` (T, k), and the positions left out.

    `rounding` (k,) is the length of each one's errors from single precision.
    """
    n_periods, k = observed_factors.shape
    noise = rounding + _DOUBLE_ROUNDING * np.linalg.norm(observed_factors, axis=0)
    # Each column of `units` is the centred series times that column of `mixes`.
    units, mixes = np.empty((n_periods, k), order="F"), np.empty((k, k))
    redundant: list[int] = []
    for j in range(k):
        n_kept = j - len(redundant)
        left, mix = observed_factors[:, j].copy(), (np.arange(k) == j).astype(float)
        # A second pass removes what rounding left in the first.
        for _ in range(2):
            left -= left.mean()
            shares = left @ units[:, :n_kept]
            left -= units[:, :n_kept] @ shares
            mix -= mixes[:, :n_kept] @ shares
        length = np.linalg.norm(left)
        if length <= np.abs(mix) @ noise:
            redundant.append(j)
        else:
            units[:, n_kept], mixes[:, n_kept] = left / length, mix / length
    return units[:, : k - len(redundant)], redundant
