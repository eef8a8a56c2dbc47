"""Covariances that allow any dependence within an entity or a group of entities."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pife._covariance.inference import Inference, Student
from pife._covariance.leverage import cr2_scores, jackknife_shifts
from pife._covariance.satterthwaite import Satterthwaite
from pife._estimators.projected.fit import SieveFit
from pife._estimators.regression import Regression
from pife._known.projection import EXACT_FIT
from pife._options import one_of
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError, OptionError


def number_units(clusters: Ints | None, counted: Bools) -> Ints:
    """Give the `counted` entities, or their clusters, numbers from 0 to G - 1."""
    units = np.arange(counted.sum()) if clusters is None else pd.factorize(clusters[counted])[0]
    if units.max(initial=0) == 0:
        raise IdentificationError(
            "All the entities that have residuals are in one group. Give at least two entities "
            "or clusters, and better 30 or more."
        )
    return units


def sum_by_cluster(values: Floats, clusters: Ints | None, counted: Bools) -> Floats:
    """Sum per-entity values (N, ...) within the G units that `number_units` finds."""
    units = number_units(clusters, counted)
    values = values if counted.all() else values[counted]
    if clusters is None:
        return values
    totals = np.zeros((units.max() + 1, *values.shape[1:]))
    np.add.at(totals, units, values)
    return totals


def cr1_scores(fit: Regression, clusters: Ints | None) -> Floats:
    """Return the clusters' scores (G, Q), scaled by the root of G/(G-1) (n-1)/(n-k).

    As in Stata's reghdfe, k leaves out the parameters that belong to single entities.
    """
    totals = sum_by_cluster(fit.moments.scores(0), clusters, fit.counted)
    factor = len(totals) / (len(totals) - 1)
    factor *= (fit.n_counted_rows - 1) / (fit.df_resid + fit.n_nested)
    return np.asarray(totals * np.sqrt(factor))


@dataclass(frozen=True)
class Clustered:
    """The sandwich, by entity or by `clusters`: CR2 by default, CR1 for clusters."""

    needs_rows: ClassVar[bool] = False
    correction: str | None = None
    clusters: Ints | None = None

    def estimate(self, fit: Regression) -> Inference:
        default = "CR2" if self.clusters is None else "CR1"
        correction = default if self.correction is None else self.correction
        one_of("correction", correction, ["CR0", "CR1", "CR2"])
        name = f"Clustered ({correction})"
        if correction == "CR2":
            if self.clusters is not None:
                raise OptionError(
                    "correction='CR2' is for clustering by entity. With clusters=, use 'CR1'."
                )
            assert isinstance(fit, SieveFit)
            totals = cr2_scores(fit.moments)
            cov = fit.sandwich(totals.T @ totals)
            return Student(cov, name, "t, Satterthwaite", (), Satterthwaite(fit))
        if correction == "CR1":
            totals = cr1_scores(fit, self.clusters)
        else:
            totals = sum_by_cluster(fit.moments.scores(0), self.clusters, fit.counted)
        dof = len(totals) - 1
        notes = () if self.clusters is None else (f"Clustered in {dof + 1:,} groups of entities.",)
        return Student(fit.sandwich(totals.T @ totals), name, f"t({dof})", notes, dof)


@dataclass(frozen=True)
class ClusteredWithoutLeverage(Clustered):
    """The sandwich for estimators whose factors or averages come from y itself."""

    correction: str | None = "CR1"

    def estimate(self, fit: Regression) -> Inference:
        if str(self.correction) not in {"CR0", "CR1"}:
            raise OptionError(
                f"correction={self.correction!r} is not available here; use 'CR1' or 'CR0'. "
                "CR2 needs an estimator that is linear in y, as only PanelIFE is."
            )
        return super().estimate(fit)


@dataclass(frozen=True)
class Jackknife:
    """Leave out each entity in turn, projection included."""

    needs_rows: ClassVar[bool] = False

    def estimate(self, fit: Regression) -> Inference:
        if fit.moments.regressor_leverage(0.5).max() > 1 - EXACT_FIT:
            raise IdentificationError(
                "The jackknife is undefined: without one of the entities, a coefficient "
                "cannot be estimated. Remove the regressor that varies for that entity "
                "alone, or use cov_type='clustered'."
            )
        shifts = sum_by_cluster(jackknife_shifts(fit.moments), None, fit.counted)
        dof = len(shifts) - 1
        cov = fit.sandwich(shifts.T @ shifts) * dof / len(shifts)
        return Student(cov, "Jackknife", f"t({dof})", (), dof)
