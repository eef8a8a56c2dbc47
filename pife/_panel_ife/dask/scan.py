"""The first pass over a Dask frame, which finds the sample and checks it.

`scan_sample` does what `build_panel` does in memory, but keeps no rows. Each worker returns a
`_Scan` of its partition: the entities and their characteristics, the periods, the levels of the
categorical variables, and the counts of dropped rows. The client merges these into a `DaskSample`.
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
from pife._data.varying import varying_characteristic
from pife._formula.contrasts import among
from pife._formula.ends import lost_at_ends
from pife._formula.environment import Notes
from pife._formula.evaluate import evaluate
from pife._formula.parse import Atom, atoms_of
from pife._formula.rows import Rows, UnknownNameError
from pife._formula.treatment_histories import IrregularHistories
from pife._formula.values import Cause, any_missing
from pife._formula.variables import Categorical, Variable
from pife._messages import show
from pife._panel_ife.dask.partitions import Partitions, Reader, require_together
from pife._panel_ife.dask.support import columns_used, entity_summaries
from pife._panel_ife.dask.tasks import compute_merged
from pife._sample.clusters import Grouping, check_cluster_labels, split_groupings
from pife._sample.dropped_rows import count_rows, report_dropped, report_notes
from pife._sample.observed_factors import ObservedFactors
from pife._sample.panel import evaluate_rows
from pife._sample.sample import Sample, not_on_dask
from pife._sample.specification import (
    Characteristics,
    advice_for_categories,
    make_spec,
    refuse_infinite,
)
from pife._typing import Bools, FrameLike, Ints
from pife.exceptions import DataError


@dataclass(frozen=True)
class DaskSample(Sample):
    """A sample whose rows stay in their `partitions`.

    `n_rows` (N,) counts each entity's rows. `entities_span_many_partitions` says that the tasks
    find the average entity in more than two partitions.
    """

    partitions: Partitions
    n_rows: Ints
    mean_weight: float
    entities_span_many_partitions: bool

    def with_clusters(self, clusters: FrameLike) -> tuple[DaskSample, tuple[Grouping, ...]]:
        names = [*self.partitions.frame.columns, self.partitions.frame.index.name]
        grouping, *others = split_groupings(clusters, names)
        if others:
            raise not_on_dask("Clustering by two groupings")
        return self, (_read_grouping(self.partitions, self.spec.entities, grouping),)

    def without(self, entities: Ints) -> DaskSample:
        """Leave out the entities at these positions. The others keep their weights and periods."""
        kept = np.delete(np.arange(self.shape[0]), entities)
        variables = {atom: values.take(kept) for atom, values in self.spec.characteristics.items()}
        spec = replace(self.spec, entities=self.spec.entities[kept], characteristics=variables)
        return replace(self, spec=spec, n_rows=self.n_rows[kept], nobs=int(self.n_rows[kept].sum()))


def scan_sample(partitions: Partitions) -> DaskSample:
    """Choose the rows and check them, warning once about dropped rows."""
    reader, formula = partitions.reader, partitions.reader.formula
    names = [*partitions.frame.columns, *filter(None, [partitions.frame.index.name])]
    given_separately = list(getattr(partitions.characteristics, "columns", []))
    in_loadings = columns_used(atoms_of(formula.loadings), names, reader.namespace)
    # In this pass only lag() and the other panel functions need the shuffle.
    scanned = partitions if reader.has_panel_calls else replace(partitions, splits_entities=False)
    with advice_for_categories(formula):
        scan = _scan(scanned, [name for name in in_loadings if name not in given_separately], None)
    table = _entity_table(scan.columns, partitions.characteristics)
    counts = scan.counts.reindex(table.index.entities).to_numpy()
    n_given, n_complete, n_lost_at_ends, n_partitions = counts.T
    if reader.has_panel_calls:
        require_together(table.index.entities, n_partitions)

    characteristics = Characteristics.evaluate(formula, Rows(table, reader.namespace))
    missing, causes = characteristics.missing, scan.causes
    has_characteristics = ~any_missing(missing, len(n_given))
    is_kept = has_characteristics & (n_complete > 0)
    causes.update({cause: int(n_given[where].sum()) for cause, where in missing.items()})
    nobs, n_rows_given = int(n_complete[is_kept].sum()), int(n_given.sum())
    report_notes(scan.notes)
    n_at_ends = int(n_lost_at_ends[has_characteristics].sum())
    report_dropped(causes, scan.notes, n_given=n_rows_given, n_kept=nobs, n_at_ends=n_at_ends)
    if n_complete[~has_characteristics].any():
        # Some periods, categories and weights may have come from the dropped entities alone.
        scan = _scan(scanned, [], table.index.entities[is_kept])

    calendar = _calendar(reader, scan.periods)
    # factors(...) is refused on Dask, so this gives the trend at most.
    observed_factors = ObservedFactors(formula, {}, {}, {}).in_sample(
        np.ones(len(calendar.labels), dtype=bool), calendar
    )
    templates = {atom: found.template() for atom, found in scan.variable_types.items()}
    spec = make_spec(templates, characteristics, is_kept, calendar, observed_factors)
    scan.histories.report(spec.entities)
    return DaskSample(
        # The workers code each partition with these templates, and so need that of y too.
        spec=replace(spec, templates=templates),
        nobs=nobs,
        n_dropped=n_rows_given - nobs,
        n_at_ends=n_at_ends,
        weighted=reader.weights is not None,
        weights_name=reader.weights,
        partitions=partitions,
        n_rows=n_complete[is_kept],
        mean_weight=scan.total_weight / nobs,
        entities_span_many_partitions=not partitions.splits_entities and n_partitions.mean() > 2,
    )


@dataclass(frozen=True)
class _Scan:
    """What the first pass found in one or more partitions.

    Attributes
    ----------
    columns
        By entity: the columns that ``loadings`` reads, and the values of its panel calls.
    counts
        By entity: the numbers of rows given, of complete rows, of rows that are `lost_at_ends`, and
        of partitions that it is in.
    periods, total_weight
        The periods of the complete rows, and the sum of their weights.
    causes
        How many rows each cause removes.
    """

    columns: pd.DataFrame
    counts: pd.DataFrame
    periods: pd.Index
    variable_types: dict[Atom, _VariableType]
    causes: Counter[Cause]
    total_weight: float
    notes: Notes
    histories: IrregularHistories

    def merge(self, other: _Scan) -> _Scan:
        in_both = {
            atom: found.merge(other.variable_types[atom])
            for atom, found in self.variable_types.items()
            if atom in other.variable_types
        }
        return _Scan(
            columns=_merge_entity_columns(self.columns, other.columns, self.periods.name),
            counts=pd.concat([self.counts, other.counts]).groupby(level=0, sort=False).sum(),
            periods=self.periods.append(other.periods).unique(),
            variable_types=self.variable_types | other.variable_types | in_both,
            causes=self.causes + other.causes,
            total_weight=self.total_weight + other.total_weight,
            notes=_merge_notes(self.notes, other.notes),
            histories=self.histories.merge(other.histories),
        )


@dataclass(frozen=True)
class _VariableType:
    """Whether a variable is numeric or categorical, and its levels in the partitions so far.

    `variable` has no rows. `all_levels` are those of the rows given, and `used_levels` those of the
    complete rows. `order` is the order of the levels, or None if the partitions disagree on it.
    """

    variable: Variable
    all_levels: frozenset[Any]
    used_levels: frozenset[Any]
    order: tuple[Any, ...] | None

    @classmethod
    def of(
        cls, atom: Atom, variable: Variable, is_complete: Bools, frame: pd.DataFrame
    ) -> _VariableType:
        """Describe the `variable` that an `atom` gave on one partition, the `frame`."""
        empty = variable.take(np.arange(0))
        if not isinstance(variable, Categorical):
            return cls(empty, frozenset(), frozenset(), None)
        levels = variable.levels
        dtypes = (frame[name].dtype for name in columns_used([atom], frame.columns))
        declared = [tuple(d.categories) for d in dtypes if isinstance(d, pd.CategoricalDtype)]
        # A categorical dtype also orders the levels that this partition lacks. If the levels do not
        # follow it, they were put in order by C(levels=...), which takes precedence.
        orders = (order for order in declared if tuple(v for v in order if v in levels) == levels)
        used = frozenset(variable.take(is_complete).without_unused_levels().levels)
        return cls(empty, frozenset(levels), used, next(orders, levels))

    def merge(self, other: _VariableType) -> _VariableType:
        variable = self.variable
        if type(variable) is not type(other.variable):
            raise DataError(
                f"{variable.name!r} holds numbers in some partitions and text in others. Convert "
                f"it with to_numeric, or write C({variable.name})."
            )
        return _VariableType(
            variable,
            all_levels=self.all_levels | other.all_levels,
            used_levels=self.used_levels | other.used_levels,
            order=self.order if self.order == other.order else None,
        )

    def template(self) -> Variable:
        """Return the variable with no rows, and with the levels of the whole sample in order."""
        if not isinstance(self.variable, Categorical):
            return self.variable
        refuse_lookalikes(pd.Index(self.all_levels, dtype=object), self.variable.name)
        # pandas, too, puts numbers before text.
        order = self.order or sorted(self.all_levels, key=lambda v: (isinstance(v, str), v))
        return replace(
            self.variable,
            levels=tuple(level for level in order if level in self.used_levels),
            contrast=among(self.variable.contrast, [v for v in order if v in self.all_levels]),
        )


def _scan(partitions: Partitions, by_entity: list[Hashable], entities: pd.Index | None) -> _Scan:
    """Take the pass, and read each entity's value of the columns `by_entity`.

    If `entities` are given, only their rows count as complete.
    """
    reader = partitions.reader
    try:
        summaries = entity_summaries(reader.formula, reader.namespace)
        in_summaries = columns_used(summaries, partitions.frame.columns)
        shared = reader, by_entity, entities
        tasks = partitions.tasks(_scan_partition, shared, *by_entity, *in_summaries)
        scan = compute_merged(tasks, _Scan.merge)
    except UnknownNameError as error:
        # The worker's message lists only the columns that it was sent.
        columns = ", ".join(map(show, partitions.frame.columns[:15]))
        raise UnknownNameError(
            f"{str(error).partition(' The columns')[0]} The columns are {columns}."
        ) from None
    if scan is None:
        raise DataError("The data have no rows. Check the filter or merge that made them.")
    return scan


def _scan_partition(
    frame: pd.DataFrame, shared: tuple[Reader, list[Hashable], pd.Index | None]
) -> _Scan:
    reader, by_entity, entities = shared
    source = reader.read(frame)
    table, index = source.table, source.table.index
    given = Rows(table, source.namespace)
    variables, missing = evaluate_rows(source, given)
    columns = {name: table.by_entity(name) for name in by_entity}
    per_entity = replace(given, per_entity=True)
    for summary in evaluate(entity_summaries(reader.formula, reader.namespace), per_entity)[0]:
        columns[summary.code] = given.learned.by_entity[per_entity.key(summary.code)]

    is_complete = ~any_missing(missing, len(index))
    if entities is not None:
        is_complete &= index.entities.isin(entities)[index.entity]
    rows = np.flatnonzero(is_complete)
    refuse_infinite(
        (variable.take(is_complete) for variable in variables.values()),
        lambda j: index.describe(rows[j]),
    )
    n_entities, n_periods = index.shape
    counts = {
        "given": np.bincount(index.entity, minlength=n_entities),
        "complete": np.bincount(index.entity[rows], minlength=n_entities),
        "at_ends": np.bincount(
            index.entity[lost_at_ends(missing, len(index))], minlength=n_entities
        ),
        "partitions": np.ones(n_entities, dtype=np.intp),
    }
    # A partition with no complete row says nothing about the variables' types.
    variable_types = {
        atom: _VariableType.of(atom, variable, is_complete, frame)
        for atom, variable in variables.items()
        if len(rows)
    }
    return _Scan(
        columns=pd.DataFrame(columns, index.entities),
        counts=pd.DataFrame(counts, index.entities),
        periods=index.periods[np.bincount(index.time[rows], minlength=n_periods) > 0],
        variable_types=variable_types,
        causes=Counter(count_rows(missing)),
        total_weight=float(len(rows) if source.weights is None else source.weights[rows].sum()),
        notes=given.notes,
        histories=IrregularHistories.find(given.learned.events, index, is_complete),
    )


def _merge_notes(one: Notes, other: Notes) -> Notes:
    """Join two partitions' notes. Those on gaps in the calendar are the same in both."""
    left_out = Counter(one.left_out_of_summaries) + Counter(other.left_out_of_summaries)
    events = {
        term: one.doubtful_events.get(term, set()) | other.doubtful_events.get(term, set())
        for term in one.doubtful_events | other.doubtful_events
    }
    one = replace(one, assumed_periods=one.assumed_periods | other.assumed_periods)
    return replace(one, left_out_of_summaries=dict(left_out), doubtful_events=events)


def _calendar(reader: Reader, periods: pd.Index) -> Calendar:
    """Return the calendar of the sample's `periods`."""
    if reader.calendar is not None:
        return reader.calendar.subset(np.flatnonzero(reader.calendar.labels.isin(periods)))
    return read_calendar(sorted_labels(np.arange(len(periods)), periods, "time")[1], None)[0]


def _merge_entity_columns(one: pd.DataFrame, other: pd.DataFrame, time: Hashable) -> pd.DataFrame:
    """Give each entity its one value in each column, from whichever partition has it."""
    both = pd.concat([one, other])
    codes, labels = pd.factorize(both.index)
    entities, columns = pd.Index(labels, name=one.index.name), {}
    for name, column in both.items():
        rows, clash = representative_rows(column, codes, len(entities))
        if clash is not None:
            problem = varies_within_entity(str(name), both.index[clash])
            raise varying_characteristic(problem, str(name), column, entities.name, time)
        columns[name] = take(column, rows, entities)
    return pd.DataFrame(columns, entities)


def _entity_table(columns: pd.DataFrame, characteristics: FrameLike) -> Table:
    """Return a table with one row per entity, on which the client evaluates ``loadings``."""
    codes, entities, _ = sorted_labels(np.arange(len(columns)), columns.index, "entity")
    table = Table(
        columns.rename_axis(None), PanelIndex.cross_section(codes, entities), on_dask=True
    )
    if characteristics is None:
        return table
    return alignment.with_characteristics(table, characteristics, "characteristics")


def _read_grouping(partitions: Partitions, entities: pd.Index, clusters: FrameLike) -> Grouping:
    """Read groups of whole entities, from a column's name or a Series by entity."""
    if isinstance(clusters, str):
        if clusters not in [*partitions.frame.columns, partitions.frame.index.name]:
            raise DataError(f"clusters={clusters!r} is not a column of the data. Check its name.")
        tasks = replace(partitions, splits_entities=False).tasks(
            _read_clusters, (partitions.reader, clusters), clusters
        )
        found = compute_merged(tasks, lambda *two: pd.concat(two).drop_duplicates())
        assert found is not None
        if not found["entity"].is_unique:
            raise not_on_dask(f"clusters={clusters!r}, which varies within entity,")
        clusters = found.set_index("entity")["cluster"].rename_axis(entities.name).rename(clusters)
    if not isinstance(clusters, pd.Series) or not clusters.index.is_unique:
        raise not_on_dask("clusters= by row", "Pass a column's name, or a Series by entity.")
    by_entity = alignment.by_entity(_table_without_columns(entities), clusters, "clusters")
    check_cluster_labels(by_entity)
    if (is_missing := by_entity.isna().to_numpy()).any():
        raise DataError(f"Entity {show(entities[is_missing][0])} has no cluster. Give it one.")
    return replace(Grouping.of_whole_entities(by_entity), name=clusters.name)


def _table_without_columns(entities: pd.Index) -> Table:
    index = PanelIndex.cross_section(np.arange(len(entities)), entities)
    return Table(pd.DataFrame(index=pd.RangeIndex(len(entities))), index, on_dask=True)


def _read_clusters(frame: pd.DataFrame, shared: tuple[Reader, str]) -> pd.DataFrame:
    """Return the distinct pairs of entity and cluster in one partition."""
    reader, name = shared
    source = reader.read(frame).with_clusters(name)
    if source.lacks_cluster.any():
        raise not_on_dask(f"A missing value in clusters={name!r}", "Drop those rows first.")
    index = source.table.index
    pairs = {"entity": index.entities[index.entity], "cluster": source.clusters[0].array}
    return pd.DataFrame(pairs).drop_duplicates()
