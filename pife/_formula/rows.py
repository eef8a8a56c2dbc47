"""The rows that a term is evaluated on: their columns, and values matched to them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._data import alignment
from pife._data.columns import is_single_precision, perturb
from pife._data.index import PanelIndex
from pife._data.labels import positions_among
from pife._data.table import Table
from pife._formula.environment import Key, Learned, Namespace, Notes
from pife._formula.values import Cause, Values
from pife._messages import collected_warnings
from pife._typing import Bools, Ints
from pife.exceptions import DataError, FormulaError


class UnknownNameError(FormulaError):
    """The formula mentions a name that neither the data nor the caller has."""


@dataclass(frozen=True)
class Rows:
    """A table's rows or, with `per_entity`, its entities.

    Attributes
    ----------
    fitted
        In a prediction, the rows that the model was given. In a fit it is None, and `learned`
        is filled in.
    sample
        The rows that stateful transforms learn from, if not all.
    nested
        Whether this is the argument of ``lag`` or its kind, which uses every row.
    nudge
        The share by which to move each number that was stored in single precision.
    """

    table: Table
    namespace: Namespace
    learned: Learned = field(default_factory=Learned)
    notes: Notes = field(default_factory=Notes)
    fitted: PanelIndex | None = None
    sample: Bools | None = None
    per_entity: bool = False
    nested: bool = False
    nudge: float = 0.0

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def labels(self) -> pd.Index:
        return self.table.index.entities if self.per_entity else self.table.frame.index

    def key(self, text: str) -> Key:
        """Return the name under which what a step learns here is kept."""
        return text, self.per_entity, self.nested

    def column(self, name: Hashable) -> Values:
        """Return a column of the data."""
        column = self.table.by_entity(name) if self.per_entity else self.table.by_row(name)
        return self._read(column, str(name))

    def may_be_column(self, value: object) -> bool:
        """Whether a value that is not from the table looks like one for each row or entity."""
        if isinstance(value, pd.Series):
            names = {self.table.index.entities.name, self.table.index.periods.name} - {None}
            if value.index.nlevels == 2 or value.index.name in names:
                return True
        return is_vector(value) and len(value) in {len(self), len(self.table.index)}  # type: ignore[arg-type]

    def outside(self, value: Any, text: str, step: str) -> Values:
        """Match a vector that `step` uses to the rows; a prediction reuses the fit's match."""
        key = self.key(f"{text} in {step}")
        if self.fitted is None:
            self.learned.outside[key] = self._matched(value, text)
            self.learned.outside_names.add(text)
            return self.learned.outside[key]
        positions = self.positions_in_fit()
        stored = self.learned.outside.get(key)
        if stored is not None and not stored.missing and len(pd.unique(np.ravel(stored.data))) == 1:
            # Such as np.zeros(len(x)), which is the same in any rows.
            positions = np.zeros_like(positions)
        if stored is None or (positions < 0).any():
            raise UnknownNameError(
                f"{text!r} is not a column of the data, and has values for the fitted rows "
                "alone. Make it a column, and fit on that."
            )
        return stored.take(positions, self.labels)

    def was_outside(self, text: str, step: str) -> bool:
        """Whether the fit matched this value to its rows."""
        return self.key(f"{text} in {step}") in self.learned.outside

    def positions_in_fit(self) -> Ints:
        """Return where each of a prediction's rows was in the fit; -1 if it is new."""
        assert self.fitted is not None
        if self.per_entity:
            return positions_among(self.fitted.entities, self.table.index.entities, "the fit")
        return self.fitted.find(self.table.index, "the fit")

    def _matched(self, value: Any, text: str) -> Values:
        if np.ndim(value) == 2:
            frame = value if isinstance(value, pd.DataFrame) else None
            parts = np.asarray(value).T if frame is None else (part for _, part in frame.items())
            columns = [self._matched(part, text).with_nans() for part in parts]
            return Values.of(pd.concat(columns, axis=1, ignore_index=True), Cause(text))
        match = alignment.by_entity if self.per_entity else alignment.by_row
        column = match(self.table, value, repr(text))
        if not self.per_entity:
            alignment.refuse_reordered(self.table, value, column, repr(text))
        values = self._read(column, text)
        # NumPy's arguments such as out= must stay arrays.
        is_array = isinstance(value, np.ndarray) and not text.isidentifier() and not values.is_text
        return replace(values, data=values.data.to_numpy(copy=True)) if is_array else values

    def can_match(self, value: Any, text: str) -> bool:
        """Whether a vector's labels match it to the rows for certain."""
        try:
            with collected_warnings():
                self._matched(value, text)
        except DataError:
            return False
        return True

    def _read(self, column: pd.Series, name: str) -> Values:
        values = Values.of(column.rename(name), Cause(name))
        if is_single_precision(column):
            self.notes.single_precision = True
            if self.nudge:
                moved = perturb(values.data.to_numpy(), self.nudge)
                values = replace(values, data=pd.Series(moved, column.index, name=name))
        return replace(values, column=name)


def is_vector(value: object) -> bool:
    """Whether a value is a sequence that could hold something for each row."""
    if isinstance(value, list | tuple | range):
        return True
    kind = type(value)
    return hasattr(kind, "__array__") and hasattr(kind, "__len__") and np.ndim(value) in {1, 2}  # type: ignore[arg-type]
