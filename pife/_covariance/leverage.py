"""Leverage corrections from per-entity moments: CR2, its degrees of freedom, the jackknife.

In the orthonormal coordinates of `Regression`, with A0, A1 and A2 an entity's plain,
half and full Gram matrices and s1 and s2 its scores, the eigenvalues w of A2 are the
entity's leverage in the regressors. Shapes: N entities, Q regressors, q contrasts.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from pife._chunks import chunks
from pife._estimators.regression import Moments, Regression, grams, inverse_root, scores
from pife._known.projection import EXACT_FIT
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
        size = len(targets)
        if size > 1:
            # The contrasts are first made uncorrelated.
            parts = [self._parts(target) for target in targets]
            expected = [[a.diagonal(b).sum() for b in parts] for a in parts]
            targets = inverse_root(np.array(expected)).T @ targets
        parts = [self._parts(target) for target in targets]

        total, variance, traces = 0.0, 0.0, np.zeros(1)
        own_diagonal, own_overlap = np.zeros(1), np.zeros(1)
        for left, right in itertools.combinations_with_replacement(parts, 2):
            diagonal, own = left.diagonal(right), left is right
            between = self.fit.between_entities(left.loadings, right.loadings)
            repeats = 1 if own else 2
            variance += own * diagonal.sum() / size
            if between is not None:
                counted = self.fit.counted
                matrix = -between - left.m[counted] @ right.m[counted].T
                np.fill_diagonal(matrix, diagonal[counted])
                total += repeats * float(np.einsum("ij,ji->", matrix, matrix))
                traces = traces + matrix if own else traces
            else:
                # Off its diagonal O[s, t] is -m_s m_t', whose sums need no N x N matrix.
                cross, overlap = left.m.T @ right.m, np.einsum("nq,nq->n", left.m, right.m)
                off_diagonal = np.trace(cross @ cross) + np.sum(cross**2) - overlap @ overlap
                total += repeats * (off_diagonal + diagonal @ diagonal)
                if own:
                    own_diagonal, own_overlap = own_diagonal + diagonal, own_overlap + overlap
        total += float(np.sum(traces**2) + own_diagonal @ own_diagonal - own_overlap @ own_overlap)
        return float(size * (size + 1) * variance**2 / total)

    def _parts(self, target: Floats) -> _Parts:
        moments = self.fit.moments
        parts = np.empty((4, self.fit.n_entities, len(target)))
        for rows in chunks(len(moments.plain), 4 * moments.plain[0].size):
            plain, half, full = (
                grams(m[rows]) for m in (moments.plain, moments.half, moments.full)
            )
            half_c = np.einsum("nqr,r->nq", half, target)
            d = cr2_adjustment(full, half_c)
            parts[0, rows], parts[1, rows], parts[2, rows] = target, d, half_c + times(full, d)
            parts[3, rows] = np.einsum("nqr,r->nq", plain, target) + times(half, d)
        return _Parts(parts[:2], parts[2], parts[3])


@dataclass(frozen=True)
class _Parts:
    """One contrast's a_i: its `loadings` c and d (2, N, Q), m = X'a, and `weighted` A0 c + A1 d."""

    loadings: Floats
    m: Floats
    weighted: Floats

    def diagonal(self, other: _Parts) -> Floats:
        """Return O_ii = a'(I - h)b - m_a'm_b, shape (N,)."""
        c, d = self.loadings
        return np.asarray(other.weighted @ c[0] + np.einsum("nq,nq->n", d - self.m, other.m))
