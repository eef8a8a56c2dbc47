"""Find an event study among a fit's coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._formula.event_time import EventCoding, EventDummy
from pife._messages import count, listing, warn
from pife._options import one_of
from pife._sample.sample import Sample
from pife._typing import Floats, Ints
from pife.exceptions import AbsorbedWarning, FormulaError, IdentificationError, OptionError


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
        dummies = {j: column.event for j, column in enumerate(sample.spec.columns) if column.event}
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
        by_letters = {name.replace(" ", ""): name for name in names}
        name = names[0] if term is None else by_letters.get(str(term).replace(" ", ""), term)
        one_of("term", name, names)
        own = {j: dummy for j, dummy in dummies.items() if dummy.study == name}
        _check_dropped(list(own.values()))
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


def _check_dropped(kept: list[EventDummy]) -> None:
    """Refuse or warn: a dummy that was dropped is one more reference, and moves the others."""
    n_dropped = kept[0].n_in_study - len(kept)
    if not n_dropped:
        return
    fault = f"drop_absorbed removed {count(n_dropped, 'dummy', 'dummies')} of {kept[0].study!r}"
    if kept[0].cell.cohort_name is not None:
        raise IdentificationError(
            f"{fault}, so the cohorts' effects have no common reference and cannot be averaged. "
            "Add entities that are never treated, or fit only the periods that have controls."
        )
    warn(
        f"{fault}. Those event times are left out, and act as more references with an effect of "
        "zero. Choose them yourself with reference=[...] or a window.",
        AbsorbedWarning,
    )


def _sizes(sample: Sample, columns: list[int]) -> list[float]:
    panel = sample.in_memory("Averaging the cohorts of an event study")
    return [
        panel.layout.sum_by_period(panel.data.exog[j] != 0, panel.layout.weights).sum()
        for j in columns
    ]
