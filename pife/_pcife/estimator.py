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

That can converge slowly, or to a local minimum (see docs/evidence/accuracy.md). pife minimises the
same sum of squares by Newton's method from many starts. It also allows missing cells, weights, and
absorbed effects beside the factors. A fit has five steps:

1. Remove the absorbed effects from y and x.
2. Choose K, unless it is given.
3. Search from many starts for the least sum of squares.
4. Linearise the model there, which gives the regression that the covariances use.
5. Correct the bias, if that was asked for.

`remove_effects` takes the first step, once for each model, and `fit_pcife` takes the others.

See "PCIFE" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass

from pife._absorb.absorber import AbsorbedEffects
from pife._panel_ife.basis_size import BasisOptions
from pife._pcife.bias import bias_correction
from pife._pcife.checks import check_levels, warn_about_fit
from pife._pcife.criteria import CriterionChoice
from pife._pcife.factor_choice import FactorChoice
from pife._pcife.fit import PCIFEFit, PCIFETwoStageFit
from pife._pcife.instruments import fit_with_instruments
from pife._pcife.linearisation import BiasTerms, LinearisedModel
from pife._pcife.problem import CollinearityCheck, Intercept, PCIFEProblem
from pife._pcife.refit import Refit
from pife._pcife.subsamples import Starts, Subsamples
from pife._progress import progress_bar
from pife._regression.identification import describe_effects
from pife._sample.panel import Panel
from pife._sieve.terms import Sieve

_NO_INTERCEPT = "the level (PCIFE has no intercept unless you pass intercept=True)"


@dataclass(frozen=True)
class PreparedPanel:
    """The result of step 1, which no option of ``fit`` changes.

    Attributes
    ----------
    panel
        The sample, with only the regressors that were kept.
    problem
        The least-squares problem that remains once the absorbed effects are removed.
    sieve, cv_errors
        The basis of a ``loadings`` term, and the cross-validation error of each size that was
        tried. Each is None if it does not apply.
    two_stage
        The whole fit, if the model has instruments. It then has no factors, and needs no search.
    """

    panel: Panel
    problem: PCIFEProblem
    sieve: Sieve | None
    cv_errors: dict[int, float] | None
    two_stage: PCIFETwoStageFit | None = None

    def reserve_memory(self) -> AbstractContextManager[None]:
        """Reserve the memory of a search, for the length of a ``with`` block."""
        return _reserve_memory(self.panel, self.problem.absorber.effects)


def remove_effects(
    panel: Panel, level: Intercept, basis_options: BasisOptions, *, drop_absorbed: bool
) -> PreparedPanel:
    """Take step 1: remove the absorbed effects, and check the regressors that are left."""
    spec, sieve, basis, cv_errors = panel.spec, None, None, None
    if spec.formula.loadings:
        n_basis, cv_errors = basis_options.size(panel, drop_absorbed=drop_absorbed)
        sieve, basis = Sieve.on_sample(spec, basis_options.family, n_basis)
    effects = AbsorbedEffects.of(spec, basis)
    constant = "the intercept" if level is Intercept.ESTIMATED else _NO_INTERCEPT
    removed = describe_effects(spec.formula) or constant
    with _reserve_memory(panel, effects):
        problem = PCIFEProblem(
            data=panel.data,
            layout=panel.layout,
            effects=effects,
            level=level,
            calendar=spec.calendar,
            check=CollinearityCheck(spec.columns, panel.rounding, removed, drop_absorbed),
        )
    panel = panel.keep_regressors(problem.kept)
    if level is Intercept.NONE:
        check_levels(panel)
    if not spec.instruments:
        return PreparedPanel(panel, problem, sieve, cv_errors)
    with _reserve_memory(panel, effects):
        fit = fit_with_instruments(panel, problem, sieve, removed, drop_absorbed=drop_absorbed)
    warn_about_fit(fit.panel, problem, fit, sieve)
    return PreparedPanel(fit.panel, problem, sieve, cv_errors, fit)


def fit_pcife(
    prepared: PreparedPanel,
    factor_choice: FactorChoice,
    starts: Starts,
    correction: BiasTerms | None,
    *,
    progress: bool,
) -> tuple[PCIFEFit, CriterionChoice | None]:
    """Take steps 2 to 5. Return the fit and, if a criterion chose K, a record of its choice.

    The caller reserves the memory, because a covariance that refits needs the same reservation.
    """
    if prepared.two_stage:
        return prepared.two_stage, None
    panel, subsamples = prepared.panel, Subsamples(prepared.problem, starts)
    columns = panel.spec.columns

    # 2. Choose K, unless it is given.
    with progress_bar("PCIFE", shown=progress):
        n_factors, choice = factor_choice.choose(subsamples, panel.spec)

    with progress_bar("PCIFE", shown=progress):
        # 3. Minimise the sum of squares from each start, and keep the lowest minimum. Singletons,
        # the entities that K loadings fit exactly, say nothing about b and are set aside.
        subsample = subsamples.for_estimation(n_factors)
        minimiser, search = subsamples.search(n_factors)

        # 4. Linearise in the factors and loadings. The regressors become Z = M_Lambda X M_F.
        linearised = LinearisedModel.at_minimum(subsample.problem, minimiser, search, columns)

        # 5. Correct the bias: (Z'Z)^-1 (B + D) is what to add to b.
        subsample_fit = linearised.to_fit(bias_correction(linearised, correction))

        # Put the singletons back, once the memory of the linearised model is free.
        del linearised
        fit = subsample.extend_to_all_entities(subsample_fit)

    warn_about_fit(panel, prepared.problem, fit, prepared.sieve)
    refit = Refit.of(subsample, subsample_fit, columns, correction, starts(subsample.problem))
    whole = PCIFEFit(
        **fit.as_keywords(),
        sieve=prepared.sieve,
        panel=panel,
        problem=prepared.problem,
        refit=refit,
    )
    return whole, choice


def _reserve_memory(panel: Panel, effects: AbsorbedEffects) -> AbstractContextManager[None]:
    """Reserve the memory of a search, which keeps more copies with missing cells or weights."""
    memory, (n_entities, n_periods) = panel.memory, panel.shape
    floats = n_entities * (6 * effects.basis.rank + 4 * (effects.n_observed_factors + 2) ** 2)
    if memory.layout.has_identical_periods:
        return memory.reserve("PCIFE", copies=memory.n_columns + 3, floats=floats)
    floats += 6 * n_periods * (effects.basis.rank + 2) ** 2
    return memory.reserve("PCIFE", copies=3 * memory.n_columns + 6, floats=floats)
