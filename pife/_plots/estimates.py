"""Figures of coefficients: side by side, across bases, and over bootstrap draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._covariance.resampled import Symmetric
from pife._estimates.estimates import Estimates
from pife._plots.canvas import GREY, axes, legend_above, literal, markers, whole_ticks
from pife._typing import Floats
from pife.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coefficients(ax: Axes | None, table: pd.DataFrame, alpha: float) -> Axes:
    """Plot tidy rows that are indexed by model and variable."""
    models, variables = (table.index.unique(level) for level in (0, 1))
    ax = axes(ax, height=1.3 + len(variables) * (0.2 + 0.13 * len(models)))
    ax.axvline(0, color=GREY, linewidth=0.8)
    handles = []
    for model, offset, marker in zip(models, _offsets(len(models)), markers(), strict=False):
        rows = table.loc[model]
        heights = variables.get_indexer(rows.index) + offset
        (points,) = ax.plot(rows["estimate"].to_numpy(), heights, marker, markersize=5)
        ax.hlines(heights, rows["lower"], rows["upper"], color=points.get_color())
        handles.append(points)
    ax.set_yticks(range(len(variables)), [literal(name) for name in variables])
    ax.set(ylim=(len(variables) - 0.5, -0.5), xlabel=f"Estimate and {_percent(alpha)} interval")
    if len(models) > 1:
        legend_above(ax, handles, list(models))
    return ax


def plot_sensitivity(
    ax: Axes | None, table: pd.DataFrame, variable: str, alpha: float, own_size: int
) -> Axes:
    """Plot one variable's tidy rows, indexed by basis and size."""
    ax, bases, handles = axes(ax), table.index.unique(0), []
    ax.axhline(0, color=GREY, linewidth=0.8)
    for basis, offset, marker in zip(bases, _offsets(len(bases)), markers(), strict=False):
        rows = table.loc[basis]
        sizes = rows.index.to_numpy() + offset
        (points,) = ax.plot(sizes, rows["estimate"].to_numpy(), marker, markersize=4)
        ax.vlines(sizes, rows["lower"], rows["upper"], color=points.get_color(), linewidth=1)
        handles.append(points)
    ax.set_xlabel("Basis functions per characteristic, J")
    ax.set_ylabel(f"{literal(variable)}: estimate and {_percent(alpha)} interval")
    whole_ticks(ax)
    own = ax.axvspan(own_size - 0.5, own_size + 0.5, color="0.9", zorder=0)
    legend_above(ax, [*handles, own], [*bases, "The model's J"])
    return ax


def plot_bootstrap(ax: Axes | None, results: Estimates, variable: str, alpha: float) -> Axes:
    """Plot one coefficient's draws, its estimate and the fit's interval."""
    inference = results._inference
    if not isinstance(inference, Symmetric):
        raise OptionError("This fit has no draws to plot. Use fit(cov_type='bootstrap').")
    position, intervals = results._sample.names.index(variable), results.conf_int(alpha)
    ax, estimate = axes(ax), results._params[position]
    draws = estimate + inference.deviations[:, position]
    bars: Any = ax.hist(draws, min(50, round(len(draws) ** 0.5)), color="C0", alpha=0.55)[2]
    line = ax.axvline(estimate, color="black")
    limits = [
        ax.axvline(end, color="black", linestyle="--") for end in intervals.to_numpy()[position]
    ]
    ax.set(xlabel=f"Coefficient of {literal(variable)}", ylabel="Draws")
    names = [f"{len(draws):,} draws", "Estimate", f"{_percent(alpha)} {inference.reference}"]
    legend_above(ax, [bars[0], line, limits[0]], names)
    return ax


def _offsets(n_series: int) -> Floats:
    return (np.arange(n_series) - (n_series - 1) / 2) * 0.7 / n_series


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
