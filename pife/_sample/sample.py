"""The estimation sample, and its rows as arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pife._data.index import PanelIndex
from pife._layout.base import Layout
from pife._sample.memory_estimate import MemoryEstimate
from pife._sample.specification import ModelSpec
from pife._typing import Bools, Floats, Ints
from pife.exceptions import OptionError

_COMPUTE = "If they fit there, pass data.compute()."


@dataclass(frozen=True)
class Sample:
    """What is known of a sample even when its rows are not in memory."""

    spec: ModelSpec
    nobs: int
    n_dropped: int
    weighted: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.spec.entities), len(self.spec.periods)

    @property
    def balanced(self) -> bool:
        return self.nobs == math.prod(self.shape)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.spec.columns]

    def in_memory(self, purpose: str, fix: str = _COMPUTE) -> Panel:
        """Return the rows, or refuse `purpose`. All that needs the rows asks for them here."""
        if isinstance(self, Panel):
            return self
        raise not_on_dask(purpose, fix)

    def keep_regressors(self, kept: Sequence[int]) -> Self:
        """Return the sample with only some regressors."""
        columns = tuple(self.spec.columns[j] for j in kept)
        return replace(self, spec=replace(self.spec, columns=columns))


def not_on_dask(what: str, fix: str = _COMPUTE) -> OptionError:
    """Word the refusal of something that needs all rows in one place."""
    return OptionError(
        f"{what} is not available on a Dask frame, as it needs the rows in memory. {fix}"
    )


@dataclass(frozen=True)
class Panel(Sample):
    """N entities, T periods and Q regressors, checked and with no missing value.

    Attributes
    ----------
    data : (Q + 1, *layout.shape)
        The regressors and then the dependent variable.
    layout
        Its weights have a mean of one.
    positions
        Where each of the sample's rows, in the user's order, lies in the layout.
    frame, rows
        The user's data, and which of their rows are in the sample.
    rounding : (Q + 1,)
        The sum of squares in each of `data` that single precision may have caused.
    """

    data: Floats
    layout: Layout
    positions: slice | Ints
    index: PanelIndex
    frame: pd.DataFrame
    rows: Bools
    rounding: Floats
    memory: MemoryEstimate

    def by_row(self, values: Floats) -> Floats:
        """Read values back into the user's row order."""
        return self.layout.flat(values)[self.positions]

    def keep_regressors(self, kept: Sequence[int]) -> Self:
        if len(kept) == len(self.names):
            return self
        columns = [*kept, -1]
        panel = super().keep_regressors(kept)
        return replace(panel, data=self.data[columns], rounding=self.rounding[columns])

    def entity_codes(self, column: pd.Series) -> Ints:
        """Return a code for each entity's label in a column that is constant within entity."""
        codes = np.empty(len(self.index.entities), dtype=np.intp)
        codes[self.index.entity] = pd.factorize(column[self.rows])[0]
        # Renumber in the entities' order, so that the rows' order does not matter.
        return pd.factorize(codes)[0]
