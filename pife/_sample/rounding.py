"""Measure how much of each column could be the rounding of single precision."""

from collections.abc import Mapping, Sequence

import numpy as np

from pife._data.columns import SINGLE_ROUNDING
from pife._formula.coding import Column
from pife._formula.evaluate import evaluate
from pife._formula.parse import Atom
from pife._formula.rows import Rows
from pife._formula.variables import Numeric, Variable
from pife._sample.source import Source
from pife._typing import Bools, Floats, Ints

# The numbers are moved by far less than their rounding, so that a jump stands out from a slope.
_SHRINK = 1024
_JUMP = 1e-4


def rounding_squares(
    source: Source,
    columns: Sequence[Column],
    variables: Mapping[Atom, Variable],
    rows: Bools | Ints,
    weights: Floats | float,
) -> Floats:
    """Return the weighted sum of squared rounding errors in each regressor, and last in y.

    `variables` are at the source's `rows`. The terms are evaluated once more on numbers that
    are slightly moved, which carries the error through any transformation.
    """
    sample = np.zeros(len(source.table.index), dtype=bool)
    sample[rows] = True
    given = Rows(source.table, source.namespace, sample=sample)
    moved = {f: slightly_moved(f, variable, given, rows) for f, variable in variables.items()}
    dependent = Column("", ((source.formula.dependent, 0),))
    squares = []
    for column in [*columns, dependent]:
        errors = rounding_errors(column.values(variables), column.values(moved))
        squares.append(np.sum(weights * errors**2))
    return np.array(squares)


def slightly_moved(
    atom: Atom, variable: Variable, given: Rows, rows: Bools | Ints | None = None
) -> Variable:
    """Evaluate a `variable` once more, at all or some `rows`, on numbers that are moved."""
    if not isinstance(variable, Numeric):
        return variable
    perturbation = SINGLE_ROUNDING / _SHRINK
    nudged = Rows(given.table, given.namespace, sample=given.sample, perturbation=perturbation)
    moved = evaluate([atom], nudged)[0][atom]
    moved = moved if rows is None else moved.take(rows)
    return moved if moved.values.shape == variable.values.shape else variable


def rounding_errors(values: Floats, moved: Floats) -> Floats:
    """Scale the changes that `slightly_moved` caused up to the size of rounding."""
    changes = moved - values
    smooth = np.abs(changes) < _JUMP * np.sqrt(np.mean(values**2))
    return np.where(smooth, _SHRINK * changes, 0)
