"""The levels of an ``event`` term, and which of them get a dummy."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from pife._messages import listing
from pife.exceptions import DataError


@dataclass(frozen=True, order=True)
class Cell:
    """The periods since the event, in one `cohort` if the term tells those apart."""

    cohort: int
    time: int
    cohort_name: str | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return str(self.time) if self.cohort_name is None else f"{self.cohort_name}, {self.time}"


NEVER = Cell(-sys.maxsize, 0, "never")


@dataclass(frozen=True)
class EventCoding:
    """The event times that are `references`, and the `window` whose ends collect the rest."""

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
        anchored = {cell.cohort for cell in cells if cell.time in self.references}
        adrift = {c.cohort_name: None for c in cells if c != NEVER and c.cohort not in anchored}
        if adrift:
            raise DataError(
                f"The cohort {listing(adrift)} of {name!r} has no row at the reference, as when it "
                "is treated from the start, so its effects have nothing to be measured against. "
                "Drop those entities from the data, or choose another reference."
            )
        if times == set(self.references):
            raise DataError(f"All of the treated rows are at the reference of {name!r}. Move it.")
        return [j for j, c in enumerate(cells) if c != NEVER and c.time not in self.references]


@dataclass(frozen=True)
class EventDummy:
    """What a regressor stands for: a `cell` in the `study` of this name."""

    study: str
    cell: Cell
    coding: EventCoding
    n_in_study: int
