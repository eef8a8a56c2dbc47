"""Leverage corrections from per-entity moments: CR2, its degrees of freedom, the jackknife.

In the orthonormal coordinates of `Regression`, with A0, A1 and A2 an entity's plain,
half and full Gram matrices and s1 and s2 its scores, the eigenvalues w of A2 are the
entity's leverage in the regressors. Shapes: N entities, Q regressors, q contrasts.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pife._chunks import chunks
from pife._estimators.regression import Moments, Regression, grams, inverse_root, scores
from pife._sieve.projection import EXACT_FIT
from pife._typing import Floats

# The Taylor series of ((1 - w)^(-1/2) - 1) / w is exact to rounding below this w.
_SMALL_LEVERAGE = 1e-3
_SERIES = (35 / 128, 5 / 16, 3 / 8, 1 / 2)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each entity's matrix (N, Q, Q) by its vector (N, Q)."""
    return np.asarray(np.einsum("nqr,nr->nq", matrices, vectors))


def cr2_adjustment(full: Floats, vectors: Floats) -> Floats:
    """Return g(A2) v for each entity, where g(w) = ((1 - w)^(-1/2) - 1) / w."""
    adjusted = np.empty(vectors.shape)
    for entities in chunks(len(full), 4 * full[0].size):
        total = 63 / 256 * vectors[entities]
        for coefficient in _SERIES:
            total = times(full[entities], total) + coefficient * vectors[entities]
        adjusted[entities] = total
    large = np.einsum("nqq->n", full) > _SMALL_LEVERAGE
    leverage, directions = np.linalg.eigh(full[large])
    exact = leverage > 1 - EXACT_FIT
    root_gap = np.sqrt(np.where(exact, 1, 1 - leverage))
    # Where the gap is zero so is the residual, and the generalised inverse gives g = -1.
    g = np.where(exact, -1, 1 / (root_gap * (1 + root_gap)))
    along = times(directions.transpose(0, 2, 1), vectors[large])
    adjusted[large] = times(directions, g * along)
    return adjusted


def cr2_scores(moments: Moments) -> Floats:
    """Return the entities' scores with CR2's correction, s1 + A1 g(A2) s2, shape (N, Q)."""
    adjusted = cr2_adjustment(grams(moments.full), scores(moments.full))
    return scores(moments.half) + times(grams(moments.half), adjusted)


def jackknife_shifts(moments: Moments) -> Floats:
    """Return the change in the coefficients when each entity is left out, shape (N, Q)."""
    full = grams(moments.full)
    return -np.linalg.solve(np.eye(full.shape[1]) - full, scores(moments.full)[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Satterthwaite:
    """Degrees of freedom for CR2 under independent errors of equal variance.

    For contrast s, entity i's adjusted score is a_si' e_i, and O[s, t] is the N x N
    matrix a_si' (I - H)_ij a_tj. Matching the total variance of the contrasts'
    covariance to a Wishart gives Satterthwaite's number for one contrast and
    Pustejovsky and Tipton's HTZ for several.
    """

    fit: Regression

    def __call__(self, contrasts: Floats) -> float:
        targets = contrasts @ self.fit.root
        targets /= np.linalg.norm(targets, axis=1, keepdims=True)
        parts = [self._parts(target) for target in targets]
        size = len(parts)
        # The contrasts are first made uncorrelated, with unit expected variance.
        expected = [[self._diagonal(a, b).sum() for b in parts] for a in parts]
        mixing = inverse_root(np.array(expected))
        parts = list(np.tensordot(mixing.T, np.array(parts), 1))

        total, traces = 0.0, np.zeros(1)
        own_diagonal, own_overlap = np.zeros(1), np.zeros(1)
        for s, t in itertools.combinations_with_replacement(range(size), 2):
            left, right = parts[s], parts[t]
            diagonal = self._diagonal(left, right)
            loadings = left[:2]
            between = self.fit.between_entities(loadings, loadings if s == t else right[:2])
            repeats = 1 if s == t else 2
            if between is not None:
                matrix = -between - left[2] @ right[2].T
                np.fill_diagonal(matrix, diagonal)
                total += repeats * float(np.einsum("ij,ji->", matrix, matrix))
                traces = traces + matrix if s == t else traces
            else:
                # Off its diagonal O[s, t] is -m_s m_t', whose sums need no N x N matrix.
                cross, overlap = left[2].T @ right[2], np.einsum("nq,nq->n", left[2], right[2])
                total += repeats * (
                    np.trace(cross @ cross)
                    + np.sum(cross**2)
                    + diagonal @ diagonal
                    - overlap @ overlap
                )
                if s == t:
                    own_diagonal, own_overlap = own_diagonal + diagonal, own_overlap + overlap
        total += float(np.sum(traces**2) + np.sum(own_diagonal**2 - own_overlap**2))
        return float(size * (size + 1) / total)

    def _parts(self, target: Floats) -> Floats:
        """Return (4, N, Q): a_i's loadings c and d, m = X'a, and A0 c + A1 d."""
        moments = self.fit.moments
        plain, half, full = grams(moments.plain), grams(moments.half), grams(moments.full)
        c = np.broadcast_to(target, plain.shape[:2])
        half_c = times(half, c)
        d = cr2_adjustment(full, half_c)
        return np.array([c, d, half_c + times(full, d), times(plain, c) + times(half, d)])

    @staticmethod
    def _diagonal(left: Floats, right: Floats) -> Floats:
        """Return O_ii = a'(I - h)b - m_a'm_b, shape (N,)."""
        (c, d, m, _), (_, _, other_m, other_weighted) = left, right
        return np.asarray(
            np.einsum("nq,nq->n", c, other_weighted) + np.einsum("nq,nq->n", d - m, other_m)
        )
