"""The summary's test that all coefficients but an intercept are zero.

It is what ``wald_test`` gives. Nobody asked for it, so it is left out wherever it would raise, warn
or hold up the summary.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pife._messages import collected_warnings
from pife._report.fit_report import JointTest
from pife._sample.panel import Panel
from pife._sample.sample import Sample
from pife.exceptions import PifeError

if TYPE_CHECKING:
    from pife._results.results import Results

# HTZ's degrees of freedom take time in proportion to the square of clusters times restrictions,
# and to the periods. Within these limits that is about a tenth of a second.
_MOST_CLUSTERS_TIMES_RESTRICTIONS, _MOST_ROWS = 1_000, 20_000


def joint_test(results: Results, n_clusters: int) -> JointTest | None:
    """Return the test, if it is of several coefficients, cheap and defined."""
    sample, inference = results._sample, results._inference
    has_intercept = sample.spec.formula.intercept
    tested = slice(int(has_intercept), None)  # An intercept comes first.
    size = len(sample.names[tested])
    if size < 2 or (inference.df_varies and not _htz_is_cheap(sample, n_clusters, size)):
        return None
    try:
        with collected_warnings() as doubts, np.errstate(all="ignore"):
            test = inference.joint_test(results._identity[tested], results._params[tested], "")
    except (PifeError, np.linalg.LinAlgError):
        return None
    if doubts or not np.isfinite([test.stat, test.pval]).all():
        return None
    name = "Wald statistic" if test.dist_name.startswith("bootstrap") else test.dist_name
    return JointTest(name, test.stat, test.pval, has_intercept)


def _htz_is_cheap(sample: Sample, n_clusters: int, size: int) -> bool:
    """Whether the sample is small, and in memory: on Dask the test reads the frame again."""
    is_small = n_clusters * size <= _MOST_CLUSTERS_TIMES_RESTRICTIONS and sample.nobs <= _MOST_ROWS
    return is_small and isinstance(sample, Panel)
