"""Control for the periods' averages, which join the known series of each entity.

CCE's pooled and own slopes on part of a panel, and the half-panel jackknife.

See "CCE" in docs/formulas.md. Shapes: N entities, Q regressors.

See "CCE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._absorb.absorber import AbsorbedEffects, Absorber, FittedEffects, working_copies
from pife._absorb.projection import EXACT_FIT
from pife._absorb.small_regressions import pseudo_inverse_choleskys, solve_rows
from pife._cce.averages import Averages
from pife._layout.base import Layout
from pife._regression.identification import Sizes, describe_effects, identified_regressors
from pife._regression.least_squares import Regression, cross_products, least_squares
from pife._regression.moments import Moments, grams, scores
from pife._regression.principal_components import Decomposition, leading_factors
from pife._sample.new_data import NewRows
from pife._sample.sample import Panel
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class CCEFit(Regression):
    """A CCE fit. The `absorber` has the averages, and the model's `observed` series (T, k).

    `own` (N, Q) holds each entity's slopes less the pooled ones, in the coordinates of
    `Regression`; they mean something only where `has_own`. `noise` (Q + 1,) is each variable's
    sum of squares that could be rounding. A bias correction changes `own`, and has a `shift` for
    the pooled `params`.
    """

    rows: Floats
    panel: Panel
    absorber: Absorber
    observed: Floats
    own: Floats
    has_own: Bools
    noise: Floats
    averages: Averages
    shift: Floats | None = None

    @property
    def n_controls(self) -> int:
        """The number of series that each entity is regressed on, the constant included."""
        return self.absorber.effects.n_observed_factors

    @property
    def mean_own(self) -> Floats:
        """The mean-group estimate less the pooled one, in the coordinates of `own`."""
        return np.asarray(self.own[self.has_own].mean(axis=0))

    @property
    def own_or_mean(self) -> Floats:
        """`own`, with the mean for an entity that has no slopes of its own."""
        return np.where(self.has_own[:, None], self.own, self.mean_own)

    def estimate(self, *, mean_group: bool) -> Floats:
        """Return the mean group's coefficients, or the pooled ones."""
        if mean_group:
            return self.params + self.inv_chol @ self.mean_own
        return self.params if self.shift is None else self.params + self.shift

    def less_bias(self) -> CCEFit:
        """Correct the slopes by the half-panel jackknife."""
        panel, ordinals = self.panel, self.calendar.require_order("bias_correction='jackknife'")
        whole = Slopes(self.params, self.params + self.own @ self.inv_chol.T, self.has_own)
        with panel.memory.reserve("The half-panel jackknife", copies=len(self.rows) + 9):
            found = whole.less_bias(
                panel.layout, panel.data, self.absorber.effects, self.inv_chol, ordinals
            )
        if np.isnan(found.pooled).any():
            raise IdentificationError(
                "The half-panel jackknife fits each half of an entity's periods alone, and one "
                f"half cannot determine every coefficient beside the entity's {self.n_controls} "
                "controls. Use fewer lags or regressors, or no bias correction."
            )
        own = np.linalg.solve(self.inv_chol, (found.own - self.params).T).T
        return replace(self, own=own, has_own=found.has_own, shift=found.pooled - self.params)

    def slopes(self, *, mean_group: bool) -> Floats:
        """Return the coefficients (N, Q) behind each entity's residuals."""
        if not mean_group:
            return np.broadcast_to(self.params, self.own.shape)
        return self.params + self.own_or_mean @ self.inv_chol.T

    def less_slopes(self, rows: Floats, slopes: Floats) -> Floats:
        """Return y - x'b_i from rows (Q + 1, ...) and slopes (N, Q)."""
        rest = rows[-1].copy()
        for x, slope in zip(rows, slopes.T, strict=False):
            rest -= x * self.panel.layout.of_entities(slope)
        return np.asarray(rest)

    def decompose(self, slopes: Floats, n_factors: int | None) -> Decomposition:
        """Take the principal components of y - x'b_i; the averages fill in the gaps."""
        errors, common = self._split(slopes)
        filled = (
            self.panel.layout.dense(errors)
            + common.slopes @ self.absorber.effects.observed_factors.T
        )
        filled -= filled @ self.observed @ self.observed.T
        most = min(len(filled), filled.shape[1] - self.observed.shape[1] + 1) // 2
        factors, eigenvalues = leading_factors(
            filled / np.sqrt(len(filled)), n_factors, most, "this panel"
        )
        return Decomposition(factors, filled @ factors / len(factors), eigenvalues)

    def predict(self, slopes: Floats, new: NewRows) -> Floats:
        """Return x'b_i plus the entity's fit on the sample's averages, for slopes (N, Q)."""
        entity, effects = new.fitted_entities(), self.absorber.effects
        common = self._split(slopes)[1].at(
            effects.basis, effects.observed_factors, entity, new.time
        )
        common[~self.absorber.determines(entity, new.time)] = np.nan
        return np.asarray(np.einsum("nq,qn->n", slopes[entity], new.regressors) + common)

    def _split(self, slopes: Floats) -> tuple[Floats, FittedEffects]:
        """Split y - x'b_i into the errors, and the fit on the controls."""
        errors = self.less_slopes(self.panel.data, slopes)
        return errors, self.absorber.remove(errors)


def fit_cce(panel: Panel, averages: Averages, *, drop_absorbed: bool) -> CCEFit:
    """Regress each entity's columns on their periods' averages, then pool what is left."""
    effects, layout = AbsorbedEffects.of(panel.spec), panel.layout
    copies, size = working_copies(effects, layout), len(panel.data)
    n_averages = averages.count(size)
    n_observed_factors = min(effects.n_observed_factors + n_averages, layout.n_periods)
    per_entity = 3 * size**2 + n_observed_factors * (3 * n_observed_factors + size)
    with panel.memory.reserve("CCE", copies=copies, floats=layout.n_entities * per_entity):
        centred = np.array([layout.ss_within_entities(values) for values in panel.data])
        sizes = Sizes.of(layout, panel.data, centred, panel.rounding)
        controls = averages.added_to(effects, layout, panel.data, sizes.noise, panel.spec.periods)
        absorber = Absorber.build(controls, layout)
    _require_periods(panel, effects, absorber, n_averages)
    rows, _ = absorber.residuals(panel.data)
    gram = cross_products(rows)
    name = describe_effects(panel.spec.formula, *(["the periods' averages"] if n_averages else []))
    kept = identified_regressors(gram, sizes, panel.spec.columns, name, drop=drop_absorbed)
    if len(kept) < len(panel.names):
        # A dropped regressor takes its average with it.
        panel = panel.keep_regressors(kept)
        if averages.given is not None:
            averages = replace(averages, given=averages.given.of_columns(panel.spec.columns))
        return fit_cce(panel, averages, drop_absorbed=drop_absorbed)
    params, inv_chol = least_squares(rows, gram)
    moments = Moments.from_rows(layout, rows)
    own, has_own = slopes_of_entities(moments.plain, absorber)
    return CCEFit(
        params=params,
        inv_chol=inv_chol,
        moments=moments,
        rows=rows,
        layout=layout,
        calendar=panel.spec.calendar,
        nobs=panel.nobs,
        df_resid=panel.nobs - absorber.rank - len(params),
        n_nested=absorber.n_nested,
        singleton_rows=absorber.singleton_rows,
        panel=panel,
        absorber=absorber,
        observed=effects.observed_factors,
        own=own,
        has_own=has_own,
        noise=sizes.noise,
        averages=averages,
    )


def _require_periods(
    panel: Panel, effects: AbsorbedEffects, absorber: Absorber, n_averages: int
) -> None:
    if panel.nobs - absorber.rank > len(panel.names):
        return
    others = (
        f", {effects.n_observed_factors - 1} observed series"
        if effects.n_observed_factors > 1
        else ""
    )
    lagged = panel.spec.formula.has_lagged_outcome
    caveat = " With a lagged outcome, every model here is biased in so few." if lagged else ""
    raise IdentificationError(
        f"CCE fits a constant{others} and {n_averages} averages to each entity, so it needs more "
        f"than {n_averages + effects.n_observed_factors} periods per entity, and the sample has at most "
        f"{panel.layout.rows_per_entity.max()}. Use fewer averages, or PanelIFE, which suits "
        f"short panels.{caveat}"
    )


@dataclass(frozen=True)
class Slopes:
    """The `pooled` coefficients, NaN if they are undetermined; and `own` (N, Q) where `has_own`."""

    pooled: Floats
    own: Floats
    has_own: Bools

    @classmethod
    def on(cls, layout: Layout, data: Floats, effects: AbsorbedEffects, inv_chol: Floats) -> Slopes:
        """Fit data (Q + 1, ...). The whole sample's `inv_chol` says how little information is none."""
        absorber = Absorber.build(effects, layout)
        rows, _ = absorber.residuals(data)
        gram = cross_products(rows)
        if np.linalg.eigvalsh(inv_chol.T @ gram[:-1, :-1] @ inv_chol)[0] < EXACT_FIT:
            none = np.full((layout.n_entities, len(inv_chol)), np.nan)
            return cls(none[0], none, np.zeros(layout.n_entities, dtype=bool))
        pooled, own_inv_chol = least_squares(rows, gram)
        own, has_own = slopes_of_entities(layout.entity_products(rows), absorber)
        return cls(pooled, pooled + own @ own_inv_chol.T, has_own)

    def estimate(self, *, mean_group: bool) -> Floats:
        """Return the mean group's coefficients or the pooled ones; NaN if there are none."""
        if not mean_group:
            return self.pooled
        if not self.has_own.any():
            return np.full(len(self.pooled), np.nan)
        return np.asarray(self.own[self.has_own].mean(axis=0))

    def less_bias(
        self,
        layout: Layout,
        data: Floats,
        effects: AbsorbedEffects,
        inv_chol: Floats,
        ordinals: Ints,
    ) -> Slopes:
        """Take twice these slopes, less the mean of those in the halves of each entity's span."""
        first, second = (
            Slopes.on(half, data, effects, inv_chol) for half in _halves(layout, ordinals)
        )
        return Slopes(
            pooled=2 * self.pooled - (first.pooled + second.pooled) / 2,
            own=2 * self.own - (first.own + second.own) / 2,
            has_own=self.has_own & first.has_own & second.has_own,
        )


def slopes_of_entities(moments: Floats, absorber: Absorber) -> tuple[Floats, Bools]:
    """Regress each entity's residuals, from its moments (N, Q + 1, Q + 1); say which could be."""
    information = grams(moments)
    inv_chols = pseudo_inverse_choleskys(
        information, np.einsum("nqq->n", information) + 1e-6 / len(information)
    )
    determined = np.asarray(inv_chols.any(axis=1)).all(axis=1)
    return solve_rows(inv_chols, scores(moments)), determined & (absorber.singleton_rows == 0)


def _halves(layout: Layout, ordinals: Ints) -> list[Layout]:
    _, entity, time = layout.cells(np.arange(layout.n_entities))
    starts = np.searchsorted(entity, np.arange(layout.n_entities + 1))
    middles = (ordinals[time[starts[:-1]]] + ordinals[time[starts[1:] - 1]]) / 2
    early = layout.of_periods(ordinals) <= layout.of_entities(middles)
    return [replace(layout, sqrt_weights=layout.sqrt_weights * half) for half in (early, ~early)]
