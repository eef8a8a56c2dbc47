"""The steps of P-IFE, wherever the rows are: build the basis, project, check, regress.

P-IFE on rows that are in memory.

See "PanelIFE" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from pife._absorb.absorber import AbsorbedEffects, Absorber, FittedEffects, working_copies
from pife._absorb.count_sketch import CountSketch
from pife._absorb.projection import Projection
from pife._layout.base import Layout
from pife._memory import chunks
from pife._progress import at_step
from pife._regression.identification import Sizes, describe_effects, identified_regressors
from pife._regression.influence import (
    warn_dominant,
    warn_high_leverage,
    warn_outlying,
    warn_singletons,
    warn_thin_periods,
)
from pife._regression.least_squares import Regression, cross_products, least_squares
from pife._regression.moments import Moments, leverage_scale
from pife._regression.variation import Variation, warn_of_little_left
from pife._sample.sample import Panel, Sample
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# Reading the data, and the three of `fit_panel_ife`.
N_STEPS = 4


@dataclass(frozen=True)
class PanelIFEFit(Regression, ABC):
    """What is known of a P-IFE fit wherever its rows are.

    `per_period` (T,) counts the entities that inform each period's projection. `has_high_leverage` (N,)
    have a leverage near one in the basis, and `too_few_rows` (N,) no more rows than slopes.
    `centred` (Q,) are the regressors' sums of squares about their effects' means.
    """

    sample: Sample
    sieve: Sieve
    basis_rank: int
    n_observed_factors: int
    per_period: Ints
    has_high_leverage: Bools
    too_few_rows: Bools
    centred: Floats

    @property
    def approximate_leverage(self) -> bool:
        """Whether the part of the entities' own slopes in the leverage is only approximated."""
        return False

    @property
    def cost_per_pair(self) -> int:
        """The operations that `basis_hat_products` takes for two entities, and the sums after it."""
        n_periods, rank = self.sample.shape[1], self.basis_rank
        alike = self.sample.balanced and not self.sample.weighted
        return (n_periods + rank if alike else n_periods * rank) + 100

    @abstractmethod
    def basis_hat_products(
        self, c: Floats, d: Floats, sketches: Sequence[CountSketch]
    ) -> Iterator[Floats]:
        """Yield a'P a between each test's `sketches`, (G, q, G, q), with P the basis's hat matrix.

        The a are the `contrast_rows` of c (B, q, Q) and d (N, B, q, Q).
        """

    @abstractmethod
    def variation(self) -> Variation:
        """Project the regressors again, to see how much of them the model leaves."""

    def warn_of_variation(self) -> None:
        """Name the regressors of which little is left."""
        warn_of_little_left(
            self.sample.names,
            self,
            self.centred,
            self.variation,
            has_slopes=self.n_observed_factors > 1,
        )

    def warn_of_leverage(self) -> None:
        """Name the periods and the entities that are fitted exactly, or nearly."""
        spec = self.sample.spec
        warn_thin_periods(spec.periods, self.per_period, self.basis_rank)
        warn_singletons(spec.entities[self.too_few_rows], self.n_observed_factors, "entity")
        warn_high_leverage(spec.entities[self.has_high_leverage])
        warn_dominant(spec.entities, self.moments)
        warn_outlying(spec, self)


Fit_co = TypeVar("Fit_co", bound=PanelIFEFit, covariant=True)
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


def fit_panel_ife(
    sample: S,
    project: Callable[[S, Sieve, Basis], Projector[Fit_co]],
    family: str,
    size: int,
    *,
    drop_absorbed: bool,
) -> Fit_co:
    """Project every period off a sieve of `size` functions, then run least squares."""
    spec = sample.spec
    at_step("factoring the basis", 1, N_STEPS)
    sieve, basis = Sieve.on_sample(spec, family, size)
    projector = project(sample, sieve, basis)
    n_free = sample.nobs - projector.rank
    _require_degrees_of_freedom(n_free - 1, sample, basis, size)
    at_step("projecting", 2, N_STEPS)
    gram, sizes = projector.cross_products()
    effects = describe_effects(spec.formula)
    kept = identified_regressors(gram, sizes, spec.columns, effects, drop=drop_absorbed)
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


@dataclass(frozen=True)
class Scored:
    """The `rows` whose products are a fit's moments, with their `projection` and `leverage`.

    `n_held` counts the floats that the fit holds beyond its sample's footprint.
    """

    rows: Floats
    projection: Projection
    leverage: Floats
    n_held: int = 0


@dataclass(frozen=True)
class InMemoryFit(PanelIFEFit):
    """A P-IFE fit: y = x'b + phi(z)'c_t + a_i'd_t + e, of which `common` holds the c_t and a_i."""

    rows: Floats
    sample: Panel
    absorber: Absorber
    common: FittedEffects

    @property
    def approximate_leverage(self) -> bool:
        return self.absorber.solver is not None

    @property
    def scored(self) -> Scored:
        return Scored(self.rows, self.absorber.projection, self.absorber.leverage)

    def variation(self) -> Variation:
        return Variation.of(self.sample, self.absorber.effects)

    def basis_hat_products(
        self, c: Floats, d: Floats, sketches: Sequence[CountSketch]
    ) -> Iterator[Floats]:
        x, projection = self.scored.rows[:-1], self.scored.projection
        scale, size = leverage_scale(self.scored.leverage), c.shape[1]
        for tests in chunks(len(c), size * x[0].size // 32):
            with self.sample.memory.reserve(
                "The degrees of freedom",
                copies=2 + size * (1 + len(c[tests])),
                floats=self.scored.n_held
                + projection.n_floats
                + 5 * (size * sketches[0].size) ** 2
                + sketches[0].scratch(projection, size),
            ):
                rows = contrast_rows(projection.layout, x, scale, c[tests], d[:, tests])
            for sketch, values in zip(sketches[tests], rows, strict=True):
                yield sketch.between(projection, values)


class PanelProjector:
    """A `Projector` for a `Panel`."""

    def __init__(self, panel: Panel, sieve: Sieve, basis: Basis) -> None:
        self._panel, self._sieve = panel, sieve
        effects = AbsorbedEffects.of(panel.spec, basis)
        copies = working_copies(effects, panel.layout)
        with panel.memory.reserve(
            "A fit", copies=copies, floats=basis.n_stored + self._slopes(effects)
        ):
            self._absorber = Absorber.build(effects, panel.layout)
        panel.memory.require("A fit", copies=copies, floats=self._held(effects))

    @property
    def rank(self) -> int:
        return self._absorber.rank

    def cross_products(self) -> tuple[Floats, Sizes]:
        panel = self._panel
        self._rows, self._absorbed = self._absorber.residuals(panel.data)
        centred = np.array([part.centred_ss for part in self._absorbed])
        return cross_products(self._rows), Sizes.of(
            panel.layout, panel.data, centred, panel.rounding
        )

    def regress(self, kept: Sequence[int], gram: Floats, df_resid: int) -> InMemoryFit:
        panel = self._panel.keep_regressors(kept)
        absorber = self._absorber
        layout = self._panel.layout
        rows = self._rows if len(gram) == len(self._rows) else self._rows[[*kept, -1]]
        absorbed = [self._absorbed[j] for j in [*kept, -1]]
        params, inv_chol = least_squares(rows, gram)
        projection = absorber.projection
        return InMemoryFit(
            params=params,
            inv_chol=inv_chol,
            moments=Moments.from_rows(layout, rows, absorber.leverage),
            rows=rows,
            layout=layout,
            calendar=panel.spec.calendar,
            nobs=panel.nobs,
            df_resid=df_resid,
            n_nested=absorber.n_nested,
            singleton_rows=absorber.singleton_rows,
            sample=panel,
            sieve=self._sieve,
            basis_rank=projection.basis.rank,
            n_observed_factors=absorber.effects.n_observed_factors,
            per_period=projection.layout.rows_per_period,
            has_high_leverage=absorber.has_high_leverage,
            too_few_rows=~absorber.entity_slopes.has_spare_rows,
            absorber=absorber,
            common=FittedEffects.combine(absorbed, np.append(-params, 1)),
            centred=np.array([part.centred_ss for part in absorbed[:-1]]),
        )

    def _slopes(self, effects: AbsorbedEffects) -> float:
        """Count the floats in the entities' own regressions."""
        k = effects.n_observed_factors
        return self._panel.shape[0] * k * (4 * k + 3 * len(self._panel.data))

    def _held(self, effects: AbsorbedEffects) -> float:
        """Count the floats that the projection holds, and what it takes out of the variables."""
        taken = 4 * len(self._panel.data) * len(effects.basis.inv_chol) * self._panel.shape[1]
        return self._absorber.projection.n_floats + self._slopes(effects) + taken
