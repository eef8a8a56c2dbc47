"""Warn where a principal component describes the gaps more than the rows.

Shapes: N entities, T periods. See "Factors" in docs/formulas.md.
"""

import numpy as np

from pife._estimators.pca import Decomposition
from pife._estimators.regression import Regression
from pife._messages import count, listing, show, warn
from pife._panel.panel import Panel
from pife._typing import Floats
from pife.exceptions import ExtrapolationWarning

# A factor's mean square over all cells, as a multiple of that over the rows. Where gaps fall at
# random and entities have rows to spare, it is near one.
_MOST_INFLATION = 2


def warn_extrapolated(panel: Panel, fit: Regression, parts: Decomposition) -> None:
    """Name the first factor that, times its loadings, is far larger in the gaps than elsewhere."""
    if panel.balanced:
        return
    layout, weights = panel.layout, panel.layout.entity_weights * fit.counted
    weight_of_rows = weights @ layout.rows_per_entity
    weight_of_cells = weights.sum() * layout.n_periods
    for k, (factor, loadings) in enumerate(zip(parts.factors.T, parts.loadings.T, strict=True), 1):
        by_entity, by_period = weights * loadings**2, factor**2
        seen = layout.observed * layout.of_entities(by_entity) * layout.of_periods(by_period)
        of_cells = by_entity.sum() * by_period.sum()
        if of_cells * weight_of_rows > _MOST_INFLATION * seen.sum() * weight_of_cells:
            mend = _mend(
                panel,
                by_entity * by_period.sum() - layout.sum_by_entity(seen),
                by_period * by_entity.sum() - layout.sum_by_period(seen),
            )
            warn(
                f"Factor f{k} is largely an extrapolation: {1 - seen.sum() / of_cells:.0%} of its "
                f"sum of squares lies in the gaps, which are "
                f"{1 - weight_of_rows / weight_of_cells:.0%} of the cells. Its loadings, plots "
                f"and tests can mislead. {mend}",
                ExtrapolationWarning,
            )
            return


def _mend(panel: Panel, by_entity: Floats, by_period: Floats) -> str:
    """Say what to leave out, from the sums of squares in the gaps, (N,) and (T,)."""
    recipe, layout, period = panel.recipe, panel.layout, int(by_period.argmax())
    n_seen = int(layout.rows_per_period[period])
    if by_period[period] > by_period.sum() / 2 and n_seen < np.median(layout.rows_per_period):
        return (
            f"Most is in period {show(recipe.periods[period])}, which has "
            f"{count(n_seen, 'entity', 'entities')} of {layout.n_entities:,}. See whether it "
            "holds without that period."
        )
    order = np.argsort(-by_entity)
    n_ruling = int(np.searchsorted(np.cumsum(by_entity[order]), by_entity.sum() / 2)) + 1
    return (
        f"Most is in entity {listing(recipe.entities[order[:n_ruling]])}. Use fewer factors, or "
        "see whether it holds without the entities and periods that have few rows."
    )
