"""Minimise with gaps or weights, where no eigendecomposition gives the factors.

Alternation gets near a minimum, and Newton's steps finish. Where their Hessian is costly,
quasi-Newton steps are tried first. With gaps the SSR may have no minimum along a path: a factor
fades in some entities' periods, their loadings grow to match, and the fit runs off in their
empty cells.

Three ways down a `Surface`: alternating least squares, quasi-Newton steps, and Newton's.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pife._absorb.absorber import AbsorbedEffects
from pife._absorb.small_regressions import solve_each
from pife._layout.base import Layout
from pife._pcife.objective import Point, Surface, eliminated_hessian
from pife._pcife.search import TOLERANCE, Minimum
from pife._progress import steps
from pife._sample.regression_data import (
    RegressionData,
)
from pife._typing import Floats

_SWEEPS_BEFORE_NEWTON = 10
_MOST_STEPS = 150
_MOST_ROUGH_STEPS, _ROUGH_GAIN = 30, 2e-5
# Up to this many operations, a Newton step is worth its quasi-Newton ones.
_CHEAP_HESSIAN = 5e8
_MOST_QUASI_STEPS = 400
# Multiples of the largest y - x'b, for the fit in an empty cell: where a path that did not
# converge counts as degenerate, and where any does.
_DOUBTFUL, _RUN_AWAY = 100, 2000


class WeightedMinimiser:
    """A `Minimiser` for any layout."""

    def __init__(
        self, rows: Floats, layout: Layout, effects: AbsorbedEffects, bound: float
    ) -> None:
        self.bound = bound
        self._surface = Surface(rows, layout, effects)

    @property
    def affordable_starts(self) -> int:
        layout = self._surface.layout
        return int(np.clip(1e5 / (layout.n_entities * layout.n_periods), 3, 20))

    def patience(self, n_factors: int) -> int:
        return int(np.clip(3e8 / self._cost_of_hessian(n_factors), 4, 40))

    def minimise(self, n_factors: int, start: Floats, *, rough: bool = False) -> Minimum:
        surface = self._surface
        if not n_factors:
            # The rows are the residuals of least squares already.
            h = np.zeros((surface.layout.n_periods, surface.of_rows.shape[1]))
            return Minimum(0 * start, float(np.vdot(surface.rows[-1], surface.rows[-1])), True, h)
        point = surface.first(start, surface.leading_directions(start)[:, :n_factors])
        point = alternate(surface, point, 2, move_slopes=False)
        point = alternate(surface, point, _SWEEPS_BEFORE_NEWTON, move_slopes=True)
        if not rough:
            return self._finish(point, self.patience(n_factors))
        point = self._roughly(point, move_slopes=True)
        return Minimum(point.slopes, point.ssr, False, point.h)

    def resume(self, end: Minimum) -> Minimum:
        return self._finish(self._surface.at(end.slopes, end.directions), _MOST_STEPS)

    def unexplained(self, slopes: Floats, most: int) -> Floats:
        surface = self._surface
        errors, directions = (
            RegressionData(surface.rows).resid(slopes),
            surface.leading_directions(slopes),
        )
        directions = directions[:, : len(directions) - surface.of_columns.shape[1]]
        sums = [float(np.vdot(errors, errors))]
        for k in steps(range(1, most + 1), f"trying up to {most} factors"):
            point = alternate(
                surface, surface.first(slopes, directions[:, :k]), 3, move_slopes=False
            )
            sums.append(self._roughly(point, move_slopes=False).ssr)
        return np.minimum.accumulate(sums)

    def components(self, minimum: Minimum) -> tuple[Floats, Floats]:
        surface = self._surface
        k = surface.n_factors(minimum.directions)
        short, long = surface.of_columns[:, :0], surface.of_rows[:, :0]
        if k:
            point = surface.at(minimum.slopes, minimum.directions)
            short, long = point.h[:, :k], point.coefficients[:, :k]
        return (long, short) if surface.transposed else (short, long)

    def _roughly(self, point: Point, *, move_slopes: bool) -> Point:
        """Descend until two steps together gain little."""
        sums = [np.inf, point.ssr]
        path = quasi_newton(self._surface, point, move_slopes=move_slopes)
        for point, _ in islice(path, _MOST_ROUGH_STEPS):
            sums.append(point.ssr)
            if sums[-3] - sums[-1] <= _ROUGH_GAIN * point.ssr:
                break
        return point

    def _finish(self, point: Point, patience: int) -> Minimum:
        """Descend to a minimum, or until the path has been degenerate for `patience` steps."""
        surface, converged, n_away = self._surface, False, 0
        if self._cost_of_hessian(surface.n_factors(point.h)) > _CHEAP_HESSIAN:
            path = quasi_newton(surface, point, move_slopes=True)
            for reached in islice(path, _MOST_QUASI_STEPS):
                point, converged = reached
                if self._is_out_of_bounds(point):
                    break
            point = surface.at(point.slopes, point.h)
        if not converged and not self._is_out_of_bounds(point):
            for reached in islice(newton(surface, point), _MOST_STEPS):
                point, converged = reached
                n_away = n_away + 1 if surface.runaway(point, _RUN_AWAY) else 0
                if n_away >= patience or self._is_out_of_bounds(point):
                    break
        runaway = surface.runaway(point, _RUN_AWAY if converged else _DOUBTFUL)
        return Minimum(point.slopes, point.ssr, converged and runaway is None, point.h, runaway)

    def _cost_of_hessian(self, n_factors: int) -> float:
        (n, j), (m, k) = self._surface.of_rows.shape, self._surface.of_columns.shape
        size = m * (n_factors + j)
        return float((n * (n_factors + k) + size) * size**2 + 1)

    def _is_out_of_bounds(self, point: Point) -> bool:
        return bool(abs(point.slopes[0]) > self.bound)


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
        shift = solve_each(surface.column_inv_chols(loadings), surface.pull_on_h(point, loadings))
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
        shift = solve_each(surface.column_inv_chols(loadings), step[:size].reshape(shape))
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
        hessian, diagonal = eliminated_hessian(point.entity_slopes, loadings, x, point.errors, k)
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
