"""The rows on which a formula is evaluated.

They supply the columns of the data, and match "outside" values to them: vectors that are not
columns of the data, such as a Series among the caller's variables.
"""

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
from pife._formula.environment import Learned, Namespace, Notes, StepKey
from pife._formula.values import Cause, Values
from pife._messages import collected_warnings
from pife._typing import Bools, Ints
from pife.exceptions import DataError, FormulaError


class UnknownNameError(FormulaError):
    """The formula mentions a name that neither the data nor the caller has."""


@dataclass(frozen=True)
class Rows:
    """A table's rows, or its entities, with the state needed to evaluate a formula on them.

    Attributes
    ----------
    table
        The data.
    namespace, learned, notes
        See `pife._formula.environment`.
    fitted
        In a prediction, the index of the rows that the model was given. In a fit it is None, and
        `learned` is filled in.
    sample
        A mask of the rows on which stateful transforms are trained, or None for all rows.
    per_entity
        Whether to give one value per entity, as for a characteristic, and not one per row.
    nested
        Whether this is the argument of a panel function such as ``lag``, which uses every row.
    nudge
        The relative amount by which to perturb each number that was stored in single precision,
        in order to measure the effect of its rounding error.
    """

    table: Table
    namespace: Namespace
    learned: Learned = field(default_factory=Learned)
    notes: Notes = field(default_factory=Notes)
    fitted: PanelIndex | None = None
    sample: Bools | None = None
    per_entity: bool = False
    nested: bool = False
    perturbation: float = 0.0

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def labels(self) -> pd.Index:
        return self.table.index.entities if self.per_entity else self.table.frame.index

    def key(self, text: str) -> StepKey:
        """Return the key in `learned` of the step with this source code."""
        return text, self.per_entity, self.nested

    def column(self, name: Hashable) -> Values:
        """Return a column of the data."""
        column = self.table.by_entity(name) if self.per_entity else self.table.by_row(name)
        return self._read(column, str(name))

    def may_be_column(self, value: object) -> bool:
        """Whether an outside value seems to have an entry for each row or entity."""
        if isinstance(value, pd.Series):
            names = {self.table.index.entities.name, self.table.index.periods.name} - {None}
            if value.index.nlevels == 2 or value.index.name in names:
                return True
        return is_vector(value) and len(value) in {len(self), len(self.table.index)}  # type: ignore[arg-type]

    def outside(self, value: Any, text: str, step: str) -> Values:
        """Match an outside vector to the rows. A prediction reuses the match made in the fit.

        `text` is the source code of the vector, and `step` that of the step that uses it.
        """
        key = self.key(f"{text} in {step}")
        if self.fitted is None:
            self.learned.outside[key] = self._match_to_rows(value, text)
            self.learned.outside_names.add(text)
            return self.learned.outside[key]
        positions = self.positions_in_fit()
        stored = self.learned.outside.get(key)
        if stored is not None and not stored.missing and len(pd.unique(np.ravel(stored.data))) == 1:
            # A constant vector, such as np.zeros(len(x)), extends to new rows.
            positions = np.zeros_like(positions)
        if stored is None or (positions < 0).any():
            raise UnknownNameError(
                f"{text!r} is not a column of the data, and has values for the fitted rows "
                "alone. Make it a column, and fit on that."
            )
        return stored.take(positions, self.labels)

    def was_outside(self, text: str, step: str) -> bool:
        """Whether the fit matched this outside vector to its rows."""
        return self.key(f"{text} in {step}") in self.learned.outside

    def positions_in_fit(self) -> Ints:
        """Return where each of a prediction's rows was in the fit; -1 if it is new."""
        assert self.fitted is not None
        if self.per_entity:
            return positions_among(self.fitted.entities, self.table.index.entities, "the fit")
        return self.fitted.find(self.table.index, "the fit")

    def _match_to_rows(self, value: Any, text: str) -> Values:
        if np.ndim(value) == 2:
            frame = value if isinstance(value, pd.DataFrame) else None
            parts = np.asarray(value).T if frame is None else (part for _, part in frame.items())
            columns = [self._match_to_rows(part, text).with_nans() for part in parts]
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
                self._match_to_rows(value, text)
        except DataError:
            return False
        return True

    def _read(self, column: pd.Series, name: str) -> Values:
        """Wrap a column as `Values`. One in single precision is noted, and perturbed."""
        values = Values.of(column.rename(name), Cause(name))
        if is_single_precision(column):
            self.notes.single_precision = True
            if self.perturbation:
                perturbed = perturb(values.data.to_numpy(), self.perturbation)
                values = replace(values, data=pd.Series(perturbed, column.index, name=name))
        return replace(values, column=name)


def is_vector(value: object) -> bool:
    """Whether a value is a sequence that could hold something for each row."""
    if isinstance(value, list | tuple | range):
        return True
    kind = type(value)
    return hasattr(kind, "__array__") and hasattr(kind, "__len__") and np.ndim(value) in {1, 2}  # type: ignore[arg-type]
