"""The effects of an ``event`` term by event time, and the test of no effect before the event.

The effect at an event time is the coefficient of its dummy. If each cohort has its own dummies,
it is the mean of the cohorts' coefficients, each weighted by the total weight of its rows.

Shapes: Q coefficients and m event times.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from pife._formula.event_time import NEVER, EventCoding, EventDummy
from pife._formula.variables import Categorical
from pife._inference.inference import HypothesisTest, Inference
from pife._messages import count, listing, warn
from pife._options import one_of
from pife._report.fit_report import EventStudyReport
from pife._results.contrasts import tidy_table
from pife._results.pretrend import PretrendInference
from pife._sample.sample import Sample
from pife._typing import Floats, Ints
from pife.exceptions import AbsorbedWarning, FormulaError, IdentificationError, OptionError


@dataclass(frozen=True)
class EventStudy:
    """One event study of a fit. Its effects at the event `times` (m,) are `contrasts` (m, Q) b.

    `pretrend` gives the inference of the pre-trend test, which may have to be computed first.
    """

    inference: Inference
    pretrend: Callable[[], PretrendInference]
    params: Floats
    sample: Sample
    name: str
    coding: EventCoding
    times: Ints
    contrasts: Floats

    @classmethod
    def of(
        cls,
        inference: Inference,
        pretrend: Callable[[], PretrendInference],
        params: Floats,
        sample: Sample,
        term: str | None,
    ) -> EventStudy:
        """Find the study named `term`, or the only one. Cohorts are weighted by their rows."""
        dummies = {j: column.event for j, column in enumerate(sample.spec.columns) if column.event}
        names = list(dict.fromkeys(dummy.study for dummy in dummies.values()))
        if not names:
            raise FormulaError(
                "This fit has no event study. Add event(first) to its formula, where the column "
                "first holds the period in which each entity is first treated."
            )
        if term is None and len(names) > 1:
            raise OptionError(
                f"This fit has several event studies. Give term= as {listing(names)}."
            )
        without_spaces = {name.replace(" ", ""): name for name in names}
        name = names[0] if term is None else without_spaces.get(str(term).replace(" ", ""), term)
        one_of("term", name, names)
        in_study = {j: dummy for j, dummy in dummies.items() if dummy.study == name}
        _check_dropped(sample, in_study)
        times, rows = np.unique(
            [dummy.cell.time for dummy in in_study.values()], return_inverse=True
        )
        contrasts = np.zeros((len(times), len(sample.names)))
        columns = list(in_study)
        has_cohorts = len(columns) > len(times)
        contrasts[rows, columns] = _total_weights(sample, columns) if has_cohorts else 1
        contrasts /= contrasts.sum(axis=1, keepdims=True)
        coding = next(iter(in_study.values())).coding
        return cls(inference, pretrend, params, sample, name, coding, times, contrasts)

    def table(self, alpha: float) -> pd.DataFrame:
        """Return the columns of ``tidy()`` by event time, with zeros at the references."""
        effects, references = self.contrasts @ self.params, list(self.coding.references)
        table = tidy_table(self.inference, self.contrasts, effects, list(self.times), alpha)
        table = table.reindex(pd.Index(sorted([*self.times, *references]), name="event_time"))
        table.loc[references, ["estimate", "std_error", "lower", "upper"]] = 0.0
        with suppress(IdentificationError):
            table.attrs["pretrend_test"] = asdict(self._test_before())
        return table

    def pretrend_test(self) -> HypothesisTest:
        """Test jointly that the effects at negative event times are zero."""
        test = self._test_before()
        self.pretrend().warn_if_unreliable()
        return test

    def _test_before(self) -> HypothesisTest:
        before = self.contrasts[self.times < 0]
        if not before.size:
            raise IdentificationError(
                f"Before the event, {self.name!r} has only its reference, so there is nothing "
                "to test. A test needs at least two periods before the event, in the data and in "
                "any window."
            )
        return self.pretrend().test(self.params, self.sample.names, before)

    def report(self, alpha: float) -> EventStudyReport:
        """Return what the plot needs."""
        outcome, coding = self.sample.spec.formula.dependent.name, self.coding
        table = self.table(alpha)
        if "pretrend_test" in table.attrs:
            # The plot prints its p-value.
            self.pretrend().warn_if_unreliable()
        return EventStudyReport(table, coding.references, coding.window, outcome)


def _check_dropped(sample: Sample, kept: dict[int, EventDummy]) -> None:
    """Refuse or warn if dummies were dropped: each acts as a reference, and moves the others."""
    position, dummy = next(iter(kept.items()))
    n_dropped = dummy.n_in_study - len(kept)
    if not n_dropped:
        return
    problem = f"drop_absorbed removed {count(n_dropped, 'dummy', 'dummies')} of {dummy.study!r}"
    if dummy.cell.cohort_name is not None:
        raise IdentificationError(
            f"{problem}, so the cohorts' effects have no common reference and cannot be averaged. "
            "Add entities that are never treated, or fit only the periods that have controls."
        )
    variables = (sample.spec.templates[atom] for atom in sample.spec.columns[position].atoms)
    cells = next(
        v.levels for v in variables if isinstance(v, Categorical) and dummy.cell in v.levels
    )
    references = sorted(cell.time for cell in {*cells} - {NEVER, *(d.cell for d in kept.values())})
    dropped = [time for time in references if time not in dummy.coding.references]
    message = (
        f"{problem}, at event time {listing(dropped)}. Those times act as more references with an "
        f"effect of zero, on which the other effects depend. To accept that, write "
        f"reference={references}; otherwise choose other references, or a window."
    )
    warn(message, AbsorbedWarning)


def _total_weights(sample: Sample, columns: list[int]) -> list[float]:
    """Return the total weight of the rows in which each of these dummies is not zero."""
    panel = sample.in_memory("Averaging the cohorts of an event study")
    return [
        panel.layout.sum_by_period(panel.data.exog[j] != 0, panel.layout.weights).sum()
        for j in columns
    ]
