"""Repeat a PC-IFE fit on resampled entities for the bootstrap, or on fewer for the jackknife.

A refit repeats every step of `estimator`, except that it keeps the sample's number of factors.

See "Groups of entities" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pife._formula.coding import Column
from pife._pcife.bias import bias_correction
from pife._pcife.linearisation import BiasTerms, LinearisedFit, LinearisedModel
from pife._pcife.problem import PCIFEProblem
from pife._pcife.subsamples import Subsample
from pife._typing import Bools, Floats, Ints
from pife.exceptions import IdentificationError

# A refit starts from this many of the sample's lowest minima. Its own minimum lies near one of
# them, or is found from pooled least squares.
_MOST_MINIMA = 5


@dataclass(frozen=True)
class Refit:
    """What a worker process needs to fit the model again on other entities.

    Attributes
    ----------
    problem
        The problem on the subsample that the fit searched on.
    starts : (n, Q)
        The coefficients to start from. The first `n_minima` are the sample's minima, and the next
        is pooled least squares.
    estimate : (Q,)
        The sample's coefficients b, with any bias correction.
    is_informative : (N,)
        Which of the panel's entities have residuals. Only they are drawn or left out.
    positions
        The positions of those entities in the `problem`.
    """

    problem: PCIFEProblem
    columns: Sequence[Column]
    n_factors: int
    correction: BiasTerms | None
    starts: Floats
    estimate: Floats
    n_minima: int
    is_informative: Bools
    positions: Ints

    @classmethod
    def of(
        cls,
        subsample: Subsample,
        fit: LinearisedFit,
        columns: Sequence[Column],
        correction: BiasTerms | None,
        starts: Floats,
    ) -> Refit:
        """Prepare refits that start from the minima of the subsample's `fit`, and `starts`."""
        best, minima = fit.search.best, fit.search.minima[:_MOST_MINIMA]
        slopes = [best.slopes, *(minimum.slopes for minimum, _ in minima if minimum is not best)]
        has_residuals = subsample.is_included.copy()
        has_residuals[subsample.is_included] = fit.has_residuals
        return cls(
            problem=subsample.problem,
            columns=columns,
            n_factors=fit.factors.shape[1],
            correction=correction,
            starts=np.vstack([subsample.problem.params(np.array(slopes)), starts]),
            estimate=fit.corrected_params,
            n_minima=len(slopes),
            is_informative=has_residuals,
            positions=np.flatnonzero(fit.has_residuals),
        )

    def deviation(self, entities: Ints) -> Floats:
        """Return b* - b for a bootstrap draw; NaN if it is not identified or does not converge."""
        deviation, converged = self._refit(entities)
        return deviation if converged else np.full(len(self.columns), np.nan)

    def without(self, left_out: Bools) -> tuple[Floats, bool]:
        """Return the change in b without the entities `left_out` (N,), and whether it converged."""
        return self._refit(np.flatnonzero(~left_out[self.is_informative]))

    def _refit(self, entities: Ints) -> tuple[Floats, bool]:
        """Fit on `entities`, which are numbered among the informative ones and may repeat."""
        failure = np.full(len(self.columns), np.nan), False
        try:
            problem = self.problem.subsample(self.positions[entities])
            # Repeats add no rank, so the factors can fit a draw of few entities exactly.
            if len(np.unique(entities)) <= self.n_factors + problem.absorber.effects.basis.rank:
                return failure
            minimiser, search = problem.search(self.n_factors, self.starts)
            linearised = LinearisedModel.at_minimum(problem, minimiser, search, self.columns)
            fit = linearised.to_fit(bias_correction(linearised, self.correction))
        except IdentificationError:
            return failure
        return fit.corrected_params - self.estimate, search.best.converged
