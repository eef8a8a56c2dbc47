"""The degrees of freedom of CR2 by entity, for a t test and for a Wald test.

For a contrast c, CR2's variance is sum_i (w_i'e_i)^2. The weights on entity i's residuals are
w_i = (I - H_ii)^(-1/2) X_i (X'X)^-1 c. Under independent errors of equal variance, Satterthwaite's
method matches the mean and variance of that sum to a chi-square's:

    O_ij = w_i'(I - H)_ij w_j,        df = (sum_i O_ii)^2 / sum_ij O_ij^2.

For a test of q contrasts each O_ij is q x q. Pustejovsky and Tipton's approximate Hotelling test,
which they call HTZ, scales the contrasts so that sum_i O_ii is the identity, and matches a Wishart
distribution instead:

    df = q (q + 1) / sum_ij [tr(O_ij O_ij) + tr(O_ij)^2].

`cr2` states the first in plain NumPy. Here no N x N matrix is formed unless N is small. With X the
orthonormal regressors, H = X X' + P + E, where P projects on the basis and E is what the entities'
own effects add. E drops out in a balanced panel. Otherwise it is ignored, so that with entity
effects the degrees of freedom are approximate, as CR2 by entity is. For i != j that leaves

    -O_ij = m_i m_j' + w_i'P_ij w_j,        where m_i = w_i'X_i.

The denominator is summed in three parts: the terms O_ii, the terms m_i m_j', and what the basis
adds to those. The first two need only each entity's moments. The third is summed over all pairs
where that is cheap. Otherwise it is left out if a bound puts it under 0.9% of the whole. If not,
it is estimated by a count sketch, which adds entities up in buckets with random signs, and aims at
a standard error of 0.15%.

In the notation of `cr2`, w_it = x_it'c / sqrt(1 - h_it) + x_it'd_i / (1 - h_it), with
d_i = psi(A_2) A_1 c. Shapes: N entities, Q regressors, and B tests of q contrasts each.
See "Degrees of freedom" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pife._absorb.count_sketch import CountSketch
from pife._absorb.projection import EXACT_FIT
from pife._inference.cr2 import ROUNDING, cr2_adjustment
from pife._memory import chunks, require_memory
from pife._regression.hat_matrix import WithHatMatrix
from pife._regression.least_squares import inverse_cholesky
from pife._typing import Floats

# The operations that the basis's exact terms may take: for all coefficients, and for a joint test.
_CHEAP, _CHEAP_JOINTLY = 2e9, 3e10
# Those terms are always exact up to the first number of entities, and never beyond the second.
_FEW_ENTITIES, _MOST_ENTITIES = 200, 2000
_CHEAP_IN_REGRESSORS = 2e7
# Shares of the denominator: what may be left out on the strength of a bound, what may be left out
# on the strength of an estimate, and the standard error that such an estimate must reach.
_BOUNDED, _NEGLIGIBLE, _STANDARD_ERROR = 0.009, 0.004, 0.0015
_FEWEST_BUCKETS, _LARGEST_MATRIX = 16, 5000


@dataclass(frozen=True)
class Satterthwaite:
    """The degrees of freedom of a fit's CR2 covariance, for any contrasts."""

    fit: WithHatMatrix

    def each(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom of each of contrasts (B, Q) on its own."""
        fit, c = self.fit, self._normalised(contrasts)
        diagonal, bounds = self._diagonal_and_bounds(c)
        denominator = np.einsum("nb,nb->b", diagonal, diagonal)
        df = diagonal.sum(axis=0) ** 2 / denominator
        needs_pairs = np.flatnonzero((bounds.sum(axis=0) > _BOUNDED * denominator) | self._is_small)
        for some in chunks(len(needs_pairs), fit.n_entities * len(fit.params) // 16):
            tests = needs_pairs[some]
            df[tests] = self._with_pairs(c[tests, None], 2 * bounds[:, tests])
        return np.asarray(df)

    def joint(self, contrasts: Floats) -> float:
        """Return the degrees of freedom of a test of all of contrasts (q, Q)."""
        if len(contrasts) == 1:
            return float(self.each(contrasts)[0])
        c = self._normalised(contrasts)
        c = inverse_cholesky(self._entity_terms(c[None]).diagonal.sum(axis=0)[0]).T @ c
        bounds = 2 * len(c) * self._diagonal_and_bounds(c)[1].sum(axis=1, keepdims=True)
        return float(self._with_pairs(c[None], bounds)[0])

    def _normalised(self, contrasts: Floats) -> Floats:
        """Restate contrasts for the orthonormal regressors, with unit length."""
        c = contrasts @ self.fit.inv_chol
        return np.asarray(c / np.linalg.norm(c, axis=1, keepdims=True))

    def _diagonal_and_bounds(self, c: Floats) -> tuple[Floats, Floats]:
        """Return O_ii for contrasts c (B, Q), and a bound on O_ii w_i'H_ii w_i; (N, B).

        Summed over the entities, those products are at least the sum of O_ij^2 over i != j. That
        is because the matrices of w_i'(I - H)_ij w_j and of w_i'H_ij w_j are positive semidefinite
        with opposite off-diagonal entries, so the trace of their product is not negative. The bound
        is strict if h_it is constant within entity, and approximate if not.
        """
        moments = self.fit.moments
        diagonal, scaled = moments.by_entity(lambda b: b.quadratic_forms(c)).transpose(1, 0, 2)
        rest = np.maximum(1 - moments.by_entity(lambda block: block.traces), 1e-9)
        return diagonal, diagonal * np.maximum(scaled / rest[:, None] - diagonal, 0)

    def _entity_terms(self, c: Floats) -> _EntityTerms:
        """Compute each entity's d_i, m_i and O_ii for the tests c (B, q, Q)."""
        fit, flat, by_test = self.fit, c.reshape(-1, c.shape[2]), (-1, *c.shape)
        tolerance = ROUNDING if self._is_small or self._can_sum_exactly(c.shape[1]) else 1e-3
        require_memory(
            4 * fit.n_entities * flat.size + 3 * flat.size**2 / len(c),
            f"The degrees of freedom of {len(flat):,} contrasts",
            "Test fewer at once, or use correction='CR1'.",
        )
        d, m = np.zeros((2, fit.n_entities, *c.shape))
        diagonal = np.zeros((fit.n_entities, *c.shape[:2], c.shape[1]))
        for entities, block in fit.moments.blocks():
            a1_c = block.times(1, flat)
            adjustment = cr2_adjustment(block, a1_c, tolerance)
            d[entities] = adjustment.reshape(by_test)
            m[entities] = (a1_c + block.times(2, adjustment)).reshape(by_test)
            # The correction undoes I - H_ii, so O_ii = c'A_0 c.
            if c.shape[1] == 1:
                diagonal[entities, :, 0, 0] = block.quadratic_forms(flat)[:, 0]
            else:
                diagonal[entities] = _products(block.times(0, flat).reshape(by_test), c[None])
            if block.traces.max() > 1 - EXACT_FIT:
                # The exception is where the regressors fit some of an entity's rows exactly.
                a1_d = block.times(1, adjustment).reshape(by_test)
                diagonal[entities] += _products(a1_d, c[None])
                diagonal[entities] += _products(d[entities] - m[entities], m[entities])
        return _EntityTerms(c, d, m, diagonal)

    def _with_pairs(self, c: Floats, bounds: Floats) -> Floats:
        """Return the degrees of freedom (B,) of the tests c (B, q, Q), with the terms i != j.

        Summed over the entities, `bounds` (N, B) is a bound on the sum of those terms.
        """
        size, terms = c.shape[1], self._entity_terms(c)
        from_regressors = terms.sum_over_pairs()
        denominators = wishart_variance(terms.diagonal).sum(axis=0) + from_regressors
        if self._can_sum_exactly(size):
            exact = dict.fromkeys(range(len(c)), CountSketch.exact(self.fit.has_residuals))
            denominators += [added.sum() for added in self._basis_terms(terms, exact)]
        else:
            tests = np.flatnonzero(bounds.sum(axis=0) - from_regressors > _BOUNDED * denominators)
            denominators += self._estimate_basis_terms(terms, list(tests), denominators, bounds)
        variance = np.einsum("nbss->b", terms.diagonal) / size
        return np.asarray(size * (size + 1) * variance**2 / denominators)

    def _basis_terms(
        self, terms: _EntityTerms, sketches: dict[int, CountSketch]
    ) -> Iterator[Floats]:
        """For each test that has a sketch, yield what the basis adds for every two buckets."""
        tests = list(sketches)
        in_basis = self.fit.hat_matrix.products(
            terms.c[tests], terms.d[:, tests], list(sketches.values())
        )
        for (test, sketch), o in zip(sketches.items(), in_basis, strict=True):
            m = sketch.sums(terms.m[:, test]).reshape(-1, terms.m.shape[3])
            in_regressors = (m @ m.T).reshape(o.shape)
            o += in_regressors
            added = wishart_variance(o.transpose(0, 2, 1, 3))
            added -= wishart_variance(in_regressors.transpose(0, 2, 1, 3))
            np.fill_diagonal(added, 0)
            yield added

    def _estimate_basis_terms(
        self, terms: _EntityTerms, tests: list[int], denominators: Floats, bounds: Floats
    ) -> Floats:
        """Estimate what the basis adds for some `tests`, doubling the buckets until precise."""
        among, size = self.fit.has_residuals, terms.c.shape[1]
        found, n_buckets = np.zeros(len(denominators)), _FEWEST_BUCKETS
        while tests:
            sketches = {j: CountSketch.by_weight(bounds[:, j], among, n_buckets) for j in tests}
            tests = []
            for (test, sketch), added in zip(
                sketches.items(), self._basis_terms(terms, sketches), strict=True
            ):
                found[test], error = sketch.total(added)
                if error > _STANDARD_ERROR * (denominators[test] + found[test]):
                    tests.append(test)
            n_buckets *= 2
            if 2 * n_buckets * size > _LARGEST_MATRIX:
                break
        if among.sum() > _MOST_ENTITIES:
            # Version 0.1.0 left these terms out here, and its numbers are kept if they are close.
            found[np.abs(found) < _NEGLIGIBLE * denominators] = 0
        return found

    @property
    def _is_small(self) -> bool:
        """Whether the terms m_i m_j' are cheap enough to sum however little they add."""
        cost = self.fit.n_entities * max(len(self.fit.params), 4) ** 3
        return cost <= _CHEAP_IN_REGRESSORS or self._can_sum_exactly(1)

    def _can_sum_exactly(self, size: int) -> bool:
        """Whether to sum the basis's terms over every pair of entities, for `size` contrasts."""
        n, per_pair = int(self.fit.has_residuals.sum()), self.fit.hat_matrix.cost_per_pair
        if n > _MOST_ENTITIES or n * size > _LARGEST_MATRIX:
            return False
        if size > 1:
            return n <= _FEW_ENTITIES or (n * size) ** 2 * per_pair <= _CHEAP_JOINTLY
        return n <= _FEW_ENTITIES or n**2 * per_pair * len(self.fit.params) <= _CHEAP


@dataclass(frozen=True)
class _EntityTerms:
    """The tests `c` (B, q, Q), each entity's `d` and `m` (N, B, q, Q), and its O_ii."""

    c: Floats
    d: Floats
    m: Floats
    diagonal: Floats

    def sum_over_pairs(self) -> Floats:
        """Sum the `wishart_variance` of m_i m_j' over all i != j, with no N x N matrix; (B,)."""
        n_entities, n_tests, size, width = self.m.shape
        totals = -wishart_variance(_products(self.m, self.m)).sum(axis=0)
        for test in range(n_tests):
            m = self.m[:, test].reshape(n_entities, -1)
            gram = (m.T @ m).reshape(size, width, size, width)
            totals[test] += np.vdot(gram, gram) + np.einsum("satb,tasb->", gram, gram)
        return np.asarray(totals)


def wishart_variance(o: Floats) -> Floats:
    """Return tr(O O) + tr(O)^2 for matrices O (..., q, q): their terms in HTZ's denominator."""
    if o.shape[-1] == 1:
        return np.asarray(2 * o[..., 0, 0] ** 2)
    return np.asarray(np.einsum("...st,...ts->...", o, o) + np.einsum("...ss->...", o) ** 2)


def _products(left: Floats, right: Floats) -> Floats:
    """Return the rows' inner products (n, B, q, q) for two arrays (n, B, q, Q)."""
    if left.shape[2] == 1:
        return np.asarray(np.einsum("nbsq,nbtq->nbst", left, right))
    return np.asarray(left @ right.swapaxes(2, 3))
