"""Intervals for PC-IFE that allow for weak factors, and where their theory does not hold."""

import pandas as pd
from scipy import special

from pife._estimators.principal.weak_factors import Debiased
from pife._messages import count, warn
from pife._options import whole_number
from pife._panel.panel import Panel
from pife.exceptions import OptionError, SpecificationWarning


def check_fit(panel: Panel, n_factors: int, criterion: str | None) -> None:
    """Refuse gaps, weights and no factors; warn of a `criterion`, and of a lagged outcome."""
    faults = {"gaps": not panel.balanced, "weights": panel.weighted}
    if any(faults.values()):
        raise OptionError(
            "weak_factor_intervals() is derived for a balanced panel with no weights, and this "
            f"one has {' and '.join(name for name in faults if faults[name])}. Fit a balanced, "
            "unweighted part of the data."
        )
    needed = "weak_factor_intervals() needs at least as many factors as there are, weak ones too"
    if not n_factors:
        raise OptionError(f"{needed}, and this fit has none. Refit with n_factors=1 or more.")
    if criterion:
        warn(
            f"{needed}, and {criterion}, which chose {n_factors}, tends to miss those. Give "
            "n_factors as a number, and err on the high side.",
            SpecificationWarning,
        )
    if panel.recipe.formula.has_lagged_outcome:
        warn(
            "weak_factor_intervals() assumes strictly exogenous regressors, which a lagged "
            "outcome is not. Compare the intervals with those of bias_correction='dynamic'.",
            SpecificationWarning,
        )


def read_n_weak(n_weak: int | None, n_factors: int) -> int:
    """Return how many factors may be weak; by default, all."""
    if n_weak is not None and whole_number("n_weak", n_weak, 0, " or None") > n_factors:
        raise OptionError(
            f"n_weak={n_weak} is more than the fit's {count(n_factors, 'factor')}. Lower it, or "
            "refit with a larger n_factors."
        )
    return n_factors if n_weak is None else n_weak


def tabulate(
    found: Debiased, names: list[str], n_weak: int, alpha: float, *, clustered: bool
) -> pd.DataFrame:
    """Widen the normal interval by the bound on the bias."""
    std_errors = found.clustered if clustered else found.robust
    bound = n_weak * found.bias_per_factor
    margin = bound - special.ndtri(alpha / 2) * std_errors
    columns = {
        "estimate": found.params,
        "std_error": std_errors,
        "bias_bound": bound,
        "lower": found.params - margin,
        "upper": found.params + margin,
    }
    return pd.DataFrame(columns, names)
