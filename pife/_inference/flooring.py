"""Covariances that can have negative eigenvalues, as the two-way one and Conley's can.

The matrix that is reported has them raised to zero, so it is singular, and gives some combinations
of the coefficients almost no variance. Intervals and tests therefore do not simply read it:

- A coefficient, or any single combination, keeps its variance under the raw matrix, which is the
  one that other packages report. If that is negative, the largest one-way variance stands in.
- A joint test is refused, unless its restrictions hardly depend on the negative directions.

Shapes: Q coefficients and q combinations, given as the rows of `contrasts` (q, Q).
See "Dependence between entities" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pife._inference.inference import HypothesisTest, Student, chi2_or_f_test
from pife._messages import count, listing, warn
from pife._regression.regression import Regression
from pife._typing import Floats
from pife.exceptions import IdentificationError, SpecificationWarning

# An eigenvalue this small beside the largest is rounding error, and not a negative variance.
_ROUNDING = 1e-12
# A joint test stands if the negative directions move no variance that it uses by over this share.
_MOST_CHANGE = 0.25


@dataclass(frozen=True)
class Floored(Student):
    """The inference of a covariance whose negative eigenvalues were raised to zero in `cov`.

    Attributes
    ----------
    raw : (Q, Q)
        The covariance before that.
    one_way : (any, Q, Q)
        The covariances that cannot be negative, and stand in for it.
    filled : (Q, Q)
        The covariance with one-way variances in place of its negative eigenvalues.
    fix
        What the user can do about them.
    """

    raw: Floats
    one_way: Floats
    filled: Floats
    fix: str

    def std_errors(self, contrasts: Floats) -> Floats:
        return np.sqrt(_variances(contrasts, self.raw, self.one_way))

    def joint_test(self, contrasts: Floats, distance: Floats, null: str) -> HypothesisTest:
        if len(contrasts) > 1:
            self.require_unaffected(contrasts)
            return super().joint_test(contrasts, distance, null)
        assert isinstance(self.dof, float | int)
        wald = (distance / self.std_errors(contrasts)).item() ** 2
        return chi2_or_f_test("Wald test", null, wald, 1, self.dof)

    def require_unaffected(self, contrasts: Floats) -> None:
        """Refuse a joint test that depends on what stands in for the negative eigenvalues."""
        if len(contrasts) < 2:
            return
        scaled = contrasts / self.std_errors(contrasts)[:, None]
        allowed = _MOST_CHANGE * scaled @ self.cov @ scaled.T
        for other in (self.raw, self.filled):
            change = scaled @ (other - self.cov) @ scaled.T
            if np.linalg.eigvalsh([allowed - change, allowed + change]).min() < 0:
                raise IdentificationError(
                    f"These {len(contrasts)} restrictions cannot be tested jointly: the covariance "
                    f"{self.name!r} had negative eigenvalues that bear on them, and the test would "
                    f"reject far too often. {self.fix} Or test one restriction at a time."
                )


@dataclass(frozen=True)
class IndefiniteMeat:
    """A `meat` (Q, Q) that may have negative eigenvalues, and `one_way` meats that have none.

    A warning about them calls the covariance by its `title`, and ends in the `fix`.
    """

    meat: Floats
    one_way: Sequence[Floats]
    title: str
    fix: str

    def inference(
        self, fit: Regression, names: Sequence[str], name: str, dof: int, *notes: str
    ) -> Student:
        """Return the inference of the meat's sandwich, and warn if it has negative eigenvalues.

        Those are raised to zero for the orthonormal regressors, so that the units of x do not
        matter. The result is then rescaled so that each coefficient has its own variance.
        """
        plain = Student.of(fit.sandwich(self.meat), name, dof, *notes)
        raw, (values, vectors) = plain.cov, np.linalg.eigh(self.meat)
        least = _ROUNDING * np.abs(values).max()
        is_negative = values < -least
        if not is_negative.any():
            return plain

        def with_eigenvalues(others: Floats) -> Floats:
            return fit.sandwich(vectors * others @ vectors.T)

        floored = with_eigenvalues(np.maximum(values, least))
        one_way = np.array([fit.sandwich(meat) for meat in self.one_way])
        scale = np.sqrt(_variances(np.eye(len(raw)), raw, one_way) / np.diag(floored))
        n_negative = count(int(is_negative.sum()), "negative eigenvalue")
        fault = f"{self.title} had {n_negative}, now raised to zero."
        if (lacks_variance := np.diag(raw) <= 0).any():
            fault += (
                f" For {listing(np.array(names)[lacks_variance])} the variance was negative, and a "
                "one-way variance stands in."
            )
        warn(f"{fault} Its standard errors are in doubt. {self.fix}", SpecificationWarning)
        return Floored(
            cov=floored * np.outer(scale, scale),
            name=name,
            reference=plain.reference,
            notes=(*notes, fault),
            dof=dof,
            raw=raw,
            one_way=one_way,
            filled=with_eigenvalues(_variances(vectors.T, self.meat, np.array(self.one_way))),
            fix=self.fix,
        )


def _variances(contrasts: Floats, raw: Floats, one_way: Floats) -> Floats:
    """Return each contrast's `raw` variance if it is positive, or else its largest one-way one."""
    own, others = (np.sum(contrasts @ cov * contrasts, axis=-1) for cov in (raw, one_way))
    return np.asarray(np.where(own > 0, own, others.max(axis=0, initial=0)))
