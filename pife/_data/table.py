"""A user's data as one table of named columns on a checked panel index."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pife._data.columns import as_numbers
from pife._data.index import PanelIndex, plain_labels, read_index, refuse_swapped_levels
from pife._messages import count, listing, show, suggest
from pife._typing import FrameLike, Ints
from pife.exceptions import DataError

# From pandas 3, a shallow copy is safe from later edits to the original.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True)
class Table:
    """Rows in the user's order, and optionally columns with one row per entity."""

    frame: pd.DataFrame
    index: PanelIndex
    characteristics: pd.DataFrame | None = None

    @property
    def names(self) -> list[Hashable]:
        """The names of all columns and index levels."""
        levels = [name for name in self.frame.index.names if name is not None]
        per_entity = [] if self.characteristics is None else list(self.characteristics)
        return list(dict.fromkeys([*self.frame.columns, *levels, *per_entity]))

    def by_row(self, name: Hashable) -> pd.Series:
        """Return a named column with one value per row."""
        if name in self.frame.columns:
            return _only_column(self.frame, name)
        if name in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(name), self.frame.index)  # type: ignore[arg-type]
        if self.characteristics is not None and name in self.characteristics:
            return self.spread(_only_column(self.characteristics, name))
        raise DataError(no_such_column(name, self.names))

    def by_entity(self, name: Hashable) -> pd.Series:
        """Return a named column with one value per entity."""
        if self.characteristics is not None and name in self.characteristics:
            return _only_column(self.characteristics, name)
        return self.collapse(self.by_row(name), str(name))

    def spread(self, per_entity: pd.Series) -> pd.Series:
        """Repeat each entity's value over its rows."""
        return take(per_entity, self.index.entity, self.frame.index)

    def collapse(self, column: pd.Series, name: str) -> pd.Series:
        """Return each entity's one value, from whichever of its rows give it."""
        rows, clash = representative_rows(column, self.index.entity, len(self.index.entities))
        if clash is None:
            return take(column, rows, self.index.entities)
        entity = self.index.entities[self.index.entity[clash]]
        mend = f"Make it one value per entity: loadings(~ entity_mean({name})) or initial({name})."
        if representative_rows(column, self.index.time, len(self.index.periods))[1] is None:
            mend = (
                "It is constant within each period, so the index may be (time, entity): "
                f"if so, use data.swaplevel(). {mend}"
            )
        raise DataError(f"The characteristic {varies_within_entity(name, entity)} {mend}")

    def align(self, values: FrameLike, role: str) -> pd.Series:
        """Return one value per row from a column name, an array or a labelled column."""
        if isinstance(values, str):
            return self.by_row(values)
        if np.ndim(values) == 1 and not isinstance(values, pd.Series):
            if len(values) != len(self.index):
                raise DataError(
                    f"{role} has {len(values):,} values for {len(self.index):,} rows. Give "
                    "one per row, or a Series indexed by entity."
                )
            return pd.Series(np.asarray(values), self.frame.index)
        frame = to_pandas(values, role)
        if frame.shape[1] != 1:
            raise DataError(f"{role} must be one column, not {frame.shape[1]}.")
        return take(frame.iloc[:, 0], self._positions_in(frame.index, role), self.frame.index)

    def _positions_in(self, labels: pd.Index, role: str) -> Ints:
        rows, entities = self.frame.index, self.index.entities
        if labels.equals(rows):
            return np.arange(len(rows))
        if isinstance(labels, pd.MultiIndex) and labels.nlevels == 2:
            if list(labels.names) == [self.index.periods.name, entities.name] != [None, None]:
                labels = labels.swaplevel()
            found = _read_multi_index(labels).find(self.index)
        elif rows.nlevels > 1 or labels.dtype.kind not in "iu" or labels.name == entities.name:
            found = _entity_positions(labels, entities, role)[self.index.entity]
        elif labels.is_unique and rows.is_unique and rows.isin(labels).all():
            found = labels.get_indexer(rows)
        else:
            # Integers beside a flat frame could number its rows or its entities.
            found = np.array([-1])
        if (found < 0).all():
            raise DataError(
                f"The index of {role} does not match the data. Index it by (entity, time) "
                f"or by {show(entities.name)}, or make it a column and pass its name."
            )
        return found

    def with_characteristics(self, characteristics: FrameLike, role: str) -> Table:
        """Attach a frame with one row per entity, or one per observation."""
        frame = to_pandas(characteristics, role).copy(deep=not _COPY_ON_WRITE)
        entities = self.index.entities
        if frame.index.nlevels == 2:
            given = read_table(frame)
            frame = pd.DataFrame({name: given.by_entity(name) for name in frame.columns})
        elif entities.name in frame.columns and frame.index.name != entities.name:
            frame = frame.set_index(entities.name)
        found = _entity_positions(frame.index, entities, role)
        if (found < 0).all():
            raise DataError(
                f"No label in the index of {role} ({listing(frame.index, most=3)}) is an "
                f"entity of the data ({listing(entities, most=3)}). Index it by entity."
            )
        columns = {name: take(_only_column(frame, name), found, entities) for name in frame}
        return replace(self, characteristics=pd.DataFrame(columns, index=entities))


def read_table(data: FrameLike, entity: Hashable = None, time: Hashable = None) -> Table:
    """Read a MultiIndex frame, or any frame with its `entity` and `time` columns named."""
    frame = to_pandas(data, "data").copy(deep=not _COPY_ON_WRITE)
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
        return Table(frame, _read_multi_index(frame.index))
    if entity is None or time is None or entity == time:
        raise DataError("Give both entity= and time=, as the names of two different columns.")
    return Table(frame, read_index(_factorize(frame, entity), _factorize(frame, time)))


def join_tables(left: Table, right: Table) -> Table:
    """Put two tables' columns side by side, keeping every row of either."""
    shared = left.frame.columns.intersection(right.frame.columns)
    if len(shared):
        raise DataError(f"{listing(shared)} is in both dependent and exog; remove it from exog.")
    if left.frame.index.equals(right.frame.index):
        return Table(pd.concat([left.frame, right.frame], axis=1), left.index)
    if (left.index.find(right.index) < 0).all():
        raise DataError(
            f"dependent and exog share no row: one has {left.index.describe(0)} and the "
            f"other {right.index.describe(0)}. Give both the same (entity, time) index."
        )
    frames = [table.frame.set_axis(table.index.labels()) for table in (left, right)]
    return read_table(pd.concat(frames, axis=1, sort=False))


def is_dask(data: FrameLike) -> bool:
    """Tell a Dask collection without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def to_pandas(data: FrameLike, role: str) -> pd.DataFrame:
    """Convert any supported container to a DataFrame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame(role if data.name is None else data.name)
    library = type(data).__module__.partition(".")[0]
    if library == "linearmodels" and hasattr(data, "dataframe"):
        # PanelData pads an unbalanced panel with empty rows, which are not the user's.
        return pd.DataFrame(data.dataframe.dropna(how="all"))
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library in {"polars", "pyarrow"} and hasattr(data, "to_pandas"):
        return to_pandas(data.to_pandas(), role)
    if is_dask(data):
        raise DataError(
            f"{role} is a Dask collection, which only PanelIFE.from_formula takes, as its data. "
            "Call .compute() on it."
        )
    raise DataError(
        f"{role} is a {library} {type(data).__name__}. Pass a pandas, polars or pyarrow "
        "frame, or a linearmodels PanelData."
    )


def take(column: pd.Series, positions: Ints, index: pd.Index) -> pd.Series:
    """Pick values by position, with -1 for a missing value."""
    return pd.Series(column.array.take(positions, allow_fill=True), index, name=column.name)


def representative_rows(column: pd.Series, group: Ints, n_groups: int) -> tuple[Ints, int | None]:
    """Return a row with a value for each group (-1 if none), and one that disagrees."""
    values = as_numbers(column) if column.dtype.kind in "fb" else None
    if values is None:
        codes = pd.factorize(column)[0]
        values = np.where(codes < 0, np.nan, codes)
    present = np.flatnonzero(~np.isnan(values))
    rows = np.full(n_groups, -1)
    rows[group if len(present) == len(group) else group[present]] = present
    expected = values[rows][group]
    differ = np.flatnonzero(values != expected)
    # Values computed row by row can differ in their last digits.
    same = np.isclose(values[differ], expected[differ], rtol=1e-12, atol=0)
    clashes = differ[~same & ~np.isnan(values[differ])]
    return rows, int(clashes[0]) if len(clashes) else None


def varies_within_entity(name: str, entity: Hashable) -> str:
    """Word the fault of a column that should have one value per entity."""
    return f"{name!r} varies within entity {show(entity)}."


def no_such_column(name: Hashable, names: list[Hashable]) -> str:
    """Word the error for a name that the data lack."""
    return (
        f"{show(name)} is not a column of the data.{suggest(name, names)} "
        f"The columns are {listing(names, most=15)}."
    )


def _only_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{column.shape[1]} columns are named {show(name)}; rename or drop one.")
    return column


def _entity_positions(labels: pd.Index, entities: pd.Index, role: str) -> Ints:
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise DataError(
            f"{role} must have one row per entity, but repeats "
            f"{count(len(repeated), 'label')}: {listing(repeated)}. Drop the duplicates."
        )
    return plain_labels(labels).get_indexer(entities)


def _read_multi_index(index: pd.MultiIndex) -> PanelIndex:
    entity, time = ((np.asarray(index.codes[j]), index.levels[j]) for j in range(2))
    return read_index(entity, time)


def _factorize(frame: pd.DataFrame, name: Hashable) -> tuple[Ints, pd.Index]:
    column: pd.Series | pd.Index
    if name in frame.columns:
        column = _only_column(frame, name)
    elif name in frame.index.names:
        column = frame.index.get_level_values(name)  # type: ignore[arg-type]
    else:
        raise DataError(no_such_column(name, list(frame.columns)))
    if column.dtype in (np.int64, np.int32):
        # Numbers in a narrow range are their own codes, which spares the hashing.
        numbers = column.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < min(len(numbers), 2**31 - 1):
            offsets = np.subtract(
                numbers, low, out=np.empty(len(numbers), np.int32), casting="unsafe"
            )
            return offsets, pd.Index(np.arange(low, high + 1), dtype=numbers.dtype, name=name)
    codes, labels = pd.factorize(column)
    return codes.astype(np.int32), pd.Index(labels, name=name)
