"""Estimated factors and loadings, with their labels.

A loading function along some characteristics, with the others averaged out.

See "Factors" in docs/formulas.md. Shapes: N entities, n points, P stored columns of rank L.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pife._absorb.projection import Projection
from pife._formula.parse import Atom
from pife._formula.variables import Variable
from pife._messages import count, warn
from pife._panel_ife.fit import InMemoryFit
from pife._panel_ife.projected_pca import ProjectedDecomposition
from pife._regression.moments import leverage_scale
from pife._regression.principal_components import Decomposition
from pife._sample.new_data import characteristics_at
from pife._sample.specification import ModelSpec
from pife._sieve.basis import Basis
from pife._sieve.terms import CharacteristicValues
from pife._typing import Floats, FrameLike
from pife.exceptions import MissingValueWarning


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
            basis = self._basis_at({f: v.take(complete) for f, v in variables.items()})
            values[complete] = basis.times(self._parts.coefficients)
        if not complete.all():
            lacking = count(int((~complete).sum()), "point")
            warn(
                f"A characteristic is missing at {lacking}, so g is NaN there.", MissingValueWarning
            )
        return self._labelled(values, index)

    def _basis_at(self, characteristics: CharacteristicValues) -> Basis:
        return self._fit.absorber.effects.basis.at_other_entities(self._fit.sieve(characteristics))

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {share:.0%}" for name, share in self.share_explained.items())
        return f"{super().__repr__()}\nShare of the loadings explained: {shares}"


# The other characteristics are averaged over at most this many entities.
_MOST_AVERAGED = 50


def curve(factors: ProjectedFactors, column: int, points: Mapping[Atom, Variable]) -> Floats:
    """Return one factor's loading function at the points, (n,)."""
    return _averaged(factors, points, factors._parts.coefficients[:, [column]])[:, 0]


def curve_errors(factors: ProjectedFactors, column: int, points: Mapping[Atom, Variable]) -> Floats:
    """Return its HC2 standard errors (n,), for independent entities and the factors as known."""
    parts, basis = factors._parts, factors._fit.absorber.effects.basis
    across = Projection.of_cross_section(basis, parts.entity_weights)
    inv_chol, rest = across.periods.inv_chols[0], (parts.loadings - parts.explained)[:, column]
    scale = parts.entity_weights * rest * leverage_scale(across.leverage[:, 0])
    values, vectors = np.linalg.eigh(inv_chol.T @ basis.grams(scale[:, None] ** 2)[0] @ inv_chol)
    spread = inv_chol @ (vectors * np.sqrt(np.maximum(values, 0)))
    return np.asarray(np.linalg.norm(_averaged(factors, points, spread), axis=1))


def _averaged(
    factors: ProjectedFactors, points: Mapping[Atom, Variable], coefficients: Floats
) -> Floats:
    """Return the basis times coefficients (P, any), averaged over the other characteristics."""
    sample, n_entities = factors._spec.characteristics, len(factors._spec.entities)
    n_points, fixed = len(next(iter(points.values())).values), dict(points)

    def at(characteristics: Mapping[Atom, Variable]) -> Floats:
        return factors._basis_at(characteristics).times(coefficients)

    if len(fixed) == len(sample):
        return at(fixed)
    entities = np.linspace(0, n_entities - 1, min(n_entities, _MOST_AVERAGED)).astype(int)
    total = sum(
        at({term: v.take(np.full(n_points, i)) for term, v in sample.items()} | fixed)
        for i in entities
    )
    # For an additive basis this shift makes the average exactly that over all entities.
    first = {term: v.take(np.zeros(n_entities, dtype=int)) for term, v in fixed.items()}
    weights = np.full(n_entities, 1 / n_entities)
    weights[entities] -= 1 / len(entities)
    shift = factors._basis_at(sample | first).cross(weights[:, None]).T @ coefficients
    return np.asarray(total / len(entities) + shift)
