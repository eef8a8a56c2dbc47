"""The refusals and warnings for cases in which PC-IFE's theory or its arithmetic does not hold."""

from __future__ import annotations

import numpy as np

from pife._formula.variables import Categorical
from pife._messages import count, listing, warn
from pife._pcife.linearisation import LinearisedFit
from pife._pcife.problem import PCIFEProblem
from pife._pcife.search import Descent
from pife._regression.influence import (
    warn_high_leverage,
    warn_outlying,
    warn_singletons,
    warn_thin_periods,
)
from pife._regression.variation import check_variation
from pife._sample.panel import Panel
from pife._sample.specification import ModelSpec
from pife._sieve.terms import Sieve
from pife._typing import Ints
from pife.exceptions import (
    ConvergenceWarning,
    DataError,
    FactorCountWarning,
    SpecificationWarning,
)

# The search cannot find the slope of a variable whose mean is over this many standard deviations.
_LARGEST_LEVEL = 1e4
# With fewer entities or periods than this, the criteria tend to choose their cap.
_FEWEST_FOR_CRITERIA = 20
_REMOVE_THE_LEVEL = "Pass intercept=True or center=True, or add EntityEffects or TimeEffects."


def check_levels(panel: Panel) -> None:
    """Check a model in which nothing but the factors can absorb the variables' levels."""
    spec = panel.spec
    for name, values in zip(
        [*panel.names, spec.formula.dependent.name], panel.data.array, strict=True
    ):
        # Missing cells hold zeros, and so add to neither sum.
        if values.sum() ** 2 / panel.nobs > (1 - _LARGEST_LEVEL**-2) * np.vdot(values, values):
            raise DataError(
                f"The mean of {name!r} is over {_LARGEST_LEVEL:,.0f} times its standard "
                f"deviation, and PCIFE has no intercept. {_REMOVE_THE_LEVEL}"
            )
    consequences = ["the 1 is left out"] if spec.formula.asks_for_intercept else []
    if categories := [
        term[0].name
        for term in spec.formula.regressors
        if len(term) == 1 and isinstance(spec.templates[term[0]], Categorical)
    ]:
        consequences.append(
            f"all coefficients depend on which level of {listing(categories)} is the reference"
        )
    if consequences:
        warn(
            f"PCIFE has no intercept by default, so {', and '.join(consequences)}. "
            f"{_REMOVE_THE_LEVEL}",
            SpecificationWarning,
        )


def warn_about_choice(problem: PCIFEProblem, criterion: str, chosen: int, cap: int) -> None:
    """Warn if a criterion chose its cap, with different advice if the panel is small."""
    n_entities, n_periods = problem.shape
    chose = f"{criterion} chose {count(chosen, 'factor')}"
    if chosen == cap and (min(problem.shape) < _FEWEST_FOR_CRITERIA or cap == problem.most_factors):
        warn(
            f"{chose}, the most that it was allowed, as criteria tend to with only {n_entities:,} "
            f"entities and {n_periods:,} periods. PCIFE needs many of both. See with the model's "
            "sensitivity() whether the estimates settle as the factors grow, give n_factors as a "
            "number, and compare the fit with PanelIFE.",
            FactorCountWarning,
        )
    elif chosen == cap:
        warn(
            f"{chose}, the most that it was allowed, so the cap may have decided. See with the "
            "model's sensitivity() whether the estimates settle as the factors grow, and give "
            "n_factors as a number; or raise max_factors.",
            FactorCountWarning,
        )


def warn_about_fit(
    panel: Panel, problem: PCIFEProblem, fit: LinearisedFit, sieve: Sieve | None
) -> None:
    """Warn of a search that did not converge, and of rows or regressors that add little."""
    divergence = describe_divergence(fit, panel.spec)
    if fit.has_weak_intercept:
        warn(
            "The intercept has diverged, or nearly so, because a nearly constant factor offsets "
            "it. Its value means little. The factor is acting as additive effects: put "
            "EntityEffects and TimeEffects in the intercept's place, with one factor fewer.",
            ConvergenceWarning,
        )
    elif divergence and fit.search.best.converged:
        warn(
            f"{divergence} The estimates are those of the minimum. See whether they hold without "
            "those entities or periods.",
            ConvergenceWarning,
        )
    elif divergence:
        warn(
            f"{divergence} The estimates cannot be trusted. Lower n_factors, drop those entities "
            "or periods, or raise n_starts.",
            ConvergenceWarning,
        )
    elif not fit.search.best.converged:
        warn(
            "The search did not converge at the least sum of squares that it found, so the "
            "estimates cannot be trusted. There may be no minimum, as when a factor mimics a "
            "regressor or fits a few rows: lower n_factors, or add effects.",
            ConvergenceWarning,
        )
    spec, layout, absorber, k = panel.spec, panel.layout, problem.absorber, fit.factors.shape[1]
    n_observed_factors, rank = absorber.effects.n_observed_factors, absorber.effects.basis.rank
    warn_singletons(
        spec.entities[layout.rows_per_entity <= k + absorber.entity_slopes.ranks],
        k + n_observed_factors,
        "entity",
    )
    if sieve is not None:
        warn_thin_periods(spec.periods, layout.rows_per_period - k, rank, sieve)
        warn_high_leverage(spec.entities[absorber.has_high_leverage], sieve)
    else:
        warn_singletons(spec.periods[layout.rows_per_period <= k + rank], k + rank, "period")
    warn_outlying(spec, fit)
    check_variation(panel, fit, absorber.effects.with_factors(fit.factors, fit.loadings))


def describe_divergence(fit: LinearisedFit, spec: ModelSpec) -> str | None:
    """Describe the descent with the least sum of squares if it diverged; otherwise return None."""
    search = fit.search
    if search.divergent is None:
        return None
    cells = describe_divergent_cells(search.divergent, spec, fit.searched_entities)
    if not search.minima:
        return f"The search did not converge to a minimum from any start: {cells}."
    return (
        "From at least one start the search diverges to a lower sum of squares than at the best "
        f"minimum, {search.divergent.ssr:,.6g} against {search.minima[0][0].ssr:,.6g}: {cells}."
    )


def describe_divergent_cells(descent: Descent, spec: ModelSpec, searched_entities: Ints) -> str:
    """Name the cells in which a descent diverges, given the entities that its search ran on."""
    assert descent.divergence is not None
    entities = spec.entities[searched_entities[descent.divergence.entities]]
    periods = spec.periods[np.sort(descent.divergence.periods)]
    return (
        f"the fitted values diverge in the missing cells of entity {listing(entities, most=8)} in "
        f"period {listing(periods, most=8)}"
    )
