"""Refit P-IFE with other bases and sizes, and PC-IFE with other numbers of factors.

Most refits have the same faults as each other and as the model's own fit. So a warning is passed on
only if the model has not yet given one of its kind about the same coefficients.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pife._memory import reserved
from pife._messages import collected_warnings, count, listing, show, warn
from pife._options import MOST_FUNCTIONS, whole_numbers
from pife._panel_ife.estimator import fit_panel_ife
from pife._panel_ife.fit import PanelIFEFit
from pife._sample.panel import Panel
from pife.exceptions import AbsorbedWarning, ConvergenceWarning, IdentificationError, PifeWarning

_MOST_DEFAULT_SIZES = 16
# The refit is named last, so that a filter on how a message starts applies to refits too.
_FIRST_WITH = " The first such refit has "
# What can differ between two refits' warnings of one kind: labels, numbers, lists and plurals.
_PARTICULARS = re.compile(r"(?<!\w)'[^']*'|\b(?:and|more|to|up)\b|s\b|[\W\d]")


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
    warned: set[str],
) -> pd.DataFrame:
    """Refit with each basis and size, and stack the tables that `tidy` makes of the fits.

    By default the sizes run from 1 to twice `model_size`. Beyond `model_size`, they stop once the
    rank of the basis exceeds half the number of entities. `warned` holds the model's earlier
    warnings.
    """
    if sizes is None:
        tried = sorted(
            {model_size, *np.linspace(1, 2 * model_size, _MOST_DEFAULT_SIZES).round().astype(int)}
        )
    else:
        tried = whole_numbers("n_basis", sizes, 1, most=MOST_FUNCTIONS)
    tables, failures, causes = {}, {}, _Causes(panel.names, warned)
    for basis in bases:
        for size in map(int, tried):
            try:
                # The model's fit and the previous refit are still in memory.
                with reserved(2 * panel.memory.floats, "sensitivity()", "Use fewer rows."):
                    refit = fit_panel_ife(panel, basis, size, drop_absorbed=False)
                if sizes is None and size > model_size and 2 * refit.basis_rank > panel.shape[0]:
                    break
                with collected_warnings() as caught:
                    tables[basis, size] = tidy(refit).assign(basis_rank=refit.basis_rank)
                causes.pass_on(caught, f"basis={basis!r} and n_basis={size}")
            except IdentificationError as error:
                failures[basis, size] = str(error)
    return _stacked(tables, failures, ["basis", "n_basis"])


def across_factors(
    counts: Sequence[int],
    fit_with: Callable[[int], Refit],
    alpha: float,
    names: list[str],
    warned: set[str],
) -> pd.DataFrame:
    """Refit with each number of factors in `counts`, and stack the tables.

    `names` are the regressors', and `warned` holds the model's warnings so far. One warning names
    all the fits that did not converge.
    """
    tables, failures, causes = {}, {}, _Causes(names, warned)
    for k in counts:
        try:
            with collected_warnings() as caught:
                fit = fit_with(k)
        except IdentificationError as error:
            failures[k] = str(error)
            continue
        converged = getattr(fit, "converged", True)
        tables[k] = fit.tidy(alpha).assign(resid_ss=fit.resid_ss, converged=converged)
        others = (w for w in caught if converged or not isinstance(w, ConvergenceWarning))
        causes.pass_on(others, count(k, "factor"))
    if failed := [k for k, table in tables.items() if not table["converged"].all()]:
        warn(
            f"With n_factors of {listing(failed, most=20)} the search did not converge, so those "
            "rows cannot be trusted. Leave them out, or raise n_starts.",
            ConvergenceWarning,
        )
    return _stacked(tables, failures, ["n_factors"])


class _Causes:
    """The causes that a model has warned of. A cause is a kind of warning with a coefficient."""

    def __init__(self, names: Sequence[str], warned: Iterable[str]) -> None:
        self._names = names
        self._known = {cause for message in warned for cause in self._causes_in(message)}

    def pass_on(self, caught: Iterable[PifeWarning], refit: str) -> None:
        """Give those of a `refit`'s warnings that have a new cause."""
        for warning in caught:
            if new := self._causes_in(str(warning)) - self._known:
                self._known |= new
                warn(f"{warning}{_FIRST_WITH}{refit}.", type(warning))

    def _causes_in(self, message: str) -> set[tuple[str, str]]:
        kind = _PARTICULARS.sub("", message.partition(_FIRST_WITH)[0])
        named = [name for name in self._names if show(name) in message]
        return {(kind, name) for name in named or [""]}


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
