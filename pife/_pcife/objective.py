"""The SSR with gaps or weights, once one side's coefficients are minimised out.

The panel is turned so that its n rows are the side with more parameters. Each row's
coefficients are minimised out exactly, which leaves the slopes and the m rows of h: K
directions, and the coefficients on whatever is known of the n rows.

The Hessian of the SSR once one side's coefficients are minimised out.

The fit is x'b + a_i'g_t + l_i'h_t, over n rows i and m columns t. Shapes: g (m, k), l (n, j).

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import AbsorbedEffects
from pife._absorb.entity_slopes import EntitySlopes
from pife._absorb.small_regressions import pseudo_inverse_choleskys, weighted_grams
from pife._layout.base import Layout
from pife._memory import chunks, require_memory
from pife._pcife.search import Runaway
from pife._sample.regression_data import (
    RegressionData,
    gram_matrix,
)
from pife._typing import Floats, Ints


@dataclass(frozen=True)
class Point:
    """`entity_slopes` holds the rows' regressions on the K directions and the known series."""

    slopes: Floats
    h: Floats
    entity_slopes: EntitySlopes
    coefficients: Floats
    errors: Floats
    ssr: float


class Surface:
    """The rows (Q + 1, ...) of a `Minimiser`, turned if need be."""

    def __init__(self, rows: Floats, layout: Layout, effects: AbsorbedEffects) -> None:
        by_period, by_entity = effects.observed_factors, effects.loadings
        sizes = (
            layout.n_periods * max(by_entity.shape[1], 1),
            layout.n_entities * max(effects.n_observed_factors, 1),
        )
        self.transposed = sizes[0] > sizes[1]
        if self.transposed:
            layout, turn = layout.transposed()
            rows, by_period, by_entity = turn(rows), by_entity, by_period
        self.rows, self.layout, self._scale = rows, layout, layout.sqrt_weights
        self._weights = layout.matrix(self._scale**2)
        # Like the directions, these have a mean square of one.
        self.of_columns = by_period * np.sqrt(len(by_period))
        self.of_rows = by_entity * np.sqrt(len(by_entity))

    def n_factors(self, h: Floats) -> int:
        """Count the directions in h."""
        return int(h.shape[1] - self.of_rows.shape[1])

    def leading_directions(self, slopes: Floats) -> Floats:
        """Return the eigenvectors (m, m) of y - x'b with zeros in the gaps, the strongest first."""
        filled = self.layout.matrix(RegressionData(self.rows).resid(slopes))
        gram = filled.T @ filled
        return np.linalg.eigh(gram if isinstance(gram, np.ndarray) else gram.toarray())[1][:, ::-1]

    def first(self, slopes: Floats, directions: Floats) -> Point:
        """Start from some directions (m, K)."""
        # Where groups of entities share no period, an eigenvector is zero on all but one
        # group, and no step would move it from there.
        perturbation = np.random.default_rng(0).standard_normal(directions.shape)
        directions = directions + 0.03 * perturbation / np.sqrt(len(perturbation))
        return self.at(
            slopes, np.hstack([directions, np.zeros((len(perturbation), self.of_rows.shape[1]))])
        )

    def at(self, slopes: Floats, h: Floats, *, normalise: bool = True) -> Point:
        """Minimise over the rows' coefficients."""
        layout, k, effects = self.layout, self.n_factors(h), self.of_columns
        if normalise:
            # Only the directions' span matters, and an orthonormal one keeps the sums well scaled.
            directions = np.linalg.qr(h[:, :k] - effects @ (effects.T @ h[:, :k]) / len(h))[0]
            h = np.hstack([directions * np.sqrt(len(h)), h[:, k:]])
        observed_factors = np.hstack([h[:, :k], effects])
        entity_slopes = EntitySlopes(
            layout,
            observed_factors,
            pseudo_inverse_choleskys(weighted_grams(self._weights, observed_factors)),
        )
        errors = RegressionData(self.rows).resid(slopes)
        if self.of_rows.shape[1]:
            fit = layout.product(self.of_rows, h[:, k:])
            fit *= self._scale
            errors -= fit
        coefficients = entity_slopes.remove(errors)
        return Point(
            slopes=slopes,
            h=h,
            entity_slopes=entity_slopes,
            coefficients=coefficients,
            errors=errors,
            ssr=float(np.vdot(errors, errors)),
        )

    def loadings(self, point: Point) -> Floats:
        """Return what h is multiplied by, (n, j)."""
        return np.hstack([point.coefficients[:, : self.n_factors(point.h)], self.of_rows])

    def pull_on_h(self, point: Point, loadings: Floats) -> Floats:
        """Return half the downward gradient in h, (m, j)."""
        return np.asarray(
            self.layout.matrix(self.layout.times_sqrt_weights(point.errors)).T @ loadings
        )

    def pull_on_slopes(self, point: Point) -> Floats:
        """Return the same in the slopes, (Q,)."""
        return np.asarray(self.rows[:-1].reshape(len(point.slopes), -1) @ point.errors.ravel())

    def column_inv_chols(self, loadings: Floats) -> Floats:
        """Return roots (m, j, j) that solve each column's regression on the loadings."""
        lengths = np.linalg.norm(loadings, axis=0) + np.finfo(float).tiny
        inv_chols = pseudo_inverse_choleskys(weighted_grams(self._weights.T, loadings / lengths))
        return np.asarray(inv_chols / lengths[:, None])

    def slopes_gram(self, point: Point) -> Floats:
        """Return the cross-products (Q, Q) of what the rows' regressions leave of x."""
        x, entity_slopes = self.rows[:-1], point.entity_slopes
        sums = np.stack(
            [
                self.layout.matrix(self.layout.times_sqrt_weights(v))
                @ entity_slopes.observed_factors
                for v in x
            ],
            axis=1,
        )
        taken = (sums @ entity_slopes.inv_chols).transpose(1, 0, 2).reshape(len(x), -1)
        gram = np.eye(len(x)) - taken @ taken.T
        if np.linalg.eigvalsh(gram)[0] > 1e-6:
            return np.asarray(gram)
        # So little is left that the difference has too few digits.
        left = x.copy()
        for values in left:
            entity_slopes.remove(values)
        return gram_matrix(left)

    def runaway(self, point: Point, beyond: float) -> Runaway | None:
        """Find the empty cells whose fit is `beyond` so many times the largest y - x'b."""
        layout, k = self.layout, self.n_factors(point.h)
        if layout.rows_per_entity.min() == layout.n_periods:
            return None
        by_row = np.hstack([point.coefficients, self.of_rows])
        by_column = np.hstack([point.entity_slopes.observed_factors, point.h[:, k:]])
        data = RegressionData(self.rows).resid(point.slopes) / np.where(
            layout.observed, self._scale, 1
        )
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


def eliminated_hessian(
    entity_slopes: EntitySlopes, loadings: Floats, x: Floats, errors: Floats, n_factors: int
) -> tuple[Floats, Floats]:
    """Return half the Hessian in (h, b), and its diagonal before the a_i are eliminated.

    `entity_slopes` holds the rows' regressions on g. h (m, j) is flattened by rows, and shares its first
    `n_factors` columns with g. x (Q, ...) and the `errors` are scaled by the root weights.
    """
    layout, (n, j), (m, k) = (
        entity_slopes.layout,
        loadings.shape,
        entity_slopes.observed_factors.shape,
    )
    scale, size = layout.sqrt_weights, m * j + len(x)
    require_memory(
        5 * size**2 + 200 * k * size,
        f"Fitting {j} factors, effects or basis functions over {m:,} by {n:,} uneven cells",
        "Use fewer factors, or lower n_basis.",
    )
    matrix, slopes = np.zeros((size, size)), slice(m * j, size)
    places = np.arange(m * j).reshape(m, j)
    matrix[places[:, :, None], places[:, None, :]] = weighted_grams(
        layout.matrix(scale**2).T, loadings
    )
    matrix[slopes, : m * j] = [(layout.matrix(values * scale).T @ loadings).ravel() for values in x]
    matrix[slopes, slopes] = x.reshape(len(x), -1) @ x.reshape(len(x), -1).T
    diagonal = np.diag(matrix).copy()
    for block in layout.blocks(k * j):
        units, weights = entity_slopes.orthonormal_columns(block), block.dense(scale)
        coupling = (units * weights[:, None, :])[..., None] * loadings[
            block.entities, None, None, :
        ]
        shared = entity_slopes.inv_chols[block.entities].transpose(0, 2, 1)[:, :, None, :n_factors]
        coupling[..., :n_factors] -= (block.dense(errors) * weights)[:, None, :, None] * shared
        with_h = coupling.reshape(len(units) * k, -1)
        with_b = (units @ block.dense(x).transpose(1, 2, 0)).reshape(len(with_h), -1)
        window = slice(block.periods.start * j, block.periods.stop * j)
        matrix[window, window] -= with_h.T @ with_h
        matrix[slopes, window] -= with_b.T @ with_h
        matrix[slopes, slopes] -= with_b.T @ with_b
    matrix[: m * j, slopes] = matrix[slopes, : m * j].T
    return matrix, diagonal
