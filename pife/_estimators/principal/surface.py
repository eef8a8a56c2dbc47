"""The SSR with gaps or weights, once one side's coefficients are minimised out.

The panel is turned so that its n rows are the side with more parameters. Each row's
coefficients are minimised out exactly, which leaves the slopes and the m rows of h: K
directions, and the coefficients on whatever is known of the n rows.
See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._chunks import chunks
from pife._estimators.principal.minimiser import Runaway
from pife._estimators.regression import combine, cross_products
from pife._known.own_slopes import OwnSlopes
from pife._known.part import KnownPart
from pife._known.small_regressions import pseudo_roots, weighted_grams
from pife._layout.base import Layout
from pife._typing import Floats, Ints


@dataclass(frozen=True)
class Point:
    """`own` holds the rows' regressions on the K directions and the known series."""

    slopes: Floats
    h: Floats
    own: OwnSlopes
    coefficients: Floats
    errors: Floats
    ssr: float


class Surface:
    """The rows (Q + 1, ...) of a `Minimiser`, turned if need be."""

    def __init__(self, rows: Floats, layout: Layout, known: KnownPart) -> None:
        by_period, by_entity = known.series, known.loadings
        sizes = (
            layout.n_periods * max(by_entity.shape[1], 1),
            layout.n_entities * max(known.n_series, 1),
        )
        self.transposed = sizes[0] > sizes[1]
        if self.transposed:
            layout, turn = layout.transposed()
            rows, by_period, by_entity = turn(rows), by_entity, by_period
        self.rows, self.layout, self._scale = rows, layout, layout.root_weights
        self._weights = layout.matrix(self._scale**2)
        # Like the directions, these have a mean square of one.
        self.of_columns = by_period * np.sqrt(len(by_period))
        self.of_rows = by_entity * np.sqrt(len(by_entity))

    def n_factors(self, h: Floats) -> int:
        """Count the directions in h."""
        return int(h.shape[1] - self.of_rows.shape[1])

    def leading_directions(self, slopes: Floats) -> Floats:
        """Return the eigenvectors (m, m) of y - x'b with zeros in the gaps, the strongest first."""
        filled = self.layout.matrix(combine(self.rows, slopes))
        gram = filled.T @ filled
        return np.linalg.eigh(gram if isinstance(gram, np.ndarray) else gram.toarray())[1][:, ::-1]

    def first(self, slopes: Floats, directions: Floats) -> Point:
        """Start from some directions (m, K)."""
        # Where groups of entities share no period, an eigenvector is zero on all but one
        # group, and no step would move it from there.
        nudge = np.random.default_rng(0).standard_normal(directions.shape)
        directions = directions + 0.03 * nudge / np.sqrt(len(nudge))
        return self.at(
            slopes, np.hstack([directions, np.zeros((len(nudge), self.of_rows.shape[1]))])
        )

    def at(self, slopes: Floats, h: Floats, *, normalise: bool = True) -> Point:
        """Minimise over the rows' coefficients."""
        layout, k, known = self.layout, self.n_factors(h), self.of_columns
        if normalise:
            # Only the directions' span matters, and an orthonormal one keeps the sums well scaled.
            directions = np.linalg.qr(h[:, :k] - known @ (known.T @ h[:, :k]) / len(h))[0]
            h = np.hstack([directions * np.sqrt(len(h)), h[:, k:]])
        series = np.hstack([h[:, :k], known])
        own = OwnSlopes(layout, series, pseudo_roots(weighted_grams(self._weights, series)))
        errors = combine(self.rows, slopes)
        if self.of_rows.shape[1]:
            fit = layout.product(self.of_rows, h[:, k:])
            fit *= self._scale
            errors -= fit
        coefficients = own.remove(errors)
        return Point(
            slopes=slopes,
            h=h,
            own=own,
            coefficients=coefficients,
            errors=errors,
            ssr=float(np.vdot(errors, errors)),
        )

    def loadings(self, point: Point) -> Floats:
        """Return what h is multiplied by, (n, j)."""
        return np.hstack([point.coefficients[:, : self.n_factors(point.h)], self.of_rows])

    def pull_on_h(self, point: Point, loadings: Floats) -> Floats:
        """Return half the downward gradient in h, (m, j)."""
        return np.asarray(self.layout.matrix(self.layout.scaled_again(point.errors)).T @ loadings)

    def pull_on_slopes(self, point: Point) -> Floats:
        """Return the same in the slopes, (Q,)."""
        return np.asarray(self.rows[:-1].reshape(len(point.slopes), -1) @ point.errors.ravel())

    def column_roots(self, loadings: Floats) -> Floats:
        """Return roots (m, j, j) that solve each column's regression on the loadings."""
        lengths = np.linalg.norm(loadings, axis=0) + np.finfo(float).tiny
        roots = pseudo_roots(weighted_grams(self._weights.T, loadings / lengths))
        return np.asarray(roots / lengths[:, None])

    def slopes_gram(self, point: Point) -> Floats:
        """Return the cross-products (Q, Q) of what the rows' regressions leave of x."""
        x, own = self.rows[:-1], point.own
        sums = np.stack(
            [self.layout.matrix(self.layout.scaled_again(v)) @ own.series for v in x], axis=1
        )
        taken = (sums @ own.roots).transpose(1, 0, 2).reshape(len(x), -1)
        gram = np.eye(len(x)) - taken @ taken.T
        if np.linalg.eigvalsh(gram)[0] > 1e-6:
            return np.asarray(gram)
        # So little is left that the difference has too few digits.
        left = x.copy()
        for values in left:
            own.remove(values)
        return cross_products(left)

    def runaway(self, point: Point, beyond: float) -> Runaway | None:
        """Find the empty cells whose fit is `beyond` so many times the largest y - x'b."""
        layout, k = self.layout, self.n_factors(point.h)
        if layout.rows_per_entity.min() == layout.n_periods:
            return None
        by_row = np.hstack([point.coefficients, self.of_rows])
        by_column = np.hstack([point.own.series, point.h[:, k:]])
        data = combine(self.rows, point.slopes) / np.where(layout.observed, self._scale, 1)
        limit = beyond * np.abs(data).max()
        suspects = np.flatnonzero(np.abs(by_row) @ np.abs(by_column).max(axis=0) > limit)
        in_rows, in_columns = np.zeros(len(by_row)), np.zeros(len(by_column))
        for some in chunks(len(suspects), len(by_column)):
            # Only an empty cell can be so far from the data.
            sizes = np.abs(by_row[suspects[some]] @ by_column.T)
            in_rows[suspects[some]] = sizes.max(axis=1)
            in_columns = np.maximum(in_columns, sizes.max(axis=0))
        if in_rows.max() <= limit:
            return None
        rows, columns = (_largest(sizes) for sizes in (in_rows, in_columns))
        return Runaway(columns, rows) if self.transposed else Runaway(rows, columns)


def _largest(sizes: Floats) -> Ints:
    """Return the positions of the sizes within a tenth of the largest, that one first."""
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > sizes.max() / 10)]
