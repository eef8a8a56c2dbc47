"""The steps from PCIFE's prepared sample to its results."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Self

import pandas as pd

from pife._absorb.absorber import AbsorbedEffects
from pife._panel_ife.basis_size import BasisOptions
from pife._pcife.checks import check_levels, warn_about
from pife._pcife.criteria import CRITERIA
from pife._pcife.factor_choice import FactorChoice
from pife._pcife.linearisation import Correction, fit_at_minimum
from pife._pcife.problem import Check, Level, PCIFEProblem
from pife._pcife.refit import PCIFEFit, Refit
from pife._pcife.subsamples import Cores
from pife._progress import progress_bar
from pife._regression.identification import describe_effects
from pife._sample.panel import Panel
from pife._sieve.terms import Sieve

_NO_INTERCEPT = "the level (PCIFE has no intercept unless you pass intercept=True)"


@dataclass(frozen=True)
class Prepared:
    """All that no option of ``fit`` changes. The `panel` has the regressors that were kept."""

    panel: Panel
    problem: PCIFEProblem
    sieve: Sieve | None
    cv_errors: dict[int, float] | None

    @classmethod
    def of(cls, panel: Panel, level: Level, options: BasisOptions, *, drop_absorbed: bool) -> Self:
        """Build any basis, remove the known part, and check the regressors."""
        spec, sieve, basis, cv_errors = panel.spec, None, None, None
        if spec.formula.loadings:
            size, cv_errors = options.size(panel, drop_absorbed=drop_absorbed)
            sieve, basis = Sieve.on_sample(spec, options.family, size)
        effects = AbsorbedEffects.of(spec, basis)
        carrier = "the intercept" if level is Level.INTERCEPT else _NO_INTERCEPT
        absorber = describe_effects(spec.formula) or carrier
        with _room(panel, effects):
            problem = PCIFEProblem(
                data=panel.data.array,
                layout=panel.layout,
                effects=effects,
                level=level,
                calendar=spec.calendar,
                check=Check(spec.columns, panel.rounding.array, absorber, drop_absorbed),
            )
        panel = panel.keep_regressors(problem.kept)
        if level is Level.FACTOR:
            check_levels(panel)
        return cls(panel=panel, problem=problem, sieve=sieve, cv_errors=cv_errors)

    def room(self) -> AbstractContextManager[None]:
        """Reserve the memory of a search."""
        return _room(self.panel, self.problem.absorber.effects)

    def estimate(
        self, cores: Cores, n_factors: int, correction: Correction | None, *, progress: bool
    ) -> PCIFEFit:
        """Search with so many factors, and linearise at the least sum of squares."""
        with progress_bar("PCIFE", shown=progress):
            core = cores.to_fit(n_factors)
            searched = cores.search(n_factors)
            on_core = fit_at_minimum(core.problem, searched, self.panel.names, correction)
            fit = core.extend_to_all_entities(on_core)
        warn_about(self.panel, self.problem, fit)
        refit = Refit.of(core, on_core, self.panel, correction, cores.starts(core.problem))
        return PCIFEFit(**fit.as_keywords(), refit=refit)

    def criteria(self, cores: Cores, factors: FactorChoice) -> pd.DataFrame:
        """Set each criterion's choice beside its fit."""
        names = self.panel.names

        @functools.cache
        def figures(k: int) -> list[object]:
            fit = fit_at_minimum(cores.to_fit(k).problem, cores.search(k), names)
            return [fit.resid_ss, fit.search.best.converged, *fit.params]

        # The others share a cap, and with it their searches.
        caps = {name: factors.cap(cores, "IC2") for name in CRITERIA if name != "ED"}
        chosen = cores.choose(list(caps), caps["IC2"])
        if cap_of_ed := factors.cap(cores, "ED"):
            caps["ED"] = cap_of_ed
            chosen += cores.choose(["ED"], cap_of_ed)
        rows = [[k, k == cap, *figures(k)] for k, cap in zip(chosen, caps.values(), strict=True)]
        columns = ["n_factors", "at_cap", "resid_ss", "converged", *names]
        return pd.DataFrame(rows, pd.Index(list(caps), name="criterion"), columns)


def _room(panel: Panel, effects: AbsorbedEffects) -> AbstractContextManager[None]:
    """With gaps or weights, the search keeps more copies."""
    memory, (n_entities, n_periods) = panel.memory, panel.shape
    floats = n_entities * (6 * effects.basis.rank + 4 * (effects.n_observed_factors + 2) ** 2)
    if memory.layout.is_even:
        return memory.reserve("PCIFE", copies=memory.n_columns + 3, floats=floats)
    floats += 6 * n_periods * (effects.basis.rank + 2) ** 2
    return memory.reserve("PCIFE", copies=3 * memory.n_columns + 6, floats=floats)
