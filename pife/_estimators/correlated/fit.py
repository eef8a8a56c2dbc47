"""Control for the periods' averages, which join the known series of each entity.

See "CCE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._estimators.correlated.controls import Averages
from pife._estimators.correlated.slopes import Slopes, slopes_of_entities
from pife._estimators.identification import Sizes, describe_known, identified_regressors
from pife._estimators.moments import Moments
from pife._estimators.pca import Decomposition, leading_factors
from pife._estimators.regression import Regression, cross_products, least_squares
from pife._known.absorber import Absorbed, Absorber, working_copies
from pife._known.part import KnownPart
from pife._panel.new_data import NewRows
from pife._panel.panel import Panel
from pife._typing import Bools, Floats
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class CorrelatedFit(Regression):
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
        return self.absorber.known.n_series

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
            return self.params + self.root @ self.mean_own
        return self.params if self.shift is None else self.params + self.shift

    def less_bias(self) -> CorrelatedFit:
        """Correct the slopes by the half-panel jackknife."""
        panel, ticks = self.panel, self.calendar.require_order("bias_correction='jackknife'")
        whole = Slopes(self.params, self.params + self.own @ self.root.T, self.has_own)
        with panel.footprint.reserve("The half-panel jackknife", copies=len(self.rows) + 9):
            found = whole.less_bias(panel.layout, panel.data, self.absorber.known, self.root, ticks)
        if np.isnan(found.pooled).any():
            raise IdentificationError(
                "The half-panel jackknife fits each half of an entity's periods alone, and one "
                f"half cannot determine every coefficient beside the entity's {self.n_controls} "
                "controls. Use fewer lags or regressors, or no bias correction."
            )
        own = np.linalg.solve(self.root, (found.own - self.params).T).T
        return replace(self, own=own, has_own=found.has_own, shift=found.pooled - self.params)

    def slopes(self, *, mean_group: bool) -> Floats:
        """Return the coefficients (N, Q) behind each entity's residuals."""
        if not mean_group:
            return np.broadcast_to(self.params, self.own.shape)
        return self.params + self.own_or_mean @ self.root.T

    def less_slopes(self, rows: Floats, slopes: Floats) -> Floats:
        """Return y - x'b_i from rows (Q + 1, ...) and slopes (N, Q)."""
        rest = rows[-1].copy()
        for x, slope in zip(rows, slopes.T, strict=False):
            rest -= x * self.panel.layout.of_entities(slope)
        return np.asarray(rest)

    def decompose(self, slopes: Floats, n_factors: int | None) -> Decomposition:
        """Take the principal components of y - x'b_i; the averages fill in the gaps."""
        errors, common = self._split(slopes)
        filled = self.panel.layout.dense(errors) + common.slopes @ self.absorber.known.series.T
        filled -= filled @ self.observed @ self.observed.T
        most = min(len(filled), filled.shape[1] - self.observed.shape[1] + 1) // 2
        factors, eigenvalues = leading_factors(
            filled / np.sqrt(len(filled)), n_factors, most, "this panel"
        )
        return Decomposition(factors, filled @ factors / len(factors), eigenvalues)

    def predict(self, slopes: Floats, new: NewRows) -> Floats:
        """Return x'b_i plus the entity's fit on the sample's averages, for slopes (N, Q)."""
        entity, known = new.fitted_entities(), self.absorber.known
        common = self._split(slopes)[1].at(known.basis, known.series, entity, new.time)
        common[~self.absorber.determines(entity, new.time)] = np.nan
        return np.asarray(np.einsum("nq,qn->n", slopes[entity], new.regressors) + common)

    def _split(self, slopes: Floats) -> tuple[Floats, Absorbed]:
        """Split y - x'b_i into the errors, and the fit on the controls."""
        errors = self.less_slopes(self.panel.data, slopes)
        return errors, self.absorber.remove(errors)


def fit_correlated(panel: Panel, averages: Averages, *, drop_absorbed: bool) -> CorrelatedFit:
    """Regress each entity's columns on their periods' averages, then pool what is left."""
    known, layout = KnownPart.of(panel.recipe), panel.layout
    copies, size = working_copies(known, layout), len(panel.data)
    n_averages = averages.count(size)
    n_series = min(known.n_series + n_averages, layout.n_periods)
    per_entity = 3 * size**2 + n_series * (3 * n_series + size)
    with panel.footprint.reserve("CCE", copies=copies, floats=layout.n_entities * per_entity):
        centred = np.array([layout.ss_within_entities(values) for values in panel.data])
        sizes = Sizes.of(layout, panel.data, centred, panel.rounding)
        controls = averages.added_to(known, layout, panel.data, sizes.noise, panel.recipe.periods)
        absorber = Absorber.build(controls, layout)
    _require_periods(panel, known, absorber, n_averages)
    rows, _ = absorber.residuals(panel.data)
    gram = cross_products(rows)
    name = describe_known(panel.recipe.formula, *(["the periods' averages"] if n_averages else []))
    kept = identified_regressors(gram, sizes, panel.recipe.columns, name, drop=drop_absorbed)
    if len(kept) < len(panel.names):
        # A dropped regressor takes its average with it.
        panel = panel.keep_regressors(kept)
        if averages.given is not None:
            averages = replace(averages, given=averages.given.of_columns(panel.recipe.columns))
        return fit_correlated(panel, averages, drop_absorbed=drop_absorbed)
    params, root = least_squares(rows, gram)
    moments = Moments.from_rows(layout, rows)
    own, has_own = slopes_of_entities(moments.plain, absorber)
    return CorrelatedFit(
        params=params,
        root=root,
        moments=moments,
        rows=rows,
        layout=layout,
        calendar=panel.recipe.calendar,
        nobs=panel.nobs,
        df_resid=panel.nobs - absorber.rank - len(params),
        n_nested=absorber.n_nested,
        exact_rows=absorber.exact_rows,
        panel=panel,
        absorber=absorber,
        observed=known.series,
        own=own,
        has_own=has_own,
        noise=sizes.noise,
        averages=averages,
    )


def _require_periods(panel: Panel, known: KnownPart, absorber: Absorber, n_averages: int) -> None:
    if panel.nobs - absorber.rank > len(panel.names):
        return
    others = f", {known.n_series - 1} observed series" if known.n_series > 1 else ""
    lagged = panel.recipe.formula.has_lagged_outcome
    caveat = " With a lagged outcome, every model here is biased in so few." if lagged else ""
    raise IdentificationError(
        f"CCE fits a constant{others} and {n_averages} averages to each entity, so it needs more "
        f"than {n_averages + known.n_series} periods per entity, and the sample has at most "
        f"{panel.layout.rows_per_entity.max()}. Use fewer averages, or PanelIFE, which suits "
        f"short panels.{caveat}"
    )
