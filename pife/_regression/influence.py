"""Warn of periods and entities that are fitted almost exactly, or that dominate an estimate."""

import numpy as np
import pandas as pd

from pife._messages import listing, show, warn
from pife._regression.regression import Regression
from pife._sample.specification import ModelSpec
from pife._sieve.terms import Sieve
from pife._typing import Ints
from pife.exceptions import LeverageWarning

# An entity is an outlier if it has under the first share of a regressor's sum of squares, yet gives
# over the second share of the coefficient's variance. With normal errors, that happens in under one
# fit in a thousand.
_LITTLE_OF_REGRESSOR, _MUCH_OF_VARIANCE = 0.05, 2 / 3
_FEWEST_ENTITIES = 30


def warn_thin_periods(periods: pd.Index, n_entities: Ints, rank: int, sieve: Sieve) -> None:
    """Name the periods that have no more entities than the basis has columns."""
    thin = n_entities <= rank
    if thin.any():
        warn(
            f"Too few entities for a basis of rank {rank} in period {listing(periods[thin])}, "
            f"so the basis may absorb all of those rows. To use them, {sieve.how_to_shrink}.",
            LeverageWarning,
        )


def warn_high_leverage(entities: pd.Index, sieve: Sieve) -> None:
    """Name the entities whose leverage in the basis is near one."""
    if len(entities):
        skewed = " If a characteristic is skewed, transform it." if sieve.has_smooth_terms else ""
        warn(
            f"Leverage in the basis is near one for entity {listing(entities)}: in some or "
            "all periods the basis fits its row almost exactly, so that row says little about the "
            f"coefficients. To use it, {sieve.how_to_shrink}.{skewed}",
            LeverageWarning,
        )


def warn_singletons(singletons: pd.Index, n_parameters: int, what: str) -> None:
    """Name the entities or periods, as `what` says, that have no more rows than parameters."""
    # One row under one effect is common, and is absorbed in any fixed-effects model.
    if len(singletons) and n_parameters > 1:
        warn(
            f"Too few rows for {what} {listing(singletons)}: each {what} has {n_parameters} "
            "parameters of its own, so those rows are fitted exactly and say nothing about "
            "the coefficients. Drop them, or use fewer trends or factors.",
            LeverageWarning,
        )


def warn_outlying(spec: ModelSpec, fit: Regression) -> None:
    """Name an entity whose residuals are so large that it dominates a coefficient's variance."""
    if fit.has_residuals.sum() < _FEWEST_ENTITIES or fit.is_perfect:
        return
    squares = (fit.moments.scores() @ fit.inv_chol.T) ** 2
    totals = squares.sum(axis=0)
    dominated = np.flatnonzero(squares.max(axis=0) > _MUCH_OF_VARIANCE * totals)
    if not len(dominated):
        return
    directions = fit.inv_chol[dominated] / np.linalg.norm(
        fit.inv_chol[dominated], axis=1, keepdims=True
    )
    of_regressor = fit.moments.sums_of_squares(directions)
    for shares, j in zip(of_regressor.T, dominated, strict=True):
        entity = int(squares[:, j].argmax())
        # If a few entities hold all of the regressor, a small share is not unusual.
        if shares[entity] < _LITTLE_OF_REGRESSOR and shares @ shares < 2 * _LITTLE_OF_REGRESSOR:
            warn(
                f"Entity {show(spec.entities[entity])} is an outlier that gives "
                f"{squares[entity, j] / totals[j]:.0%} of the variance of "
                f"{show(spec.columns[j].name)}. Look at its rows, and see whether the estimate "
                "holds without them.",
                LeverageWarning,
            )
            return
