"""Count the absorbed parameters that are nested in the clusters, which CR1 leaves out of k.

CR1 multiplies by (n - 1)/(n - k) because fitting k parameters shrinks the residuals. A parameter
that belongs to a single cluster does not shrink that cluster's score X_g'e_g, since X is already
orthogonal to it. So, as in fixest and reghdfe, a set of effects is not counted if every one of
them lies within one cluster:

- the entities' effects, trends and loadings, if the clusters hold whole entities;
- the periods' effects and basis, if they hold whole periods;
- a term of ``loadings`` with a category, such as C(state), if they hold each state in each period.

See "Covariances" in docs/formulas.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pife._absorb.absorber import Absorber
from pife._formula.variables import Categorical
from pife._regression.regression import Regression
from pife._sample.clusters import Grouping
from pife._sample.sample import Sample
from pife._sieve.basis import Basis, build_basis
from pife._sieve.terms import Sieve
from pife._typing import Bools, Ints


@dataclass(frozen=True)
class WithBasis(Regression, ABC):
    """A fit in which each period has coefficients, on a `sieve` or on a constant alone."""

    sieve: Sieve | None

    @abstractmethod
    def rank_of_effects(self, part: Sieve | None, *, with_entity_slopes: bool) -> int:
        """Count the periods' parameters on `part` of the sieve, or with None on the whole basis.

        Only entities with residuals count. Their own parameters are added `with_entity_slopes`.
        """


def count_nested(fit: Regression, sample: Sample, groupings: Sequence[Grouping]) -> int:
    """Return the number of absorbed parameters that the clusters nest."""
    if len(groupings) == 2:
        # Two-way clustering by the periods still counts their parameters. Those shrink the scores
        # of the other grouping, which give most of the variance.
        groupings = [grouping for grouping in groupings if not grouping.is_periods]
    has_entities = any(grouping.holds_whole_entities for grouping in groupings)
    given = [g for g in groupings if g.of_entities is not None or not g.holds_whole_entities]
    if given and isinstance(fit, WithBasis):
        if any(_nests(g, np.zeros(fit.n_entities, dtype=int), fit) for g in given):
            return fit.rank_of_effects(None, with_entity_slopes=has_entities)
        if part := _nested_part(fit, sample, given):
            return fit.rank_of_effects(part, with_entity_slopes=has_entities)
    return fit.n_nested if has_entities else 0


def rank_in_memory(
    absorber: Absorber, basis: Basis | None, among: Bools, *, with_entity_slopes: bool
) -> int:
    """Return the rank of the `absorber` on the entities `among`, perhaps with a smaller `basis`."""
    effects = replace(absorber.effects, basis=basis or absorber.effects.basis)
    if not with_entity_slopes:
        effects = replace(effects, observed_factors=effects.observed_factors[:, :0])
    return Absorber.build(effects, absorber.layout.restricted_to(among)).rank


def basis_of(part: Sieve | None, sample: Sample) -> Basis | None:
    """Evaluate part of a sieve at the sample's entities."""
    return None if part is None else build_basis(part(sample.spec.characteristics))


def _nested_part(fit: WithBasis, sample: Sample, groupings: Sequence[Grouping]) -> Sieve | None:
    """Return the terms of the sieve that some grouping nests, if there are any."""
    if fit.sieve is None:
        return None
    nested = []
    for term in fit.sieve.terms:
        variables = (sample.spec.characteristics[part.atom] for part in term)
        codes = [v.values.ravel() for v in variables if isinstance(v, Categorical)]
        if codes:
            cells = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
            if any(_nests(grouping, cells, fit) for grouping in groupings):
                nested.append(term)
    return replace(fit.sieve, terms=tuple(nested), needs_constant=False) if nested else None


def _nests(grouping: Grouping, categories: Ints, fit: Regression) -> bool:
    """Whether the rows of each of the entities' `categories` (N,) in a period share a cluster."""
    if grouping.is_periods:
        return True
    if grouping.of_entities is not None:
        cells, clusters = categories[fit.has_residuals], grouping.of_entities[fit.has_residuals]
    else:
        layout, entities = fit.rows.layout, np.flatnonzero(fit.has_residuals)
        positions, entity, time = layout.cells(entities)
        cells = categories[entities][entity].astype(np.int64) * layout.n_periods + time
        clusters = grouping.codes_in(layout)[positions]
    cells = pd.factorize(cells)[0]
    one_of_each = np.empty(cells.max(initial=0) + 1, dtype=clusters.dtype)
    one_of_each[cells] = clusters
    return bool(np.array_equal(one_of_each[cells], clusters))
