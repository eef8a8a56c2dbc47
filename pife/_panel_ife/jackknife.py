"""PanelIFE's jackknife, which leaves each entity or cluster out of the projection too.

Leaving entity i out is the same as giving it a dummy in every period. With x and e the projected
regressors and the residuals, and h_it the leverage in the basis, that has a closed form:

    b_(-i) - b = -[X'X - sum_t x_it x_it' / (1 - h_it)]^-1 sum_t x_it e_it / (1 - h_it).

A cluster of several entities has none, so the other entities are projected again.
See "Covariances" in docs/formulas.md.
See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import AbsorbedEffects, Absorber
from pife._absorb.projection import EXACT_FIT
from pife._inference.clusters import sum_by_cluster
from pife._inference.covariance import CovarianceInputs
from pife._inference.inference import Inference
from pife._inference.jackknife import (
    RefittingJackknife,
    WithLeaveOut,
    jackknife_inference,
    undefined_without,
)
from pife._messages import listing
from pife._regression.moments import MomentBlock
from pife._regression.regression import Assumption, FittedRows
from pife._sample.regression_data import RegressionData
from pife._typing import Bools, Floats


@dataclass(frozen=True)
class Jackknife(RefittingJackknife):
    """The closed form for entities, and refits for `clusters`."""

    assumes = Assumption.LEAST_SQUARES
    needs_rows = False

    def estimate(self, fit: WithLeaveOut, inputs: CovarianceInputs) -> Inference:
        if inputs.clusters is not None:
            return super().estimate(fit, inputs)
        is_essential = fit.moments.regressor_leverage(0.5) > 1 - EXACT_FIT
        if is_essential.any():
            raise undefined_without(f"entity {listing(inputs.sample.spec.entities[is_essential])}")
        shifts = sum_by_cluster(fit.moments.by_entity(_shifts), None, fit.has_residuals)
        return jackknife_inference(shifts @ fit.inv_chol.T)


def _shifts(block: MomentBlock) -> Floats:
    """Return the closed form for the orthonormal regressors, -(I - A_2)^-1 s_2; (n, Q)."""
    a_2, s_2 = block.matrices(2).xx, block.scores(2)
    return -np.linalg.solve(np.eye(a_2.shape[1]) - a_2, s_2[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class ProjectAgain:
    """Repeats a fit without some entities, on the whole sample's basis functions.

    The `rows` and `inv_chol` are those of the fit.
    """

    effects: AbsorbedEffects
    rows: FittedRows
    inv_chol: Floats
    is_informative: Bools

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        # The fit's residuals can stand in for y: what it removed from y is removed again, and
        # the coefficients that come out are then the change in b.
        layout = self.rows.layout
        data = RegressionData(np.array(self.rows.array * layout.of_entities(~left_out), order="C"))
        Absorber.build(self.effects, layout.restricted_to(~left_out)).remove_scaled(data.array)
        products = data.cross_products()
        if np.linalg.eigvalsh(products.xx)[0] < EXACT_FIT:
            return np.full(len(self.inv_chol), np.nan), True
        return self.inv_chol @ products.solve(), True
