"""Mend a covariance that is a difference, or a weighted sum, and so can be negative."""

import numpy as np

from pife._estimators.regression import Regression
from pife._messages import count, warn
from pife._typing import Floats
from pife.exceptions import IdentificationError, SpecificationWarning

_ROUNDING = 1e-12


def floored_sandwich(
    fit: Regression, meat: Floats, name: str, mend: str
) -> tuple[Floats, tuple[str, ...]]:
    """Return the sandwich with no negative eigenvalue, and a note if it had any.

    They are raised to zero in orthonormal coordinates, where the regressors' units do not
    matter. Each positive variance is then restored, so that it is the one that others report.
    """
    raw, (values, vectors) = fit.sandwich(meat), np.linalg.eigh(meat)
    n_negative = int((values < -_ROUNDING * np.abs(values).max()).sum())
    if not n_negative:
        return raw, ()
    if n_negative == len(values):
        raise IdentificationError(f"{name} gives a negative variance here. {mend}")
    floored = fit.sandwich(vectors * np.maximum(values, 0) @ vectors.T)
    positive, scale = np.diag(raw) > 0, np.ones(len(raw))
    scale[positive] = np.sqrt(np.diag(raw)[positive] / np.diag(floored)[positive])
    fault = f"{name} had {count(n_negative, 'negative eigenvalue')}, now raised to zero."
    if not positive.all():
        fault += f" The variance of {count(int((~positive).sum()), 'coefficient')} was negative."
    warn(f"{fault} Its standard errors are in doubt. {mend}", SpecificationWarning)
    return floored * np.outer(scale, scale), (fault,)
