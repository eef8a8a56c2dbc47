"""The order and spacing of a panel's periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._data.ordinals import even_step, read_ordinals
from pife._messages import listing
from pife._typing import Bools, Ints
from pife.exceptions import DataError

CONSECUTIVE = "If each period in the data follows the one before it, pass consecutive=True."


@dataclass(frozen=True)
class Calendar:
    """Periods, in time order where that is known.

    `ordinals` places each period on an integer clock, and is None where the labels do
    not give the order. `step` is the number of ticks in one period, and is None
    where the periods are unevenly spaced.
    """

    labels: pd.Index
    ordinals: Ints | None
    step: int | None

    def subset(self, keep: Ints) -> Calendar:
        """Keep some periods, and the clock of them all."""
        ordinals = None if self.ordinals is None else self.ordinals[keep]
        return Calendar(self.labels[keep], ordinals, self.step)

    def consecutive(self) -> Calendar:
        """Count the periods, so that there is no gap between any two."""
        self.require_order("consecutive=True")
        return Calendar(self.labels, np.arange(len(self.labels)), 1)

    def require_order(self, purpose: str) -> Ints:
        """Return the ticks, or refuse `purpose` if the order is ambiguous."""
        if self.ordinals is None:
            raise DataError(
                f"{purpose} needs the order of the periods, and their labels "
                f"({listing(self.labels)}) leave it ambiguous. Convert them with "
                "pd.to_datetime(..., format=...), or to integers, with four digits for a "
                "year, or to an ordered pd.Categorical."
            )
        return self.ordinals

    def require_step(self, purpose: str) -> int:
        """Return the step, or refuse `purpose` if there is none."""
        self.require_order(purpose)
        if self.step is None:
            raise DataError(
                f"{purpose} needs the length of one period, and the periods "
                f"({listing(self.labels)}) are unevenly spaced. {CONSECUTIVE}"
            )
        return self.step

    def earlier(self, k: int, purpose: str) -> Ints:
        """Return the position of the period `k` steps before each, or after if it is negative.

        That is -1 in a gap.
        """
        ordinals, step = self.require_order(purpose), self.require_step(purpose)
        if abs(k) * step > np.ptp(ordinals):
            return np.full(len(ordinals), -1)
        return pd.Index(ordinals).get_indexer(pd.Index(ordinals - k * step))

    def after_gaps(self, k: int, purpose: str) -> pd.Index:
        """Return the periods for which the one `k` steps earlier falls in a gap."""
        absent = self.earlier(k, purpose) < 0
        assert self.ordinals is not None
        assert self.step is not None
        room = self.ordinals - self.ordinals.min() if k > 0 else self.ordinals.max() - self.ordinals
        inside: Bools = room // self.step >= abs(k)
        return self.labels[absent & inside]


def read_calendar(labels: pd.Index, ranks: Ints | None) -> tuple[Calendar, Ints]:
    """Order distinct `labels`; return their calendar and the sorting permutation.

    `ranks` are the codes of an ordered categorical, which decide the order of text.
    """
    ordinals = read_ordinals(labels)
    if ranks is not None and (ordinals is None or labels.inferred_type == "string"):
        order = np.argsort(ranks)
        if ordinals is None or not _labels_decide(labels[order], ordinals[order]):
            return Calendar(labels[order], ranks[order].astype(np.int64), 1), order
    if ordinals is None:
        return Calendar(labels, None, None), np.arange(len(labels))
    repeated = pd.Index(ordinals).duplicated()
    if repeated.any():
        raise DataError(
            f"The time labels {listing(labels[ordinals == ordinals[repeated][0]])} are one period, "
            "written in different ways. Write each period in one way."
        )
    order = np.argsort(ordinals)
    return Calendar(labels[order], ordinals[order], even_step(ordinals[order])), order


def _labels_decide(labels: pd.Index, ordinals: Ints) -> bool:
    """Whether labels, given in their categories' order, are to be read as dates after all."""
    if (np.diff(ordinals) >= 0).all():
        return even_step(ordinals) is not None
    # Stata's encode orders by the alphabet, in which 1990m10 comes before 1990m2.
    return bool(labels.is_monotonic_increasing)
