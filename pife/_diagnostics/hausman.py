"""The Hausman-type test between any two of P-IFE, its GLS and PC-IFE.

Neither estimator needs to be efficient, because the variance of their difference d = b1 - b2 is
estimated directly. For each estimator, with x net of all that it removes and leverage h_it,
entity i's influence on the coefficients is

    psi_i = (X'X)^-1 sum_t x_it e_it / sqrt(1 - h_it),

which under GLS is inflated for the estimated weights. With u_g the sum of psi1_i - psi2_i over
the entities of cluster g,

    H = d' V^-1 d,   where V = sum_g u_g u_g'.

H is compared with chi2(Q). If G < 25 Q, it is taken as Hotelling's T-squared instead, so that
H (G - Q) / (G Q) is compared with F(Q, G - Q).

Shapes: N entities in G clusters, and Q coefficients.
See "Tests" in docs/formulas.md.
"""

from dataclasses import replace

import numpy as np

from pife._inference.clusters import sum_by_cluster
from pife._inference.inference import HypothesisTest, chi2_or_f_test, wald_statistic
from pife._messages import listing
from pife._panel_ife.fit import PanelIFEFit
from pife._panel_ife.gls.estimator import GlsFit
from pife._pcife.fit import PCIFEFit
from pife._regression.regression import Regression
from pife._sample.panel import Panel
from pife._typing import Floats, Ints
from pife.exceptions import DataError, IdentificationError

# With fewer clusters than this for each regressor, V is so noisy that chi-square rejects too often.
_CLUSTERS_PER_REGRESSOR = 25
# GlsFit is a subclass of PanelIFEFit, so it must come first.
_ESTIMATORS = {GlsFit: "P-IFE by GLS", PanelIFEFit: "P-IFE", PCIFEFit: "PC-IFE"}


def hausman_test(
    first: Regression,
    second: Regression,
    order: list[int],
    difference: Floats,
    clusters: Ints | None,
) -> HypothesisTest:
    """Test that the `difference` (Q,) between two fits' coefficients has a mean of zero.

    `order` gives the positions of the first fit's regressors in the second. Without `clusters`,
    each entity is a cluster.
    """
    kinds, influences = sorted(map(estimator_name, (first, second))), _influences(first)
    differences = sum_by_cluster(
        influences - _influences(second)[:, order],
        clusters,
        first.has_residuals | second.has_residuals,
    )
    n_clusters, n_coefficients = differences.shape
    if n_clusters <= n_coefficients:
        raise IdentificationError(
            f"The test of {n_coefficients} coefficients needs more than {n_coefficients} entities "
            f"or clusters, and has {n_clusters}. Use finer clusters."
        )
    if first.is_perfect:
        raise IdentificationError("The regressors fit exactly, so there is nothing to test.")
    if (np.linalg.norm(differences, axis=0) < 1e-6 * np.linalg.norm(influences, axis=0)).any():
        raise IdentificationError(
            "The two fits are the same regression, so there is nothing to test. "
            + (
                "Give PanelIFE a larger basis, or PCIFE some factors."
                if "PC-IFE" in kinds
                else "With these periods and regressors, GLS is least squares."
            )
        )
    wald = wald_statistic(difference, differences.T @ differences)
    null = f"{' and '.join(kinds)} estimate the same coefficients"
    if n_clusters >= _CLUSTERS_PER_REGRESSOR * n_coefficients:
        return chi2_or_f_test("Hausman test", null, wald, n_coefficients, np.inf)
    scaled = wald * (1 - n_coefficients / n_clusters)
    test = chi2_or_f_test("Hausman test", null, scaled, n_coefficients, n_clusters - n_coefficients)
    return replace(test, stat=wald, dist_name=f"Hotelling T2({n_coefficients},{n_clusters - 1})")


def against_least_squares(fit: GlsFit, clusters: Ints | None) -> HypothesisTest:
    """Test a GLS fit against the least-squares fit from which it started."""
    order = list(range(len(fit.params)))
    return hausman_test(fit, fit.ols, order, fit.params - fit.ols.params, clusters)


def estimator_name(fit: object) -> str:
    """Return the name of the fit's estimator, or "" if the test does not cover it."""
    return next((name for kind, name in _ESTIMATORS.items() if isinstance(fit, kind)), "")


def matching_regressors(first: Panel, second: Panel) -> list[int]:
    """Return the positions of the first sample's regressors in the second.

    The samples are refused unless they have the same rows, weights and variables, apart from an
    intercept in the second.
    """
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
    in_first = [*first.data.exog, first.data.endog]
    in_second = [*(second.data.exog[j] for j in order), second.data.endog]
    for name, one, other in zip(names, in_first, in_second, strict=True):
        if not np.allclose(one, other, rtol=0, atol=1e-9 * np.abs(one).max()):
            raise DataError(f"The fits have different values for {name!r}. Give both the same.")
    return order


def _influences(fit: Regression) -> Floats:
    """Return each entity's influence psi_i on the coefficients, (N, Q)."""
    scores = fit.moments.scores(1)
    if isinstance(fit, GlsFit):
        scores = fit.variance_inflation.inflate(scores)
    return scores @ fit.inv_chol.T


def _cells(panel: Panel) -> tuple[Ints, Ints]:
    """Return two arrays that together say which cells of the panel are observed."""
    return panel.layout.cells(np.arange(panel.shape[0]))[1:]
