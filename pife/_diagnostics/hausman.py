"""The Hausman-type test between any two of P-IFE, its GLS and PC-IFE.

See "Tests" in docs/formulas.md.
"""

from dataclasses import replace

import numpy as np

from pife._inference.clusters import sum_by_cluster
from pife._inference.inference import HypothesisTest, chi2_or_f_test, wald_statistic
from pife._messages import listing
from pife._panel_ife.fit import PanelIFEFit
from pife._panel_ife.gls.estimator import GlsFit
from pife._pcife.refit import PCIFEFit
from pife._regression.regression import Regression
from pife._report.convergence import warn_unconverged
from pife._results.estimates import Estimates
from pife._sample.panel import Panel
from pife._typing import Floats, Ints
from pife.exceptions import DataError, IdentificationError, OptionError

# With fewer, the variance is so noisy that chi-square rejects too often.
_UNITS_PER_REGRESSOR = 25
_ACROSS_ENTITIES = {"conley", "two-way", "driscoll-kraay"}
# The narrower class comes before the one that it extends.
_ESTIMATORS = {GlsFit: "P-IFE by GLS", PanelIFEFit: "P-IFE", PCIFEFit: "PC-IFE"}


def hausman(first: Estimates, second: Estimates) -> HypothesisTest:
    """Test whether two estimators estimate the same coefficients.

    Parameters
    ----------
    first, second : Results
        Fits of any two of `PanelIFE`, `PanelIFE` with ``method="gls"`` and `PCIFE`, in either
        order, on the same rows, weights and regressors. An intercept of `PCIFE`'s is left out
        of the test.

    Returns
    -------
    HypothesisTest
        Chi-square, with one degree of freedom for each regressor. With fewer than 25
        entities or clusters per regressor, the p-value is from Hotelling's T-squared.

    Notes
    -----
    A rejection says that one of the two is biased: P-IFE, because the regressors are
    related to what the characteristics leave of the loadings; or PC-IFE, because it has
    too few factors or periods; or GLS, because the regressors are not strictly exogenous
    or their effects take time. Neither needs to be efficient. The variance of the
    difference is summed over entities, or over the ``clusters`` of either fit, from both
    estimators' influences, each divided by the root of one less its leverage.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> plain = "life ~ np.log(gdp) + EntityEffects"
    >>> ours = pife.PanelIFE.from_formula(plain + " + loadings(~ lat + lon)", data).fit()
    >>> bais = pife.PCIFE.from_formula(plain + " + TimeEffects", data, n_factors=1).fit()
    >>> round(pife.hausman(ours, bais).pval, 2)
    0.88
    """
    kinds = [_estimator(getattr(results, "_fit", None)) for results in (first, second)]
    if not all(kinds) or kinds[0] == kinds[1]:
        given = f"{type(first).__name__} and {type(second).__name__}"
        raise OptionError(
            "hausman takes the results of one PanelIFE and one PCIFE, or of PanelIFE with "
            "method='ols' and with method='gls', each after .fit(); got "
            f"{f'{kinds[0]} twice' if all(kinds) else given}."
        )
    for place, results in (("first", first), ("second", second)):
        warn_unconverged(results, f"The PCIFE fit, given {place},", "the Hausman test")
    if isinstance(first._fit, PCIFEFit):
        first, second = second, first
    order = _matching_regressors(first._panel("hausman()"), second._panel("hausman()"))
    difference = first._params - second._params[order]
    test = _test(first._fit, second._fit, order, difference, _clusters(first, second))
    if {first.cov_type, second.cov_type} & _ACROSS_ENTITIES:
        return replace(test, note="It takes entities, or any clusters, as independent.")
    return test


def against_least_squares(fit: GlsFit, clusters: Ints | None) -> HypothesisTest:
    """Test a fit by GLS against the one from which it started."""
    order = list(range(len(fit.params)))
    return _test(fit, fit.start, order, fit.params - fit.start.params, clusters)


def _test(
    first: Regression,
    second: Regression,
    order: list[int],
    difference: Floats,
    clusters: Ints | None,
) -> HypothesisTest:
    """`order` says where the first fit's regressors are in the second."""
    kinds, own = sorted(map(_estimator, (first, second))), _influences(first)
    gaps = sum_by_cluster(
        own - _influences(second)[:, order], clusters, first.has_residuals | second.has_residuals
    )
    n_units, size = gaps.shape
    if n_units <= size:
        raise IdentificationError(
            f"The test of {size} coefficients needs more than {size} entities or clusters, and "
            f"has {n_units}. Use finer clusters."
        )
    if first.is_perfect:
        raise IdentificationError("The regressors fit exactly, so there is nothing to test.")
    if (np.linalg.norm(gaps, axis=0) < 1e-6 * np.linalg.norm(own, axis=0)).any():
        raise IdentificationError(
            "The two fits are the same regression, so there is nothing to test. "
            + (
                "Give PanelIFE a larger basis, or PCIFE some factors."
                if "PC-IFE" in kinds
                else "With these periods and regressors, GLS is least squares."
            )
        )
    wald = wald_statistic(difference, gaps.T @ gaps)
    null = f"{' and '.join(kinds)} estimate the same coefficients"
    if n_units >= _UNITS_PER_REGRESSOR * size:
        return chi2_or_f_test("Hausman test", null, wald, size, np.inf)
    test = chi2_or_f_test("Hausman test", null, wald * (1 - size / n_units), size, n_units - size)
    return replace(test, stat=wald, dist_name=f"Hotelling T2({size},{n_units - 1})")


def _estimator(fit: object) -> str:
    return next((name for kind, name in _ESTIMATORS.items() if isinstance(fit, kind)), "")


def _influences(fit: Regression) -> Floats:
    scores = fit.moments.scores(1)
    return (
        fit.variance_inflation.inflate(scores) if isinstance(fit, GlsFit) else scores
    ) @ fit.inv_chol.T


def _matching_regressors(first: Panel, second: Panel) -> list[int]:
    """Return where the first fit's regressors are in the second, which must be its match."""
    unshared = sorted(set(first.names) ^ set(second.names[second.spec.formula.intercept :]))
    if unshared:
        raise DataError(
            f"Only one of the fits has {listing(unshared)}. Give both the same regressors."
        )
    same_rows = (
        first.spec.entities.equals(second.spec.entities)
        and first.spec.periods.equals(second.spec.periods)
        and first.nobs == second.nobs
        and all(map(np.array_equal, _cells(first), _cells(second)))
        and np.allclose(first.layout.weights, second.layout.weights, rtol=1e-9, atol=0)
    )
    if not same_rows:
        raise DataError(
            f"The fits differ in their rows ({first.nobs:,} and {second.nobs:,}) or weights. "
            "Give both the same. PanelIFE alone drops the entities that lack a characteristic: "
            "fit PCIFE on data.loc[results.resids.index.unique(0)], with PanelIFE's results."
        )
    order = [second.names.index(name) for name in first.names]
    names = [*first.names, first.spec.formula.dependent.name]
    for name, one, j in zip(names, first.data.array, [*order, -1], strict=True):
        if not np.allclose(one, second.data.array[j], rtol=0, atol=1e-9 * np.abs(one).max()):
            raise DataError(f"The fits have different values for {name!r}. Give both the same.")
    return order


def _cells(panel: Panel) -> tuple[Ints, Ints]:
    return panel.layout.cells(np.arange(panel.shape[0]))[1:]


def _clusters(*fits: Estimates) -> Ints | None:
    given = [results._clusters for results in fits]
    groupings: list[Ints] = [codes for codes in given if codes is not None]
    if len(groupings) == 2 and not np.array_equal(groupings[0], groupings[1]):
        raise OptionError("The two fits have different clusters. Give both the same.")
    return groupings[0] if groupings else None
