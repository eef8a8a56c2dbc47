"""Means of the imputed effects over sets of treated rows, and the interval that each one gets.

The interval depends on G, the number of treated entities in the mean, or of treated clusters.

- If G is four or more, it is the jackknife's.
- If G is three or fewer, it comes from placebos. Two or three fall back on the jackknife if there
  are too few never-treated entities, or if there are clusters. A single cluster has no interval.

The jackknife's reference is t(min(G, U) - 1), the conservative choice in a comparison of two
samples. U is the number of untreated entities or clusters in a period: its harmonic mean over the
rows of the mean. Where weights or clusters are unequal, both are Kish's effective numbers,
(sum w)^2 / sum w^2. With a basis or regressors, U is at most that number for the standard
deviations sqrt(v_j) of `influence`. The degrees of freedom are never below one.

Shapes: N entities and T periods.
See "Intervals for imputed effects" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._counterfactual.factors import FactorImputation
from pife._counterfactual.influence import directions, variances_by_cluster
from pife._counterfactual.jackknife import FixedPrecisionJackknife, Jackknife, RefittingJackknife
from pife._counterfactual.least_squares import Imputation
from pife._counterfactual.placebos import PlaceboInference, Placebos
from pife._inference.inference import Inference, Student
from pife._typing import Bools, Floats, Ints

MOST_FOR_PLACEBOS = 3


@dataclass(frozen=True)
class AverageEffect:
    """One mean effect, with its inference and the positions of its treated `entities`."""

    estimate: float
    inference: Inference
    entities: Ints

    @property
    def n_treated(self) -> int:
        return len(self.entities)

    @property
    def has_interval(self) -> bool:
        """Whether its 95% interval is defined and finite."""
        return bool(np.isfinite(self.inference.margins(np.eye(1), 0.05)).all())


@dataclass(frozen=True)
class Averages:
    """The means of a `fit`'s effects. `clusters` (N,) numbers each entity's cluster from zero."""

    fit: Imputation
    clusters: Ints
    seed: int
    n_jobs: int | None

    def overall(self) -> AverageEffect:
        """Return the mean over all treated rows."""
        return self.over([self.fit.design.treated])[0]

    def by(self, labels: Floats | Ints, rows: Bools | None = None) -> dict[int, AverageEffect]:
        """Return the mean for each value of `labels` (N, T), in the treated rows or in `rows`."""
        rows = self.fit.design.treated if rows is None else rows
        values = np.unique(np.broadcast_to(labels, rows.shape)[rows]).astype(int).tolist()
        means = self.over([rows & (labels == value) for value in values])
        return dict(zip(values, means, strict=True))

    def over(self, averages: Sequence[Bools]) -> list[AverageEffect]:
        """Return the weighted mean over each set of treated rows (N, T)."""
        treated = [np.flatnonzero(rows.any(axis=1)) for rows in averages]
        inferences: dict[int, Inference] = {}
        few = [j for j, entities in enumerate(treated) if len(entities) <= MOST_FOR_PLACEBOS]
        if few and not self.has_groups:
            inferences = self._by_placebos({j: averages[j] for j in few})
        if others := [j for j in range(len(averages)) if j not in inferences]:
            rest = [averages[j] for j in others]
            variances, limits = self._jackknife.variances(rest), self._n_influential(rest)
            for j, variance, limit in zip(others, variances, limits, strict=True):
                inferences[j] = _student(variance, self._degrees_of_freedom(averages[j], limit))
        effects, weights = self.fit.effects, self.fit.design.weights
        return [
            AverageEffect(
                float(np.average(effects[rows], weights=weights[rows])), inferences[j], treated[j]
            )
            for j, rows in enumerate(averages)
        ]

    @property
    def has_groups(self) -> bool:
        """Whether any cluster has more than one entity."""
        return bool(self.clusters.max() + 1 < len(self.clusters))

    def _by_placebos(self, averages: Mapping[int, Bools]) -> dict[int, Inference]:
        """Return the inference for each of these means that has enough placebos."""
        found = zip(averages, self._placebos.draws(list(averages.values())), strict=True)
        draws = {j: of_mean for j, of_mean in found if of_mean is not None}
        variances, dfs = dict.fromkeys(draws, 0.0), dict.fromkeys(draws, 1.0)
        # With one treated entity and no regressors, its scale already measures the error in theta.
        if lacking := [j for j in draws if len(draws[j].shares) > 1 or len(self.fit.beta)]:
            rows = [averages[j] for j in lacking]
            added, limits = self._closed_form.variances_from_params(rows), self._n_influential(rows)
            for j, variance, limit in zip(lacking, added, limits, strict=True):
                variances[j] = variance
                dfs[j] = max(min(self._mean_n_untreated(averages[j]), limit) - 1, 1)
        return {j: PlaceboInference.of(draws[j], variances[j], dfs[j]) for j in draws}

    def _degrees_of_freedom(self, rows: Bools, n_influential: float) -> float:
        """Return min(G, U) - 1 for the mean over these rows; zero if either is a single cluster."""
        entity, time = np.nonzero(rows)
        weights = self.fit.design.weights[entity, time]
        # An entity's weight is the mean of its rows', so that G is a count if all are equal.
        of_clusters = np.bincount(self.clusters[entity], weights / np.bincount(entity)[entity])
        n_treated = of_clusters.sum() ** 2 / np.sum(of_clusters**2)
        n_untreated = self._mean_n_untreated(rows)
        if min(n_treated, n_untreated) < 1 + 1e-9:
            return 0
        return max(round(float(min(n_treated, n_untreated, n_influential)) - 1, 6), 1)

    def _mean_n_untreated(self, rows: Bools) -> float:
        """Return the harmonic mean over these rows of the effective number that are untreated."""
        in_period = self._n_untreated[np.nonzero(rows)[1]]
        return float(1 / np.average(1 / in_period, weights=self.fit.design.weights[rows]))

    def _n_influential(self, averages: Sequence[Bools]) -> Floats:
        """Return the effective number of clusters whose untreated rows inform each mean."""
        if self.fit.design.has_period_effects_alone:
            return np.full(len(averages), np.inf)
        variances = variances_by_cluster(self.fit, self.clusters, directions(self.fit, averages))
        return np.asarray(np.sqrt(variances).sum(axis=1) ** 2 / variances.sum(axis=1))

    @cached_property
    def _n_untreated(self) -> Floats:
        """The effective number of untreated clusters in each period, (T,)."""
        weights = self.fit.design.fit_weights
        if self.has_groups:
            weights = np.column_stack([np.bincount(self.clusters, column) for column in weights.T])
        return np.asarray(weights.sum(axis=0) ** 2 / np.maximum(np.sum(weights**2, axis=0), 1e-300))

    @cached_property
    def _jackknife(self) -> Jackknife:
        if isinstance(self.fit, FactorImputation):
            return RefittingJackknife(self.fit, self.clusters, self.n_jobs)
        return self._closed_form

    @cached_property
    def _closed_form(self) -> FixedPrecisionJackknife:
        """The jackknife that holds K fixed, and any free factors too."""
        return FixedPrecisionJackknife(self.fit, self.clusters)

    @cached_property
    def _placebos(self) -> Placebos:
        return Placebos(self.fit, self.seed)


def _student(variance: float, df: float) -> Student:
    """Return the jackknife's inference, which is undefined with no degree of freedom."""
    if df <= 0:
        return Student(np.array([[np.nan]]), "Jackknife", "None", notes=(), dof=np.nan)
    return Student(np.array([[variance]]), "Jackknife", f"t({round(df, 1):.10g})", notes=(), dof=df)
