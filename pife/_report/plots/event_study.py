"""The figure of an event study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pife._formula.event_time import EventCoding
from pife._report.plots.canvas import GREY, axes, legend_above, literal, markers, offsets, percent
from pife._results.derived import Derived
from pife._results.event_study import EventStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 15


def plot_event_study(
    ax: Axes | None,
    fits: Mapping[str, Derived],
    term: str | None,
    alpha: float,
    labels: Mapping[str, str],
) -> Axes:
    """Plot each fit's effects over event time. `labels` may rename the outcome."""
    tables = {name: fit.event_study(alpha, term=term) for name, fit in fits.items()}
    codings = [EventStudy.of(fit._sample, term).coding for fit in fits.values()]
    ax, handles = axes(ax), []
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="--")
    shifts = offsets(len(fits)) * 0.8
    for table, coding, shift, marker in zip(
        tables.values(), codings, shifts, markers(), strict=False
    ):
        rows, references = table.drop(list(coding.references)), np.array(coding.references)
        times = rows.index.to_numpy() + shift
        (points,) = ax.plot(times, rows["estimate"].to_numpy(), marker, markersize=5)
        colour = points.get_color()
        ax.vlines(times, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
        ax.plot(
            references + shift,
            0 * references,
            marker,
            color=colour,
            markerfacecolor="white",
            markersize=5,
        )
        handles.append(points)
    _mark_times(ax, pd.concat(tables.values()).index, codings)
    outcomes = {fit._sample.spec.formula.dependent.name for fit in fits.values()}
    effect = "Effect"
    if len(outcomes) == 1:
        (outcome,) = outcomes
        effect = f"Effect on {literal(labels.get(outcome, outcome))}"
    ax.set(xlabel="Periods since the event", ylabel=f"{effect}, with {percent(alpha)} interval")
    (hollow,) = ax.plot([], [], "o", color=GREY, markerfacecolor="white", markersize=5)
    names = [_with_test(name, table) for name, table in tables.items()]
    legend_above(ax, [*handles, hollow], [*names, "Reference period"])
    return ax


def _with_test(name: str, table: pd.DataFrame) -> str:
    if "pretrend_test" not in table.attrs:
        return name
    pval = table.attrs["pretrend_test"]["pval"]
    return f"{name} (pre-trend p {'< 0.001' if pval < 0.001 else f'= {pval:.3f}'})"


def _mark_times(ax: Axes, times: pd.Index, codings: list[EventCoding]) -> None:
    """Mark whole event times, and the ends of a window that all fits share as open."""
    first, last = int(times.min()), int(times.max())
    needed = (last - first + 1) / _MOST_TICKS
    step = next(s * 10**power for power in range(9) for s in (1, 2, 5) if s * 10**power >= needed)
    ends = {}
    for side, (end, sign) in enumerate([(first, "\u2264"), (last, "\u2265")]):
        if all(coding.window[side] == end for coding in codings):
            ends[end] = sign
    regular = (t for t in range(first, last + 1) if t % step == 0)
    ticks = sorted({*ends, *(t for t in regular if all(abs(t - e) > step / 2 for e in ends))})
    ax.set_xticks(ticks, [f"{ends.get(t, '')}{t}".replace("-", "\u2212") for t in ticks])
