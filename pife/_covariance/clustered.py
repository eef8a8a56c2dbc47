"""Covariances that allow any dependence within an entity or a group of entities.

See "Covariances" in docs/formulas.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pife._covariance.group_leverage import GroupLeverage
from pife._covariance.inference import Inference, Student
from pife._covariance.leverage import cr2_scores
from pife._covariance.satterthwaite import Satterthwaite
from pife._covariance.units import sum_by_cluster
from pife._estimators.projected.fit import SieveFit
from pife._estimators.regression import Regression
from pife._messages import warn
from pife._options import one_of
from pife._typing import Floats, Ints
from pife.exceptions import OptionError, SpecificationWarning

_FEWEST_GROUPS = 30


def read_correction(given: str | None, clusters: Ints | None, choices: list[str]) -> str:
    """Return the correction; by default CR2 for entities, and CR1 for clusters."""
    default = "CR2" if clusters is None else "CR1"
    return one_of("correction", default if given is None else given, choices)


def cr1_factor(fit: Regression, n_units: int) -> float:
    """Return G/(G-1) (n-1)/(n-k).

    As in Stata's reghdfe, k leaves out the parameters that belong to single entities.
    """
    return n_units / (n_units - 1) * (fit.n_counted_rows - 1) / (fit.df_resid + fit.n_nested)


def cr1_scores(fit: Regression, clusters: Ints | None) -> Floats:
    """Return the clusters' scores (G, Q), scaled by the root of `cr1_factor`."""
    totals = sum_by_cluster(fit.moments.scores(0), clusters, fit.counted)
    return np.asarray(totals * np.sqrt(cr1_factor(fit, len(totals))))


def warn_of_few_groups(fit: object, n_groups: int, method: str) -> None:
    """Point from a `method` with no allowance for leverage to what holds with few groups."""
    if n_groups >= _FEWEST_GROUPS:
        return
    better = "cov_type='jackknife'"
    if isinstance(fit, SieveFit):
        better = (
            f"correction='CR2', {better}, or cov_type='bootstrap' with interval='studentized' "
            "and correction='CR2'"
        )
    warn(
        f"With only {n_groups} clusters, {method} gives standard errors that are often too "
        f"small. Cluster by them alone, with {better}.",
        SpecificationWarning,
    )


@dataclass(frozen=True)
class Clustered:
    """The sandwich, by entity or by `clusters`: CR2 by default, CR1 for clusters."""

    needs_rows: ClassVar[bool] = False
    correction: str | None = None
    clusters: Ints | None = None

    def estimate(self, fit: Regression) -> Inference:
        correction = read_correction(self.correction, self.clusters, ["CR0", "CR1", "CR2"])
        name = f"Clustered ({correction})"
        if correction == "CR2":
            return self._with_leverage(fit, name)
        if correction == "CR1":
            totals = cr1_scores(fit, self.clusters)
        else:
            totals = sum_by_cluster(fit.moments.scores(0), self.clusters, fit.counted)
        if self.clusters is not None:
            warn_of_few_groups(fit, len(totals), correction)
        dof = len(totals) - 1
        return Student.of(fit.sandwich(totals.T @ totals), name, dof, *self._notes(totals))

    def _with_leverage(self, fit: Regression, name: str) -> Inference:
        assert isinstance(fit, SieveFit)
        dof: Satterthwaite | GroupLeverage
        if self.clusters is None:
            dof = Satterthwaite(fit)
            totals = cr2_scores(fit.moments)
        else:
            dof = GroupLeverage.of(fit, self.clusters)
            totals = dof.scores
        cov = fit.sandwich(totals.T @ totals)
        return Student.of(cov, name, dof, *self._notes(totals))

    def _notes(self, totals: Floats) -> tuple[str, ...]:
        if self.clusters is None:
            return ()
        return (f"Clustered in {len(totals):,} groups of entities.",)


@dataclass(frozen=True)
class ClusteredWithoutLeverage(Clustered):
    """The sandwich for estimators whose factors or averages come from y itself."""

    correction: str | None = "CR1"

    def estimate(self, fit: Regression) -> Inference:
        if str(self.correction) not in {"CR0", "CR1"}:
            raise OptionError(
                f"correction={self.correction!r} is not available here; use 'CR1' or 'CR0', or "
                "cov_type='jackknife'. CR2 needs an estimator that is linear in y, and only "
                "PanelIFE offers it. For two-way fixed effects with CR2, fit PanelIFE with "
                "EntityEffects, any numeric characteristic and n_basis=1."
            )
        return super().estimate(fit)
