"""Juodis and Reese's sign-weighted CD test, for dependence across entities.

Shapes: N entities, T periods, and k columns removed from each entity's series.

Pesaran's CD test, for a column or for residuals with nothing common removed.

See "Tests" in docs/formulas.md. Shapes: N entities, T periods.

See "Tests" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from scipy import special

from pife._absorb.small_regressions import orthonormal, pseudo_inverse_choleskys, weighted_grams
from pife._data.columns import require_numbers
from pife._data.frames import to_pandas
from pife._data.table import read_table
from pife._formula.variables import Numeric
from pife._inference.inference import HypothesisTest
from pife._memory import chunks, require_memory
from pife._messages import count, listing, warn
from pife._options import MOST_DRAWS, checked_keywords, generator, whole_number
from pife._progress import progress_bar, steps
from pife._sample.specification import refuse_infinite
from pife._typing import Bools, Floats, FrameLike, Seed
from pife.exceptions import IdentificationError, OptionError, SpecificationWarning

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
    inv_chols = pseudo_inverse_choleskys(weighted_grams(weights, columns))
    free = np.count_nonzero(weights, axis=1) - inv_chols.any(axis=1).sum(axis=1)
    lengths = np.linalg.norm(errors, axis=1)
    used = (free > 0) & (lengths > 1e-10 * lengths.max())
    paths, n = errors[used] / lengths[used, None], int(used.sum())
    variance = _sum_of_variances(weights[used], columns, inv_chols[used], free[used])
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


def _sum_of_variances(weights: Floats, columns: Floats, inv_chols: Floats, free: Floats) -> float:
    """Sum tr(M_i M_j) / (d_i d_j) over i != j, with M_i entity i's residual maker of rank d_i."""
    total = np.diag((weights > 0).T @ (1 / free))
    for entities in chunks(len(weights), columns.size):
        spans = (
            columns
            @ inv_chols[entities]
            * np.sqrt(weights[entities] / free[entities, None])[..., None]
        )
        total -= np.tensordot(spans, spans, axes=([0, 2], [0, 2]))
    return float(np.sum(total**2) - np.sum(1 / free))


# Less than this share of a series' sum of squares is rounding.
_CONSTANT = 1e-12


@checked_keywords
def cd_test(
    data: FrameLike, column: Hashable = None, *, entity: Hashable = None, time: Hashable = None
) -> HypothesisTest:
    """Test a variable for correlation across entities, by Pesaran's CD test.

    Parameters
    ----------
    data : Series or DataFrame
        With an (entity, time) index; or a flat frame, with `entity` and `time`.
    column : str, optional
        The column to test, if there is more than one.
    entity, time : str, optional
        The columns that label the rows of a flat frame.

    Returns
    -------
    HypothesisTest
        Normal under the null. Each pair of entities is correlated over the periods in which
        both have a value.

    Notes
    -----
    The test assumes no serial correlation, and rejects too often for persistent series. It
    misses correlations whose signs cancel. It is invalid once period effects or factors are
    removed: for residuals, use `Results.cd_test`.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> round(pife.cd_test(data["life"].groupby("country").diff()).stat, 1)
    46.4
    """
    table = read_table(to_pandas(data, "data"), entity, time)
    others = [name for name in table.frame.columns if name not in (entity, time)]
    if column is None and len(others) != 1:
        raise OptionError(f"Name the column to test, as in cd_test(data, 'y'): {listing(others)}.")
    name, index = others[0] if column is None else column, table.index
    values = require_numbers(table.by_row(name), str(name))
    refuse_infinite([Numeric(str(name), values[:, None])], index.describe)
    require_memory(5 * np.prod(index.shape, dtype=float), "The CD test", "Use fewer periods.")
    grid = np.full(index.shape, np.nan)
    grid[index.entity, index.time] = values
    seen = ~np.isnan(grid)
    grid[~seen] = 0
    test = plain_cd(grid, seen, f"{name} is uncorrelated across entities")
    if has_one_mean(grid, seen.astype(float)):
        warn(
            f"{name!r} has the same mean in every period, as if period effects were removed, and "
            "Pesaran's test is then invalid. For residuals, use the results' own cd_test().",
            SpecificationWarning,
        )
    return test


def has_one_mean(values: Floats, weights: Floats) -> bool:
    """Whether values (N, T) have the same weighted mean in all periods."""
    deviations = values - np.average(values, weights=weights)
    sums = np.einsum("nt,nt->t", deviations, weights)
    return bool(sums @ sums < _CONSTANT * np.sum((deviations * weights) ** 2))


def plain_cd(values: Floats, seen: Bools, null: str, n_slopes: int = 0) -> HypothesisTest:
    """Test values (N, T), which are zero where they are not `seen`.

    If each entity had `n_slopes` on common series, beside its level, each costs a period.
    """
    n_entities, counts = len(values), seen.sum(axis=1)
    centred = (values - (values.sum(axis=1) / np.maximum(counts, 1))[:, None]) * seen
    lengths = np.linalg.norm(centred, axis=1)
    varies = lengths > _CONSTANT * np.linalg.norm(values, axis=1)
    paths, seen = centred[varies] / lengths[varies, None], seen[varies]
    if (seen == seen[:1]).all():
        n_pairs = len(paths) * (len(paths) - 1) // 2
        total = (
            np.sqrt(max(seen[:1].sum() - n_slopes, 0))
            * (np.sum(paths.sum(axis=0) ** 2) - len(paths))
            / 2
        )
    else:
        with progress_bar("CD test"):
            total, n_pairs = _over_common_periods(paths, seen.astype(float), n_slopes)
    if not n_pairs:
        raise IdentificationError(
            "No two entities vary over periods that they share, so the CD test is undefined. "
            "Test a variable that changes over time."
        )
    n_left_out, note = n_entities * (n_entities - 1) // 2 - n_pairs, None
    if n_left_out:
        note = f"Left out: {count(n_left_out, 'pair')} with no variation in common periods."
    stat = float(total / np.sqrt(n_pairs))
    pval = float(2 * special.ndtr(-abs(stat)))
    return HypothesisTest("Pesaran's CD test", null, stat, pval, "normal", note=note)


def _over_common_periods(paths: Floats, seen: Floats, n_slopes: int) -> tuple[float, int]:
    """Sum sqrt(T_ij) rho_ij over the pairs that have a correlation, and count those."""
    total, n_pairs, squares = 0.0, 0, paths**2
    for some in steps(list(chunks(len(paths), len(paths), least=16)), "pairs"):
        later = slice(some.start, None)
        shared = seen[some] @ seen[later].T
        divisor = np.maximum(shared, 1)
        own_sums, other_sums = paths[some] @ seen[later].T, seen[some] @ paths[later].T
        own = squares[some] @ seen[later].T - own_sums**2 / divisor
        other = seen[some] @ squares[later].T - other_sums**2 / divisor
        products = paths[some] @ paths[later].T - own_sums * other_sums / divisor
        used = np.triu((own > _CONSTANT) & (other > _CONSTANT) & (shared > n_slopes + 1), 1)
        total += float(
            products[used] @ np.sqrt((shared[used] - n_slopes) / (own[used] * other[used]))
        )
        n_pairs += int(used.sum())
    return total, n_pairs
