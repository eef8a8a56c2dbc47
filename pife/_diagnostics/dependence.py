"""Juodis and Reese's sign-weighted CD test, for dependence across entities.

Shapes: N entities, T periods, and k columns removed from each entity's series.
See "Tests" in docs/formulas.md.
"""

import numpy as np
from scipy import special

from pife._chunks import chunks
from pife._covariance.inference import HypothesisTest
from pife._known.small_regressions import orthonormal, pseudo_roots, weighted_grams
from pife._memory import require_memory
from pife._options import MOST_DRAWS, generator, whole_number
from pife._typing import Floats, Seed
from pife.exceptions import IdentificationError

_NAME = "Sign-weighted CD test"
NULL = "The errors are uncorrelated across entities"
_LITTLE_POWER = "One draw has little power, so a large p-value says little. Use draws=30."


def random_sign_cd(
    errors: Floats, weights: Floats, removed: tuple[Floats, int], draws: int, seed: Seed
) -> HypothesisTest:
    """Test errors (N, T) with `draws` sets of random signs; see `weighted_cd`."""
    whole_number("draws", draws, 1, most=MOST_DRAWS)
    require_memory(
        3 * draws * sum(errors.shape) + 4 * errors.size + 3 * errors.shape[1] ** 2,
        f"The CD test with {draws:,} draws over {errors.shape[1]:,} periods",
        "Use fewer draws or periods.",
    )
    signs = generator(seed).choice([-1.0, 1.0], (draws, len(errors)))
    statistics, n_free = weighted_cd(errors, weights, *removed, signs)
    if draws == 1:
        stat = float(statistics[0])
        pval = float(2 * special.ndtr(-abs(stat)))
        return HypothesisTest(_NAME, NULL, stat, pval, "normal", note=_LITTLE_POWER)
    # Each statistic is a standardised chi-square, whose square has variance 2 + 12 / n_free.
    share = 1 / (1 + 6 / n_free)
    stat, dof = float(share * statistics @ statistics), share * draws
    return HypothesisTest(
        _NAME,
        NULL,
        stat,
        float(special.chdtrc(dof, stat)),
        f"chi2({dof:.1f}), from {draws:,} draws",
    )


def weighted_cd(
    errors: Floats, weights: Floats, columns: Floats, period_rank: int, signs: Floats
) -> tuple[Floats, float]:
    """Return the sum of s_i s_j rho_ij over pairs, standardised, for each of signs (R, N).

    The fit removed `columns` (T, k) from each entity and `period_rank` columns from each
    period. Both raise the variance of a correlation, by much in a small panel. Also
    returns the effective number of periods, which is one over that variance.
    """
    columns = orthonormal(columns)
    roots = pseudo_roots(weighted_grams(weights, columns))
    free = np.count_nonzero(weights, axis=1) - roots.any(axis=1).sum(axis=1)
    lengths = np.linalg.norm(errors, axis=1)
    used = (free > 0) & (lengths > 1e-10 * lengths.max())
    paths, n = errors[used] / lengths[used, None], int(used.sum())
    variance = _sum_of_variances(weights[used], columns, roots[used], free[used])
    if n <= period_rank + 1 or variance < 1e-9:
        raise IdentificationError(
            "Too few entities have residuals in common periods for the CD test. Fit fewer "
            "factors or basis functions."
        )
    # The mean square of the correlations that the periods' regressions themselves induce.
    induced = period_rank / ((n - period_rank) * (n - 1))
    # They are larger where variances differ, as noisy entities then spill into quiet ones.
    variances = lengths[used] ** 2 / free[used]
    induced = min(induced * (1 + (variances.mean() * np.mean(1 / variances) - 1) ** 2), 1)
    variance = (1 - induced) * variance + induced * n * (n - 1)
    sums = np.sum((signs[:, used] @ paths) ** 2, axis=1) - n
    return sums / np.sqrt(2 * variance), n * (n - 1) / variance


def _sum_of_variances(weights: Floats, columns: Floats, roots: Floats, free: Floats) -> float:
    """Sum tr(M_i M_j) / (d_i d_j) over i != j, with M_i entity i's residual maker of rank d_i."""
    total = np.diag((weights > 0).T @ (1 / free))
    for entities in chunks(len(weights), columns.size):
        spans = (
            columns @ roots[entities] * np.sqrt(weights[entities] / free[entities, None])[..., None]
        )
        total -= np.tensordot(spans, spans, axes=([0, 2], [0, 2]))
    return float(np.sum(total**2) - np.sum(1 / free))
