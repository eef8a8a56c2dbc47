"""Read the treatment, find when each entity adopts it, and choose the sample.

An entity adopts in the first period in which its treatment is one. That is read from all the rows
that are given, so a row that lacks the outcome still dates the adoption. Rows before adoption are
untreated. Later rows never enter the fit, even if the treatment has ended, as its effect may last.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pife._absorb.absorber import AbsorbedEffects
from pife._counterfactual.design import Design, periods_since_first
from pife._data.columns import as_numbers
from pife._data.index import PanelIndex
from pife._data.periods import CONSECUTIVE
from pife._formula.values import Cause
from pife._messages import collected_warnings, count, listing, warn
from pife._sample.panel import Panel, build_panel
from pife._sample.regression_data import RegressionData
from pife._sample.source import Source
from pife._sieve.basis import Basis
from pife._typing import Bools, Floats, FrameLike, Ints
from pife.exceptions import (
    DataError,
    IdentificationError,
    MissingValueWarning,
    SpecificationWarning,
)


@dataclass(frozen=True)
class Treatment:
    """The treatment `name`, for each row of the data as they were given.

    Attributes
    ----------
    is_known, is_treated
        Whether the row has a value, and whether it is treated. The `anticipation` periods before
        an entity's first treated row count as treated.
    first_period
        Each entity's first period with a treatment of one, as a position; -1 if it has none.
    """

    name: str
    index: PanelIndex
    anticipation: int
    is_known: Bools
    is_treated: Bools
    first_period: Ints

    @classmethod
    def read(cls, source: Source, treatment: FrameLike, anticipation: int) -> Treatment:
        """Read a column's name, or separate values, and refuse any but 0 and 1."""
        column, index = source.by_row(treatment, "treatment"), source.table.index
        name = treatment if isinstance(treatment, str) else getattr(treatment, "name", None)
        name = name if isinstance(name, str) else "treatment"
        values = as_numbers(column.astype(object) if column.dtype == "category" else column)
        if values is None:
            raise DataError(
                f"The treatment {name!r} must be 0 or 1, and has values such as "
                f"{listing(column.dropna().unique(), most=3)}. Make it True or False with a "
                "comparison, such as (column == 'yes')."
            )
        is_known, is_one = ~np.isnan(values), values == 1
        if (is_other := is_known & ~is_one & (values != 0)).any():
            raise DataError(
                f"The treatment {name!r} must be 0 or 1, and has values such as "
                f"{listing(np.unique(values[is_other]), most=3)}. If they are dates of adoption, "
                "make a column such as (year >= first), with never-treated entities at 0. For a "
                "dose, use PanelIFE."
            )
        if not is_one.any():
            raise DataError(
                f"The treatment {name!r} is never 1, so there is no effect to estimate."
            )
        times = periods_since_first(index.calendar, index.calendar)
        first_period = np.full(len(index.entities), len(times))
        np.minimum.at(first_period, index.entity[is_one], index.time[is_one])
        first_period[first_period == len(times)] = -1
        is_treated = is_one
        if anticipation:
            lead = np.append(times, np.inf)[first_period][index.entity] - times[index.time]
            is_treated = is_one | ((lead > 0) & (lead <= anticipation))
        return cls(name, index, anticipation, is_known, is_treated, first_period)

    def adoption(self, origin: PanelIndex) -> Floats:
        """Return each entity's adoption, in calendar periods since the first of `origin`."""
        times = periods_since_first(self.index.calendar, origin.calendar)
        return np.asarray(np.append(times, np.inf)[self.first_period] - self.anticipation)

    @property
    def is_untreated(self) -> Bools:
        """Whether each row comes before its entity's adoption."""
        index = self.index
        times = periods_since_first(index.calendar, index.calendar)
        return np.asarray(times[index.time] < self.adoption(index)[index.entity])

    @property
    def has_uncertain_date(self) -> Bools:
        """Whether each entity's treatment is unknown in the period before its first treated row."""
        index = self.index
        is_before = self.is_known & (index.time == self.first_period[index.entity] - 1)
        has_row_before = np.bincount(index.entity[is_before], minlength=len(index.entities)) > 0
        return np.asarray((self.first_period > 0) & ~has_row_before)


def choose_sample(source: Source, treatment: Treatment) -> Panel:
    """Build the sample, without the entities and periods that have no untreated row."""
    source = replace(source, unusable={Cause(treatment.name): ~treatment.is_known})
    panel = build_panel(source)
    index, is_untreated = panel.index, treatment.is_untreated[panel.is_in_sample]
    entity_lacks, period_lacks = (
        np.bincount(codes[is_untreated], minlength=size) == 0
        for codes, size in zip((index.entity, index.time), index.shape, strict=True)
    )
    is_lost = np.zeros(len(treatment.index), dtype=bool)
    is_lost[panel.is_in_sample] = entity_lacks[index.entity] | period_lacks[index.time]
    reasons = _describe_lost(index.entities[entity_lacks], index.periods[period_lacks])
    if not (treatment.is_treated & panel.is_in_sample & ~is_lost).any():
        raise IdentificationError(
            f"No treated row has a counterfactual{f', because {reasons}' if reasons else ''}. "
            "Imputation needs treated rows with an outcome, earlier rows of their entities, and "
            "entities that are still untreated in the same periods."
        )
    if not is_lost.any():
        return panel
    warn(
        f"Left out {count(int(is_lost.sum()), 'row')} with no counterfactual, because {reasons}. "
        "The effects are averages over the other treated rows.",
        MissingValueWarning,
    )
    # Built again, so that the basis and any transformation depend only on the rows that are used.
    with collected_warnings():
        lost = {Cause("no counterfactual"): is_lost}
        return build_panel(replace(source, unusable={**source.unusable, **lost}))


def make_design(panel: Panel, treatment: Treatment, basis: Basis | None) -> Design:
    """Arrange the sample as N x T arrays."""
    index, layout, in_sample = panel.index, panel.layout, panel.is_in_sample

    def on_grid(by_row: Bools) -> Bools:
        grid = np.zeros(index.shape, dtype=bool)
        grid[index.entity, index.time] = by_row[in_sample]
        return grid

    effects = AbsorbedEffects.of(panel.spec, basis)
    weights = layout.dense(np.broadcast_to(layout.weights, layout.shape))
    return Design(
        data=RegressionData(np.array([layout.dense(values) for values in panel.data.array])),
        basis=effects.loadings,
        observed_factors=effects.observed_factors,
        calendar=index.calendar,
        weights=weights,
        fit_weights=weights * on_grid(treatment.is_untreated),
        treated=on_grid(treatment.is_treated),
        adoption=treatment.adoption(index)[given_positions(panel)],
    )


def given_positions(panel: Panel) -> Ints:
    """Return the position of each of the sample's entities among those that were given, (N,)."""
    positions = np.empty(panel.shape[0], dtype=np.intp)
    positions[panel.index.entity] = panel.source.table.index.entity[panel.is_in_sample]
    return positions


def warn_of_event_times(panel: Panel, treatment: Treatment) -> None:
    """Warn if the dates of adoption, or the counts of periods since them, are in doubt."""
    if (is_uncertain := treatment.has_uncertain_date[given_positions(panel)]).any():
        warn(
            f"The treatment of entity {listing(panel.spec.entities[is_uncertain])} is unknown in "
            "the period before its first treated row, so adoption may have come earlier. Its "
            "cohort and event times may then be wrong, though the ATT is not. Give the treatment "
            "in every period, in rows whose outcome may be missing.",
            SpecificationWarning,
        )
    if len(periods := treatment.index.calendar.after_gaps(1, "Counterfactual")):
        warn(
            f"Event time counts periods that the data lack, before {listing(periods, most=10)}. "
            f"{CONSECUTIVE}",
            SpecificationWarning,
        )


def _describe_lost(entities: pd.Index, periods: pd.Index) -> str:
    reasons = []
    if len(entities):
        reasons.append(f"there is no row before adoption for entity {listing(entities, most=8)}")
    if len(periods):
        reasons.append(f"there is no untreated entity in period {listing(periods, most=8)}")
    return ", and ".join(reasons)
