"""The CD tests for correlation across entities.

Let rho_ij be the correlation between entities i and j, over the T_ij periods that both have.
Pesaran's statistic is standard normal if the entities are independent:

    CD = sum_{i<j} sqrt(T_ij) rho_ij / sqrt(the number of pairs).

It suits a raw variable (`cd_test`), and residuals from which nothing common to the entities has
been removed (`plain_cd_test`). Period effects, a basis, factors or averages make it invalid.
Juodis and Reese's statistic (`random_sign_cd_test`) repairs that with a random sign s_i for each
entity:

    CD_s = sum_{i<j} s_i s_j rho_ij / sqrt(sum_{i<j} var(rho_ij)).

One set of signs gives a standard normal statistic. With R sets, c sum_r CD_r^2 is compared with
chi2(c R), where c = 1 / (1 + 6 v) and v is the mean of var(rho_ij).

Shapes: N entities, T periods, k columns fitted to each entity, and R sets of signs.
See "Tests" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pife._absorb.small_regressions import orthonormal, pseudo_inverse_choleskys, weighted_grams
from pife._data.columns import require_numbers
from pife._data.frames import to_pandas
from pife._data.table import read_table
from pife._formula.variables import Numeric
from pife._inference.inference import HypothesisTest
from pife._layout.base import Layout
from pife._memory import chunks, require_memory
from pife._messages import count, listing, warn
from pife._options import MOST_DRAWS, checked_keywords, generator, whole_number
from pife._progress import progress_bar, steps
from pife._sample.specification import refuse_infinite
from pife._typing import Bools, Floats, FrameLike, Seed
from pife.exceptions import IdentificationError, OptionError, SpecificationWarning

_NAME = "Sign-weighted CD test"
_NULL = "The errors are uncorrelated across entities"
_LITTLE_POWER = "One draw has little power, so a large p-value says little. Use draws=30."
# Variation below this share of a variable's size is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Residuals:
    """A fit's residuals, and what was fitted to get them.

    Attributes
    ----------
    values : (N, T)
        The residuals times the square-root weights, with zeros in the missing cells.
    has_residuals : (N,)
        Which entities are not singletons.
    entity_regressors : (T, k)
        The columns on which each entity has coefficients of its own, such as a constant, observed
        factors, estimated factors or averages.
    period_rank
        The number of columns on which each period has coefficients of its own.
    """

    values: Floats
    layout: Layout
    has_residuals: Bools
    df_resid: int
    entity_regressors: Floats
    period_rank: int

    def __post_init__(self) -> None:
        if self.df_resid < 1:
            raise IdentificationError("This fit has no residuals to test. Use fewer regressors.")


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
    is_observed = ~np.isnan(grid)
    grid[~is_observed] = 0
    test = _pesaran_cd(grid, is_observed, f"{name} is uncorrelated across entities")
    if _has_constant_mean(grid, is_observed.astype(float)):
        warn(
            f"{name!r} has the same mean in every period, as if period effects were removed, and "
            "Pesaran's test is then invalid. For residuals, use the results' own cd_test().",
            SpecificationWarning,
        )
    return test


def plain_cd_test(residuals: Residuals, draws: int) -> HypothesisTest:
    """Apply Pesaran's test to a fit's residuals, or refuse if the fit has made it invalid."""
    if draws != 1:
        raise OptionError("Pesaran's plain CD test draws no signs. Leave out draws or plain.")
    values, sqrt_weights = residuals.values, residuals.layout.dense(residuals.layout.sqrt_weights)
    is_observed = (sqrt_weights > 0) & residuals.has_residuals[:, None]
    # Period dummies among the regressors can be detected only from the residuals' means.
    if residuals.period_rank or _has_constant_mean(
        values / np.where(is_observed, sqrt_weights, np.inf), sqrt_weights**2
    ):
        raise OptionError(
            "Pesaran's plain CD test is invalid for this fit, whose period effects, "
            "basis, factors or averages tie the entities' residuals together. Use "
            "draws=30 in place of plain=True; or test a fit with none, such as PCIFE "
            "with n_factors=0 and EntityEffects."
        )
    n_slopes = max(residuals.entity_regressors.shape[1] - 1, 0)
    return _pesaran_cd(values * is_observed, is_observed, _NULL, n_slopes)


def random_sign_cd_test(residuals: Residuals, draws: int, seed: Seed) -> HypothesisTest:
    """Apply Juodis and Reese's test to a fit's residuals, with `draws` sets of random signs."""
    resids, layout = residuals.values, residuals.layout
    if layout.n_periods > layout.n_entities:
        warn(
            "With more periods than entities, the CD test rejects too often. Confirm a rejection "
            f"on a fit to at most {layout.n_entities:,} of the periods.",
            SpecificationWarning,
        )
    whole_number("draws", draws, 1, most=MOST_DRAWS)
    require_memory(
        3 * draws * sum(resids.shape) + 4 * resids.size + 3 * resids.shape[1] ** 2,
        f"The CD test with {draws:,} draws over {resids.shape[1]:,} periods",
        "Use fewer draws or periods.",
    )
    signs = generator(seed).choice([-1.0, 1.0], (draws, len(resids)))
    statistics, effective_periods = weighted_cd(
        resids,
        layout.dense(layout.weights),
        residuals.entity_regressors,
        residuals.period_rank,
        signs,
    )
    if draws == 1:
        stat = float(statistics[0])
        pval = float(2 * special.ndtr(-abs(stat)))
        return HypothesisTest(_NAME, _NULL, stat, pval, "normal", note=_LITTLE_POWER)
    # Each statistic is a standardised chi-square, whose square has a variance of
    # 2 + 12 / effective_periods. The scale matches the first two moments of the sum of squares.
    scale = 1 / (1 + 6 / effective_periods)
    stat, dof = float(scale * statistics @ statistics), scale * draws
    return HypothesisTest(
        _NAME,
        _NULL,
        stat,
        float(special.chdtrc(dof, stat)),
        f"chi2({dof:.1f}), from {draws:,} draws",
    )


def weighted_cd(
    resids: Floats, weights: Floats, columns: Floats, period_rank: int, signs: Floats
) -> tuple[Floats, float]:
    """Return CD_s for each set of `signs` (R, N), and the effective number of periods, 1 / v.

    `resids` and `weights` are (N, T). The fit removed `columns` (T, k) from each entity and
    `period_rank` columns from each period. Both raise the variance of a correlation, and by much
    in a small panel.
    """
    columns = orthonormal(columns)
    inv_chols = pseudo_inverse_choleskys(weighted_grams(weights, columns))
    df = np.count_nonzero(weights, axis=1) - inv_chols.any(axis=1).sum(axis=1)
    norms = np.linalg.norm(resids, axis=1)
    is_used = (df > 0) & (norms > 1e-10 * norms.max())
    normalised, n = resids[is_used] / norms[is_used, None], int(is_used.sum())
    variance = _sum_of_variances(weights[is_used], columns, inv_chols[is_used], df[is_used])
    if n <= period_rank + 1 or variance < 1e-9:
        raise IdentificationError(
            "Too few entities have residuals in common periods for the CD test. Fit fewer "
            "factors or basis functions."
        )
    # Fitting coefficients to each period correlates the residuals even if the errors are
    # independent. This is the mean square of those correlations.
    induced = period_rank / ((n - period_rank) * (n - 1))
    # They are larger where variances differ, because the errors of noisy entities then enter the
    # residuals of the others.
    variances = norms[is_used] ** 2 / df[is_used]
    induced = min(induced * (1 + (variances.mean() * np.mean(1 / variances) - 1) ** 2), 1)
    variance = (1 - induced) * variance + induced * n * (n - 1)
    sums = np.sum((signs[:, is_used] @ normalised) ** 2, axis=1) - n
    return sums / np.sqrt(2 * variance), n * (n - 1) / variance


def _sum_of_variances(weights: Floats, columns: Floats, inv_chols: Floats, df: Floats) -> float:
    """Return the sum over i != j of var(rho_ij) = tr(M_i M_j) / (d_i d_j).

    M_i is entity i's residual-maker matrix (T, T), and its rank d_i is in `df` (N,).
    """
    total = np.diag((weights > 0).T @ (1 / df))
    for entities in chunks(len(weights), columns.size):
        scaled = (
            columns
            @ inv_chols[entities]
            * np.sqrt(weights[entities] / df[entities, None])[..., None]
        )
        total -= np.tensordot(scaled, scaled, axes=([0, 2], [0, 2]))
    return float(np.sum(total**2) - np.sum(1 / df))


def _pesaran_cd(values: Floats, is_observed: Bools, null: str, n_slopes: int = 0) -> HypothesisTest:
    """Compute Pesaran's CD for `values` (N, T), which are zero in the missing cells.

    If each entity was fitted `n_slopes` slopes on trends or observed factors, as well as its mean,
    that number is subtracted from T_ij.
    """
    n_entities, counts = len(values), is_observed.sum(axis=1)
    centred = (values - (values.sum(axis=1) / np.maximum(counts, 1))[:, None]) * is_observed
    norms = np.linalg.norm(centred, axis=1)
    varies = norms > _ROUNDING * np.linalg.norm(values, axis=1)
    normalised, is_observed = centred[varies] / norms[varies, None], is_observed[varies]
    if (is_observed == is_observed[:1]).all():
        # All pairs share the same periods, so the sum of rho_ij needs no N x N matrix.
        n_pairs = len(normalised) * (len(normalised) - 1) // 2
        total = (
            np.sqrt(max(is_observed[:1].sum() - n_slopes, 0))
            * (np.sum(normalised.sum(axis=0) ** 2) - len(normalised))
            / 2
        )
    else:
        with progress_bar("CD test"):
            total, n_pairs = _over_common_periods(normalised, is_observed.astype(float), n_slopes)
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


def _over_common_periods(
    normalised: Floats, is_observed: Floats, n_slopes: int
) -> tuple[float, int]:
    """Return the sum of sqrt(T_ij) rho_ij and the number of pairs, in an unbalanced panel.

    A pair counts only if both entities vary over the periods that they share.
    """
    total, n_pairs, squares = 0.0, 0, normalised**2
    for block in steps(list(chunks(len(normalised), len(normalised), least=16)), "pairs"):
        later = slice(block.start, None)
        shared = is_observed[block] @ is_observed[later].T
        divisor = np.maximum(shared, 1)
        sums_i, sums_j = (
            normalised[block] @ is_observed[later].T,
            is_observed[block] @ normalised[later].T,
        )
        ss_i = squares[block] @ is_observed[later].T - sums_i**2 / divisor
        ss_j = is_observed[block] @ squares[later].T - sums_j**2 / divisor
        products = normalised[block] @ normalised[later].T - sums_i * sums_j / divisor
        is_used = np.triu((ss_i > _ROUNDING) & (ss_j > _ROUNDING) & (shared > n_slopes + 1), 1)
        total += float(
            products[is_used]
            @ np.sqrt((shared[is_used] - n_slopes) / (ss_i[is_used] * ss_j[is_used]))
        )
        n_pairs += int(is_used.sum())
    return total, n_pairs


def _has_constant_mean(values: Floats, weights: Floats) -> bool:
    """Whether values (N, T) have the same weighted mean in all periods."""
    deviations = values - np.average(values, weights=weights)
    sums = np.einsum("nt,nt->t", deviations, weights)
    return bool(sums @ sums < _ROUNDING * np.sum((deviations * weights) ** 2))
