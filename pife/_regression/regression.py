"""A fitted regression, which is all that a covariance knows of an estimator.

Every estimator removes something from y and x (effects, a basis, factors or averages) and ends
in a regression of what is left. `Regression` holds that last step. Each estimator subclasses it,
and declares in `satisfies` which of the covariances' assumptions are true of it.

Shapes: N entities and Q regressors.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from pife._data.periods import Calendar
from pife._layout.base import Layout
from pife._regression.first_stage import FirstStage
from pife._regression.moments import Moments
from pife._sample.regression_data import RegressionData
from pife._typing import Bools, Floats, Ints


class Assumption(enum.Flag):
    """What a covariance may assume of an estimator."""

    NONE = 0
    # The coefficients solve sum x_it e_it = 0 for the stored regressors and residuals, under
    # weights that were not estimated. The sandwich covariances need no more than this.
    NORMAL_EQUATIONS = enum.auto()
    # They are least squares after a projection that depends on neither y nor x. The estimate on
    # other entities then follows from the stored moments, with no first stage to repeat.
    LEAST_SQUARES = enum.auto()
    # The fit knows the hat matrix of the whole regression, absorbed effects included.
    HAT_MATRIX = enum.auto()
    # The fit can repeat every step of its estimator on other entities.
    REFITS = enum.auto()
    # Each entity has least-squares coefficients of its own, as in CCE.
    ENTITY_COEFFICIENTS = enum.auto()
    # The fit is feasible GLS, and knows how much variance its estimated weights add.
    ESTIMATED_WEIGHTS = enum.auto()
    # The fit is two-stage least squares after a fixed projection, and has kept its first stage.
    FIRST_STAGE = enum.auto()


@dataclass(frozen=True)
class FittedRows:
    """The orthonormal regressors and the residuals, as `least_squares` leaves them in `array`.

    Both are multiplied by the square-root weights, and are arranged in the `layout`.
    """

    array: Floats
    layout: Layout

    @property
    def exog(self) -> Floats:
        """The orthonormal regressors, (Q, *layout.shape)."""
        return RegressionData(self.array).exog

    @property
    def resid(self) -> Floats:
        """The residuals."""
        return RegressionData(self.array).endog

    @property
    def scores(self) -> Floats:
        """The products x_it e_it in each row, (Q, *layout.shape)."""
        return np.asarray(self.exog * self.resid)


@dataclass(frozen=True)
class Regression:
    """The regression of y on X, where both are net of whatever the estimator removes.

    Attributes
    ----------
    params : (Q,)
        The coefficients b.
    inv_chol : (Q, Q)
        The matrix R with (X'X)^-1 = R R'. The `moments` and `rows` are those of X R, whose
        columns are orthonormal, and `sandwich` turns a result back into the units of b.
    moments
        Each entity's cross-products of the regressors and residuals.
    stored_rows
        The same rows one by one; None if they are in the partitions of a Dask frame.
    n_nested
        The number of absorbed parameters that belong to a single entity that has residuals.
        Clustering by entity nests them, so CR1 does not count them.
    singleton_rows : (N,)
        The number of rows of each singleton, and zero for any other entity. A singleton is an
        entity that the absorbed effects fit exactly, so that it has no residuals.
    first_stage
        None unless the fit is two-stage least squares. X is then the first stage's fitted values.
    """

    satisfies: ClassVar[Assumption] = Assumption.NONE

    params: Floats
    inv_chol: Floats
    moments: Moments
    stored_rows: FittedRows | None
    calendar: Calendar
    nobs: int
    df_resid: int
    n_nested: int
    singleton_rows: Ints
    first_stage: FirstStage | None = field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        # What holds for an estimator need not hold for one that extends it, such as two-stage
        # least squares, so a subclass satisfies nothing that it does not declare itself.
        cls.satisfies = vars(cls).get("satisfies", Assumption.NONE)

    @property
    def rows(self) -> FittedRows:
        """The `stored_rows`, for work that has already been refused on Dask."""
        assert self.stored_rows is not None
        return self.stored_rows

    @property
    def n_entities(self) -> int:
        return self.moments.n_entities

    @property
    def has_residuals(self) -> Bools:
        """Which entities are not singletons, (N,). Only they are evidence on a variance."""
        return np.asarray(self.singleton_rows == 0)

    @property
    def rows_with_residuals(self) -> Bools:
        """Which of the `rows` are neither a singleton's nor fitted exactly within their period."""
        return self.rows.layout.restricted_to(self.has_residuals).observed

    @property
    def nobs_with_residuals(self) -> int:
        """The number of rows, less those of singletons."""
        return self.nobs - int(self.singleton_rows.sum())

    @property
    def resid_ss(self) -> float:
        return self.moments.resid_ss

    @property
    def explained_ss(self) -> float:
        """The sum of squares of X b."""
        return float(np.sum(np.linalg.solve(self.inv_chol, self.params) ** 2))

    @property
    def is_perfect(self) -> bool:
        """Whether the residuals are nothing but rounding error."""
        return self.resid_ss < 1e-18 * self.explained_ss

    def sandwich(self, meat: Floats) -> Floats:
        """Return (X'X)^-1 M (X'X)^-1, given the `meat` M of the orthonormal regressors (Q, Q)."""
        return self.inv_chol @ meat @ self.inv_chol.T

    def as_keywords(self) -> dict[str, Any]:
        """Return the fields by name, to build a fit that extends this one."""
        return {each.name: getattr(self, each.name) for each in fields(self)}
