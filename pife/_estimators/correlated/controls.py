"""The averages that CCE controls for. Shapes: T periods of the sample.

See "CCE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._known.part import KnownPart
from pife._layout.base import Layout
from pife._panel.averaged import Averaged
from pife._typing import Floats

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
        known: KnownPart,
        layout: Layout,
        data: Floats,
        noise: Floats,
        periods: pd.Index,
        left_out: pd.Index | None = None,
    ) -> KnownPart:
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
            return known
        series = np.array(means)
        # Without some entities, a period may have no average. It then takes the others' mean.
        series = np.nan_to_num(series - np.nanmean(series, axis=1, keepdims=True))
        series -= series @ known.series @ known.series.T
        # An average that the known series explain, but for rounding, adds nothing to them.
        return known.with_series(series[series**2 @ layout.rows_per_period > floors].T)
