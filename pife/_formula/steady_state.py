"""The value at which each regressor settles after a permanent change.

A variable whose level is in the model is constant in the long run, so that its lags equal it and
its differences are zero. A variable that enters only through its changes, as prices do through
inflation, has a constant change instead.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from pife._formula.polynomials import (
    PRODUCT,
    RATIO,
    Expression,
    Underlying,
    apply,
    at_one,
    order_of_difference,
)


@dataclass(frozen=True)
class SteadyState:
    """What is constant in the long run of one model.

    Attributes
    ----------
    levels
        For each level in the model, the columns of the data that it reads. The level of
        ``np.log(gdp / pop)`` does not hold either of its two columns constant by itself.
    orders
        The lowest order of difference in which each underlying variable enters.
    """

    levels: set[frozenset[str]]
    orders: dict[Underlying, int] = field(default_factory=dict)

    @classmethod
    def of(cls, regressors: Sequence[Expression]) -> SteadyState:
        factors = [factor for regressor in regressors for factor in regressor.factors()]
        state = cls({_ALL_CONSTANT.value(factor, held=True).names for factor in factors})
        state._record_orders(factors)
        return state

    def _record_orders(self, expressions: Iterable[Expression]) -> None:
        for expression in expressions:
            for variable, polynomial in expression.polynomials.items():
                order = order_of_difference(polynomial)
                self.orders[variable] = min(order, self.orders.get(variable, order))
                if variable.function == PRODUCT and not order:
                    self._record_orders(variable.arguments)

    def value(self, expression: Expression, *, held: bool = False) -> Expression:
        """Return the long-run value, with no lags and with its products multiplied out.

        `held` says that every column that the expression reads is constant.
        """
        held, parts = held or self._holds(expression.names), []
        for variable, polynomial in expression.polynomials.items():
            is_held = held or self._holds(variable.names)
            order = 0 if is_held else self.orders.get(variable, order_of_difference(polynomial))
            if order:
                value = apply(f"difference {order}", [Expression.of(variable)])
            else:
                value = self._value_of_variable(variable, held=is_held)
            parts.append(value.scaled(at_one(polynomial, order)))
        return Expression.sum(parts)

    def _holds(self, names: frozenset[str]) -> bool:
        if all(frozenset([name]) in self.levels for name in names):
            return True
        return names == {name for level in self.levels if level <= names for name in level}

    def _value_of_variable(self, variable: Underlying, *, held: bool) -> Expression:
        arguments = [self.value(argument, held=held) for argument in variable.arguments]
        if variable.function == PRODUCT:
            return _multiplied_out(arguments)
        if variable.function == RATIO and not arguments[0].terms:
            return arguments[0]
        if not (held and arguments):
            return Expression.of(variable)
        return apply(variable.function, arguments)


_ALL_CONSTANT = SteadyState(set())


def _multiplied_out(factors: Sequence[Expression]) -> Expression:
    product = Expression.number(Fraction(1))
    for factor in factors:
        product = Expression.sum(
            apply(PRODUCT, [Expression.of(u), Expression.of(v)]).scaled(a * b)
            for u, _, a in product.terms
            for v, _, b in factor.terms
        )
    return product
