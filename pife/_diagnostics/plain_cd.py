"""Pesaran's CD test, for a column or for residuals with nothing common removed.

See "Tests" in docs/formulas.md. Shapes: N entities, T periods.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from scipy import special

from pife._chunks import chunks
from pife._covariance.inference import HypothesisTest
from pife._data.columns import require_numbers
from pife._data.frames import to_pandas
from pife._data.table import read_table
from pife._formula.variables import Numeric
from pife._memory import require_memory
from pife._messages import count, listing, warn
from pife._options import checked_keywords
from pife._panel.recipe import refuse_infinite
from pife._progress import progress_bar, steps
from pife._typing import Bools, Floats, FrameLike
from pife.exceptions import IdentificationError, OptionError, SpecificationWarning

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
