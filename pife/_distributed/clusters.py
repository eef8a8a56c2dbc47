"""Read the entities' clusters from a Dask frame."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pife._data import alignment
from pife._data.index import PanelIndex
from pife._data.table import Table
from pife._distributed.partitions import Partitions, Reader, total
from pife._distributed.survey import merge_columns
from pife._messages import show
from pife._panel.panel import not_on_dask
from pife._panel.source import check_groups
from pife._typing import FrameLike, Ints
from pife.exceptions import DataError


def cluster_codes(partitions: Partitions, entities: pd.Index, clusters: FrameLike) -> Ints:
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
    return Table(pd.DataFrame(index=pd.RangeIndex(len(entities))), index, elsewhere=True)


def _read_clusters(frame: pd.DataFrame, shared: tuple[Reader, str]) -> pd.DataFrame:
    reader, name = shared
    source = reader.read(frame).with_clusters(name)
    if source.table.by_row(name).isna().any():
        raise not_on_dask(f"A missing value in clusters={name!r}", "Drop those rows first.")
    return source.table.by_entity(name).to_frame(name)
