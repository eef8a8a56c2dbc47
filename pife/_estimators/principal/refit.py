"""Repeat a PC-IFE fit on resampled entities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._estimators.principal.fit import Correction, PrincipalFit, PrincipalProblem
from pife._typing import Floats, Ints
from pife.exceptions import IdentificationError

# A draw's least SSR lies near one of the sample's best minima, or is found from pooled OLS.
_MOST_MINIMA = 5


@dataclass(frozen=True)
class Refit:
    """All that a draw needs. The number of factors stays that of the sample's fit."""

    problem: PrincipalProblem
    names: list[str]
    n_factors: int
    correction: Correction | None
    starts: Floats
    estimate: Floats

    @classmethod
    def of(
        cls,
        problem: PrincipalProblem,
        fit: PrincipalFit,
        names: list[str],
        correction: Correction | None,
    ) -> Refit:
        """Start each draw from the fit's minima and from pooled least squares."""
        others = (end for end, _ in fit.search.minima[:_MOST_MINIMA] if end is not fit.search.best)
        slopes = [fit.search.best.slopes, *(end.slopes for end in others), 0 * fit.params]
        starts, n_factors = problem.params(np.array(slopes)), fit.factors.shape[1]
        return cls(problem, names, n_factors, correction, starts, fit.params + fit.shift)

    @property
    def n_entities(self) -> int:
        return len(self.problem.root_weights)

    def deviation(self, entities: Ints) -> Floats:
        failure = np.full(len(self.names), np.nan)
        try:
            problem = self.problem.resampled(entities, self.names)
            fit = problem.fit(self.n_factors, self.starts, self.names, self.correction)
        except IdentificationError:
            return failure
        return fit.params + fit.shift - self.estimate if fit.search.best.converged else failure
