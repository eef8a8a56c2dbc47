"""Turn a sample's variables into its checked columns, wherever its rows are."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pife._data.index import PanelIndex
from pife._data.periods import Calendar
from pife._formula.coding import INTERCEPT, Column, code_terms, term_width
from pife._formula.environment import Learned, Namespace
from pife._formula.evaluate import evaluate
from pife._formula.parse import Atom, Formula, atoms_of, term_name
from pife._formula.rows import Rows
from pife._formula.values import Missing
from pife._formula.variables import Categorical, Numeric, Variable
from pife._memory import require_memory
from pife._messages import collected_warnings, count, show
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError

Variables = dict[Atom, Variable]


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to make the same columns from new data."""

    formula: Formula
    namespace: Namespace
    learned: Learned
    columns: tuple[Column, ...]
    # The regressors' factors without their rows: kinds, widths and levels.
    templates: Variables
    # The characteristics, with a row for each entity of the sample.
    characteristics: Variables
    # The trend and the observed factors, with a row for each period of the sample.
    observed_factors: Floats
    entities: pd.Index
    calendar: Calendar
    # Every row given, dropped ones too: lags in new data keep to its clock.
    given: PanelIndex

    @property
    def periods(self) -> pd.Index:
        return self.calendar.labels


@dataclass(frozen=True)
class Characteristics:
    """The factors inside ``loadings``, for every entity that is given."""

    formula: Formula
    rows: Rows
    variables: Variables
    missing: Missing

    @classmethod
    def evaluate(cls, formula: Formula, given: Rows) -> Characteristics:
        """Evaluate them by entity."""
        rows = replace(given, per_entity=True)
        return cls(formula, rows, *evaluate(atoms_of(formula.loadings), rows))

    def of(self, kept: Bools) -> Variables:
        """Return them for the sample's entities, refusing any that does not vary."""
        variables, entities = self.variables, self.rows.labels[kept]
        if not kept.all():
            if self.rows.learned.transforms:
                # center() and its kind must learn from the sample, which is only now known.
                with collected_warnings():
                    variables, _ = evaluate(variables, replace(self.rows, sample=kept))
            variables = {atom: variable.take(kept) for atom, variable in variables.items()}
        variables = checked_variables(variables, lambda entity: f"entity {show(entities[entity])}")
        for variable in variables.values():
            values = variable.values
            if len(values) > 1 and np.allclose(values, values[0], rtol=1e-14, atol=0):
                raise DataError(
                    f"The characteristic {variable.name!r} is the same for all entities in the "
                    "sample, so it cannot explain their loadings. Remove it."
                )
        return variables


def make_spec(
    variables: Variables,
    characteristics: Characteristics,
    kept: Bools,
    calendar: Calendar,
    observed_factors: Floats,
) -> ModelSpec:
    """Check a sample of the `kept` entities, and code its regressors.

    Of the `variables`, only the kinds and the levels in use matter.
    """
    formula, given = characteristics.formula, characteristics.rows
    of_sample, entities = characteristics.of(kept), given.labels[kept]
    if len(entities) < 2:
        raise DataError(
            f"The sample has one entity over {count(len(calendar.labels), 'period')}, which is "
            "not a panel. Check that the first index level, or entity=, is the entity."
        )
    dependent = variables[formula.dependent]
    if isinstance(dependent, Categorical) or dependent.width != 1:
        raise DataError(
            f"The dependent variable {dependent.name!r} must be one column of numbers. "
            "Convert it with pd.to_numeric, or code its categories as 0 and 1."
        )
    n_columns, fix = advice_on_memory(formula, variables)
    what = f"A design of {len(entities):,} entities and {n_columns:,} columns"
    require_memory(n_columns * (6 * len(entities) + 8 * n_columns), what, fix)
    columns = code_terms(formula.regressors, variables)
    if formula.intercept and INTERCEPT.name in [column.name for column in columns]:
        raise DataError(
            f"intercept=True adds a coefficient named {INTERCEPT.name!r}, the name of a "
            "regressor. Rename that regressor, or remove it."
        )
    outside = given.namespace.variables.items()
    return ModelSpec(
        formula=formula,
        # A caller's array belongs to these rows, and must not be reused for new ones.
        namespace=Namespace({n: v for n, v in outside if n not in given.learned.outside_names}),
        learned=given.learned,
        columns=(INTERCEPT, *columns) if formula.intercept else tuple(columns),
        templates={f: _template(variables[f]) for f in atoms_of(formula.regressors)},
        characteristics=of_sample,
        observed_factors=observed_factors,
        entities=entities,
        calendar=calendar,
        given=given.table.index,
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
        atom: v.without_unused_levels() if isinstance(v, Categorical) else v
        for atom, v in variables.items()
    }


def advice_on_memory(formula: Formula, variables: Variables) -> tuple[int, str]:
    """Bound the number of columns, y included, and say how to need less memory."""
    widths = {term: term_width(term, variables) for term in formula.regressors}
    widest = max(widths, key=widths.__getitem__)
    fix = "Use fewer regressors or rows."
    if widths[widest] > 20:
        fix = (
            f"The term {term_name(widest)!r} alone makes "
            f"{widths[widest]:,} columns: remove it, or use EntityEffects for entity dummies."
        )
    return sum(widths.values()) + formula.intercept + 1, fix


def _template(variable: Variable) -> Variable:
    """Keep a variable's kind, width and levels, and none of its rows."""
    empty = variable.take(np.arange(0))
    return replace(empty, contrast=None) if isinstance(empty, Categorical) else empty
