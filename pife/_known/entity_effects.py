"""Entity effects jointly with the per-period projection.

With D the entity dummies, scaled to unit length, and M the projection off the
basis, the effects solve D'MD a = D'Mv. That matrix is singular: what the basis
explains of an effect cannot be told from the periods' coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pife._known.projection import Projection
from pife._typing import Floats
from pife.exceptions import IdentificationError

_MOST_ENTITIES_TO_FACTOR = 600
_NULL_EIGENVALUE = 1e-10


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide sums over rows that may be none, in which case the result is zero."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, 1))


@dataclass(frozen=True)
class EntityEffects:
    """Solves for entity effects beside a projection.

    `dummies` (N, T) is D, one row per entity. `inverse` (N, N) is the pseudo-inverse
    of D'MD, where N is small and the periods differ.
    """

    projection: Projection
    dummies: Floats
    inverse: Floats | None
    rank: int

    @classmethod
    def build(cls, projection: Projection, n_periods: int) -> EntityEffects:
        """Find how many parameters the effects add to the projection's."""
        n_entities = len(projection.root_weights)
        scale = np.broadcast_to(projection.root_weights, (n_entities, n_periods))
        lengths = np.linalg.norm(scale, axis=1, keepdims=True)
        dummies = ratio(scale, lengths)
        effects = cls(projection, dummies, None, n_entities - int(projection.periods.ranks[0]))
        if effects.commutes:
            return effects
        if n_entities > _MOST_ENTITIES_TO_FACTOR:
            return cls(projection, dummies, None, n_entities - effects._null_dimensions(lengths))
        overlap = projection.between_entities(dummies, dummies)
        values, vectors = np.linalg.eigh(np.eye(n_entities) - overlap)
        kept = values > _NULL_EIGENVALUE
        inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
        return cls(projection, dummies, inverse, int(kept.sum()))

    @property
    def commutes(self) -> bool:
        """Whether demeaning and projecting can be done one after the other."""
        return len(self.projection.periods.roots) == 1

    def remove(self, residuals: Floats) -> Floats:
        """Take the effects out of the projection's residuals (N, T), in place.

        Returns the effects (N,) in the units of the unweighted data.
        """
        effects = self._solve(self._sum(residuals), float(np.linalg.norm(residuals)))
        fit = self.dummies * effects[:, None]
        residuals -= self.projection.residuals(fit)
        return ratio(effects, self._sum(self.projection.root_weights))

    def _sum(self, values: Floats) -> Floats:
        return np.asarray((self.dummies * values).sum(axis=1))

    def _apply(self, effects: Floats) -> Floats:
        return self._sum(self.projection.residuals(self.dummies * effects[:, None]))

    def _solve(self, sums: Floats, size: float) -> Floats:
        """Solve to a tolerance set by the `size` of the data, as `sums` may be only rounding."""
        if self.inverse is not None:
            return self.inverse @ sums
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator((len(sums), len(sums)), matvec=self._apply, dtype=float)
        effects, failed = cg(operator, sums, rtol=0, atol=1e-12 * size, maxiter=5000)
        if failed:
            raise IdentificationError(
                "The entity effects did not converge: too few entities link some periods "
                "for a basis this large. Lower n_basis, or drop the thinnest periods."
            )
        return np.asarray(effects)

    def _null_dimensions(self, lengths: Floats) -> int:
        """Count the null directions of D'MD: those of the basis, and others by probing.

        The others come from groups of entities that share too few periods with the rest.
        A random vector has a part in every one, so the count does not depend on the draws.
        """
        expected = Projection.build(self.projection.basis, lengths)
        rng = np.random.default_rng(0)
        found = np.zeros((0, len(lengths)))
        while True:
            probe = np.where(lengths[:, 0] > 0, rng.standard_normal(len(lengths)), 0)
            null = expected.residuals(
                (probe - self._solve(self._apply(probe), len(probe) ** 0.5))[:, None]
            )[:, 0]
            for _ in range(2):
                null -= (found @ null) @ found
            if np.linalg.norm(null) < 1e-5:
                return expected.rank(1) + len(found)
            found = np.vstack([found, null / np.linalg.norm(null)])
