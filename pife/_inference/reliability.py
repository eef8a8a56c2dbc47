"""Catch standard errors that the data cannot support.

A sandwich learns the variance from how units differ. Where one unit alone carries a
coefficient, its residuals are fitted away, and the standard error is far too small.
"""

import numpy as np

from pife._absorb.projection import HIGH_LEVERAGE
from pife._inference.clustered import Clustered, TwoWay
from pife._inference.clusters import number_units, sum_by_cluster
from pife._inference.conley import Conley
from pife._inference.conventional import DriscollKraay
from pife._inference.covariance import Covariance
from pife._inference.inference import Inference
from pife._messages import listing, show, warn
from pife._regression.least_squares import Regression
from pife._sample.specification import ModelSpec
from pife.exceptions import IdentificationError, LeverageWarning, SpecificationWarning

_SANDWICHES = Clustered, Conley, TwoWay
_FEWEST_PERIODS = 20
_LARGEST_SHARE = 2 / 3
# A variance below this share of the classical one is rounding.
_LEAST_VARIANCE = 1e-12


def check_inference(
    fit: Regression, covariance: Covariance, inference: Inference, spec: ModelSpec
) -> None:
    """Refuse a standard error of zero, and warn where one unit rules a coefficient."""
    names = np.array([column.name for column in spec.columns])
    lengths = np.linalg.norm(fit.inv_chol, axis=1)
    zero = np.diag(inference.cov) < _LEAST_VARIANCE * lengths**2 * fit.resid_ss / fit.nobs
    if zero.any():
        raise IdentificationError(
            f"The covariance {inference.name!r} gives {listing(names[zero])} a standard error of "
            "zero: too few entities, clusters or periods carry it. Use more of them, finer "
            "clusters, or another cov_type."
        )
    directions, clusters = fit.inv_chol / lengths[:, None], getattr(covariance, "clusters", None)
    if isinstance(covariance, DriscollKraay):
        rows, layout = fit.in_memory
        if len(spec.periods) < _FEWEST_PERIODS:
            warn(
                f"Driscoll-Kraay learns the variance from the periods, and {len(spec.periods)} "
                "are too few: its standard errors may be far too small. Use cov_type='clustered'.",
                SpecificationWarning,
            )
        along = (np.tensordot(direction, rows[:-1], 1) for direction in directions)
        shares = np.column_stack([layout.sum_by_period(values, values) for values in along])
        kind, labels = "period", spec.periods
    elif clusters is not None or (isinstance(covariance, _SANDWICHES) and not inference.df_varies):
        by_entity = fit.moments.gather(lambda stack: stack.squares(directions)[:, 0])
        shares = sum_by_cluster(by_entity, clusters, fit.has_residuals)
        first_members = np.unique(number_units(clusters, fit.has_residuals), return_index=True)[1]
        kind, labels = "entity", spec.entities[fit.has_residuals][first_members]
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
