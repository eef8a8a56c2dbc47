"""Say so when a fit that did not converge is put to further use."""

from pife._messages import warn
from pife.exceptions import ConvergenceWarning


def warn_unconverged(results: object, name: str, use: str) -> bool:
    """Warn if `results`, which `name` describes, did not converge, and return whether it warned."""
    if getattr(results, "converged", True):
        return False
    warn(
        f"{name} did not converge, so {use} cannot be trusted. Fit it again with a lower "
        "n_factors, with effects added, or with more n_starts.",
        ConvergenceWarning,
    )
    return True
