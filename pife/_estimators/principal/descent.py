"""Three ways down a `Surface`: alternating least squares, quasi-Newton steps, and Newton's.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from pife._estimators.principal.hessian import eliminated_hessian
from pife._estimators.principal.minimiser import TOLERANCE
from pife._estimators.principal.surface import Point, Surface
from pife._known.small_regressions import solve_rows
from pife._typing import Floats

_STEPS_REMEMBERED = 8
_LEAST_DAMPING = 1e-11

# Each step's point, and whether it is the minimum.
Path = Iterator[tuple[Point, bool]]


def alternate(surface: Surface, point: Point, most: int, *, move_slopes: bool) -> Point:
    """Regress on each side in turn, which gets near a minimum cheaply."""
    for _ in range(most):
        if move_slopes:
            gram, pull = surface.slopes_gram(point), surface.pull_on_slopes(point)
            point = surface.at(point.slopes + np.linalg.lstsq(gram, pull, rcond=1e-12)[0], point.h)
        loadings = surface.loadings(point)
        shift = solve_rows(surface.column_roots(loadings), surface.pull_on_h(point, loadings))
        previous, point = point, surface.at(point.slopes, point.h + shift)
        if previous.ssr - point.ssr <= 1e-6 * point.ssr:
            break
    return point


def quasi_newton(surface: Surface, point: Point, *, move_slopes: bool) -> Path:
    """Take L-BFGS steps, each as cheap as a sweep of alternation, until none goes down.

    SciPy's version cannot start each step from the alternation's own, which is what makes it fast.
    """
    shape, size = point.h.shape, point.h.size
    inverse: Floats = np.zeros((len(point.slopes), len(point.slopes)))
    if move_slopes:
        inverse = np.linalg.pinv(surface.slopes_gram(point), rcond=1e-12, hermitian=True)
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_STEPS_REMEMBERED)
    last: tuple[Floats, Floats] | None = None
    rounding = 1e-26 * np.vdot(surface.rows[-1], surface.rows[-1])
    while True:
        loadings = surface.loadings(point)
        pull = np.append(surface.pull_on_h(point, loadings), surface.pull_on_slopes(point))
        if last is not None and last[0] @ (last[1] - pull) > 0:
            history.append((last[0], last[1] - pull))
        step, shares = pull.copy(), []
        for move, change in reversed(history):
            shares.append(move @ step / (move @ change))
            step -= shares[-1] * change
        shift = solve_rows(surface.column_roots(loadings), step[:size].reshape(shape))
        step = np.append(shift, inverse @ step[size:])
        for (move, change), share in zip(history, reversed(shares), strict=True):
            step += (share - change @ step / (move @ change)) * move
        # With no Hessian to finish in one step, the last must be far smaller than Newton's.
        if pull @ step <= 1e-5 * TOLERANCE * point.ssr + rounding:
            yield point, True
            return
        for _ in range(12):
            h = point.h + step[:size].reshape(shape)
            trial = surface.at(point.slopes + step[size:], h, normalise=False)
            if trial.ssr <= point.ssr * (1 + 1e-14) - 1e-4 * (pull @ step):
                break
            step /= 3
        else:
            return
        point, last = trial, (step, pull)
        yield point, False


def newton(surface: Surface, point: Point) -> Path:
    """Take damped Newton steps, until none goes down."""
    x, damping = surface.rows[:-1], 1e-4
    rounding = 1e-7 * np.vdot(surface.rows[-1], surface.rows[-1]) * TOLERANCE
    while True:
        loadings, k = surface.loadings(point), surface.n_factors(point.h)
        hessian, diagonal = eliminated_hessian(point.own, loadings, x, point.errors, k)
        pull = np.append(surface.pull_on_h(point, loadings), surface.pull_on_slopes(point))
        diagonal[diagonal <= 0] = 1
        damping = max(damping / 10, _LEAST_DAMPING)
        while True:
            step = _damped_step(hessian, pull, damping * diagonal)
            if step is not None:
                shift = step[: point.h.size].reshape(point.h.shape)
                trial = surface.at(point.slopes + step[point.h.size :], point.h + shift)
                if damping < 1e-6 and pull @ step <= TOLERANCE * point.ssr + rounding:
                    yield trial, True
                    return
                if trial.ssr <= point.ssr + 1e-3 * np.sqrt(point.ssr * rounding):
                    break
            damping *= 4
            if damping > 1e8:
                return
        point = trial
        yield point, False


def _damped_step(hessian: Floats, pull: Floats, damping: Floats) -> Floats | None:
    """Solve for the step, unless the damped Hessian is not positive definite."""
    from scipy.linalg import cho_solve

    damped = hessian.copy()
    np.einsum("jj->j", damped)[...] += damping
    try:
        lower = np.linalg.cholesky(damped)
    except np.linalg.LinAlgError:
        return None
    return np.asarray(cho_solve((lower.T, False), pull, check_finite=False))
