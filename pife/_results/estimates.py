"""The numbers that every model's results share."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pife._formula.restrictions import read_restrictions
from pife._inference.covariance import Covariance
from pife._inference.inference import HypothesisTest, Inference, separate_restrictions
from pife._messages import warn
from pife._options import checked_keywords, significance
from pife._regression.regression import Regression
from pife._sample.panel import Panel
from pife._sample.sample import Sample
from pife._typing import Floats, Ints
from pife.exceptions import OptionError, SpecificationWarning


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Coefficients and their inference. Each property returns a fresh copy."""

    _model: Any
    _sample: Sample
    _fit: Regression
    _params: Floats
    _inference: Inference
    _covariance: Covariance[Any]
    _clusters: Ints | None
    _cov_type: str

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the formula's order."""
        return self._by_regressor(self._params, "parameter")

    @property
    def std_errors(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._by_regressor(self._inference.std_errors(self._each), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; one is below alpha exactly when its interval excludes zero."""
        return self._by_regressor(self._inference.pvalues(self._each, self._params), "pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        names = self._sample.names
        return pd.DataFrame(self._inference.cov, names, names, copy=True)

    @property
    def cov_type(self) -> str:
        """The kind of covariance, as given to ``fit``."""
        return self._cov_type

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value or a weight of zero."""
        return self._sample.n_dropped

    @property
    def n_entities(self) -> int:
        """The number of entities in the sample, N."""
        return self._sample.shape[0]

    @property
    def n_periods(self) -> int:
        """The number of periods in the sample, T."""
        return self._sample.shape[1]

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of free parameters, absorbed ones included."""
        return self._fit.df_resid

    @property
    def resid_ss(self) -> float:
        """The sum of squared residuals, under weights scaled to a mean of one."""
        return self._fit.resid_ss

    @property
    def rsquared(self) -> float:
        """The share that the regressors explain of what the effects and factors leave.

        Under GLS it is unweighted, so it is below that of least squares and can be negative.
        """
        fit = self._fit
        return (fit.explained_ss + (fit.resid_ss - self.resid_ss)) / (
            fit.explained_ss + fit.resid_ss
        )

    @property
    def resids(self) -> pd.Series:
        """The residuals, not weighted, in the order of the data's rows.

        They are indexed by entity and period. To set them beside a flat frame, use `augment`.
        """
        panel = self._panel("resids")
        values = panel.by_row(self._errors) / panel.by_row(panel.layout.sqrt_weights)
        return pd.Series(values, panel.index.labels(), name="residual")

    @property
    def fitted_values(self) -> pd.Series:
        """The dependent variable less the residuals, so with effects and factors included."""
        panel = self._panel("fitted_values")
        return self.resids.rsub(panel.by_row(panel.data.endog)).rename("fitted_values")

    def augment(self) -> pd.DataFrame:
        """Return the data that the model was given, with its fitted values and residuals.

        Returns
        -------
        pandas.DataFrame
            The rows in their own order and under their own index, with the columns ``fitted``
            and ``resid`` added. Both are NaN in a row that was dropped.
        """
        panel = self._panel("augment()")
        frame = panel.source.table.frame.copy()
        for name, values in [("fitted", self.fitted_values), ("resid", self.resids)]:
            if name in frame.columns:
                warn(
                    f"The data have a column {name!r}, which augment() replaces in its copy. "
                    "Rename that column to keep it.",
                    SpecificationWarning,
                )
            column = np.full(len(frame), np.nan)
            column[panel.is_in_sample] = values
            frame[name] = column
        return frame

    @property
    def bse(self) -> pd.Series:
        """The name in statsmodels for `std_errors`."""
        return self.std_errors

    @property
    def tvalues(self) -> pd.Series:
        """The name in statsmodels for `tstats`."""
        return self.tstats

    @property
    def resid(self) -> pd.Series:
        """The name in statsmodels for `resids`."""
        return self.resids

    @property
    def fittedvalues(self) -> pd.Series:
        """The name in statsmodels for `fitted_values`."""
        return self.fitted_values

    def cov_params(self) -> pd.DataFrame:
        """Return `cov`, as in statsmodels."""
        return self.cov

    @checked_keywords
    def conf_int(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Return confidence intervals, by default at 95%.

        Parameters
        ----------
        alpha : float, optional
            One less the coverage, as in statsmodels: 0.05 for 95%.
        level : float, optional
            The coverage, as in linearmodels: 0.95 for 95%.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        below, above = self._inference.margins(self._each, significance(alpha, level))
        limits = {"lower": self._params - below, "upper": self._params + above}
        return pd.DataFrame(limits, self._sample.names)

    @checked_keywords
    def tidy(self, alpha: float | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Return the table of coefficients as numbers.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_error``, ``statistic``, ``df``, ``p_value``,
            ``lower`` and ``upper``. ``df`` is NaN under the bootstrap.
        """
        alpha = significance(alpha, level)
        return tidy_rows(self._inference, self._each, self._params, self._sample.names, alpha)

    @checked_keywords
    def contrast(
        self, combinations: Any, alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients, with the fit's kind of interval.

        Parameters
        ----------
        combinations : str, list of str or array_like
            Such as ``"con - gov"``, or one row of weights for each combination. An
            equation such as ``"con + gov = 1"`` stands for its left side less its right.
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row for each combination, with the columns of `tidy`.
        """
        matrix, values, labels = read_restrictions(combinations, self._sample.names)
        labels = [
            f"{label} {'-' if value > 0 else '+'} {abs(value):g}" if value else label
            for label, value in zip(labels, values, strict=True)
        ]
        return tidy_rows(
            self._inference,
            matrix,
            matrix @ self._params - values,
            labels,
            significance(alpha, level),
        )

    @checked_keywords
    def wald_test(
        self, restriction: Any = None, value: Any = None, *, formula: Any = None
    ) -> HypothesisTest:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restriction : str, list of str or array_like
            Such as ``"con = gov = 0"``, or the matrix R of R b = r.
        value : array_like, optional
            The vector r that goes with a matrix; zero by default.
        formula : str or list of str, optional
            The name in linearmodels for a `restriction` in words.

        Returns
        -------
        HypothesisTest

        Notes
        -----
        The reference distribution follows the covariance: the HTZ approximation under
        CR2, the draws under the bootstrap, chi-square under the plug-in, and F otherwise.
        """
        if (restriction is None) == (formula is None):
            raise OptionError("Give the restriction once, as in wald_test('x1 = x2 = 0').")
        given = formula if restriction is None else restriction
        matrix, values, labels = read_restrictions(given, self._sample.names, value)
        null = ", ".join(f"{a} = {b + 0:g}" for a, b in zip(labels, values, strict=True))
        scales = self._inference.std_errors(self._each)
        matrix, values = separate_restrictions(matrix, values, scales)
        return self._inference.joint_test(matrix, matrix @ self._params - values, null)

    @property
    def _errors(self) -> Floats:
        """The residuals times the root weights, in the panel's layout."""
        return self._fit.rows.resid

    @property
    def _each(self) -> Floats:
        return np.eye(len(self._params))

    def _by_regressor(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._sample.names, name=name, copy=True)

    def _needs_rows(self, purpose: str, *, grids: int = 0) -> AbstractContextManager[None]:
        """Declare work on the rows, or on whole `grids` of entities by periods, and reserve it."""
        memory = self._panel(purpose).memory
        # An uneven panel's footprint has room for temporary copies already.
        copies = memory.n_columns + (12 if memory.layout.has_identical_periods else 7)
        return memory.reserve(
            purpose,
            copies=copies,
            grids=grids if len(memory.layout.shape) == 1 else 0,
            # Rows to predict are copied as the sample's were.
            floats=2 * memory.copied_floats,
        )

    def _panel(self, purpose: str) -> Panel:
        return self._sample.in_memory(purpose)


def tidy_rows(
    inference: Inference, contrasts: Floats, estimates: Floats, labels: list[Any], alpha: float
) -> pd.DataFrame:
    """Return the columns of ``tidy()`` for some `contrasts`, whose values are the `estimates`."""
    std_errors = inference.std_errors(contrasts)
    (below, above) = inference.margins(contrasts, alpha)
    columns = {
        "estimate": estimates,
        "std_error": std_errors,
        "statistic": estimates / std_errors,
        "df": inference.df(contrasts),
        "p_value": inference.pvalues(contrasts, estimates),
        "lower": estimates - below,
        "upper": estimates + above,
    }
    return pd.DataFrame(columns, labels, copy=True)
