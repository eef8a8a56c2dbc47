"""Minimise with gaps or weights, where no eigendecomposition gives the factors.

Alternating least squares gets near a minimum cheaply, and damped Newton steps finish.
The panel is turned so that its n rows are the side with more parameters. Each row's
coefficients are minimised out exactly, which leaves the slopes and the m rows of h: K
directions, and the coefficients on whatever is known of the n rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.principal.hessian import eliminated_hessian
from pife._estimators.principal.minimiser import TOLERANCE, Minimum
from pife._estimators.regression import combine, cross_products
from pife._known.own_slopes import OwnSlopes
from pife._known.part import KnownPart
from pife._known.small_regressions import pseudo_roots, solve_rows, weighted_grams
from pife._layout.base import Layout
from pife._typing import Floats

_MOST_SWEEPS = 200
_SWEEPS_BEFORE_NEWTON = 10
_MOST_STEPS = 150
_LEAST_DAMPING = 1e-11


@dataclass(frozen=True)
class _Point:
    """`own` holds the rows' regressions on the K directions and the known series."""

    slopes: Floats
    h: Floats
    own: OwnSlopes
    coefficients: Floats
    errors: Floats
    ssr: float


class WeightedMinimiser:
    """A `Minimiser` for any layout."""

    def __init__(self, rows: Floats, layout: Layout, known: KnownPart, bound: float) -> None:
        self.bound = bound
        by_period, by_entity = known.series, known.loadings
        sizes = (
            layout.n_periods * max(by_entity.shape[1], 1),
            layout.n_entities * max(known.n_series, 1),
        )
        self._transposed = sizes[0] > sizes[1]
        if self._transposed:
            layout, turn = layout.transposed()
            rows, by_period, by_entity = turn(rows), by_entity, by_period
        self._rows, self._layout, self._scale = rows, layout, layout.root_weights
        self._weights = layout.matrix(self._scale**2)
        # Like the directions, these have a mean square of one.
        self._of_columns = by_period * np.sqrt(len(by_period))
        self._of_rows = by_entity * np.sqrt(len(by_entity))

    @property
    def affordable_starts(self) -> int:
        return int(np.clip(1e5 / (self._layout.n_entities * self._layout.n_periods), 3, 20))

    def minimise(self, n_factors: int, start: Floats, *, rough: bool = False) -> Minimum:
        if not n_factors:
            # The rows are the residuals of least squares already.
            h = np.zeros((self._layout.n_periods, self._of_rows.shape[1]))
            return Minimum(0 * start, float(np.vdot(self._rows[-1], self._rows[-1])), True, h)
        point = self._alternate(self._first(n_factors, start), 2, move_slopes=False)
        point = self._alternate(
            point, _MOST_SWEEPS if rough else _SWEEPS_BEFORE_NEWTON, move_slopes=True
        )
        point, converged = (point, False) if rough else self._newton(point)
        return Minimum(point.slopes, point.ssr, converged, point.h)

    def unexplained(self, slopes: Floats, most: int) -> Floats:
        errors = combine(self._rows, slopes)
        sums = [float(np.vdot(errors, errors))]
        for k in range(1, most + 1):
            first = self._first(min(k, len(self._of_columns) - self._of_columns.shape[1]), slopes)
            sums.append(self._alternate(first, _MOST_SWEEPS, move_slopes=False).ssr)
        return np.minimum.accumulate(sums)

    def components(self, minimum: Minimum) -> tuple[Floats, Floats]:
        k = self._n_factors(minimum.directions)
        short, long = self._of_columns[:, :0], self._of_rows[:, :0]
        if k:
            point = self._at(minimum.slopes, minimum.directions)
            short, long = point.h[:, :k], point.coefficients[:, :k]
        return (long, short) if self._transposed else (short, long)

    def _n_factors(self, h: Floats) -> int:
        return int(h.shape[1] - self._of_rows.shape[1])

    def _first(self, n_factors: int, slopes: Floats) -> _Point:
        filled = self._layout.matrix(combine(self._rows, slopes))
        gram = filled.T @ filled
        gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
        directions = np.linalg.eigh(gram)[1][:, ::-1][:, :n_factors]
        # Where groups of entities share no period, an eigenvector is zero on all but one
        # group, and no step would move it from there.
        nudge = np.random.default_rng(0).standard_normal(directions.shape)
        directions = directions + 0.03 * nudge / np.sqrt(len(nudge))
        return self._at(slopes, np.pad(directions, [(0, 0), (0, self._of_rows.shape[1])]))

    def _at(self, slopes: Floats, h: Floats) -> _Point:
        layout, k, known = self._layout, self._n_factors(h), self._of_columns
        # Only the directions' span matters, and an orthonormal one keeps the sums well scaled.
        directions = np.linalg.qr(h[:, :k] - known @ (known.T @ h[:, :k]) / len(h))[0]
        h = np.hstack([directions * np.sqrt(len(h)), h[:, k:]])
        series = np.hstack([h[:, :k], known])
        own = OwnSlopes(layout, series, pseudo_roots(weighted_grams(self._weights, series)))
        errors = combine(self._rows, slopes)
        if self._of_rows.shape[1]:
            errors -= self._scale * layout.product(self._of_rows, h[:, k:])
        coefficients = own.remove(errors)
        return _Point(slopes, h, own, coefficients, errors, float(np.vdot(errors, errors)))

    def _loadings(self, point: _Point) -> Floats:
        return np.hstack([point.coefficients[:, : self._n_factors(point.h)], self._of_rows])

    def _by_column(self, errors: Floats, loadings: Floats) -> Floats:
        return np.asarray(self._layout.matrix(errors * self._scale).T @ loadings)

    def _alternate(self, point: _Point, most: int, *, move_slopes: bool) -> _Point:
        for _ in range(most):
            if move_slopes:
                left = self._rows[:-1].copy()
                for values in left:
                    point.own.remove(values)
                gradient = np.tensordot(left, point.errors, point.errors.ndim)
                step = np.linalg.lstsq(cross_products(left), gradient, rcond=1e-12)[0]
                point = self._at(point.slopes + step, point.h)
            loadings = self._loadings(point)
            lengths = np.linalg.norm(loadings, axis=0) + np.finfo(float).tiny
            loadings = loadings / lengths
            roots = pseudo_roots(weighted_grams(self._weights.T, loadings))
            shift = solve_rows(roots, self._by_column(point.errors, loadings)) / lengths
            previous, point = point, self._at(point.slopes, point.h + shift)
            if previous.ssr - point.ssr <= 1e-6 * point.ssr:
                break
        return point

    def _newton(self, point: _Point) -> tuple[_Point, bool]:
        x, damping = self._rows[:-1], 1e-4
        rounding = 1e-7 * np.vdot(self._rows[-1], self._rows[-1]) * TOLERANCE
        for _ in range(_MOST_STEPS):
            if abs(point.slopes[0]) > self.bound:
                break
            loadings, errors = self._loadings(point), point.errors
            hessian, diagonal = eliminated_hessian(
                point.own, loadings, x, errors, self._n_factors(point.h)
            )
            gradient: Floats = np.append(
                self._by_column(errors, loadings), np.tensordot(x, errors, errors.ndim)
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
