"""Inference on functions of the coefficients.

See "Functions of coefficients" in docs/formulas.md. Shapes: Q coefficients, m values, B draws.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pife._inference.bootstrap import Studentized, Symmetric
from pife._inference.inference import Inference
from pife._messages import listing, warn
from pife._progress import progress_bar, steps
from pife._typing import Floats
from pife.exceptions import BootstrapWarning, IdentificationError, OptionError

Function = Callable[[Floats], Floats]
# The derivative's step: a share of the standard error, and at least one of the coefficient.
_OF_STD_ERROR, _OF_COEFFICIENT = 1e-4, 1e-8


def read_function(function: Any, params: pd.Series) -> tuple[Function, list[Any]]:
    """Wrap a user's function of a Series as one of arrays; also return its values' labels."""
    if not callable(function):
        raise OptionError(
            "delta_method takes a function of the coefficients, such as "
            f"lambda b: b['{params.index[0]}'] ** 2. For a linear combination, use contrast."
        )

    def values(found: Any) -> Floats:
        return np.array(
            list(found.values()) if isinstance(found, Mapping) else found, float
        ).ravel()

    def on_array(array: Floats) -> Floats:
        try:
            return values(function(pd.Series(array, params.index, copy=True)))
        except (ValueError, ArithmeticError):
            # This is how the module math says that it is undefined there.
            return np.full(size, np.nan)

    try:
        found = function(params.copy())
        size = len(values(found))
    except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
        raise OptionError(
            f"The function failed ({type(error).__name__}: {error}). It takes a Series with "
            f"{listing(params.index, most=15)}, and must return a number or several."
        ) from error
    labels = list(found.keys() if hasattr(found, "keys") else range(size))
    if not size or len(labels) != size:
        raise OptionError(
            "The function returned no values, or several under one name. Return a number, or a "
            "list, dict or Series of numbers."
        )
    return on_array, labels


def of_function(
    inference: Inference, function: Function, params: Floats
) -> tuple[Inference, Floats, Floats]:
    """Return an inference, the contrasts in it that stand for the function, and its values."""
    step = np.maximum(
        _OF_STD_ERROR * np.sqrt(np.diag(inference.cov)), _OF_COEFFICIENT * np.abs(params)
    )
    with np.errstate(all="ignore"):
        estimates, slopes = function(params), _jacobian(function, params, step)
    if not (np.isfinite(estimates).all() and np.isfinite(slopes).all() and slopes.any(1).all()):
        raise IdentificationError(
            "At the estimates, the function must be finite, and each of its values must change "
            "with the coefficients. Check it on results.params."
        )
    if not isinstance(inference, Symmetric):
        return inference, slopes, estimates
    with np.errstate(all="ignore"), progress_bar("Delta method"):
        drawn = params + inference.deviations
        deviations = np.array([function(draw) for draw in steps(drawn, "draws")]) - estimates
        usable = np.isfinite(deviations).all(axis=1)
        if isinstance(inference, Studentized):
            own = np.array([_jacobian(function, draw, step) for draw in steps(drawn, "slopes")])
            usable &= np.isfinite(own).all(axis=(1, 2))
    _check_draws(int(usable.sum()), len(drawn))
    inference = replace(inference, deviations=deviations[usable])
    if isinstance(inference, Studentized):
        draw_covs = (own @ inference.draw_covs @ own.transpose(0, 2, 1))[usable]
        inference = replace(inference, cov=slopes @ inference.cov @ slopes.T, draw_covs=draw_covs)
    else:
        inference = replace(inference, cov=np.atleast_2d(np.cov(deviations[usable], rowvar=False)))
    return inference, np.eye(len(estimates)), estimates


def _jacobian(function: Function, params: Floats, step: Floats) -> Floats:
    from statsmodels.tools.numdiff import approx_fprime

    return np.reshape(approx_fprime(params, function, step, centered=True), (-1, len(params)))


def _check_draws(n_usable: int, n_draws: int) -> None:
    fault = f"The function is undefined in {n_draws - n_usable:,} of {n_draws:,} bootstrap draws"
    if n_usable < 2:
        raise IdentificationError(f"{fault}. Use one that is defined around the estimates.")
    if n_usable < n_draws:
        warn(f"{fault}, which are left out. Its intervals are then too short.", BootstrapWarning)
