"""Imputation with free factors, as in Xu (2017) and in the method "ife" of R's fect.

The untreated outcome gains the term lambda_i'f_t, with K factors. PCIFE estimates them on the
untreated rows. At its minimum everything else is least squares given the factors, so they join the
observed factors, and `least_squares` does the rest.

Shapes: N entities, T periods, K factors, d observed factors, and a basis of rank L.
See "Imputation" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pife._absorb.absorber import AbsorbedEffects
from pife._absorb.small_regressions import orthonormal, pseudo_inverse_choleskys, weighted_grams
from pife._counterfactual.design import Design
from pife._counterfactual.least_squares import Imputation, Refit, impute_by_least_squares
from pife._formula.coding import Column
from pife._layout.choose import lay_out
from pife._messages import collected_warnings, count
from pife._pcife.problem import CollinearityCheck, Intercept, PCIFEProblem
from pife._pcife.search import FactorGuess, Search
from pife._sample.regression_data import RegressionData
from pife._sieve.basis import dense_basis
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class FactorImputation(Imputation):
    """The fit with free factors, which are among the observed factors of its `design`.

    `given` is the design without them. `solution` holds the factors and the loadings, and `search`
    says how PCIFE found them.
    """

    given: Design
    solution: FactorGuess
    search: Search

    @property
    def n_factors(self) -> int:
        return int(self.solution.factors.shape[1])

    @property
    def converged(self) -> bool:
        return self.search.best.converged

    def without(self, entities: Ints) -> FactorImputation:
        """Estimate everything again without these entities, starting from this fit's factors."""
        return impute_with_factors(self.given.without(entities), self.n_factors, near=self)

    def refit_without(self, entity: int) -> Refit:
        refit = self.without(np.array([entity]))
        resid = refit.design.data.endog[entity]
        return Refit(resid, refit.precision, refit.design.observed_factors, refit.converged)


def impute_with_factors(
    design: Design, n_factors: int, near: FactorImputation | None = None
) -> FactorImputation:
    """Fit the untreated rows with free factors, from many starts or from those of a `near` fit."""
    # An entity with no more untreated rows than slopes and loadings says nothing about the factors.
    is_informative = design.untreated.sum(axis=1) > design.observed_factors.shape[1] + n_factors
    periods = design.untreated[is_informative].any(axis=0)
    problem = _problem(design, is_informative, periods, n_factors)
    if near is None:
        starts, guess = problem.starts(None, np.random.default_rng(0)), None
    else:
        starts = near.beta[None, problem.kept]
        guess = FactorGuess(near.solution.factors[periods], near.solution.loadings[is_informative])
    minimiser, search = problem.search(n_factors, starts, guess)

    factors, loadings = (
        np.zeros((len(periods), n_factors)),
        np.zeros((len(design.basis), n_factors)),
    )
    factors[periods], loadings[is_informative] = minimiser.factors_and_loadings(search.best)
    all_factors = orthonormal(np.hstack([design.observed_factors, factors]))
    fit = impute_by_least_squares(replace(design, observed_factors=all_factors))
    has_factors = _periods_that_identify_factors(design, is_informative, loadings)
    # A period's factors matter to its own rows, and to the loadings of entities fitted in it.
    is_lost = ~has_factors | (~is_informative & (design.untreated @ ~has_factors))[:, None]
    return FactorImputation(
        **vars(replace(fit, is_determined=fit.is_determined & ~is_lost)),
        given=design,
        solution=FactorGuess(factors, loadings),
        search=search,
    )


def _problem(design: Design, entities: Bools, periods: Bools, n_factors: int) -> PCIFEProblem:
    """Return PCIFE's problem on the untreated rows of these entities, which lie in `periods`."""
    too_many = IdentificationError(
        f"The untreated rows are too few to estimate {count(n_factors, 'factor')}. Lower n_factors."
    )
    if entities.sum() < 2:
        raise too_many
    weights = design.fit_weights[entities][:, periods]
    cells = np.nonzero(weights)
    layout, positions = lay_out(cells[0], cells[1], weights.shape, np.sqrt(weights[cells]))
    variables = np.zeros((len(design.data.array), *layout.shape))
    for target, values in zip(variables, design.data.array, strict=True):
        target.reshape(-1)[positions] = values[entities][:, periods][cells]
    effects = AbsorbedEffects(
        orthonormal(design.observed_factors[periods]),
        dense_basis(design.basis[entities]),
        has_entity_effects=True,
        has_period_effects=True,
    )
    # The whole sample's regressors have been checked. One that a subsample does not identify is
    # dropped here, and the predictions that need it are then found to be undetermined.
    check = CollinearityCheck(
        columns=[Column("", ())] * len(design.data.exog),
        rounding=RegressionData(np.zeros(len(variables))),
        removed="the effects, in the untreated rows",
        drop=True,
    )
    calendar = design.calendar.subset(np.flatnonzero(periods))
    with collected_warnings():
        problem = PCIFEProblem(
            RegressionData(variables), layout, effects, Intercept.ABSORBED, calendar, check
        )
    if n_factors > problem.most_factors:
        raise too_many
    return problem


def _periods_that_identify_factors(design: Design, entities: Bools, loadings: Floats) -> Bools:
    """Mark the periods (T,) whose untreated `entities` have K loadings beyond their basis."""
    in_period = 1.0 * design.untreated[entities].T

    def ranks(columns: Floats) -> Ints:
        inv_chols = pseudo_inverse_choleskys(weighted_grams(in_period, orthonormal(columns)))
        return np.asarray(inv_chols.any(axis=1).sum(axis=1))

    basis = design.basis[entities]
    both = np.hstack([basis, loadings[entities]])
    n_added = orthonormal(both).shape[1] - orthonormal(basis).shape[1]
    return np.asarray((ranks(both) - ranks(basis) == n_added) & in_period.any(axis=1))
