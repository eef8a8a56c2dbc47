"""The model of Pesaran's common correlated effects."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from pife._cce.averages import AverageOptions
from pife._cce.checks import require_own_slopes, warn_about, warn_of_short_halves
from pife._cce.covariances import CCERefit, MeanGroupConley, MeanGroupDispersion, PooledDispersion
from pife._cce.estimator import CCEFit, fit_cce
from pife._inference.clustered import ClusteredWithoutLeverage, TwoWay
from pife._inference.conley import Conley
from pife._inference.covariance import Covariance
from pife._inference.jackknife import RefittingJackknife
from pife._messages import listing
from pife._models.backends import InMemory
from pife._models.base import Model
from pife._options import checked_keywords, flag, one_of
from pife._progress import progress_bar
from pife._results.cce import CCEResults
from pife._sample.source import Source
from pife._typing import FrameLike
from pife.exceptions import OptionError

_COVARIANCES: dict[str, dict[str, type[Covariance]]] = {
    "pooled": {
        "nonparametric": PooledDispersion,
        "clustered": ClusteredWithoutLeverage,
        "jackknife": RefittingJackknife,
        "two-way": TwoWay,
        "conley": Conley,
    },
    "mean-group": {
        "nonparametric": MeanGroupDispersion,
        "jackknife": RefittingJackknife,
        "conley": MeanGroupConley,
    },
}


class CCE(Model):
    """Pesaran's common correlated effects: the periods' averages stand in for the factors.

    Parameters
    ----------
    dependent : Series, DataFrame or PanelData
        One column with an (entity, time) index.
    exog : DataFrame or PanelData
        The regressors, with no constant.
    method : {"pooled", "mean-group"}
        Whether to fit one set of slopes, or to average the entities' own.
    drop_absorbed : bool
        Whether to drop an absorbed or collinear regressor with a warning, rather than
        refuse it.
    lags : int or "auto", optional
        How many lags of the averages to add, as Chudik and Pesaran do for a lagged outcome.
        ``"auto"`` is the cube root of the number of periods, rounded down. With any number,
        even zero, the averages are of the variables without their lags, over all rows given.
    averages : bool or list
        More columns to average, as names or Series. False takes no averages at all, which
        gives Pesaran and Smith's mean group, or entity fixed effects.

    Notes
    -----
    Each entity has its own intercept and its own coefficients on each period's average
    of the dependent variable and of the regressors. With gaps, a period's averages are
    over the entities seen in it, and pife warns if their levels move the averages much.
    The averages must span the factors, so there can be at most one factor more than
    there are regressors.

    References
    ----------
    Pesaran (2006), "Estimation and inference in large heterogeneous panels with a
    multifactor error structure", Econometrica 74.

    Chudik and Pesaran (2015), "Common correlated effects estimation of heterogeneous dynamic
    panel data models with weakly exogenous regressors", Journal of Econometrics 188.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> model = pife.CCE.from_formula("life ~ np.log(gdp)", data, method="mean-group")
    >>> model.fit().conf_int().round(2)
                 lower  upper
    np.log(gdp)   1.01   4.63
    """

    _fit: CCEFit

    @checked_keywords
    def __init__(
        self,
        dependent: FrameLike,
        exog: FrameLike,
        *,
        method: str = "pooled",
        drop_absorbed: bool = False,
        lags: int | str | None = None,
        averages: bool | Sequence[FrameLike] = True,
    ) -> None:
        self._configure(method, drop_absorbed)
        self._open(Source.from_frames(dependent, exog), AverageOptions(lags, averages))

    @classmethod
    @checked_keywords
    def from_formula(
        cls,
        formula: str,
        data: FrameLike,
        *,
        method: str = "pooled",
        drop_absorbed: bool = False,
        entity: Hashable = None,
        time: Hashable = None,
        consecutive: bool = False,
        lags: int | str | None = None,
        averages: bool | Sequence[FrameLike] = True,
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + x2"``. Entity effects are always included, and
            ``EntityTrends`` and ``factors(~ ...)`` may be added.
        data : DataFrame
            As in `PanelIFE.from_formula`.
        method, drop_absorbed, lags, averages
            As in `CCE`.
        entity, time : str, optional
            The columns that label the rows of a flat frame.
        consecutive : bool
            As in `PanelIFE.from_formula`.

        Returns
        -------
        CCE
        """
        model = cls.__new__(cls)
        model._configure(method, drop_absorbed)
        source = Source.from_formula(formula, data, entity, time, consecutive=consecutive)
        model._open(source, AverageOptions(lags, averages))
        return model

    def fit(
        self,
        cov_type: str = "nonparametric",
        *,
        bias_correction: bool | str = False,
        **options: Any,
    ) -> CCEResults:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        cov_type : str
            One of the kinds below.
        bias_correction : False or "jackknife"
            The half-panel jackknife, for the bias that a lagged outcome brings. It moves the
            coefficients and the entities' own slopes, and not the residuals.
        **options
            That kind's options.

        Returns
        -------
        CCEResults

        Notes
        -----
        ``"nonparametric"``
            Pesaran's, from the spread of the entities' own slopes.
        ``"jackknife"``
            Refits, averages included, without each entity or each of the ``clusters``.
            It takes ``n_jobs`` as in joblib, and ``progress=True``.
        ``"conley"``
            As in `PanelIFE.fit`. The mean group takes no ``lags``.
        ``"clustered"``, ``"two-way"``
            For the pooled estimator only. Both take ``clusters``, and ``correction``
            (``"CR1"`` or ``"CR0"``).
        """
        if one_of("cov_type", cov_type, _COVARIANCES["pooled"]) not in _COVARIANCES[self._method]:
            raise OptionError(
                f"cov_type={cov_type!r} is for method='pooled'. For the mean group, choose from "
                f"{listing(_COVARIANCES['mean-group'])}; the jackknife takes clusters=."
            )
        model, covariance = self._with_covariance(_COVARIANCES[self._method], cov_type, options)
        fit, mean_group = model._fit, self._method == "mean-group"
        if not isinstance(bias_correction, bool | np.bool_) or bias_correction:
            one_of("bias_correction", bias_correction, ["jackknife"])
            fit = fit.less_bias()
            warn_of_short_halves(fit)
        if mean_group or cov_type == "nonparametric":
            require_own_slopes(fit, mean_group=mean_group)
        if isinstance(covariance, RefittingJackknife):
            with fit.panel.memory.reserve("The jackknife", copies=2 * len(fit.rows) + 6):
                inference = covariance.estimate(CCERefit.of(fit, mean_group=mean_group))
        else:
            inference = covariance.estimate(fit)
        return CCEResults(
            _model=model,
            _sample=fit.panel,
            _fit=model._fit,
            _corrected=fit,
            _params=fit.estimate(mean_group=mean_group),
            _inference=inference,
            _covariance=covariance,
            _cov_type=cov_type,
            _mean_group=mean_group,
        )

    def _configure(self, method: str, drop_absorbed: bool) -> None:
        self._method = one_of("method", method, _COVARIANCES)
        self._drop_absorbed = flag("drop_absorbed", drop_absorbed)

    def _open(self, source: Source, options: AverageOptions) -> None:
        source, self._averages = options.apply(source)
        self._prepare(InMemory(source))

    def _prepare(self, data: InMemory) -> None:
        with progress_bar("CCE"):
            fit = fit_cce(data.sample(), self._averages, drop_absorbed=self._drop_absorbed)
        self._data, self._sample, self._fit = data, fit.panel, fit
        warn_about(fit, mean_group=self._method == "mean-group")
