"""Parse linear restrictions on the coefficients, written as text or as a matrix."""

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
    """Return R, r and the text of each row's left-hand side, for the restrictions R b = r.

    With q restrictions on the Q coefficients in `names`, R has shape (q, Q) and r shape (q,).
    """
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
    return matrix, constants, [_as_text(row, names) for row in matrix]


def _as_text(row: Floats, names: Sequence[str]) -> str:
    """Write one row of R as a linear combination of the names, such as "x1 - 2*x2"."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g}*'}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
