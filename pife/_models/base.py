"""What the models share: their data, its sample, and clusters or places given at the fit."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

from pife._inference.conley import Conley
from pife._inference.covariance import Covariance, look_up
from pife._messages import listing
from pife._models.backends import Backend, InMemory
from pife._sample.coordinates import read_coordinates
from pife._sample.sample import Sample


class Model(ABC):
    """A formula, its checked sample, and an estimator's options."""

    _data: Backend
    _sample: Sample

    @property
    def endog_names(self) -> str:
        """The name of the dependent variable."""
        return self._sample.spec.formula.dependent.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the regressors."""
        return self._sample.names

    def __repr__(self) -> str:
        n_entities, n_periods = self._sample.shape
        return (
            f"{type(self).__name__}({self.endog_names} on {', '.join(self.exog_names)}; "
            f"{n_entities:,} entities, {n_periods:,} periods)"
        )

    @abstractmethod
    def _prepare(self, data: Any) -> None:
        """Build the sample of a `Backend`, and do all the work that no option of `fit` changes."""

    def _with_covariance(
        self, kinds: Mapping[str, type[Covariance]], cov_type: str, options: Mapping[str, Any]
    ) -> tuple[Self, Covariance]:
        """Return the covariance, and the model to fit: rows with no cluster are dropped."""
        covariance = look_up(kinds, cov_type, options)
        if covariance.needs_rows:
            others = listing(name for name, kind in kinds.items() if not kind.needs_rows)
            self._sample.in_memory(f"cov_type={cov_type!r}", f"Use one of {others}.")
        if isinstance(covariance, Conley):
            table, panel = cast("InMemory", self._data).source.table, self._sample.in_memory("")
            degrees = read_coordinates(table, panel, covariance.coordinates)
            return self, replace(covariance, coordinates=degrees)
        if options.get("clusters") is None:
            return self, covariance
        model, data = self, self._data.with_clusters(options["clusters"])
        codes = data.cluster_codes(self._sample)
        if codes is None:
            model = copy.copy(self)
            model._prepare(data)
            codes = data.cluster_codes(model._sample)
        return model, replace(covariance, clusters=codes)
