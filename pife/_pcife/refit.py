"""Repeat a PC-IFE fit on resampled entities, or without some of them.

See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from pife._inference.bootstrap import Resample, WithResampling
from pife._inference.jackknife import LeaveOut, WithLeaveOut
from pife._pcife.linearisation import Correction, LinearisedFit, fit_at_minimum
from pife._pcife.problem import PCIFEProblem
from pife._pcife.subsamples import Core
from pife._regression.regression import Assumption
from pife._sample.sample import Sample
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# A draw's least SSR lies near one of the sample's best minima, or is found from pooled OLS.
_MOST_MINIMA = 5


@dataclass(frozen=True)
class PCIFEFit(LinearisedFit, WithLeaveOut, WithResampling):
    """The fit of the whole sample, with what is needed to `refit` it."""

    satisfies = Assumption.NORMAL_EQUATIONS | Assumption.REFITS

    refit: Refit

    def leave_out(self) -> AbstractContextManager[LeaveOut]:
        # The memory of a search is reserved already.
        return nullcontext(self.refit)

    @property
    def resample(self) -> Resample:
        # The draws are too many to repeat the whole search. Beside the sample's minima, they start
        # only from pooled least squares.
        return replace(self.refit, starts=self.refit.starts[: self.refit.n_minima + 1]).deviation


@dataclass(frozen=True)
class Refit:
    """All that a draw needs. The number of factors stays that of the sample's fit.

    The first `n_minima` of the `starts` are the sample's minima. The entities that `is_informative`
    marks stand at `drawn_from` in the problem.
    """

    problem: PCIFEProblem
    names: list[str]
    n_factors: int
    correction: Correction | None
    starts: Floats
    estimate: Floats
    n_minima: int
    is_informative: Bools
    drawn_from: Ints

    @classmethod
    def of(
        cls,
        core: Core,
        fit: LinearisedFit,
        sample: Sample,
        correction: Correction | None,
        starts: Floats,
    ) -> Refit:
        """Start each refit from the minima of the `fit` on the core, and from more `starts`."""
        others = (end for end, _ in fit.search.minima[:_MOST_MINIMA] if end is not fit.search.best)
        slopes = [fit.search.best.slopes, *(end.slopes for end in others)]
        has_residuals = core.entities.copy()
        has_residuals[core.entities] = fit.has_residuals
        return cls(
            problem=core.problem,
            names=sample.names,
            n_factors=fit.factors.shape[1],
            correction=correction,
            starts=np.vstack([core.problem.params(np.array(slopes)), starts]),
            estimate=fit.params + fit.shift,
            n_minima=len(slopes),
            is_informative=has_residuals,
            drawn_from=np.flatnonzero(fit.has_residuals),
        )

    def deviation(self, entities: Ints) -> Floats:
        deviation, converged = self._on(entities)
        return deviation if converged else np.full(len(self.names), np.nan)

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        return self._on(np.flatnonzero(~left_out[self.is_informative]))

    def _on(self, entities: Ints) -> tuple[Floats, bool]:
        failure = np.full(len(self.names), np.nan), False
        try:
            problem = self.problem.part(self.drawn_from[entities])
            # Repeats add no rank, so the factors can fit a draw of few entities exactly.
            if len(np.unique(entities)) <= self.n_factors + problem.absorber.effects.basis.rank:
                return failure
            searched = problem.search(self.n_factors, self.starts)
            fit = fit_at_minimum(problem, searched, self.names, self.correction)
        except IdentificationError:
            return failure
        return fit.params + fit.shift - self.estimate, fit.search.best.converged
