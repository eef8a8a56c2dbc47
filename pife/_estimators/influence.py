"""Warn about periods and entities that an estimator fits almost exactly."""

import pandas as pd

from pife._estimators.moments import Moments
from pife._known.projection import HIGH_LEVERAGE
from pife._messages import listing, warn
from pife._typing import Ints
from pife.exceptions import LeverageWarning


def warn_thin_periods(periods: pd.Index, n_entities: Ints, rank: int) -> None:
    """Name the periods that have no more entities than the basis has columns."""
    thin = n_entities <= rank
    if thin.any():
        warn(
            f"Too few entities for a basis of rank {rank} in period {listing(periods[thin])}, "
            "so the basis may absorb all of those rows. Lower n_basis, or merge categories, to "
            "use them.",
            LeverageWarning,
        )


def warn_isolated(isolated: pd.Index) -> None:
    """Name the entities whose leverage in the basis is near one."""
    if len(isolated):
        warn(
            f"Leverage in the basis is near one for entity {listing(isolated)}: the basis "
            "fits those rows almost exactly, so they say little about the coefficients. Lower "
            "n_basis, transform a skewed characteristic, or merge rare categories.",
            LeverageWarning,
        )


def warn_short(short: pd.Index, n_parameters: int, what: str) -> None:
    """Name the entities or periods, as `what` says, with no more rows than own parameters."""
    # One row under one effect is common, and is absorbed in any fixed-effects model.
    if len(short) and n_parameters > 1:
        warn(
            f"Too few rows for {what} {listing(short)}: each {what} has {n_parameters} "
            "parameters of its own, so those rows are fitted exactly and say nothing about "
            "the coefficients.",
            LeverageWarning,
        )


def warn_dominant(entities: pd.Index, moments: Moments) -> None:
    """Name the entities whose leverage in the regressors is near one."""
    dominant = entities[moments.regressor_leverage(HIGH_LEVERAGE) > HIGH_LEVERAGE]
    if len(dominant):
        warn(
            f"Leverage in the regressors is near one for entity {listing(dominant)}: a "
            "coefficient rests on one entity alone, so its clustered, jackknife or bootstrap "
            "standard error cannot be trusted. Look for an outlier, or for a regressor that "
            "varies only there.",
            LeverageWarning,
        )
