"""The jackknife for means of imputed effects.

Each entity is left out in turn, treated or not, or each cluster of them. The other entities'
effects are computed again, and so is their mean m_(-j). For J entities or clusters,

    variance = (J - 1)/J sum_j (m_(-j) - the mean of the m_(-j))^2.

With free factors, everything is estimated again. Otherwise the precision K is held fixed, and no
refit is needed. Let s_j = y_j - Z_j theta_(-j) be an entity's residuals from the fit without it:

    s_j = (I - w_j Z_j A^-1 Z_j'P_j)^-1 r_j;    theta_(-j) = theta - w_j A^-1 Z_j'P_j s_j.

A weighted sum of effects is sum_i a_i'E_i r_i. With g = sum_i Z_i'E_i'a_i, leaving j out adds

    w_j g'A^-1 Z_j'P_j s_j - a_j'E_j s_j.

For a cluster, s_j comes from the fit without the whole cluster, and those terms are summed.

Shapes: N entities, T periods, k coefficients, J clusters, and m averages.
See "Intervals for imputed effects" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pife._counterfactual.design import Design
from pife._counterfactual.factors import FactorImputation
from pife._counterfactual.influence import directions
from pife._counterfactual.least_squares import Imputation
from pife._counterfactual.normal_equations import (
    SHARE_KEPT,
    Batch,
    apply_effect_operators,
    make_batches,
)
from pife._memory import chunks, require_memory
from pife._messages import count, warn
from pife._parallel import run_tasks
from pife._progress import progress_bar, steps
from pife._typing import Bools, Floats, Ints
from pife.exceptions import ConvergenceWarning, IdentificationError

_MOST_TASKS = 100


@dataclass(frozen=True)
class Jackknife(ABC):
    """The jackknife of a `fit`, over the `clusters` (N,), which are numbered from zero."""

    fit: Imputation
    clusters: Ints

    def variances(self, averages: Sequence[Bools]) -> Floats:
        """Return the variance of the mean effect over each set of treated rows (N, T), (m,)."""
        weights = self.fit.design.weights
        by_entity = np.column_stack([np.einsum("nt,nt->n", weights, rows) for rows in averages])
        with np.errstate(divide="ignore", invalid="ignore"):
            means = self._sums(averages) / (by_entity.sum(axis=0) - self._by_cluster(by_entity))
            return np.asarray((len(means) - 1) * np.var(means, axis=0))

    @abstractmethod
    def _sums(self, averages: Sequence[Bools]) -> Floats:
        """Return each weighted sum of effects without each cluster, (J, m)."""

    def _by_cluster(self, by_entity: Floats) -> Floats:
        return np.column_stack([np.bincount(self.clusters, column) for column in by_entity.T])

    @property
    def _members(self) -> list[Ints]:
        order = np.argsort(self.clusters, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.clusters))[:-1])


@dataclass(frozen=True)
class FixedPrecisionJackknife(Jackknife):
    """The closed form, which holds K fixed."""

    def variances_from_params(self, averages: Sequence[Bools]) -> Floats:
        """Return the variance that the error in theta adds to each mean, (m,).

        Each cluster is left out of the fit, and its treated rows stay in the mean.
        """
        design = self.fit.design
        with progress_bar("Counterfactual"):
            scores, _ = self._held_out
        changes = self._by_cluster(design.cross_by_entity(scores, directions(self.fit, averages)))
        changes /= [design.weights[rows].sum() for rows in averages]
        return np.asarray((len(changes) - 1) * np.var(changes, axis=0))

    def _sums(self, averages: Sequence[Bools]) -> Floats:
        fit, design = self.fit, self.fit.design
        with progress_bar("Counterfactual"):
            scores, own_effects = self._held_out
        weighted, own = design.weights * fit.effects, design.weights * own_effects
        totals = np.array([weighted[rows].sum() for rows in averages])
        changes = design.cross_by_entity(scores, directions(fit, averages))
        changes -= np.column_stack([np.einsum("nt,nt->n", own, rows) for rows in averages])
        return np.asarray(totals + self._by_cluster(changes))

    @cached_property
    def _held_out(self) -> tuple[Floats, Floats]:
        """w_j P_j s_j and E_j s_j for every entity, each (N, T)."""
        fit, design = self.fit, self.fit.design
        resid, scores = design.resid(fit.params), np.empty(design.weights.shape)
        is_by_entity = self.clusters.max() + 1 == len(self.clusters)
        if not is_by_entity:
            for entities in steps(self._members, "jackknife"):
                resid[entities] = design.resid(fit.params_without(entities), entities)
        for batch in steps(make_batches(design), "jackknife"):
            matrices, own = fit.precision.matrices(batch.patterns), resid[batch.entities]
            if is_by_entity:
                resid[batch.entities] = own = self._without_each(batch, matrices, own)
            scores[batch.entities] = batch.times(matrices, own[None])[0] * batch.weights[:, None]
        effects = apply_effect_operators(fit.treated_batches, fit.precision, resid[None])
        return scores, effects[0]

    def _without_each(self, batch: Batch, matrices: Floats, resid: Floats) -> Floats:
        """Turn the residuals r_j (n, T) of a batch into s_j, given its matrices P."""
        held_out = np.empty(resid.shape)
        for rows in chunks(len(resid), 2 * matrices[0].size):
            hat = _prediction_covariances(self.fit.design, self.fit.inverse, batch.entities[rows])
            hat = hat @ matrices[batch.pattern[rows]]
            hat *= (SHARE_KEPT - 1) * batch.weights[rows, None, None]
            np.einsum("ntt->nt", hat)[...] += 1
            held_out[rows] = np.linalg.solve(hat, resid[rows, :, None])[:, :, 0]
        return held_out


def _prediction_covariances(design: Design, inverse: Floats, entities: Ints) -> Floats:
    """Return Z_j A^-1 Z_j' for these entities, (n, T, T), given the `inverse` of A."""
    basis, exog = design.basis[entities], design.data.exog[:, entities].swapaxes(0, 1)
    size, (n, rank), n_periods = design.n_period_params, basis.shape, exog.shape[2]
    blocks = inverse[:size, :size].reshape(rank, n_periods, rank, n_periods).swapaxes(1, 2)
    outer = (basis[:, :, None] * basis[:, None, :]).reshape(n, -1)
    covariances = (outer @ blocks.reshape(rank**2, -1)).reshape(n, n_periods, n_periods)
    if exog.shape[1]:
        cross = (basis @ inverse[:size, size:].reshape(rank, -1)).reshape(n, n_periods, -1)
        half = (cross + exog.swapaxes(1, 2) @ inverse[size:, size:] / 2) @ exog
        covariances += half + half.swapaxes(1, 2)
    return np.asarray(covariances)


@dataclass(frozen=True)
class RefittingJackknife(Jackknife):
    """The jackknife for free factors, whose refits run in `n_jobs` processes."""

    fit: FactorImputation
    n_jobs: int | None

    def _sums(self, averages: Sequence[Bools]) -> Floats:
        design = self.fit.design
        weights = np.column_stack([(design.weights * rows)[design.treated] for rows in averages])
        return self._effects @ weights

    @cached_property
    def _effects(self) -> Floats:
        """The treated rows' effects without each cluster, with zeros in its own, (J, rows)."""
        members, treated = self._members, self.fit.design.treated
        require_memory(
            2 * len(members) * int(treated.sum()),
            "The jackknife with free factors",
            "Group the entities with clusters=, or leave out n_factors.",
        )
        parts = np.array_split(np.arange(len(members)), min(len(members), _MOST_TASKS))
        tasks = ((self.fit, [members[j] for j in part]) for part in parts)
        done = run_tasks(_refit, tasks, list(map(len, parts)), self.n_jobs, "Jackknife")
        effects, converged = zip(*(outcome for part in done for outcome in part), strict=True)
        if self.fit.converged and not all(converged):
            warn(
                f"{count(converged.count(False), 'refit')} of the jackknife did not converge. Each "
                "is counted where it stopped, so the standard errors are in doubt. Lower "
                "n_factors, or drop the entities with the fewest untreated rows.",
                ConvergenceWarning,
            )
        return np.array(effects)


def _refit(fit: FactorImputation, clusters: list[Ints]) -> list[tuple[Floats, bool]]:
    """Return the treated rows' effects without each cluster, and whether the search converged."""
    outcomes = []
    for entities in clusters:
        try:
            refit = fit.without(entities)
        except IdentificationError as error:
            raise IdentificationError(f"The jackknife cannot refit the model. {error}") from None
        # As in the closed form, a prediction that needs this cluster stays where it was.
        effects = np.where(refit.is_determined, refit.effects, fit.effects)
        effects[entities] = 0
        outcomes.append((effects[fit.design.treated], refit.converged))
    return outcomes
