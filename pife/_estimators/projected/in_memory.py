"""P-IFE on rows that are in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pife._chunks import chunks
from pife._estimators.identification import Sizes
from pife._estimators.moments import Moments, leverage_scale
from pife._estimators.projected.fit import SieveFit, contrast_rows
from pife._estimators.regression import cross_products, least_squares
from pife._estimators.variation import Variation
from pife._known.absorber import Absorbed, Absorber, working_copies
from pife._known.bundles import Bundles
from pife._known.part import KnownPart
from pife._known.projection import Projection
from pife._panel.panel import Panel
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Floats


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
class ProjectedFit(SieveFit):
    """A P-IFE fit: y = x'b + phi(z)'c_t + a_i'd_t + e, of which `common` holds the c_t and a_i."""

    rows: Floats
    sample: Panel
    absorber: Absorber
    common: Absorbed

    @property
    def approximate_leverage(self) -> bool:
        return self.absorber.linked is not None

    @property
    def scored(self) -> Scored:
        return Scored(self.rows, self.absorber.projection, self.absorber.leverage)

    def variation(self) -> Variation:
        return Variation.of(self.sample, self.absorber.known)

    def between_bundles(self, c: Floats, d: Floats, bundles: Sequence[Bundles]) -> Iterator[Floats]:
        x, projection = self.scored.rows[:-1], self.scored.projection
        scale, size = leverage_scale(self.scored.leverage), c.shape[1]
        for tests in chunks(len(c), size * x[0].size // 32):
            with self.sample.footprint.reserve(
                "The degrees of freedom",
                copies=2 + size * (1 + len(c[tests])),
                floats=self.scored.n_held
                + projection.n_floats
                + 5 * (size * bundles[0].size) ** 2
                + bundles[0].scratch(projection, size),
            ):
                rows = contrast_rows(projection.layout, x, scale, c[tests], d[:, tests])
            for dealt, values in zip(bundles[tests], rows, strict=True):
                yield dealt.between(projection, values)


class PanelProjector:
    """A `Projector` for a `Panel`."""

    def __init__(self, panel: Panel, sieve: Sieve, basis: Basis) -> None:
        self._panel, self._sieve = panel, sieve
        known = KnownPart.of(panel.recipe, basis)
        copies = working_copies(known, panel.layout)
        with panel.footprint.reserve(
            "A fit", copies=copies, floats=basis.n_stored + self._slopes(known)
        ):
            self._absorber = Absorber.build(known, panel.layout)
        panel.footprint.require("A fit", copies=copies, floats=self._held(known))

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

    def regress(self, kept: Sequence[int], gram: Floats, df_resid: int) -> ProjectedFit:
        panel = self._panel.keep_regressors(kept)
        absorber = self._absorber
        layout = self._panel.layout
        rows = self._rows if len(gram) == len(self._rows) else self._rows[[*kept, -1]]
        absorbed = [self._absorbed[j] for j in [*kept, -1]]
        params, root = least_squares(rows, gram)
        projection = absorber.projection
        return ProjectedFit(
            params=params,
            root=root,
            moments=Moments.from_rows(layout, rows, absorber.leverage),
            rows=rows,
            layout=layout,
            calendar=panel.recipe.calendar,
            nobs=panel.nobs,
            df_resid=df_resid,
            n_nested=absorber.n_nested,
            exact_rows=absorber.exact_rows,
            sample=panel,
            sieve=self._sieve,
            basis_rank=projection.basis.rank,
            n_series=absorber.known.n_series,
            per_period=projection.layout.rows_per_period,
            isolated=absorber.isolated,
            short=~absorber.own.leaves_residuals,
            absorber=absorber,
            common=Absorbed.combine(absorbed, np.append(-params, 1)),
            centred=np.array([part.centred_ss for part in absorbed[:-1]]),
        )

    def _slopes(self, known: KnownPart) -> float:
        """Count the floats in the entities' own regressions."""
        k = known.n_series
        return self._panel.shape[0] * k * (4 * k + 3 * len(self._panel.data))

    def _held(self, known: KnownPart) -> float:
        """Count the floats that the projection holds, and what it takes out of the variables."""
        taken = 4 * len(self._panel.data) * len(known.basis.root) * self._panel.shape[1]
        return self._absorber.projection.n_floats + self._slopes(known) + taken
