"""The averages that CCE controls for. Shapes: T periods of the sample.

The variables that CCE averages over all the rows given, and the lags of their averages.

Shapes: n rows given, over T periods; m variables.

CCE's options for its averages.

See "CCE" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._absorb.absorber import AbsorbedEffects
from pife._data.columns import require_numbers
from pife._data.index import PanelIndex
from pife._formula.coding import Column, code_terms
from pife._formula.evaluate import evaluate
from pife._formula.lags import differenced, without_lags
from pife._formula.parse import Atom, Term, atoms_of
from pife._formula.rows import Rows
from pife._formula.values import Cause, any_missing
from pife._formula.variables import Numeric
from pife._layout.base import Layout
from pife._messages import collected_warnings, warn
from pife._options import one_of, whole_number
from pife._sample.source import Source
from pife._sample.specification import checked_variables, refuse_infinite
from pife._typing import Bools, Floats, Ints
from pife.exceptions import (
    FormulaError,
    OptionError,
    SpecificationWarning,
)


@dataclass(frozen=True)
class _Variable:
    """Its `values` (n,) are NaN where a row has none. It is needed while any of its `terms` is."""

    name: str
    values: Floats
    terms: set[frozenset[Atom]] | None = None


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
        terms = {frozenset(column.atoms) for column in columns}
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
    users: dict[tuple[str, ...], set[frozenset[Atom]]] = {}
    for term in [(formula.dependent,), *formula.regressors]:
        steady = tuple(without_lags(atom, source.namespace) for atom in term)
        key = tuple(sorted(atom.code for atom in steady))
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
            variables, missing = evaluate(atoms_of([term]), rows)
        present = np.flatnonzero(~any_missing(missing, len(index)))
        variables = {atom: variable.take(present) for atom, variable in variables.items()}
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


# An average that varies by less than this share of its variable's size is constant.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Averages:
    """Those `of_sample`, the model's own columns, and those of other variables `given`."""

    of_sample: bool
    given: Averaged | None = None

    def count(self, n_columns: int) -> int:
        """Return their number, lags included, for a model with so many columns."""
        n_given = 0 if self.given is None else len(self.given.names) * (self.given.n_lags + 1)
        return n_given + (n_columns if self.of_sample else 0)

    def added_to(
        self,
        effects: AbsorbedEffects,
        layout: Layout,
        data: Floats,
        noise: Floats,
        periods: pd.Index,
        left_out: pd.Index | None = None,
    ) -> AbsorbedEffects:
        """Join them to the known series. Up to `noise` of each of `data` could be rounding."""
        means, floors = list[Floats](), list[float]()
        if self.of_sample:
            means += [layout.period_means(values) for values in data]
            floors += list(noise)
        if self.given is not None:
            given = self.given
            means += list(given.means(left_out)[:, given.index.periods.get_indexer(periods)])
            sizes = given.sizes.repeat(given.n_lags + 1)
            floors += list((_ROUNDING * sizes) ** 2 * layout.rows_per_period.sum())
        if not means:
            return effects
        observed_factors = np.array(means)
        # Without some entities, a period may have no average. It then takes the others' mean.
        observed_factors = np.nan_to_num(
            observed_factors - np.nanmean(observed_factors, axis=1, keepdims=True)
        )
        observed_factors -= observed_factors @ effects.observed_factors @ effects.observed_factors.T
        # An average that the known series explain, but for rounding, adds nothing to them.
        return effects.with_observed_factors(
            observed_factors[observed_factors**2 @ layout.rows_per_period > floors].T
        )


@dataclass(frozen=True)
class AverageOptions:
    """`lags` and `averages`, as they were given."""

    lags: int | str | None
    averages: Any

    def __post_init__(self) -> None:
        if isinstance(self.lags, str):
            one_of("lags", self.lags, ["auto"])
        elif self.lags is not None:
            whole_number("lags", self.lags, 0, ", 'auto' or None")
        if not isinstance(self.averages, bool | np.bool_ | str | list | tuple):
            raise OptionError(
                "averages must be True, False, or a list of more columns to average, as names or "
                f"Series; got a {type(self.averages).__name__}."
            )
        if self.lags is not None and not self._uses_any:
            raise OptionError("lags are those of the averages, and averages=False. Leave one out.")

    def apply(self, source: Source) -> tuple[Source, Averages]:
        """Return the source with entity effects and no rows that lack an average; and those."""
        if source.formula.time_effects:
            fix = "the averages treat period effects as one more factor"
            if not self._uses_any:
                fix = "for them, subtract each period's mean from the data, or use averages=True"
            raise FormulaError(
                "CCE takes no TimeEffects: they would leave every period's averages at zero. "
                f"Remove the term; {fix}."
            )
        source, n_periods = source.with_effects(entity_effects=True), source.table.index.shape[1]
        if not isinstance(self.lags, str | None) and self.lags >= n_periods:
            raise OptionError(f"lags={self.lags} must be below the {n_periods} periods.")
        if self._uses_any and self.lags is None and source.formula.has_lagged_outcome:
            warn(
                "With a lagged outcome, CCE needs lags of the averages too, or it can stay biased "
                "however long the panel is. Pass lags='auto' if it is long. A short panel is "
                "biased either way, and may have no room for them.",
                SpecificationWarning,
            )
        extra = [
            source.by_row(given, "averages").rename(_name(given, position))
            for position, given in enumerate(self._extra, 1)
        ]
        if self.lags is None and not extra:
            return source, Averages(of_sample=self._uses_any)
        given = Averaged.of(source, extra, self.lags)
        cause = Cause("lagged averages" if given.n_lags else "averages")
        return replace(source, unusable={cause: given.lacking}), Averages(self.lags is None, given)

    @property
    def _uses_any(self) -> bool:
        return bool(self.averages) or not isinstance(self.averages, bool | np.bool_)

    @property
    def _extra(self) -> list[Any]:
        if isinstance(self.averages, bool | np.bool_):
            return []
        return [self.averages] if isinstance(self.averages, str) else list(self.averages)


def _name(given: Any, position: int) -> str:
    # A Series keeps its name through arithmetic, so the name may be another variable's.
    return given if isinstance(given, str) else f"series {position}"
