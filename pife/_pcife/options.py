"""Read PCIFE's options for the level, the starts of the search, and the bias correction."""

from __future__ import annotations

import functools

from pife._formula.parse import Formula
from pife._inference.conventional import choose_bandwidth
from pife._options import MOST_STARTS, flag, generator, one_of, whole_number
from pife._pcife.linearisation import BiasTerms
from pife._pcife.problem import Intercept
from pife._pcife.subsamples import Starts
from pife._sample.panel import Panel
from pife._typing import Seed
from pife.exceptions import OptionError


def read_level(formula: Formula, *, intercept: bool, center: bool) -> Intercept:
    """Return how the model accounts for the means; refuse an intercept that is not identified."""
    has_level = formula.has_entity_level or formula.time_effects or bool(formula.loadings)
    if intercept and (has_level or center):
        other = (
            "the effects, trends, loadings or observed factors absorb"
            if has_level
            else "center=True removes"
        )
        raise OptionError(f"intercept=True estimates the level, which {other}. Leave one out.")
    if has_level:
        return Intercept.ABSORBED
    if intercept:
        return Intercept.ESTIMATED
    return Intercept.CENTRED if center else Intercept.NONE


def read_starts(n_starts: int | None, seed: Seed) -> Starts:
    """Return a function that draws a problem's starts at its first call, and remembers them."""
    if n_starts is not None:
        whole_number("n_starts", n_starts, 1, " or None", most=MOST_STARTS)
    return functools.cache(lambda problem: problem.starts(n_starts, generator(seed)))


def read_correction(panel: Panel, kind: bool | str, bandwidth: int | None) -> BiasTerms | None:
    """Read `bias_correction`, refusing it where its theory does not hold."""
    dynamic = isinstance(kind, str) and bool(one_of("bias_correction", kind, ["dynamic"]))
    if bandwidth is not None and not dynamic:
        raise OptionError(
            "bandwidth belongs to bias_correction='dynamic' and to cov_type='driscoll-kraay'. "
            "Add one of those, or remove it."
        )
    if not dynamic and not flag("bias_correction", kind):
        return None
    if not dynamic and panel.spec.formula.has_lagged_outcome:
        raise OptionError(
            "bias_correction=True assumes strictly exogenous regressors, which a lagged "
            "outcome is not. Use bias_correction='dynamic'."
        )
    calendar = panel.index.calendar
    lags = whole_number("bandwidth", choose_bandwidth(bandwidth, calendar), 1) if dynamic else 0
    if dynamic:
        calendar.require_step("bias_correction='dynamic'")
    return BiasTerms(lags)
