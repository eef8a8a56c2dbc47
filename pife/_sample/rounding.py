"""Measure how much of each column could be rounding error from data in single precision.

A regressor that the absorbed effects explain exactly still leaves a residual if it was stored with
rounding, and that residual must not be taken for variation. To carry the error through any
transformation g in the formula, g is evaluated again with every single-precision number x
perturbed. With u the relative rounding error and s = `_SHRINKAGE`, a finite difference gives

    the error in g(x) = s [g(x (1 +- u / s)) - g(x)].
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pife._data.columns import SINGLE_ROUNDING
from pife._formula.coding import Column
from pife._formula.evaluate import evaluate
from pife._formula.parse import Atom
from pife._formula.rows import Rows
from pife._formula.variables import Numeric, Variable
from pife._sample.regression_data import RegressionData
from pife._sample.source import Source
from pife._typing import Bools, Floats, Ints

# The perturbation is this many times smaller than rounding, so that a discontinuity of g, as in
# I(x > 0.1), stands out from its slope.
_SHRINKAGE = 1024
# A change of this share of the column's root mean square, or more, is a discontinuity.
_DISCONTINUITY = 1e-4


def rounding_squares(
    source: Source,
    columns: Sequence[Column],
    variables: Mapping[Atom, Variable],
    rows: Bools | Ints,
    weights: Floats | float,
) -> RegressionData:
    """Return the weighted sum of squared rounding errors in each regressor and in y.

    The `variables` and `weights` are those of the sample, which is these `rows` of the `source`.
    """
    sample = np.zeros(len(source.table.index), dtype=bool)
    sample[rows] = True
    given = Rows(source.table, source.namespace, sample=sample)
    perturbed = {
        atom: evaluate_perturbed(atom, variable, given, rows)
        for atom, variable in variables.items()
    }
    dependent = Column("", ((source.formula.dependent, 0),))
    squares = []
    for column in [*columns, dependent]:
        errors = rounding_errors(column.values(variables), column.values(perturbed))
        squares.append(np.sum(weights * errors**2))
    return RegressionData(np.array(squares))


def evaluate_perturbed(
    atom: Atom, variable: Variable, given: Rows, rows: Bools | Ints | None = None
) -> Variable:
    """Evaluate a numeric `variable` again from perturbed data, at all or some `rows`."""
    if not isinstance(variable, Numeric):
        return variable
    perturbation = SINGLE_ROUNDING / _SHRINKAGE
    perturbed_rows = Rows(
        given.table, given.namespace, sample=given.sample, perturbation=perturbation
    )
    perturbed = evaluate([atom], perturbed_rows)[0][atom]
    perturbed = perturbed if rows is None else perturbed.take(rows)
    return perturbed if perturbed.values.shape == variable.values.shape else variable


def rounding_errors(values: Floats, perturbed: Floats) -> Floats:
    """Return a column's rounding errors by the finite difference; zero at a discontinuity."""
    changes = perturbed - values
    is_smooth = np.abs(changes) < _DISCONTINUITY * np.sqrt(np.mean(values**2))
    return np.where(is_smooth, _SHRINKAGE * changes, 0)
