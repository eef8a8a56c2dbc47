"""What GLS needs of a sample, and what both kinds of sample share.

Shapes: k variables, which are Q regressors and then y; N entities; p directions in time that
the known series leave; a basis of rank L.
See "GLS" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pife._estimators.projected.gls.shrinkage import Sigma
from pife._known.projection import EXACT_FIT
from pife._typing import Floats, Ints

# More steps gain little, and with about as many periods as entities they need not settle.
N_STEPS = 3


class NotIdentified(Exception):  # noqa: N818
    """Too little is left of a sample to estimate every coefficient."""


@dataclass(frozen=True)
class Estimate:
    """The coefficients (Q,), and the covariance whose inverse weighted the last step."""

    params: Floats
    sigma: Sigma


class Paths(ABC):
    """The entities' paths of regressors that are orthonormal in the whole sample, and of y."""

    @property
    def share_shown(self) -> float:
        """The share of the paths' directions that no gap hides."""
        return 1.0

    @abstractmethod
    def estimate(self) -> Estimate:
        """Start at least squares, and take `N_STEPS` steps."""

    @abstractmethod
    def without(self, entities: Ints) -> Paths:
        """Leave some entities out, of the projection too."""


def slopes(gram: Floats) -> Floats:
    """Regress the last variable on the others, from their cross-products (k, k)."""
    return np.asarray(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]))


def first_slopes(gram: Floats, m: int) -> Floats:
    """Do the same for least squares, and check that the sample can carry GLS."""
    if m < 1 or np.linalg.eigvalsh(gram[:-1, :-1])[0] < EXACT_FIT:
        raise NotIdentified
    return slopes(gram)


@dataclass(frozen=True)
class Departure:
    """What leaving n entities out does to a projection on an orthonormal basis.

    With H their block of the hat matrix, `directions` (n, j) are its eigenvectors, and `stretch`
    (j,) is 1 / sqrt(1 - eigenvalue), or zero where they alone span part of the basis.
    """

    directions: Floats
    stretch: Floats

    @classmethod
    def of(cls, basis_rows: Floats) -> Departure:
        """Take the entities' rows (n, L) of the basis."""
        directions, lengths, _ = np.linalg.svd(basis_rows, full_matrices=False)
        gaps = 1 - lengths**2
        return cls(directions, np.where(gaps < EXACT_FIT, np.inf, gaps) ** -0.5)

    @property
    def lost_df(self) -> int:
        """By how much m falls."""
        return len(self.directions) - int((self.stretch == 0).sum())

    def scaled(self, rows: Floats) -> Floats:
        """Multiply their projected paths (k, n, p) by (I - H)^(-1/2).

        The cross-products of the result are what all cross-products lose.
        """
        along = self.directions.T @ rows * (self.stretch - 1)[:, None]
        return np.asarray(rows + self.directions @ along)
