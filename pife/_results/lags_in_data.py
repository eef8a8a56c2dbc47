"""Find, from the data, the columns that are lags, leads or differences of other variables.

A column that equals a multiple of another variable's lag or difference is read as that expression.
One that only nearly does, as after rounding or winsorising, is refused with the
spelling to use. So is a set of regressors from which the outcome can be rebuilt in some other way,
as from an error-correction term.

Variables are compared in their changes from one period to the next, since any two persistent
series are close in levels.

Shapes: n rows, from entities chosen at random if the data have many; m variables.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
import pandas as pd

from pife._data.index import PanelIndex
from pife._formula.evaluate import evaluate
from pife._formula.functions import earlier_rows
from pife._formula.parse import Atom
from pife._formula.polynomials import Expression, Polynomial, Underlying
from pife._formula.rows import Rows
from pife._formula.structure import Spelling
from pife._formula.variables import Categorical
from pife._messages import collected_warnings, listing
from pife._panel_ife.dask.scan import DaskSample
from pife._panel_ife.dask.subsample import some_entities
from pife._sample.sample import Sample
from pife._typing import Floats, Ints
from pife.exceptions import FormulaError, PifeError

_ROWS_COMPARED = 5000
_FEWEST_CHANGES = 10
_LONGEST_LAG = 12
_LAGS_REBUILT = 4
# Errors relative to a typical change: those of single precision, and those of rounding.
_EXACT, _CLOSE = 1e-4, 0.05
# A regression is an identity if it leaves less than this share of the model's residual variance.
_IDENTITY = 1e-4


@dataclass(frozen=True)
class _Operator:
    """A lag of a difference: L^lag (1 - L^span)^order."""

    lag: int
    span: int = 1
    order: int = 0

    @property
    def polynomial(self) -> Polynomial:
        weights = [[1], [1, -1], [1, -2, 1]][self.order]
        return {self.lag + j * self.span: Fraction(c) for j, c in enumerate(weights)}

    def spelled(self, code: str) -> str:
        for _ in range(self.order):
            code = _call("diff", code, self.span)
        return _call("lag" if self.lag > 0 else "lead", code, abs(self.lag)) if self.lag else code


def _call(function: str, code: str, k: int) -> str:
    return f"{function}({code})" if k == 1 else f"{function}({code}, {k})"


_LAGS = sorted(range(-_LONGEST_LAG, _LONGEST_LAG + 1), key=abs)
_OPERATORS = [
    *(_Operator(lag, 1, order) for order in (0, 1) for lag in _LAGS),
    *(_Operator(lag, s, 1) for s in range(2, _LONGEST_LAG + 1) for lag in (0, 1, -s)),
    *(_Operator(lag, 1, 2) for lag in (0, 1, -1, -2)),
]


@dataclass(frozen=True)
class _Match:
    """The finding that `target` is `slope` times the `operator` applied to `source`."""

    target: Underlying
    source: Underlying
    operator: _Operator
    slope: float
    is_exact: bool

    @property
    def expression(self) -> Expression:
        expression = Expression.of(self.source).times(self.operator.polynomial)
        return expression.scaled(Fraction(str(self.slope)))


@dataclass(frozen=True)
class Histories:
    """The `values` (n,) of a model's underlying variables, in the rows of the `index`."""

    index: PanelIndex
    values: dict[Underlying, Floats]
    spellings: Mapping[Underlying, Spelling]
    _earlier: dict[int, Ints] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        sample: Sample,
        atoms: Mapping[Atom, Expression],
        spellings: Mapping[Underlying, Spelling],
    ) -> Histories:
        """Evaluate the variables on all periods of some entities, even rows outside the sample."""
        if isinstance(sample, DaskSample):
            source = some_entities(sample.partitions, _ROWS_COMPARED)
        else:
            source = sample.in_memory("long_run").source
        index = source.table.index
        shuffled = np.random.default_rng(0).permutation(index.shape[0])
        n_entities = max(2, _ROWS_COMPARED * index.shape[0] // len(index))
        kept = np.flatnonzero(np.isin(index.entity, shuffled[:n_entities]))
        index = replace(index, entity=index.entity[kept], time=index.time[kept])
        histories, rows = cls(index, {}, spellings), Rows(source.table, source.namespace)
        try:
            histories._lagged(np.zeros(len(index)), 1)
        except PifeError:
            return histories  # These periods have no lags.
        labels: dict[object, int] = {}
        for variable in dict.fromkeys(v for atom in atoms.values() for v in atom.walk()):
            spelling = spellings.get(variable)
            values = None if spelling is None else _evaluate(spelling.code, rows, labels)
            if spelling is not None and values is not None:
                current = histories._lagged(values[kept], -spelling.lag)
                histories.values[variable] = current / float(spelling.scale)
        return histories

    def with_lags_built_by_hand(
        self, atoms: Mapping[Atom, Expression], dependent: Atom
    ) -> dict[Atom, Expression]:
        """Rewrite each variable that is a lag or a difference of another in terms of that other."""
        atoms, outcome = dict(atoms), atoms[dependent].names

        def rank(match: _Match) -> tuple[bool, int, bool, bool, bool]:
            # Of two variables that are shifts of each other, either could stay. The choice affects
            # only the label: the outcome stays, or x beside x_next, or else the unlagged one.
            return (
                not match.is_exact,
                match.operator.order,
                match.target.names <= outcome,
                self.spellings[match.target].code in self.spellings[match.source].code,
                match.operator.lag < 0,
            )

        for match in sorted(self._matches(outcome), key=rank):
            in_use = {variable for atom in atoms.values() for variable in atom.walk()}
            if not {match.target, match.source} <= in_use:
                continue
            replacement = match.expression + self._offset(match)
            rewritten = {
                atom: x.substituted(match.target, replacement) for atom, x in atoms.items()
            }
            # An outcome that a regressor predicts almost perfectly is not a copy of it.
            if _explains_itself(rewritten, dependent) > _explains_itself(atoms, dependent):
                continue
            if not match.is_exact:
                raise self._inexact(match)
            atoms = rewritten
        return atoms

    def refuse_hidden_outcome(
        self, dependent: Expression, regressors: Sequence[Expression], others: Sequence[Expression]
    ) -> None:
        """Refuse if the outcome is an exact function of other periods of the regressors.

        `others` are the `regressors` without the outcome's own lags.
        """
        y = self._evaluate(dependent)
        variables = [
            variable
            for variable in dict.fromkeys(v for x in others for v in x.walk())
            if variable in self.values and not dependent.names <= variable.names
        ]
        if y is None or not variables:
            return
        in_model = [pair for x in regressors for pair in x.dated() if pair[0] in self.values]
        outcomes = [y, self._growth(y), *(self.values[v] for v in dependent.variables)]

        def is_function_of_outcome(variable: Underlying) -> bool:
            x, lags = self.values[variable], {lag for v, lag in in_model if v == variable}
            pairs = [(self._growth(x), y), *((x, outcome) for outcome in outcomes)]
            return any(self._is_monotone(a, lags, b) for a, b in pairs)

        hidden = list(filter(is_function_of_outcome, variables))
        hidden = hidden or self._rebuilding(y, list(dict.fromkeys(in_model)), variables)
        if hidden:
            raise FormulaError(
                "In the data, the outcome can be rebuilt from other periods of "
                f"{listing(self.spellings[variable].code for variable in hidden)}, so a lag of "
                "the outcome is hidden in the regressors. Write it with lag(), as in lag(y) or "
                "lag(y - x) for an error-correction term, or write the effect with delta_method."
            )

    def _lagged(self, values: Floats, lag: int) -> Floats:
        if not lag:
            return values
        if lag not in self._earlier:
            self._earlier[lag] = earlier_rows(self.index, lag)
        return np.append(values, np.nan)[self._earlier[lag]]

    def _change(self, values: Floats) -> Floats:
        return values - self._lagged(values, 1)

    def _growth(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            ratios = values / self._lagged(values, 1)
        return np.where(np.isfinite(ratios), ratios, np.nan)

    def _applied(self, polynomial: Polynomial, values: Floats) -> Floats:
        return np.asarray(sum(float(c) * self._lagged(values, k) for k, c in polynomial.items()))

    def _evaluate(self, expression: Expression) -> Floats | None:
        """Return an expression's values up to a constant, or None if they are not at hand."""
        variables = expression.variables
        if not variables or not all(variable in self.values for variable in variables):
            return None
        parts = [self._applied(expression.polynomials[v], self.values[v]) for v in variables]
        return np.asarray(np.sum(parts, axis=0))

    def _matches(self, outcome: frozenset[str]) -> Iterator[_Match]:
        """For each pair of variables, check the operator that fits best."""
        changes = {v: self._change(x) for v, x in self.values.items() if not self._is_seasonal(x)}
        # The changes of a trend are so smooth that it resembles a lag of any other.
        roughness = {
            v: 1 - _squared_correlations(x[None], self._lagged(x, 1)[None])[0, 0]
            for v, x in changes.items()
            if np.nan_to_num(x).any()
        }
        variables = [variable for variable, share in roughness.items() if share > 1e-6]
        targets = np.array([changes[variable] for variable in variables])
        for source in variables:
            candidates = np.array(
                [self._applied(op.polynomial, changes[source]) for op in _OPERATORS]
            )
            fits = _squared_correlations(targets, candidates).round(10)
            for target, fit in zip(variables, fits, strict=True):
                best = int(np.argmax(fit))
                if fit[best] < 0.05 or target in source.walk():
                    continue
                is_outcome = source.names <= outcome or target.names <= outcome
                slope, is_exact, is_close = _compare(changes[target], candidates[best], is_outcome)
                # Two measures of one thing may well be close in the same period.
                is_close &= best > 0 and not target.names & source.names
                if is_exact or (is_close and min(roughness[target], roughness[source]) > 0.01):
                    yield _Match(target, source, _OPERATORS[best], slope, is_exact)

    def _is_seasonal(self, values: Floats) -> bool:
        """Whether all entities share a few values, as with dummies for periods or seasons.

        Each such variable is a lag of the next, and was not meant as one.
        """
        by_period = pd.Series(values.round(10)).groupby(self.index.time)
        is_common = by_period.nunique().max() <= 1
        return bool(is_common and 2 * by_period.first().nunique() <= by_period.ngroups)

    def _offset(self, match: _Match) -> Expression:
        """Return the constant by which the target differs, which matters in an interaction."""
        target = self.values[match.target]
        source = self._applied(match.operator.polynomial, self.values[match.source])
        if np.nanmax(np.abs(target - match.slope * source)) <= _EXACT * np.nanmax(np.abs(target)):
            return Expression({})
        return Expression.of(Underlying(f"offset of {match.target.key}"))

    def _inexact(self, match: _Match) -> FormulaError:
        target, source = (
            _Operator(-self.spellings[variable].lag).spelled(self.spellings[variable].code)
            for variable in (match.target, match.source)
        )
        spelling = match.operator.spelled(source)
        if abs(match.slope - 1) > 0.01:
            spelling = f"I({match.slope:.3g} * {spelling})"
        return FormulaError(
            f"In the data, {target!r} is nearly {spelling}, but not exactly or not in every row, "
            "as after rounding or winsorising. If that is what it means, write "
            f"{spelling} in its place. Otherwise write the effect with delta_method."
        )

    def _is_monotone(self, x: Floats, lags: set[int], y: Floats) -> bool:
        """Whether the model's `lags` of x rise and fall with another period's y, as a log does."""
        for lag in range(-1, _LAGS_REBUILT + 1):
            earlier = self._lagged(y, lag)
            rows = np.flatnonzero(np.isfinite(x + earlier))
            steps = np.diff(x[rows[np.argsort(earlier[rows])]])
            is_monotone = (steps >= 0).all() or (steps <= 0).all()
            is_continuous = 2 * np.count_nonzero(steps) > max(len(rows), 10 * _FEWEST_CHANGES)
            if is_monotone and is_continuous and -lag not in lags:
                return True
        return False

    def _rebuilding(
        self, y: Floats, in_model: Sequence[tuple[Underlying, int]], variables: Sequence[Underlying]
    ) -> list[Underlying]:
        """Return the variables whose adjacent periods turn the regression into an identity."""
        own = [self._lagged(self.values[variable], lag) for variable, lag in in_model]
        adjacent = [self._lagged(self.values[v], lag) for lag in (-1, 0, 1) for v in variables]
        # A short panel has no room for many lags, and a moving average needs them.
        for n_lags in (1, _LAGS_REBUILT):
            earlier = [self._lagged(y, lag + 1) for lag in range(n_lags)]
            array = np.array([self._change(x) for x in [y, *own, *earlier, *adjacent]])
            array = array[:, np.isfinite(array).all(axis=0)]
            if np.count_nonzero(array[0]) < 2 * len(array) + _FEWEST_CHANGES:
                break
            array -= array.mean(axis=1, keepdims=True)
            array /= np.maximum(np.linalg.norm(array, axis=1, keepdims=True), np.finfo(float).tiny)
            before, _ = _regress(array[0], array[1 : -len(adjacent)])
            after, slopes = _regress(array[0], array[1:])
            if before > 1e-10 and after < _IDENTITY * before:
                sizes = np.abs(slopes[-len(adjacent) :]).reshape(3, -1).max(axis=0)
                return list(itertools.compress(variables, sizes > 0.01 * sizes.max()))
        return []


def _evaluate(code: str, rows: Rows, labels: dict[object, int]) -> Floats | None:
    """Return the values of some code as one column of numbers, or None if it gives no such column.

    Categories are numbered in `labels`, so that all variables give a label the same number.
    """
    try:
        # Building the sample gave the same warnings.
        with collected_warnings():
            (variable,) = evaluate([Atom(code, code)], rows)[0].values()
    except PifeError:
        return None
    if isinstance(variable, Categorical):
        numbers = [labels.setdefault(level, len(labels)) for level in variable.levels]
        return np.array([*numbers, np.nan])[variable.values]
    values = variable.values[:, 0]
    return np.where(np.isfinite(values), values, np.nan) if variable.width == 1 else None


def _explains_itself(atoms: Mapping[Atom, Expression], dependent: Atom) -> bool:
    """Whether the regressors hold all that the dependent variable reads in its latest period."""
    y = atoms[dependent]
    latest = {
        (variable, lag) for variable, lag, _ in y.terms if variable.names and lag == min(y.lags)
    }
    return latest <= {
        (variable, lag)
        for atom, x in atoms.items()
        if atom != dependent
        for variable, lag, _ in x.terms
    }


def _squared_correlations(a: Floats, b: Floats) -> Floats:
    """Compare each row of a with each row of b, where both have values.

    The result is zero if either is constant, or if they have too few changes in common.
    """
    in_a, in_b = np.isfinite(a) * 1.0, np.isfinite(b).T * 1.0
    x, y = np.nan_to_num(a), np.nan_to_num(b).T
    n, sum_x, sum_y = np.maximum(in_a @ in_b, 1), x @ in_b, in_a @ y
    variances = (x**2 @ in_b - sum_x**2 / n) * (in_a @ y**2 - sum_y**2 / n)
    is_usable = (variances > 0) & ((x != 0) @ in_b >= _FEWEST_CHANGES)
    squares = (x @ y - sum_x * sum_y / n) ** 2
    return np.asarray(np.divide(squares, variances, out=np.zeros_like(n), where=is_usable))


def _compare(target: Floats, candidate: Floats, is_outcome: bool) -> tuple[float, bool, bool]:
    """Return the ratio of two series, and whether it holds in all rows or nearly holds in most.

    If one is the outcome, rows in which the target does not change are ignored, which also finds a
    lag that was multiplied by a dummy.
    """
    rows = np.isfinite(target + candidate) & ((target != 0) | (candidate != 0))
    x, y = candidate[rows], target[rows]
    both = (x != 0) & (y != 0)
    if both.sum() < _FEWEST_CHANGES:
        return 0, False, False
    slope = float(np.median(y[both] / x[both]))
    if abs(float(f"{slope:.3g}") - slope) < 1e-6 * abs(slope):
        slope = float(f"{slope:.3g}")
    errors = np.abs(y - slope * x)
    is_exact = (errors <= _EXACT * np.maximum(np.abs(y), np.median(np.abs(y[both])))).all()
    is_close = errors < _CLOSE * np.median(np.abs(y[both] - np.median(y[both])))
    share = is_close[y != 0].mean() if is_outcome else is_close.mean()
    # Variables with few values can agree in most rows by chance.
    is_continuous = len(np.unique(y)) > 2 * _FEWEST_CHANGES
    return slope, bool(is_exact), bool(is_continuous and share > 0.6)


def _regress(y: Floats, x: Floats) -> tuple[float, Floats]:
    """Return the residual sum of squares and the slopes of y (n,) on the rows of x."""
    slopes = np.linalg.lstsq(x.T, y, rcond=1e-10)[0]
    return float(np.sum((y - slopes @ x) ** 2)), slopes
