"""Warnings of operators that look like arithmetic."""

import pytest

from pife._formula.expand import expand
from pife.exceptions import SpecificationWarning


@pytest.mark.parametrize("terms", ["x*x*x", "x**2 + x**2:w", "x:x"])
def test_one_mistake_gets_one_warning_whose_advice_adds_the_square(terms):
    with pytest.warns(SpecificationWarning) as caught:
        expand(f"y ~ {terms}")
    (warning,) = caught
    advice = str(warning.message).split()[-1].removesuffix(".")
    assert expand(f"y ~ x + {advice}").rhs_termlist[-1].name() == "I(x ** 2)"
