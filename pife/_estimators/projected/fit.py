"""The steps of P-IFE, wherever the rows are: build the basis, project, check, regress.

See "PanelIFE" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from pife._estimators.identification import Sizes, describe_known, identified_regressors
from pife._estimators.influence import (
    warn_dominant,
    warn_isolated,
    warn_outlying,
    warn_short,
    warn_thin_periods,
)
from pife._estimators.regression import Regression
from pife._estimators.variation import Variation, warn_of_little_left
from pife._known.bundles import Bundles
from pife._layout.base import Layout
from pife._panel.panel import Sample
from pife._progress import at_step
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# Reading the data, and the three of `fit_projected`.
N_STEPS = 4


@dataclass(frozen=True)
class SieveFit(Regression, ABC):
    """What is known of a P-IFE fit wherever its rows are.

    `per_period` (T,) counts the entities that inform each period's projection. `isolated` (N,)
    have a leverage near one in the basis, and `short` (N,) no more rows than slopes.
    `centred` (Q,) are the regressors' sums of squares about their effects' means.
    """

    sample: Sample
    sieve: Sieve
    basis_rank: int
    n_series: int
    per_period: Ints
    isolated: Bools
    short: Bools
    centred: Floats

    @property
    def approximate_leverage(self) -> bool:
        """Whether the part of the entities' own slopes in the leverage is only approximated."""
        return False

    @property
    def cost_per_pair(self) -> int:
        """The operations that `between_bundles` takes for two entities, and the sums after it."""
        n_periods, rank = self.sample.shape[1], self.basis_rank
        alike = self.sample.balanced and not self.sample.weighted
        return (n_periods + rank if alike else n_periods * rank) + 100

    @abstractmethod
    def between_bundles(self, c: Floats, d: Floats, bundles: Sequence[Bundles]) -> Iterator[Floats]:
        """Yield a'P a between each test's `bundles`, (G, q, G, q), with P the basis's hat matrix.

        The a are the `contrast_rows` of c (B, q, Q) and d (N, B, q, Q).
        """

    @abstractmethod
    def variation(self) -> Variation:
        """Project the regressors again, to see how much of them the model leaves."""

    def warn_of_variation(self) -> None:
        """Name the regressors of which little is left."""
        warn_of_little_left(
            self.sample.names, self, self.centred, self.variation, has_slopes=self.n_series > 1
        )

    def warn_of_leverage(self) -> None:
        """Name the periods and the entities that are fitted exactly, or nearly."""
        recipe = self.sample.recipe
        warn_thin_periods(recipe.periods, self.per_period, self.basis_rank)
        warn_short(recipe.entities[self.short], self.n_series, "entity")
        warn_isolated(recipe.entities[self.isolated])
        warn_dominant(recipe.entities, self.moments)
        warn_outlying(recipe, self)


Fit_co = TypeVar("Fit_co", bound=SieveFit, covariant=True)
S = TypeVar("S", bound=Sample)


class Projector(Protocol[Fit_co]):
    """A sample's rows, with the known part about to be taken out."""

    @property
    def rank(self) -> int:
        """The number of parameters in the known part."""

    def cross_products(self) -> tuple[Floats, Sizes]:
        """Return the cross-products (Q + 1, Q + 1) of what is left, and the columns' sizes."""

    def regress(self, kept: Sequence[int], gram: Floats, df_resid: int) -> Fit_co:
        """Run least squares on the `kept` regressors; `gram` is theirs and y's."""


def fit_projected(
    sample: S,
    project: Callable[[S, Sieve, Basis], Projector[Fit_co]],
    family: str,
    size: int,
    *,
    drop_absorbed: bool,
) -> Fit_co:
    """Project every period off a sieve of `size` functions, then run least squares."""
    recipe = sample.recipe
    at_step("factoring the basis", 1, N_STEPS)
    sieve, basis = Sieve.on_sample(recipe, family, size)
    projector = project(sample, sieve, basis)
    n_free = sample.nobs - projector.rank
    _require_degrees_of_freedom(n_free - 1, sample, basis, size)
    at_step("projecting", 2, N_STEPS)
    gram, sizes = projector.cross_products()
    known = describe_known(recipe.formula)
    kept = identified_regressors(gram, sizes, recipe.columns, known, drop=drop_absorbed)
    _require_degrees_of_freedom(n_free - len(kept), sample, basis, size)
    columns = [*kept, -1]
    at_step("regressing", 3, N_STEPS)
    return projector.regress(kept, gram[np.ix_(columns, columns)], n_free - len(kept))


def contrast_rows(layout: Layout, x: Floats, scale: Floats, c: Floats, d: Floats) -> Floats:
    """Return s x'c + s^2 x'd_i in each row, (..., *shape), for c (..., Q) and d (N, ..., Q).

    `x` (Q, *shape) are the orthonormal regressors, and s is their leverage's `scale`.
    """
    flat, scale = c.reshape(-1, len(x)), np.broadcast_to(scale, layout.shape)
    rows = np.zeros((len(flat), *layout.shape))
    for entities, cells in layout.paths(2 * (len(x) + len(flat))):
        paths, s = x[:, cells].transpose(1, 0, 2), scale[cells][:, None]
        own = d[entities].reshape(-1, *flat.shape) @ paths
        rows[:, cells] = (s * (flat @ paths + s * own)).transpose(1, 0, 2)
    return rows.reshape(*c.shape[:-1], *layout.shape)


def _require_degrees_of_freedom(df_resid: int, sample: Sample, basis: Basis, size: int) -> None:
    if df_resid < 1:
        raise IdentificationError(
            f"No degrees of freedom are left: with n_basis={size}, the basis has rank "
            f"{basis.rank:,} in each period, for {sample.shape[0]:,} entities. Lower n_basis, or "
            "use fewer characteristics, categories, effects or trends."
        )
