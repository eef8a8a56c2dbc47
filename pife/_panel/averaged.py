"""The variables that CCE averages over all the rows given, and the lags of their averages.

Shapes: n rows given, over T periods; m variables.
See "CCE" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pife._data.columns import require_numbers
from pife._data.index import PanelIndex
from pife._formula.coding import Column, code_terms
from pife._formula.evaluate import evaluate
from pife._formula.lags import differenced, without_lags
from pife._formula.parse import Factor, Term, factors_of
from pife._formula.rows import Rows
from pife._formula.values import any_missing
from pife._formula.variables import Numeric
from pife._messages import collected_warnings
from pife._panel.recipe import checked_variables, refuse_infinite
from pife._panel.source import Source
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class _Variable:
    """Its `values` (n,) are NaN where a row has none. It is needed while any of its `terms` is."""

    name: str
    values: Floats
    terms: set[frozenset[Factor]] | None = None


@dataclass(frozen=True)
class Averaged:
    """`earlier` (lags + 1, T) holds each period and those before it; -1 where there is none."""

    variables: list[_Variable]
    index: PanelIndex
    earlier: Ints

    @classmethod
    def of(cls, source: Source, extra: Sequence[pd.Series], lags: int | str | None) -> Averaged:
        """Take the `extra` columns; and with any `lags`, the formula's variables before them."""
        index = source.table.index
        variables = {v.name: v for v in ([] if lags is None else _base_variables(source))}
        for column in extra:
            name, values = str(column.name), require_numbers(column, str(column.name))
            refuse_infinite([Numeric(name, values[:, None])], index.describe)
            variables[name] = _Variable(name, values)
        if isinstance(lags, str):
            first = next(iter(variables.values())).values
            lags = _cube_root(len(np.unique(index.time[~np.isnan(first)])))
        before = (index.calendar.earlier(k + 1, "lags=") for k in range(lags or 0))
        return cls(list(variables.values()), index, np.array([np.arange(index.shape[1]), *before]))

    def of_columns(self, columns: Sequence[Column]) -> Averaged:
        """Leave out the variables that only other regressors than these need."""
        terms = {frozenset(column.factors) for column in columns}
        return replace(
            self, variables=[v for v in self.variables if not v.terms or v.terms & terms]
        )

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def sizes(self) -> Floats:
        """Each variable's largest absolute value."""
        return np.array([np.nanmax(np.abs(variable.values)) for variable in self.variables])

    @property
    def n_lags(self) -> int:
        return len(self.earlier) - 1

    @property
    def lacking(self) -> Bools:
        """The rows in whose period some average, or its lag, does not exist."""
        return np.asarray(np.isnan(self.means()).any(axis=0))[self.index.time]

    def means(self, left_out: pd.Index | None = None) -> Floats:
        """Return each average at each lag, (m (lags + 1), T), perhaps without some entities."""
        index, n_periods = self.index, self.index.shape[1]
        gone = index.entities.isin([] if left_out is None else left_out)
        kept = np.take(~gone, index.entity)
        means = np.full((len(self.variables), n_periods + 1), np.nan)
        for found, variable in zip(means, self.variables, strict=True):
            values = variable.values
            used = kept & ~np.isnan(values)
            counts = np.bincount(index.time[used], minlength=n_periods)
            sums = np.bincount(index.time[used], values[used], n_periods)
            np.divide(sums, counts, out=found[:-1], where=counts > 0)
        return means[:, self.earlier].reshape(-1, n_periods)


def _base_variables(source: Source) -> list[_Variable]:
    """Evaluate the outcome and the regressors without their lags, each on its own rows."""
    formula, rows = source.formula, Rows(source.table, source.namespace)
    index, found = source.table.index, list[_Variable]()
    bases: dict[tuple[str, ...], Term] = {}
    users: dict[tuple[str, ...], set[frozenset[Factor]]] = {}
    for term in [(formula.dependent,), *formula.regressors]:
        steady = tuple(without_lags(factor, source.namespace) for factor in term)
        key = tuple(sorted(factor.code for factor in steady))
        bases.setdefault(key, steady)
        users.setdefault(key, set()).add(frozenset(term))
    for key in list(bases):
        # The change in a variable that is averaged would only add one more of its lags.
        if len(key) == 1 and (level := (differenced(key[0]) or "",)) in bases:
            users[level] |= users[key]
            del bases[key]
    for key, term in bases.items():
        # The fit's own evaluation warns of all that this one would.
        with collected_warnings():
            variables, missing = evaluate(factors_of([term]), rows)
        present = np.flatnonzero(~any_missing(missing, len(index)))
        variables = {factor: variable.take(present) for factor, variable in variables.items()}
        variables = checked_variables(variables, lambda j, at=present: index.describe(at[j]))  # type: ignore[misc]
        is_outcome = frozenset([formula.dependent]) in users[key]
        for column in code_terms([tuple(variables)], variables) if len(present) else []:
            values = np.full(len(index), np.nan)
            values[present] = column.values(variables)
            found.append(_Variable(column.name, values, None if is_outcome else users[key]))
    return found


def _cube_root(number: int) -> int:
    """Round down exactly; in floating point, the cube root of 64 can fall short of 4."""
    root = round(number ** (1 / 3))
    return int(root if root**3 <= number else root - 1)
