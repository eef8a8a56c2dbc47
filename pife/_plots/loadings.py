"""Figures of a loading function, along one characteristic or over two."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pife._estimates.factors import ProjectedFactors
from pife._formula.parse import Factor
from pife._formula.variables import Numeric
from pife._options import one_of, whole_number
from pife._plots.canvas import GREY, axes, legend_above, literal
from pife._typing import Floats
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The other characteristics are averaged over at most this many entities.
_MOST_AVERAGED = 50


def plot_loadings(
    ax: Axes | None, factors: ProjectedFactors, factor: int, characteristic: str | None
) -> Axes:
    """Plot g along one characteristic, among the entities' partial residuals."""
    column = _column(factors, factor)
    (term,) = _terms(factors, [characteristic])
    z = _values(factors, term)
    grid = np.linspace(z.min(), z.max(), 200)
    curve = _partial_dependence(factors, {term: grid})[:, column]
    idiosyncratic = factors.idiosyncratic.to_numpy()[:, column]
    ax = axes(ax)
    points = ax.scatter(z, np.interp(z, grid, curve) + idiosyncratic, _size(z), GREY, linewidths=0)
    (line,) = ax.plot(grid, curve, linewidth=2)
    ax.set(xlabel=literal(term.name), ylabel=f"Loading on f{factor}")
    held = ", other characteristics averaged" * (len(factors._recipe.characteristics) > 1)
    legend_above(ax, [line, points], [f"Loading function{held}", "Entities"])
    return ax


def plot_surface(
    ax: Axes | None, factors: ProjectedFactors, factor: int, x: str | None, y: str | None
) -> Axes:
    """Colour g over the entities' convex hull, and each entity by its own loading."""
    from scipy.spatial import Delaunay

    column, terms = _column(factors, factor), _terms(factors, [x, y])
    if x is None and y is None and terms[0].name.lower().startswith("lat"):
        terms.reverse()  # North is up.
    z = np.array([_values(factors, term) for term in terms])
    low, high = z.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True)
    unit = np.array(np.meshgrid(*2 * [np.linspace(0, 1, 150)]))
    grid = low[..., None] + unit * (high - low)[..., None]
    surface = _partial_dependence(factors, dict(zip(terms, grid.reshape(2, -1), strict=True)))
    hull = Delaunay(((z - low) / (high - low)).T, qhull_options="QJ")
    outside = hull.find_simplex(unit.reshape(2, -1).T) < 0
    shown = np.ma.masked_array(surface[:, column], outside).reshape(grid.shape[1:])
    loadings = factors.loadings.to_numpy()[:, column]
    lowest, highest = np.quantile(loadings, [0.02, 0.98])

    ax = axes(ax)
    image = ax.pcolormesh(*grid, shown, vmin=lowest, vmax=highest, rasterized=True)
    ax.use_sticky_edges = False
    ax.margins(0.02)
    ax.scatter(
        z[0],
        z[1],
        _size(z[0]),
        loadings,
        vmin=lowest,
        vmax=highest,
        edgecolors="black",
        linewidths=0.3,
    )
    ax.set(xlabel=literal(terms[0].name), ylabel=literal(terms[1].name))
    label = f"Loading on f{factor}: function, and entities as dots"
    ax.figure.colorbar(image, ax=ax, label=label, extend="both")
    return ax


def _column(factors: ProjectedFactors, factor: int) -> int:
    if whole_number("factor", factor, 1) > factors.n_factors:
        raise OptionError(
            f"factor={factor} is beyond the {factors.n_factors} in use. Raise n_factors."
        )
    return factor - 1


def _terms(factors: ProjectedFactors, names: Sequence[str | None]) -> list[Factor]:
    """Find the named characteristics; None stands for the next one that is a number."""
    numeric = {
        term.name: term
        for term, variable in factors._recipe.characteristics.items()
        if isinstance(variable, Numeric) and variable.width == 1
    }
    given = [one_of("characteristic", name, numeric) for name in names if name is not None]
    if len(numeric) < len(names) or len(set(given)) < len(given):
        raise OptionError(
            f"This plot needs {len(names)} different numeric characteristics in loadings(~ ...). "
            "For categories, look at factors().explained."
        )
    dummies_last = sorted(numeric, key=lambda n: len(np.unique(_values(factors, numeric[n]))) <= 2)
    spare = (name for name in dummies_last if name not in given)
    return [numeric[name or next(spare)] for name in names]


def _values(factors: ProjectedFactors, term: Factor) -> Floats:
    return np.asarray(factors._recipe.characteristics[term].values[:, 0], dtype=float)


def _partial_dependence(factors: ProjectedFactors, points: Mapping[Factor, Floats]) -> Floats:
    """Return g (points, K), averaged over the entities' other characteristics."""
    sample, n_entities = factors._recipe.characteristics, len(factors._recipe.entities)
    n_points = len(next(iter(points.values())))
    fixed = {term: Numeric(term.name, values[:, None]) for term, values in points.items()}
    if len(fixed) == len(sample):
        return factors._at(fixed)
    entities = np.linspace(0, n_entities - 1, min(n_entities, _MOST_AVERAGED)).astype(int)
    total = sum(
        factors._at({term: v.take(np.full(n_points, i)) for term, v in sample.items()} | fixed)
        for i in entities
    )
    # For an additive basis this shift makes the average exactly that over all entities.
    others = {term: v.take(np.zeros(n_entities, dtype=int)) for term, v in fixed.items()}
    at_first = factors._at(sample | others)
    return np.asarray(
        total / len(entities) + at_first.mean(axis=0) - at_first[entities].mean(axis=0)
    )


def _size(z: Floats) -> float:
    return float(np.clip(3000 / len(z), 2, 22))
