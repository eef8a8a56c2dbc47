"""Choose the size of the basis by leaving out one entity at a time.

The options `basis` and `n_basis`, which PanelIFE and PCIFE share.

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
from pife._panel_ife.estimator import PanelProjector, fit_panel_ife
from pife._regression.moments import leverage_scale
from pife._sample.sample import Panel, Sample
from pife._sieve.families import FAMILIES
from pife._sieve.terms import default_size
from pife._typing import Bools
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class BasisOptions:
    """A `family`, and its size: a number, "cv", or None for the default."""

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


_MOST_CANDIDATES = 20


def candidate_sizes(n_entities: int) -> list[int]:
    """List sizes from 2 to twice the default; a bounded number, so the cost is linear in N."""
    largest = 2 * default_size(n_entities)
    if largest <= _MOST_CANDIDATES + 1:
        return list(range(2, largest + 1))
    return sorted({round(size) for size in np.geomspace(2, largest, _MOST_CANDIDATES).tolist()})


def cross_validate(panel: Panel, basis: str, *, drop_absorbed: bool) -> dict[int, float]:
    """Return the mean square of e / (1 - h) at each size that the data can support."""
    informative = EntitySlopes.build(
        panel.layout, AbsorbedEffects.of(panel.spec).observed_factors
    ).has_spare_rows
    layout = panel.layout.only(informative)
    per_period = layout.rows_per_period
    errors, ranks = {}, {}
    scored: Bools | None = None
    for size in candidate_sizes(max(int(informative.sum()), 2)):
        try:
            # The final fit repeats any warning.
            room = reserved(
                4 * math.prod(layout.shape), "Cross-validation", "Give n_basis as a number."
            )
            with collected_warnings(), room:
                fit = fit_panel_ife(panel, PanelProjector, basis, size, drop_absorbed=drop_absorbed)
        except IdentificationError:
            if scored is None:
                raise
            break
        exact = fit.absorber.leverage > 1 - EXACT_FIT
        if scored is None:
            # No size can predict a row that the smallest fits exactly; leave those out.
            scored = layout.observed & ~exact
        elif 2 * fit.basis_rank > per_period.max():
            break
        squares = (fit.rows[-1] * leverage_scale(fit.absorber.leverage) ** 2) ** 2
        errors[size] = layout.sum_by_period(np.where(scored, np.where(exact, np.inf, squares), 0))
        ranks[size] = fit.basis_rank
        # Otherwise two fits would be in memory at once.
        del fit, squares
    # All sizes are scored on the same periods: those that the largest does not saturate.
    periods = per_period >= min(max(ranks.values()) + 1, per_period.max())
    n_scored = layout.sum_by_period(scored)[periods].sum()
    return {size: float(by_period[periods].sum() / n_scored) for size, by_period in errors.items()}
