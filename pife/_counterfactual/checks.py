"""The refusals and warnings for cases in which an imputation is not identified, or not reliable."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pife._absorb.small_regressions import pseudo_inverse_choleskys, weighted_grams
from pife._counterfactual.design import Design
from pife._counterfactual.factors import FactorImputation
from pife._counterfactual.least_squares import Imputation, UntreatedEffects
from pife._formula.parse import Formula, atoms_of, names_used
from pife._memory import chunks, require_memory
from pife._messages import count, listing, show, warn
from pife._panel_ife.gls.checks import FEWEST_SPARE_ENTITIES, find_copy_of_outcome
from pife._regression.identification import (
    SumsOfSquares,
    describe_effects,
    independent_regressors,
    sums_of_squares,
)
from pife._sample.panel import Panel
from pife._sample.regression_data import RegressionData
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats, Ints
from pife.exceptions import (
    ConvergenceWarning,
    ExtrapolationWarning,
    FormulaError,
    IdentificationError,
)

# With a single untreated entity the leverage is one, but for rounding.
_LEVERAGE_ROUNDING = 1e-6
_WHY_NO_LAGGED_OUTCOME = (
    "The treatment changes it, so it cannot predict the untreated outcome. Remove it; the default "
    "method, GLS, allows for persistence."
)


def check_formula(formula: Formula, treatment: str | None) -> None:
    """Refuse terms that the treatment changes. `treatment` is its column, if it has one."""
    if formula.instruments:
        raise FormulaError(
            "Counterfactual takes no instruments. Remove the bracket, or use PanelIFE."
        )
    if formula.has_lagged_outcome:
        raise FormulaError(f"The formula has a lagged outcome. {_WHY_NO_LAGGED_OUTCOME}")
    outcome = names_used(formula.dependent.code)
    for atom in atoms_of(formula.regressors):
        if atom.code.startswith("event(") or treatment in names_used(atom.code):
            raise FormulaError(
                f"{atom.name!r} is a regressor, but the formula describes the untreated outcome "
                "alone. Remove it, as in 'y ~ 1'. The results' event_study() gives the effects "
                "by event time."
            )
    for atom in atoms_of([*formula.regressors, *formula.loadings]):
        if outcome and outcome <= names_used(atom.code) and "initial(" not in atom.code:
            raise FormulaError(
                f"{atom.name!r} uses the outcome in treated periods, so it cannot predict the "
                "untreated outcome. Remove it. A characteristic may use initial(...) instead."
            )


def require_room(panel: Panel, rank: int) -> None:
    """Refuse a fit whose N x T arrays, or whose normal equations, exceed the memory limit."""
    (n_entities, n_periods), n_variables = panel.shape, len(panel.data.array)
    require_memory(
        (12 + 6 * n_variables) * n_entities * n_periods + 8 * (rank * n_periods + n_variables) ** 2,
        f"Counterfactual, with {n_entities:,} entities, {n_periods:,} periods and "
        f"{count(rank, 'coefficient')} in each period,",
        "Use fewer periods or regressors, or a smaller basis.",
    )


def check_regressors(panel: Panel, design: Design, *, drop: bool) -> tuple[Panel, Design]:
    """Keep the regressors that the untreated rows identify, and refuse or drop the others.

    In the design that is returned, the variables are net of the absorbed effects.
    """
    if not panel.names:
        return panel, design
    scale, given = np.sqrt(design.fit_weights), design.data.array
    net = RegressionData(UntreatedEffects.of(design).remove(given))
    means = np.tensordot(given, design.fit_weights, 2) / design.fit_weights.sum()
    about_mean = sums_of_squares((given - means[:, None, None]) * scale)
    entity_means = np.sum(given * scale**2, axis=2) / design.fit_weights.sum(axis=1)
    centred = sums_of_squares((given - entity_means[:, :, None]) * scale)
    kept = independent_regressors(
        RegressionData(net.array * scale).cross_products().xx,
        SumsOfSquares(sums_of_squares(given * scale), about_mean, centred, panel.rounding.array),
        panel.spec.columns,
        f"{describe_effects(panel.spec.formula)}, in the untreated rows",
        drop=drop,
        needs_one=False,
    )
    panel, net = panel.keep_regressors(kept), net.keep_regressors(kept)
    if kept:
        _refuse_copy_of_outcome(panel, design, net)
    return panel, replace(design, data=net)


def require_entities_for_gls(design: Design, sieve: Sieve | None) -> None:
    """Refuse GLS if too few entities remain, beside the basis, to estimate a covariance."""
    n_entities, rank = design.basis.shape
    if n_entities - rank < FEWEST_SPARE_ENTITIES:
        shrink = f", or {sieve.how_to_shrink}" if sieve else ""
        raise IdentificationError(
            f"GLS learns its weights from the entities, and needs {rank + FEWEST_SPARE_ENTITIES:,} "
            f"here, where there are {n_entities:,}. Use method='ols'{shrink}."
        )


def refuse_undetermined(panel: Panel, fit: Imputation, sieve: Sieve | None) -> None:
    """Refuse treated rows whose counterfactuals the untreated rows do not determine."""
    design = fit.design
    is_undetermined = design.treated & ~fit.is_determined
    if not is_undetermined.any():
        return
    n_slopes = design.observed_factors.shape[1]
    fixes = ["drop those rows"] if (design.treated & fit.is_determined).any() else []
    needs = "The untreated entities of each period must be varied enough to predict the treated"
    if (design.untreated.sum(axis=1)[is_undetermined.any(axis=1)] < n_slopes).any():
        needs = (
            f"Each entity has {n_slopes} coefficients of its own, and needs as many untreated rows"
        )
        fixes.append("use fewer trends or factors")
    elif isinstance(fit, FactorImputation):
        fixes.append("lower n_factors")
    if sieve is not None:
        fixes.append(sieve.how_to_shrink)
    advice = "; or ".join(fixes) or "add untreated rows"
    raise IdentificationError(
        "The untreated rows do not determine the counterfactual of "
        f"{_describe_rows(panel, is_undetermined)}. {needs}. {advice[0].upper()}{advice[1:]}."
    )


def warn_about_fit(panel: Panel, fit: Imputation, sieve: Sieve | None) -> None:
    """Warn of counterfactuals that extrapolate, and of a search that failed."""
    design = fit.design
    entities = np.flatnonzero(design.treated.any(axis=1))
    leverage = np.zeros(design.treated.shape)
    leverage[entities] = basis_leverage(design, entities) * design.treated[entities]
    if sieve is not None and (is_far := leverage > 1 + _LEVERAGE_ROUNDING).any():
        warn(
            f"The basis extrapolates to {_describe_rows(panel, is_far)}, which lie far from the "
            f"untreated entities: the leverage reaches {leverage.max():.3g}. Their effects are "
            "then unreliable. See whether the ATT holds without those entities, or "
            f"{sieve.how_to_shrink}.",
            ExtrapolationWarning,
        )
    warn_if_unconverged(fit, "The ATT")


def warn_if_unconverged(fit: Imputation, what: str) -> None:
    """Warn that `what` cannot be trusted, if the search for free factors failed."""
    if isinstance(fit, FactorImputation) and (fit.search.divergent or not fit.converged):
        warn(
            f"With {count(fit.n_factors, 'factor')}, the sum of squares has no minimum that the "
            "search could find, or falls lower where the counterfactuals grow without bound. "
            f"{what} cannot be trusted. Lower n_factors, or drop the entities with the fewest "
            "untreated rows.",
            ConvergenceWarning,
        )


def basis_leverage(design: Design, entities: Ints) -> Floats:
    """Return phi_i'(Phi_t'Phi_t)^-1 phi_i, (n, T), where Phi_t holds the untreated entities."""
    inv_chols = pseudo_inverse_choleskys(weighted_grams(1.0 * design.untreated.T, design.basis))
    leverage = np.empty((len(entities), len(inv_chols)))
    for rows in chunks(len(entities), inv_chols[:, 0].size):
        leverage[rows] = np.sum((design.basis[entities[rows]] @ inv_chols) ** 2, axis=2).T
    return leverage


def _refuse_copy_of_outcome(panel: Panel, design: Design, net: RegressionData) -> None:
    scale, index = np.sqrt(design.fit_weights), panel.index
    resid = net.resid(RegressionData(net.array * scale).cross_products().solve())
    in_layout = np.zeros(panel.layout.shape)
    in_layout.reshape(-1)[panel.positions] = resid[index.entity, index.time]
    if copy := find_copy_of_outcome(panel, in_layout * panel.layout.sqrt_weights):
        raise FormulaError(
            f"{copy!r} is, in effect, a lead or a lagged outcome. {_WHY_NO_LAGGED_OUTCOME}"
        )


def _describe_rows(panel: Panel, rows: Bools) -> str:
    """Count some treated rows (N, T), and name their entities and periods."""
    entity, time = np.nonzero(rows)
    entities, periods = panel.spec.entities[np.unique(entity)], panel.spec.periods[np.unique(time)]
    when = listing(periods) if len(periods) < 4 else f"{show(periods[0])} to {show(periods[-1])}"
    return (
        f"{count(int(rows.sum()), 'treated row')} (entity {listing(entities, most=8)}, in {when})"
    )
