"""A permutation test that the characteristics explain the loadings at all.

See "Tests" in docs/formulas.md.
"""

from dataclasses import replace

import numpy as np

from pife._covariance.inference import HypothesisTest
from pife._covariance.resampled import tail_share
from pife._estimators.projected.in_memory import ProjectedFit
from pife._estimators.regression import combine
from pife._known.absorber import Absorber
from pife._known.projection import Projection
from pife._options import MOST_DRAWS, generator, whole_number
from pife._sieve.basis import dense_basis
from pife._typing import Bools, Floats, Seed
from pife.exceptions import IdentificationError


def loadings_test(fit: ProjectedFit, reps: int, seed: Seed) -> HypothesisTest:
    """Shuffle the entities' paths of y - x'b among the characteristics."""
    whole_number("reps", reps, 1, most=MOST_DRAWS)
    heard, rng = fit.absorber.own.leaves_residuals, generator(seed)
    across = Projection.across(fit.absorber.known.basis, heard.astype(float))
    basis, root, paths = across.basis.take(heard), across.periods.roots[0], _paths(fit, heard)
    if across.rank < 2:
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
    """Return y - x'b less the effects and trends (N, T), centred and scaled to a length of one.

    Every entity's path first gets the same length. Otherwise a variance or a number of
    periods that depends on the characteristics would pass for loadings that do.
    """
    layout, paths = fit.absorber.layout, combine(fit.sample.data, fit.params)
    effects = replace(fit.absorber.known, basis=dense_basis(np.ones((layout.n_entities, 1))))
    Absorber.build(effects, layout).remove(paths)
    paths = layout.dense(paths)[entities]
    lengths = np.linalg.norm(paths, axis=1, keepdims=True)
    paths /= np.where(lengths > 1e-10 * lengths.max(), lengths, np.inf)
    paths -= paths.mean(axis=0)
    return np.asarray(paths / np.linalg.norm(paths))
