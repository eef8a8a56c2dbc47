"""Refuse the models and the samples for which GLS is not valid."""

import numpy as np

from pife._estimators.projected.gls.outcome import copy_of_outcome
from pife._estimators.projected.in_memory import ProjectedFit
from pife._messages import show
from pife._panel.panel import Panel
from pife.exceptions import DataError, IdentificationError, OptionError

_FEWEST_SPARE_ENTITIES = 5


def check_sample(start: ProjectedFit) -> None:
    """Check a least-squares fit before GLS takes it further."""
    panel = start.sample
    _refuse_lagged_outcome(panel)
    _refuse_changing_weights(panel)
    n_entities, rank = int((~start.short).sum()), start.basis_rank
    if n_entities - rank < _FEWEST_SPARE_ENTITIES:
        raise IdentificationError(
            f"GLS learns its weights from the entities, and {n_entities:,} are too few beside a "
            f"basis of rank {rank:,}: it needs {_FEWEST_SPARE_ENTITIES} more than that. Lower "
            "n_basis, or use method='ols'."
        )


def _refuse_lagged_outcome(panel: Panel) -> None:
    formula = panel.recipe.formula
    copied = None if formula.has_lagged_outcome else copy_of_outcome(panel)
    if formula.has_lagged_outcome or copied:
        found = "the formula has" if copied is None else f"{copied!r} is, in effect, a lead or"
        raise OptionError(
            f"method='gls' needs strictly exogenous regressors, and {found} a lagged outcome. "
            "Remove it, or use method='ols', or PCIFE with bias_correction='dynamic'."
        )


def _refuse_changing_weights(panel: Panel) -> None:
    layout = panel.layout
    if layout.is_even or layout.is_unweighted:
        return
    own = layout.of_entities(layout.entity_weights)
    changes = layout.sum_by_entity(layout.observed & (np.abs(layout.weights - own) > 1e-9 * own))
    if changes.any():
        entity = show(panel.recipe.entities[int(np.argmax(changes > 0))])
        raise DataError(
            f"method='gls' needs weights that are constant within entity, and those of {entity} "
            "change over time. Use each entity's mean weight, or method='ols'."
        )
