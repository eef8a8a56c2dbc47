"""Refit P-IFE with other bases and sizes, and PC-IFE with other numbers of factors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pife._memory import reserved
from pife._messages import collected_warnings, count, listing, warn
from pife._options import MOST_FUNCTIONS, whole_numbers
from pife._panel_ife.estimator import fit_panel_ife
from pife._panel_ife.fit import PanelIFEFit
from pife._sample.panel import Panel
from pife.exceptions import AbsorbedWarning, ConvergenceWarning, IdentificationError, PifeWarning

_MOST_DEFAULT_SIZES = 16


class Refit(Protocol):
    """What `across_factors` reads from each fit's results, as well as ``converged`` if present."""

    @property
    def resid_ss(self) -> float: ...

    def tidy(self, alpha: float) -> pd.DataFrame: ...


def across_bases(
    panel: Panel,
    model_size: int,
    bases: Sequence[str],
    sizes: Iterable[int] | None,
    tidy: Callable[[PanelIFEFit], pd.DataFrame],
) -> pd.DataFrame:
    """Refit with each basis and size, and stack the tables that `tidy` makes of the fits.

    By default the sizes run from 1 to twice `model_size`. Beyond `model_size`, they stop once the
    rank of the basis exceeds half the number of entities.
    """
    if sizes is None:
        tried = sorted(
            {model_size, *np.linspace(1, 2 * model_size, _MOST_DEFAULT_SIZES).round().astype(int)}
        )
    else:
        tried = whole_numbers("n_basis", sizes, 1, most=MOST_FUNCTIONS)
    tables, failures = {}, {}
    for basis in bases:
        for size in map(int, tried):
            try:
                # The model's fit and the previous refit are still in memory.
                with reserved(2 * panel.memory.floats, "sensitivity()", "Use fewer rows."):
                    refit = fit_panel_ife(panel, basis, size, drop_absorbed=False)
                if sizes is None and size > model_size and 2 * refit.basis_rank > panel.shape[0]:
                    break
                tables[basis, size] = tidy(refit).assign(basis_rank=refit.basis_rank)
            except IdentificationError as error:
                failures[basis, size] = str(error)
    return _stacked(tables, failures, ["basis", "n_basis"])


def across_factors(
    counts: Sequence[int], fit_with: Callable[[int], Refit], alpha: float
) -> pd.DataFrame:
    """Refit with each number of factors in `counts`, and stack the tables.

    Only the first warning of each kind is passed on, and one more names all the fits that did not
    converge.
    """
    tables, failures, warned = {}, {}, set[type[PifeWarning]]()
    for k in counts:
        try:
            with collected_warnings() as caught:
                fit = fit_with(k)
        except IdentificationError as error:
            failures[k] = str(error)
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
    return _stacked(tables, failures, ["n_factors"])


def _stacked(
    tables: dict[Any, pd.DataFrame], failures: dict[Any, str], levels: list[str]
) -> pd.DataFrame:
    """Stack the tables under the index `levels`, and warn of the fits that were not identified."""
    if not tables:
        raise IdentificationError(
            next(iter(failures.values()), f"{levels[-1]} is empty. Give a size.")
        )
    if failures:
        first = next(iter(failures.values()))
        warn(f"Left out {listing(failures)}. At the first: {first}", AbsorbedWarning)
    return pd.DataFrame(pd.concat(tables, names=[*levels, "variable"]))
