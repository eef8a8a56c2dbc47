"""Refuse the models and samples for which GLS is not valid, and find outcomes that mislead it.

GLS mixes an entity's periods, so it needs strictly exogenous regressors. `check_sample` therefore
refuses a lead or lag of the outcome, whether it is written in the formula or is a column of the
data. It also refuses weights that vary within an entity, and too few entities to estimate Sigma.

GLS gives most weight to the contrasts between periods in which the residuals are smallest. If the
outcome itself is zero in some contrast, as when it was interpolated or carried forward, the weights
drive every coefficient to zero. `describe_suspect_outcome` looks for that.

Shapes: Q regressors and n rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._messages import count, listing, show
from pife._panel_ife.fit import InMemoryFit
from pife._sample.panel import Panel
from pife._sample.regression_data import RegressionData
from pife._typing import Bools, Floats, Ints
from pife.exceptions import DataError, IdentificationError, OptionError

# The smallest number of entities beyond the rank of the basis.
FEWEST_SPARE_ENTITIES = 5

# Copies of the outcome and interpolation are looked for in this many entities at most, and only if
# there are enough rows to compare.
_ENTITIES_COMPARED = 200
_FEWEST_ROWS_COMPARED = 10
_LONGEST_LAG = 12
# Rounding a copy of y to three digits leaves about this share of its variance unexplained.
_UNEXPLAINED_IN_A_COPY = 1e-5
# A copy of y carries y's error, and leaves less than this share of the model's residual variance.
_RESIDUAL_LEFT_BY_A_COPY = 0.1
# With fewer changes in a period, the intervals for a simulated binary outcome under-cover.
_FEWEST_CHANGES = 20
# Three successive values lie on a line if the slope changes by less than this share.
_SLOPE_TOLERANCE = 0.02


def check_sample(ols: InMemoryFit) -> None:
    """Raise an error if GLS is not valid for the model or the sample of a least-squares fit."""
    panel = ols.sample
    _refuse_lagged_outcome(ols)
    _refuse_changing_weights(panel)
    n_entities, rank = int((~ols.has_too_few_rows).sum()), ols.basis_rank
    if n_entities - rank < FEWEST_SPARE_ENTITIES:
        raise IdentificationError(
            f"GLS learns its weights from the entities, and {n_entities:,} are too few beside a "
            f"basis of rank {rank:,}: it needs {FEWEST_SPARE_ENTITIES} more than that. "
            f"{ols.sieve.how_to_shrink.capitalize()}; or use method='ols'."
        )


def describe_suspect_outcome(panel: Panel) -> str | None:
    """Return the text of a warning if the outcome looks rare, carried forward or interpolated."""
    periods = _periods_with_few_changes(panel)
    if len(periods):
        finding = (
            f"changes in fewer than {_FEWEST_CHANGES} entities, and under half of them, in "
            f"{count(len(periods), 'period')} ({listing(panel.spec.periods[periods])}), as a rare "
            "event or a value that was carried forward does"
        )
    elif (share := _share_interpolated(_Subsample.of_longest(panel))) > 1 / 3:
        finding = f"looks interpolated: {share:.0%} of its values lie in line with their neighbours"
    else:
        return None
    return (
        f"The outcome {panel.spec.formula.dependent.name!r} {finding}. GLS can then find "
        "effects near zero, with standard errors that are far too small. Use method='ols', or "
        "only the periods in which the outcome was measured."
    )


def _refuse_lagged_outcome(ols: InMemoryFit) -> None:
    panel = ols.sample
    formula = panel.spec.formula
    copy = None if formula.has_lagged_outcome else find_copy_of_outcome(panel, ols.rows.resid)
    if formula.has_lagged_outcome or copy:
        finding = "the formula has" if copy is None else f"{copy!r} is, in effect, a lead or"
        raise OptionError(
            f"method='gls' needs strictly exogenous regressors, and {finding} a lagged outcome. "
            "Remove it, or use method='ols', or PCIFE with bias_correction='dynamic'."
        )


def _refuse_changing_weights(panel: Panel) -> None:
    layout = panel.layout
    if layout.has_identical_periods or layout.is_unweighted:
        return
    mean = layout.of_entities(layout.entity_weights)
    changes = layout.sum_by_entity(layout.observed & (np.abs(layout.weights - mean) > 1e-9 * mean))
    if changes.any():
        entity = show(panel.spec.entities[int(np.argmax(changes > 0))])
        raise DataError(
            f"method='gls' needs weights that are constant within entity, and those of entity "
            f"{entity} change over time. Use each entity's mean weight, or method='ols'."
        )


def find_copy_of_outcome(panel: Panel, weighted_resid: Floats) -> str | None:
    """Name a regressor that is another period's outcome, up to scale, shift and rounding.

    For each lag s, x_t is compared with y_(t-s), x_(t-s) with y_t, and x_t - x_(t-1) with y_(t-s).
    The last finds a lagged level, where the outcome is the change in that level.

    In a model that fits very well, an exogenous regressor is close to some period's outcome too.
    Only a copy also reproduces the outcome's error, and so fits far better than the whole model,
    whose residuals times the square-root weights are `weighted_resid`.
    """
    subsample = _Subsample.of_longest(panel)
    x, y, layout = subsample.data.exog, subsample.data.endog, panel.layout
    sqrt_weights = layout.flat(np.broadcast_to(layout.sqrt_weights, layout.shape))
    resid = layout.flat(weighted_resid)[subsample.positions] / sqrt_weights[subsample.positions]

    def copies(candidates: Floats, rows: Ints) -> Bools:
        unexplained = _share_unexplained(candidates, y[rows])
        if not (unexplained < _UNEXPLAINED_IN_A_COPY).any():
            return np.zeros(len(candidates), dtype=bool)
        # The share is computed to about 1e-15, which matters if the model fits exactly.
        left = (np.maximum(unexplained, 0) + 1e-14) * y[rows].var()
        has_error = left < _RESIDUAL_LEFT_BY_A_COPY * resid[rows].var()
        return np.asarray((unexplained < _UNEXPLAINED_IN_A_COPY) & has_error)

    for lag in range(1, _LONGEST_LAG + 1):
        t = subsample.rows_with_lags(lag)
        if len(t) < _FEWEST_ROWS_COMPARED:
            return None
        now, before, lagged = (x.take(t - shift, axis=1) for shift in (0, 1, lag))
        is_copy = copies(now, t - lag) | copies(lagged, t) | copies(now - before, t - lag)
        if is_copy.any():
            return panel.names[int(np.argmax(is_copy))]
    return None


def _share_unexplained(x: Floats, y: Floats) -> Floats:
    """Return one less the squared correlation of each row of x (Q, n) with y (n,)."""
    variables = np.vstack([x, y])
    variables -= variables.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(variables, axis=1, keepdims=True)
    variables /= np.where(norms > 0, norms, 1)
    standardised = RegressionData(variables)
    return np.asarray(1 - (standardised.exog @ standardised.endog) ** 2)


def _periods_with_few_changes(panel: Panel) -> Ints:
    """Return the periods in which few entities' outcomes differ from those of the period before."""
    layout = panel.layout
    y = layout.dense(panel.data.endog)
    is_observed = layout.dense(np.broadcast_to(layout.sqrt_weights, layout.shape)) > 0
    is_in_both = is_observed[:, 1:] & is_observed[:, :-1]
    n_changes = np.sum(is_in_both & (y[:, 1:] != y[:, :-1]), axis=0)
    n_in_both = is_in_both.sum(axis=0)
    has_few = (n_changes < _FEWEST_CHANGES) & (2 * n_changes < n_in_both) & (n_in_both >= 5)
    return np.flatnonzero(has_few) + 1


def _share_interpolated(subsample: _Subsample) -> float:
    """Return the share of outcomes that lie on the sloping line between their two neighbours."""
    y, t = subsample.data.endog, subsample.rows_with_lags(2)
    slope_before, slope_after = y[t - 1] - y[t - 2], y[t] - y[t - 1]
    is_on_line = np.abs(slope_after - slope_before) < _SLOPE_TOLERANCE * np.abs(slope_before)
    return float(is_on_line.mean()) if len(t) >= _FEWEST_ROWS_COMPARED else 0.0


@dataclass(frozen=True)
class _Subsample:
    """Some entities' rows, sorted by `entity` and `time` (n,), with their `data` (Q + 1, n).

    `positions` says where each row lies in the layout.
    """

    positions: Ints
    entity: Ints
    time: Ints
    data: RegressionData

    @classmethod
    def of_longest(cls, panel: Panel) -> _Subsample:
        """Take the entities that have the most rows."""
        longest = np.argsort(-panel.layout.rows_per_entity, kind="stable")[:_ENTITIES_COMPARED]
        positions, entity, time = panel.layout.cells(np.sort(longest))
        values = np.array([panel.layout.flat(v)[positions] for v in panel.data.array])
        return cls(positions, entity, time, RegressionData(values))

    def rows_with_lags(self, lag: int) -> Ints:
        """Return the rows whose entity is also observed in each of the `lag` periods before."""
        is_same_entity = self.entity[lag:] == self.entity[:-lag]
        return np.flatnonzero(is_same_entity & (self.time[lag:] - self.time[:-lag] == lag)) + lag
