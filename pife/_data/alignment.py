"""Match values that are given separately from the data to its rows or its entities.

Weights, clusters, characteristics and the caller's variables in a formula all come through
here. Values without labels are matched by position, and values with labels by their index.

An index of integers is ambiguous, because pandas numbers the rows of any frame and entities are
often numbered too. Such an index is read as entity labels only if it cannot plausibly hold row
numbers or the values of another column.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pife._data.columns import blanks_as_missing
from pife._data.frames import has_row_labels, is_dask, private_copy, to_pandas
from pife._data.labels import plain_labels, positions_among
from pife._data.table import Table, read_multi_index, read_table, take, unique_column
from pife._messages import count, listing, show, warn
from pife._typing import FrameLike, Ints
from pife.exceptions import DataError, SpecificationWarning

# The names that reset_index, read_csv, Stata and polars give to a column of row numbers.
_NAMES_OF_ROW_NUMBERS = {"none", "", "index", "level_0", "unnamed: 0", "_n", "row", "row_nr"}


def by_row(table: Table, values: FrameLike, role: str) -> pd.Series:
    """Return one value per row, given a column's name, an array or a labelled column.

    A labelled column may be indexed like the table's rows, by entity, by period or by both.
    Rows that it does not cover get a missing value.
    """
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
        return _match_by_position(table, values, role)
    frame = to_pandas(values, role) if is_dask(values) or not _is_array(values) else None
    if frame is None:
        return _match_by_position(table, np.asarray(values), role)
    if frame.shape[1] != 1:
        raise DataError(f"{role} must be one column, not {frame.shape[1]}.")
    column = frame.iloc[:, 0]
    if not has_row_labels(values):
        return _match_by_position(table, column.array, role)
    positions = _row_positions(table, column, role)
    return blanks_as_missing(take(column, positions, table.frame.index))


def by_entity(table: Table, values: FrameLike, role: str) -> pd.Series:
    """Return one value per entity, given one per entity or one per row.

    Values given per row must be constant within each entity.
    """
    entities = table.index.entities
    if table.on_dask or len(values) == len(entities) != len(table.index):
        if not isinstance(values, pd.Series):
            _require_sorted_entities(table, role)
            return blanks_as_missing(pd.Series(values, entities))
        if values.index.nlevels == 1:
            positions = _entity_positions(table, values.to_frame(), role)
            return blanks_as_missing(take(values, positions, entities))
    return table.collapse(by_row(table, values, role), role.strip("'"))


def with_characteristics(table: Table, characteristics: FrameLike, role: str) -> Table:
    """Return the table with a frame of entity characteristics attached.

    The frame has one row per entity, or an (entity, time) index and values that are constant
    within each entity.
    """
    frame, entities = private_copy(characteristics, role), table.index.entities
    if frame.index.nlevels == 2:
        given = read_table(frame.set_axis(_entity_first(table, frame.index)))
        frame = pd.DataFrame({name: given.by_entity(name) for name in frame.columns})
    elif entities.name in frame.columns and frame.index.name != entities.name:
        frame = frame.set_index(pd.Index(unique_column(frame, entities.name)))
        frame = frame.drop(columns=entities.name)
    found = _entity_positions(table, frame, role)
    columns = {name: take(unique_column(frame, name), found, entities) for name in frame}
    return replace(table, characteristics=pd.DataFrame(columns, index=entities))


def join_tables(left: Table, right: Table) -> Table:
    """Join the tables of `dependent` (left) and `exog` (right), keeping every row of either."""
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
    """Refuse a Series that holds a column of the data, under its name, in another order.

    That happens when the column was extracted before the rows were sorted and renumbered.
    `aligned` is the `given` Series after it has been matched to the rows.
    """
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


def _match_by_position(table: Table, values: FrameLike, role: str) -> pd.Series:
    """Label values that have no index with the table's rows, in order."""
    if getattr(values, "ndim", 1) != 1:
        raise DataError(f"{role} must be one column, not an array of shape {values.shape}.")
    if len(values) != len(table.index):
        raise DataError(
            f"{role} has {len(values):,} values for {len(table.index):,} rows. Give "
            "one per row, or a Series indexed by entity."
        )
    return blanks_as_missing(pd.Series(values, table.frame.index, copy=True))


def _require_sorted_entities(table: Table, role: str) -> None:
    """Refuse an array with one value per entity unless the entities appear in sorted order.

    Otherwise the array could follow either the order of first appearance or the sorted order.
    """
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
    by_entity_or_time = labels.name is not None and labels.name in (
        index.entities.name,
        index.periods.name,
    )
    if labels.equals(rows) and not (by_entity_or_time and labels.is_unique):
        return np.arange(len(rows))
    named_like_rows = list(labels.names) == list(rows.names) and labels.nlevels == rows.nlevels
    if named_like_rows and not by_entity_or_time and _covers_table_rows(table, column):
        return labels.get_indexer(rows)
    if by_entity_or_time and labels.name == index.periods.name and labels.is_unique:
        return positions_among(labels, index.periods, role)[index.time]
    if labels.nlevels == 2:
        return _cell_positions(table, labels, role)
    unnamed_numbers = labels.dtype.kind in "iu" and labels.name is None
    if labels.nlevels > 2 or (unnamed_numbers and rows.nlevels == 1):
        raise _unmatched_index_error(table, role)
    return _entity_positions(table, column.to_frame(), role)[index.entity]


def _covers_table_rows(table: Table, column: pd.Series) -> bool:
    """Whether the column's index certainly has every row of the table, under the same label."""
    labels, rows = column.index, table.frame.index
    if not (table.labelled and labels.is_unique and rows.is_unique and rows.isin(labels).all()):
        return False
    if len(labels) == len(rows) or not rows.equals(pd.RangeIndex(len(rows))):
        return True
    # Rows 0, 1, 2, ... may be the first rows of the longer column, or any subset that was
    # renumbered. Only a column of the same name and the same values can settle which.
    is_table_column = column.name in table.frame.columns
    return is_table_column and table.by_row(column.name).equals(column.reindex(rows))


def _cell_positions(table: Table, labels: pd.Index, role: str) -> Ints:
    """Return the position of each of the table's rows in a two-level index; -1 if it is absent."""
    index, given = table.index, read_multi_index(_entity_first(table, labels))
    found = given.find(index, role)
    for level, own in [(given.entities, index.entities), (given.periods, index.periods)]:
        _refuse_other_column(table, level, own, role)
    same_names = (given.entities.name, given.periods.name) == (
        index.entities.name,
        index.periods.name,
    )
    n_found = np.count_nonzero(found >= 0)
    if n_found == 0 or not (same_names or n_found in {len(index), len(given)}):
        raise _unmatched_index_error(table, role)
    return found


def _entity_first(table: Table, labels: pd.Index) -> pd.Index:
    """Swap the two levels of an index if their names show them to be (time, entity)."""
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
    same_names = labels.name is not None and str(labels.name).lower() == str(entities.name).lower()
    if not same_names and (labels.dtype.kind in "iuf" or (found < 0).all()):
        _check_index_holds_entities(table, frame, found, role)
    if (found < 0).all():
        raise DataError(
            f"No label in the index of {role} ({listing(labels, most=3)}) is an "
            f"entity of the data ({listing(entities, most=3)}). Index it by entity."
        )
    return found


def _refuse_other_column(table: Table, labels: pd.Index, own: pd.Index, role: str) -> None:
    """Refuse an index that holds another column of the data, and not the entities or periods.

    `own` is the table's entities or its periods, whichever `labels` should match. An index that
    is named after another column is accepted only if that column equals `own` in every row, or
    shares no value with the index.
    """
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


def _check_index_holds_entities(table: Table, frame: pd.DataFrame, found: Ints, role: str) -> None:
    """Check that an index which is not named like the entities does hold their labels.

    It is refused if one of the frame's columns seems to hold the entities instead. An index of
    numbers is accepted silently if it matches the entities one to one and cannot be row numbers
    from zero, accepted with a warning if it probably holds the entities, and otherwise refused.
    `found` is each entity's row in `frame`, or -1.
    """
    labels, entities = frame.index, table.index.entities
    key = _entity_column(frame, entities) if frame.shape[1] > 1 else None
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
    named_like_row_numbers = (
        str(labels.name).lower() in _NAMES_OF_ROW_NUMBERS and labels.dtype.kind != "f"
    )
    from_zero = named_like_row_numbers and labels.min() == 0
    n_matched = np.count_nonzero(found >= 0)
    if n_matched == len(entities) == len(labels):
        if not from_zero:
            return
        # Row numbers and entities are both 0, 1, 2, ..., so only their order can decide.
        likely_entities = _entities_appear_sorted(table) or not labels.is_monotonic_increasing
    elif named_like_row_numbers:
        fewer_than_rows = len(labels) < len(table.index)
        likely_entities = n_matched == len(entities) and not from_zero and fewer_than_rows
    else:
        likely_entities = n_matched in {len(entities), len(labels)}
    if not likely_entities:
        raise _unmatched_index_error(table, role)
    warn(
        f"The numbers in the index of {role} are taken to be the entities' labels. If they are "
        f"not, the results are wrong. To confirm it, give that index and the data's entities "
        f"the same name: .rename_axis({show(entities.name or 'entity')}).",
        SpecificationWarning,
    )


def _entity_column(frame: pd.DataFrame, entities: pd.Index) -> object:
    """Return the name of a column whose values are distinct and mostly entity labels, or None."""
    for name, column in frame.loc[:, ~frame.columns.duplicated()].items():
        if column.is_unique and 2 * column.isin(entities).sum() > min(len(entities), len(column)):
            return name
    return None


def _unmatched_index_error(table: Table, role: str) -> DataError:
    name = show(table.index.entities.name or "entity")
    return DataError(
        f"The index of {role} does not match the data for certain: it may hold row numbers, or "
        f"other labels. Make it a column of the data, and use that. Or, if its labels are the "
        f"entities', name them with .rename_axis({name}); if it has a value for each row, in "
        "the rows' order, use .to_numpy()."
    )
