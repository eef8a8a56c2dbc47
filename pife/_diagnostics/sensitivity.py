"""The projection estimator's coefficients across bases and sizes."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from pife._estimators.projected.fit import SieveFit, fit_projected
from pife._estimators.projected.in_memory import PanelProjector
from pife._memory import reserved
from pife._messages import listing, warn
from pife._options import MOST_FUNCTIONS, one_or_more, whole_number
from pife._panel.panel import Panel
from pife.exceptions import AbsorbedWarning, IdentificationError

_MOST_DEFAULT_SIZES = 16


def across_bases(
    panel: Panel,
    own: int,
    bases: Sequence[str],
    sizes: Iterable[int] | None,
    tidy: Callable[[SieveFit], pd.DataFrame],
) -> pd.DataFrame:
    """Refit, and stack what `tidy` makes of each fit. The model's size is `own`."""
    if sizes is None:
        tried = sorted({own, *np.linspace(1, 2 * own, _MOST_DEFAULT_SIZES).round().astype(int)})
    else:
        # A range is read lazily, so that one past the limit is refused at once.
        given = sizes if isinstance(sizes, range) else one_or_more(sizes)
        tried = sorted(
            {whole_number("Each n_basis", size, 1, most=MOST_FUNCTIONS) for size in given}
        )
    tables, faults = {}, {}
    for basis in bases:
        for size in map(int, tried):
            try:
                # The model's own fit and the one before are in memory too.
                with reserved(2 * panel.footprint.floats, "sensitivity()", "Use fewer rows."):
                    refit = fit_projected(panel, PanelProjector, basis, size, drop_absorbed=False)
                if sizes is None and size > own and 2 * refit.basis_rank > panel.shape[0]:
                    break
                tables[basis, size] = tidy(refit).assign(basis_rank=refit.basis_rank)
            except IdentificationError as error:
                faults[basis, size] = str(error)
    if not tables:
        raise IdentificationError(next(iter(faults.values()), "n_basis is empty. Give a size."))
    if faults:
        first = next(iter(faults.values()))
        warn(f"Left out {listing(faults)}. At the first: {first}", AbsorbedWarning)
    return pd.concat(tables, names=["basis", "n_basis", "variable"])
