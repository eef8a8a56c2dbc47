"""A permutation test that the characteristics explain the loadings at all."""

import numpy as np

from pife._covariance.inference import HypothesisTest
from pife._covariance.resampled import tail_share
from pife._estimators.principal.problem import Effects, combine
from pife._estimators.projected.fit import ProjectedFit
from pife._known.projection import Projection
from pife._options import MOST_DRAWS, generator, whole_number
from pife._typing import Bools, Floats, Seed
from pife.exceptions import IdentificationError


def loadings_test(fit: ProjectedFit, reps: int, seed: Seed) -> HypothesisTest:
    """Shuffle the entities' paths of y - x'b among the characteristics."""
    whole_number("reps", reps, 1, most=MOST_DRAWS)
    heard, rng = fit.absorber.weighted_entities, generator(seed)
    across = Projection.build(fit.projection.basis, heard[:, None].astype(float))
    basis, root, paths = across.basis.take(heard), across.periods.roots[0], _paths(fit, heard)
    if across.rank(1) < 2:
        raise IdentificationError(
            "The basis is a constant, so there is nothing to test. Raise n_basis."
        )

    def share_explained(rows: Floats) -> float:
        return float(np.sum((root.T @ basis.cross(rows)) ** 2))

    observed = share_explained(paths)
    draws = np.array([[share_explained(paths[rng.permutation(len(paths))])] for _ in range(reps)])
    # Shuffling within a category changes nothing, and rounding must not break such ties.
    pval = float(tail_share(draws, np.array([observed * (1 - 1e-10)]))[0])
    null = "The loadings are unrelated to the characteristics"
    return HypothesisTest("Permutation test", null, observed, pval, f"{reps:,} permutations")


def _paths(fit: ProjectedFit, entities: Bools) -> Floats:
    """Return y - x'b less the effects (N, T), centred and with a total sum of squares of one.

    Every entity's path first gets the same length. Otherwise a variance or a number of
    periods that depends on the characteristics would pass for loadings that do.
    """
    panel, effects = fit.panel, Effects(fit.has_entity_effects, time=True, center=False)
    (paths,) = effects.remove(combine(panel.data, fit.params)[None], panel.root_weights)
    paths = paths[entities]
    lengths = np.linalg.norm(paths, axis=1, keepdims=True)
    paths /= np.where(lengths > 1e-10 * lengths.max(), lengths, np.inf)
    paths -= paths.mean(axis=0)
    return np.asarray(paths / np.linalg.norm(paths))
