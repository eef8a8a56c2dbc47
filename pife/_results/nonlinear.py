"""Inference on a smooth function g(b) of the coefficients.

The delta method treats g(b) as the linear combination J b, where J (m, Q) is the Jacobian of g at
the estimates, so that its covariance is J V J'. Under a bootstrap the deviations are g(b*) - g(b)
instead, and the studentized bootstrap divides each by a standard error from J* V* J*'.

Shapes: Q coefficients and m values of the function.
See "Functions of coefficients" in docs/formulas.md.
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
from pife._results.contrasts import tidy_table
from pife._typing import Bools, Floats
from pife.exceptions import BootstrapWarning, IdentificationError, OptionError

Function = Callable[[Floats], Floats]
# The step of a numerical derivative is the larger of these multiples of a coefficient's standard
# error and of its size.
_STEP_PER_STD_ERROR, _STEP_PER_COEFFICIENT = 1e-4, 1e-8
# A value is constant if it is the same at these multiples of the coefficients' standard errors.
_FAR_AWAY = (-1e6, -3, 3, 1e6)


def delta_method(
    inference: Inference, params: pd.Series, function: Any, alpha: float
) -> pd.DataFrame:
    """Return the columns of ``tidy()`` for a user's function of the labelled coefficients."""
    on_array, labels = _read_function(function, params)
    table = function_table(inference, params.to_numpy(), on_array, labels, alpha)
    if table["statistic"].isna().all():
        raise IdentificationError(
            "At least one of the function's values must change with the coefficients. Compute "
            "them from its argument, and not from results.params."
        )
    return table


def function_table(
    inference: Inference, params: Floats, function: Function, labels: list[Any], alpha: float
) -> pd.DataFrame:
    """Return the columns of ``tidy()`` for a `function` from coefficients (Q,) to values (m,)."""
    step = np.maximum(
        _STEP_PER_STD_ERROR * np.sqrt(np.diag(inference.cov)),
        _STEP_PER_COEFFICIENT * np.abs(params),
    )
    with np.errstate(all="ignore"):
        estimates, jacobian = function(params), _jacobian(function, params, step)
    is_finite = np.isfinite(estimates) & np.isfinite(jacobian).all(axis=1)
    if not is_finite.all():
        raise IdentificationError(
            "The function must be finite at the estimates and around them, and is not for "
            f"{listing(labels[j] for j in np.flatnonzero(~is_finite))}. Check it on results.params."
        )
    varies = np.asarray(jacobian.any(axis=1))
    if varies.all():
        return _table_of_estimates(inference, params, function, jacobian, step, labels, alpha)
    _refuse_flat_values(inference, params, function, ~varies, labels)
    # A constant, such as a curve's value at its reference point, is known exactly and has no test.
    columns = dict.fromkeys(["statistic", "df", "p_value"], np.nan)
    table = pd.DataFrame(
        {
            "estimate": estimates,
            "std_error": 0.0,
            **columns,
            "lower": estimates,
            "upper": estimates,
        },
        labels,
    )
    if varies.any():
        kept = [labels[j] for j in np.flatnonzero(varies)]
        table.loc[varies] = _table_of_estimates(
            inference, params, lambda b: function(b)[varies], jacobian[varies], step, kept, alpha
        ).to_numpy()
    return table


def _refuse_flat_values(
    inference: Inference, params: Floats, function: Function, is_flat: Bools, labels: list[Any]
) -> None:
    """Refuse a value that has no slope at the estimates, yet is not constant, as a step is not."""
    shifts = np.diag(np.sqrt(np.diag(inference.cov)))
    shifts = np.vstack([shifts, shifts.sum(axis=0)])
    with np.errstate(all="ignore"):
        far = np.array([function(params + n * row) for n in _FAR_AWAY for row in shifts])
        differs = np.isfinite(far) & ~np.isclose(far, function(params), rtol=1e-9, atol=0)
    changes = is_flat & differs.any(axis=0)
    if changes.any():
        raise IdentificationError(
            f"The function has no slope at the estimates for "
            f"{listing(labels[j] for j in np.flatnonzero(changes))}, though it is not constant, "
            "so the delta method gives no standard error. Use a smooth function, with no "
            "rounding, comparison or maximum."
        )


def _table_of_estimates(
    inference: Inference,
    params: Floats,
    function: Function,
    jacobian: Floats,
    step: Floats,
    labels: list[Any],
    alpha: float,
) -> pd.DataFrame:
    """Return the table for a function whose `jacobian` (m, Q) has no row of zeros."""
    estimates = function(params)
    if not isinstance(inference, Symmetric):
        return tidy_table(inference, jacobian, estimates, labels, alpha)
    with np.errstate(all="ignore"), progress_bar("Delta method"):
        drawn = params + inference.deviations
        deviations = np.array([function(draw) for draw in steps(drawn, "draws")]) - estimates
        is_defined = np.isfinite(deviations)
        if isinstance(inference, Studentized):
            draw_jacobians = np.array(
                [_jacobian(function, draw, step) for draw in steps(drawn, "slopes")]
            )
            is_defined &= np.isfinite(draw_jacobians).all(axis=2)
    usable = is_defined.all(axis=1)
    undefined = [labels[j] for j in np.flatnonzero(~is_defined.all(axis=0))]
    _check_draws(int(usable.sum()), len(drawn), undefined)
    inference = replace(inference, deviations=deviations[usable])
    if isinstance(inference, Studentized):
        draw_covs = (draw_jacobians @ inference.draw_covs @ draw_jacobians.transpose(0, 2, 1))[
            usable
        ]
        inference = replace(
            inference, cov=jacobian @ inference.cov @ jacobian.T, draw_covs=draw_covs
        )
    else:
        inference = replace(inference, cov=np.atleast_2d(np.cov(deviations[usable], rowvar=False)))
    # This inference is about g(b) itself, so the contrasts are the identity.
    return tidy_table(inference, np.eye(len(estimates)), estimates, labels, alpha)


def _read_function(function: Any, params: pd.Series) -> tuple[Function, list[Any]]:
    """Wrap a user's function of a Series as one of arrays; also return its values' labels."""
    if not callable(function):
        raise OptionError(
            "delta_method takes a function of the coefficients, such as "
            f"lambda b: b['{params.index[0]}'] ** 2. For a linear combination, use contrast."
        )

    def values(returned: Any) -> Floats:
        return np.array(
            list(returned.values()) if isinstance(returned, Mapping) else returned, float
        ).ravel()

    def on_array(array: Floats) -> Floats:
        try:
            return values(function(pd.Series(array, params.index, copy=True)))
        except (ValueError, ArithmeticError):
            # Functions of the math module raise these where they are undefined.
            return np.full(size, np.nan)

    try:
        returned = function(params.copy())
        size = len(values(returned))
    except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
        raise OptionError(
            f"The function failed ({type(error).__name__}: {error}). It takes a Series with "
            f"{listing(params.index, most=15)}, and must return a number or several."
        ) from error
    labels = list(returned.keys() if hasattr(returned, "keys") else range(size))
    if not size or len(labels) != size:
        raise OptionError(
            "The function returned no values, or several under one name. Return a number, or a "
            "list, dict or Series of numbers."
        )
    return on_array, labels


def _jacobian(function: Function, params: Floats, step: Floats) -> Floats:
    """Return the derivatives (m, Q) by central differences."""
    from statsmodels.tools.numdiff import approx_fprime

    return np.reshape(approx_fprime(params, function, step, centered=True), (-1, len(params)))


def _check_draws(n_usable: int, n_draws: int, undefined: list[Any]) -> None:
    """Warn if the function is undefined in some bootstrap draws, or refuse if in nearly all."""
    problem = (
        f"The function's value {listing(undefined)} is undefined in {n_draws - n_usable:,} of "
        f"{n_draws:,} bootstrap draws"
    )
    if n_usable < 2:
        raise IdentificationError(f"{problem}. Use one that is defined around the estimates.")
    if n_usable < n_draws:
        warn(
            f"{problem}, which are left out, so the intervals are too short. Report a function "
            "that is defined in every draw, such as the coefficients that this one is made from.",
            BootstrapWarning,
        )
