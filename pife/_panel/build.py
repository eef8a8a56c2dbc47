"""Choose the rows of the sample, check them, and lay them on the grid."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pife._data.index import PanelIndex
from pife._formula.coding import code_terms, term_width
from pife._formula.environment import Namespace
from pife._formula.evaluate import evaluate
from pife._formula.parse import Factor, Formula, factors_of
from pife._formula.rows import Rows
from pife._formula.values import Cause, Missing, any_missing, pooled
from pife._formula.variables import Categorical, Numeric, Variable
from pife._messages import collected_warnings, count, show
from pife._panel.footprint import Footprint
from pife._panel.panel import Panel, Recipe
from pife._panel.report import count_rows, report_dropped, report_notes
from pife._panel.rounding import rounding_squares
from pife._panel.source import Source
from pife._typing import Floats, Ints
from pife.exceptions import DataError

Variables = dict[Factor, Variable]


def build_panel(source: Source) -> Panel:
    """Evaluate the formula and return the sample, warning once about dropped rows."""
    formula, given = source.formula, Rows(source.table, source.namespace)
    variables, characteristics, missing = _evaluate(source, given)
    rows = ~any_missing(missing, len(source.table.index))
    report_notes(given.notes)
    report_dropped(count_rows(missing), int(rows.sum()), len(rows))
    index, entities = source.table.index.subset(rows)
    if not rows.all():
        if given.learned.transforms:
            # center() and its kind must learn from the sample, which is only now known.
            given = Rows(source.table, source.namespace, sample=rows)
            with collected_warnings():
                variables, characteristics, _ = _evaluate(source, given)
        variables = {factor: variable.take(rows) for factor, variable in variables.items()}
        characteristics = {f: variable.take(entities) for f, variable in characteristics.items()}
    variables = checked_variables(variables, index.describe)
    characteristics = checked_characteristics(
        characteristics, lambda entity: f"entity {show(index.entities[entity])}"
    )
    require_panel_shape(*index.shape)
    dependent = checked_dependent(variables[formula.dependent])
    weights = None if source.weights is None else source.weights[rows]
    footprint = _footprint(source, variables, index, weights)

    columns = code_terms(formula.regressors, variables)
    data = np.zeros((len(columns) + 1, *index.shape))
    for grid, column in zip(data, columns, strict=False):
        _fill(grid, column.values(variables), index)
    _fill(data[-1], dependent, index)
    outside = source.namespace.variables.items()
    recipe = Recipe(
        formula=formula,
        # A caller's array belongs to these rows, and must not be reused for new ones.
        namespace=Namespace({n: v for n, v in outside if n not in given.learned.outside_names}),
        learned=given.learned,
        columns=tuple(columns),
        templates={f: template(variables[f]) for f in factors_of(formula.regressors)},
        characteristics=characteristics,
        entities=index.entities,
        periods=index.periods,
        given=source.table.index,
    )
    rounding: Floats = np.zeros(len(data))
    if given.notes.single_precision:
        scaled = 1.0 if weights is None else weights / weights.mean()
        with collected_warnings():
            rounding = rounding_squares(source, columns, variables, rows, scaled)
    return Panel(
        recipe=recipe,
        nobs=len(index),
        n_dropped=len(rows) - len(index),
        weighted=weights is not None,
        data=data,
        root_weights=_root_weights(weights, index),
        index=index,
        rows=rows,
        rounding=rounding,
        footprint=footprint,
    )


def _evaluate(source: Source, rows: Rows) -> tuple[Variables, Variables, Missing]:
    index, entity_sample = source.table.index, None
    if rows.sample is not None:
        entity_sample = np.bincount(index.entity[rows.sample], minlength=len(index.entities)) > 0
    variables, missing = evaluate_rows(source, rows)
    characteristics, causes = evaluate(
        factors_of(source.formula.loadings), replace(rows, sample=entity_sample, per_entity=True)
    )
    by_row = {cause: entities[index.entity] for cause, entities in causes.items()}
    return variables, characteristics, pooled([missing, by_row])


def evaluate_rows(source: Source, rows: Rows) -> tuple[Variables, Missing]:
    """Return the dependent variable and the regressors' factors, and the rows to drop."""
    formula = source.formula
    variables, missing = evaluate(factors_of([(formula.dependent,), *formula.regressors]), rows)
    beside = Missing()
    if source.weights is not None:
        beside[Cause("weights")] = np.isnan(source.weights)
        beside[Cause("weights of zero")] = source.weights == 0
    if source.clusters is not None:
        beside[Cause("clusters")] = source.clusters.isna().to_numpy()
    return variables, pooled([missing, beside])


def require_panel_shape(n_entities: int, n_periods: int) -> None:
    """Refuse a single time series."""
    if n_entities < 2:
        raise DataError(
            f"The sample has one entity over {count(n_periods, 'period')}, which is not a "
            "panel. Check that the first index level, or entity=, is the entity."
        )


def refuse_infinite(variables: Iterable[Variable], describe: Callable[[int], str]) -> None:
    """Refuse infinite values; `describe` names a row."""
    for variable in variables:
        if isinstance(variable, Numeric) and np.isinf(variable.values).any():
            rows: Ints = np.flatnonzero(np.isinf(variable.values).any(axis=1))
            raise DataError(
                f"{variable.name!r} has {count(len(rows), 'infinite value')}, the first at "
                f"{describe(rows[0])}. Replace them with NaN to drop those rows, or change "
                "the transformation (the log of zero is infinite)."
            )


def checked_variables(variables: Variables, describe: Callable[[int], str]) -> Variables:
    """Refuse infinite values, and drop the levels that the sample does not use."""
    refuse_infinite(variables.values(), describe)
    return {
        factor: v.without_unused_levels() if isinstance(v, Categorical) else v
        for factor, v in variables.items()
    }


def checked_characteristics(variables: Variables, describe: Callable[[int], str]) -> Variables:
    """Check characteristics like any variable, and refuse those that do not vary."""
    variables = checked_variables(variables, describe)
    for variable in variables.values():
        values = variable.values
        if len(values) > 1 and np.allclose(values, values[0], rtol=1e-14, atol=0):
            raise DataError(
                f"The characteristic {variable.name!r} is the same for all entities in the "
                "sample, so it cannot explain their loadings. Remove it."
            )
    return variables


def checked_dependent(variable: Variable) -> Floats:
    """Return the dependent variable, which must be one column of numbers."""
    if isinstance(variable, Categorical) or variable.width != 1:
        raise DataError(
            f"The dependent variable {variable.name!r} must be one column of numbers. "
            "Convert it with pd.to_numeric, or code its categories as 0 and 1."
        )
    return variable.values[:, 0]


def template(variable: Variable) -> Variable:
    """Keep a variable's kind, width and levels, and none of its rows."""
    empty = variable.take(np.arange(0))
    return replace(empty, contrast=None) if isinstance(empty, Categorical) else empty


def advice_on_memory(formula: Formula, variables: Variables) -> tuple[int, str]:
    """Bound the number of columns, y included, and say how to need less memory."""
    widths = {term: term_width(term, variables) for term in formula.regressors}
    widest = max(widths, key=widths.__getitem__)
    mend = "Use fewer regressors or coarser periods."
    if widths[widest] > 20:
        mend = (
            f"The term {':'.join(factor.name for factor in widest)!r} alone makes "
            f"{widths[widest]:,} columns: remove it, or use EntityEffects for entity dummies."
        )
    return sum(widths.values()) + 1, mend


def _footprint(
    source: Source, variables: Variables, index: PanelIndex, weights: Floats | None
) -> Footprint:
    """Measure the sample, and refuse it before any grid is made if it is too large."""
    n_columns, mend = advice_on_memory(source.formula, variables)
    uneven = len(index) < math.prod(index.shape)
    if weights is not None and not uneven:
        by_entity = np.empty(index.shape[0])
        by_entity[index.entity] = weights
        uneven = bool((by_entity[index.entity] != weights).any())
    as_given = index is source.table.index and index.fills_grid_in_order and weights is None
    footprint = Footprint(
        n_entities=index.shape[0],
        n_periods=index.shape[1],
        n_columns=n_columns,
        copied_rows=0 if as_given else len(index),
        uneven=uneven,
        mend=mend,
    )
    with footprint.reserve("A design"):
        return footprint


def _fill(grid: Floats, values: Floats, index: PanelIndex) -> None:
    grid.reshape(-1)[slice(None) if index.fills_grid_in_order else index.cell] = values


def _root_weights(weights: Floats | None, index: PanelIndex) -> Floats:
    if weights is None and len(index) == math.prod(index.shape):
        return np.ones((len(index.entities), 1))
    grid = np.zeros(index.shape)
    _fill(grid, np.ones(1) if weights is None else np.sqrt(weights / weights.mean()), index)
    return grid[:, :1].copy() if (grid == grid[:, :1]).all() else grid
