"""The steps from PCIFE's prepared sample to its results."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Self

import pandas as pd

from pife._covariance.base import Covariance
from pife._covariance.inference import Inference
from pife._covariance.jackknife import RefittingJackknife
from pife._covariance.refitting import RefittingBootstrap
from pife._estimators.identification import describe_known
from pife._estimators.principal.core import Cores
from pife._estimators.principal.criteria import CRITERIA
from pife._estimators.principal.fit import Correction, PrincipalFit, fit_principal
from pife._estimators.principal.problem import Check, Level, PrincipalProblem
from pife._estimators.principal.refit import Refit
from pife._known.part import KnownPart
from pife._models.basis_options import BasisOptions
from pife._models.factor_choice import FactorChoice
from pife._models.pcife_checks import check_levels, warn_about
from pife._panel.panel import Panel
from pife._progress import progress_bar
from pife._sieve.terms import Sieve

_NO_INTERCEPT = "the level (PCIFE has no intercept unless you pass intercept=True)"


@dataclass(frozen=True)
class Prepared:
    """All that no option of ``fit`` changes. The `panel` has the regressors that were kept."""

    panel: Panel
    problem: PrincipalProblem
    sieve: Sieve | None
    cv_errors: dict[int, float] | None

    @classmethod
    def of(cls, panel: Panel, level: Level, options: BasisOptions, *, drop_absorbed: bool) -> Self:
        """Build any basis, remove the known part, and check the regressors."""
        recipe, sieve, basis, cv_errors = panel.recipe, None, None, None
        if recipe.formula.loadings:
            size, cv_errors = options.size(panel, drop_absorbed=drop_absorbed)
            sieve, basis = Sieve.on_sample(recipe, options.family, size)
        known = KnownPart.of(recipe, basis)
        carrier = "the intercept" if level is Level.INTERCEPT else _NO_INTERCEPT
        absorber = describe_known(recipe.formula) or carrier
        with _room(panel, known):
            problem = PrincipalProblem(
                data=panel.data,
                layout=panel.layout,
                known=known,
                level=level,
                calendar=recipe.calendar,
                check=Check(recipe.columns, panel.rounding, absorber, drop_absorbed),
            )
        panel = panel.keep_regressors(problem.kept)
        if level is Level.FACTOR:
            check_levels(panel)
        return cls(panel=panel, problem=problem, sieve=sieve, cv_errors=cv_errors)

    def room(self) -> AbstractContextManager[None]:
        """Reserve the memory of a search."""
        return _room(self.panel, self.problem.absorber.known)

    def estimate(
        self,
        cores: Cores,
        n_factors: int,
        correction: Correction | None,
        covariance: Covariance,
        *,
        progress: bool,
    ) -> tuple[PrincipalFit, Inference]:
        """Search with so many factors, and find the covariance."""
        with progress_bar("PCIFE", shown=progress):
            core = cores.to_fit(n_factors)
            searched = cores.search(n_factors)
            on_core = fit_principal(core.problem, searched, self.panel.names, correction)
            fit = core.widen(on_core)
        warn_about(self.panel, self.problem, fit)
        if not isinstance(covariance, RefittingBootstrap | RefittingJackknife):
            return fit, covariance.estimate(fit)
        starts = cores.starts(core.problem)
        if isinstance(covariance, RefittingBootstrap):
            # The draws are too many to repeat the whole search: pooled least squares alone.
            starts = starts[:1]
        return fit, covariance.estimate(Refit.of(core, on_core, self.panel, correction, starts))

    def criteria(self, cores: Cores, factors: FactorChoice) -> pd.DataFrame:
        """Set each criterion's choice beside its fit."""
        names = self.panel.names

        @functools.cache
        def figures(k: int) -> list[object]:
            fit = fit_principal(cores.to_fit(k).problem, cores.search(k), names)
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


def _room(panel: Panel, known: KnownPart) -> AbstractContextManager[None]:
    """With gaps or weights, the search keeps more copies."""
    footprint, (n_entities, n_periods) = panel.footprint, panel.shape
    floats = n_entities * (6 * known.basis.rank + 4 * (known.n_series + 2) ** 2)
    if footprint.layout.is_even:
        return footprint.reserve("PCIFE", copies=footprint.n_columns + 3, floats=floats)
    floats += 6 * n_periods * (known.basis.rank + 2) ** 2
    return footprint.reserve("PCIFE", copies=3 * footprint.n_columns + 6, floats=floats)
