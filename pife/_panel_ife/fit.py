"""A fitted PanelIFE, and the checks that a fit makes whether it is in memory or on Dask.

Shapes: N entities, T periods, Q regressors.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pife._absorb.absorber import Absorber, FittedEffects
from pife._inference.jackknife import LeaveOut, WithLeaveOut
from pife._inference.nesting import WithBasis, basis_of, rank_in_memory
from pife._inference.two_stage import TWO_STAGE, WithFixedProjection
from pife._panel_ife.jackknife import ProjectAgain
from pife._regression.hat_matrix import HatMatrix, HatMatrixInMemory, WithHatMatrix
from pife._regression.identification import SumsOfSquares, describe_effects, identified_regressors
from pife._regression.influence import (
    warn_high_leverage,
    warn_outlying,
    warn_singletons,
    warn_thin_periods,
)
from pife._regression.regression import Assumption
from pife._regression.variation import Variation, warn_of_little_left
from pife._sample.panel import Panel
from pife._sample.regression_data import CrossProducts
from pife._sample.sample import Sample, not_on_dask
from pife._sieve.basis import Basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# The steps that the progress bar counts: reading the data, the basis, projecting and regressing.
N_STEPS = 4


@dataclass(frozen=True)
class PanelIFEFit(WithHatMatrix, WithLeaveOut, WithBasis, ABC):
    """What is known of a fit even if its rows are not in memory.

    Attributes
    ----------
    n_entity_slopes
        How many parameters each entity has of its own: its effect, trend and other slopes.
    entities_per_period : (T,)
        How many entities inform each period's projection.
    has_high_leverage : (N,)
        Which entities have a row whose leverage in the basis is near one.
    has_too_few_rows : (N,)
        Which entities have no more rows than parameters of their own.
    exog_centred_ss : (Q,)
        Each regressor's sum of squares about its period means, and any entity means.
    leverage_is_approximate
        True if entities have their own parameters and the panel is unbalanced, or has weights
        that vary over time. The leverage then has no closed form.
    """

    sample: Sample
    sieve: Sieve
    basis_rank: int
    n_entity_slopes: int
    entities_per_period: Ints
    has_high_leverage: Bools
    has_too_few_rows: Bools
    exog_centred_ss: Floats
    leverage_is_approximate: bool

    def in_memory(self, purpose: str) -> InMemoryFit:
        """Return the fit with its rows, or refuse `purpose` if they are on Dask."""
        raise not_on_dask(purpose)

    @contextmanager
    def leave_out(self) -> Iterator[LeaveOut]:
        fit = self.in_memory("The jackknife with clusters=")
        with fit.sample.memory.reserve("The jackknife", copies=len(fit.params) + 8):
            yield ProjectAgain(fit.absorber.effects, fit.rows, fit.inv_chol, fit.has_residuals)

    @abstractmethod
    def variation(self) -> Variation:
        """Measure how much of each regressor the model leaves, beside two-way effects."""

    def warn_of_variation(self) -> None:
        """Name the regressors of which the projection leaves little."""
        has_slopes = self.n_entity_slopes > 1
        warn_of_little_left(
            self.sample.names, self, self.exog_centred_ss, self.variation, has_slopes=has_slopes
        )

    def warn_of_leverage(self) -> None:
        """Name the periods and the entities that are fitted exactly, or nearly so."""
        spec = self.sample.spec
        warn_thin_periods(spec.periods, self.entities_per_period, self.basis_rank, self.sieve)
        warn_singletons(spec.entities[self.has_too_few_rows], self.n_entity_slopes, "entity")
        warn_high_leverage(spec.entities[self.has_high_leverage], self.sieve)
        warn_outlying(spec, self)


@dataclass(frozen=True)
class InMemoryFit(PanelIFEFit):
    """The fit y_it = x_it'b + phi(z_i)'c_t + a_i'd_t + e_it, with the c_t and a_i.

    Those are the `fitted_effects`, and the `absorber` is the regression that removes them.
    """

    satisfies = (
        Assumption.NORMAL_EQUATIONS
        | Assumption.LEAST_SQUARES
        | Assumption.HAT_MATRIX
        | Assumption.REFITS
    )

    sample: Panel
    absorber: Absorber
    fitted_effects: FittedEffects

    def in_memory(self, purpose: str) -> InMemoryFit:  # noqa: ARG002
        return self

    @property
    def hat_matrix(self) -> HatMatrix:
        return HatMatrixInMemory.of(self.sample, self.rows.exog, self.absorber)

    @property
    def rows_with_residuals(self) -> Bools:
        return super().rows_with_residuals & self.absorber.projection.has_residual

    def variation(self) -> Variation:
        return Variation.of(self.sample, self.absorber.effects)

    def rank_of_effects(self, part: Sieve | None, *, with_entity_slopes: bool) -> int:
        basis, among = basis_of(part, self.sample), self.has_residuals
        return rank_in_memory(self.absorber, basis, among, with_entity_slopes=with_entity_slopes)


@dataclass(frozen=True)
class TwoStageFit(InMemoryFit, WithFixedProjection):
    """The same with instruments."""

    satisfies = TWO_STAGE

    @property
    def fixed_absorber(self) -> Absorber:
        return self.absorber

    @contextmanager
    def leave_out(self) -> Iterator[LeaveOut]:
        with self.sample.memory.reserve("The jackknife", copies=len(self.params) + 8):
            yield self.two_stage_refit()


def choose_regressors(
    sample: Sample, products: CrossProducts, before: SumsOfSquares, *, drop_absorbed: bool
) -> list[int]:
    """Return the regressors that survive the projection; refuse the others, or drop them."""
    removed = describe_effects(sample.spec.formula)
    return identified_regressors(products, before, sample.spec.columns, removed, drop=drop_absorbed)


def require_degrees_of_freedom(
    sample: Sample, n_parameters: int, basis: Basis, sieve: Sieve
) -> None:
    """Refuse a model that has at least as many parameters as rows."""
    if sample.nobs <= n_parameters:
        raise IdentificationError(
            f"No degrees of freedom are left: the basis has rank {basis.rank:,} in each period, "
            f"for {sample.shape[0]:,} entities. {sieve.how_to_shrink.capitalize()}; or use fewer "
            "effects or trends."
        )
