"""What is derived from the coefficients: tests, functions of them, and event studies."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pife._formula.restrictions import read_restrictions
from pife._inference.inference import HypothesisTest
from pife._options import checked_keywords, significance
from pife._results.estimates import Estimates, tidy_rows
from pife._results.event_study import EventStudy
from pife._results.long_run import LongRun
from pife._results.nonlinear import of_function, read_function
from pife.exceptions import IdentificationError


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Estimates):
    """All of these use the fit's own kind of inference."""

    @checked_keywords
    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions one at a time, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Such as ``"x1 = x2"``; the matrix R of R b = 0; or the pair (R, r).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the fit's own p-values and intervals. `contrast` gives a frame instead.
        """
        from pife._results.statsmodels_tests import EachContrast

        matrix, values, _ = read_restrictions(r_matrix, self._sample.names)
        return EachContrast(self._inference, matrix, values, self._params)

    @checked_keywords
    def f_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the p-value of `wald_test`. Where that has no F reference, as under the
            bootstrap, ``df_denom`` is infinite.
        """
        from pife._results.statsmodels_tests import as_f_test

        return as_f_test(self.wald_test(r_matrix))

    @checked_keywords
    def delta_method(
        self,
        function: Callable[[pd.Series], Any],
        alpha: float | None = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Estimate a smooth function of the coefficients.

        Parameters
        ----------
        function : callable
            Takes the coefficients as a Series, and returns a number, a list, a dict or a
            Series, as in ``lambda b: {"peak": -b["age"] / (2 * b["I(age ** 2)"])}``.
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row for each value, with the columns of `tidy`. Under a bootstrap the function
            is applied to every draw; otherwise it is linearised at the estimates.
        """
        alpha = significance(alpha, level)
        on_arrays, labels = read_function(function, self.params)
        return tidy_rows(*of_function(self._inference, on_arrays, self._params), labels, alpha)

    @checked_keywords
    def long_run(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Estimate the effect that a lasting change in each regressor has in the end.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row for each regressor, named without its lags, as `delta_method` gives it.

        Notes
        -----
        The effect is the sum of the regressor's coefficients, over one less the sum of those on
        the outcome's lags. Write the lags with ``lag``. The error-correction form
        ``diff(y) ~ lag(y) + lag(x) + diff(x)`` gives the same effect as that in levels.
        """
        alpha, effects = significance(alpha, level), LongRun.of(self._sample.spec)
        effects.warn_of_persistence(self._params, self._inference)
        return tidy_rows(*of_function(self._inference, effects, self._params), effects.names, alpha)

    @checked_keywords
    def event_study(
        self, alpha: float | None = None, *, level: float | None = None, term: str | None = None
    ) -> pd.DataFrame:
        """Return the effects of the formula's ``event`` term, by the time since the event.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.
        term : str, optional
            Which study, if there are several: such as ``"event(first):female"``.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, indexed by ``event_time``. The reference has an estimate of
            zero. Under ``by_cohort=True`` each row is the cohorts' mean, by their rows' weights.
            ``attrs["pretrend_test"]`` holds the fields of `pretrend_test`, if that is defined.
        """
        study, alpha = EventStudy.of(self._sample, term), significance(alpha, level)
        effects = study.contrasts @ self._params
        table = tidy_rows(self._inference, study.contrasts, effects, list(study.times), alpha)
        table = study.with_references(table)
        with suppress(IdentificationError):
            table.attrs["pretrend_test"] = asdict(self._test_before(study))
        return table

    @checked_keywords
    def pretrend_test(self, *, term: str | None = None) -> HypothesisTest:
        """Test jointly that the effects in `event_study` are zero before the event.

        Parameters
        ----------
        term : str, optional
            As in `event_study`.

        Returns
        -------
        HypothesisTest
        """
        return self._test_before(EventStudy.of(self._sample, term))

    def _test_before(self, study: EventStudy) -> HypothesisTest:
        if not np.size(study.before):
            raise IdentificationError(
                f"Before the event, {study.name!r} has only its reference, so there is nothing "
                "to test. Widen its window."
            )
        test = self.wald_test(study.before)
        return replace(test, name=f"Pre-trend {test.name}", null="The earlier effects are zero")
