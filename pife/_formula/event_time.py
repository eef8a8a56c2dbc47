"""The levels of an ``event`` term, and which of them get a dummy."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pife._messages import listing
from pife._typing import Ints
from pife.exceptions import DataError


@dataclass(frozen=True, order=True)
class Cell:
    """One level of an ``event`` term: an event time, in one cohort if ``by_cohort=True``.

    `time` is the number of periods since the event. `cohort` is the period ordinal of the
    event, or 0 if the cohorts are pooled.
    """

    cohort: int
    time: int
    cohort_name: str | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return str(self.time) if self.cohort_name is None else f"{self.cohort_name}, {self.time}"


# The level of the entities that are never treated. It sorts before all others.
NEVER = Cell(-sys.maxsize, 0, "never")


@dataclass(frozen=True)
class EventCoding:
    """The options of an ``event`` term.

    The event times in `references` get no dummy. Event times beyond the `window` are pooled
    with its nearer end, and None leaves an end open.
    """

    references: tuple[int, ...]
    window: tuple[int | None, int | None]

    def with_dummies(self, cells: Sequence[Cell], name: str) -> list[int]:
        """Return the positions of the sample's `cells` that get a dummy."""
        times = {cell.time for cell in cells if cell != NEVER}
        if not times:
            raise DataError(
                f"{name!r} has no treated entity in the sample. Check that its first argument "
                "is not all missing."
            )
        if absent := [time for time in self.references if time not in times]:
            raise DataError(
                f"No row of the sample is at the reference of {name!r}, event time "
                f"{listing(absent)}. Set reference= to one of {listing(sorted(times), most=12)}."
            )
        with_reference = {cell.cohort for cell in cells if cell.time in self.references}
        without_reference = {
            c.cohort_name: None for c in cells if c != NEVER and c.cohort not in with_reference
        }
        if without_reference:
            raise DataError(
                f"The cohort {listing(without_reference)} of {name!r} has no row at the "
                "reference, as when it is treated from the start, so its effects have nothing to "
                "be measured against. Drop those entities from the data, or choose another "
                "reference."
            )
        if times == set(self.references):
            raise DataError(f"All of the treated rows are at the reference of {name!r}. Move it.")
        return [j for j, c in enumerate(cells) if not self._has_no_dummy(c)]

    def positions_among(self, fitted: Sequence[Cell], cells: Sequence[Cell]) -> Ints:
        """Return the position of each of the `cells` among the `fitted` ones, or -1.

        An untreated row has no dummy, like a row at the reference. So the reference stands in
        for the cells without a dummy that the sample lacks.
        """
        position = {cell: j for j, cell in enumerate(fitted)}
        reference = next(j for cell, j in position.items() if self._has_no_dummy(cell))
        found = [position.get(c, reference if self._has_no_dummy(c) else -1) for c in cells]
        return np.array(found, dtype=np.intp)

    def _has_no_dummy(self, cell: Cell) -> bool:
        return cell == NEVER or cell.time in self.references


@dataclass(frozen=True)
class EventDummy:
    """A regressor's place in an event study.

    It is the dummy for `cell` in the event study named `study`, which has `n_in_study` dummies
    before any is dropped.
    """

    study: str
    cell: Cell
    coding: EventCoding
    n_in_study: int
