"""The plug-in estimate of the limiting covariance in the paper's Theorem 3.1."""

from dataclasses import dataclass

import numpy as np

from pife._covariance.conventional import choose_bandwidth, long_run_variance
from pife._covariance.inference import Inference, Student
from pife._estimators.projected.fit import ProjectedFit, extra_grids
from pife._estimators.projected.pca import projected_pca
from pife._messages import count
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class Plugin:
    """One term for the loadings' idiosyncratic part, and one for the errors."""

    n_factors: int | None = None
    bandwidth: int | None = None

    def estimate(self, fit: ProjectedFit) -> Inference:
        grids = extra_grids(fit.panel) + 2 * len(fit.params) + 3
        with fit.panel.footprint.reserve("The plug-in covariance", grids=grids):
            return self._estimate(fit)

    def _estimate(self, fit: ProjectedFit) -> Inference:
        bandwidth = choose_bandwidth(self.bandwidth, fit.calendar)
        pca, panel = projected_pca(fit, self.n_factors), fit.panel
        n_factors = pca.factors.shape[1]
        # Each entity spends a period on each loading; the basis's share is counted already.
        periods = panel.observed.sum(axis=1) - (fit.has_entity_effects)
        spent = np.minimum(periods, n_factors).sum() - n_factors * fit.projection.basis.rank
        df_left = fit.df_resid - max(spent, 0)
        if df_left < 1:
            raise IdentificationError(
                f"With {count(n_factors, 'factor')}, no degrees of freedom are left for the "
                "errors. Lower n_factors, or use cov_type='clustered'."
            )
        common = (pca.loadings - pca.explained) @ pca.factors.T
        # Projected like the residuals that it is part of; this changes unbalanced panels only.
        fit.absorber.remove(common)
        x, errors = fit.rows[:-1], fit.rows[-1] - common
        loading_scores = np.einsum("qnt,nt->nq", x, common)
        error_part = long_run_variance(x * errors, fit.calendar, "bartlett", bandwidth)
        cov = fit.sandwich(
            loading_scores.T @ loading_scores + error_part * fit.n_counted_rows / df_left
        )
        note = f"Plug-in covariance: {count(n_factors, 'factor')}, Bartlett bandwidth {bandwidth}."
        return Student(cov, "Plug-in", "normal", (note,), np.inf)
