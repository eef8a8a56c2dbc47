"""Where PC-IFE's theory or arithmetic does not hold: refusals before the fit, warnings after.

Put a degenerate path of the search into words.
"""

from __future__ import annotations

import numpy as np

from pife._formula.parse import Formula
from pife._formula.variables import Categorical
from pife._inference.conventional import choose_bandwidth
from pife._messages import count, listing, warn
from pife._options import flag, one_of, whole_number
from pife._pcife.linearisation import Correction, LinearisedFit
from pife._pcife.problem import Level, PCIFEProblem
from pife._pcife.search import Minimum
from pife._regression.influence import (
    warn_dominant,
    warn_high_leverage,
    warn_outlying,
    warn_singletons,
    warn_thin_periods,
)
from pife._regression.variation import check_variation
from pife._sample.panel import Panel
from pife._sample.specification import ModelSpec
from pife._typing import Ints
from pife.exceptions import (
    ConvergenceWarning,
    DataError,
    FactorCountWarning,
    OptionError,
    SpecificationWarning,
)

# Beyond this many standard deviations from zero, the search cannot find a column's slope.
_LARGEST_LEVEL = 1e4
_FEWEST_FOR_CRITERIA = 20
_REMOVE_THE_LEVEL = "Pass intercept=True or center=True, or add EntityEffects or TimeEffects."


def read_level(formula: Formula, *, intercept: bool, center: bool) -> Level:
    """Say what carries the variables' level, refusing an intercept that cannot be estimated."""
    has_level = formula.has_entity_level or formula.time_effects or bool(formula.loadings)
    if intercept and (has_level or center):
        other = (
            "the effects, trends, loadings or observed factors absorb"
            if has_level
            else "center=True removes"
        )
        raise OptionError(f"intercept=True estimates the level, which {other}. Leave one out.")
    if has_level:
        return Level.EFFECTS
    if intercept:
        return Level.INTERCEPT
    return Level.GRAND_MEANS if center else Level.FACTOR


def check_levels(panel: Panel) -> None:
    """Check a model in which nothing but the factors can absorb the variables' levels."""
    spec = panel.spec
    for name, grid in zip(
        [*panel.names, spec.formula.dependent.name], panel.data.array, strict=True
    ):
        # Empty cells hold zeros, and so add to neither sum.
        if grid.sum() ** 2 / panel.nobs > (1 - _LARGEST_LEVEL**-2) * np.vdot(grid, grid):
            raise DataError(
                f"The mean of {name!r} is over {_LARGEST_LEVEL:,.0f} times its standard "
                f"deviation, and PCIFE has no intercept. {_REMOVE_THE_LEVEL}"
            )
    if spec.formula.asks_for_intercept:
        warn(
            f"PCIFE has no intercept by default, so the 1 is left out. {_REMOVE_THE_LEVEL}",
            SpecificationWarning,
        )
    for term in spec.formula.regressors:
        if len(term) == 1 and isinstance(spec.templates[term[0]], Categorical):
            warn(
                f"PCIFE has no intercept, so all coefficients depend on which level of "
                f"{term[0].name!r} is the reference. {_REMOVE_THE_LEVEL}",
                SpecificationWarning,
            )


def read_correction(panel: Panel, kind: bool | str, bandwidth: int | None) -> Correction | None:
    """Read `bias_correction`, refusing it where its theory does not hold."""
    dynamic = isinstance(kind, str) and bool(one_of("bias_correction", kind, ["dynamic"]))
    if bandwidth is not None and not dynamic:
        raise OptionError("bandwidth belongs to bias_correction='dynamic'. Add that, or remove it.")
    if not dynamic and not flag("bias_correction", kind):
        return None
    if not dynamic and panel.spec.formula.has_lagged_outcome:
        raise OptionError(
            "bias_correction=True assumes strictly exogenous regressors, which a lagged "
            "outcome is not. Use bias_correction='dynamic'."
        )
    calendar = panel.index.calendar
    lags = whole_number("bandwidth", choose_bandwidth(bandwidth, calendar), 1) if dynamic else 0
    if dynamic:
        calendar.require_step("bias_correction='dynamic'")
    return Correction(lags)


def warn_about_choice(problem: PCIFEProblem, criterion: str, chosen: int, cap: int) -> None:
    """Warn where a criterion has too little to go on, or stops at its cap."""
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


def warn_about(panel: Panel, problem: PCIFEProblem, fit: LinearisedFit) -> None:
    """Warn of a search that did not converge, and of rows or regressors that add little."""
    degenerate = describe_degenerate(fit, panel.spec)
    if fit.loose_intercept:
        warn(
            "The intercept has run away against a nearly constant factor, or is close to it, so "
            "its value means little. The factor is acting as additive effects: put EntityEffects "
            "and TimeEffects in the intercept's place, with one factor fewer.",
            ConvergenceWarning,
        )
    elif degenerate and fit.search.best.converged:
        warn(
            f"{degenerate} The estimates are those of the minimum. See whether they hold without "
            "those entities or periods.",
            ConvergenceWarning,
        )
    elif degenerate:
        warn(
            f"{degenerate} The estimates cannot be trusted. Lower n_factors, drop those entities "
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
    if spec.formula.loadings:
        warn_thin_periods(spec.periods, layout.rows_per_period - k, rank)
        warn_high_leverage(spec.entities[absorber.has_high_leverage])
    else:
        warn_singletons(spec.periods[layout.rows_per_period <= k + rank], k + rank, "period")
    warn_dominant(spec.entities, fit.moments)
    warn_outlying(spec, fit)
    check_variation(panel, fit, absorber.effects.with_factors(fit.factors, fit.loadings))


def describe_runaway(end: Minimum, spec: ModelSpec, searched: Ints) -> str:
    """Say where a path runs off. Its search ran on the entities `searched`."""
    assert end.runaway is not None
    entities = spec.entities[searched[end.runaway.entities]]
    periods = spec.periods[np.sort(end.runaway.periods)]
    return (
        f"the fit runs off in the empty cells of entity {listing(entities, most=8)} in period "
        f"{listing(periods, most=8)}"
    )


def describe_degenerate(fit: LinearisedFit, spec: ModelSpec) -> str | None:
    """Say that a degenerate path goes below every minimum, if one does."""
    search = fit.search
    if search.degenerate is None:
        return None
    path = describe_runaway(search.degenerate, spec, fit.searched)
    if not search.minima:
        return f"The search did not converge, as its paths are degenerate: {path}."
    return (
        f"A degenerate path goes below the least minimum, to a sum of squares of "
        f"{search.degenerate.ssr:,.6g} against {search.minima[0][0].ssr:,.6g}: {path}."
    )
