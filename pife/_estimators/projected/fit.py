"""The projection estimator, P-IFE."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.identification import Sizes, identified_regressors
from pife._estimators.regression import (
    Moments,
    Regression,
    cross_products,
    least_squares,
    leverage_scale,
)
from pife._known.absorber import Absorber
from pife._known.projection import Projection
from pife._panel.panel import Panel
from pife._sieve.basis import Basis, build_basis
from pife._sieve.terms import Sieve
from pife._typing import Floats
from pife.exceptions import IdentificationError

# Beyond this the basis's cross-entity terms are negligible, and not linear in N.
MOST_ENTITIES_FOR_EXACT_DF = 2000


@dataclass(frozen=True)
class SieveFit(Regression):
    """What is known of a P-IFE fit wherever its rows are."""

    sieve: Sieve
    basis_rank: int

    @property
    def approximate_leverage(self) -> bool:
        """Whether the entity effects' part in the leverage is only approximated."""
        return False


@dataclass(frozen=True)
class ProjectedFit(SieveFit):
    """A P-IFE fit: y = x'b + phi(z)'c_t + a_i + e.

    `coefficients` (P, T) holds the c_t and `effects` (N,) the a_i.
    """

    rows: Floats
    panel: Panel
    absorber: Absorber
    coefficients: Floats
    effects: Floats

    @property
    def projection(self) -> Projection:
        return self.absorber.projection

    @property
    def has_entity_effects(self) -> bool:
        return self.absorber.effects is not None

    @property
    def approximate_leverage(self) -> bool:
        return self.absorber.effects is not None and not self.absorber.effects.commutes

    def between_entities(self, left: Floats, right: Floats) -> Floats | None:
        counted = self.counted
        if counted.sum() > MOST_ENTITIES_FOR_EXACT_DF:
            return None
        x, leverage = self.rows[:-1], self.absorber.leverage
        first = contrast_rows(left, x, leverage)[counted]
        second = first if left is right else contrast_rows(right, x, leverage)[counted]
        return self.projection.take(counted).between_entities(first, second)


def contrast_rows(loadings: Floats, x: Floats, leverage: Floats) -> Floats:
    """Apply the loadings (2, N, Q) of `between_entities` to the regressors x (Q, N, ...)."""
    scale, (half, full) = leverage_scale(leverage), np.einsum("pnq,qn...->pn...", loadings, x)
    return np.asarray(scale * (half + scale * full))


def fit_projected(panel: Panel, basis: str, size: int, *, drop_absorbed: bool) -> ProjectedFit:
    """Project every period off a sieve of `size` functions, then run least squares."""
    with panel.footprint.reserve("A fit", grids=extra_grids(panel), floats=_for_exact_df(panel)):
        return _fit(panel, basis, size, drop_absorbed=drop_absorbed)


def extra_grids(panel: Panel) -> int:
    """Count the grids that entity effects add to the panel's footprint."""
    if not panel.recipe.formula.entity_effects:
        return 0
    return 5 if panel.footprint.uneven else 2


def _for_exact_df(panel: Panel) -> float:
    """Count the floats in the matrices between entities, and in the blocks that build them."""
    n_entities, n_periods = panel.shape
    if panel.recipe.formula.entity_effects and panel.footprint.uneven:
        n_entities = int(np.sum(panel.observed.sum(axis=1) > 1))
    if n_entities > MOST_ENTITIES_FOR_EXACT_DF:
        return 0
    blocks = min(40 * n_entities * n_periods, 8e6) if panel.footprint.uneven else 0
    return 6 * n_entities**2 + 5 * n_entities * n_periods + blocks


def _fit(panel: Panel, basis: str, size: int, *, drop_absorbed: bool) -> ProjectedFit:
    recipe, (n_entities, n_periods) = panel.recipe, panel.shape
    entity_effects = recipe.formula.entity_effects
    sieve = Sieve.build(recipe.formula.loadings, recipe.characteristics, basis, size)
    at_entities = build_basis(sieve(recipe.characteristics))
    absorber = Absorber.build(
        at_entities, panel.root_weights, n_periods, entity_effects=entity_effects
    )
    require_degrees_of_freedom(panel.nobs - absorber.rank - 1, at_entities, size, n_entities)

    rows = panel.data.copy()
    absorbed = [absorber.remove(grid) for grid in rows]
    gram = cross_products(rows)
    sizes = Sizes.of(panel, np.array([part.centred_ss for part in absorbed]))
    kept = identified_regressors(
        gram, sizes, recipe.columns, describe_absorber(entity_effects), drop=drop_absorbed
    )
    if len(kept) < len(panel.names):
        columns = [*kept, -1]
        panel, rows = panel.keep_regressors(kept), rows[columns]
        gram, absorbed = gram[np.ix_(columns, columns)], [absorbed[j] for j in columns]
    df_resid = panel.nobs - absorber.rank - len(kept)
    require_degrees_of_freedom(df_resid, at_entities, size, n_entities)

    params, root = least_squares(rows, gram)
    to_residual = np.append(-params, 1)
    exact = absorber.fits_exactly(n_periods)
    exact_rows = np.zeros(n_entities, dtype=int)
    exact_rows[exact] = panel.observed[exact].sum(axis=1)
    return ProjectedFit(
        params=params,
        root=root,
        moments=Moments.from_rows(rows, absorber.leverage),
        rows=rows,
        calendar=panel.index.calendar,
        nobs=panel.nobs,
        df_resid=df_resid,
        n_nested=int((~exact).sum()) if entity_effects else 0,
        exact_rows=exact_rows,
        panel=panel,
        sieve=sieve,
        basis_rank=at_entities.rank,
        absorber=absorber,
        coefficients=np.tensordot(to_residual, [part.coefficients for part in absorbed], 1),
        effects=to_residual @ [part.effects for part in absorbed],
    )


def describe_absorber(entity_effects: bool) -> str:
    """Name, for a message, what is projected out."""
    basis = "the basis (period effects, and functions of what is in loadings(~ ...))"
    return f"{basis} and the entity effects" if entity_effects else basis


def require_degrees_of_freedom(df_resid: int, basis: Basis, size: int, n_entities: int) -> None:
    """Refuse a basis that fits the data exactly."""
    if df_resid < 1:
        raise IdentificationError(
            f"No degrees of freedom are left: with n_basis={size}, the basis has rank "
            f"{basis.rank:,} in each period, for {n_entities:,} entities. Lower n_basis, or "
            "use fewer characteristics, categories or effects."
        )
