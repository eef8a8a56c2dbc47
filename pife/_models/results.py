"""The base class of all results: the estimates with their tables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pife._results.estimates import Estimates
from pife._tables.summary import Description, Summary


@dataclass(frozen=True, eq=False, repr=False)
class Results(Estimates, ABC):
    """What every model's ``fit`` returns.

    Results are immutable, and answer to the names of both linearmodels and statsmodels.
    """

    @property
    def summary(self) -> Summary:
        """The summary table. ``summary()`` works too."""
        return Summary(self, self._describe())

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    @abstractmethod
    def _describe(self) -> Description:
        """Say what the estimator did."""
