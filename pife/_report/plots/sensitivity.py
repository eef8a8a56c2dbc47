"""Plots of the coefficients across bases, and across numbers of factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pife._options import first_or_named, flag
from pife._report.plots.canvas import (
    GREY,
    at_left,
    axes,
    keep_apart,
    keep_within,
    label_axes,
    legend_above,
    legend_of_panels,
    literal,
    markers,
    offsets,
    panels,
    percent,
    whole_ticks,
)
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Draws one variable's rows, and returns the legend's handles and names.
Draw = Callable[["Axes", pd.DataFrame], tuple[list[Any], list[str]]]


def variables_to_plot(names: Sequence[str], variable: str | None, in_panels: bool) -> list[str]:
    """Return all coefficients if each gets a panel, and otherwise the named one or the first."""
    if not flag("panels", in_panels):
        return [first_or_named("variable", variable, names)]
    if variable is not None:
        raise OptionError("panels=True shows every coefficient. Leave out variable or panels.")
    return list(names)


def plot_sensitivity(
    ax: Any, table: pd.DataFrame, variables: list[str], alpha: float, draw: Draw, *, in_panels: bool
) -> Any:
    """Plot the `variables` from a table of refits; return the axes, or an array of them.

    The table's last index level is ``variable``, and `draw` plots the rows of one variable.
    """
    grid = panels(ax, len(variables), 2, 2.1) if in_panels else [axes(ax)]
    for one, variable in zip(grid, variables, strict=True):
        one.axhline(0, color=GREY, linewidth=0.8)
        whole_ticks(one)
        handles, names = draw(one, pd.DataFrame(table.xs(variable, level="variable")))
    if not in_panels:
        label = f"{literal(variables[0])}: estimate and {percent(alpha)} interval"
        keep_within(grid[0], grid[0].set_ylabel(label))
        legend_above(grid[0], handles, names)
        return grid[0]
    for one, variable in zip(grid, variables, strict=True):
        keep_within(one, one.set_title(literal(variable), fontsize="medium"))
    for one in at_left(grid):
        keep_within(one, one.set_ylabel(f"Estimate and {percent(alpha)} interval"))
    legend_of_panels(grid, handles, names, of_figure=True)
    return grid


def across_bases(model_size: int) -> Draw:
    """Return the function that draws rows indexed by basis and size."""

    def draw(ax: Axes, table: pd.DataFrame) -> tuple[list[Any], list[str]]:
        bases, handles = table.index.unique(0), []
        for basis, offset, marker in zip(bases, offsets(len(bases)), markers(), strict=False):
            rows = table.loc[basis]
            sizes = rows.index.to_numpy() + offset
            (points,) = ax.plot(sizes, rows["estimate"].to_numpy(), marker, markersize=4)
            ax.vlines(sizes, rows["lower"], rows["upper"], color=points.get_color(), linewidth=1)
            handles.append(points)
        label_axes(ax, "Basis functions per characteristic, J")
        keep_apart(ax, handles, 0.7 / len(bases))
        return [*handles, _shade(ax, model_size)], [*bases, "The model's J"]

    return draw


def across_factors(model_value: int) -> Draw:
    """Return the function that draws rows indexed by the number of factors."""

    def draw(ax: Axes, table: pd.DataFrame) -> tuple[list[Any], list[str]]:
        handles, names = list[Any](), list[str]()
        for converged, name, colour in [
            (True, "Estimate", "C0"),
            (False, "Did not converge", "C3"),
        ]:
            rows = table[table["converged"] == converged]
            if len(rows):
                counts, marker = rows.index.to_numpy(), "o" if converged else "x"
                handles += ax.plot(
                    counts, rows["estimate"].to_numpy(), marker, color=colour, markersize=5
                )
                ax.vlines(counts, rows["lower"], rows["upper"], color=colour, linewidth=1)
                names.append(name)
        label_axes(ax, "Number of factors, K")
        return [*handles, _shade(ax, model_value)], [*names, "The model's K"]

    return draw


def _shade(ax: Axes, model_value: int) -> Any:
    """Shade the size or the number of factors that the model itself uses."""
    return ax.axvspan(model_value - 0.5, model_value + 0.5, color="0.9", zorder=0)
