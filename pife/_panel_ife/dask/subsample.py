"""Bring a few whole entities of a Dask frame into memory, for checks that need only a sample."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from pife._panel_ife.dask.partitions import Partitions
from pife._panel_ife.dask.tasks import compute_each
from pife._sample.source import Source


def some_entities(partitions: Partitions, n_rows: int) -> Source:
    """Read about `n_rows` rows in one pass, taking at least one entity from each partition."""
    share = partitions.reader.entity, n_rows // partitions.frame.npartitions
    frame = pd.concat(compute_each(partitions.tasks(_first_entities, share)), ignore_index=True)
    return partitions.reader.read(frame)


def _first_entities(frame: pd.DataFrame, share: tuple[Hashable, int]) -> pd.DataFrame:
    entity, n_rows = share
    name = frame.index.name
    frame = frame.reset_index(drop=name is None or name in frame.columns)
    return frame[frame[entity].isin(frame[entity].iloc[: n_rows + 1])]
