"""Principal components, with the same scale and signs for every model.

For a matrix Y with T columns, the factors F are sqrt(T) times the leading eigenvectors of Y'Y, so
that F'F / T = I. In an unbalanced panel a component can describe the missing cells more than the
observed ones, and `warn_extrapolated` says so.

Shapes: N entities, T periods, K factors.
See "Factors" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._messages import count, listing, show, warn
from pife._options import whole_number
from pife._regression.regression import Regression
from pife._sample.panel import Panel
from pife._typing import Floats
from pife.exceptions import ExtrapolationWarning, OptionError

_ZERO_EIGENVALUE = 1e-12
# The mean square of a factor times its loadings over all cells, as a multiple of that over the
# observed ones. It is near one where cells are missing at random and entities have rows to spare.
_MOST_INFLATION = 2


@dataclass(frozen=True)
class Decomposition:
    """The factors (T, K), the loadings (N, K), and the eigenvalues of all components."""

    factors: Floats
    loadings: Floats
    eigenvalues: Floats


def leading_factors(
    rows: Floats, n_factors: int | None, most: int, source: str
) -> tuple[Floats, Floats]:
    """Return F (T, K), and the positive eigenvalues of Y'Y / T, where Y is `rows` (any, T).

    With no `n_factors`, K is chosen by the eigenvalue ratio, up to `most`. `source` names Y in
    the error for too many factors.
    """
    eigenvalues, directions = spectrum(rows)
    if n_factors is None:
        n_factors = largest_ratio(eigenvalues, most)
    elif whole_number("n_factors", n_factors, 1, " or None") > len(eigenvalues):
        raise OptionError(
            f"n_factors={n_factors} is too many: {source} gives at most {len(eigenvalues)}."
        )
    return fix_signs(directions[:, :n_factors] * np.sqrt(rows.shape[1])), eigenvalues


def spectrum(rows: Floats) -> tuple[Floats, Floats]:
    """Return the positive eigenvalues of Y'Y / T for Y in `rows`, and their eigenvectors."""
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    eigenvalues = singular_values**2 / rows.shape[1]
    positive = eigenvalues > _ZERO_EIGENVALUE * eigenvalues[0]
    return eigenvalues[positive], directions[positive].T


def largest_ratio(eigenvalues: Floats, most: int) -> int:
    """Return the k <= most, and at least 1, with the largest ratio to the next eigenvalue."""
    if len(eigenvalues) <= most:
        # The next eigenvalue is zero.
        return len(eigenvalues)
    ratios = (eigenvalues[:-1] / eigenvalues[1:])[:most]
    return int(np.argmax(ratios)) + 1 if len(ratios) else 1


def fix_signs(factors: Floats) -> Floats:
    """Make each factor's entry of largest size positive; of equals, the first."""
    sizes = np.abs(factors)
    largest = np.argmax(sizes >= sizes.max(axis=0) * (1 - 1e-9), axis=0)
    return np.asarray(factors * np.sign(factors[largest, np.arange(factors.shape[1])]))


def warn_extrapolated(panel: Panel, fit: Regression, parts: Decomposition) -> None:
    """Name the first factor that, times its loadings, is far larger in the missing cells."""
    if panel.balanced:
        return
    layout, weights = panel.layout, panel.layout.entity_weights * fit.has_residuals
    weight_of_rows = weights @ layout.rows_per_entity
    weight_of_cells = weights.sum() * layout.n_periods
    for k, (factor, loadings) in enumerate(zip(parts.factors.T, parts.loadings.T, strict=True), 1):
        by_entity, by_period = weights * loadings**2, factor**2
        seen = layout.observed * layout.of_entities(by_entity) * layout.of_periods(by_period)
        of_cells = by_entity.sum() * by_period.sum()
        if of_cells * weight_of_rows > _MOST_INFLATION * seen.sum() * weight_of_cells:
            fix = _suggest_fix(
                panel,
                by_entity * by_period.sum() - layout.sum_by_entity(seen),
                by_period * by_entity.sum() - layout.sum_by_period(seen),
            )
            warn(
                f"Factor f{k} is largely an extrapolation: {1 - seen.sum() / of_cells:.0%} of its "
                f"sum of squares lies in the missing cells, which are "
                f"{1 - weight_of_rows / weight_of_cells:.0%} of the cells. Its loadings, plots "
                f"and tests can mislead. {fix}",
                ExtrapolationWarning,
            )
            return


def _suggest_fix(panel: Panel, by_entity: Floats, by_period: Floats) -> str:
    """Say what to leave out, from the sums of squares in the missing cells, (N,) and (T,)."""
    spec, layout, period = panel.spec, panel.layout, int(by_period.argmax())
    n_seen = int(layout.rows_per_period[period])
    if by_period[period] > by_period.sum() / 2 and n_seen < np.median(layout.rows_per_period):
        return (
            f"Most is in period {show(spec.periods[period])}, which has "
            f"{count(n_seen, 'entity', 'entities')} of {layout.n_entities:,}. See whether it "
            "holds without that period."
        )
    order = np.argsort(-by_entity)
    n_dominant = int(np.searchsorted(np.cumsum(by_entity[order]), by_entity.sum() / 2)) + 1
    return (
        f"Most is in entity {listing(spec.entities[order[:n_dominant]])}. Use fewer factors, or "
        "see whether it holds without the entities and periods that have few rows."
    )
