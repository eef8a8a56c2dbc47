"""Expressions in the lag operator L, and the arithmetic of their polynomials.

An `Expression` is sum_v p_v(L) v, over underlying variables v. Thus ``diff(x)`` and
``I(x - lag(x))`` are both (1 - L) x. Whatever is not linear is an underlying variable in its own
right, dated by the latest period that it reads: ``np.log(lag(x))`` is L log(x).

The coefficients are fractions, so that terms cancel exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

# The nonzero coefficient of each power of L. A lead has a negative power.
Polynomial = dict[int, Fraction]

PRODUCT, RATIO = "product", "ratio"


@dataclass(frozen=True, order=True)
class Underlying:
    """A column of the data, or a `function` of some `arguments`.

    `key` identifies it however it was spelled, and `names` are the columns that it reads. One that
    reads no column is a constant, whose value need not be known.
    """

    key: str
    names: frozenset[str] = field(default=frozenset(), compare=False)
    function: str = field(default="", compare=False)
    arguments: tuple[Expression, ...] = field(default=(), compare=False)

    def walk(self) -> Iterator[Underlying]:
        """Yield this variable, and all those from which it is computed."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()


ONE = Underlying("1")


@dataclass(frozen=True)
class Expression:
    """A sum of underlying variables, each with its polynomial in L."""

    polynomials: Mapping[Underlying, Polynomial]

    @classmethod
    def of(cls, variable: Underlying) -> Expression:
        return cls({variable: {0: Fraction(1)}})

    @classmethod
    def number(cls, value: Fraction) -> Expression:
        return cls.of(ONE).scaled(value)

    @classmethod
    def sum(cls, parts: Iterable[Expression]) -> Expression:
        return cls._collect(term for part in parts for term in part.terms)

    @classmethod
    def _collect(cls, terms: Iterable[tuple[Underlying, int, Fraction]]) -> Expression:
        totals: dict[Underlying, Polynomial] = {}
        for variable, lag, weight in terms:
            # A constant is its own lag.
            power, polynomial = lag if variable.names else 0, totals.setdefault(variable, {})
            polynomial[power] = polynomial.get(power, 0) + weight
        nonzero = {v: {k: c for k, c in p.items() if c} for v, p in totals.items()}
        return cls({variable: p for variable, p in nonzero.items() if p})

    @cached_property
    def terms(self) -> list[tuple[Underlying, int, Fraction]]:
        """Each variable with a lag and its coefficient, in a standard order."""
        return sorted((v, k, c) for v, p in self.polynomials.items() for k, c in p.items())

    @property
    def key(self) -> str:
        return " + ".join(f"{c} L^{k} [{v.key}]" for v, k, c in self.terms)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(name for variable in self.polynomials for name in variable.names)

    @property
    def variables(self) -> list[Underlying]:
        """The underlying variables that are not constants."""
        return [variable for variable in self.polynomials if variable.names]

    @property
    def lags(self) -> set[int]:
        return {lag for variable in self.variables for lag in self.polynomials[variable]}

    @property
    def is_dynamic(self) -> bool:
        """Whether it reads any period but the current one."""
        arguments = (argument for v in self.polynomials for argument in v.arguments)
        return bool(self.lags - {0}) or any(argument.is_dynamic for argument in arguments)

    @property
    def value(self) -> Fraction | None:
        """The number that it equals, or None if it is not a known number."""
        if self.polynomials.keys() - {ONE}:
            return None
        return self.polynomials.get(ONE, {0: Fraction(0)})[0]

    def walk(self) -> Iterator[Underlying]:
        """Yield every variable that it is computed from, at any depth."""
        for variable in self.variables:
            yield from variable.walk()

    def dated(self) -> Iterator[tuple[Underlying, int]]:
        """Do as `walk`, with each lag at which the variable is read."""
        for variable, lag, _ in self.terms:
            yield variable, lag
            for argument in variable.arguments:
                yield from argument.lagged(lag).dated()

    def __add__(self, other: Expression) -> Expression:
        return Expression.sum([self, other])

    def __sub__(self, other: Expression) -> Expression:
        return self + other.scaled(Fraction(-1))

    def scaled(self, factor: Fraction) -> Expression:
        return self.times({0: factor})

    def lagged(self, periods: int) -> Expression:
        return self.times({periods: Fraction(1)})

    def times(self, polynomial: Polynomial) -> Expression:
        """Apply a polynomial in L."""
        return self._collect(
            (v, k + lag, c * weight) for v, k, c in self.terms for lag, weight in polynomial.items()
        )

    def substituted(self, target: Underlying, replacement: Expression) -> Expression:
        """Replace a variable, inside the arguments of functions too."""

        def rebuilt(variable: Underlying) -> Expression:
            if variable == target:
                return replacement
            if target not in variable.walk():
                return Expression.of(variable)
            arguments = [part.substituted(target, replacement) for part in variable.arguments]
            return apply(variable.function, arguments)

        return Expression.sum(rebuilt(v).times(p) for v, p in self.polynomials.items())

    def factors(self) -> list[Expression]:
        """Return the factors if it is a multiple of one product, and otherwise itself alone."""
        if len(self.terms) != 1 or self.terms[0][0].function != PRODUCT:
            return [self]
        product, lag, weight = self.terms[0]
        return [Expression.number(weight), *(part.lagged(lag) for part in product.arguments)]


def apply(function: str, arguments: Sequence[Expression]) -> Expression:
    """Return a function of some expressions, in its standard form."""
    if function == PRODUCT:
        return _product(arguments)
    if function == RATIO and arguments[1].terms:
        return _ratio(*arguments)
    return _new_variable(function, arguments)


def _ratio(above: Expression, below: Expression) -> Expression:
    if not above.terms or below.value:
        return above.scaled(1 / below.terms[0][2])
    a, b = above.terms[0][2], below.terms[0][2]
    above, below = above.scaled(1 / a), below.scaled(1 / b)
    ratio = Expression.of(ONE) if above == below else _new_variable(RATIO, [above, below])
    return ratio.scaled(a / b)


def _product(arguments: Sequence[Expression]) -> Expression:
    scale, factors = Fraction(1), []
    for factor in (factor for argument in arguments for factor in argument.factors()):
        if factor.value is None:
            weight = factor.terms[0][2]
            factors.append(factor.scaled(1 / weight))
        else:
            weight = factor.value
        scale *= weight
    if len(factors) < 2:
        return factors[0].scaled(scale) if factors else Expression.number(scale)
    return _new_variable(PRODUCT, factors).scaled(scale)


def _new_variable(function: str, arguments: Sequence[Expression]) -> Expression:
    latest = min((lag for argument in arguments for lag in argument.lags), default=0)
    current = [argument.lagged(-latest) for argument in arguments]
    if function == PRODUCT:
        current.sort(key=lambda argument: argument.key)
    key = f"{function}({', '.join(argument.key for argument in current)})"
    names = frozenset(name for argument in current for name in argument.names)
    return Expression.of(Underlying(key, names, function, tuple(current))).lagged(latest)


def at_one(polynomial: Polynomial, order: int = 0) -> Fraction:
    """Return q(1), where the polynomial is (1 - L)^order q(L)."""
    moment = sum((c * (-k) ** order for k, c in polynomial.items()), Fraction(0))
    return moment / math.factorial(order)


def order_of_difference(polynomial: Polynomial) -> int:
    """Return how many times 1 - L divides a polynomial that is not zero."""
    return next(order for order in range(len(polynomial)) if at_one(polynomial, order))


def divide(dividend: Polynomial, divisor: Polynomial) -> tuple[Polynomial, Polynomial]:
    """Return the quotient and the remainder, which spans fewer periods than the divisor."""
    quotient, remainder, first = Polynomial(), dict(dividend), min(divisor)
    while remainder and max(remainder) - min(remainder) >= max(divisor) - first:
        power, weight = min(remainder) - first, remainder[min(remainder)] / divisor[first]
        quotient[power] = weight
        for k, c in divisor.items():
            remainder[k + power] = remainder.get(k + power, 0) - weight * c
        remainder = {k: c for k, c in remainder.items() if c}
    return quotient, remainder


def common_factor(polynomials: Iterable[Polynomial]) -> Polynomial:
    """Return the greatest common divisor, by Euclid's algorithm, as 1 + c_1 L + c_2 L^2 + ..."""
    common = Polynomial()
    for polynomial in polynomials:
        other = polynomial
        while other:
            common, other = other, divide(common, other)[1]
    first = min(common)
    return {k - first: c / common[first] for k, c in common.items()}
