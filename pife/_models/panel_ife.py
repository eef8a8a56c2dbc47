"""The projection-based estimator's model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pife._covariance.base import Covariance, look_up
from pife._covariance.bootstrap import Bootstrap
from pife._covariance.clustered import Clustered, Jackknife
from pife._covariance.conventional import DriscollKraay, Robust, Unadjusted
from pife._covariance.plugin import Plugin
from pife._data.frames import is_dask
from pife._diagnostics.sensitivity import across_bases
from pife._distributed.fit import DistributedFit, fit_distributed
from pife._distributed.partitions import Partitions
from pife._distributed.survey import cluster_codes
from pife._estimators.influence import warn_dominant, warn_isolated, warn_thin_periods
from pife._estimators.projected.cross_validation import cross_validate
from pife._estimators.projected.fit import ProjectedFit, fit_projected
from pife._formula.parse import parse_formula
from pife._models.base import Model, with_effects
from pife._options import (
    checked_keywords,
    first_or_named,
    flag,
    one_of,
    significance,
    some_of,
    whole_number,
)
from pife._panel.build import build_panel
from pife._panel.panel import not_on_dask
from pife._panel.source import Source
from pife._plots.estimates import plot_sensitivity
from pife._results.panel_ife import PanelIFEResults
from pife._sieve.families import FAMILIES
from pife._sieve.terms import default_size
from pife._typing import FrameLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COVARIANCES: dict[str, type[Covariance]] = {
    "clustered": Clustered,
    "bootstrap": Bootstrap,
    "jackknife": Jackknife,
    "plugin": Plugin,
    "unadjusted": Unadjusted,
    "robust": Robust,
    "driscoll-kraay": DriscollKraay,
}


class PanelIFE(Model):
    r"""Interactive fixed effects whose loadings depend on the entities' characteristics.

    Parameters
    ----------
    dependent : Series, DataFrame or PanelData
        One column with an (entity, time) index.
    exog : DataFrame or PanelData
        The regressors, with no constant.
    loadings : Series, DataFrame or PanelData
        The characteristics: one row per entity, or one per observation and constant
        within entity. Numbers are expanded in the basis; categories become dummies.
    basis : {"bspline", "polynomial", "fourier"}
        The family of functions. The paper's tables use ``"polynomial"``.
    n_basis : int or "cv", optional
        Functions per characteristic, the constant included. The default is
        ``ceil(1.5 * N ** (1 / 3))``; ``"cv"`` minimises the leave-one-entity-out error.
    entity_effects : bool
        Whether to add entity effects. Period effects are always absorbed.
    weights : str, Series or array_like, optional
        Weights of least squares, one per row or per entity, or a column's name.
    drop_absorbed : bool
        Whether to drop an absorbed or collinear regressor with a warning, rather than
        refuse it.

    Notes
    -----
    The model is

    .. math:: y_{it} = x_{it}'\beta + (g(z_i) + \gamma_i)'f_t + u_{it}.

    In each period, y and x are regressed on a sieve basis in z, and the estimate is
    least squares on the residuals. It is consistent if :math:`\gamma_i` is unrelated
    to what the projection leaves of x.

    References
    ----------
    Keilbar, Rodriguez-Poo, Soberón and Wang, "A projection based approach for
    interactive fixed effects panel data models".
    """

    _fit: ProjectedFit | DistributedFit

    @checked_keywords
    def __init__(
        self,
        dependent: FrameLike,
        exog: FrameLike,
        loadings: FrameLike,
        *,
        basis: str = "bspline",
        n_basis: int | str | None = None,
        entity_effects: bool = False,
        weights: FrameLike = None,
        drop_absorbed: bool = False,
    ) -> None:
        self._configure(basis, n_basis, drop_absorbed)
        source = Source.from_frames(dependent, exog).with_loadings(loadings)
        self._prepare(with_effects(source, entity_effects).with_weights(weights))

    @classmethod
    @checked_keywords
    def from_formula(
        cls,
        formula: str,
        data: FrameLike,
        *,
        basis: str = "bspline",
        n_basis: int | str | None = None,
        entity_effects: bool = False,
        weights: FrameLike = None,
        drop_absorbed: bool = False,
        entity: Hashable = None,
        time: Hashable = None,
        characteristics: FrameLike = None,
        consecutive: bool = False,
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + x2 + loadings(~ lat + lon)"``.
        data : DataFrame
            A pandas frame with an (entity, time) index; or, with `entity` and `time`, a
            flat pandas, polars, pyarrow or Dask one.
        basis, n_basis, entity_effects, weights, drop_absorbed
            As in `PanelIFE`.
        entity, time : str, optional
            The columns that label the rows of a flat frame.
        characteristics : DataFrame, optional
            More columns for the formula, with one row per entity.
        consecutive : bool
            Whether each period in the data follows the one before it, as trading days do.
            By default ``lag`` and ``diff`` follow the calendar, and are missing after a gap.

        Returns
        -------
        PanelIFE
        """
        model = cls.__new__(cls)
        model._configure(basis, n_basis, drop_absorbed)
        if is_dask(data):
            # Nothing that runs on Dask depends on the spacing of the periods.
            flag("consecutive", consecutive)
            parsed = parse_formula(formula, with_loadings=True)
            if flag("entity_effects", entity_effects):
                raise not_on_dask("entity_effects=True")
            model._distribute(
                Partitions.build(data, parsed, (entity, time), weights, characteristics)
            )
            return model
        source = Source.from_formula(
            formula,
            data,
            entity,
            time,
            with_loadings=True,
            characteristics=characteristics,
            consecutive=consecutive,
        )
        model._prepare(with_effects(source, entity_effects).with_weights(weights))
        return model

    def fit(self, cov_type: str = "clustered", **options: Any) -> PanelIFEResults:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        cov_type : str
            One of the kinds below.
        **options
            That kind's options.

        Returns
        -------
        PanelIFEResults

        Notes
        -----
        ``"clustered"``
            By entity, with the CR2 correction and Satterthwaite degrees of freedom.
            ``correction`` may be ``"CR0"``, ``"CR1"`` or ``"CR2"``. ``clusters``, a
            column or its name, groups the entities, and then CR1 is the default.
        ``"bootstrap"``
            The paper's, which draws entities. Options: ``reps=1000``, ``seed=None``,
            ``clusters``, and ``interval``, one of ``"symmetric"`` (the default),
            ``"percentile"`` and ``"studentized"``.
        ``"jackknife"``
            Leaves out one entity at a time.
        ``"plugin"``
            The paper's limiting covariance. Options: ``n_factors`` and ``bandwidth``.
        ``"unadjusted"``, ``"robust"``, ``"driscoll-kraay"``
            Valid only if the characteristics explain the loadings fully. The last takes
            ``kernel`` (``"bartlett"``, ``"parzen"`` or ``"qs"``) and ``bandwidth``.
        """
        if isinstance(self._fit, DistributedFit):
            return self._fit_distributed(self._fit, cov_type, options)
        model, covariance = self._with_covariance(_COVARIANCES, cov_type, options)
        fit = model._fit
        inference = covariance.estimate(fit)
        return PanelIFEResults(
            model, model._sample, fit, fit.params, inference, covariance, cov_type, model._cv_errors
        )

    def sensitivity(
        self,
        *,
        basis: str | Iterable[str] | None = None,
        n_basis: Iterable[int] | None = None,
        level: float = 0.95,
        cov_type: str = "clustered",
        **options: Any,
    ) -> pd.DataFrame:
        """Refit with other bases and sizes.

        Parameters
        ----------
        basis : str or list of str, optional
            The families to try; by default all three.
        n_basis : list of int, optional
            The sizes to try. By default, from 1, which is period effects alone, to twice
            the model's, for as long as the basis's rank is at most half the entities.
        level : float
            The intervals' coverage.
        cov_type, **options
            As in `fit`.

        Returns
        -------
        pandas.DataFrame
            ``basis_rank`` and the columns of ``tidy()``, indexed by ``basis``, ``n_basis``
            and ``variable``. A fit that is not identified is left out, with a warning.
        """
        alpha = significance(None, level)
        self._sample.in_memory("sensitivity()")
        model, covariance = self._with_covariance(_COVARIANCES, cov_type, options)
        assert isinstance(model._fit, ProjectedFit)

        def tidy(fit: ProjectedFit) -> pd.DataFrame:
            inference = covariance.estimate(fit)
            parts = fit.panel, fit, fit.params, inference, covariance, cov_type
            return PanelIFEResults(model, *parts, None).tidy(alpha)

        return across_bases(model._fit, some_of("basis", basis, FAMILIES), n_basis, tidy)

    def plot_sensitivity(
        self,
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> Axes:
        """Plot one coefficient, by default the first, over ``sensitivity(**options)``."""
        chosen = first_or_named("variable", variable, self.exog_names)
        table = self.sensitivity(level=level, **options)
        rows = table[table.index.get_level_values("variable") == chosen].droplevel("variable")
        return plot_sensitivity(ax, rows, chosen, significance(None, level), self._fit.sieve.size)

    def _configure(self, basis: str, n_basis: int | str | None, drop_absorbed: bool) -> None:
        self._basis = one_of("basis", basis, FAMILIES)
        self._drop_absorbed = flag("drop_absorbed", drop_absorbed)
        self._cross_validate = isinstance(n_basis, str) and n_basis == "cv"
        self._size = None
        if n_basis is not None and not self._cross_validate:
            self._size = whole_number("n_basis", n_basis, 1, ", 'cv' or None")

    def _distribute(self, partitions: Partitions) -> None:
        if self._cross_validate:
            raise not_on_dask("n_basis='cv'", "Give n_basis as a number.")
        self._sample, self._fit = fit_distributed(
            partitions, self._basis, self._size, drop_absorbed=self._drop_absorbed
        )

    def _fit_distributed(
        self, fit: DistributedFit, cov_type: str, options: dict[str, Any]
    ) -> PanelIFEResults:
        covariance = look_up(_COVARIANCES, cov_type, options)
        if isinstance(covariance, Plugin | Robust | DriscollKraay):
            raise not_on_dask(
                f"cov_type={cov_type!r}", "Use 'clustered', 'jackknife' or 'bootstrap'."
            )
        if options.get("clusters") is not None:
            codes = cluster_codes(fit.partitions, self._sample.recipe.entities, options["clusters"])
            covariance = replace(covariance, clusters=codes)
        inference = covariance.estimate(fit)
        # Degrees of freedom can need the rows, and the cluster may be gone by the summary.
        inference.df(np.eye(len(fit.params)))
        parts = self._sample, fit, fit.params, inference, covariance, cov_type
        return PanelIFEResults(self, *parts, None)

    def _prepare(self, source: Source) -> None:
        panel, drop = build_panel(source), self._drop_absorbed
        size, errors = self._size or default_size(panel.shape[0]), None
        if self._cross_validate:
            errors = cross_validate(panel, self._basis, drop_absorbed=drop)
            size = min(errors, key=errors.__getitem__)
        fit = fit_projected(panel, self._basis, size, drop_absorbed=drop)
        self._source, self._sample, self._fit, self._cv_errors = source, fit.panel, fit, errors

        per_period = panel.observed.sum(axis=0, where=fit.absorber.weighted_entities[:, None])
        thin = warn_thin_periods(panel.recipe.periods, per_period, fit.projection.basis.rank)
        leverage = fit.projection.leverage
        in_basis = leverage.max(axis=1, where=~thin[: leverage.shape[1]], initial=0)
        warn_isolated(panel.recipe.entities, in_basis)
        warn_dominant(panel.recipe.entities, fit.moments)
