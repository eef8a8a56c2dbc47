"""What all plots share: new axes, markers, legends, labels and the escaping of names."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._messages import import_extra
from pife._typing import Floats
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.lines import Line2D
    from matplotlib.text import Text

GREY = "0.45"
_MOST_TEXT_TICKS = 12


def axes(ax: Axes | None, height: float = 3.8) -> Axes:
    """Return the user's axes, or those of a new figure as wide as a page's text."""
    if ax is not None:
        if not hasattr(ax, "scatter"):
            raise OptionError(
                f"ax must be matplotlib axes; got {ax!r}. Give other options by keyword."
            )
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    new: Axes = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def panels(ax: Any, n_panels: int, n_columns: int, height: float) -> Any:
    """Return an array of the user's axes, or of a new figure's with rows of this `height`."""
    if ax is not None:
        given = np.array(ax, dtype=object).ravel()
        if len(given) != n_panels:
            raise OptionError(
                f"With panels=True, ax must be {n_panels} axes, one for each coefficient; got "
                f"{len(given)}. Or leave it out."
            )
        return np.array([axes(one) for one in given], dtype=object)
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    n_columns = min(n_columns, n_panels)
    n_rows = -(-n_panels // n_columns)
    figure = pyplot.figure(figsize=(6.4, 0.7 + height * n_rows), layout="constrained")
    grid = [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(n_panels)]
    for one in grid:
        one.spines[["top", "right"]].set_visible(False)
    return np.array(grid, dtype=object)


def offsets(n_series: int) -> Floats:
    """Return horizontal or vertical shifts that keep several fits' intervals from overlapping."""
    return (np.arange(n_series) - (n_series - 1) / 2) * 0.7 / n_series


def percent(alpha: float) -> str:
    """Write an interval's coverage, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def literal(name: object) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(name).replace("$", r"\$")


def markers() -> Iterator[str]:
    """Cycle through marker shapes, which tell fits apart even when printed without colour."""
    return itertools.cycle("os^Dv<>")


def legend_above(ax: Axes, handles: Sequence[Any], names: Sequence[object]) -> None:
    """Put the legend above the axes, where it hides nothing."""
    from pife._report.plots import fitting, legend

    fitting.keep_fitted(legend.LegendAbove([ax], handles, [*map(literal, names)], on_top=False))


def legend_of_panels(
    grid: Any, handles: Sequence[Any], names: Sequence[object], *, of_figure: bool = False
) -> None:
    """Put one legend above the first row of panels, and above their titles.

    It is the first panel's legend, or with `of_figure` one of the figure's legends.
    """
    from pife._report.plots import fitting, legend

    row = [grid[0]]
    for one in grid[1:]:
        if not _follows(one, row[-1], "right"):
            break
        row.append(one)
    kind = legend.FigureLegendAbove if of_figure else legend.LegendAbove
    fitting.keep_fitted(kind(row, handles, [*map(literal, names)], on_top=True))


def at_left(grid: Any) -> list[Axes]:
    """Return the panels with no other just to their left."""
    return [one for one in grid if not any(_follows(one, other, "right") for other in grid)]


def at_bottom(grid: Any) -> list[Axes]:
    """Return the panels with no other just below them."""
    return [one for one in grid if not any(_follows(other, one, "below") for other in grid)]


def _follows(ax: Axes, other: Axes, side: str) -> bool:
    """Whether `ax` is the next in the same grid, to the "right" of the `other` or "below" it."""
    this, that = ax.get_subplotspec(), other.get_subplotspec()
    if this is None or that is None or this.get_gridspec() != that.get_gridspec():
        return False
    if side == "right":
        return this.rowspan == that.rowspan and this.colspan.start == that.colspan.stop
    return this.colspan == that.colspan and this.rowspan.start == that.rowspan.stop


def label_axes(
    ax: Axes, x: str | None = None, y: str | None = None, *, named: Axis | None = None
) -> None:
    """Label the axes, and keep the labels within their sides and the ticks' labels apart.

    The ticks of a `named` axis are left to `name_ticks`.
    """
    from matplotlib.ticker import FixedLocator

    from pife._report.plots import fitting, parts

    if x is not None:
        keep_within(ax, ax.set_xlabel(x))
    if y is not None:
        keep_within(ax, ax.set_ylabel(y))
    for axis in (ax.xaxis, ax.yaxis):
        if axis is not named:
            fitting.keep_fitted(parts.Numbers(ax, axis))
    is_automatic = not isinstance(ax.xaxis.get_major_locator(), FixedLocator | parts.SpacedLocator)
    if is_automatic and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(parts.SpacedLocator(ax))


def colour_bar(ax: Axes, image: Any, label: str, ticks: Any) -> None:
    """Add a colour bar, with letters like those of the axes."""
    from pife._report.plots import fitting, parts

    axis = ax.figure.colorbar(image, ax=ax, label=label, extend="both", ticks=ticks).ax.yaxis
    keep_within(ax, axis.label)
    fitting.keep_fitted(parts.Numbers(ax, axis))


def scatter(ax: Axes, x: Floats, y: Floats, colour: Any, **style: Any) -> Any:
    """Draw dots that are the smaller, the more there are and the narrower the axes."""
    from pife._report.plots import fitting, parts

    dots = ax.scatter(x, y, np.clip(3000 / len(x), 2, 22), colour, **style)
    fitting.keep_fitted(parts.Dots(ax, dots))
    return dots


def keep_within(ax: Axes, label: Text) -> None:
    """Wrap a label or a title to the side of the axes along which it runs."""
    from pife._report.plots import fitting, parts

    fitting.keep_fitted(parts.Label(ax, label))


def name_ticks(ax: Axes, axis: Axis, names: Sequence[object]) -> None:
    """Write the names at 0, 1, 2, ... of an axis."""
    from pife._report.plots import fitting, parts

    fitting.keep_fitted(parts.Names(ax, axis, [*map(literal, names)]))


def name_points(ax: Axes, names: Mapping[int, object], x: Floats, y: Floats) -> None:
    """Write names beside the points at those positions of `x` and `y`."""
    from pife._report.plots import fitting, parts

    points = np.column_stack([x, y])[list(names)]
    fitting.keep_fitted(parts.PointNames(ax, [*map(literal, names.values())], points))


def choose_ticks(ax: Axes, choices: Sequence[Mapping[int, str]]) -> None:
    """Mark the horizontal axis with the first set of labelled ticks for which there is room."""
    from pife._report.plots import fitting, parts

    fitting.keep_fitted(parts.Ticks(ax, choices))


def keep_apart(ax: Axes, lines: Sequence[Line2D], distance: float) -> None:
    """Shrink the lines' markers if points at this horizontal distance would merge."""
    from pife._report.plots import fitting, parts

    fitting.keep_fitted(parts.Markers(ax, lines, distance))


def whole_ticks(ax: Axes) -> None:
    """Mark the horizontal axis at whole numbers only."""
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])


def time_axis(ax: Axes, periods: pd.Index) -> Any:
    """Return the periods' positions; text labels stand at 0, 1, 2, ..."""
    if isinstance(periods, pd.PeriodIndex):
        periods = periods.to_timestamp()
    if periods.dtype.kind in "iuf" and not (np.asarray(periods, dtype=float) % 1).any():
        whole_ticks(ax)
    if periods.dtype.kind in "iufM":
        return periods.to_numpy()
    n_periods = len(periods)
    steps = sorted({-(-n_periods // n_ticks) for n_ticks in range(1, _MOST_TEXT_TICKS + 1)})
    choose_ticks(ax, [{t: literal(periods[t]) for t in range(0, n_periods, s)} for s in steps])
    return np.arange(len(periods))
