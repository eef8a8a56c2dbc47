"""Control for the periods' averages, which join the known series of each entity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.identification import Sizes, describe_known, identified_regressors
from pife._estimators.moments import Moments, grams, scores
from pife._estimators.pca import Decomposition, leading_factors
from pife._estimators.regression import Regression, cross_products, least_squares
from pife._known.absorber import Absorbed, Absorber, working_copies
from pife._known.part import KnownPart
from pife._known.small_regressions import pseudo_roots, solve_rows
from pife._layout.base import Layout
from pife._panel.new_data import NewRows
from pife._panel.panel import Panel
from pife._typing import Bools, Floats
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class CorrelatedFit(Regression):
    """A CCE fit. The `absorber` has the averages, and the model's `observed` series (T, k).

    `own` (N, Q) holds each entity's slopes less the pooled ones, in the coordinates of
    `Regression`; they mean something only where `has_own`. `noise` (Q + 1,) is each variable's
    sum of squares that could be rounding.
    """

    rows: Floats
    panel: Panel
    absorber: Absorber
    observed: Floats
    own: Floats
    has_own: Bools
    noise: Floats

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
        return self.params + self.root @ self.mean_own if mean_group else self.params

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


def fit_correlated(panel: Panel, *, drop_absorbed: bool) -> CorrelatedFit:
    """Regress each entity's columns on their periods' averages, then pool what is left."""
    known, layout = KnownPart.of(panel.recipe), panel.layout
    copies, size = working_copies(known, layout), len(panel.data)
    per_entity = 3 * size**2 + (known.n_series + size) * (3 * known.n_series + 4 * size)
    with panel.footprint.reserve("CCE", copies=copies, floats=layout.n_entities * per_entity):
        sizes = Sizes.of(layout, panel.data, _within_entities(panel), panel.rounding)
        means = averages(layout, panel.data, known.series, sizes.noise)
        absorber = Absorber.build(known.with_series(means), layout)
    _require_periods(panel, known, absorber)
    rows, _ = absorber.residuals(panel.data)
    gram = cross_products(rows)
    controls = describe_known(panel.recipe.formula, "the periods' averages")
    kept = identified_regressors(gram, sizes, panel.recipe.columns, controls, drop=drop_absorbed)
    if len(kept) < len(panel.names):
        # A dropped regressor takes its average with it.
        return fit_correlated(panel.keep_regressors(kept), drop_absorbed=drop_absorbed)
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
    )


def slopes_of_entities(moments: Floats, absorber: Absorber) -> tuple[Floats, Bools]:
    """Return `own` and `has_own` from the entities' moments (N, Q + 1, Q + 1)."""
    information = grams(moments)
    roots = pseudo_roots(information, np.einsum("nqq->n", information) + 1e-6 / len(information))
    determined = np.asarray(roots.any(axis=1)).all(axis=1)
    return solve_rows(roots, scores(moments)), determined & (absorber.exact_rows == 0)


def _within_entities(panel: Panel) -> Floats:
    """Return each variable's sum of squares about its entities' means."""
    layout, squares = panel.layout, []
    for values in panel.data:
        centred = (values - layout.of_entities(layout.entity_means(values))) * layout.root_weights
        squares.append(np.vdot(centred, centred))
    return np.array(squares)


def averages(layout: Layout, data: Floats, series: Floats, noise: Floats) -> Floats:
    """Return the variables' averages in each period, less the known `series`; (T, any)."""
    means = np.array([layout.period_means(values) for values in data])
    means -= means.mean(axis=1, keepdims=True)
    means -= means @ series @ series.T
    # An average that the known series explain, but for rounding, adds nothing to them.
    varying = (means**2 @ layout.rows_per_period) > noise
    return np.asarray(means[varying].T)


def _require_periods(panel: Panel, known: KnownPart, absorber: Absorber) -> None:
    if panel.nobs - absorber.rank > len(panel.names):
        return
    n_averages = len(panel.data)
    others = f", {known.n_series - 1} observed series" if known.n_series > 1 else ""
    raise IdentificationError(
        f"CCE fits a constant{others} and {n_averages} averages to each entity, so it needs more "
        f"than {n_averages + known.n_series} periods per entity, and the sample has at most "
        f"{panel.layout.rows_per_entity.max()}. Use PanelIFE, which suits short panels."
    )
