"""A fitted PCIFE, as the covariances use it: as a linear regression, or to be fitted again.

At its minimum, PCIFE is least squares with the fitted factors among the observed factors and the
fitted loadings in the basis. CR2 is applied to that regression. With no factors it is the
regression with every dummy.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from pife._absorb.absorber import Absorber
from pife._inference.bootstrap import Resample, WithResampling
from pife._inference.jackknife import LeaveOut, WithLeaveOut
from pife._inference.nesting import WithBasis, basis_of, rank_in_memory
from pife._inference.two_stage import TWO_STAGE, WithFixedProjection
from pife._pcife.linearisation import LinearisedFit, constant_left_by, linearised_absorber
from pife._pcife.problem import Intercept, PCIFEProblem
from pife._pcife.refit import Refit
from pife._regression.hat_matrix import HatMatrix, HatMatrixInMemory, WithHatMatrix, WithLinearModel
from pife._regression.moments import Moments
from pife._regression.regression import Assumption, FittedRows
from pife._sample.panel import Panel
from pife._sieve.terms import Sieve
from pife._typing import Bools

# In an unbalanced panel, CR2's closed form by entity is approximate, with an error of order 1/N.
# Up to this many entities, the exact blocks of the hat matrix are quick enough to use instead.
_MOST_FOR_EXACT_BLOCKS = 200


@dataclass(frozen=True)
class PCIFEFit(LinearisedFit, WithLinearModel, WithBasis, WithLeaveOut, WithResampling):
    """The fit of the whole `panel`, with its `problem` and what is needed to `refit` it."""

    satisfies = Assumption.NORMAL_EQUATIONS | Assumption.HAT_MATRIX | Assumption.REFITS

    panel: Panel
    problem: PCIFEProblem
    refit: Refit | None

    def linear_model(self) -> WithHatMatrix:
        with self.panel.memory.reserve("CR2", copies=len(self.params) + 8):
            absorber, rows, inv_chol = self._absorber(), self.rows, self.inv_chol
            constant = constant_left_by(absorber) if self._is_centred else None
            if constant is not None:
                # Subtracting the grand means fitted a constant, which has leverage too. It joins
                # the regressors, and a column of zeros keeps it out of the covariance.
                unit = constant / np.linalg.norm(constant)
                rows = FittedRows(np.stack([*rows.exog, unit, rows.resid]), rows.layout)
                inv_chol = np.pad(inv_chol, [(0, 0), (0, 1)])
            moments = Moments.from_rows(rows.layout, rows.array, absorber.leverage)
        is_approximate = not rows.layout.has_identical_periods and absorber.projection.rank > 0
        exact = is_approximate and bool(self.has_residuals.sum() <= _MOST_FOR_EXACT_BLOCKS)
        hat_matrix = HatMatrixInMemory.of(self.panel, rows.exog, absorber)
        return _LinearModel(
            params=self.params,
            inv_chol=inv_chol,
            moments=moments,
            stored_rows=rows,
            calendar=self.calendar,
            nobs=self.nobs,
            df_resid=self.df_resid,
            n_nested=self.n_nested,
            singleton_rows=self.singleton_rows,
            hat=replace(hat_matrix, needs_exact_blocks=exact),
        )

    @property
    def rows_with_residuals(self) -> Bools:
        return super().rows_with_residuals & self.problem.absorber.projection.has_residual

    def rank_of_effects(self, part: Sieve | None, *, with_entity_slopes: bool) -> int:
        basis, among = basis_of(part, self.panel), self.has_residuals
        return rank_in_memory(self._absorber(), basis, among, with_entity_slopes=with_entity_slopes)

    def leave_out(self) -> AbstractContextManager[LeaveOut]:
        # The memory of a search is reserved already.
        assert self.refit is not None
        return nullcontext(self.refit)

    @property
    def resample(self) -> Resample:
        # There are too many draws to repeat the whole search in each. They start only from the
        # sample's minima and from pooled least squares.
        assert self.refit is not None
        return replace(self.refit, starts=self.refit.starts[: self.refit.n_minima + 1]).deviation

    @property
    def _is_centred(self) -> bool:
        return self.problem.level is Intercept.CENTRED

    def _absorber(self) -> Absorber:
        """Return the regression on the absorbed effects, the factors and the loadings."""
        # A singleton's loadings can be huge, and have no weight in any period's regression.
        loadings = self.loadings * self.has_residuals[:, None]
        return linearised_absorber(self.problem, self.factors, loadings)


@dataclass(frozen=True)
class PCIFETwoStageFit(PCIFEFit, WithFixedProjection):
    """Two-stage least squares, in a model with no factors."""

    satisfies = TWO_STAGE

    @property
    def fixed_absorber(self) -> Absorber:
        return self.problem.absorber

    def leave_out(self) -> AbstractContextManager[LeaveOut]:
        return nullcontext(self.two_stage_refit())


@dataclass(frozen=True)
class _LinearModel(WithHatMatrix):
    hat: HatMatrix

    @property
    def hat_matrix(self) -> HatMatrix:
        return self.hat
