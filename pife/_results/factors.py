"""`Factors` and `ProjectedFactors`: the estimated factors and loadings, with their labels.

See "Factors" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._messages import count, warn
from pife._options import whole_number
from pife._panel_ife.fit import InMemoryFit
from pife._panel_ife.projected_pca import ProjectedDecomposition
from pife._regression.principal_components import Decomposition
from pife._results.loading_function import LoadingFunction, basis_at
from pife._sample.new_data import characteristics_at
from pife._sample.specification import ModelSpec
from pife._typing import Floats, FrameLike
from pife.exceptions import MissingValueWarning, OptionError


@dataclass(frozen=True, eq=False, repr=False)
class Factors:
    """Factors F and loadings, as ``results.factors()`` returns them.

    The factors are named ``f1``, ``f2``, ... and scaled so that F'F / T is the identity.
    Each factor's entry of largest size is positive. Only their span is identified, so
    one factor alone need have no economic meaning.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> formula = "life ~ np.log(gdp) + EntityEffects + TimeEffects"
    >>> parts = pife.PCIFE.from_formula(formula, data, n_factors=1).fit().factors()
    >>> parts.loadings.loc[["Chile", "Japan"]].round(2)
               f1
    country
    Chile    2.53
    Japan   -0.10
    """

    _spec: ModelSpec
    _parts: Decomposition

    @property
    def n_factors(self) -> int:
        """The number of factors, K."""
        return int(self._parts.factors.shape[1])

    @property
    def factors(self) -> pd.DataFrame:
        """The factors, one row per period."""
        return self._labelled(self._parts.factors, self._spec.periods)

    @property
    def loadings(self) -> pd.DataFrame:
        """The loadings, one row per entity."""
        return self._labelled(self._parts.loadings, self._spec.entities)

    @property
    def eigenvalues(self) -> pd.Series:
        """The mean square that each principal component explains, unused ones included."""
        values = self._parts.eigenvalues
        numbers = pd.RangeIndex(1, len(values) + 1, name="component")
        return pd.Series(values, numbers, name="eigenvalue", copy=True)

    def __repr__(self) -> str:
        entities, periods = len(self._spec.entities), count(len(self._spec.periods), "period")
        return f"{count(self.n_factors, 'factor')} for {entities:,} entities over {periods}"

    def _labelled(self, values: Floats, index: pd.Index) -> pd.DataFrame:
        names = [f"f{k + 1}" for k in range(self.n_factors)]
        return pd.DataFrame(values, index.copy(), names, copy=True)


@dataclass(frozen=True, eq=False, repr=False)
class ProjectedFactors(Factors):
    """`Factors` whose loadings are split into g(z) and an idiosyncratic part.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> formula = "life ~ np.log(gdp) + EntityEffects + loadings(~ lat + lon)"
    >>> results = pife.PanelIFE.from_formula(formula, data).fit()
    >>> results.factors(1).loading_functions({"lat": [0, 50], "lon": [20, 10]}).round(2)
         f1
    0 -4.07
    1 -2.99
    """

    _parts: ProjectedDecomposition
    _fit: InMemoryFit

    @property
    def explained(self) -> pd.DataFrame:
        """The part of the loadings that the characteristics explain, g(z)."""
        return self._labelled(self._parts.explained, self._spec.entities)

    @property
    def idiosyncratic(self) -> pd.DataFrame:
        """The rest of the loadings, gamma."""
        return self.loadings - self.explained

    @property
    def share_explained(self) -> pd.Series:
        """For each factor, the R-squared of its loadings on the basis.

        It is not adjusted: a basis of rank L explains about (L - 1) / (N - 1) of noise.
        """
        loadings, weights = self.loadings, self._parts.entity_weights
        centred = loadings - np.average(loadings, axis=0, weights=weights)
        unexplained, total = (np.square(part).T @ weights for part in (self.idiosyncratic, centred))
        return pd.Series(1 - unexplained / total, loadings.columns, name="share_explained")

    def loading_functions(self, characteristics: FrameLike) -> pd.DataFrame:
        """Evaluate g(z) at any characteristics.

        Parameters
        ----------
        characteristics : DataFrame or dict
            One row per point, with the columns that the ``loadings`` term uses. For a
            term such as ``entity_mean(x)``, give a column of that very name.

        Returns
        -------
        pandas.DataFrame
            One column per factor. A value outside the fitted range counts as the nearest
            end of that range, with an `~pife.exceptions.ExtrapolationWarning`.
        """
        variables, complete, index = characteristics_at(self._spec, characteristics)
        values = np.full((len(index), self.n_factors), np.nan)
        if complete.any():
            basis = basis_at(self._fit, {atom: v.take(complete) for atom, v in variables.items()})
            values[complete] = basis.times(self._parts.coefficients)
        if not complete.all():
            lacking = count(int((~complete).sum()), "point")
            warn(
                f"A characteristic is missing at {lacking}, so g is NaN there. Fill it in, or "
                "leave those out.",
                MissingValueWarning,
            )
        return self._labelled(values, index)

    def _loading_function(self, factor: int) -> LoadingFunction:
        """Return g(z) for the plots, for one factor counted from one."""
        if whole_number("factor", factor, 1) > self.n_factors:
            raise OptionError(
                f"factor={factor} is beyond the {self.n_factors} in use. Raise n_factors."
            )
        return LoadingFunction(self._fit, self._parts, factor - 1)

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {share:.0%}" for name, share in self.share_explained.items())
        return f"{super().__repr__()}\nShare of the loadings explained: {shares}"
