"""The plug-in estimate of the limiting covariance in the paper's Theorem 3.1.

The residuals of PanelIFE estimate gamma_i'f_t + u_it. Projected principal components split them
into those two parts, and each gives one term of the sandwich:

    V = (X'X)^-1 [sum_i g_i g_i' + W] (X'X)^-1,        g_i = sum_t x_it gamma_i'f_t.

The first term is the paper's V_Gamma. W is its V_u: the Bartlett long-run variance of x_it u_it
within entity, scaled for the degrees of freedom that the loadings use. The reference is the normal.
See "Covariances" in docs/formulas.md.
"""

from dataclasses import dataclass

import numpy as np

from pife._absorb.absorber import working_copies
from pife._inference.conventional import choose_bandwidth, long_run_variance
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import Inference, Student
from pife._messages import count
from pife._panel_ife.fit import InMemoryFit, PanelIFEFit
from pife._panel_ife.projected_pca import projected_pca
from pife._regression.regression import Assumption
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class Plugin(Covariance[PanelIFEFit]):
    """The paper's limiting covariance, with `n_factors` factors and a Bartlett `bandwidth`."""

    assumes = Assumption.LEAST_SQUARES
    needs_rows = True

    n_factors: int | None = None
    bandwidth: int | None = None

    def estimate(self, fit: PanelIFEFit, _inputs: CovarianceInputs, /) -> Inference:
        fit = fit.in_memory("cov_type='plugin'")
        copies = working_copies(fit.absorber.effects, fit.absorber.layout) + 2 * len(fit.params) + 3
        with fit.sample.memory.reserve("The plug-in covariance", copies=copies):
            return self._estimate(fit)

    def _estimate(self, fit: InMemoryFit) -> Inference:
        bandwidth = choose_bandwidth(self.bandwidth, fit.calendar)
        pca, layout = projected_pca(fit, self.n_factors), fit.absorber.layout
        n_factors = pca.factors.shape[1]

        # Each loading costs an entity one row, but the part in the basis is in df_resid already.
        free_rows = layout.rows_per_entity - fit.absorber.entity_slopes.ranks
        n_loadings = np.minimum(free_rows, n_factors).sum() - n_factors * fit.basis_rank
        df_errors = fit.df_resid - max(n_loadings, 0)
        if df_errors < 1:
            raise IdentificationError(
                f"With {count(n_factors, 'factor')}, no degrees of freedom are left for the "
                "errors. Lower n_factors, or use cov_type='clustered'."
            )

        gamma_f = layout.product(pca.loadings - pca.explained, pca.factors)
        # It is projected like the residuals that it is part of, which matters only if unbalanced.
        fit.absorber.remove(gamma_f)
        x, errors = fit.rows.exog, fit.rows.resid - gamma_f
        g = np.column_stack([layout.sum_by_entity(values, gamma_f) for values in x])
        w = long_run_variance(layout, x * errors, fit.calendar, "bartlett", bandwidth)
        cov = fit.sandwich(g.T @ g + w * fit.nobs_with_residuals / df_errors)
        note = f"Plug-in covariance: {count(n_factors, 'factor')}, Bartlett bandwidth {bandwidth}."
        return Student.of(cov, "Plug-in", np.inf, note)
