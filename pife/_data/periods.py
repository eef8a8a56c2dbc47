"""The calendar of a panel: the order and spacing of its periods."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pife._data.ordinals import after_doubtful_year_ends, common_step, read_times
from pife._messages import listing
from pife._typing import Bools, Ints
from pife.exceptions import DataError

CONSECUTIVE = "If each period in the data follows the one before it, pass consecutive=True."


@dataclass(frozen=True)
class Calendar:
    """The distinct periods of a panel, in time order if that is known.

    Attributes
    ----------
    labels
        The periods as the user wrote them, shape (T,).
    ordinals
        The period ordinals (see `pife._data.ordinals`), shape (T,). None if the labels do not
        determine the order.
    step
        The difference between the ordinals of consecutive periods; a multiple of it is a gap in
        the calendar. None if the periods are unevenly spaced.
    after_doubtful_gaps
        The periods that follow a gap which may be only the turn of a year, in all of the data.
    """

    labels: pd.Index
    ordinals: Ints | None
    step: int | None
    after_doubtful_gaps: tuple[object, ...] = ()

    def subset(self, keep: Ints) -> Calendar:
        """Keep the periods at these positions, with their ordinals and the step unchanged."""
        ordinals = None if self.ordinals is None else self.ordinals[keep]
        return replace(self, labels=self.labels[keep], ordinals=ordinals)

    def consecutive(self) -> Calendar:
        """Renumber the periods 0, 1, 2, ..., so that the calendar has no gaps."""
        self.require_order("consecutive=True")
        return Calendar(self.labels, np.arange(len(self.labels)), 1)

    def require_order(self, purpose: str) -> Ints:
        """Return the ordinals, or raise an error saying that `purpose` needs the periods' order."""
        if self.ordinals is None:
            raise DataError(
                f"{purpose} needs the order of the periods, and their labels "
                f"({listing(self.labels)}) leave it ambiguous. Convert them with "
                "pd.to_datetime(..., format=...), or to integers, with four digits for a "
                "year, or to an ordered pd.Categorical."
            )
        return self.ordinals

    def require_step(self, purpose: str) -> int:
        """Return the step, or raise an error saying that `purpose` needs evenly spaced periods."""
        self.require_order(purpose)
        if self.step is None:
            raise DataError(
                f"{purpose} needs the length of one period, and the periods "
                f"({listing(self.labels)}) are unevenly spaced. {CONSECUTIVE}"
            )
        return self.step

    def earlier(self, k: int, purpose: str) -> Ints:
        """Return, for each period, the position of the one `k` steps earlier (later if k < 0).

        The position is -1 if the calendar does not contain that period.
        """
        ordinals, step = self.require_order(purpose), self.require_step(purpose)
        if abs(k) * step > np.ptp(ordinals):
            return np.full(len(ordinals), -1)
        return pd.Index(ordinals).get_indexer(pd.Index(ordinals - k * step))

    def after_gaps(self, k: int, purpose: str) -> pd.Index:
        """Return the periods whose `k`-th lag falls in a gap inside the calendar."""
        absent = self.earlier(k, purpose) < 0
        assert self.ordinals is not None
        assert self.step is not None
        distance_to_end = (
            self.ordinals - self.ordinals.min() if k > 0 else self.ordinals.max() - self.ordinals
        )
        inside: Bools = distance_to_end // self.step >= abs(k)
        return self.labels[absent & inside]


def read_calendar(labels: pd.Index, ranks: Ints | None) -> tuple[Calendar, Ints]:
    """Order distinct `labels`; return their calendar and the sorting permutation.

    `ranks` are the codes of an ordered categorical, which decide the order of text.
    """
    times = read_times(labels)
    ordinals = None if times is None else times.ordinals
    if ranks is not None and (ordinals is None or labels.inferred_type == "string"):
        order = np.argsort(ranks)
        if ordinals is None or not _labels_override_categories(labels[order], ordinals[order]):
            return Calendar(labels[order], ranks[order].astype(np.int64), 1), order
    if times is None or ordinals is None:
        return Calendar(labels, None, None), np.arange(len(labels))
    repeated = pd.Index(ordinals).duplicated()
    if repeated.any():
        raise DataError(
            f"The time labels {listing(labels[ordinals == ordinals[repeated][0]])} are one period, "
            "written in different ways. Write each period in one way."
        )
    order = np.argsort(ordinals)
    doubtful = tuple(after_doubtful_year_ends(labels, times))
    return Calendar(labels[order], ordinals[order], common_step(ordinals[order]), doubtful), order


def _labels_override_categories(labels: pd.Index, ordinals: Ints) -> bool:
    """Whether an ordered categorical is to be ordered by its parsed labels, not its categories.

    `labels` and `ordinals` are in the order of the categories. If the two orders agree, the
    labels are used when they are evenly spaced. If they disagree, the labels are used when the
    categories are merely alphabetical.
    """
    if (np.diff(ordinals) >= 0).all():
        return common_step(ordinals) is not None
    # Stata's encode orders alphabetically, so that 1990m10 comes before 1990m2.
    return bool(labels.is_monotonic_increasing)
