"""Where PC-IFE's theory or arithmetic does not hold: refusals before the fit, warnings after."""

import numpy as np

from pife._covariance.conventional import choose_bandwidth
from pife._estimators.influence import (
    warn_dominant,
    warn_isolated,
    warn_outlying,
    warn_short,
    warn_thin_periods,
)
from pife._estimators.principal.degenerate import describe_degenerate
from pife._estimators.principal.fit import Correction, PrincipalFit
from pife._estimators.principal.problem import Level, PrincipalProblem
from pife._estimators.variation import check_variation
from pife._formula.parse import Formula
from pife._formula.variables import Categorical
from pife._messages import count, warn
from pife._options import flag, one_of, whole_number
from pife._panel.panel import Panel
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
        return Level.KNOWN_PART
    if intercept:
        return Level.INTERCEPT
    return Level.GRAND_MEANS if center else Level.FACTOR


def check_levels(panel: Panel) -> None:
    """Check a model in which nothing but the factors can absorb the variables' levels."""
    recipe = panel.recipe
    for name, grid in zip([*panel.names, recipe.formula.dependent.name], panel.data, strict=True):
        # Empty cells hold zeros, and so add to neither sum.
        if grid.sum() ** 2 / panel.nobs > (1 - _LARGEST_LEVEL**-2) * np.vdot(grid, grid):
            raise DataError(
                f"The mean of {name!r} is over {_LARGEST_LEVEL:,.0f} times its standard "
                f"deviation, and PCIFE has no intercept. {_REMOVE_THE_LEVEL}"
            )
    if recipe.formula.asks_for_intercept:
        warn(
            f"PCIFE has no intercept by default, so the 1 is left out. {_REMOVE_THE_LEVEL}",
            SpecificationWarning,
        )
    for term in recipe.formula.regressors:
        if len(term) == 1 and isinstance(recipe.templates[term[0]], Categorical):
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
    if not dynamic and panel.recipe.formula.has_lagged_outcome:
        raise OptionError(
            "bias_correction=True assumes strictly exogenous regressors, which a lagged "
            "outcome is not. Use bias_correction='dynamic'."
        )
    calendar = panel.index.calendar
    lags = whole_number("bandwidth", choose_bandwidth(bandwidth, calendar), 1) if dynamic else 0
    if dynamic:
        calendar.require_step("bias_correction='dynamic'")
    return Correction(lags)


def warn_about_choice(problem: PrincipalProblem, criterion: str, chosen: int, cap: int) -> None:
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


def warn_about(panel: Panel, problem: PrincipalProblem, fit: PrincipalFit) -> None:
    """Warn of a search that did not converge, and of rows or regressors that add little."""
    degenerate = describe_degenerate(fit, panel.recipe)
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
    recipe, layout, absorber, k = panel.recipe, panel.layout, problem.absorber, fit.factors.shape[1]
    n_series, rank = absorber.known.n_series, absorber.known.basis.rank
    warn_short(
        recipe.entities[layout.rows_per_entity <= k + absorber.own.ranks], k + n_series, "entity"
    )
    if recipe.formula.loadings:
        warn_thin_periods(recipe.periods, layout.rows_per_period - k, rank)
        warn_isolated(recipe.entities[absorber.isolated])
    else:
        warn_short(recipe.periods[layout.rows_per_period <= k + rank], k + rank, "period")
    warn_dominant(recipe.entities, fit.moments)
    warn_outlying(recipe, fit)
    check_variation(panel, fit, absorber.known.with_factors(fit.factors, fit.loadings))
