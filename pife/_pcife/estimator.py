"""Bai's (2009) least-squares estimator with interactive fixed effects.

The model is y_it = x_it'beta + lambda_i'f_t + u_it, with K factors and free loadings. The estimate
minimises the sum of squared errors over all three. At the minimum, each part is least squares given
the other. With F (T, K) scaled so that F'F = I, and M = I - F F',

    F = the first K eigenvectors of sum_i (y_i - X_i b)(y_i - X_i b)'
    b = [sum_i X_i'M X_i]^-1 sum_i X_i'M y_i.

Bai's algorithm alternates between the two. In plain NumPy, for a balanced panel::

    def pcife(y, x, n_factors):
        # y is (N, T), and x is (N, T, Q).
        b = np.zeros(x.shape[2])
        while True:
            errors = y - x @ b
            factors = np.linalg.eigh(errors.T @ errors)[1][:, -n_factors:]
            annihilator = np.eye(y.shape[1]) - factors @ factors.T
            xx = sum(x_i.T @ annihilator @ x_i for x_i in x)
            xy = sum(x_i.T @ annihilator @ y_i for x_i, y_i in zip(x, y))
            b, previous = np.linalg.solve(xx, xy), b
            if np.abs(b - previous).max() < 1e-12:
                return b

That converges slowly, and on real data often to a local minimum. pife minimises the same sum of
squares by Newton's method from many starts, after removing any effects.

See "PCIFE" in docs/formulas.md.
"""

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
    if memory.layout.has_identical_periods:
        return memory.reserve("PCIFE", copies=memory.n_columns + 3, floats=floats)
    floats += 6 * n_periods * (effects.basis.rank + 2) ** 2
    return memory.reserve("PCIFE", copies=3 * memory.n_columns + 6, floats=floats)
