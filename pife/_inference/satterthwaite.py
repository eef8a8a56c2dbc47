"""Degrees of freedom for CR2, under independent errors of equal variance.

See "Degrees of freedom" in docs/formulas.md. Entity i's adjusted score for a contrast c is
a_i'e_i, with a_i = x_i c / sqrt(1 - h) + x_i d_i / (1 - h). For a test of q contrasts,
O_ij = a_i'(I - H)_ij a_j is q x q, and the degrees of freedom need the sum of its spread.
Shapes: N entities, Q regressors, and B tests of q contrasts each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pife._absorb.count_sketch import CountSketch
from pife._absorb.projection import EXACT_FIT
from pife._inference.cr2 import ROUNDING, cr2_adjustment
from pife._memory import chunks, require_memory
from pife._panel_ife.estimator import PanelIFEFit
from pife._regression.least_squares import inverse_cholesky
from pife._typing import Floats

# Operations that the exact sums may take: for all coefficients, and for one joint test.
_CHEAP, _CHEAP_JOINTLY = 2e9, 3e10
_FEW_ENTITIES, _MOST_ENTITIES = 200, 2000
_CHEAP_IN_REGRESSORS = 2e7
# Shares of the whole sum: what may be left out on the strength of a bound, or of an estimate,
# and that estimate's standard error.
_BOUNDED, _NEGLIGIBLE, _STANDARD_ERROR = 0.009, 0.004, 0.0015
_FEWEST_BUCKETS, _LARGEST_MATRIX = 16, 5000


@dataclass(frozen=True)
class Satterthwaite:
    """Satterthwaite's number for one contrast, and Pustejovsky and Tipton's HTZ for several.

    Both match the total variance of the contrasts' covariance to a Wishart's. They are exact
    where that is cheap, and otherwise within 1%.
    """

    fit: PanelIFEFit

    def each(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom of each of contrasts (B, Q) on its own."""
        fit, targets = self.fit, self._targets(contrasts)
        own, bounds = self._within_entities(targets)
        spread = np.einsum("nb,nb->b", own, own)
        df = own.sum(axis=0) ** 2 / spread
        left = np.flatnonzero((bounds.sum(axis=0) > _BOUNDED * spread) | self._is_small)
        for some in chunks(len(left), fit.n_entities * len(fit.params) // 16):
            tests = left[some]
            df[tests] = self._df(targets[tests, None], 2 * bounds[:, tests])
        return np.asarray(df)

    def joint(self, contrasts: Floats) -> float:
        """Return the degrees of freedom of a test of all of contrasts (q, Q)."""
        if len(contrasts) == 1:
            return float(self.each(contrasts)[0])
        targets = self._targets(contrasts)
        # The contrasts are first made uncorrelated.
        targets = inverse_cholesky(self._adjusted(targets[None]).own.sum(axis=0)[0]).T @ targets
        bounds = 2 * len(targets) * self._within_entities(targets)[1].sum(axis=1, keepdims=True)
        return float(self._df(targets[None], bounds)[0])

    @property
    def _is_small(self) -> bool:
        """Whether to sum the regressors' terms between entities, however little they add."""
        cost = self.fit.n_entities * max(len(self.fit.params), 4) ** 3
        return cost <= _CHEAP_IN_REGRESSORS or self._is_cheap(1)

    def _targets(self, contrasts: Floats) -> Floats:
        targets = contrasts @ self.fit.inv_chol
        return np.asarray(targets / np.linalg.norm(targets, axis=1, keepdims=True))

    def _is_cheap(self, size: int) -> bool:
        """Whether to sum the basis's terms over every pair of entities, for tests of a `size`."""
        n, per_pair = int(self.fit.has_residuals.sum()), self.fit.cost_per_pair
        if n > _MOST_ENTITIES or n * size > _LARGEST_MATRIX:
            return False
        if size > 1:
            return n <= _FEW_ENTITIES or (n * size) ** 2 * per_pair <= _CHEAP_JOINTLY
        return n <= _FEW_ENTITIES or n**2 * per_pair * len(self.fit.params) <= _CHEAP

    def _within_entities(self, targets: Floats) -> tuple[Floats, Floats]:
        """Return O_ii for targets (B, Q), and O_ii a_i'H_ii a_i from above; both (N, B).

        The sum of the second bounds that of O_ij^2 over all pairs of different entities.
        """
        moments = self.fit.moments
        own, scaled = moments.gather(lambda stack: stack.squares(targets)).transpose(1, 0, 2)
        gaps = np.maximum(1 - moments.gather(lambda stack: stack.traces), 1e-9)
        return own, own * np.maximum(scaled / gaps[:, None] - own, 0)

    def _adjusted(self, targets: Floats) -> _Adjusted:
        fit, flat = self.fit, targets.reshape(-1, targets.shape[2])
        tolerance = ROUNDING if self._is_small or self._is_cheap(targets.shape[1]) else 1e-3
        require_memory(
            4 * fit.n_entities * flat.size + 3 * flat.size**2 / len(targets),
            f"The degrees of freedom of {len(flat):,} contrasts",
            "Test fewer at once, or use correction='CR1'.",
        )
        d, m = np.zeros((2, fit.n_entities, *targets.shape))
        own = np.zeros((fit.n_entities, *targets.shape[:2], targets.shape[1]))
        for entities, stack in fit.moments.stacks():
            half = stack.times(1, flat)
            shift = cr2_adjustment(stack, half, tolerance)
            by_test = -1, *targets.shape
            d[entities] = shift.reshape(by_test)
            m[entities] = (half + stack.times(2, shift)).reshape(by_test)
            if targets.shape[1] == 1:
                own[entities, :, 0, 0] = stack.squares(flat)[:, 0]
            else:
                own[entities] = _products(stack.times(0, flat).reshape(by_test), targets[None])
            if stack.traces.max() > 1 - EXACT_FIT:
                # This is zero unless the regressors fit some of the entity's rows exactly.
                own[entities] += _products(stack.times(1, shift).reshape(by_test), targets[None])
                own[entities] += _products(d[entities] - m[entities], m[entities])
        return _Adjusted(targets, d, m, own)

    def _df(self, targets: Floats, bounds: Floats) -> Floats:
        """Return the degrees of freedom (B,) of targets (B, q, Q).

        Summed over the entities, `bounds` (N, B) exceed the spread between different entities.
        """
        fit, size = self.fit, targets.shape[1]
        parts = self._adjusted(targets)
        in_regressors = parts.between_in_regressors()
        totals = spread_of_blocks(parts.own).sum(axis=0) + in_regressors
        if self._is_cheap(size):
            singly = dict.fromkeys(range(len(targets)), CountSketch.singly(fit.has_residuals))
            totals += [terms.sum() for terms in self._in_basis(parts, singly)]
        else:
            tests = np.flatnonzero(bounds.sum(axis=0) - in_regressors > _BOUNDED * totals)
            totals += self._estimated_in_basis(parts, list(tests), totals, bounds)
        variance = np.einsum("nbss->b", parts.own) / size
        return np.asarray(size * (size + 1) * variance**2 / totals)

    def _estimated_in_basis(
        self, parts: _Adjusted, left: list[int], totals: Floats, bounds: Floats
    ) -> Floats:
        """Estimate what the basis adds to some tests' `totals`, with more bundles until precise."""
        fit, size = self.fit, parts.targets.shape[1]
        found, n_buckets = np.zeros(len(totals)), _FEWEST_BUCKETS
        while left:
            sketches = {
                j: CountSketch.by_weight(bounds[:, j], fit.has_residuals, n_buckets) for j in left
            }
            left = []
            for (test, sketch), terms in zip(
                sketches.items(), self._in_basis(parts, sketches), strict=True
            ):
                found[test], error = sketch.total(terms)
                if error > _STANDARD_ERROR * (totals[test] + found[test]):
                    left.append(test)
            n_buckets *= 2
            if 2 * n_buckets * size > _LARGEST_MATRIX:
                break
        if fit.has_residuals.sum() > _MOST_ENTITIES:
            # Published results leave these terms out, and stay as they are where that is close.
            found[np.abs(found) < _NEGLIGIBLE * totals] = 0
        return found

    def _in_basis(self, parts: _Adjusted, sketches: dict[int, CountSketch]) -> Iterator[Floats]:
        """Yield what the basis adds to the spread between each two bundles, for some tests."""
        tests = list(sketches)
        grams = self.fit.basis_hat_products(
            parts.targets[tests], parts.d[:, tests], list(sketches.values())
        )
        for (test, sketch), gram in zip(sketches.items(), grams, strict=True):
            m = sketch.sums(parts.m[:, test]).reshape(-1, parts.m.shape[3])
            in_regressors = (m @ m.T).reshape(gram.shape)
            gram += in_regressors
            added = spread_of_blocks(gram.transpose(0, 2, 1, 3))
            added -= spread_of_blocks(in_regressors.transpose(0, 2, 1, 3))
            np.fill_diagonal(added, 0)
            yield added


@dataclass(frozen=True)
class _Adjusted:
    """The `targets` c (B, q, Q); `d` and m = x'a (N, B, q, Q); and `own` O_ii (N, B, q, q)."""

    targets: Floats
    d: Floats
    m: Floats
    own: Floats

    def between_in_regressors(self) -> Floats:
        """Sum the spread of m_i m_j' over pairs of different entities, with no N x N matrix."""
        n_entities, n_tests, size, width = self.m.shape
        totals = -spread_of_blocks(_products(self.m, self.m)).sum(axis=0)
        for test in range(n_tests):
            m = self.m[:, test].reshape(n_entities, -1)
            gram = (m.T @ m).reshape(size, width, size, width)
            totals[test] += np.vdot(gram, gram) + np.einsum("satb,tasb->", gram, gram)
        return np.asarray(totals)


def _products(left: Floats, right: Floats) -> Floats:
    """Return the rows' inner products (n, B, q, q) for two arrays (n, B, q, Q)."""
    if left.shape[2] == 1:
        return np.asarray(np.einsum("nbsq,nbtq->nbst", left, right))
    return np.asarray(left @ right.swapaxes(2, 3))


def spread_of_blocks(blocks: Floats) -> Floats:
    """Return tr(O O) + tr(O)^2 for blocks O (..., q, q)."""
    if blocks.shape[-1] == 1:
        return np.asarray(2 * blocks[..., 0, 0] ** 2)
    return np.asarray(
        np.einsum("...st,...ts->...", blocks, blocks) + np.einsum("...ss->...", blocks) ** 2
    )
