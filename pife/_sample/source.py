"""What a model was given, before any row is dropped."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pife._data import alignment
from pife._data.columns import require_numbers
from pife._data.frames import to_pandas
from pife._data.labels import plain_labels, refuse_lookalikes, refuse_missing_marks
from pife._data.table import Table, read_table, representative_rows
from pife._formula.environment import Namespace
from pife._formula.parse import Formula, Loadings, column_atom, parse_formula
from pife._formula.values import Missing
from pife._messages import count, show
from pife._options import flag
from pife._typing import Floats, FrameLike
from pife.exceptions import DataError


@dataclass(frozen=True)
class Source:
    """A formula with its data. `weights` and `clusters` have one value per row.

    `unusable` marks further rows that the model must drop, such as those for which CCE has no
    lagged average.
    """

    formula: Formula
    table: Table
    namespace: Namespace
    weights: Floats | None = None
    clusters: pd.Series | None = None
    unusable: Missing = field(default_factory=Missing)

    @classmethod
    def from_formula(
        cls,
        text: str,
        data: FrameLike,
        entity: Hashable,
        time: Hashable,
        *,
        loadings: Loadings = "refused",
        characteristics: FrameLike = None,
        consecutive: bool = False,
    ) -> Source:
        """Read a formula, its data and the caller's variables that it mentions."""
        table = read_table(data, entity, time)
        if flag("consecutive", consecutive):
            table = replace(table, index=table.index.consecutive())
        if characteristics is not None:
            table = alignment.with_characteristics(table, characteristics, "characteristics")
        formula = parse_formula(text, loadings, table.names)
        return cls(formula, table, Namespace.capture(formula.every_atom, table.names))

    @classmethod
    def from_frames(cls, dependent: FrameLike, exog: FrameLike) -> Source:
        """Read separate frames as the formula that names each of their columns."""
        if isinstance(dependent, str):
            raise DataError("dependent must be a column of data. For a formula, use from_formula.")
        left, right = (
            read_table(_with_text_names(frame, role))
            for frame, role in [(dependent, "dependent"), (exog, "exog")]
        )
        if left.frame.shape[1] != 1:
            raise DataError(f"dependent must be one column, not {left.frame.shape[1]}.")
        formula = Formula(
            column_atom(left.frame.columns[0]),
            tuple((column_atom(name),) for name in right.frame.columns),
        )
        return cls(formula, alignment.join_tables(left, right), Namespace({}))

    def with_loadings(self, loadings: FrameLike) -> Source:
        """Use every column of `loadings` as a characteristic."""
        table = alignment.with_characteristics(
            self.table, _with_text_names(loadings, "loadings"), "loadings"
        )
        assert table.characteristics is not None
        terms = tuple((column_atom(name),) for name in table.characteristics.columns)
        return replace(self, table=table, formula=replace(self.formula, loadings=terms))

    def with_effects(self, entity_effects: bool, time_effects: bool = False) -> Source:
        """Add the effects that keywords ask for to those in the formula."""
        formula = replace(
            self.formula,
            entity_effects=flag("entity_effects", entity_effects) or self.formula.entity_effects,
            time_effects=flag("time_effects", time_effects) or self.formula.time_effects,
        )
        return replace(self, formula=formula)

    def with_intercept(self, intercept: bool) -> Source:
        """Put a constant before the regressors, if asked."""
        return replace(self, formula=replace(self.formula, intercept=intercept))

    def with_weights(self, weights: FrameLike) -> Source:
        """Attach weights, given by row, by entity or as a column's name."""
        if weights is None:
            return self
        values = require_numbers(self.by_row(weights, "weights"), "weights").copy()
        bad = np.flatnonzero((values < 0) | np.isinf(values))
        if len(bad):
            raise DataError(
                f"weights are negative or infinite in {count(len(bad), 'row')}, such as "
                f"{values[bad[0]]:g} at {self.table.index.describe(bad[0])}. Make them "
                "positive, or zero to drop a row."
            )
        return replace(self, weights=values)

    def with_clusters(self, clusters: FrameLike) -> Source:
        """Attach groups of entities, given by row, by entity or as a column's name."""
        column, index = self.by_row(clusters, "clusters"), self.table.index
        check_cluster_labels(column)
        _, clash = representative_rows(column, index.entity, len(index.entities))
        if clash is not None:
            raise DataError(
                f"clusters vary within entity {show(index.entities[index.entity[clash]])}. "
                "Clusters must be groups of whole entities: give each entity one label."
            )
        return replace(self, clusters=column)

    def by_row(self, values: FrameLike, role: str) -> pd.Series:
        """Match a column's name, or separate values, to the rows. `role` names them in errors."""
        column = alignment.by_row(self.table, values, role)
        alignment.refuse_reordered(self.table, values, column, role)
        return column


def check_cluster_labels(clusters: pd.Series) -> None:
    """Refuse cluster labels that stand for a missing value, or that look alike and yet differ."""
    labels = plain_labels(pd.Index(clusters.dropna().unique(), tupleize_cols=False))
    refuse_missing_marks(labels, "clusters")
    refuse_lookalikes(labels, "clusters")


def _with_text_names(data: FrameLike, role: str) -> pd.DataFrame:
    frame = to_pandas(data, role)
    if frame.shape[1] == 0:
        raise DataError(f"{role} has no columns; give it at least one.")
    return frame.rename(columns=str)
