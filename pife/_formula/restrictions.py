"""Linear restrictions on coefficients, written as text or as a matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy

from pife._messages import listing
from pife._typing import Floats
from pife.exceptions import FormulaError


def read_restrictions(
    restrictions: Any, names: Sequence[str], value: Any = None
) -> tuple[Floats, Floats, list[str]]:
    """Return R (q, Q), r (q,) and each row's left side in words, for R b = r."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(
            restrictions if value is None else (restrictions, value)
        )
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"The restriction cannot be read: {error}\nWrite linear combinations of "
            f"{listing(names, most=15)}, such as '{names[0]} = 0', or give a matrix with "
            f"{len(names)} columns."
        ) from None
    matrix, constants = np.asarray(parsed.coefs), np.asarray(parsed.constants)[:, 0]
    if not (np.isfinite(matrix).all() and np.isfinite(constants).all() and matrix.any(1).all()):
        raise FormulaError(
            "Each restriction must involve a coefficient and hold finite numbers only."
        )
    return matrix, constants, [_in_words(row, names) for row in matrix]


def _in_words(row: Floats, names: Sequence[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g}*'}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
