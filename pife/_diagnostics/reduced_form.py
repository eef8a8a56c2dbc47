"""One regression on the instruments with its tests, and the inversion of Anderson and Rubin's.

Shapes: k instruments, which are orthonormal and net of the exogenous regressors.
See "Instruments" in docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from pife._inference.flooring import Floored
from pife._inference.inference import HypothesisTest, Inference, wald_statistic
from pife._messages import count
from pife._typing import Floats
from pife.exceptions import IdentificationError

# A sum of squares, or a variance, below this share of the largest is rounding error.
_EXACT_FIT, _NO_VARIANCE = 1e-20, 1e-10


@dataclass(frozen=True)
class Reduced:
    """A regression on Z: the instruments' `params` (k,), and the `inference` that ends in them."""

    params: Floats
    inference: Inference
    resid_ss: float

    @property
    def contrasts(self) -> Floats:
        """The rows (k, any) that select the instruments' coefficients."""
        return np.eye(len(self.inference.cov))[-len(self.params) :]

    @property
    def cov(self) -> Floats:
        return self.inference.cov[-len(self.params) :, -len(self.params) :]

    @property
    def is_exact(self) -> bool:
        """Whether the instruments fit exactly, as they do under full compliance."""
        return bool(self.resid_ss <= _EXACT_FIT * (self.params @ self.params))

    @property
    def wald(self) -> float:
        if self.is_exact:
            return np.inf
        tested = self._directions_with_variance()
        return wald_statistic(tested @ self.params, tested @ self.cov @ tested.T)

    @property
    def effective_f(self) -> float:
        return np.inf if self.is_exact else float(self.params @ self.params / np.trace(self.cov))

    @property
    def critical_value(self) -> float:
        """The effective F that rejects, at 5%, a bias of over a tenth of the worst case."""
        values = np.linalg.eigvalsh(self.cov)
        values = np.ones(1) if self.is_exact else values / values[-1]
        df = 21 * values.sum() ** 2 / (values @ values + 20 * values.sum())
        return float(special.chndtrix(0.95, df, 10 * df) / df)

    def test(self, null: str) -> HypothesisTest:
        """Test that all of the instruments' coefficients are zero."""
        if self.is_exact:
            return HypothesisTest("Wald test", null, np.inf, 0.0, "None", len(self.params))
        tested = self._directions_with_variance()
        too_few = IdentificationError(
            f"Too few entities or clusters carry the {count(len(self.params), 'instrument')} to "
            "test them jointly. Use fewer instruments, or finer clusters."
        )
        try:
            test = self.inference.joint_test(tested @ self.contrasts, tested @ self.params, null)
        except IdentificationError:
            raise too_few from None
        if len(tested) > 1 and test.df_denom is not None and test.df_denom < 1:
            raise too_few
        return test

    def critical_wald(self, alpha: float) -> float:
        """Return the value of W at which `test` has the p-value alpha."""
        # The statistic is a fixed multiple of W, which any other coefficients reveal.
        other = replace(
            self, params=self._directions_with_variance()[-1] * np.trace(self.cov) ** 0.5
        )
        test = other.test("")
        assert test.df is not None
        if test.df_denom is None:
            return float(special.chdtri(test.df, alpha))
        return float(special.fdtri(test.df, test.df_denom, 1 - alpha) * other.wald / test.stat)

    def _directions_with_variance(self) -> Floats:
        """Return orthonormal rows that span the covariance.

        A design can fix some combination of the coefficients exactly, as when an instrument for
        one period has no bearing on a regressor for another. That combination is not tested.
        """
        refuse_indefinite(self.inference)
        values, vectors = np.linalg.eigh(self.cov)
        return np.asarray(vectors.T[values > _NO_VARIANCE * values[-1]])


def refuse_indefinite(inference: Inference) -> None:
    """Refuse a covariance whose negative eigenvalues were raised, as its inverse is then huge."""
    if isinstance(inference, Floored):
        raise _indefinite(inference)


def _indefinite(inference: Inference) -> IdentificationError:
    return IdentificationError(
        f"The instruments cannot be tested under the covariance {inference.name!r}, which is not "
        "positive definite for them. Cluster by one grouping of whole entities."
    )


def values_not_rejected(
    at_zero: Reduced, at_minus_one: Reduced, first: Reduced, scale: float, alpha: float
) -> list[tuple[float, float]]:
    """Return the t at which the instruments do not explain e - t s w, as intervals.

    The regressions are those of e, of e + s w and of w, and s is the `scale`. At t the coefficients
    are d - t pi, and their covariance V(t) is quadratic in t. With c the critical value of W, the
    test does not reject where M(t) = c V(t) - (d - t pi)(d - t pi)' is positive semidefinite. So
    the ends of the intervals solve det M(t) = 0.
    """
    for reduced in (at_zero, at_minus_one, first):
        refuse_indefinite(reduced.inference)
    unit = np.trace(at_zero.cov)
    d, pi = at_zero.params / unit**0.5, first.params * scale / unit**0.5
    v0, v2 = at_zero.cov / unit, first.cov * scale**2 / unit
    v1, c = v0 + v2 - at_minus_one.cov / unit, at_zero.critical_wald(alpha)

    def variance(t: float) -> Floats:
        return np.asarray(v0 + t * v1 + t**2 * v2)

    for t in _midpoints(_real_roots(v0, v1, v2)):
        if np.linalg.eigvalsh(variance(t))[0] < -_NO_VARIANCE * (1 + t**2):
            raise _indefinite(at_zero.inference)
    ends = _real_roots(
        c * v0 - np.outer(d, d),
        c * v1 + np.outer(d, pi) + np.outer(pi, d),
        c * v2 - np.outer(pi, pi),
    )
    # One point of each stretch between two ends says whether the whole stretch is in the set.
    pieces: list[tuple[float, float]] = []
    for t, (low, high) in zip(_midpoints(ends), pairwise([-np.inf, *ends, np.inf]), strict=True):
        gap = d - t * pi
        if gap @ np.linalg.pinv(variance(t), _NO_VARIANCE, hermitian=True) @ gap <= c:
            pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] == low else low, high))
    return pieces


def _real_roots(m0: Floats, m1: Floats, m2: Floats) -> Floats:
    """Return the real t, in order, at which M0 + t M1 + t^2 M2 is singular."""
    from scipy.linalg import eigvals

    zero, one = np.zeros(m0.shape), np.eye(len(m0))
    roots = eigvals(np.block([[zero, one], [-m0, -m1]]), np.block([[one, zero], [zero, m2]]))
    # A root at infinity may come out as a huge number.
    roots = roots[np.abs(roots) < 1e10]
    return np.unique(roots.real[np.abs(roots.imag) <= 1e-8 * np.abs(roots)])


def _midpoints(ends: Floats) -> list[float]:
    """Return a point in each of the stretches into which the `ends` cut the line."""
    reach = 1 + 2 * np.abs(ends).max(initial=0)
    return [(low + high) / 2 for low, high in pairwise([-reach, *ends, reach])]
