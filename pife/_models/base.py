"""What the models share: a source, its sample, and clusters given at the fit."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from pife._covariance.base import Covariance, look_up
from pife._options import flag
from pife._panel.panel import Sample
from pife._panel.source import Source


class Model(ABC):
    """A formula, its checked sample, and an estimator's options."""

    _source: Source
    _sample: Sample

    @property
    def endog_names(self) -> str:
        """The name of the dependent variable."""
        return self._sample.recipe.formula.dependent.name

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
    def _prepare(self, source: Source) -> None:
        """Build the sample, and do all the work that no option of `fit` changes."""

    def _with_covariance(
        self, kinds: Mapping[str, type[Covariance]], cov_type: str, options: Mapping[str, Any]
    ) -> tuple[Self, Covariance]:
        """Return the covariance, and the model to fit: rows with no cluster are dropped."""
        covariance = look_up(kinds, cov_type, options)
        if options.get("clusters") is None:
            return self, covariance
        model, source = self, self._source.with_clusters(options["clusters"])
        assert source.clusters is not None
        if source.clusters.isna().to_numpy()[self._sample.in_memory("clusters").rows].any():
            model = copy.copy(self)
            model._prepare(source)
        codes = model._sample.in_memory("clusters").entity_codes(source.clusters)
        return model, replace(covariance, clusters=codes)


def with_effects(source: Source, entity_effects: bool, time_effects: bool = False) -> Source:
    """Add the effects that keywords ask for to those in the formula."""
    formula = replace(
        source.formula,
        entity_effects=flag("entity_effects", entity_effects) or source.formula.entity_effects,
        time_effects=flag("time_effects", time_effects) or source.formula.time_effects,
    )
    return replace(source, formula=formula)
