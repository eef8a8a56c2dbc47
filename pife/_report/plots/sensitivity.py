"""Figures of the coefficients across bases, and across numbers of factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pife._options import first_or_named, flag
from pife._report.plots.canvas import (
    GREY,
    axes,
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
    """Return all for panels, and else the one that is named or the first."""
    if not flag("panels", in_panels):
        return [first_or_named("variable", variable, names)]
    if variable is not None:
        raise OptionError("panels=True shows every coefficient. Leave out variable or panels.")
    return list(names)


def plot_sensitivity(
    ax: Any, table: pd.DataFrame, variables: list[str], alpha: float, draw: Draw, *, in_panels: bool
) -> Any:
    """Draw the `variables` of a table whose last level they are; return the axes, or an array."""
    grid = panels(ax, len(variables), 2, 2.1) if in_panels else [axes(ax)]
    for one, variable in zip(grid, variables, strict=True):
        one.axhline(0, color=GREY, linewidth=0.8)
        handles, names = draw(one, pd.DataFrame(table.xs(variable, level="variable")))
        whole_ticks(one)
    if not in_panels:
        grid[0].set_ylabel(f"{literal(variables[0])}: estimate and {percent(alpha)} interval")
        legend_above(grid[0], handles, names)
        return grid[0]
    for one, variable in zip(grid, variables, strict=True):
        one.set_title(literal(variable), fontsize="medium")
    grid[0].figure.supylabel(f"Estimate and {percent(alpha)} interval", fontsize="medium")
    legend_of_panels(grid, handles, names)
    return grid


def across_bases(own_size: int) -> Draw:
    """Draw rows that are indexed by basis and size."""

    def draw(ax: Axes, table: pd.DataFrame) -> tuple[list[Any], list[str]]:
        bases, handles = table.index.unique(0), []
        for basis, offset, marker in zip(bases, offsets(len(bases)), markers(), strict=False):
            rows = table.loc[basis]
            sizes = rows.index.to_numpy() + offset
            (points,) = ax.plot(sizes, rows["estimate"].to_numpy(), marker, markersize=4)
            ax.vlines(sizes, rows["lower"], rows["upper"], color=points.get_color(), linewidth=1)
            handles.append(points)
        ax.set_xlabel("Basis functions per characteristic, J")
        return [*handles, _shade(ax, own_size)], [*bases, "The model's J"]

    return draw


def across_factors(own: int) -> Draw:
    """Draw rows that are indexed by the number of factors."""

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
        ax.set_xlabel("Number of factors, K")
        return [*handles, _shade(ax, own)], [*names, "The model's K"]

    return draw


def _shade(ax: Axes, own: int) -> Any:
    return ax.axvspan(own - 0.5, own + 0.5, color="0.9", zorder=0)
