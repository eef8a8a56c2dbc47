"""The estimation sample as arrays on an entity-by-period grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pife._data.index import PanelIndex
from pife._formula.coding import Column
from pife._formula.environment import Namespace
from pife._formula.learned import Learned
from pife._formula.parse import Factor, Formula
from pife._formula.variables import Variable
from pife._panel.footprint import Footprint
from pife._typing import Bools, Floats, Ints
from pife.exceptions import OptionError


@dataclass(frozen=True)
class Recipe:
    """All that is needed to make the same columns from new data."""

    formula: Formula
    namespace: Namespace
    learned: Learned
    columns: tuple[Column, ...]
    # The regressors' factors without their rows: kinds, widths and levels.
    templates: dict[Factor, Variable]
    # The characteristics, with a row for each entity of the sample.
    characteristics: dict[Factor, Variable]
    entities: pd.Index
    periods: pd.Index
    # Every row given, dropped ones too: lags in new data keep to its clock.
    given: PanelIndex


@dataclass(frozen=True)
class Sample:
    """What is known of a sample even when its rows are not in memory."""

    recipe: Recipe
    nobs: int
    n_dropped: int
    weighted: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.recipe.entities), len(self.recipe.periods)

    @property
    def balanced(self) -> bool:
        return self.nobs == math.prod(self.shape)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.recipe.columns]

    def in_memory(self, purpose: str) -> Panel:
        """Return the rows, or refuse `purpose` if they are spread over a cluster."""
        if isinstance(self, Panel):
            return self
        raise not_on_dask(purpose)


def not_on_dask(what: str, mend: str = "If they fit there, pass data.compute().") -> OptionError:
    """Word the refusal of something that needs all rows in one place."""
    return OptionError(
        f"{what} is not available on a Dask frame, as it needs the rows in memory. {mend}"
    )


@dataclass(frozen=True)
class Panel(Sample):
    """N entities, T periods and Q regressors, checked and with no missing value.

    Attributes
    ----------
    data : (Q + 1, N, T)
        The regressors and then the dependent variable; zero in empty cells.
    root_weights : (N, T) or (N, 1)
        Square roots of weights whose mean is one; zero in empty cells. It has one
        column exactly when the panel is balanced and no weight changes over time.
    rows : (rows given,)
        Which of the user's rows are in the sample.
    rounding : (Q + 1,)
        The sum of squares in each of `data` that single precision may have caused.
    """

    data: Floats
    root_weights: Floats
    index: PanelIndex
    rows: Bools
    rounding: Floats
    footprint: Footprint

    @property
    def observed(self) -> Bools:
        """Which cells hold a row, shape (N, T)."""
        return np.broadcast_to(self.root_weights > 0, self.index.shape)

    @property
    def weights(self) -> Floats:
        """The weights, shape (N, T)."""
        return np.broadcast_to(self.root_weights**2, self.shape)

    @property
    def entity_weights(self) -> Floats:
        """Each entity's mean weight over its own periods, shape (N,)."""
        return np.asarray(self.weights.sum(axis=1) / self.observed.sum(axis=1))

    def by_row(self, grid: Floats) -> Floats:
        """Read an (N, T) or (N, 1) array back into the user's row order."""
        return np.broadcast_to(grid, self.shape)[self.index.entity, self.index.time]

    def keep_regressors(self, kept: Sequence[int]) -> Panel:
        """Return the panel with only some regressors."""
        recipe = replace(self.recipe, columns=tuple(self.recipe.columns[j] for j in kept))
        columns = [*kept, -1]
        return replace(
            self, data=self.data[columns], rounding=self.rounding[columns], recipe=recipe
        )

    def entity_codes(self, column: pd.Series) -> Ints:
        """Return a code for each entity's label in a column that is constant within entity."""
        codes = np.empty(len(self.index.entities), dtype=np.intp)
        codes[self.index.entity] = pd.factorize(column[self.rows])[0]
        # Renumber in the entities' order, so that the rows' order does not matter.
        return pd.factorize(codes)[0]
