"""Principal components, scaled and signed alike for every model.

Shapes: N entities, T periods, K factors.
See "Factors" in docs/formulas.md.
"""

from dataclasses import dataclass

import numpy as np

from pife._options import whole_number
from pife._typing import Floats
from pife.exceptions import OptionError

_ZERO_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class Decomposition:
    """F (T, K), Lambda (N, K), and the eigenvalues of all components."""

    factors: Floats
    loadings: Floats
    eigenvalues: Floats


def leading_factors(
    rows: Floats, n_factors: int | None, most: int, source: str
) -> tuple[Floats, Floats]:
    """Return F (T, K), and the positive eigenvalues of rows' rows / T for rows (any, T).

    With no `n_factors`, K is chosen by the eigenvalue ratio, up to `most`.
    """
    eigenvalues, directions = spectrum(rows)
    if n_factors is None:
        n_factors = largest_ratio(eigenvalues, most)
    elif whole_number("n_factors", n_factors, 1, " or None") > len(eigenvalues):
        raise OptionError(
            f"n_factors={n_factors} is too many: {source} gives at most {len(eigenvalues)}."
        )
    return fix_signs(directions[:, :n_factors] * np.sqrt(rows.shape[1])), eigenvalues


def spectrum(rows: Floats) -> tuple[Floats, Floats]:
    """Return the positive eigenvalues of rows' rows / T, and their eigenvectors (T, ...)."""
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    eigenvalues = singular_values**2 / rows.shape[1]
    positive = eigenvalues > _ZERO_EIGENVALUE * eigenvalues[0]
    return eigenvalues[positive], directions[positive].T


def largest_ratio(eigenvalues: Floats, most: int) -> int:
    """Return the k <= most, and at least 1, with the largest ratio to the next eigenvalue."""
    if len(eigenvalues) <= most:
        # The next eigenvalue is zero.
        return len(eigenvalues)
    ratios = (eigenvalues[:-1] / eigenvalues[1:])[:most]
    return int(np.argmax(ratios)) + 1 if len(ratios) else 1


def fix_signs(factors: Floats) -> Floats:
    """Make each factor's entry of largest size positive; of equals, the first."""
    sizes = np.abs(factors)
    largest = np.argmax(sizes >= sizes.max(axis=0) * (1 - 1e-9), axis=0)
    return np.asarray(factors * np.sign(factors[largest, np.arange(factors.shape[1])]))
