"""The user's data as one table of named columns with a checked panel index."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._data.columns import as_numbers, blanks_as_missing, factorize
from pife._data.frames import has_row_labels, private_copy
from pife._data.index import PanelIndex, read_index, refuse_swapped_levels
from pife._data.varying import varying_characteristic
from pife._messages import listing, show, suggest
from pife._typing import FrameLike, Ints
from pife.exceptions import DataError


@dataclass(frozen=True)
class Table:
    """The data's columns, with the rows in the user's order, and their panel index.

    Attributes
    ----------
    frame
        The columns.
    index
        The entity and the period of each row of `frame`.
    characteristics
        Further columns with one row per entity, if any were given separately.
    labelled
        Whether the frame's row labels are the user's own. polars and pyarrow have none.
    elsewhere
        Whether the user's rows are on Dask workers. If so, `frame` has one row per entity, and
        stands in for them.
    """

    frame: pd.DataFrame
    index: PanelIndex
    characteristics: pd.DataFrame | None = None
    labelled: bool = True
    on_dask: bool = False

    @property
    def names(self) -> list[Hashable]:
        """The names of all columns and index levels."""
        levels = [name for name in self.frame.index.names if name is not None]
        per_entity = [] if self.characteristics is None else list(self.characteristics)
        return list(dict.fromkeys([*self.frame.columns, *levels, *per_entity]))

    def by_row(self, name: Hashable) -> pd.Series:
        """Return a named column with one value per row."""
        if name in self.frame.columns:
            return blanks_as_missing(unique_column(self.frame, name))
        if name in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(name), self.frame.index)  # type: ignore[arg-type]
        if self.characteristics is not None and name in self.characteristics:
            return self.spread(self.by_entity(name))
        raise DataError(no_such_column(name, self.names))

    def by_entity(self, name: Hashable) -> pd.Series:
        """Return a named column with one value per entity."""
        if self.characteristics is not None and name in self.characteristics:
            return blanks_as_missing(unique_column(self.characteristics, name))
        return self.collapse(self.by_row(name), str(name))

    def spread(self, per_entity: pd.Series) -> pd.Series:
        """Repeat each entity's value over its rows."""
        return take(per_entity, self.index.entity, self.frame.index)

    def collapse(self, column: pd.Series, name: str) -> pd.Series:
        """Reduce a column to one value per entity, skipping missing values; refuse if it varies."""
        rows, clash = representative_rows(column, self.index.entity, len(self.index.entities))
        if clash is None:
            return take(column, rows, self.index.entities)
        entity = self.index.entities[self.index.entity[clash]]
        problem = varies_within_entity(name, entity)
        if representative_rows(column, self.index.time, len(self.index.periods))[1] is None:
            problem += (
                " It is constant within each period, so the index may be (time, entity): "
                "if so, use data.swaplevel()."
            )
        levels = self.index.entities.name, self.index.periods.name
        raise varying_characteristic(problem, name, column, *levels)


def read_table(data: FrameLike, entity: Hashable = None, time: Hashable = None) -> Table:
    """Read a MultiIndex frame, or any frame with its `entity` and `time` columns named."""
    frame = private_copy(data, "data")
    if len(frame) == 0:
        raise DataError("The data have no rows. Check the filter or merge that made them.")
    if entity is None and time is None:
        if not isinstance(frame.index, pd.MultiIndex) or frame.index.nlevels != 2:
            raise DataError(
                "The data need a two-level (entity, time) index, such as "
                "data.set_index(['country', 'year']); or name the two columns with "
                "from_formula(..., entity='country', time='year')."
            )
        refuse_swapped_levels(frame.index)
        return Table(frame, read_multi_index(frame.index))
    require_two_names(entity, time)
    index = read_index(_factorize(frame, entity), _factorize(frame, time))
    return Table(frame, index, labelled=has_row_labels(data))


def require_two_names(entity: object, time: object) -> None:
    """Refuse an `entity` and a `time` that are not the names of two columns."""
    for role, name in [("entity", entity), ("time", time)]:
        if not pd.api.types.is_hashable(name) or isinstance(name, pd.Series):
            raise DataError(
                f"{role}= must be the name of one column, not a {type(name).__name__}. To join "
                "several, make a column with data.groupby([...]).ngroup()."
            )
    if entity is None or time is None or entity == time:
        raise DataError("Give both entity= and time=, as the names of two different columns.")


def take(column: pd.Series, positions: Ints, index: pd.Index) -> pd.Series:
    """Select values by position and label them with `index`; position -1 gives a missing value."""
    return pd.Series(column.array.take(positions, allow_fill=True), index, name=column.name)


def representative_rows(column: pd.Series, group: Ints, n_groups: int) -> tuple[Ints, int | None]:
    """Choose a row to represent each group, and check that the column is constant within groups.

    Return the position of a row with a non-missing value for each group (-1 if there is none),
    and the position of the first row that differs from its group's value (None if none does).
    """
    values = as_numbers(column) if column.dtype.kind in "fb" else None
    if values is None:
        codes = pd.factorize(column)[0]
        values = np.where(codes < 0, np.nan, codes)
    absent = np.isnan(values)
    present = np.flatnonzero(~absent) if absent.any() else np.arange(len(values))
    rows = np.full(n_groups, -1)
    rows[group if len(present) == len(group) else group[present]] = present
    expected = values[rows].take(group)
    differ = np.flatnonzero(values != expected)
    # Values computed row by row can differ in their last digits.
    same = np.isclose(values[differ], expected[differ], rtol=1e-12, atol=0)
    clashes = differ[~same & ~np.isnan(values[differ])]
    return rows, int(clashes[0]) if len(clashes) else None


def varies_within_entity(name: str, entity: Hashable) -> str:
    """Return the message for a column that should be constant within each entity and is not."""
    return f"{name!r} varies within entity {show(entity)}."


def no_such_column(name: Hashable, names: list[Hashable]) -> str:
    """Return the message for a name that is not a column of the data."""
    return (
        f"{show(name)} is not a column of the data.{suggest(name, names)} "
        f"The columns are {listing(names, most=15)}."
    )


def unique_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column of this name, refusing a frame that has several."""
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{column.shape[1]} columns are named {show(name)}; rename or drop one.")
    return column


def read_multi_index(index: pd.Index) -> PanelIndex:
    """Build the panel index from a two-level (entity, time) index."""
    assert isinstance(index, pd.MultiIndex)
    entity, time = ((np.asarray(index.codes[j]), index.levels[j]) for j in range(2))
    return read_index(entity, time)


def _factorize(frame: pd.DataFrame, name: Hashable) -> tuple[Ints, pd.Index]:
    """Return integer codes, and the labels that they stand for, of a column or an index level."""
    column: pd.Series | pd.Index
    if name in frame.columns:
        column = unique_column(frame, name)
    elif name in frame.index.names:
        column = frame.index.get_level_values(name)  # type: ignore[arg-type]
    else:
        raise DataError(no_such_column(name, list(frame.columns)))
    if column.dtype in (np.int64, np.int32):
        # Integers in a narrow range can serve as their own codes, which avoids hashing.
        numbers = column.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < min(len(numbers), 2**31 - 1):
            offsets = np.subtract(
                numbers, low, out=np.empty(len(numbers), np.int32), casting="unsafe"
            )
            return offsets, pd.Index(np.arange(low, high + 1), dtype=numbers.dtype, name=name)
    codes, labels = factorize(column, name)
    return codes.astype(np.int32), pd.Index(labels, name=name)
