"""Find regressors that the model's effects absorb, or that others explain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
    """Each column's sum of squares as given, and after its means are removed."""

    raw: Floats
    centred: Floats

    @classmethod
    def of(cls, panel: Panel, centred: Floats) -> Sizes:
        """Measure a panel's columns."""
        return cls(np.einsum("knt,knt,nt->k", panel.data, panel.data, panel.weights), centred)

    @property
    def noise(self) -> Floats:
        """The sum of squares that could be rounding alone."""
        return np.asarray(np.maximum(_LEFT_OF_CENTRED * self.centred, _LEFT_OF_RAW * self.raw))


def sums_of_squares(rows: Floats) -> Floats:
    """Sum the squares in each of rows (k, N, T)."""
    return np.array([grid.ravel() @ grid.ravel() for grid in rows])


def identified_regressors(
    gram: Floats, sizes: Sizes, names: Sequence[str], absorber: str, *, drop: bool
) -> list[int]:
    """Return the regressors to keep; refuse the others, or with `drop` warn of them.

    `gram` holds the cross-products of the regressors, and last the dependent variable,
    after the `absorber` is removed. Of collinear regressors the later one goes.
    """
    kept: list[int] = []
    faults = []
    noise, left = sizes.noise, gram.copy()
    # Row j holds the combination of columns that is left of column j.
    combination = np.eye(len(gram))
    for j, name in enumerate(names):
        if gram[j, j] <= noise[j]:
            faults.append(f"{name!r} is absorbed by {absorber}")
        elif left[j, j] <= combination[j] ** 2 @ noise:
            shares = combination[j] ** 2 * np.diag(gram) / gram[j, j]
            others = listing(names[k] for k in kept if shares[k] > 1e-8)
            faults.append(f"{name!r} is collinear with {others} and {absorber}")
        else:
            kept.append(j)
            slopes = left[j + 1 :, j] / left[j, j]
            combination[j + 1 :] -= np.outer(slopes, combination[j])
            left[j + 1 :] -= np.outer(slopes, left[j])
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
    return kept
