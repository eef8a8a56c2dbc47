"""Warn about periods and entities that the projection estimator fits almost exactly."""

import pandas as pd

from pife._estimators.regression import Moments, regressor_leverage
from pife._messages import listing, warn
from pife._typing import Bools, Floats, Ints
from pife.exceptions import LeverageWarning

_HIGH = 0.99


def warn_thin_periods(periods: pd.Index, n_entities: Ints, rank: int) -> Bools:
    """Name, and return, the periods that have no more entities than the basis has columns."""
    thin = n_entities <= rank
    if thin.any():
        warn(
            f"Too few entities for a basis of rank {rank} in period {listing(periods[thin])}, "
            "so the basis absorbs all or most of those rows. Lower n_basis to use them.",
            LeverageWarning,
        )
    return thin


def warn_high_leverage(entities: pd.Index, in_basis: Floats, moments: Moments) -> None:
    """Name the entities whose leverage, `in_basis` (N,) or in the regressors, is near one."""
    isolated = entities[in_basis > _HIGH]
    if len(isolated):
        warn(
            f"Leverage in the basis is above {_HIGH} for entity {listing(isolated)}: the basis "
            "fits those rows almost exactly, so they say little about the coefficients. Lower "
            "n_basis, transform a skewed characteristic, or merge rare categories.",
            LeverageWarning,
        )
    dominant = entities[regressor_leverage(moments, _HIGH) > _HIGH]
    if len(dominant):
        warn(
            f"Leverage in the regressors is above {_HIGH} for entity {listing(dominant)}: a "
            "coefficient rests on one entity alone, so its clustered, jackknife or bootstrap "
            "standard error cannot be trusted. Look for an outlier, or for a regressor that "
            "varies only there.",
            LeverageWarning,
        )
