"""Find the series that add nothing to those before them but rounding."""

import numpy as np

from pife._typing import Floats

_DOUBLE_ROUNDING = 4 * float(np.finfo(float).eps)


def independent_part(series: Floats, rounding: Floats) -> tuple[Floats, list[int]]:
    """Return centred orthonormal columns for `series` (T, k), and the positions left out.

    `rounding` (k,) is the length of each one's errors from single precision.
    """
    n_periods, k = series.shape
    noise = rounding + _DOUBLE_ROUNDING * np.linalg.norm(series, axis=0)
    # Each column of `units` is the centred series times that column of `mixes`.
    units, mixes = np.empty((n_periods, k), order="F"), np.empty((k, k))
    redundant: list[int] = []
    for j in range(k):
        n_kept = j - len(redundant)
        left, mix = series[:, j].copy(), (np.arange(k) == j).astype(float)
        # A second pass removes what rounding left in the first.
        for _ in range(2):
            left -= left.mean()
            shares = left @ units[:, :n_kept]
            left -= units[:, :n_kept] @ shares
            mix -= mixes[:, :n_kept] @ shares
        length = np.linalg.norm(left)
        if length <= np.abs(mix) @ noise:
            redundant.append(j)
        else:
            units[:, n_kept], mixes[:, n_kept] = left / length, mix / length
    return units[:, : k - len(redundant)], redundant
