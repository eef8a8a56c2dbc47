"""The observed series on which each entity has slopes: the trend, and what is in ``factors``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._data.periods import Calendar
from pife._formula.coding import code_terms, term_width
from pife._formula.evaluate import evaluate
from pife._formula.parse import Formula, factors_of
from pife._formula.rows import Rows
from pife._formula.values import Cause, Missing
from pife._formula.variables import Numeric, Variable
from pife._messages import collected_warnings, count, listing, show, warn
from pife._options import MOST_FUNCTIONS
from pife._panel.recipe import Variables, checked_variables
from pife._panel.redundancy import independent_part
from pife._panel.rounding import rounding_errors, slightly_moved
from pife._typing import Bools, Floats, Ints
from pife.exceptions import AbsorbedWarning, DataError, IdentificationError


@dataclass(frozen=True)
class Series:
    """The factors inside ``factors``, for every period that is given."""

    formula: Formula
    variables: Variables
    missing: Missing
    # The same, from single-precision numbers that were slightly moved.
    moved: Variables

    @classmethod
    def evaluate(cls, formula: Formula, given: Rows) -> Series:
        """Take each period's one value from whichever of its rows give it."""
        variables, missing, moved = Variables(), Missing(), Variables()
        for factor, variable in evaluate(factors_of(formula.factors), given)[0].items():
            rows = _row_of_each_period(variable, given)
            variables[factor] = variable.take(rows)
            missing[Cause(factor.name)] = rows < 0
            if given.notes.single_precision:
                with collected_warnings():
                    moved[factor] = slightly_moved(factor, variable, given).take(rows)
        return cls(formula, variables, missing, moved)

    def of(self, kept: Bools, calendar: Calendar) -> Floats:
        """Return centred orthonormal columns (T, any) for the `kept` periods, the `calendar`'s."""
        variables = checked_variables(
            {factor: variable.take(kept) for factor, variable in self.variables.items()},
            lambda period: f"period {show(calendar.labels[period])}",
        )
        n_series = sum(term_width(term, variables) for term in self.formula.factors)
        if n_series > MOST_FUNCTIONS:
            raise DataError(
                f"factors(...) makes {n_series:,} series, and the limit is {MOST_FUNCTIONS:,}. "
                "Use fewer."
            )
        moved = variables | {
            factor: variable.take(kept)
            for factor, variable in self.moved.items()
            if isinstance(variable, Numeric)
        }
        names, series, rounding = list[str](), list[Floats](), list[float]()
        if self.formula.entity_trends:
            ticks = calendar.require_order("EntityTrends")
            names, series, rounding = ["trend"], [(ticks - ticks.min()).astype(float)], [0.0]
        for column in code_terms(self.formula.factors, variables):
            values = column.values(variables)
            if np.allclose(values, values[0], rtol=1e-14, atol=0):
                raise DataError(
                    f"The series {column.name!r} is the same in all periods of the sample. "
                    "Remove it; for a level alone, write EntityEffects."
                )
            names.append(column.name)
            series.append(values)
            rounding.append(float(np.linalg.norm(rounding_errors(values, column.values(moved)))))
        if not series:
            return np.empty((len(calendar.labels), 0))
        return _without_redundant(names, np.column_stack(series), np.array(rounding))


def _without_redundant(names: list[str], series: Floats, rounding: Floats) -> Floats:
    units, redundant = independent_part(series, rounding)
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
