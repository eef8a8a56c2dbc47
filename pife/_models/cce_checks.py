"""Where CCE's theory or arithmetic does not hold."""

from __future__ import annotations

from pife._estimators.correlated.fit import CorrelatedFit
from pife._estimators.influence import warn_dominant, warn_outlying
from pife._estimators.variation import check_variation
from pife._messages import listing, warn
from pife.exceptions import (
    IdentificationError,
    LeverageWarning,
)


def warn_about(fit: CorrelatedFit, *, mean_group: bool) -> None:
    """Warn of entities and regressors that add little, or too much."""
    entities = fit.panel.recipe.entities
    # The mean group names such entities when it is fitted.
    if not mean_group and not fit.counted.all():
        warn(
            f"Too few rows for entity {listing(entities[~fit.counted])}: each entity has "
            f"{fit.n_controls} parameters of its own, so those rows are fitted "
            "exactly. They still enter the periods' averages, and so move the estimates. "
            "To keep them out, drop them from the data.",
            LeverageWarning,
        )
    if not mean_group:
        warn_dominant(entities, fit.moments)
        warn_outlying(fit.panel.recipe, fit)
    check_variation(fit.panel, fit, fit.absorber.known)


def require_own_slopes(fit: CorrelatedFit, *, mean_group: bool) -> None:
    """Refuse or warn where entities have too few periods for slopes of their own."""
    n_parts = 1 if fit.shift is None else 2
    n_needed = fit.n_controls + len(fit.params)
    where = "" if fit.shift is None else " in each half"
    needs = (
        f"An entity needs at least {n_needed} periods{where}, and variation in every regressor, "
        "for slopes of its own"
    )
    if fit.has_own.sum() < 2:
        raise IdentificationError(
            f"{needs}, and fewer than two have them. Use fewer regressors, or method='pooled' "
            "with cov_type='clustered'."
        )
    if mean_group and not fit.has_own.all():
        lacking = listing(fit.panel.recipe.entities[~fit.has_own])
        warn(
            f"{needs}. The mean leaves out entity {lacking}, whose rows still enter the "
            "periods' averages.",
            LeverageWarning,
        )
    spare = fit.panel.layout.rows_per_entity // n_parts - n_needed
    barely = fit.panel.recipe.entities[fit.has_own & (spare < 2)]
    if len(barely):
        warn(
            f"{needs}. Entity {listing(barely)} has at most one more, so those slopes can be "
            "wild, and the standard errors with them. Use method='pooled' with "
            "cov_type='clustered'.",
            LeverageWarning,
        )
