"""P-IFE's coefficients across bases and sizes, and PC-IFE's across numbers of factors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pife._memory import reserved
from pife._messages import collected_warnings, count, listing, warn
from pife._options import MOST_FUNCTIONS, whole_numbers
from pife._panel_ife.estimator import fit_panel_ife
from pife._panel_ife.fit import PanelIFEFit
from pife._results.estimates import Estimates
from pife._sample.panel import Panel
from pife.exceptions import AbsorbedWarning, ConvergenceWarning, IdentificationError, PifeWarning

_MOST_DEFAULT_SIZES = 16


def across_bases(
    panel: Panel,
    own: int,
    bases: Sequence[str],
    sizes: Iterable[int] | None,
    tidy: Callable[[PanelIFEFit], pd.DataFrame],
) -> pd.DataFrame:
    """Refit, and stack what `tidy` makes of each fit. The model's size is `own`."""
    if sizes is None:
        tried = sorted({own, *np.linspace(1, 2 * own, _MOST_DEFAULT_SIZES).round().astype(int)})
    else:
        tried = whole_numbers("n_basis", sizes, 1, most=MOST_FUNCTIONS)
    tables, faults = {}, {}
    for basis in bases:
        for size in map(int, tried):
            try:
                # The model's own fit and the one before are in memory too.
                with reserved(2 * panel.memory.floats, "sensitivity()", "Use fewer rows."):
                    refit = fit_panel_ife(panel, basis, size, drop_absorbed=False)
                if sizes is None and size > own and 2 * refit.basis_rank > panel.shape[0]:
                    break
                tables[basis, size] = tidy(refit).assign(basis_rank=refit.basis_rank)
            except IdentificationError as error:
                faults[basis, size] = str(error)
    return _stacked(tables, faults, ["basis", "n_basis"])


def across_factors(
    counts: Sequence[int], fit_with: Callable[[int], Estimates], alpha: float
) -> pd.DataFrame:
    """Refit, and stack the tables. Of each kind of warning, only the first is given."""
    tables, faults, warned = {}, {}, set[type[PifeWarning]]()
    for k in counts:
        try:
            with collected_warnings() as caught:
                fit = fit_with(k)
        except IdentificationError as error:
            faults[k] = str(error)
            continue
        converged = getattr(fit, "converged", True)
        tables[k] = fit.tidy(alpha).assign(resid_ss=fit.resid_ss, converged=converged)
        for warning in caught:
            if type(warning) not in warned and (
                converged or type(warning) is not ConvergenceWarning
            ):
                warned.add(type(warning))
                warn(f"First with {count(k, 'factor')}: {warning}", type(warning))
    if failed := [k for k, table in tables.items() if not table["converged"].all()]:
        warn(
            f"With n_factors of {listing(failed, most=20)} the search did not converge, so those "
            "rows cannot be trusted.",
            ConvergenceWarning,
        )
    return _stacked(tables, faults, ["n_factors"])


def _stacked(
    tables: dict[Any, pd.DataFrame], faults: dict[Any, str], levels: list[str]
) -> pd.DataFrame:
    if not tables:
        raise IdentificationError(
            next(iter(faults.values()), f"{levels[-1]} is empty. Give a size.")
        )
    if faults:
        first = next(iter(faults.values()))
        warn(f"Left out {listing(faults)}. At the first: {first}", AbsorbedWarning)
    return pd.DataFrame(pd.concat(tables, names=[*levels, "variable"]))
