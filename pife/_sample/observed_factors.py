"""The observed factors d_t, on which each entity has slopes: the trend and those in ``factors``.

They are evaluated by period, checked, and made centred and orthonormal, which does not change the
space that they span with the constant. One that differs from a combination of the earlier ones by
no more than rounding error is left out.

Shapes: T periods, k observed factors.
See "Absorbed effects" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._data.periods import CONSECUTIVE, Calendar
from pife._formula.coding import code_terms, term_width
from pife._formula.ends import periods_lost_at_ends
from pife._formula.evaluate import evaluate
from pife._formula.parse import Formula, atoms_of
from pife._formula.rows import Rows
from pife._formula.values import Cause, Missing
from pife._formula.variables import Numeric, Variable
from pife._messages import collected_warnings, count, listing, show, warn
from pife._options import MOST_FUNCTIONS
from pife._sample.rounding import evaluate_perturbed, rounding_errors
from pife._sample.specification import Variables, checked_variables
from pife._typing import Bools, Floats, Ints
from pife.exceptions import AbsorbedWarning, DataError, IdentificationError, SpecificationWarning

# A bound on the relative error of a value that was computed in double precision.
_DOUBLE_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class ObservedFactors:
    """The `variables` inside ``factors``, with a row for every period that is given.

    `perturbed` holds them evaluated again as in `rounding`, if any data are in single precision.
    """

    formula: Formula
    variables: Variables
    missing: Missing
    perturbed: Variables

    @classmethod
    def evaluate(cls, formula: Formula, given: Rows) -> ObservedFactors:
        """Take each period's one value from whichever of its rows give it."""
        variables, missing, perturbed = Variables(), Missing(), Variables()
        for atom in atoms_of(formula.observed_factors):
            evaluated, by_row = evaluate([atom], given)
            variable, at_ends = evaluated[atom], periods_lost_at_ends(by_row, given.table.index)
            rows = _row_of_each_period(variable, given)
            variables[atom] = variable.take(rows)
            missing[Cause(atom.name)] = (rows < 0) & ~at_ends
            missing[Cause(atom.name, "beyond")] = at_ends
            if given.notes.single_precision:
                with collected_warnings():
                    perturbed[atom] = evaluate_perturbed(atom, variable, given).take(rows)
        return cls(formula, variables, missing, perturbed)

    def in_sample(self, is_kept: Bools, calendar: Calendar) -> Floats:
        """Return centred orthonormal columns (T, k) over the kept periods in the `calendar`."""
        variables = checked_variables(
            {atom: variable.take(is_kept) for atom, variable in self.variables.items()},
            lambda period: f"period {show(calendar.labels[period])}",
        )
        n_observed_factors = sum(
            term_width(term, variables) for term in self.formula.observed_factors
        )
        if n_observed_factors > MOST_FUNCTIONS:
            raise DataError(
                f"factors(...) makes {n_observed_factors:,} observed factors, and the limit is "
                f"{MOST_FUNCTIONS:,}. Use fewer."
            )
        perturbed = variables | {
            atom: variable.take(is_kept)
            for atom, variable in self.perturbed.items()
            if isinstance(variable, Numeric)
        }
        names, columns, rounding = list[str](), list[Floats](), list[float]()
        if self.formula.entity_trends:
            names.append("trend")
            columns.append(_trend(calendar))
            rounding.append(0.0)
        for column in code_terms(self.formula.observed_factors, variables):
            values = column.values(variables)
            if np.allclose(values, values[0], rtol=1e-14, atol=0):
                raise DataError(
                    f"The observed factor {column.name!r} is the same in all periods of the "
                    "sample. Remove it; for a level alone, write EntityEffects."
                )
            names.append(column.name)
            columns.append(values)
            errors = rounding_errors(values, column.values(perturbed))
            rounding.append(float(np.linalg.norm(errors)))
        if not columns:
            return np.empty((len(calendar.labels), 0))
        return _without_redundant(names, np.column_stack(columns), np.array(rounding))


def _trend(calendar: Calendar) -> Floats:
    """Return the time since the first period, in the ordinals that lags and events count."""
    ordinals = calendar.require_order("EntityTrends")
    if doubtful := calendar.after_doubtful_gaps:
        warn(
            f"EntityTrends counts periods that the data lack before {listing(doubtful)}, as the "
            f"labels do not say how many periods a year has. {CONSECUTIVE} If periods are absent "
            "there, make the labels dates or pandas Periods.",
            SpecificationWarning,
        )
    return np.asarray(ordinals - ordinals.min(), dtype=float)


def _without_redundant(names: list[str], observed_factors: Floats, rounding: Floats) -> Floats:
    """Orthonormalise them. Warn of any that is redundant, and refuse too many for the periods."""
    orthonormal, redundant = _gram_schmidt(observed_factors, rounding)
    n_periods, n_slopes = orthonormal.shape
    if n_slopes + 1 >= n_periods:
        raise IdentificationError(
            f"With {count(n_periods, 'period')}, each entity's effect and its slopes on "
            f"{listing(names)} absorb all of its rows. Use fewer observed factors, or more periods."
        )
    if redundant:
        warn(
            f"The observed factor {listing([names[j] for j in redundant])} adds nothing but "
            "rounding to the trend or observed factors before it, and is left out. Remove it; or, "
            "if it is a power of a large number, subtract a base first, as in I((year - 2000)**3).",
            AbsorbedWarning,
        )
    return orthonormal


def _gram_schmidt(observed_factors: Floats, rounding: Floats) -> tuple[Floats, list[int]]:
    """Return centred orthonormal columns for `observed_factors` (T, k), and the positions left out.

    `rounding` (k,) is the norm of each one's errors from single precision. A factor's residual on
    the earlier ones is a linear combination sum_j m_j d_j, so rounding alone could give it a norm
    of sum_j |m_j| |the error in d_j|. A factor whose residual is no larger is left out.
    """
    n_periods, k = observed_factors.shape
    error_norms = rounding + _DOUBLE_ROUNDING * np.linalg.norm(observed_factors, axis=0)
    # The centred factors times a column of `combinations` give that column of `orthonormal`.
    orthonormal, combinations = np.empty((n_periods, k), order="F"), np.empty((k, k))
    redundant: list[int] = []
    for j in range(k):
        n_kept = j - len(redundant)
        residual, combination = observed_factors[:, j].copy(), (np.arange(k) == j).astype(float)
        # A second pass removes what rounding left in the first.
        for _ in range(2):
            residual -= residual.mean()
            coefficients = residual @ orthonormal[:, :n_kept]
            residual -= orthonormal[:, :n_kept] @ coefficients
            combination -= combinations[:, :n_kept] @ coefficients
        norm = np.linalg.norm(residual)
        if norm <= np.abs(combination) @ error_norms:
            redundant.append(j)
        else:
            orthonormal[:, n_kept], combinations[:, n_kept] = residual / norm, combination / norm
    return orthonormal[:, : k - len(redundant)], redundant


def _row_of_each_period(variable: Variable, given: Rows) -> Ints:
    """Return a row with a value for each period, or -1; refuse a period with two values."""
    index, present = given.table.index, np.flatnonzero(~variable.missing())
    rows = np.full(len(index.periods), -1)
    rows[index.time[present]] = present
    values = variable.values.reshape(len(index), -1)
    actual, expected = values[present], values[rows[index.time[present]]]
    # Values computed row by row can differ in their last digits.
    size = np.abs(actual[np.isfinite(actual)]).max(initial=0)
    differs = ~np.isclose(actual, expected, rtol=1e-12, atol=1e-14 * size).all(axis=1)
    if differs.any():
        period = index.periods[index.time[present[differs][0]]]
        raise DataError(
            f"The observed factor {variable.name!r} varies within period {show(period)}, and "
            "factors(...) needs one value for each period. Make it a regressor; or, for its mean "
            "in each period, make a column with groupby(...).transform('mean')."
        )
    return rows
