"""Match values that are given beside the data to its rows or entities.

pandas numbers the rows of any frame, and entities are often numbered too. So numbers are
taken for entities only where they cannot be row numbers, or another column's values.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pife._data.columns import with_missing_values
from pife._data.frames import has_row_labels, is_dask, own_copy, to_pandas
from pife._data.labels import plain_labels, positions_among
from pife._data.table import Table, only_column, read_multi_index, read_table, take
from pife._messages import count, listing, show, warn
from pife._typing import FrameLike, Ints
from pife.exceptions import DataError, SpecificationWarning

# What reset_index, read_csv, Stata and polars call row numbers once they are a column.
_NAMES_OF_ROW_NUMBERS = {"none", "", "index", "level_0", "unnamed: 0", "_n", "row", "row_nr"}


def by_row(table: Table, values: FrameLike, role: str) -> pd.Series:
    """Return one value per row from a column's name, an array or a labelled column."""
    if isinstance(values, str):
        return table.by_row(values)
    if isinstance(values, dict):
        raise DataError(
            f"{role} is a dict. Make it a Series by entity: "
            f"pd.Series({role}).rename_axis({table.index.entities.name!r})."
        )
    if isinstance(
        values, list | tuple | range | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
    ):
        return _in_order(table, values, role)
    frame = to_pandas(values, role) if is_dask(values) or not _is_array(values) else None
    if frame is None:
        return _in_order(table, np.asarray(values), role)
    if frame.shape[1] != 1:
        raise DataError(f"{role} must be one column, not {frame.shape[1]}.")
    column = frame.iloc[:, 0]
    if not has_row_labels(values):
        return _in_order(table, column.array, role)
    positions = _row_positions(table, column, role)
    return with_missing_values(take(column, positions, table.frame.index))


def by_entity(table: Table, values: FrameLike, role: str) -> pd.Series:
    """Return one value per entity, from values by row or by entity."""
    entities = table.index.entities
    if table.elsewhere or len(values) == len(entities) != len(table.index):
        if not isinstance(values, pd.Series):
            _require_sorted_entities(table, role)
            return with_missing_values(pd.Series(values, entities))
        if values.index.nlevels == 1:
            positions = _entity_positions(table, values.to_frame(), role)
            return with_missing_values(take(values, positions, entities))
    return table.collapse(by_row(table, values, role), role.strip("'"))


def with_characteristics(table: Table, characteristics: FrameLike, role: str) -> Table:
    """Attach a frame with one row per entity, or one per observation."""
    frame, entities = own_copy(characteristics, role), table.index.entities
    if frame.index.nlevels == 2:
        given = read_table(frame.set_axis(_entity_first(table, frame.index)))
        frame = pd.DataFrame({name: given.by_entity(name) for name in frame.columns})
    elif entities.name in frame.columns and frame.index.name != entities.name:
        frame = frame.set_index(pd.Index(only_column(frame, entities.name)))
        frame = frame.drop(columns=entities.name)
    found = _entity_positions(table, frame, role)
    columns = {name: take(only_column(frame, name), found, entities) for name in frame}
    return replace(table, characteristics=pd.DataFrame(columns, index=entities))


def join_tables(left: Table, right: Table) -> Table:
    """Put two tables' columns side by side, keeping every row of either."""
    shared = left.frame.columns.intersection(right.frame.columns)
    if len(shared):
        raise DataError(f"{listing(shared)} is in both dependent and exog; remove it from exog.")
    right = read_table(right.frame.set_axis(_entity_first(left, right.frame.index)))
    if left.frame.index.equals(right.frame.index):
        return Table(pd.concat([left.frame, right.frame], axis=1), left.index)
    if (right.index.find(left.index, "exog") < 0).all():
        raise DataError(
            f"dependent and exog share no row: one has {left.index.describe(0)} and the "
            f"other {right.index.describe(0)}. Give both the same (entity, time) index."
        )
    frames = [table.frame.set_axis(table.index.labels()) for table in (left, right)]
    return read_table(pd.concat(frames, axis=1, sort=False))


def refuse_reordered(table: Table, given: FrameLike, aligned: pd.Series, role: str) -> None:
    """Refuse a column of the data that was taken before their rows were sorted and renumbered."""
    if not isinstance(given, pd.Series) or given.name not in table.frame.columns:
        return
    own = table.by_row(given.name)
    if own.equals(aligned):
        return
    one, other = (pd.util.hash_pandas_object(c, index=False).to_numpy() for c in (own, aligned))
    if not np.array_equal(one, other) and np.array_equal(np.sort(one), np.sort(other)):
        raise DataError(
            f"{role} holds the values of the column {show(given.name)} in another order, as if "
            f"it was taken before the rows were sorted. Use that column by its name; or, if "
            "that order is meant, give the Series another name."
        )


def _is_array(values: FrameLike) -> bool:
    return getattr(values, "ndim", None) == 1 and not isinstance(values, pd.Series)


def _in_order(table: Table, values: FrameLike, role: str) -> pd.Series:
    if getattr(values, "ndim", 1) != 1:
        raise DataError(f"{role} must be one column, not an array of shape {values.shape}.")
    if len(values) != len(table.index):
        raise DataError(
            f"{role} has {len(values):,} values for {len(table.index):,} rows. Give "
            "one per row, or a Series indexed by entity."
        )
    return with_missing_values(pd.Series(values, table.frame.index, copy=True))


def _require_sorted_entities(table: Table, role: str) -> None:
    """Refuse an array by entity where it could follow the rows' order or the labels'."""
    if not _entities_appear_sorted(table):
        raise DataError(
            f"{role} has one value per entity and no labels, and the data's entities are not in "
            f"sorted order. Make it a Series indexed by {show(table.index.entities.name)}."
        )


def _entities_appear_sorted(table: Table) -> bool:
    return bool((np.diff(pd.unique(table.index.entity)) > 0).all())


def _row_positions(table: Table, column: pd.Series, role: str) -> Ints:
    """Return the position in `column` of each of the table's rows; -1 if it is absent."""
    labels, rows, index = column.index, table.frame.index, table.index
    keyed = labels.name is not None and labels.name in (index.entities.name, index.periods.name)
    if labels.equals(rows) and not (keyed and labels.is_unique):
        return np.arange(len(rows))
    named_like_rows = list(labels.names) == list(rows.names) and labels.nlevels == rows.nlevels
    if named_like_rows and not keyed and _is_among(table, column):
        return labels.get_indexer(rows)
    if keyed and labels.name == index.periods.name and labels.is_unique:
        return positions_among(labels, index.periods, role)[index.time]
    if labels.nlevels == 2:
        return _cell_positions(table, labels, role)
    unnamed_numbers = labels.dtype.kind in "iu" and labels.name is None
    if labels.nlevels > 2 or (unnamed_numbers and rows.nlevels == 1):
        raise _no_match(table, role)
    return _entity_positions(table, column.to_frame(), role)[index.entity]


def _is_among(table: Table, column: pd.Series) -> bool:
    """Whether the table's rows are surely among the column's, under the same labels."""
    labels, rows = column.index, table.frame.index
    if not (table.labelled and labels.is_unique and rows.is_unique and rows.isin(labels).all()):
        return False
    if len(labels) == len(rows) or not rows.equals(pd.RangeIndex(len(rows))):
        return True
    # These may be the column's first rows, or any that were picked and then numbered anew.
    known = column.name in table.frame.columns
    return known and table.by_row(column.name).equals(column.reindex(rows))


def _cell_positions(table: Table, labels: pd.Index, role: str) -> Ints:
    index, given = table.index, read_multi_index(_entity_first(table, labels))
    found = given.find(index, role)
    for level, own in [(given.entities, index.entities), (given.periods, index.periods)]:
        _refuse_other_column(table, level, own, role)
    named_alike = (given.entities.name, given.periods.name) == (
        index.entities.name,
        index.periods.name,
    )
    n_found = np.count_nonzero(found >= 0)
    if n_found == 0 or not (named_alike or n_found in {len(index), len(given)}):
        raise _no_match(table, role)
    return found


def _entity_first(table: Table, labels: pd.Index) -> pd.Index:
    """Swap two levels whose names show them to be (time, entity)."""
    first, second = labels.names
    entity, time = table.index.entities.name, table.index.periods.name
    swapped = (first is not None and first == time) or (second is not None and second == entity)
    return labels.swaplevel() if swapped and isinstance(labels, pd.MultiIndex) else labels


def _entity_positions(table: Table, frame: pd.DataFrame, role: str) -> Ints:
    """Return the row of `frame` that belongs to each entity; -1 if it has none."""
    labels, entities = plain_labels(frame.index), table.index.entities
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise DataError(
            f"{role} must have one row per entity, but repeats "
            f"{count(len(repeated), 'label')}: {listing(repeated)}. Drop the duplicates."
        )
    _refuse_other_column(table, labels, entities, role)
    found = positions_among(labels, entities, role)
    named_alike = labels.name is not None and str(labels.name).lower() == str(entities.name).lower()
    if not named_alike and (labels.dtype.kind in "iuf" or (found < 0).all()):
        _require_entity_numbers(table, frame, found, role)
    if (found < 0).all():
        raise DataError(
            f"No label in the index of {role} ({listing(labels, most=3)}) is an "
            f"entity of the data ({listing(entities, most=3)}). Index it by entity."
        )
    return found


def _refuse_other_column(table: Table, labels: pd.Index, own: pd.Index, role: str) -> None:
    """Refuse an index that is named after a column, unless `own` labels suit it better."""
    if labels.name is None or labels.name == own.name or labels.name not in table.names:
        return
    column = table.by_row(labels.name)
    codes = table.index.entity if own is table.index.entities else table.index.time
    same_as_own = column.tolist() == own[codes].tolist()
    if not same_as_own and column.isin(labels).any():
        raise DataError(
            f"{role} is indexed by {show(labels.name)}, and not by {show(own.name)}. Merge it "
            f"into the data on {show(labels.name)}, and use the new column."
        )


def _require_entity_numbers(table: Table, frame: pd.DataFrame, found: Ints, role: str) -> None:
    """Refuse numbers that are not named as entities, unless no other reading is likely."""
    labels, entities = frame.index, table.index.entities
    key = _key_column(frame, entities) if frame.shape[1] > 1 else None
    if key is not None:
        if np.array_equal(plain_labels(pd.Index(frame[key])).get_indexer(entities), found):
            return
        raise DataError(
            f"The index of {role} does not hold the entities, but its column {show(key)} seems "
            f"to. If so, use .rename(columns={{{show(key)}: {show(entities.name)}}}); if the "
            f"index is right, name it with .rename_axis({show(entities.name)})."
        )
    if labels.dtype.kind not in "iuf":
        return
    counts_rows = str(labels.name).lower() in _NAMES_OF_ROW_NUMBERS and labels.dtype.kind != "f"
    from_zero = counts_rows and labels.min() == 0
    matched = np.count_nonzero(found >= 0)
    if matched == len(entities) == len(labels):
        if not from_zero:
            return
        # Row numbers and entities are both 0, 1, 2, ..., so the order must settle it.
        likely = _entities_appear_sorted(table) or not labels.is_monotonic_increasing
    elif counts_rows:
        fewer_than_rows = len(labels) < len(table.index)
        likely = matched == len(entities) and not from_zero and fewer_than_rows
    else:
        likely = matched in {len(entities), len(labels)}
    if not likely:
        raise _no_match(table, role)
    warn(
        f"The numbers in the index of {role} are taken to be the entities' labels. If they are "
        f"not, the results are wrong. To confirm it, give that index and the data's entities "
        f"the same name: .rename_axis({show(entities.name or 'entity')}).",
        SpecificationWarning,
    )


def _key_column(frame: pd.DataFrame, entities: pd.Index) -> object:
    """Return the name of a column of distinct values that are mostly the entities."""
    for name, column in frame.loc[:, ~frame.columns.duplicated()].items():
        if column.is_unique and 2 * column.isin(entities).sum() > min(len(entities), len(column)):
            return name
    return None


def _no_match(table: Table, role: str) -> DataError:
    name = show(table.index.entities.name or "entity")
    return DataError(
        f"The index of {role} does not match the data for certain: it may hold row numbers, or "
        f"other labels. Make it a column of the data, and use that. Or, if its labels are the "
        f"entities', name them with .rename_axis({name}); if it has a value for each row, in "
        "the rows' order, use .to_numpy()."
    )
