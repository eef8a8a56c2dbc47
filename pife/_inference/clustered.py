"""Covariances that allow any dependence within an entity or a group of entities.

Cameron, Gelbach and Miller's covariance.

Mend a covariance that is a difference, or a weighted sum, and so can be negative.

See "Covariances" in docs/formulas.md.
See "Dependence between entities" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pife._inference.clusters import sum_by_cluster
from pife._inference.conventional import row_scores
from pife._inference.cr2 import cr2_scores
from pife._inference.cr2_groups import GroupLeverage
from pife._inference.inference import Inference, Student
from pife._inference.satterthwaite import Satterthwaite
from pife._layout.base import Layout
from pife._messages import count, warn
from pife._options import one_of
from pife._panel_ife.estimator import PanelIFEFit
from pife._regression.least_squares import Regression, cross_products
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
    return n_units / (n_units - 1) * (fit.nobs_with_residuals - 1) / (fit.df_resid + fit.n_nested)


def cr1_scores(fit: Regression, clusters: Ints | None) -> Floats:
    """Return the clusters' scores (G, Q), scaled by the root of `cr1_factor`."""
    totals = sum_by_cluster(fit.moments.scores(0), clusters, fit.has_residuals)
    return np.asarray(totals * np.sqrt(cr1_factor(fit, len(totals))))


def warn_of_few_groups(fit: object, n_groups: int, method: str) -> None:
    """Point from a `method` with no allowance for leverage to what holds with few groups."""
    if n_groups >= _FEWEST_GROUPS:
        return
    better = "cov_type='jackknife'"
    if isinstance(fit, PanelIFEFit):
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
            totals = sum_by_cluster(fit.moments.scores(0), self.clusters, fit.has_residuals)
        if self.clusters is not None:
            warn_of_few_groups(fit, len(totals), correction)
        dof = len(totals) - 1
        return Student.of(fit.sandwich(totals.T @ totals), name, dof, *self._notes(totals))

    def _with_leverage(self, fit: Regression, name: str) -> Inference:
        assert isinstance(fit, PanelIFEFit)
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


@dataclass(frozen=True)
class TwoWay:
    """Any dependence within an entity or one of the `clusters`, and any within a period."""

    needs_rows: ClassVar[bool] = True
    correction: str = "CR1"
    clusters: Ints | None = None

    def estimate(self, fit: Regression) -> Inference:
        one_of("correction", self.correction, ["CR0", "CR1"])
        layout, scores = fit.in_memory[1], row_scores(fit)
        n_periods = int((layout.only(fit.has_residuals).rows_per_period > 0).sum())
        if n_periods < 2:
            raise OptionError("Two-way clustering needs many periods; use cov_type='clustered'.")
        by_unit = sum_by_cluster(fit.moments.scores(0), self.clusters, fit.has_residuals)
        by_period = np.array([layout.sum_by_period(score) for score in scores])
        by_both = scores if self.clusters is None else _sum_by_both(layout, scores, self.clusters)
        one_way = by_unit.T @ by_unit, cross_products(by_period)
        cov, notes = floored_sandwich(
            fit,
            one_way[0] + one_way[1] - cross_products(by_both),
            one_way,
            "The two-way covariance",
            "There may be too few periods or clusters for it: use cov_type='clustered'.",
        )
        n_fewer, units = min(len(by_unit), n_periods), "entities"
        if self.correction == "CR1":
            cov = cov * cr1_factor(fit, n_fewer)
        if self.clusters is not None:
            units = "groups of entities"
            warn_of_few_groups(fit, len(by_unit), "two-way clustering")
        notes = (f"Clustered in {len(by_unit):,} {units}, and in {n_periods:,} periods.", *notes)
        name = f"Two-way ({self.correction})"
        return Student.of(cov, name, n_fewer - 1, *notes)


def _sum_by_both(layout: Layout, scores: Floats, clusters: Ints) -> Floats:
    """Sum scores (Q, ...) over each cluster's rows in each period."""
    positions, entity, time = layout.cells(np.arange(layout.n_entities))
    cells = pd.factorize(clusters[entity].astype(np.int64) * layout.n_periods + time)[0]
    return np.array([np.bincount(cells, layout.flat(score)[positions]) for score in scores])


_ROUNDING = 1e-12


def floored_sandwich(
    fit: Regression, meat: Floats, one_way: Sequence[Floats], name: str, fix: str
) -> tuple[Floats, tuple[str, ...]]:
    """Return the sandwich with no negative eigenvalue, and a note if it had any.

    They are raised in orthonormal coordinates, where the regressors' units do not matter. Each
    positive variance is then restored, so that it is the one that others report. Flooring alone
    would leave a negative one tiny, so it becomes the largest that a `one_way` meat gives.
    """
    raw, (values, vectors) = fit.sandwich(meat), np.linalg.eigh(meat)
    least = _ROUNDING * np.abs(values).max()
    n_negative = int((values < -least).sum())
    if not n_negative:
        return raw, ()
    floored = fit.sandwich(vectors * np.maximum(values, least) @ vectors.T)
    negative = np.diag(raw) <= 0
    stand_ins = np.max([np.diag(fit.sandwich(other)) for other in one_way], axis=0)
    scale = np.sqrt(np.where(negative, stand_ins, np.diag(raw)) / np.diag(floored))
    fault = f"{name} had {count(n_negative, 'negative eigenvalue')}, now raised to zero."
    if negative.any():
        fault += (
            f" For {count(int(negative.sum()), 'coefficient')} the variance was negative, and a "
            "one-way variance stands in."
        )
    warn(f"{fault} Its standard errors are in doubt. {fix}", SpecificationWarning)
    return floored * np.outer(scale, scale), (fault,)
