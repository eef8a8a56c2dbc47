"""Repeat a PC-IFE fit on resampled entities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.principal.fit import Correction, PrincipalFit, fit_principal
from pife._estimators.principal.problem import PrincipalProblem
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# A draw's least SSR lies near one of the sample's best minima, or is found from pooled OLS.
_MOST_MINIMA = 5


@dataclass(frozen=True)
class Refit:
    """All that a draw needs. The number of factors stays that of the sample's fit.

    The sample's `counted` entities stand at `drawn_from` in the problem.
    """

    problem: PrincipalProblem
    names: list[str]
    n_factors: int
    correction: Correction | None
    starts: Floats
    estimate: Floats
    counted: Bools
    drawn_from: Ints

    @classmethod
    def of(
        cls,
        problem: PrincipalProblem,
        fit: PrincipalFit,
        names: list[str],
        correction: Correction | None,
        entities: Bools | None = None,
    ) -> Refit:
        """Start each draw from the fit's minima and from pooled least squares.

        The problem holds these `entities` of the sample; by default, all.
        """
        others = (end for end, _ in fit.search.minima[:_MOST_MINIMA] if end is not fit.search.best)
        slopes = [fit.search.best.slopes, *(end.slopes for end in others), 0 * fit.params]
        counted = np.ones(fit.n_entities, dtype=bool) if entities is None else entities.copy()
        counted[np.flatnonzero(counted)] = fit.counted
        return cls(
            problem=problem,
            names=names,
            n_factors=fit.factors.shape[1],
            correction=correction,
            starts=problem.params(np.array(slopes)),
            estimate=fit.params + fit.shift,
            counted=counted,
            drawn_from=np.flatnonzero(fit.counted),
        )

    def deviation(self, entities: Ints) -> Floats:
        failure = np.full(len(self.names), np.nan)
        try:
            problem = self.problem.part(self.drawn_from[entities])
            searched = problem.search(self.n_factors, self.starts)
            fit = fit_principal(problem, searched, self.names, self.correction)
        except IdentificationError:
            return failure
        return fit.params + fit.shift - self.estimate if fit.search.best.converged else failure
