"""Refuse the models and the samples for which GLS is not valid."""

import numpy as np

from pife._estimators.projected.in_memory import ProjectedFit
from pife._messages import show
from pife._panel.panel import Panel
from pife.exceptions import DataError, IdentificationError, OptionError

_FEWEST_SPARE_ENTITIES = 5
# A lag that was made by hand is looked for this far back, among this many entities.
_LONGEST_LAG, _ENTITIES_COMPARED = 12, 200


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
    copied = None if formula.has_lagged_outcome else _copy_of_earlier_outcome(panel)
    if formula.has_lagged_outcome or copied:
        found = "the formula has" if copied is None else f"{copied!r} is"
        raise OptionError(
            f"method='gls' needs strictly exogenous regressors, and {found} a lagged outcome. "
            "Remove it, or use method='ols', or PCIFE with bias_correction='dynamic'."
        )


def _copy_of_earlier_outcome(panel: Panel) -> str | None:
    """Name a regressor that equals the outcome of some rows earlier."""
    longest = np.argsort(-panel.layout.rows_per_entity, kind="stable")[:_ENTITIES_COMPARED]
    positions, entity, time = panel.layout.cells(np.sort(longest))
    *x, y = (panel.layout.flat(values)[positions] for values in panel.data)
    for lag in range(1, _LONGEST_LAG + 1):
        paired = (entity[lag:] == entity[:-lag]) & (time[lag:] - time[:-lag] == lag)
        earlier = y[:-lag][paired]
        if len(earlier) < 10 or not earlier.std():
            return None
        for name, values in zip(panel.names, x, strict=True):
            # Single precision passes too.
            if np.abs(values[lag:][paired] - earlier).max() <= 1e-6 * np.abs(earlier).max():
                return name
    return None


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
