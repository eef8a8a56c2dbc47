"""The options `basis` and `n_basis`, which PanelIFE and PCIFE share, and cross-validation.

The default size depends on the number of entities alone, so with several characteristics it can use
up much of a small cross-section. A warning then says so.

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
from pife._formula.variables import Categorical, Variable
from pife._memory import reserved
from pife._messages import collected_warnings, warn
from pife._options import one_of, whole_number
from pife._panel_ife.estimator import fit_panel_ife
from pife._regression.moments import leverage_scale
from pife._sample.panel import Panel
from pife._sample.sample import Sample
from pife._sample.specification import ModelSpec, Variables
from pife._sieve.basis import build_basis
from pife._sieve.families import FAMILIES
from pife._sieve.terms import Sieve, default_size, functions_per_margin, is_smooth
from pife._typing import Bools
from pife.exceptions import IdentificationError, SpecificationWarning

_MOST_CANDIDATES = 20
# The default basis gets a warning with fewer entities than this for each smooth dimension.
_FEWEST_ENTITIES_PER_DIMENSION = 3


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
        if self.n_basis is None:
            size = default_size(sample.shape[0])
            _warn_of_large_default(sample, self.family, size)
            return size, None
        if not isinstance(self.n_basis, str):
            return self.n_basis, None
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


def _warn_of_large_default(sample: Sample, family: str, size: int) -> None:
    """Warn if the smooth terms take over a third of the entities that the other terms leave.

    Let L(J) be the rank of the basis with J functions for each smooth characteristic. A single
    function is a constant, so L(1) is the rank of the constant, the categories and the linear
    terms, which n_basis cannot reduce. With N entities, the basis is large if

        L(J) - L(1) > (N - L(1)) / 3.
    """
    spec, n_entities = sample.spec, sample.shape[0]

    def is_large(n_smooth: int, n_other: int) -> bool:
        return _FEWEST_ENTITIES_PER_DIMENSION * n_smooth > n_entities - n_other

    # Counting columns settles an ordinary fit, so that no basis is built twice.
    n_other_columns = _most_columns(spec, 1)
    n_smooth_columns = _most_columns(spec, size) - n_other_columns
    if not n_smooth_columns or not is_large(n_smooth_columns, n_other_columns):
        return

    def rank_at(n_functions: int, characteristics: Variables = spec.characteristics) -> int:
        sieve = Sieve.build(spec.formula.loadings, characteristics, family, n_functions)
        return build_basis(sieve(characteristics)).rank

    rank = rank_at(size)
    other_rank = rank_at(1, {a: _binary_as_category(v) for a, v in spec.characteristics.items()})
    if not is_large(rank - other_rank, other_rank):
        return
    # Suggest the largest size that passes, or else 2, since 1 would drop the characteristics.
    smaller, smaller_rank = size, rank
    for smaller in range(size - 1, 1, -1):
        smaller_rank = rank_at(smaller)
        if not is_large(smaller_rank - other_rank, other_rank):
            break
    if smaller_rank == rank:
        # As with a tensor product that already has only two functions in each margin.
        return
    advice = f"n_basis={smaller}, which gives rank {smaller_rank:,}"
    if isinstance(sample, Panel):
        advice = f"n_basis='cv', or {advice}"
    warn(
        f"The default basis has rank {rank:,} for {n_entities:,} entities, so it removes much of "
        "the variation in each period. A smaller basis is often more precise, but can leave a "
        f"bias. Compare this fit with one that uses {advice}. To keep this basis without the "
        f"warning, give n_basis={size}.",
        SpecificationWarning,
    )


def _most_columns(spec: ModelSpec, size: int) -> int:
    """Bound the number of columns of the basis, a constant included, without building it."""
    n_columns = 1
    for term in spec.formula.loadings:
        variables = [spec.characteristics[atom] for atom in term]
        n_functions = functions_per_margin(size, sum(map(is_smooth, variables)))
        n_columns += math.prod(n_functions if is_smooth(v) else v.width for v in variables)
    return n_columns


def _binary_as_category(variable: Variable) -> Variable:
    """Recode a smooth characteristic that has two values as the category that it amounts to."""
    if not is_smooth(variable):
        return variable
    levels, codes = np.unique(variable.values[:, 0], return_inverse=True)
    return Categorical(variable.name, codes, tuple(levels)) if len(levels) == 2 else variable
