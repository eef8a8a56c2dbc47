"""Mend a covariance that is a difference, or a weighted sum, and so can be negative.

See "Dependence between entities" in docs/formulas.md.
"""

from collections.abc import Sequence

import numpy as np

from pife._estimators.regression import Regression
from pife._messages import count, warn
from pife._typing import Floats
from pife.exceptions import SpecificationWarning

_ROUNDING = 1e-12


def floored_sandwich(
    fit: Regression, meat: Floats, one_way: Sequence[Floats], name: str, mend: str
) -> tuple[Floats, tuple[str, ...]]:
    """Return the sandwich with no negative eigenvalue, and a note if it had any.

    They are raised in orthonormal coordinates, where the regressors' units do not matter. Each
    positive variance is then restored, so that it is the one that others report. Flooring alone
    would leave a negative one tiny, so it becomes the largest that a `one_way` meat gives.
    """
    raw, (values, vectors) = fit.sandwich(meat), np.linalg.eigh(meat)
    least = _ROUNDING * np.abs(values).max()
    n_negative = int((values < -least).sum())
    if not n_negative:
        return raw, ()
    floored = fit.sandwich(vectors * np.maximum(values, least) @ vectors.T)
    negative = np.diag(raw) <= 0
    stand_ins = np.max([np.diag(fit.sandwich(other)) for other in one_way], axis=0)
    scale = np.sqrt(np.where(negative, stand_ins, np.diag(raw)) / np.diag(floored))
    fault = f"{name} had {count(n_negative, 'negative eigenvalue')}, now raised to zero."
    if negative.any():
        fault += (
            f" For {count(int(negative.sum()), 'coefficient')} the variance was negative, and a "
            "one-way variance stands in."
        )
    warn(f"{fault} Its standard errors are in doubt. {mend}", SpecificationWarning)
    return floored * np.outer(scale, scale), (fault,)
