"""Minimise with gaps or weights, where no eigendecomposition gives the factors.

Alternation gets near a minimum, and Newton's steps finish. Where their Hessian is costly,
quasi-Newton steps are tried first. With gaps the SSR may have no minimum along a path: a factor
fades in some entities' periods, their loadings grow to match, and the fit runs off in their
empty cells.
See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from itertools import islice

import numpy as np

from pife._estimators.principal.descent import alternate, newton, quasi_newton
from pife._estimators.principal.minimiser import Minimum
from pife._estimators.principal.surface import Point, Surface
from pife._estimators.regression import combine
from pife._known.part import KnownPart
from pife._layout.base import Layout
from pife._progress import steps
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

    def __init__(self, rows: Floats, layout: Layout, known: KnownPart, bound: float) -> None:
        self.bound = bound
        self._surface = Surface(rows, layout, known)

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
        errors, directions = combine(surface.rows, slopes), surface.leading_directions(slopes)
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
