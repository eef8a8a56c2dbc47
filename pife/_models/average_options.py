"""CCE's options for its averages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pife._estimators.correlated.controls import Averages
from pife._formula.values import Cause
from pife._messages import warn
from pife._options import one_of, whole_number
from pife._panel.averaged import Averaged
from pife._panel.source import Source
from pife.exceptions import (
    FormulaError,
    OptionError,
    SpecificationWarning,
)


@dataclass(frozen=True)
class AverageOptions:
    """`lags` and `averages`, as they were given."""

    lags: int | str | None
    averages: Any

    def __post_init__(self) -> None:
        if isinstance(self.lags, str):
            one_of("lags", self.lags, ["auto"])
        elif self.lags is not None:
            whole_number("lags", self.lags, 0, ", 'auto' or None")
        if not isinstance(self.averages, bool | np.bool_ | str | list | tuple):
            raise OptionError(
                "averages must be True, False, or a list of more columns to average, as names or "
                f"Series; got a {type(self.averages).__name__}."
            )
        if self.lags is not None and not self._uses_any:
            raise OptionError("lags are those of the averages, and averages=False. Leave one out.")

    def apply(self, source: Source) -> tuple[Source, Averages]:
        """Return the source with entity effects and no rows that lack an average; and those."""
        if source.formula.time_effects:
            mend = "the averages treat period effects as one more factor"
            if not self._uses_any:
                mend = "for them, subtract each period's mean from the data, or use averages=True"
            raise FormulaError(
                "CCE takes no TimeEffects: they would leave every period's averages at zero. "
                f"Remove the term; {mend}."
            )
        source, n_periods = source.with_effects(entity_effects=True), source.table.index.shape[1]
        if not isinstance(self.lags, str | None) and self.lags >= n_periods:
            raise OptionError(f"lags={self.lags} must be below the {n_periods} periods.")
        if self._uses_any and self.lags is None and source.formula.has_lagged_outcome:
            warn(
                "With a lagged outcome, CCE needs lags of the averages too, or it can stay biased "
                "however long the panel is. Pass lags='auto' if it is long. A short panel is "
                "biased either way, and may have no room for them.",
                SpecificationWarning,
            )
        extra = [
            source.by_row(given, "averages").rename(_name(given, position))
            for position, given in enumerate(self._extra, 1)
        ]
        if self.lags is None and not extra:
            return source, Averages(of_sample=self._uses_any)
        given = Averaged.of(source, extra, self.lags)
        cause = Cause("lagged averages" if given.n_lags else "averages")
        return replace(source, unusable={cause: given.lacking}), Averages(self.lags is None, given)

    @property
    def _uses_any(self) -> bool:
        return bool(self.averages) or not isinstance(self.averages, bool | np.bool_)

    @property
    def _extra(self) -> list[Any]:
        if isinstance(self.averages, bool | np.bool_):
            return []
        return [self.averages] if isinstance(self.averages, str) else list(self.averages)


def _name(given: Any, position: int) -> str:
    # A Series keeps its name through arithmetic, so the name may be another variable's.
    return given if isinstance(given, str) else f"series {position}"
