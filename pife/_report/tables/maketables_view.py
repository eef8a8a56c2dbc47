"""A fit as the package maketables wants it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pife._report.convergence import warn_unconverged
from pife._results.estimates import Estimates


@dataclass(frozen=True)
class MaketablesView:
    """Speaks maketables' plug-in protocol, which it ignores on any object that has `bse`."""

    _results: Estimates
    _fixed_effects: tuple[str, ...]

    def __post_init__(self) -> None:
        name = f"The PCIFE fit of {self.__maketables_depvar__!r}"
        warn_unconverged(self._results, name, "its column in maketables' table")

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        table = self._results.tidy()[list(names)].rename(columns=names)
        for level in (95, 90):
            table[[f"ci{level}l", f"ci{level}u"]] = self._results.conf_int(level=level / 100)
        return table.rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> object:
        results = self._results
        return {
            "N": results.nobs,
            "r2_within": results.rsquared,
            "se_type": results._inference.name,
            "n_entities": results.n_entities,
            "n_periods": results.n_periods,
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._results._sample.spec.formula.dependent.name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._fixed_effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"se_type": self._results._inference.name}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_entities": "Entities", "n_periods": "Time periods"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_entities", "n_periods", "r2_within"]
