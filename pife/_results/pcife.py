"""The results of Bai's principal-components estimator."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pife._estimates.factors import Factors
from pife._estimates.prediction import predict_principal
from pife._estimators.principal.decompose import decompose
from pife._estimators.principal.fit import Correction, PrincipalFit, PrincipalProblem
from pife._known.small_regressions import with_ones
from pife._messages import count
from pife._options import checked_keywords
from pife._panel.new_data import read_new_rows
from pife._panel.panel import Panel
from pife._results.base import Results
from pife._tables.layout import Figure
from pife._tables.summary import Description, name_effects
from pife._typing import Floats, FrameLike


@dataclass(frozen=True, eq=False, repr=False)
class PCIFEResults(Results):
    """What `PCIFE.fit` returns: `Results` with the factors and a record of the search.

    A bias correction moves the coefficients alone. The residuals, factors and
    predictions are those of least squares.
    """

    _sample: Panel
    _fit: PrincipalFit
    _problem: PrincipalProblem
    _choice: tuple[str, int] | None
    _correction: Correction | None

    @property
    def n_factors(self) -> int:
        """The number of factors, K."""
        return int(self._fit.factors.shape[1])

    @property
    def converged(self) -> bool:
        """Whether the search converged at the least sum of squares that it found."""
        return self._fit.search.best.converged

    @property
    def minima(self) -> pd.DataFrame:
        """The distinct local minima, least first: ``resid_ss``, ``starts`` and coefficients.

        ``starts`` counts the starts that ended there; those that did not converge are left out.
        """
        rows = [
            [end.ssr, reached, *params]
            for (end, reached), params in zip(
                self._fit.search.minima, self._fit.minima, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["resid_ss", "starts", *self._sample.names])

    @checked_keywords
    def factors(self, n_factors: int | None = None) -> Factors:
        """Return the estimated factors and loadings.

        Parameters
        ----------
        n_factors : int, optional
            Keep only this many of the fit's factors, the strongest first.

        Returns
        -------
        Factors
        """
        with self._room("factors()"):
            parts = decompose(self._sample, self._problem.effects, self._fit, n_factors)
        return Factors(self._sample.recipe, parts)

    @checked_keywords
    def predict(self, data: FrameLike = None) -> pd.Series:
        """Predict the dependent variable for the fitted entities and periods.

        Parameters
        ----------
        data : DataFrame, optional
            Rows to predict, which may be gaps in the sample. By default, the sample.

        Returns
        -------
        pandas.Series
            x'b plus the factors' part and the effects; NaN, with a warning, where the fit
            does not determine them. A new entity or period is refused.
        """
        if data is None:
            return self.fitted_values.rename("predictions")
        new = read_new_rows(self._sample.recipe, data)
        with self._room("predict()"):
            return new.to_series(predict_principal(self._problem, self._fit, new))

    def _removed(self) -> tuple[Floats, int]:
        effects = self._problem.effects
        return with_ones(self._fit.factors, effects.entity), self.n_factors + effects.time

    def _describe(self) -> Description:
        effects, correction = self._problem.effects, self._correction
        centred = effects.center and not effects.additive
        facts = {
            "Factors": f"{self.n_factors}, by {self._choice[0]}"
            if self._choice
            else Figure(self.n_factors),
            "Effects": "Grand mean" if centred else name_effects(effects.entity, effects.time),
            "Bias correction": ("Moon-Weidner" if correction.earlier else "Bai")
            if correction
            else "None",
            "Converged": "Yes" if self.converged else "No",
        }
        notes = [self._describe_search()] if self.n_factors else []
        if self._choice:
            criterion, cap = self._choice
            reached = ", and chose that cap" if cap == self.n_factors else ""
            notes.append(f"{criterion} was allowed at most {count(cap, 'factor')}{reached}.")
            if not self._sample.balanced:
                notes.append("Its penalty counts the rows, where a balanced panel has N times T.")
        if correction and correction.earlier:
            notes.append(f"Moon and Weidner's term uses {count(len(correction.earlier), 'lag')}.")
        return Description("PCIFE", facts, notes)

    def _describe_search(self) -> str:
        search = self._fit.search
        found = count(len(search.minima), "minimum", "minima")
        text = f"Search: {count(search.n_starts, 'start')} found {found}"
        if len(search.minima) > 1:
            text += f", and {search.minima[0][1]} reached the least (see .minima)"
        return text + (f"; {search.n_failed} did not converge." if search.n_failed else ".")
