"""PC-IFE's predictions, for the entities and periods of the fit."""

import numpy as np

from pife._estimators.principal.fit import PrincipalFit, tangent_at
from pife._estimators.principal.problem import PrincipalProblem
from pife._estimators.regression import combine
from pife._layout.base import product_at
from pife._panel.new_data import NewRows
from pife._typing import Floats


def predict_principal(problem: PrincipalProblem, fit: PrincipalFit, new: NewRows) -> Floats:
    """Return x'b + lambda_i'f_t with the known part; NaN where the fit does not determine it."""
    cells, known = (new.fitted_entities(), new.time), problem.absorber.known
    rest = combine(problem.data, fit.params) - problem.layout.product(fit.loadings, fit.factors)
    common = problem.absorber.remove(rest).at(known.basis, known.series, *cells)
    common += product_at(fit.loadings, fit.factors, *cells) + fit.grand_mean
    common[~tangent_at(problem, fit.factors, fit.loadings).determines(*cells)] = np.nan
    return np.asarray(fit.params @ new.regressors + common)
