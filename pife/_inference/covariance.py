"""The interface of a covariance: its options, its assumptions, and the arrays that it is given.

Three things keep an estimator from getting a covariance that is wrong for it. A covariance is
generic in the type of fit that it reads, so mypy checks each model's table of covariances. It
declares what it `assumes`, and is refused for a fit that does not declare the same. And it
declares whether it `needs_rows`, in which case it is refused on Dask.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from pife._inference.inference import Inference, Student
from pife._inference.reliability import WITHOUT_CORRECTION, ClustersNeeded, check_inference
from pife._messages import collected_warnings, listing, show, warn
from pife._options import one_of, refuse_unknown
from pife._regression.regression import Assumption, Regression
from pife._sample.clusters import ENTITIES, Grouping
from pife._sample.sample import Sample
from pife._typing import Floats, Ints
from pife.exceptions import BootstrapWarning, OptionError, PifeWarning, SpecificationWarning

Fit_contra = TypeVar("Fit_contra", bound=Regression, contravariant=True)


@dataclass(frozen=True)
class CovarianceInputs:
    """The sample, and the arrays that a covariance's options name, read from the user's data.

    Attributes
    ----------
    groupings
        The one or two ways in which the rows are clustered; by default, by entity.
    coordinates : (N, 2), optional
        Each entity's latitude and longitude, in degrees.
    """

    sample: Sample
    groupings: tuple[Grouping, ...] = (ENTITIES,)
    coordinates: Floats | None = None

    @property
    def clusters_hold_entities(self) -> bool:
        """Whether there is a single grouping, and it holds whole entities."""
        return len(self.groupings) == 1 and self.groupings[0].holds_whole_entities

    @property
    def clusters(self) -> Ints | None:
        """Each entity's code in that grouping, (N,). None makes each entity its own cluster."""
        assert self.clusters_hold_entities
        return self.groupings[0].of_entities


@dataclass(frozen=True)
class Covariance(ABC, Generic[Fit_contra]):
    """A kind of covariance. Its fields are the options that ``fit`` takes, as the user gave them.

    Attributes
    ----------
    assumes
        What must be true of the estimator.
    needs_rows
        Whether it reads more than each entity's moments. One that needs the rows only under some
        option asks `Sample.in_memory` for them at that point.
    takes_any_clusters
        Whether its clusters may cut across entities, or be two groupings.
    """

    assumes: ClassVar[Assumption]
    needs_rows: ClassVar[bool]
    takes_any_clusters: ClassVar[bool] = False

    def infer(self, fit: Fit_contra, inputs: CovarianceInputs) -> Inference:
        """Check the assumptions, estimate the covariance, and warn if it cannot be trusted."""
        if unmet := self.assumes & ~fit.satisfies:
            raise OptionError(
                f"The covariance {type(self).__name__} is not valid for this estimator, which "
                f"does not satisfy {listing(str(flag.name) for flag in unmet)}. Choose another "
                "cov_type."
            )
        if not len(fit.params):
            return Student(np.empty((0, 0)), "None", "None", notes=(), dof=fit.df_resid)
        with collected_warnings() as own:
            inference = self.estimate(fit, inputs)
        with collected_warnings() as few_clusters:
            groupings, needed = self.groupings(inputs), self.needs(inputs)
            on_one_cluster = check_inference(fit, inference, inputs.sample, groupings, needed)
        for cause in few_clusters:
            own = [w for w in own if not _is_symptom(w, str(cause), inference, inputs.sample)]
        for warning in [*own, *few_clusters]:
            warn(str(warning), type(warning))
        return replace(inference, on_one_cluster=on_one_cluster) if on_one_cluster else inference

    @abstractmethod
    def estimate(self, fit: Fit_contra, inputs: CovarianceInputs, /) -> Inference:
        """Compute the covariance of a fit that is known to satisfy the assumptions."""

    def groupings(self, inputs: CovarianceInputs, /) -> tuple[Grouping, ...]:
        """Return the clusters from whose differences it estimates the variance."""
        return inputs.groupings

    def needs(self, _inputs: CovarianceInputs, /) -> ClustersNeeded:
        """Return how many clusters it needs. Unless it corrects for leverage, that is many."""
        return WITHOUT_CORRECTION


def _is_symptom(warning: PifeWarning, cause: str, inference: Inference, sample: Sample) -> bool:
    """Whether a covariance's `warning` adds nothing to the `cause`, that on too few clusters.

    Few clusters make bootstrap draws singular and eigenvalues negative. The summary notes both.
    """
    if isinstance(warning, BootstrapWarning):
        return True
    message = str(warning)
    is_noted = isinstance(warning, SpecificationWarning) and message.startswith(inference.notes)
    return is_noted and all(name in cause for name in map(show, sample.names) if name in message)


def refuse_any_clusters(what: str, inputs: CovarianceInputs, fix: str) -> None:
    """Refuse `what` unless the clusters are a single grouping of whole entities."""
    if inputs.clusters_hold_entities:
        return
    given = "has two groupings" if inputs.groupings[1:] else "cuts across entities"
    raise OptionError(
        f"{what} needs clusters that are groups of whole entities, and clusters= {given}. {fix}"
    )


def look_up(
    kinds: Mapping[str, type[Covariance[Fit_contra]]],
    cov_type: str,
    options: Mapping[str, Any],
    sample: Sample,
) -> Covariance[Fit_contra]:
    """Build the covariance named `cov_type`, refusing options or a sample that it cannot take."""
    kind = kinds[one_of("cov_type", cov_type, kinds)]
    accepted = [field.name for field in dataclasses.fields(kind)]
    refuse_unknown(options, accepted, f"cov_type={cov_type!r}")
    covariance = kind(**options)
    if kind.needs_rows:
        others = listing(name for name, other in kinds.items() if not other.needs_rows)
        sample.in_memory(f"cov_type={cov_type!r}", f"Use one of {others}.")
    return covariance
