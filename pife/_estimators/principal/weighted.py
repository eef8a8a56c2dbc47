"""Minimise with gaps or weights, where no eigendecomposition gives the factors.

Alternating least squares gets near a minimum cheaply, and damped Newton steps finish.
The grid is turned so that its n rows are the longer side. Each row's coefficients are
minimised out exactly, which leaves the slopes and the m short-side rows of h: K
directions and, if that side has effects, one more column for them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.principal.balanced import TOLERANCE
from pife._estimators.principal.problem import Effects, Minimum, combine
from pife._estimators.principal.tangent import eliminated_hessian
from pife._estimators.regression import cross_products
from pife._known.small_regressions import pseudo_roots, solve_rows, weighted_grams, with_ones
from pife._typing import Floats

_MOST_SWEEPS = 200
_SWEEPS_BEFORE_NEWTON = 10
_MOST_STEPS = 150
_LEAST_DAMPING = 1e-11


@dataclass(frozen=True)
class _Point:
    slopes: Floats
    h: Floats
    g: Floats
    roots: Floats
    coefficients: Floats
    errors: Floats
    ssr: float


class WeightedMinimiser:
    """A `Minimiser` for any root weights, with zero in an empty cell."""

    def __init__(self, rows: Floats, root_weights: Floats, effects: Effects) -> None:
        scale = np.broadcast_to(root_weights, rows.shape[1:])
        self._transposed = rows.shape[2] > rows.shape[1]
        self._rows = np.ascontiguousarray(rows.transpose(0, 2, 1) if self._transposed else rows)
        self._scale = np.ascontiguousarray(scale.T if self._transposed else scale)
        self._weights = self._scale**2
        sides = effects.entity, effects.time
        self._long_effects, self._short_effects = sides[::-1] if self._transposed else sides

    @property
    def affordable_starts(self) -> int:
        return int(np.clip(1e5 / self._scale.size, 3, 20))

    def minimise(self, n_factors: int, start: Floats, *, rough: bool = False) -> Minimum:
        point = self._alternate(self._first(n_factors, start), 2, move_slopes=False)
        point = self._alternate(
            point, _MOST_SWEEPS if rough else _SWEEPS_BEFORE_NEWTON, move_slopes=True
        )
        point, converged = (point, False) if rough else self._newton(point)
        return Minimum(point.slopes, point.ssr, converged, point.h)

    def unexplained(self, slopes: Floats, most: int) -> Floats:
        firsts = (self._first(min(k, self._scale.shape[1]), slopes) for k in range(most + 1))
        sums = [self._alternate(point, _MOST_SWEEPS, move_slopes=False).ssr for point in firsts]
        return np.minimum.accumulate(sums)

    def components(self, minimum: Minimum) -> tuple[Floats, Floats]:
        point, k = self._at(minimum.slopes, minimum.directions), self._n_factors(minimum.directions)
        short, long = point.h[:, :k], point.coefficients[:, :k]
        return (long, short) if self._transposed else (short, long)

    def _n_factors(self, h: Floats) -> int:
        return int(h.shape[1] - self._short_effects)

    def _first(self, n_factors: int, slopes: Floats) -> _Point:
        filled = combine(self._rows, slopes)
        directions = np.linalg.eigh(filled.T @ filled)[1][:, ::-1][:, :n_factors]
        # Where groups of entities share no period, an eigenvector is zero on all but one
        # group, and no step would move it from there.
        nudge = np.random.default_rng(0).standard_normal(directions.shape)
        directions = directions + 0.03 * nudge / np.sqrt(len(nudge))
        return self._at(slopes, np.pad(directions, [(0, 0), (0, int(self._short_effects))]))

    def _at(self, slopes: Floats, h: Floats) -> _Point:
        k = self._n_factors(h)
        # Only the directions' span matters, and an orthonormal one keeps the sums well scaled.
        directions = np.linalg.qr(h[:, :k] - self._long_effects * h[:, :k].mean(axis=0))[0]
        h = np.hstack([directions * np.sqrt(len(h)), h[:, k:]])
        g = with_ones(h[:, :k], self._long_effects)
        target = combine(self._rows, slopes) - self._scale * h[:, k:].sum(axis=1)
        roots = pseudo_roots(weighted_grams(self._weights, g))
        coefficients = solve_rows(roots, (target * self._scale) @ g)
        errors = target - self._scale * (coefficients @ g.T)
        return _Point(slopes, h, g, roots, coefficients, errors, float(np.vdot(errors, errors)))

    def _loadings(self, point: _Point) -> Floats:
        return with_ones(point.coefficients[:, : self._n_factors(point.h)], self._short_effects)

    def _alternate(self, point: _Point, most: int, *, move_slopes: bool) -> _Point:
        x = self._rows[:-1]
        for _ in range(most):
            loadings, errors, slopes = self._loadings(point), point.errors, point.slopes
            if move_slopes:
                fits = (
                    solve_rows(point.roots, (grid * self._scale) @ point.g) @ point.g.T
                    for grid in x
                )
                left = x - self._scale * np.array(list(fits))
                step = np.linalg.lstsq(
                    cross_products(left), np.tensordot(left, errors, 2), rcond=1e-12
                )[0]
                point = self._at(slopes + step, point.h)
                loadings, errors, slopes = self._loadings(point), point.errors, point.slopes
            lengths = np.linalg.norm(loadings, axis=0) + np.finfo(float).tiny
            loadings = loadings / lengths
            roots = pseudo_roots(weighted_grams(self._weights.T, loadings))
            shift = solve_rows(roots, (errors * self._scale).T @ loadings) / lengths
            previous, point = point, self._at(slopes, point.h + shift)
            if previous.ssr - point.ssr <= 1e-6 * point.ssr:
                break
        return point

    def _newton(self, point: _Point) -> tuple[_Point, bool]:
        x, damping = self._rows[:-1], 1e-4
        rounding = 1e-7 * np.vdot(self._rows[-1], self._rows[-1]) * TOLERANCE
        for _ in range(_MOST_STEPS):
            loadings, curvature = self._loadings(point), (point.errors, self._n_factors(point.h))
            hessian, diagonal = eliminated_hessian(
                self._scale, point.g, loadings, point.roots, x, curvature
            )
            gradient: Floats = np.append(
                (point.errors * self._scale).T @ loadings, np.tensordot(x, point.errors, 2)
            )
            diagonal[diagonal <= 0] = 1
            damping = max(damping / 10, _LEAST_DAMPING)
            while True:
                step = _damped_step(hessian, gradient, damping * diagonal)
                if step is not None:
                    shift = step[: point.h.size].reshape(point.h.shape)
                    trial = self._at(point.slopes + step[point.h.size :], point.h + shift)
                    if damping < 1e-6 and gradient @ step <= TOLERANCE * point.ssr + rounding:
                        return trial, True
                    if trial.ssr <= point.ssr + 1e-3 * np.sqrt(point.ssr * rounding):
                        break
                damping *= 4
                if damping > 1e8:
                    return point, False
            point = trial
        return point, False


def _damped_step(hessian: Floats, gradient: Floats, damping: Floats) -> Floats | None:
    """Solve for the step, unless the damped Hessian is not positive definite."""
    damped = hessian + np.diag(damping)
    try:
        np.linalg.cholesky(damped)
        return np.asarray(np.linalg.solve(damped, gradient))
    except np.linalg.LinAlgError:
        return None
