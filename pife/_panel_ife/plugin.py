"""The plug-in estimate of the limiting covariance in the paper's Theorem 3.1.

See "Covariances" in docs/formulas.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pife._absorb.absorber import working_copies
from pife._inference.conventional import choose_bandwidth, long_run_variance
from pife._inference.inference import Inference, Student
from pife._messages import count
from pife._panel_ife.estimator import InMemoryFit
from pife._panel_ife.projected_pca import projected_pca
from pife.exceptions import IdentificationError


@dataclass(frozen=True)
class Plugin:
    """One term for the loadings' idiosyncratic part, and one for the errors."""

    needs_rows: ClassVar[bool] = True
    n_factors: int | None = None
    bandwidth: int | None = None

    def estimate(self, fit: InMemoryFit) -> Inference:
        copies = working_copies(fit.absorber.effects, fit.absorber.layout) + 2 * len(fit.params) + 3
        with fit.sample.memory.reserve("The plug-in covariance", copies=copies):
            return self._estimate(fit)

    def _estimate(self, fit: InMemoryFit) -> Inference:
        bandwidth = choose_bandwidth(self.bandwidth, fit.calendar)
        pca, layout = projected_pca(fit, self.n_factors), fit.absorber.layout
        n_factors = pca.factors.shape[1]
        # Each entity spends a period on each loading; the basis's share is counted already.
        periods = layout.rows_per_entity - fit.absorber.entity_slopes.ranks
        spent = np.minimum(periods, n_factors).sum() - n_factors * fit.basis_rank
        df_left = fit.df_resid - max(spent, 0)
        if df_left < 1:
            raise IdentificationError(
                f"With {count(n_factors, 'factor')}, no degrees of freedom are left for the "
                "errors. Lower n_factors, or use cov_type='clustered'."
            )
        common = layout.product(pca.loadings - pca.explained, pca.factors)
        # Projected like the residuals that it is part of; this changes unbalanced panels only.
        fit.absorber.remove(common)
        x, errors = fit.rows[:-1], fit.rows[-1] - common
        loading_scores = np.column_stack([layout.sum_by_entity(values, common) for values in x])
        error_part = long_run_variance(layout, x * errors, fit.calendar, "bartlett", bandwidth)
        cov = fit.sandwich(
            loading_scores.T @ loading_scores + error_part * fit.nobs_with_residuals / df_left
        )
        note = f"Plug-in covariance: {count(n_factors, 'factor')}, Bartlett bandwidth {bandwidth}."
        return Student.of(cov, "Plug-in", np.inf, note)
