"""The results of ``t_test`` and ``f_test``, as the classes that statsmodels returns.

Each result's ``dist`` and ``dist_args`` reproduce its p-value. A bootstrap's p-value is a share of
its draws, which no t or F distribution reproduces. Its degrees of freedom are therefore NaN, and so
is anything that is computed from ``dist`` and ``dist_args``.

statsmodels is slow to import, so this module is imported only when one of those is called.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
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
        # Each restriction has its own degrees of freedom. Those of a single one are a scalar.
        df = np.squeeze(inference.df(matrix))[()]
        super().__init__(t=(effect - values) / sd, sd=sd, effect=effect, df_denom=df)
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
    if test.df_denom is not None:
        found = ContrastResults(F=test.stat, df_num=test.df, df_denom=test.df_denom)
    elif test.dist_name.startswith("chi2"):
        found = ContrastResults(F=test.stat / test.df, df_num=test.df, df_denom=np.inf)
        # F(q, infinity) is chi-square(q) with location 0 and scale 1 / q. SciPy's F gives NaN.
        found.dist, found.dist_args = stats.chi2, (test.df, 0, 1 / test.df)
    else:
        found = ContrastResults(F=test.stat / test.df, df_num=test.df, df_denom=np.nan)
    found.pvalue = np.float64(test.pval)
    return found
