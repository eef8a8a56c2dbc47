"""Find an event study among a fit's coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._formula.event_time import EventCoding
from pife._messages import listing
from pife._options import one_of
from pife._panel.panel import Sample
from pife._typing import Floats, Ints
from pife.exceptions import FormulaError, OptionError


@dataclass(frozen=True)
class EventStudy:
    """The `contrasts` (m, Q) that give the effects at some event `times` (m,)."""

    name: str
    coding: EventCoding
    times: Ints
    contrasts: Floats

    @classmethod
    def of(cls, sample: Sample, term: str | None) -> EventStudy:
        """Find the study named `term`, or the only one. Cohorts are weighted by their rows."""
        dummies = {
            j: column.event for j, column in enumerate(sample.recipe.columns) if column.event
        }
        names = list(dict.fromkeys(dummy.study for dummy in dummies.values()))
        if not names:
            raise FormulaError(
                "This fit has no event study. Add event(first) to its formula, where the column "
                "first holds the period in which each entity is first treated."
            )
        if term is None and len(names) > 1:
            raise OptionError(
                f"This fit has several event studies. Give term= as {listing(names)}."
            )
        name = one_of("term", names[0] if term is None else term, names)
        own = {j: dummy for j, dummy in dummies.items() if dummy.study == name}
        times, places = np.unique([dummy.cell.time for dummy in own.values()], return_inverse=True)
        contrasts = np.zeros((len(times), len(sample.names)))
        contrasts[places, list(own)] = 1 if len(own) == len(times) else _sizes(sample, list(own))
        contrasts /= contrasts.sum(axis=1, keepdims=True)
        return cls(name, next(iter(own.values())).coding, times, contrasts)

    @property
    def before(self) -> Floats:
        """The contrasts of the periods before the event."""
        return self.contrasts[self.times < 0]

    def with_references(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the rows that are zero by construction to a table with a row for each of `times`."""
        references = list(self.coding.references)
        table = table.reindex(pd.Index(sorted([*self.times, *references]), name="event_time"))
        table.loc[references, ["estimate", "std_error", "lower", "upper"]] = 0.0
        return table


def _sizes(sample: Sample, columns: list[int]) -> list[float]:
    panel = sample.in_memory("Averaging the cohorts of an event study")
    return [
        panel.layout.sum_by_period(panel.data[j] != 0, panel.layout.weights).sum() for j in columns
    ]
