"""Refuse the models and the samples for which GLS is not valid.

Look in the data for what misleads GLS: a copy of the outcome, or an outcome that hardly moves.

GLS gives most weight to the changes over time in which the residuals are smallest. If the
outcome itself has none there, the weights drive every coefficient to zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._messages import count, listing, show
from pife._panel_ife.fit import InMemoryFit
from pife._sample.panel import Panel
from pife._typing import Floats, Ints
from pife.exceptions import DataError, IdentificationError, OptionError

_FEWEST_SPARE_ENTITIES = 5


def check_sample(start: InMemoryFit) -> None:
    """Check a least-squares fit before GLS takes it further."""
    panel = start.sample
    _refuse_lagged_outcome(panel)
    _refuse_changing_weights(panel)
    n_entities, rank = int((~start.has_too_few_rows).sum()), start.basis_rank
    if n_entities - rank < _FEWEST_SPARE_ENTITIES:
        raise IdentificationError(
            f"GLS learns its weights from the entities, and {n_entities:,} are too few beside a "
            f"basis of rank {rank:,}: it needs {_FEWEST_SPARE_ENTITIES} more than that. Lower "
            "n_basis, or use method='ols'."
        )


def _refuse_lagged_outcome(panel: Panel) -> None:
    formula = panel.spec.formula
    copied = None if formula.has_lagged_outcome else copy_of_outcome(panel)
    if formula.has_lagged_outcome or copied:
        found = "the formula has" if copied is None else f"{copied!r} is, in effect, a lead or"
        raise OptionError(
            f"method='gls' needs strictly exogenous regressors, and {found} a lagged outcome. "
            "Remove it, or use method='ols', or PCIFE with bias_correction='dynamic'."
        )


def _refuse_changing_weights(panel: Panel) -> None:
    layout = panel.layout
    if layout.has_identical_periods or layout.is_unweighted:
        return
    own = layout.of_entities(layout.entity_weights)
    changes = layout.sum_by_entity(layout.observed & (np.abs(layout.weights - own) > 1e-9 * own))
    if changes.any():
        entity = show(panel.spec.entities[int(np.argmax(changes > 0))])
        raise DataError(
            f"method='gls' needs weights that are constant within entity, and those of {entity} "
            "change over time. Use each entity's mean weight, or method='ols'."
        )


_LONGEST_LAG, _ENTITIES_COMPARED = 12, 200
# Rounding to three digits leaves about this share of a copy's variance unexplained.
_COPY = 1e-5
# With fewer events in a period, a simulated binary outcome's intervals under-cover.
_FEWEST_MOVERS = 20
# A path is straight where its slope changes by less than this share.
_STRAIGHT = 0.02


@dataclass(frozen=True)
class _Rows:
    """Some entities' rows in order: their entities and periods (n,), and the variables (k, n)."""

    entity: Ints
    time: Ints
    values: Floats

    @classmethod
    def of_longest(cls, panel: Panel) -> _Rows:
        longest = np.argsort(-panel.layout.rows_per_entity, kind="stable")[:_ENTITIES_COMPARED]
        positions, entity, time = panel.layout.cells(np.sort(longest))
        return cls(
            entity, time, np.array([panel.layout.flat(v)[positions] for v in panel.data.array])
        )

    def later(self, lag: int) -> Ints:
        """Find the rows whose entity also has each of the `lag` periods before."""
        same = self.entity[lag:] == self.entity[:-lag]
        return np.flatnonzero(same & (self.time[lag:] - self.time[:-lag] == lag)) + lag


def copy_of_outcome(panel: Panel) -> str | None:
    """Name a regressor that is another period's outcome, or the level of which y is the change."""
    rows = _Rows.of_longest(panel)
    x, y = rows.values[:-1], rows.values[-1]
    for lag in range(1, _LONGEST_LAG + 1):
        now = rows.later(lag)
        if len(now) < 10:
            return None
        unexplained = np.minimum.reduce(
            [
                _unexplained(x[:, now], y[now - lag]),
                _unexplained(x[:, now - lag], y[now]),
                _unexplained(x[:, now] - x[:, now - 1], y[now - lag]),
            ]
        )
        # Where levels differ widely, a regressor can be as close to the outcome of any period.
        copies = unexplained < np.minimum(_COPY, 1e-3 * _unexplained(x[:, now], y[now]) - 1e-14)
        if copies.any():
            return panel.names[int(np.argmax(copies))]
    return None


def doubt_of_outcome(panel: Panel) -> str | None:
    """Describe an outcome that is interpolated, carried forward or rare."""
    stale = _stale_periods(panel)
    if len(stale):
        found = (
            f"changes in fewer than {_FEWEST_MOVERS} entities, and under half of them, in "
            f"{count(len(stale), 'period')} ({listing(panel.spec.periods[stale])}), as a rare "
            "event or a value that was carried forward does"
        )
    elif (share := _straight_share(_Rows.of_longest(panel))) > 1 / 3:
        found = f"looks interpolated: {share:.0%} of its values lie in line with their neighbours"
    else:
        return None
    return (
        f"The outcome {found}. GLS can then find effects near zero, with standard errors that are "
        "far too small. Use method='ols', or only the periods in which the outcome was measured."
    )


def _unexplained(x: Floats, y: Floats) -> Floats:
    """Return one less the squared correlation of each of x (Q, n) with y (n,)."""
    both = np.vstack([x, y])
    both -= both.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(both, axis=1, keepdims=True)
    both /= np.where(lengths > 0, lengths, 1)
    return np.asarray(1 - (both[:-1] @ both[-1]) ** 2)


def _stale_periods(panel: Panel) -> Ints:
    layout = panel.layout
    y = layout.dense(panel.data.endog)
    seen = layout.dense(np.broadcast_to(layout.sqrt_weights, layout.shape)) > 0
    paired = seen[:, 1:] & seen[:, :-1]
    movers = np.sum(paired & (y[:, 1:] != y[:, :-1]), axis=0)
    n_paired = paired.sum(axis=0)
    few = (movers < _FEWEST_MOVERS) & (2 * movers < n_paired) & (n_paired >= 5)
    return np.flatnonzero(few) + 1


def _straight_share(rows: _Rows) -> float:
    y, now = rows.values[-1], rows.later(2)
    before, after = y[now - 1] - y[now - 2], y[now] - y[now - 1]
    straight = np.abs(after - before) < _STRAIGHT * np.abs(before)
    return float(straight.mean()) if len(now) >= 10 else 0.0
