"""The results of ``t_test`` and ``f_test``, as the classes that statsmodels returns.

statsmodels is slow to import, so this module is imported only when one of those is called.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from pife._formula.restrictions import read_restrictions
from pife._inference.inference import HypothesisTest, Inference
from pife._options import significance
from pife._typing import Floats


class TTestResults(ContrastResults):  # type: ignore[misc]
    """What ``t_test`` returns, with the fit's own p-values and intervals."""

    def __init__(
        self, inference: Inference, params: Floats, names: list[str], restrictions: Any
    ) -> None:
        matrix, values, _ = read_restrictions(restrictions, names)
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
    """Express a Wald test as an F test with the same p-value.

    A chi-square or bootstrap statistic is divided by the number of restrictions.
    """
    assert test.df is not None
    if test.df_denom is None:
        found = ContrastResults(F=test.stat / test.df, df_num=test.df, df_denom=np.inf)
    else:
        found = ContrastResults(F=test.stat, df_num=test.df, df_denom=test.df_denom)
    found.pvalue = np.float64(test.pval)
    return found
