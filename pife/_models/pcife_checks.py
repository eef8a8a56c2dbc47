"""Where PC-IFE's theory or arithmetic does not hold: refusals before the fit, warnings after."""

import numpy as np

from pife._covariance.conventional import choose_bandwidth
from pife._estimators.influence import warn_dominant, warn_short
from pife._estimators.principal.fit import Correction, PrincipalFit, PrincipalProblem
from pife._estimators.principal.problem import Effects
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
_REMOVE_THE_LEVEL = "Pass center=True, or add EntityEffects or TimeEffects."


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
            f"PCIFE has no intercept, so the 1 is left out. {_REMOVE_THE_LEVEL}",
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
    if not panel.balanced or panel.weighted:
        raise OptionError(
            "The bias correction is derived for a balanced panel with no weights, and this one "
            f"has {'weights' if panel.balanced else 'gaps'}. Fit without it, or on a balanced, "
            "unweighted part of the data."
        )
    if not dynamic and panel.recipe.formula.has_lagged_outcome:
        raise OptionError(
            "bias_correction=True assumes strictly exogenous regressors, which a lagged "
            "outcome is not. Use bias_correction='dynamic'."
        )
    calendar = panel.index.calendar
    lags = whole_number("bandwidth", choose_bandwidth(bandwidth, calendar), 1) if dynamic else 0
    return Correction([calendar.earlier(k + 1, "bias_correction='dynamic'") for k in range(lags)])


def warn_about_choice(problem: PrincipalProblem, criterion: str, chosen: int, cap: int) -> None:
    """Warn where a criterion has too little to go on, or stops at its cap."""
    n_entities, n_periods = problem.shape
    chose = f"{criterion} chose {count(chosen, 'factor')}"
    if chosen == cap and (min(problem.shape) < _FEWEST_FOR_CRITERIA or cap == problem.most_factors):
        warn(
            f"{chose}, the most that it was allowed, as criteria tend to with only {n_entities:,} "
            f"entities and {n_periods:,} periods. PCIFE needs many of both. Give n_factors as a "
            "number, and compare the fit with n_factors=0 and with PanelIFE.",
            FactorCountWarning,
        )
    elif chosen == cap:
        warn(
            f"{chose}, the most that it was allowed, so the cap may have decided. Raise "
            "max_factors, compare the criteria with factor_criteria(), or give n_factors as "
            "a number.",
            FactorCountWarning,
        )


def warn_about(panel: Panel, effects: Effects, fit: PrincipalFit) -> None:
    """Warn of a search that did not converge, and of rows that are fitted exactly."""
    if not fit.search.best.converged:
        warn(
            "The search did not converge at the least sum of squares that it found, so the "
            "estimates cannot be trusted. There may be no minimum, as when a factor mimics a "
            "regressor or fits a few rows: lower n_factors, or add effects.",
            ConvergenceWarning,
        )
    recipe, observed, k = panel.recipe, panel.observed, fit.factors.shape[1]
    warn_short(recipe.entities, observed.sum(axis=1), k + effects.entity, "entity")
    warn_short(recipe.periods, observed.sum(axis=0), k + effects.time, "period")
    warn_dominant(recipe.entities, fit.moments)
