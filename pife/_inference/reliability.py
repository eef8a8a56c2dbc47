"""Catch standard errors that the data cannot support.

A sandwich estimates the variance from how the clusters' scores differ. Where one cluster alone
identifies a coefficient, the fit absorbs its errors, and the standard error is far too small.
"""

from typing import Literal

import numpy as np

from pife._absorb.projection import HIGH_LEVERAGE
from pife._inference.clusters import number_clusters, sum_by_cluster
from pife._inference.inference import Inference
from pife._messages import listing, show, warn
from pife._regression.regression import Regression
from pife._sample.specification import ModelSpec
from pife._typing import Ints
from pife.exceptions import IdentificationError, LeverageWarning, SpecificationWarning

SumsOver = Literal["clusters", "periods"] | None

_FEWEST_PERIODS = 20
_LARGEST_SHARE = 2 / 3
# A variance below this share of the classical one is rounding error.
_LEAST_VARIANCE = 1e-12


def check_inference(
    fit: Regression,
    inference: Inference,
    spec: ModelSpec,
    clusters: Ints | None,
    sums_over: SumsOver,
) -> None:
    """Refuse a standard error of zero, and warn where one cluster dominates a coefficient."""
    names = np.array([column.name for column in spec.columns])
    lengths = np.linalg.norm(fit.inv_chol, axis=1)
    zero = np.diag(inference.cov) < _LEAST_VARIANCE * lengths**2 * fit.resid_ss / fit.nobs
    if zero.any():
        raise IdentificationError(
            f"The covariance {inference.name!r} gives {listing(names[zero])} a standard error of "
            "zero: too few entities, clusters or periods carry it. Use more of them, finer "
            "clusters, or another cov_type."
        )
    directions = fit.inv_chol / lengths[:, None]
    if sums_over == "periods":
        if len(spec.periods) < _FEWEST_PERIODS:
            warn(
                f"Driscoll-Kraay learns the variance from the periods, and {len(spec.periods)} "
                "are too few: its standard errors may be far too small. Use cov_type='clustered'.",
                SpecificationWarning,
            )
        weights = (np.tensordot(direction, fit.rows.exog, 1) for direction in directions)
        shares = np.column_stack([fit.rows.layout.sum_by_period(a, a) for a in weights])
        kind, labels = "period", spec.periods
    elif clusters is not None or (sums_over == "clusters" and not inference.df_varies):
        by_entity = fit.moments.sums_of_squares(directions)
        shares = sum_by_cluster(by_entity, clusters, fit.has_residuals)
        firsts = np.unique(number_clusters(clusters, fit.has_residuals), return_index=True)[1]
        kind, labels = "entity", spec.entities[fit.has_residuals][firsts]
        if clusters is not None:
            kind = "the cluster of entity"
        elif shares.max() > HIGH_LEVERAGE:
            return  # The model has warned of this entity already.
    else:
        return
    unit, regressor = np.unravel_index(np.argmax(shares), shares.shape)
    if shares.max() > _LARGEST_SHARE:
        warn(
            f"The coefficient of {show(names[regressor])} rests mostly ({shares.max():.0%}) on "
            f"{kind} {show(labels[int(unit)])}, so under {inference.name!r} its standard error "
            "cannot be trusted. PanelIFE's default covariance, by entity, allows for that; or see "
            "whether the estimate holds without those rows.",
            LeverageWarning,
        )
