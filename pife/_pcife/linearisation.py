"""From a minimum to a PC-IFE fit. The bootstrap's draws take this same route.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import Absorber
from pife._messages import count
from pife._pcife.bias import feedback_term, heteroskedasticity_terms
from pife._pcife.problem import Level, PCIFEProblem
from pife._pcife.search import Minimiser, Search
from pife._regression.least_squares import inverse_cholesky, transform_in_place
from pife._regression.moments import Moments
from pife._regression.regression import FittedRows, Regression
from pife._sample.regression_data import (
    RegressionData,
    gram_matrix,
)
from pife._typing import Floats, Ints
from pife.exceptions import IdentificationError

# The factors mimic the intercept if they leave less than this share of a constant.
_LEAST_LEFT_OF_CONSTANT = 1e-6


@dataclass(frozen=True)
class Correction:
    """Which bias terms to add: Bai's two, and Moon and Weidner's up to `n_lags`."""

    n_lags: int


@dataclass(frozen=True)
class LinearisedFit(Regression):
    """A PC-IFE fit, whose orthonormal regressors are Bai's Z.

    `params` are those of least squares, and `shift` is the bias correction to add.
    `grand_mean` is what ``center`` removes from y - x'b, and `minima` has the coefficients
    at each of the search's, which ran on the entities `searched`. `loose_intercept` says that the
    intercept is near to running away.
    """

    factors: Floats
    loadings: Floats
    grand_mean: float
    search: Search
    searched: Ints
    minima: Floats
    shift: Floats
    loose_intercept: bool


def fit_at_minimum(
    problem: PCIFEProblem,
    searched: tuple[Minimiser, Search],
    names: list[str],
    correction: Correction | None = None,
) -> LinearisedFit:
    """Linearise at the best end of the problem's search."""
    layout, effects = problem.layout, problem.absorber.effects
    minimiser, found = searched
    factors, loadings = minimiser.components(found.best)
    n_factors = factors.shape[1]
    linearised = linearise(problem, factors, loadings)
    x, rows = problem.rows[:-1], problem.rows.copy()
    z, errors = rows[:-1], rows[-1]
    if n_factors:
        common = layout.product(loadings, factors)
        common *= layout.sqrt_weights
        np.subtract(RegressionData(problem.rows).resid(found.best.slopes), common, out=errors)
        if not effects.is_empty:
            problem.absorber.remove_scaled(rows[-1:])
        linearised.remove_scaled(z)
    df_resid = problem.nobs - linearised.rank - len(x)
    if problem.level is Level.GRAND_MEANS:
        # The means were estimated too, so the constant stays among the regressors.
        constant = np.broadcast_to(layout.sqrt_weights, layout.shape)
        left = constant.copy()
        linearised.remove_scaled(left[None])
        if np.vdot(left, left) > 1e-12 * problem.nobs:
            shares = np.tensordot(z, left, left.ndim) / np.vdot(left, left)
            x, df_resid = x - np.multiply.outer(shares, constant), df_resid - 1
            z -= np.multiply.outer(shares, left)
    if df_resid < 1:
        raise IdentificationError(
            f"No degrees of freedom are left with n_factors={n_factors}. Lower it."
        )
    gram = gram_matrix(z)
    _require_identified(gram, names, n_factors)
    inv_chol = inverse_cholesky(gram)
    transform_in_place(z, inv_chol)

    bias: Floats = np.zeros(len(x))
    if correction is not None:
        bias = heteroskedasticity_terms(linearised, effects, x, errors, factors, loadings)
        bias += feedback_term(linearised, x, errors, problem.calendar, correction.n_lags)
    params = problem.params(found.best.slopes)
    centred = problem.level is Level.GRAND_MEANS
    ends = np.reshape([end.slopes for end, _ in found.minima], (-1, len(params)))
    return LinearisedFit(
        params=params,
        inv_chol=problem.inv_chol @ inv_chol,
        moments=Moments.from_rows(layout, rows, linearised.projection.leverage),
        stored_rows=FittedRows(rows, layout),
        calendar=problem.calendar,
        nobs=problem.nobs,
        df_resid=df_resid,
        n_nested=linearised.n_nested,
        singleton_rows=linearised.singleton_rows,
        factors=factors,
        loadings=loadings,
        grand_mean=float(RegressionData(problem.means).resid(params)) if centred else 0.0,
        search=found,
        searched=np.arange(layout.n_entities),
        minima=problem.params(ends),
        shift=problem.inv_chol @ inv_chol @ (inv_chol.T @ bias),
        loose_intercept=_is_loose(problem, found, gram[0, 0], df_resid),
    )


def linearise(problem: PCIFEProblem, factors: Floats, loadings: Floats) -> Absorber:
    """Return the regression on the known part and on all a_i'f_t + lambda_i'c_t."""
    if not factors.shape[1]:
        return problem.absorber
    return Absorber.build(problem.absorber.effects.with_factors(factors, loadings), problem.layout)


def _is_loose(problem: PCIFEProblem, found: Search, share_left: float, df_resid: int) -> bool:
    """Whether a nearly constant factor offsets the intercept, so that its sign is in doubt."""
    if problem.level is not Level.INTERCEPT:
        return False
    distance, std_error = abs(found.best.slopes[0]), np.sqrt(found.best.ssr / df_resid / share_left)
    return bool(share_left < _LEAST_LEFT_OF_CONSTANT or 2 * problem.size < distance < 3 * std_error)


def _require_identified(gram: Floats, names: list[str], n_factors: int) -> None:
    """Refuse Z'Z (Q, Q) if it is singular. Z is triangular in the regressors, in their order."""
    if np.linalg.eigvalsh(gram)[0] >= 1e-15:
        return
    for j, name in enumerate(names):
        if np.linalg.eigvalsh(gram[: j + 1, : j + 1])[0] < 1e-15:
            raise IdentificationError(
                f"{name!r} is absorbed by the {count(n_factors, 'factor')}, alone or with other "
                "regressors. Remove it, or lower n_factors."
            )
