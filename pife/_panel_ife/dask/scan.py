"""The first pass: find the entities, their characteristics, the periods and the categories.

Read the entities' clusters from a Dask frame.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data import alignment
from pife._data.index import PanelIndex, sorted_labels
from pife._data.labels import refuse_lookalikes
from pife._data.periods import Calendar, read_calendar
from pife._data.table import Table, representative_rows, take, varies_within_entity
from pife._formula.contrasts import among
from pife._formula.environment import Notes
from pife._formula.evaluate import evaluate
from pife._formula.parse import Atom, atoms_of
from pife._formula.rows import Rows, UnknownNameError
from pife._formula.values import Cause, any_missing
from pife._formula.variables import Categorical, Variable
from pife._messages import show
from pife._panel_ife.dask.partitions import Partitions, Reader, require_together, total
from pife._panel_ife.dask.support import columns_used, summaries
from pife._sample.dropped_rows import count_rows, report_dropped, report_notes
from pife._sample.observed_factors import ObservedFactors
from pife._sample.panel import evaluate_rows
from pife._sample.sample import Sample, not_on_dask
from pife._sample.source import check_groups
from pife._sample.specification import Characteristics, make_spec, refuse_infinite
from pife._typing import Bools, FrameLike, Ints
from pife.exceptions import DataError


@dataclass(frozen=True)
class _Kind:
    """A factor with none of its rows, its levels `given` and `used`, and its dtype's `order`."""

    variable: Variable
    given: frozenset[Any]
    used: frozenset[Any]
    order: tuple[Any, ...] | None

    def merge(self, other: _Kind) -> _Kind:
        one, two = self.variable, other.variable
        if type(one) is not type(two):
            raise DataError(
                f"{one.name!r} holds numbers in some partitions and text in others. Convert it "
                f"with to_numeric, or write C({one.name})."
            )
        order = self.order if self.order == other.order else None
        return _Kind(one, self.given | other.given, self.used | other.used, order)

    def settle(self) -> Variable:
        if not isinstance(self.variable, Categorical):
            return self.variable
        refuse_lookalikes(pd.Index(self.given, dtype=object), self.variable.name)
        # pandas, too, puts numbers before text.
        order = self.order or sorted(self.given, key=lambda level: (isinstance(level, str), level))
        return replace(
            self.variable,
            levels=tuple(level for level in order if level in self.used),
            contrast=among(self.variable.contrast, [v for v in order if v in self.given]),
        )


@dataclass(frozen=True)
class _Scan:
    """`columns` and `counts` (rows given, rows complete, partitions) have one row per entity."""

    columns: pd.DataFrame
    counts: pd.DataFrame
    periods: pd.Index
    kinds: dict[Atom, _Kind]
    causes: Counter[Cause]
    total_weight: float
    notes: Notes

    def merge(self, other: _Scan) -> _Scan:
        shared = {f: k.merge(other.kinds[f]) for f, k in self.kinds.items() if f in other.kinds}
        return _Scan(
            columns=merge_columns(self.columns, other.columns),
            counts=pd.concat([self.counts, other.counts]).groupby(level=0, sort=False).sum(),
            periods=self.periods.append(other.periods).unique(),
            kinds=self.kinds | other.kinds | shared,
            causes=self.causes + other.causes,
            total_weight=self.total_weight + other.total_weight,
            notes=_merge_notes(self.notes, other.notes),
        )


@dataclass(frozen=True)
class DaskSample(Sample):
    """A sample whose rows stay in their `partitions`; `n_rows` (N,) counts each entity's.

    It `is_scattered` if the tasks see the average entity in many pieces.
    """

    partitions: Partitions
    n_rows: Ints
    mean_weight: float
    is_scattered: bool

    def with_clusters(self, clusters: FrameLike) -> tuple[DaskSample, Ints]:
        return self, _cluster_codes(self.partitions, self.spec.entities, clusters)


def scan_sample(partitions: Partitions) -> DaskSample:
    """Choose the rows and check them, in one pass or two."""
    reader, formula = partitions.reader, partitions.reader.formula
    names = [*partitions.frame.columns, *filter(None, [partitions.frame.index.name])]
    beside = list(getattr(partitions.characteristics, "columns", []))
    outer = columns_used(atoms_of(formula.loadings), names, reader.namespace)
    # Nothing in this pass but lag() and its kind needs whole entities.
    scanned = partitions if reader.has_panel_calls else replace(partitions, splits_entities=False)
    found = _run(scanned, [name for name in outer if name not in beside], None)
    table = _entity_table(found.columns, partitions.characteristics)
    counts = found.counts.reindex(table.index.entities).to_numpy()
    if reader.has_panel_calls:
        require_together(table.index.entities, counts[:, 2])
    characteristics = Characteristics.evaluate(formula, Rows(table, reader.namespace))
    missing = characteristics.missing
    located = ~any_missing(missing, len(counts))
    kept, causes = located & (counts[:, 1] > 0), found.causes
    causes.update({cause: int(counts[where, 0].sum()) for cause, where in missing.items()})
    nobs, n_given = int(counts[kept, 1].sum()), int(counts[:, 0].sum())
    report_notes(found.notes)
    report_dropped(causes, nobs, n_given)
    entities = table.index.entities[kept]
    if counts[~located, 1].any():
        # Some periods, categories and weights may have come from these entities alone.
        found = _run(scanned, [], entities)
    calendar = _calendar(reader, found.periods)
    observed_factors = ObservedFactors(formula, {}, {}, {}).of(
        np.ones(len(calendar.labels), dtype=bool), calendar
    )
    variables = {atom: kind.settle() for atom, kind in found.kinds.items()}
    spec = make_spec(variables, characteristics, kept, calendar, observed_factors)
    return DaskSample(
        # The workers code each partition with these, y's included.
        spec=replace(spec, templates=variables),
        nobs=nobs,
        n_dropped=n_given - nobs,
        weighted=reader.weights is not None,
        partitions=partitions,
        n_rows=counts[kept, 1],
        mean_weight=found.total_weight / nobs,
        is_scattered=not partitions.splits_entities and counts[:, 2].mean() > 2,
    )


def _calendar(reader: Reader, periods: pd.Index) -> Calendar:
    """Return the calendar of the sample's `periods`."""
    if reader.calendar is not None:
        return reader.calendar.subset(np.flatnonzero(reader.calendar.labels.isin(periods)))
    return read_calendar(sorted_labels(np.arange(len(periods)), periods, "time")[1], None)[0]


def _run(partitions: Partitions, raw: list[Hashable], entities: pd.Index | None) -> _Scan:
    try:
        inside = columns_used(
            summaries(partitions.reader.formula, partitions.reader.namespace),
            partitions.frame.columns,
        )
        shared = partitions.reader, raw, entities
        parts = partitions.tasks(_scan_partition, shared, *raw, *inside)
        found = total(parts, _Scan.merge)
    except UnknownNameError as error:
        # The worker saw only the columns in use.
        known = ", ".join(map(show, partitions.frame.columns[:15]))
        raise UnknownNameError(
            f"{str(error).partition(' The columns')[0]} The columns are {known}."
        ) from None
    if found is None:
        raise DataError("The data have no rows. Check the filter or merge that made them.")
    return found


def _scan_partition(
    frame: pd.DataFrame, shared: tuple[Reader, list[Hashable], pd.Index | None]
) -> _Scan:
    reader, raw, entities = shared
    source = reader.read(frame)
    table, index = source.table, source.table.index
    given = Rows(table, source.namespace)
    variables, missing = evaluate_rows(source, given)
    columns = {name: table.by_entity(name) for name in raw}
    per_entity = replace(given, per_entity=True)
    for summary in evaluate(summaries(reader.formula, reader.namespace), per_entity)[0]:
        columns[summary.code] = given.learned.by_entity[per_entity.key(summary.code)]
    rows = ~any_missing(missing, len(index))
    if entities is not None:
        rows &= index.entities.isin(entities)[index.entity]
    positions = np.flatnonzero(rows)
    refuse_infinite(
        (v.take(rows) for v in variables.values()), lambda j: index.describe(positions[j])
    )
    counts = [np.bincount(e, minlength=index.shape[0]) for e in (index.entity, index.entity[rows])]
    return _Scan(
        columns=pd.DataFrame(columns, index.entities),
        counts=pd.DataFrame(np.column_stack([*counts, np.ones_like(counts[0])]), index.entities),
        periods=index.periods[np.bincount(index.time[rows], minlength=index.shape[1]) > 0],
        kinds={f: _kind(f, v, rows, frame) for f, v in variables.items()} if rows.any() else {},
        causes=Counter(count_rows(missing)),
        total_weight=float(rows.sum() if source.weights is None else source.weights[rows].sum()),
        notes=given.notes,
    )


def _merge_notes(one: Notes, other: Notes) -> Notes:
    """Join what partitions found; they share a calendar, and so the notes on its gaps."""
    left_out = Counter(one.left_out_of_summaries) + Counter(other.left_out_of_summaries)
    events = {
        term: one.doubtful_events.get(term, set()) | other.doubtful_events.get(term, set())
        for term in one.doubtful_events | other.doubtful_events
    }
    return replace(one, left_out_of_summaries=dict(left_out), doubtful_events=events)


def _kind(atom: Atom, variable: Variable, rows: Bools, frame: pd.DataFrame) -> _Kind:
    empty = variable.take(np.arange(0))
    if not isinstance(variable, Categorical):
        return _Kind(empty, frozenset(), frozenset(), None)
    dtypes = (frame[name].dtype for name in columns_used([atom], frame.columns))
    declared = [tuple(d.categories) for d in dtypes if isinstance(d, pd.CategoricalDtype)]
    # Levels that are not in their dtype's order were put in order by C(levels=...).
    orders = (o for o in declared if tuple(v for v in o if v in variable.levels) == variable.levels)
    used = frozenset(variable.take(rows).without_unused_levels().levels)
    return _Kind(empty, frozenset(variable.levels), used, next(orders, variable.levels))


def merge_columns(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Give each entity its one value in each column, from whichever partition has it."""
    both = pd.concat([one, other])
    codes, labels = pd.factorize(both.index)
    entities, columns = pd.Index(labels, name=one.index.name), {}
    for name, column in both.items():
        rows, clash = representative_rows(column, codes, len(entities))
        if clash is not None:
            raise DataError(
                f"{varies_within_entity(str(name), both.index[clash])} Give each entity one value."
            )
        columns[name] = take(column, rows, entities)
    return pd.DataFrame(columns, entities)


def _entity_table(columns: pd.DataFrame, characteristics: FrameLike) -> Table:
    codes, entities, _ = sorted_labels(np.arange(len(columns)), columns.index, "entity")
    table = Table(
        columns.rename_axis(None), PanelIndex.cross_section(codes, entities), on_dask=True
    )
    if characteristics is None:
        return table
    return alignment.with_characteristics(table, characteristics, "characteristics")


def _cluster_codes(partitions: Partitions, entities: pd.Index, clusters: FrameLike) -> Ints:
    """Return the entities' groups, from a column's name or a Series indexed by entity."""
    if isinstance(clusters, str):
        if clusters not in [*partitions.frame.columns, partitions.frame.index.name]:
            raise DataError(f"clusters={clusters!r} is not a column of the data. Check its name.")
        parts = replace(partitions, splits_entities=False).tasks(
            _read_clusters, (partitions.reader, clusters), clusters
        )
        found = total(parts, merge_columns)
        assert found is not None
        clusters = found[clusters]
    if not isinstance(clusters, pd.Series) or not clusters.index.is_unique:
        raise not_on_dask("clusters= by row", "Pass a column's name, or a Series by entity.")
    by_entity = alignment.by_entity(_bare_table(entities), clusters, "clusters")
    check_groups(by_entity)
    codes = pd.factorize(by_entity)[0]
    if (codes < 0).any():
        raise DataError(f"Entity {show(entities[codes < 0][0])} has no cluster. Give it one.")
    return codes


def _bare_table(entities: pd.Index) -> Table:
    index = PanelIndex.cross_section(np.arange(len(entities)), entities)
    return Table(pd.DataFrame(index=pd.RangeIndex(len(entities))), index, on_dask=True)


def _read_clusters(frame: pd.DataFrame, shared: tuple[Reader, str]) -> pd.DataFrame:
    reader, name = shared
    source = reader.read(frame).with_clusters(name)
    if source.table.by_row(name).isna().any():
        raise not_on_dask(f"A missing value in clusters={name!r}", "Drop those rows first.")
    return source.table.by_entity(name).to_frame(name)
