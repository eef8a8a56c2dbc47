"""The outcome's own lag polynomial, and whether it is stable.

With the outcome's lags moved to the left, a dynamic model is a(L) u = the other regressors, where

    a(L) = d(L) - sum_j b_j p_j(L).

Here d(L) u is the dependent variable, and p_j(L) u is the part of regressor j that is made from the
outcome. Any factor that d and all the p_j share belongs to u. So u is ``diff(y)`` in a model of
changes alone, and is y in an error-correction model. The model is stable if every root of a(z) lies
outside the unit circle.

Shapes: Q coefficients, and polynomials with p + 1 coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pife._formula.polynomials import Expression, Polynomial, at_one, common_factor, divide
from pife._inference.inference import Inference
from pife._messages import listing, warn
from pife._typing import Floats
from pife.exceptions import FormulaError, SpecificationWarning


@dataclass(frozen=True)
class OutcomeLags:
    """The polynomials d(L) and p_j(L), from the lowest power up.

    Attributes
    ----------
    dependent : (p + 1,)
    regressors : (Q, p + 1)
    scale
        The multiple of u whose long-run change is reported.
    """

    dependent: Floats
    regressors: Floats
    scale: float

    @classmethod
    def separate(
        cls, dependent: Expression, regressors: Sequence[Expression], names: Sequence[str]
    ) -> tuple[OutcomeLags, list[Expression]]:
        """Return the outcome's polynomials, and what is left of each regressor without them."""
        outcome, own = _factorise(dependent)
        parts = [
            _split(regressor, name, outcome, min(own))
            for regressor, name in zip(regressors, names, strict=True)
        ]
        _refuse_outcome_in_two_roles(outcome, parts, names)
        polynomials = [own, *(polynomial for polynomial, _ in parts)]
        common = common_factor(polynomials)
        polynomials = [divide(polynomial, common)[0] for polynomial in polynomials]
        array = np.zeros((len(polynomials), max(max(p) for p in polynomials if p) - min(own) + 1))
        for row, polynomial in zip(array, polynomials, strict=True):
            row[[lag - min(own) for lag in polynomial]] = list(map(float, polynomial.values()))
        return cls(array[0], array[1:], float(_scale(*polynomials))), [rest for _, rest in parts]

    def at_one(self, params: Floats) -> float:
        """Return a(1), the denominator of every long-run effect."""
        return float(self.dependent.sum() - self.regressors.sum(axis=1) @ params)

    def warn_if_unstable(self, params: Floats, inference: Inference, names: Sequence[str]) -> None:
        """Warn if a root is on or inside the unit circle, or cannot be told from one on it."""
        if not self.regressors.any():
            return
        polynomial = self.dependent - params @ self.regressors
        # Read from the highest power down, the coefficients give the roots' reciprocals.
        inverse_roots = np.roots(polynomial)
        largest = np.abs(inverse_roots).max(initial=0)
        if largest >= 1:
            finding = "so the outcome does not settle and there is no long run"
        elif self._may_have_unit_root(polynomial, inverse_roots, inference):
            finding = "and a unit root is not rejected at 5%, so there may be no long run"
        else:
            return
        lags = listing(name for name, row in zip(names, self.regressors, strict=True) if row.any())
        warn(
            f"The outcome's lag polynomial, from {lags}, has an inverse root of modulus "
            f"{largest:.3f}, {finding}. These effects and their intervals cannot be trusted. "
            "Report the short-run coefficients.",
            SpecificationWarning,
        )

    def _may_have_unit_root(
        self, polynomial: Floats, inverse_roots: np.ndarray, inference: Inference
    ) -> bool:
        """Test a(z) = 0 at z = 1, and at the point of the unit circle that is nearest each root.

        Unlike a root's modulus, a(z) is linear in the coefficients, even where two roots meet.
        """
        angles = np.unique([0, *np.abs(np.angle(inverse_roots))])
        powers = np.exp(1j * np.outer(angles, np.arange(len(polynomial))))
        values = powers @ polynomial
        # How each coefficient moves a(z) towards zero.
        contrasts = (np.exp(-1j * np.angle(values))[:, None] * powers @ self.regressors.T).real
        moves = contrasts.any(axis=1)
        return bool((np.abs(values[moves]) <= inference.margins(contrasts[moves], 0.05)[1]).any())


def _factorise(dependent: Expression) -> tuple[Expression, Polynomial]:
    """Write the dependent variable as a polynomial times an outcome, which may be a sum."""
    polynomials = {variable: dependent.polynomials[variable] for variable in dependent.variables}
    common, first = common_factor(polynomials.values()), next(iter(polynomials.values()))
    own = {k + min(dependent.lags): c * first[min(first)] for k, c in common.items()}
    return Expression({v: divide(p, own)[0] for v, p in polynomials.items()}), own


def _split(
    regressor: Expression, name: str, outcome: Expression, latest: int
) -> tuple[Polynomial, Expression]:
    """Write a regressor as p(L) times the outcome, plus a remainder.

    `latest` is the lag of the latest period that the dependent variable reads.
    """
    variable = outcome.variables[0]
    polynomial, _ = divide(regressor.polynomials.get(variable, {}), outcome.polynomials[variable])
    rest = regressor - outcome.times(polynomial)
    # A current share of the outcome, such as I(investment / gdp), is a regressor like any other.
    is_share = regressor.names > outcome.names and not regressor.is_dynamic and latest == 0
    if is_share or (len(outcome.variables) > 1 and rest.names):
        polynomial, rest = {}, regressor
    reads_outcome = any(outcome.names <= factor.names for factor in rest.factors())
    if (reads_outcome and not is_share) or min(polynomial, default=latest) < latest:
        raise _not_a_plain_lag(name)
    return polynomial, rest


def _refuse_outcome_in_two_roles(
    outcome: Expression, parts: Sequence[tuple[Polynomial, Expression]], names: Sequence[str]
) -> None:
    """Refuse ``I(x - y)`` beside its own lag, which counts as a lag of both x and the outcome."""
    beside_lags = {v for polynomial, rest in parts if polynomial for v in rest.variables}
    for (_, rest), name in zip(parts, names, strict=True):
        if outcome.names <= rest.names and beside_lags & set(rest.variables):
            raise _not_a_plain_lag(name)


def _not_a_plain_lag(name: str) -> FormulaError:
    return FormulaError(
        f"{name!r} is made from the outcome, and is not a plain lag of it: it is interacted, "
        "nonlinear or a lead. The long-run effect is then no single ratio of sums. Write the "
        "effect that you want with delta_method, as in "
        "lambda b: b['x'] / (1 - b['lag(y)'] - b['lag(y):g']) for the group with g = 1."
    )


def _scale(dependent: Polynomial, *regressors: Polynomial) -> Fraction:
    """Return the multiple of u that is reported: the dependent variable, unless that is a change.

    The level is in the units of the change if a regressor has those units too, as in
    ``diff(100 * y) ~ lag(100 * y)``, and otherwise in its own.
    """
    first = dependent[min(dependent)]
    is_shared = any(list(polynomial.values()) == [first] for polynomial in regressors)
    return at_one(dependent) or (first if is_shared else Fraction(1))
