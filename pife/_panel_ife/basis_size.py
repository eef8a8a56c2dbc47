"""The options `basis` and `n_basis`, which PanelIFE and PCIFE share, and cross-validation.

Cross-validation leaves one entity out of each period's projection. With h the leverage in the
basis, that error is e / (1 - h), so one fit at each size gives it. The size with the least mean
square wins.
See "PanelIFE" in docs/formulas.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import AbsorbedEffects
from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.projection import EXACT_FIT
from pife._memory import reserved
from pife._messages import collected_warnings
from pife._options import one_of, whole_number
from pife._panel_ife.estimator import fit_panel_ife
from pife._regression.moments import leverage_scale
from pife._sample.panel import Panel
from pife._sample.sample import Sample
from pife._sieve.families import FAMILIES
from pife._sieve.terms import default_size
from pife._typing import Bools
from pife.exceptions import IdentificationError

_MOST_CANDIDATES = 20


@dataclass(frozen=True)
class BasisOptions:
    """A `family` of functions, and how many: a number, "cv", or None for the default."""

    family: str
    n_basis: int | str | None

    @classmethod
    def read(cls, basis: str, n_basis: int | str | None) -> BasisOptions:
        """Check the options as a user gave them."""
        if n_basis is not None and not (isinstance(n_basis, str) and n_basis == "cv"):
            n_basis = whole_number("n_basis", n_basis, 1, ", 'cv' or None")
        return cls(one_of("basis", basis, FAMILIES), n_basis)

    def size(self, sample: Sample, *, drop_absorbed: bool) -> tuple[int, dict[int, float] | None]:
        """Return the number of functions, and each size's error if it was cross-validated."""
        if not isinstance(self.n_basis, str):
            return self.n_basis or default_size(sample.shape[0]), None
        panel = sample.in_memory("n_basis='cv'", "Give n_basis as a number.")
        errors = cross_validate(panel, self.family, drop_absorbed=drop_absorbed)
        return min(errors, key=errors.__getitem__), errors


def cross_validate(panel: Panel, family: str, *, drop_absorbed: bool) -> dict[int, float]:
    """Return the mean square of e / (1 - h) at each size that the data can support."""
    observed_factors = AbsorbedEffects.of(panel.spec).observed_factors
    has_spare_rows = EntitySlopes.build(panel.layout, observed_factors).has_spare_rows
    layout = panel.layout.restricted_to(has_spare_rows)
    per_period = layout.rows_per_period
    errors, ranks = {}, {}
    is_scored: Bools | None = None
    for size in _candidate_sizes(max(int(has_spare_rows.sum()), 2)):
        try:
            memory = reserved(
                4 * math.prod(layout.shape), "Cross-validation", "Give n_basis as a number."
            )
            # The final fit repeats any warning.
            with collected_warnings(), memory:
                fit = fit_panel_ife(panel, family, size, drop_absorbed=drop_absorbed)
        except IdentificationError:
            if is_scored is None:
                raise
            break
        is_exact = fit.absorber.leverage > 1 - EXACT_FIT
        if is_scored is None:
            # No size can predict a row that the smallest fits exactly, so those are left out.
            is_scored = layout.observed & ~is_exact
        elif 2 * fit.basis_rank > per_period.max():
            break
        squares = (fit.rows.resid * leverage_scale(fit.absorber.leverage) ** 2) ** 2
        squares = np.where(is_scored, np.where(is_exact, np.inf, squares), 0)
        errors[size], ranks[size] = layout.sum_by_period(squares), fit.basis_rank
        # Otherwise two fits would be in memory at once.
        del fit, squares
    # All sizes are scored on the same periods: those with more entities than the largest rank.
    periods = per_period >= min(max(ranks.values()) + 1, per_period.max())
    n_scored = layout.sum_by_period(is_scored)[periods].sum()
    return {size: float(by_period[periods].sum() / n_scored) for size, by_period in errors.items()}


def _candidate_sizes(n_entities: int) -> list[int]:
    """List sizes from 2 to twice the default; a bounded number, so the cost is linear in N."""
    largest = 2 * default_size(n_entities)
    if largest <= _MOST_CANDIDATES + 1:
        return list(range(2, largest + 1))
    return sorted({round(size) for size in np.geomspace(2, largest, _MOST_CANDIDATES).tolist()})
