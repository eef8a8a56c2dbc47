"""Growth rates from the Penn World Table's levels, and warnings of levels that spoil them."""

import numpy as np
import pandas as pd

from pife._messages import warn
from pife.datasets._gaps import name_cells, name_countries
from pife.exceptions import MissingValueWarning, PifeWarning

# Each level, and the panel's columns that are computed from it.
_FEEDS = {"rgdpe": "'growth'", "pop": "'growth' and 'pop'"}
# Rounding matters if it can move a rate by more than both this much and this share of itself.
_ERROR, _SHARE = 0.001, 0.05
# A misplaced decimal mark gives about 10 or more. Version 10.0's most is 5.3, Venezuela's in 2017.
_LARGEST_FACTOR = 8
# Stata's floats keep this many digits exactly.
_DIGITS = 6
# So many years on end do not all end in zero by chance.
_RUN = 7


def growth_rates(levels: pd.DataFrame, index: pd.MultiIndex, source: str) -> pd.DataFrame:
    """Return ``growth`` and ``pop`` at `index`, from ``rgdpe`` and ``pop`` by country and year."""
    earlier = pd.MultiIndex.from_arrays([index.get_level_values(0), index.get_level_values(1) - 1])
    levels = levels[list(_FEEDS)]
    used = levels.index.isin(index.union(earlier))
    for column, feeds in _FEEDS.items():
        if len(bad := levels.index[used & (levels[column] <= 0)]):
            warn(
                f"{source} has zero or less in the column {column!r}, for {name_cells(bad)}. That "
                f"leaves {feeds} blank there and a year later. A spreadsheet may have rounded "
                "it; use the file as it was downloaded.",
                MissingValueWarning,
            )
    levels = levels.where(levels > 0)
    now, before = levels.reindex(index), levels.reindex(earlier).set_axis(index)
    for column in _FEEDS:
        error = _relative_error(levels[column].dropna())
        both = error.reindex(index) + error.reindex(earlier).to_numpy()
        _warn_doubtful(now[column] / before[column], both, column, source)
    per_head = (now["rgdpe"] / now["pop"]) / (before["rgdpe"] / before["pop"])
    return pd.DataFrame({"growth": per_head - 1, "pop": now["pop"] / before["pop"] - 1})


def _warn_doubtful(ratio: pd.Series, error: pd.Series, column: str, source: str) -> None:
    coarse = error[(error > _ERROR) & (error > _SHARE * (ratio - 1).abs())]
    if len(coarse):
        warn(
            f"{source} has so few digits in the column {column!r}, for "
            f"{name_countries(coarse.index.unique(0))}, that {_FEEDS[column]} may be off by as "
            f"much as {100 * coarse.max():.1f} percentage points. A spreadsheet may have rounded "
            "it; use the file as it was downloaded.",
            PifeWarning,
        )
    if len(jumps := ratio[(ratio > _LARGEST_FACTOR) | (ratio < 1 / _LARGEST_FACTOR)]):
        warn(
            f"In {source}, the column {column!r} changes more than {_LARGEST_FACTOR}-fold in a "
            f"year, for {name_cells(jumps.index)}, so {_FEEDS[column]} may be wrong. A "
            "spreadsheet may have misread a decimal mark; use the file as it was downloaded.",
            PifeWarning,
        )


def _relative_error(values: pd.Series) -> pd.Series:
    """Return half a unit of each positive value's last digit, as a share of the value.

    One value may end in zeros by chance, so its digits are judged with those of the years
    around it: as rounded either to a number of decimals, or to a number of significant digits.
    """
    from scipy.ndimage import grey_closing

    written = [f"{value:.{_DIGITS - 1}e}".split("e") for value in values]
    digits = np.array([len(figures.replace(".", "").rstrip("0")) for figures, _ in written], int)
    whole = np.array([int(exponent) + 1 for _, exponent in written], int)
    decimals = digits - whole
    for rows in values.groupby(level=0).indices.values():
        decimals[rows] = np.minimum(
            grey_closing(decimals[rows], (_RUN,)), grey_closing(digits[rows], (_RUN,)) - whole[rows]
        )
    return pd.Series(0.5 * 10.0**-decimals, values.index) / values
