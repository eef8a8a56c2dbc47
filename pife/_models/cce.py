"""The model of Pesaran's common correlated effects."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Self

from pife._covariance.base import Covariance
from pife._covariance.clustered import ClusteredWithoutLeverage
from pife._covariance.conley import Conley
from pife._covariance.dispersion import MeanGroupConley, MeanGroupDispersion, PooledDispersion
from pife._covariance.jackknife import RefittingJackknife
from pife._covariance.two_way import TwoWay
from pife._estimators.correlated.fit import CorrelatedFit, fit_correlated
from pife._estimators.correlated.refit import CorrelatedRefit
from pife._estimators.influence import warn_dominant, warn_outlying
from pife._estimators.variation import check_variation
from pife._messages import listing, warn
from pife._models.backends import InMemory
from pife._models.base import Model
from pife._options import checked_keywords, flag, one_of
from pife._panel.source import Source
from pife._progress import progress_bar
from pife._results.cce import CCEResults
from pife._typing import FrameLike
from pife.exceptions import FormulaError, IdentificationError, LeverageWarning, OptionError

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

    Notes
    -----
    Each entity has its own intercept and its own coefficients on each period's average
    of the dependent variable and of the regressors. With gaps, a period's averages are
    over the entities seen in it. The averages must span the factors, so there can be at
    most one factor more than there are regressors.

    References
    ----------
    Pesaran (2006), "Estimation and inference in large heterogeneous panels with a
    multifactor error structure", Econometrica 74.
    """

    _fit: CorrelatedFit

    @checked_keywords
    def __init__(
        self,
        dependent: FrameLike,
        exog: FrameLike,
        *,
        method: str = "pooled",
        drop_absorbed: bool = False,
    ) -> None:
        self._configure(method, drop_absorbed)
        self._prepare(_with_levels(Source.from_frames(dependent, exog)))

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
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + x2"``. Entity effects are always included, and
            ``EntityTrends`` and ``factors(~ ...)`` may be added.
        data : DataFrame
            As in `PanelIFE.from_formula`.
        method, drop_absorbed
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
        model._prepare(_with_levels(source))
        return model

    def fit(self, cov_type: str = "nonparametric", **options: Any) -> CCEResults:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        cov_type : str
            One of the kinds below.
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
        if mean_group or cov_type == "nonparametric":
            _require_own_slopes(fit, mean_group=mean_group)
        if isinstance(covariance, RefittingJackknife):
            with fit.panel.footprint.reserve("The jackknife", copies=2 * len(fit.rows) + 6):
                inference = covariance.estimate(CorrelatedRefit.of(fit, mean_group=mean_group))
        else:
            inference = covariance.estimate(fit)
        return CCEResults(
            _model=model,
            _sample=fit.panel,
            _fit=fit,
            _params=fit.estimate(mean_group=mean_group),
            _inference=inference,
            _covariance=covariance,
            _cov_type=cov_type,
            _mean_group=mean_group,
        )

    def _configure(self, method: str, drop_absorbed: bool) -> None:
        self._method = one_of("method", method, _COVARIANCES)
        self._drop_absorbed = flag("drop_absorbed", drop_absorbed)

    def _prepare(self, data: InMemory) -> None:
        with progress_bar("CCE"):
            fit = fit_correlated(data.sample(), drop_absorbed=self._drop_absorbed)
        self._data, self._sample, self._fit = data, fit.panel, fit
        entities = fit.panel.recipe.entities
        # The mean group names such entities when it is fitted.
        if self._method == "pooled" and not fit.counted.all():
            warn(
                f"Too few rows for entity {listing(entities[~fit.counted])}: each entity has "
                f"{fit.n_controls} parameters of its own, so those rows are fitted "
                "exactly. They still enter the periods' averages, and so move the estimates. "
                "To keep them out, drop them from the data.",
                LeverageWarning,
            )
        if self._method == "pooled":
            warn_dominant(entities, fit.moments)
            warn_outlying(fit.panel.recipe, fit)
        check_variation(fit.panel, fit, fit.absorber.known)


def _with_levels(source: Source) -> InMemory:
    if source.formula.time_effects:
        raise FormulaError(
            "CCE takes no TimeEffects: they would leave every period's averages at zero. "
            "Remove the term; the averages treat period effects as one more factor."
        )
    return InMemory(source.with_effects(entity_effects=True))


def _require_own_slopes(fit: CorrelatedFit, *, mean_group: bool) -> None:
    needs = (
        f"An entity needs at least {fit.n_controls + len(fit.params)} periods, and "
        "variation in every regressor, for slopes of its own"
    )
    if fit.has_own.sum() < 2:
        raise IdentificationError(
            f"{needs}, and fewer than two have them. Use fewer regressors, or method='pooled' "
            "with cov_type='clustered'."
        )
    if mean_group and not fit.has_own.all():
        lacking = listing(fit.panel.recipe.entities[~fit.has_own])
        warn(
            f"{needs}. The mean leaves out entity {lacking}, whose rows still enter the "
            "periods' averages.",
            LeverageWarning,
        )
    spare = fit.panel.layout.rows_per_entity - fit.n_controls - len(fit.params)
    barely = fit.panel.recipe.entities[fit.has_own & (spare < 2)]
    if len(barely):
        warn(
            f"{needs}. Entity {listing(barely)} has at most one more, so those slopes can be "
            "wild, and the standard errors with them. Use method='pooled' with "
            "cov_type='clustered'.",
            LeverageWarning,
        )
