"""Measure how much of each column could be the rounding of single precision."""

from collections.abc import Mapping, Sequence

import numpy as np

from pife._data.precision import SINGLE_ROUNDING
from pife._formula.coding import Column
from pife._formula.evaluate import evaluate
from pife._formula.parse import Factor
from pife._formula.rows import Rows
from pife._formula.variables import Numeric, Variable
from pife._panel.source import Source
from pife._typing import Bools, Floats, Ints

# The numbers are moved by far less than their rounding, so that a jump stands out from a slope.
_SHRINK = 1024
_JUMP = 1e-4


def rounding_squares(
    source: Source,
    columns: Sequence[Column],
    variables: Mapping[Factor, Variable],
    rows: Bools | Ints,
    weights: Floats | float,
) -> Floats:
    """Return the weighted sum of squared rounding errors in each regressor, and last in y.

    `variables` are at the source's `rows`. The terms are evaluated once more on numbers that
    are slightly moved, which carries the error through any transformation.
    """
    sample = np.zeros(len(source.table.index), dtype=bool)
    sample[rows] = True
    nudged = Rows(source.table, source.namespace, sample=sample, nudge=SINGLE_ROUNDING / _SHRINK)
    moved = dict(variables)
    for factor, variable in variables.items():
        if isinstance(variable, Numeric):
            new = evaluate([factor], nudged)[0][factor].take(rows)
            moved[factor] = new if new.values.shape == variable.values.shape else variable
    dependent = Column("", ((source.formula.dependent, 0),))
    squares = []
    for column in [*columns, dependent]:
        values = column.values(variables)
        changes = column.values(moved) - values
        smooth = np.abs(changes) < _JUMP * np.sqrt(np.mean(values**2))
        squares.append(np.sum(weights * np.where(smooth, _SHRINK * changes, 0) ** 2))
    return np.array(squares)
