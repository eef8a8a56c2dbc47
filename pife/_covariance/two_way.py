"""Cameron, Gelbach and Miller's covariance.

See "Dependence between entities" in docs/formulas.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pife._covariance.clustered import cr1_factor, warn_of_few_groups
from pife._covariance.conventional import row_scores
from pife._covariance.flooring import floored_sandwich
from pife._covariance.inference import Inference, Student
from pife._covariance.units import sum_by_cluster
from pife._estimators.regression import Regression, cross_products
from pife._layout.base import Layout
from pife._options import one_of
from pife._typing import Floats, Ints
from pife.exceptions import OptionError


@dataclass(frozen=True)
class TwoWay:
    """Any dependence within an entity or one of the `clusters`, and any within a period."""

    needs_rows: ClassVar[bool] = True
    correction: str = "CR1"
    clusters: Ints | None = None

    def estimate(self, fit: Regression) -> Inference:
        one_of("correction", self.correction, ["CR0", "CR1"])
        layout, scores = fit.in_memory[1], row_scores(fit)
        n_periods = int((layout.only(fit.counted).rows_per_period > 0).sum())
        if n_periods < 2:
            raise OptionError("Two-way clustering needs many periods; use cov_type='clustered'.")
        by_unit = sum_by_cluster(fit.moments.scores(0), self.clusters, fit.counted)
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
