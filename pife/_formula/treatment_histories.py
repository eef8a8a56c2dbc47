"""Each entity's treatment history under an ``event`` term, and the two kinds that do not suit it.

An event study takes each treated entity to be seen untreated, then treated from its event to the
end of the data. pife warns of an entity whose date turns missing, as it would if its treatment
ended, and of one that has no row before its event.

Shapes: n rows given, of N entities.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._data.index import PanelIndex
from pife._messages import count, listing, warn
from pife._typing import Bools, Ints
from pife.exceptions import SpecificationWarning


@dataclass(frozen=True)
class Events:
    """The events of one term, as its first argument gives them.

    Attributes
    ----------
    is_treated, ordinals : (N,)
        Which entities have an event, and its period ordinal if so.
    is_dated : (n,)
        Which rows give the date.
    cohort_names
        The name of each ordinal.
    possible_codes
        The dates at or before the first period that may be codes for "never treated".
    """

    is_treated: Bools
    ordinals: Ints
    is_dated: Bools
    cohort_names: dict[int, str]
    possible_codes: frozenset[str]

    def is_before(self, index: PanelIndex) -> Bools:
        """Mark the rows before their entity's event. It means nothing for an untreated entity."""
        periods = index.calendar.require_order("event()")
        return np.asarray(periods[index.time] < self.ordinals[index.entity])

    def turns_missing(self, index: PanelIndex) -> Bools:
        """Mark the rows, from the event on, that lack a date which an earlier row gave.

        A date on one row alone is a way to record the event, and says nothing of its end.
        """
        n_entities, n_periods = index.shape
        dated = index.entity[self.is_dated]
        on_several_rows = np.bincount(dated, minlength=n_entities) > 1
        first_dated = np.full(n_entities, n_periods, dtype=index.time.dtype)
        np.minimum.at(first_dated, dated, index.time[self.is_dated])
        is_later = on_several_rows[index.entity] & (index.time > first_dated[index.entity])
        return np.asarray(is_later & ~self.is_dated & ~self.is_before(index))


@dataclass(frozen=True)
class IrregularHistories:
    """The entities that do not suit each term. Those of Dask's partitions can be merged.

    Attributes
    ----------
    turned_missing, never_before
        For each term, how many rows of each entity are at fault.
    possible_codes
        Those of all the terms' `Events`.
    """

    turned_missing: dict[str, Counter[Hashable]]
    never_before: dict[str, Counter[Hashable]]
    possible_codes: frozenset[str]

    @classmethod
    def find(
        cls, terms: Mapping[str, Events], index: PanelIndex, is_kept: Bools
    ) -> IrregularHistories:
        """Look at the rows that are kept, since the others cannot affect the estimates."""

        def rows_by_entity(rows: Bools) -> Counter[Hashable]:
            return Counter(index.entities[index.entity[rows & is_kept]].tolist())

        def never_before(events: Events) -> Bools:
            is_irregular = events.is_treated.copy()
            is_irregular[index.entity[is_kept & events.is_before(index)]] = False
            return np.asarray(is_irregular[index.entity])

        return cls(
            {term: rows_by_entity(events.turns_missing(index)) for term, events in terms.items()},
            {term: rows_by_entity(never_before(events)) for term, events in terms.items()},
            frozenset[str]().union(*(events.possible_codes for events in terms.values())),
        )

    def merge(self, other: IrregularHistories) -> IrregularHistories:
        return IrregularHistories(
            {term: rows + other.turned_missing[term] for term, rows in self.turned_missing.items()},
            {term: rows + other.never_before[term] for term, rows in self.never_before.items()},
            self.possible_codes | other.possible_codes,
        )

    def report(self, entities: pd.Index) -> None:
        """Give one warning for each kind, with the entities in the order of `entities`."""
        self.report_turned_missing(entities)
        if not (found := _describe(self.never_before, entities)):
            return
        codes = (
            f" The term takes {listing(sorted(self.possible_codes), most=10)} as real times of "
            "treatment. If one is a code for 'never', make it missing, as with "
            "first.mask(first == code)."
        )
        warn(
            f"The sample has no row before the event for {found}. Such an entity can act as a "
            "control while it is treated, and if its date is only that of its first row, its "
            "event times are wrong too. Either can bias every effect. Drop those entities from "
            f"the data.{codes if self.possible_codes else ''}",
            SpecificationWarning,
        )

    def report_turned_missing(self, entities: pd.Index) -> None:
        """Give only the warning about dates that turn missing."""
        if found := _describe(self.turned_missing, entities):
            warn(
                f"The date of the event is given and then turns missing for {found}. Those rows "
                "are counted as still treated. If the treatment had ended, drop them; if not, "
                "give them the date too.",
                SpecificationWarning,
            )


def _describe(by_term: Mapping[str, Counter[Hashable]], entities: pd.Index) -> str:
    """List the entities at fault and their terms. Terms that share them are listed together."""
    terms: dict[str, list[str]] = {}
    for term, rows in by_term.items():
        if rows:
            named = listing(entity for entity in entities.tolist() if entity in rows)
            found = f"{count(len(rows), 'entity', 'entities')} ({named})"
            terms.setdefault(f"{found}, in {count(rows.total(), 'row')}", []).append(term)
    return "; and for ".join(f"{found} of {listing(names)}" for found, names in terms.items())
