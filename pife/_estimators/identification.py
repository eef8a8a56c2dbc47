"""Find regressors that the model's effects absorb, or that others explain."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pife._formula.coding import Column
from pife._messages import count, listing, warn
from pife._panel.panel import Panel
from pife._typing import Floats
from pife.exceptions import AbsorbedWarning, IdentificationError

# Shares of a sum of squares below which nothing real is left: the first is relative
# to the centred regressor, the second, for rounding in a large offset, to the raw one.
_LEFT_OF_CENTRED = 1e-12
_LEFT_OF_RAW = 1e-27


@dataclass(frozen=True)
class Sizes:
    """Each column's sum of squares as given, and after its means are removed.

    `rounding` is the part that may come from numbers stored in single precision.
    """

    raw: Floats
    centred: Floats
    rounding: Floats

    @classmethod
    def of(cls, panel: Panel, centred: Floats) -> Sizes:
        """Measure a panel's columns."""
        raw = np.einsum("knt,knt,nt->k", panel.data, panel.data, panel.weights)
        return cls(raw, centred, panel.rounding)

    @property
    def noise(self) -> Floats:
        """The sum of squares that could be rounding alone."""
        floors = [_LEFT_OF_CENTRED * self.centred, _LEFT_OF_RAW * self.raw, self.rounding]
        return np.asarray(np.max(floors, axis=0))


def sums_of_squares(rows: Floats) -> Floats:
    """Sum the squares in each of rows (k, N, T)."""
    return np.array([grid.ravel() @ grid.ravel() for grid in rows])


def identified_regressors(
    gram: Floats, sizes: Sizes, columns: Sequence[Column], absorber: str, *, drop: bool
) -> list[int]:
    """Return the regressors to keep; refuse the others, or with `drop` warn of them.

    `gram` holds the cross-products of the regressors, and last the dependent variable,
    after the `absorber` is removed. Of collinear regressors the later one goes, unless
    their term has a column for the base level that the formula names.
    """
    kept: list[int] = []
    faults = []
    noise, left = sizes.noise, gram.copy()
    # Row j holds the combination of columns that is left of column j.
    combination = np.eye(len(gram))
    order = _with_bases_last(columns)
    for position, j in enumerate(order):
        name = columns[j].name
        if gram[j, j] <= noise[j]:
            single = (
                gram[j, j] > _LEFT_OF_CENTRED * sizes.centred[j] and sizes.rounding[j] == noise[j]
            )
            rest = ", but for the rounding of single precision" if single else ""
            faults.append(f"{name!r} is absorbed by {absorber}{rest}")
        elif left[j, j] <= combination[j] ** 2 @ noise:
            shares = combination[j] ** 2 * np.diag(gram) / gram[j, j]
            others = [columns[k] for k in kept if shares[k] > 1e-8]
            faults.append(_describe_collinear(columns[j], others, absorber))
        else:
            kept.append(j)
            later = order[position + 1 :]
            slopes = left[later, j] / left[j, j]
            combination[later] -= np.outer(slopes, combination[j])
            left[later] -= np.outer(slopes, left[j])
    described = "; ".join(faults[:5]) + (f"; and {len(faults) - 5} more" if faults[5:] else "")
    if not kept:
        raise IdentificationError(
            f"No regressor is left: {described}. Use regressors that vary over both "
            "entities and periods."
        )
    if faults and not drop:
        raise IdentificationError(
            f"Cannot estimate every coefficient: {described}. Remove "
            f"{'them' if faults[1:] else 'it'}, or pass drop_absorbed=True."
        )
    if faults:
        warn(f"Dropped {count(len(faults), 'regressor')}: {described}.", AbsorbedWarning)
    if gram[-1, -1] <= noise[-1]:
        raise IdentificationError(
            f"The dependent variable is absorbed by {absorber}, so nothing is left to "
            "explain. Use one that varies over both entities and periods."
        )
    return sorted(kept)


def _with_bases_last(columns: Sequence[Column]) -> list[int]:
    """Order the columns as the formula does, but with a named base level last in its term."""
    order: list[int] = []
    for _, term in itertools.groupby(range(len(columns)), key=lambda j: columns[j].factors):
        order += sorted(term, key=lambda j: columns[j].is_base)
    return order


def _describe_collinear(column: Column, others: Sequence[Column], absorber: str) -> str:
    text = f"{column.name!r} is collinear with {listing(c.name for c in others)} and {absorber}"
    same_term = any(other.factors == column.factors for other in others)
    if same_term and column.has_base and not column.is_base:
        return f"{text}, so that without it the term has a second base level"
    if "**" in column.name:
        return f"{text} (for a power of the year, subtract a base year first)"
    return text
