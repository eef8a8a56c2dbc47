"""Pesaran's (2006) common correlated effects: control for the periods' averages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.identification import Sizes, identified_regressors, sums_of_squares
from pife._estimators.pca import Decomposition, leading_factors
from pife._estimators.regression import (
    Moments,
    Regression,
    cross_products,
    grams,
    least_squares,
    scores,
)
from pife._known.small_regressions import orthonormal, pseudo_roots, solve_rows, weighted_grams
from pife._panel.panel import Panel
from pife._typing import Bools, Floats
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class CorrelatedFit(Regression):
    """A CCE fit. The averages (T, k) are orthonormal and span a constant.

    `own` (N, Q) holds each entity's slopes less the pooled ones, in the coordinates of
    `Regression`; they mean something only where `has_own`.
    """

    rows: Floats
    panel: Panel
    averages: Floats
    own: Floats
    has_own: Bools

    @property
    def mean_own(self) -> Floats:
        """The mean-group estimate less the pooled one, in the coordinates of `own`."""
        return np.asarray(self.own[self.has_own].mean(axis=0))

    @property
    def own_or_mean(self) -> Floats:
        """`own`, with the mean for an entity that has no slopes of its own."""
        return np.where(self.has_own[:, None], self.own, self.mean_own)

    def slopes(self, *, mean_group: bool) -> Floats:
        """Return the coefficients (N, Q) behind each entity's residuals."""
        if not mean_group:
            return np.broadcast_to(self.params, self.own.shape)
        return self.params + self.own_or_mean @ self.root.T

    def outcome(self, slopes: Floats) -> Floats:
        """Return y - x'b_i (N, T) for slopes (N, Q)."""
        return np.asarray(
            self.panel.data[-1] - np.einsum("qnt,nq->nt", self.panel.data[:-1], slopes)
        )

    def on_averages(self, values: Floats) -> Floats:
        """Fit each entity's values (N, T) on the averages; the fit has no gaps."""
        observed = self.panel.weights
        roots = pseudo_roots(weighted_grams(observed, self.averages))
        means = (values * observed).sum(axis=1, keepdims=True) / observed.sum(axis=1, keepdims=True)
        cross = ((values - means) * observed) @ self.averages
        return np.asarray(means + solve_rows(roots, cross) @ self.averages.T)

    def decompose(self, slopes: Floats, n_factors: int | None) -> Decomposition:
        """Take the principal components of y - x'b_i; the averages fill in the gaps."""
        outcome = self.outcome(slopes)
        filled = np.where(self.panel.observed, outcome, self.on_averages(outcome))
        filled -= filled.mean(axis=1, keepdims=True)
        factors, eigenvalues = leading_factors(
            filled / np.sqrt(len(filled)), n_factors, min(filled.shape) // 2, "this panel"
        )
        return Decomposition(factors, filled @ factors / len(factors), eigenvalues)


def fit_correlated(panel: Panel, *, drop_absorbed: bool) -> CorrelatedFit:
    """Regress each entity's columns on their periods' averages, then pool what is left."""
    observed = panel.weights
    rows = panel.data - (panel.data.sum(axis=2) / observed.sum(axis=1))[:, :, None]
    rows *= observed
    sizes = Sizes.of(panel, sums_of_squares(rows))
    means = panel.data.sum(axis=1) / observed.sum(axis=0)
    means -= means.mean(axis=1, keepdims=True)
    # An average that is the same in all periods, but for rounding, adds nothing to the constant.
    varying = (means**2 @ observed.sum(axis=0)) > sizes.noise
    averages = orthonormal(np.column_stack([np.ones(panel.shape[1]), means[varying].T]))
    roots = pseudo_roots(weighted_grams(observed, averages))
    own_ranks, n_rows = roots.any(axis=1).sum(axis=1), panel.observed.sum(axis=1)
    n_absorbed, exact = int(own_ranks.sum()), n_rows <= own_ranks
    if panel.nobs - n_absorbed <= len(panel.names):
        raise IdentificationError(
            f"CCE fits a constant and {len(means)} averages to each entity, so it needs more "
            f"than {len(means) + 1} periods per entity, and the sample has at most "
            f"{int(observed.sum(axis=1).max())}. Use PanelIFE, which suits short panels."
        )
    for _ in range(2):
        for grid in rows:
            grid -= observed * (solve_rows(roots, grid @ averages) @ averages.T)
    gram = cross_products(rows)
    absorber = "the entity effects and the periods' averages"
    kept = identified_regressors(gram, sizes, panel.recipe.columns, absorber, drop=drop_absorbed)
    if len(kept) < len(panel.names):
        # A dropped regressor takes its average with it.
        return fit_correlated(panel.keep_regressors(kept), drop_absorbed=drop_absorbed)
    params, root = least_squares(rows, gram)
    moments = Moments.from_rows(rows)
    information = grams(moments.plain)
    own_roots = pseudo_roots(
        information, np.einsum("nqq->n", information) + 1e-6 / len(information)
    )
    return CorrelatedFit(
        params=params,
        root=root,
        moments=moments,
        rows=rows,
        calendar=panel.index.calendar,
        nobs=panel.nobs,
        df_resid=panel.nobs - n_absorbed - len(params),
        n_nested=int(own_ranks[~exact].sum()),
        exact_rows=np.where(exact, n_rows, 0),
        panel=panel,
        averages=averages,
        own=solve_rows(own_roots, scores(moments.plain)),
        has_own=~exact & (np.count_nonzero(own_roots.any(axis=1), axis=1) == len(params)),
    )
