"""The base class of all results: the estimates with their tables, plots and tests."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._diagnostics.cd_test import NULL, has_one_mean, plain_cd, random_sign_cd
from pife._inference.inference import HypothesisTest
from pife._messages import warn
from pife._options import checked_keywords, first_or_named, flag, significance, some_of
from pife._regression.variation import Variation
from pife._report.plots.estimates import plot_bootstrap, plot_coefficients
from pife._report.plots.event_study import plot_event_study
from pife._report.plots.factors import plot_factors, plot_scree
from pife._report.tables.maketables_view import MaketablesView
from pife._report.tables.summary import Description, Summary
from pife._results.derived import Derived
from pife._results.factors import Factors
from pife._typing import Floats, FrameLike, Seed
from pife.exceptions import IdentificationError, OptionError, SpecificationWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ELSEWHERE = {
    "f_statistic": "Use f_test('a = b = 0').",
    "rsquared_within": "rsquared is the share explained after the effects and factors.",
    "estimated_effects": "See factors() and fitted_values.",
    "plot_loadings": "Only PanelIFE has loading functions; see factors().loadings.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Results(Derived, ABC):
    """What every model's ``fit`` returns.

    Results are immutable, and answer to the names of both linearmodels and statsmodels.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> formula = "life ~ np.log(gdp) + EntityEffects + loadings(~ lat + lon)"
    >>> results = pife.PanelIFE.from_formula(formula, data).fit()
    >>> results.tidy().round(2)
                 estimate  std_error  statistic     df  p_value  lower  upper
    np.log(gdp)      1.17        0.7       1.67  35.61      0.1  -0.25   2.59
    >>> results.delta_method(lambda b: {"doubling": 0.693 * b["np.log(gdp)"]}).round(2)
              estimate  std_error  statistic     df  p_value  lower  upper
    doubling      0.81       0.49       1.67  35.61      0.1  -0.18   1.79
    """

    @property
    def summary(self) -> Summary:
        """The summary table. ``summary()`` works too."""
        return Summary(self, self._describe())

    @property
    def variation_left(self) -> pd.Series:
        """The share of each regressor, net of two-way effects, that survives the projection.

        Near zero, the basis, trends or factors absorb most of what would identify its
        coefficient. It is NaN for a regressor that two-way effects absorb.
        """
        return self._by_regressor(self._variation().shares, "variation_left")

    @abstractmethod
    def factors(self, n_factors: int | None = None) -> Factors:
        """Return the factors and loadings."""

    @abstractmethod
    def predict(self, data: FrameLike = None) -> pd.Series:
        """Predict the dependent variable in the fitted periods."""

    @checked_keywords
    def cd_test(self, *, draws: int = 1, seed: Seed = 0, plain: bool = False) -> HypothesisTest:
        """Test the residuals for correlation across entities, by default with random signs.

        Parameters
        ----------
        draws : int
            How many sets of signs to draw. One gives Juodis and Reese's (2022) statistic,
            which is normal and has little power. More give a multiple of the sum of their
            squares, which is about chi-square; 30 are enough.
        seed : int, Generator or None
            For the signs.
        plain : bool
            Whether to use Pesaran's test, with no signs. It is refused once period effects,
            a basis, factors or averages are removed, as it is then invalid.

        Returns
        -------
        HypothesisTest

        Notes
        -----
        The test with signs assumes errors that are serially uncorrelated and of equal variance
        over time, and no more periods than entities. Otherwise it rejects too often, and more
        so with many draws. `PanelIFE` allows factors to remain in its residuals, so there a
        rejection only rules out the covariances ``"unadjusted"`` and ``"robust"``.
        """
        layout = self._panel("cd_test()").layout
        if self.df_resid < 1:
            raise IdentificationError("This fit has no residuals to test. Use fewer regressors.")
        if flag("plain", plain):
            return self._plain_cd_test(draws)
        if self.n_periods > self.n_entities:
            warn(
                "With more periods than entities, the CD test rejects too often.",
                SpecificationWarning,
            )
        with self._needs_rows("cd_test()", grids=5):
            errors, weights = layout.dense(self._errors), layout.dense(layout.weights)
            return random_sign_cd(errors, weights, self._removed(), draws, seed)

    def for_maketables(self) -> object:
        """Return a view for maketables' ``ETable``, with this fit's own intervals and effects."""
        spec, effects = self._sample.spec, self._describe().facts["Effects"]
        names = {"Entity": spec.entities.name, "Time": spec.periods.name}
        return MaketablesView(self, tuple(str(names[e] or e) for e in names if e in effects))

    @checked_keywords
    def plot_coefficients(
        self,
        ax: Axes | None = None,
        *,
        variables: Sequence[str] | None = None,
        level: float = 0.95,
        panels: bool = False,
    ) -> Any:
        """Plot the coefficients with their intervals. For several fits, see `compare`.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        variables : list of str, optional
            The coefficients to show. By default, all.
        level : float
            The intervals' coverage.
        panels : bool
            Whether each coefficient gets a panel with a scale of its own. Use it where their
            sizes differ. `ax` and the result are then arrays of axes.

        Returns
        -------
        matplotlib.axes.Axes
        """
        alpha = significance(None, level)
        table = self.tidy(alpha).loc[some_of("variables", variables, self._sample.names)]
        return plot_coefficients(ax, pd.concat({"": table}), alpha, in_panels=panels)

    @checked_keywords
    def plot_event_study(
        self, ax: Axes | None = None, *, level: float = 0.95, term: str | None = None
    ) -> Axes:
        """Plot ``event_study(level=level, term=term)``. For several fits, see `compare`."""
        return plot_event_study(ax, {"Estimate": self}, term, significance(None, level), {})

    @checked_keywords
    def plot_bootstrap(
        self, ax: Axes | None = None, *, variable: str | None = None, level: float = 0.95
    ) -> Axes:
        """Plot the bootstrap's draws of one coefficient, by default the first."""
        chosen = first_or_named("variable", variable, self._sample.names)
        return plot_bootstrap(ax, self, chosen, significance(None, level))

    @checked_keywords
    def plot_factors(self, ax: Axes | None = None, *, n_factors: int | None = None) -> Axes:
        """Plot ``factors(n_factors)`` over time."""
        return plot_factors(ax, self.factors(n_factors))

    @checked_keywords
    def plot_scree(self, ax: Axes | None = None, *, n_factors: int | None = None) -> Axes:
        """Plot the eigenvalues behind ``factors(n_factors)``."""
        return plot_scree(ax, self.factors(n_factors))

    if not TYPE_CHECKING:  # Otherwise mypy would accept any misspelt attribute.

        def __getattr__(self, name: str) -> object:
            if name in _ELSEWHERE:
                raise AttributeError(f"{type(self).__name__} has no {name!r}. {_ELSEWHERE[name]}")
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    def _plain_cd_test(self, draws: int) -> HypothesisTest:
        if draws != 1:
            raise OptionError("Pesaran's plain CD test draws no signs. Leave out draws or plain.")
        layout, (observed_factors, period_rank) = self._panel("cd_test()").layout, self._removed()
        with self._needs_rows("cd_test()", grids=7):
            errors, scale = layout.dense(self._errors), layout.dense(layout.sqrt_weights)
            seen = (scale > 0) & self._fit.has_residuals[:, None]
            # Period dummies among the regressors show only in the residuals.
            if period_rank or has_one_mean(errors / np.where(seen, scale, np.inf), scale**2):
                raise OptionError(
                    "Pesaran's plain CD test is invalid for this fit, whose period effects, "
                    "basis, factors or averages tie the entities' residuals together. Use "
                    "draws=30 in place of plain=True; or test a fit with none, such as PCIFE "
                    "with n_factors=0 and EntityEffects."
                )
            return plain_cd(
                errors * seen, seen, NULL, n_slopes=max(observed_factors.shape[1] - 1, 0)
            )

    @abstractmethod
    def _variation(self) -> Variation:
        """Measure what the model leaves of the regressors."""

    @abstractmethod
    def _describe(self) -> Description:
        """Say what the estimator did."""

    @abstractmethod
    def _removed(self) -> tuple[Floats, int]:
        """Return the columns (T, k) fitted to each entity, and how many to each period."""
