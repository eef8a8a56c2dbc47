"""Figures of a loading function, along one characteristic or over two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pife._data.labels import positions_among
from pife._formula.parse import Atom
from pife._formula.variables import Categorical, Numeric, Variable
from pife._messages import listing
from pife._options import one_of, one_or_more, whole_number
from pife._report.plots.canvas import GREY, axes, legend_above, literal, percent
from pife._results.factors import ProjectedFactors, curve, curve_errors
from pife._typing import Floats, Ints
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More characters than this in the groups' names do not fit side by side.
_LEVEL_CHARACTERS = 60


def plot_loadings(
    ax: Axes | None,
    factors: ProjectedFactors,
    factor: int,
    characteristic: str | None,
    alpha: float | None,
    labels: Any,
) -> Axes:
    """Plot g along one characteristic or by its groups, among the entities' partial residuals."""
    column, labelled = _column(factors, factor), _labelled(factors, labels)
    sample = factors._spec.characteristics
    (term,) = _terms({t: v for t, v in sample.items() if v.values[0].size == 1}, [characteristic])
    variable, groups = sample[term], _groups(sample[term])
    if groups is None:
        z = _values(variable)
        grid = np.linspace(z.min(), z.max(), 200)
        points: Variable = Numeric(term.name, grid[:, None])
    else:
        names, members, z = groups
        grid, points = np.arange(len(names), dtype=float), variable.take(members)
    function = curve(factors, column, {term: points})
    heights = np.interp(z, grid, function) + factors.idiosyncratic.to_numpy()[:, column]
    if groups is not None:
        # Multiples of the golden ratio spread any number of dots evenly.
        z = z + 0.5 * ((np.arange(len(z)) * 0.618034) % 1 - 0.5)

    ax = axes(ax)
    dots = ax.scatter(z, heights, _size(z), GREY, linewidths=0, alpha=0.7)
    handles: list[Any] = [*ax.plot(grid, function, "-" if groups is None else "D", linewidth=2)]
    held = ", others averaged" if len(sample) > 1 else ""
    legend = [f"{'Function' if groups is None else 'Mean loading'}{held}"]
    if alpha is not None:
        margin = -special.ndtri(alpha / 2) * curve_errors(factors, column, {term: points})
        ends, colour = (function - margin, function + margin), handles[0].get_color()
        if groups is None:
            handles.append(ax.fill_between(grid, *ends, color=colour, alpha=0.2, linewidth=0))
        else:
            handles.append(ax.vlines(grid, *ends, color=colour, linewidth=2))
        legend.append(f"{percent(alpha)} {'band' if groups is None else 'interval'}")
    if groups is not None:
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(names) * max(map(len, names)) > _LEVEL_CHARACTERS
        ax.set_xticks(grid, [literal(name) for name in names], **(slanted if crowded else {}))  # type: ignore[arg-type]
    _annotate(ax, factors, labelled, z, heights)
    ax.set(xlabel=literal(term.name), ylabel=f"Loading on f{factor}")
    legend_above(ax, [*handles, dots], [*legend, "Entities"])
    return ax


def plot_surface(
    ax: Axes | None,
    factors: ProjectedFactors,
    factor: int,
    names: tuple[str | None, str | None],
    labels: Any,
) -> Axes:
    """Colour g over the entities' convex hull, and each entity by its own loading."""
    from scipy.spatial import Delaunay

    column, labelled = _column(factors, factor), _labelled(factors, labels)
    sample = factors._spec.characteristics
    numeric = {t: v for t, v in sample.items() if isinstance(v, Numeric) and v.width == 1}
    terms = _terms(dict(numeric), names)
    if names == (None, None) and terms[0].name.lower().startswith("lat"):
        terms.reverse()  # North is up.
    z = np.array([_values(sample[term]) for term in terms])
    low, high = z.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True)
    unit = np.array(np.meshgrid(*2 * [np.linspace(0, 1, 150)]))
    grid = low[..., None] + unit * (high - low)[..., None]
    points = {t: Numeric(t.name, line.reshape(-1, 1)) for t, line in zip(terms, grid, strict=True)}
    hull = Delaunay(((z - low) / (high - low)).T, qhull_options="QJ")
    outside = hull.find_simplex(unit.reshape(2, -1).T) < 0
    shown = np.ma.masked_array(curve(factors, column, points), outside).reshape(grid.shape[1:])
    loadings = factors.loadings.to_numpy()[:, column]
    scale = _colour_scale(loadings, shown.compressed())

    ax = axes(ax)
    image = ax.pcolormesh(*grid, shown, rasterized=True, **scale)
    ax.use_sticky_edges = False
    ax.margins(0.02)
    ax.scatter(z[0], z[1], _size(z[0]), loadings, edgecolors="black", linewidths=0.3, **scale)
    _annotate(ax, factors, labelled, z[0], z[1])
    ax.set(xlabel=literal(terms[0].name), ylabel=literal(terms[1].name))
    label = f"Loading on f{factor}: function, and entities as dots"
    ax.figure.colorbar(image, ax=ax, label=label, extend="both")
    return ax


def _colour_scale(loadings: Floats, function: Floats) -> dict[str, Any]:
    """Centre two hues on zero if the function changes sign."""
    lowest, highest = np.quantile(loadings, [0.02, 0.98])
    if function.min() < 0 < function.max():
        reach = max(-lowest, highest)
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"vmin": lowest, "vmax": highest}


def _column(factors: ProjectedFactors, factor: int) -> int:
    if whole_number("factor", factor, 1) > factors.n_factors:
        raise OptionError(
            f"factor={factor} is beyond the {factors.n_factors} in use. Raise n_factors."
        )
    return factor - 1


def _terms(usable: dict[Atom, Variable], names: Sequence[str | None]) -> list[Atom]:
    """Find the named characteristics; None stands for the next, with groups last."""
    by_name = {term.name: term for term in usable}
    given = [one_of("characteristic", name, by_name) for name in names if name is not None]
    if len(usable) < len(names) or len(set(given)) < len(given):
        needed = (
            "2 different numeric characteristics" if names[1:] else "a characteristic of one column"
        )
        raise OptionError(
            f"This plot needs {needed} in loadings(~ ...). For others, look at factors().explained."
        )
    groups_last = sorted(by_name, key=lambda name: _groups(usable[by_name[name]]) is not None)
    spare = (name for name in groups_last if name not in given)
    return [by_name[name or next(spare)] for name in names]


def _groups(variable: Variable) -> tuple[list[str], Ints, Floats] | None:
    """Return the names of a category's or a dummy's groups, a member of each, and each entity's."""
    values, members, group = np.unique(_values(variable), return_index=True, return_inverse=True)
    if isinstance(variable, Categorical):
        return [str(variable.levels[int(code)]) for code in values], members, 1.0 * group
    return ([f"{value:g}" for value in values], members, 1.0 * group) if len(values) <= 2 else None


def _values(variable: Variable) -> Floats:
    return np.asarray(variable.values, dtype=float).ravel()


def _labelled(factors: ProjectedFactors, labels: Any) -> Ints:
    """Return the positions of the entities to name: all, none, or those listed."""
    entities = factors._spec.entities
    if isinstance(labels, bool | np.bool_):
        return np.arange(len(entities) if labels else 0)
    wanted = pd.Index(one_or_more(labels), tupleize_cols=False)
    found = positions_among(entities, wanted, "the fit")
    if (found < 0).any():
        raise OptionError(
            f"labels has {listing(wanted[found < 0])}, which is no entity of the fit. Give True, "
            f"or a list of entities such as {listing(entities, most=3)}."
        )
    return found


def _annotate(ax: Axes, factors: ProjectedFactors, chosen: Ints, x: Floats, y: Floats) -> None:
    for i in chosen:
        name = literal(factors._spec.entities[i])
        ax.annotate(name, (x[i], y[i]), (3, 2), textcoords="offset points", fontsize="x-small")


def _size(z: Floats) -> float:
    return float(np.clip(3000 / len(z), 2, 22))
