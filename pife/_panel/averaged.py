"""The variables that CCE averages over all the rows given, and the lags of their averages.

Shapes: n rows given, over T periods; m variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._data.columns import require_numbers
from pife._data.index import PanelIndex
from pife._formula.coding import code_terms
from pife._formula.evaluate import evaluate
from pife._formula.lags import without_lags
from pife._formula.parse import Term, factors_of
from pife._formula.rows import Rows
from pife._formula.values import any_missing
from pife._formula.variables import Numeric
from pife._messages import collected_warnings
from pife._panel.recipe import checked_variables, refuse_infinite
from pife._panel.source import Source
from pife._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Averaged:
    """The `values` (m, n), NaN where a row has none, and their `names`.

    `earlier` (lags + 1, T) holds each period and those before it; -1 where the calendar has none.
    """

    names: list[str]
    values: Floats
    index: PanelIndex
    earlier: Ints

    @classmethod
    def of(cls, source: Source, extra: Sequence[pd.Series], lags: int | str | None) -> Averaged:
        """Take the `extra` columns; and with any `lags`, the formula's variables before them."""
        index = source.table.index
        columns = {} if lags is None else _base_variables(source)
        for column in extra:
            values = require_numbers(column, str(column.name))
            refuse_infinite([Numeric(str(column.name), values[:, None])], index.describe)
            columns.setdefault(str(column.name), values)
        stacked = np.array(list(columns.values()))
        if isinstance(lags, str):
            lags = _cube_root(len(np.unique(index.time[~np.isnan(stacked[0])])))
        before = (index.calendar.earlier(k + 1, "lags=") for k in range(lags or 0))
        return cls(list(columns), stacked, index, np.array([np.arange(index.shape[1]), *before]))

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
        means = np.full((len(self.values), n_periods + 1), np.nan)
        for found, values in zip(means, self.values, strict=True):
            used = kept & ~np.isnan(values)
            counts = np.bincount(index.time[used], minlength=n_periods)
            sums = np.bincount(index.time[used], values[used], n_periods)
            np.divide(sums, counts, out=found[:-1], where=counts > 0)
        return means[:, self.earlier].reshape(-1, n_periods)


def _base_variables(source: Source) -> dict[str, Floats]:
    """Evaluate the outcome and the regressors without their lags, each on its own rows."""
    formula, rows = source.formula, Rows(source.table, source.namespace)
    index, columns = source.table.index, dict[str, Floats]()
    terms: dict[tuple[str, ...], Term] = {}
    for term in [(formula.dependent,), *formula.regressors]:
        steady = tuple(without_lags(factor, source.namespace) for factor in term)
        terms.setdefault(tuple(factor.code for factor in steady), steady)
    for term in terms.values():
        # The fit's own evaluation warns of all that this one would.
        with collected_warnings():
            variables, missing = evaluate(factors_of([term]), rows)
        present = np.flatnonzero(~any_missing(missing, len(index)))
        variables = {factor: variable.take(present) for factor, variable in variables.items()}
        variables = checked_variables(variables, lambda j, at=present: index.describe(at[j]))  # type: ignore[misc]
        for column in code_terms([tuple(variables)], variables) if len(present) else []:
            values = columns[column.name] = np.full(len(index), np.nan)
            values[present] = column.values(variables)
    return columns


def _cube_root(number: int) -> int:
    """Round down exactly; in floating point, the cube root of 64 can fall short of 4."""
    root = round(number ** (1 / 3))
    return int(root if root**3 <= number else root - 1)
