"""A loading function along some characteristics, with the others averaged out.

See "Factors" in docs/formulas.md. Shapes: N entities, n points, P stored columns of rank L.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pife._estimates.factors import ProjectedFactors
from pife._estimators.moments import leverage_scale
from pife._formula.parse import Factor
from pife._formula.variables import Variable
from pife._known.projection import Projection
from pife._typing import Floats

# The other characteristics are averaged over at most this many entities.
_MOST_AVERAGED = 50


def curve(factors: ProjectedFactors, column: int, points: Mapping[Factor, Variable]) -> Floats:
    """Return one factor's loading function at the points, (n,)."""
    return _averaged(factors, points, factors._parts.coefficients[:, [column]])[:, 0]


def curve_errors(
    factors: ProjectedFactors, column: int, points: Mapping[Factor, Variable]
) -> Floats:
    """Return its HC2 standard errors (n,), for independent entities and the factors as known."""
    parts, basis = factors._parts, factors._fit.absorber.known.basis
    across = Projection.across(basis, parts.entity_weights)
    root, rest = across.periods.roots[0], (parts.loadings - parts.explained)[:, column]
    scale = parts.entity_weights * rest * leverage_scale(across.leverage[:, 0])
    values, vectors = np.linalg.eigh(root.T @ basis.grams(scale[:, None] ** 2)[0] @ root)
    spread = root @ (vectors * np.sqrt(np.maximum(values, 0)))
    return np.asarray(np.linalg.norm(_averaged(factors, points, spread), axis=1))


def _averaged(
    factors: ProjectedFactors, points: Mapping[Factor, Variable], coefficients: Floats
) -> Floats:
    """Return the basis times coefficients (P, any), averaged over the other characteristics."""
    sample, n_entities = factors._recipe.characteristics, len(factors._recipe.entities)
    n_points, fixed = len(next(iter(points.values())).values), dict(points)

    def at(characteristics: Mapping[Factor, Variable]) -> Floats:
        return factors._basis_at(characteristics).times(coefficients)

    if len(fixed) == len(sample):
        return at(fixed)
    entities = np.linspace(0, n_entities - 1, min(n_entities, _MOST_AVERAGED)).astype(int)
    total = sum(
        at({term: v.take(np.full(n_points, i)) for term, v in sample.items()} | fixed)
        for i in entities
    )
    # For an additive basis this shift makes the average exactly that over all entities.
    first = {term: v.take(np.zeros(n_entities, dtype=int)) for term, v in fixed.items()}
    weights = np.full(n_entities, 1 / n_entities)
    weights[entities] -= 1 / len(entities)
    shift = factors._basis_at(sample | first).cross(weights[:, None]).T @ coefficients
    return np.asarray(total / len(entities) + shift)
