"""`Counterfactual`, the public class for treatment effects by imputation.

It reads the options and the data, calls the estimator in `_counterfactual`, and builds the results.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Self

import numpy as np

from pife._counterfactual import checks
from pife._counterfactual.averages import Averages
from pife._counterfactual.estimator import Estimator
from pife._counterfactual.reliability import warn_about_att
from pife._counterfactual.treatment import Treatment, choose_sample, make_design
from pife._data.frames import is_dask
from pife._inference.covariance import CovarianceInputs, refuse_any_clusters
from pife._messages import listing, warn, warning_once
from pife._models.base import Model, read_frames
from pife._models.spellings import without_constant
from pife._options import checked_keywords, flag, generator, whole_number
from pife._panel_ife.basis_size import BasisOptions
from pife._panel_ife.gls.checks import describe_suspect_outcome
from pife._progress import progress_bar
from pife._results.counterfactual import CounterfactualResults
from pife._sample.clusters import ENTITIES, Grouping
from pife._sample.panel import Panel
from pife._sample.sample import Sample, not_on_dask
from pife._sample.source import Source
from pife._sieve.terms import Sieve
from pife._typing import FrameLike, Seed
from pife.exceptions import DataError, OptionError, SpecificationWarning


class Counterfactual(Model):
    r"""The effects of a treatment, from a prediction of the outcome without it.

    Parameters
    ----------
    dependent : Series, DataFrame or PanelData
        One column with an (entity, time) index.
    treatment : Series or array_like
        1 or True in the treated rows, and 0 or False in the others. Entities may adopt it at
        different times, and it may end.
    exog : DataFrame or PanelData, optional
        Regressors that the treatment does not change.
    loadings : Series, DataFrame or PanelData, optional
        Characteristics, as in `PanelIFE`. Each period has its own function of them.
    method : {"gls", "ols"}, optional
        By default GLS, or least squares if there are free factors. GLS estimates the errors'
        covariance over periods, and is far more precise where they persist. It is also the more
        sensitive to anticipation, so the summary shows both.
    n_factors : int
        The number of free factors, which `PCIFE` estimates on the untreated rows.
    basis, n_basis
        As in `PanelIFE`, but with three functions for each characteristic by default, since a
        larger basis extrapolates badly. None gives PanelIFE's default size.
    anticipation : int
        Move each adoption so many periods earlier. Those rows then count as treated, and enter the
        ATT. Their event times are negative.
    weights : str, Series or array_like, optional
        Weights for the fit and for the means of the effects. In its fit, GLS gives each entity
        the mean weight of its untreated rows.
    drop_absorbed : bool
        Whether to drop a regressor that the untreated rows do not identify, with a warning,
        rather than refuse it.

    Notes
    -----
    Without the treatment, the outcome would be

    .. math:: y_{it}(0) = x_{it}'\beta + a_i + \phi(z_i)'c_t + \lambda_i'f_t + e_{it}.

    Entity and period effects are always in the model. It is fitted on the rows before adoption,
    and the effect in a treated row is the outcome less its prediction. The estimate is unbiased if
    adoption is unrelated to the errors, and has no effect before it happens.

    This estimator is not in the paper behind `PanelIFE`, although it uses that paper's basis. By
    least squares it is Borusyak, Jaravel and Spiess's (2024), and with free factors Xu's (2017).

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder().reset_index()
    >>> data["placebo"] = (data.continent == "Europe") & (data.year >= 1997)
    >>> keys = {"entity": "country", "time": "year"}
    >>> model = pife.Counterfactual.from_formula("life ~ 1", data, "placebo", **keys)
    >>> model.fit().conf_int().round(2)
         lower  upper
    ATT  -0.27   1.53
    """

    _sample: Panel

    @checked_keywords
    def __init__(
        self,
        dependent: FrameLike,
        treatment: FrameLike,
        exog: FrameLike = None,
        loadings: FrameLike = None,
        *,
        method: str | None = None,
        n_factors: int = 0,
        basis: str = "bspline",
        n_basis: int | None = 3,
        anticipation: int = 0,
        weights: FrameLike = None,
        drop_absorbed: bool = False,
    ) -> None:
        self._configure(method, n_factors, basis, n_basis, drop_absorbed)
        if any(map(is_dask, [dependent, treatment, exog, loadings])):
            raise not_on_dask("Counterfactual")
        source = without_constant(read_frames(dependent, exog))
        source = source if loadings is None else source.with_loadings(loadings)
        self._fit_source(source.with_weights(weights), treatment, anticipation)

    @classmethod
    @checked_keywords
    def from_formula(
        cls,
        formula: str,
        data: FrameLike,
        treatment: FrameLike,
        *,
        method: str | None = None,
        n_factors: int = 0,
        basis: str = "bspline",
        n_basis: int | None = 3,
        anticipation: int = 0,
        weights: FrameLike = None,
        drop_absorbed: bool = False,
        entity: Hashable = None,
        time: Hashable = None,
        characteristics: FrameLike = None,
        consecutive: bool = False,
    ) -> Self:
        """Create the model from a formula for the untreated outcome.

        Parameters
        ----------
        formula : str
            ``"y ~ 1"`` for entity and period effects alone. It may also have regressors,
            ``loadings(~ lat + lon)``, ``EntityTrends`` and ``factors(~ oil)``.
        data : DataFrame
            A pandas frame with an (entity, time) index; or, with `entity` and `time`, a flat
            pandas, polars or pyarrow one.
        treatment : str, Series or array_like
            The column that is 1 in the treated rows and 0 in the others, or its name.
        method, n_factors, basis, n_basis, anticipation, weights, drop_absorbed
            As in `Counterfactual`.
        entity, time, characteristics, consecutive
            As in `PanelIFE.from_formula`.

        Returns
        -------
        Counterfactual
        """
        model = cls.__new__(cls)
        model._configure(method, n_factors, basis, n_basis, drop_absorbed)
        if is_dask(data):
            raise not_on_dask("Counterfactual")
        source = Source.from_formula(
            formula,
            data,
            entity,
            time,
            loadings="allowed",
            characteristics=characteristics,
            consecutive=consecutive,
            needs_regressor=False,
        )
        model._fit_source(source.with_weights(weights), treatment, anticipation)
        return model

    @checked_keywords
    def fit(
        self,
        cov_type: None = None,
        *,
        clusters: FrameLike = None,
        seed: Seed = 0,
        pre_periods: int = 3,
        n_jobs: int | None = None,
    ) -> CounterfactualResults:
        """Estimate the mean effect on the treated rows, with its interval.

        Parameters
        ----------
        cov_type : None
            The regressions' choice of covariance. There is none here, so a value is refused.
        clusters : str, Series or array_like, optional
            Groups of whole entities, which the jackknife leaves out together. Give the level at
            which the treatment is assigned, such as the state for a panel of counties.
        seed : int, Generator or None
            For the placebos, where two or three entities are treated or over 499 never are.
        pre_periods : int
            How many periods before adoption the pre-trend test and the event study hold out.
        n_jobs : int, optional
            The processes for the jackknife with free factors, which refits, as in joblib.

        Returns
        -------
        CounterfactualResults

        Notes
        -----
        With four or more treated entities, the interval is the jackknife's. With one to three it
        comes from placebo treatments of the never-treated entities, of which a 95% interval needs
        19. With several treated entities or with regressors, it is widened for the error in the
        fitted model. Two or three treated clusters get the jackknife, and a single one has no
        interval.
        """
        if cov_type is not None:
            raise OptionError(
                f"Counterfactual takes no cov_type; got {cov_type!r}. It uses the jackknife, or "
                "placebos if one to three entities are treated. Call fit(), or fit(clusters=...) "
                "to cluster by groups."
            )
        pre_periods = whole_number("pre_periods", pre_periods, 1)
        stream = int(generator(seed).integers(2**62))
        grouping = self._read_clusters(clusters)
        codes = grouping.of_entities
        codes = np.arange(self._sample.shape[0]) if codes is None else codes
        averages = Averages(self._fit, codes, stream, n_jobs)
        with warning_once(self._warned, repeat=True):
            overall = averages.overall()
            warn_about_att(averages, overall, self._sample.spec.entities)
        return CounterfactualResults(
            _model=self,
            _sample=self._sample,
            _params=np.array([overall.estimate]),
            _inference=overall.inference,
            _cov_type=overall.inference.name.lower(),
            _estimator=self._estimator,
            _treatment=self._treatment,
            _sieve=self._sieve,
            _averages=averages,
            _grouping=grouping,
            _pre_periods=pre_periods,
        )

    def __repr__(self) -> str:
        n_entities, n_periods = self._sample.shape
        return (
            f"Counterfactual(effect of {self._treatment.name} on {self.endog_names}; "
            f"{n_entities:,} entities, {n_periods:,} periods)"
        )

    def _configure(
        self, method: str | None, n_factors: int, basis: str, n_basis: int | None, drop: bool
    ) -> None:
        self._estimator = Estimator.read(method, n_factors)
        if n_basis is not None:
            whole_number("n_basis", n_basis, 1, " or None")
        self._basis = BasisOptions.read(basis, n_basis)
        self._drop_absorbed = flag("drop_absorbed", drop)

    def _fit_source(self, source: Source, treatment: FrameLike, anticipation: int) -> None:
        with progress_bar("Counterfactual"):
            anticipation = whole_number("anticipation", anticipation, 0)
            self._treatment = Treatment.read(source, treatment, anticipation)
            checks.check_formula(source.formula, treatment if isinstance(treatment, str) else None)
            self._prepare(choose_sample(source.with_effects(True, True), self._treatment))

    def _prepare(self, sample: Sample) -> None:
        """Estimate the effects. They do not depend on the intervals, which ``fit`` adds."""
        panel, sieve, basis = sample.in_memory("Counterfactual"), None, None
        if panel.spec.formula.loadings:
            size, _ = self._basis.size(panel, drop_absorbed=self._drop_absorbed)
            sieve, basis = Sieve.on_sample(panel.spec, self._basis.family, size)
        checks.require_room(panel, basis.rank if basis else 1)
        design = make_design(panel, self._treatment, basis)
        panel, design = checks.check_regressors(panel, design, drop=self._drop_absorbed)
        is_gls = self._estimator.method == "gls"
        if is_gls:
            checks.require_entities_for_gls(design, sieve)
        fit = self._estimator.fit(design)
        checks.refuse_undetermined(panel, fit, sieve)
        checks.warn_about_fit(panel, fit, sieve)
        if is_gls and (suspect := describe_suspect_outcome(panel)):
            warn(suspect, SpecificationWarning)
        self._sample, self._sieve, self._design, self._fit = panel, sieve, design, fit

    def _read_clusters(self, clusters: FrameLike) -> Grouping:
        """Return the clusters, which hold whole entities."""
        panel = self._sample
        if clusters is None:
            return ENTITIES
        is_missing = panel.source.with_clusters(clusters).lacks_cluster[panel.is_in_sample]
        if is_missing.any():
            entities = panel.spec.entities[np.unique(panel.index.entity[is_missing])]
            raise DataError(
                f"clusters is missing for entity {listing(entities)}. Fill it in, or drop those "
                "rows before you create the model."
            )
        inputs = CovarianceInputs(*panel.with_clusters(clusters))
        refuse_any_clusters("Counterfactual", inputs, "Give each entity one cluster.")
        return inputs.groupings[0]
