"""Where a model's rows are: in memory, or in the partitions of a Dask frame.

`open_formula` alone decides which. The models then take the same steps on either.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pife._data.frames import is_dask
from pife._inference.inference import Inference
from pife._options import flag
from pife._panel_ife.dask.estimator import PartitionProjector
from pife._panel_ife.dask.partitions import Partitions, scan_labels
from pife._panel_ife.dask.scan import cluster_codes, scan_sample
from pife._panel_ife.estimator import PanelIFEFit, PanelProjector, Projector
from pife._sample.build import build_panel
from pife._sample.sample import Panel, Sample, not_on_dask
from pife._sample.source import Source
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import FrameLike, Ints


class Backend(ABC):
    """A formula with its data, before any row is dropped."""

    @abstractmethod
    def sample(self) -> Sample:
        """Choose the rows and check them."""

    @abstractmethod
    def require_rows(self, purpose: str) -> None:
        """Refuse `purpose` before any row is read, unless the rows will be in memory."""

    @abstractmethod
    def project(self, sample: Any, sieve: Sieve, basis: Basis) -> Projector[PanelIFEFit]:
        """Prepare to take the known part out of this backend's `sample`."""

    @abstractmethod
    def with_clusters(self, clusters: FrameLike) -> Backend:
        """Attach groups of entities."""

    @abstractmethod
    def cluster_codes(self, sample: Any) -> Ints | None:
        """Return the entities' groups; None if some of the sample's rows have none."""

    @abstractmethod
    def finish(self, inference: Inference) -> None:
        """Do now whatever the results could not do later."""


@dataclass(frozen=True)
class InMemory(Backend):
    """A pandas frame, or one that was converted to it."""

    source: Source

    def sample(self) -> Panel:
        return build_panel(self.source)

    def require_rows(self, purpose: str) -> None:
        """They are."""

    def project(self, sample: Any, sieve: Sieve, basis: Basis) -> Projector[PanelIFEFit]:
        return PanelProjector(sample, sieve, basis)

    def with_clusters(self, clusters: FrameLike) -> InMemory:
        return InMemory(self.source.with_clusters(clusters))

    def cluster_codes(self, sample: Panel) -> Ints | None:
        clusters = self.source.clusters
        assert clusters is not None
        return (
            None if clusters.isna().to_numpy()[sample.rows].any() else sample.entity_codes(clusters)
        )

    def finish(self, inference: Inference) -> None:
        """Leave it all until it is asked for, as the rows stay at hand."""


@dataclass(frozen=True)
class OnDask(Backend):
    """A Dask frame, which only PanelIFE takes."""

    partitions: Partitions
    clusters: FrameLike = None

    def sample(self) -> Sample:
        return scan_sample(self.partitions)

    def require_rows(self, purpose: str) -> None:
        raise not_on_dask(purpose)

    def project(self, sample: Any, sieve: Sieve, basis: Basis) -> Projector[PanelIFEFit]:
        return PartitionProjector(sample, sieve, basis)

    def with_clusters(self, clusters: FrameLike) -> OnDask:
        return replace(self, clusters=clusters)

    def cluster_codes(self, sample: Sample) -> Ints:
        return cluster_codes(self.partitions, sample.spec.entities, self.clusters)

    def finish(self, inference: Inference) -> None:
        # Degrees of freedom can need the rows, and the cluster may be gone by the summary.
        inference.df(np.eye(len(inference.cov)))


def open_formula(
    formula: str,
    data: FrameLike,
    *,
    entity: Hashable,
    time: Hashable,
    characteristics: FrameLike,
    weights: FrameLike,
    entity_effects: bool,
    consecutive: bool,
) -> Backend:
    """Read PanelIFE's formula, and its data of any kind."""
    if is_dask(data):
        labels, effects = (entity, time), flag("entity_effects", entity_effects)
        partitions = Partitions.build(data, formula, labels, weights, characteristics, effects)
        flag("consecutive", consecutive)
        if partitions.reader.needs_whole_entities:
            partitions = scan_labels(partitions, consecutive=consecutive)
        return OnDask(partitions)
    source = Source.from_formula(
        formula,
        data,
        entity,
        time,
        loadings="required",
        characteristics=characteristics,
        consecutive=consecutive,
    )
    return InMemory(source.with_effects(entity_effects).with_weights(weights))
