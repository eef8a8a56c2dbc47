"""Tests in the form that statsmodels gives them. This is slow to import, so do that on use."""

from __future__ import annotations

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from pife._inference.inference import HypothesisTest, Inference
from pife._options import significance
from pife._typing import Floats


class EachContrast(ContrastResults):  # type: ignore[misc]
    """What ``t_test`` returns, with the fit's own p-values and intervals."""

    def __init__(
        self, inference: Inference, matrix: Floats, values: Floats, params: Floats
    ) -> None:
        effect, sd = matrix @ params, inference.std_errors(matrix)
        super().__init__(t=(effect - values) / sd, sd=sd, effect=effect, df_denom=np.inf)
        self.df_denom = np.squeeze(inference.df(matrix))[()]
        self.pvalue = np.squeeze(inference.pvalues(matrix, effect - values))
        self._inference, self._matrix = inference, matrix

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the intervals, one row for each restriction."""
        below, above = self._inference.margins(self._matrix, significance(alpha, None))
        return np.column_stack([self.effect - below, self.effect + above])


def as_f_test(test: HypothesisTest) -> ContrastResults:
    """Divide a chi-square or bootstrap statistic by its restrictions, and keep its p-value."""
    assert test.df is not None
    if test.df_denom is None:
        found = ContrastResults(F=test.stat / test.df, df_num=test.df, df_denom=np.inf)
    else:
        found = ContrastResults(F=test.stat, df_num=test.df, df_denom=test.df_denom)
    found.pvalue = np.float64(test.pval)
    return found
