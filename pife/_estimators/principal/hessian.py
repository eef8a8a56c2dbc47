"""The Hessian of the SSR once one side's coefficients are minimised out.

The fit is x'b + a_i'g_t + l_i'h_t, over n rows i and m columns t. Shapes: g (m, k), l (n, j).
See "PCIFE" in docs/formulas.md.
"""

import numpy as np

from pife._known.own_slopes import OwnSlopes
from pife._known.small_regressions import weighted_grams
from pife._memory import require_memory
from pife._typing import Floats


def eliminated_hessian(
    own: OwnSlopes, loadings: Floats, x: Floats, errors: Floats, n_factors: int
) -> tuple[Floats, Floats]:
    """Return half the Hessian in (h, b), and its diagonal before the a_i are eliminated.

    `own` holds the rows' regressions on g. h (m, j) is flattened by rows, and shares its first
    `n_factors` columns with g. x (Q, ...) and the `errors` are scaled by the root weights.
    """
    layout, (n, j), (m, k) = own.layout, loadings.shape, own.series.shape
    scale, size = layout.root_weights, m * j + len(x)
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
        units, weights = own.units(block), block.dense(scale)
        coupling = (units * weights[:, None, :])[..., None] * loadings[
            block.entities, None, None, :
        ]
        shared = own.roots[block.entities].transpose(0, 2, 1)[:, :, None, :n_factors]
        coupling[..., :n_factors] -= (block.dense(errors) * weights)[:, None, :, None] * shared
        with_h = coupling.reshape(len(units) * k, -1)
        with_b = (units @ block.dense(x).transpose(1, 2, 0)).reshape(len(with_h), -1)
        window = slice(block.periods.start * j, block.periods.stop * j)
        matrix[window, window] -= with_h.T @ with_h
        matrix[slopes, window] -= with_b.T @ with_h
        matrix[slopes, slopes] -= with_b.T @ with_b
    matrix[: m * j, slopes] = matrix[slopes, : m * j].T
    return matrix, diagonal
