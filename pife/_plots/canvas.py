"""Axes to draw on, and what all the figures share."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from pife._messages import import_extra
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY = "0.45"
# What fits across a figure, if a marker counts as seven characters.
_LEGEND_CHARACTERS = 68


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


def literal(name: object) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(name).replace("$", r"\$")


def markers() -> Iterator[str]:
    """Tell series apart in print, where colours may be lost."""
    return itertools.cycle("os^Dv<>")


def legend_above(ax: Axes, handles: Sequence[Any], names: Sequence[object]) -> None:
    """Put the legend in a row above the axes, where it hides nothing."""
    lengths = [len(str(name)) + 7 for name in names]
    fits = sum(lengths) <= _LEGEND_CHARACTERS
    legend = ax.legend(
        handles,
        ["name"] * len(names),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(names) if fits else max(1, _LEGEND_CHARACTERS // max(lengths)),
        frameon=False,
        borderaxespad=0.2,
    )
    # Set afterwards, as matplotlib hides a name that starts with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def whole_ticks(ax: Axes) -> None:
    """Mark the horizontal axis at whole numbers only."""
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
