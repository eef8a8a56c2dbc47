"""`CounterfactualResults`, the effects of a treatment as `Counterfactual` estimates them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pife._counterfactual.averages import MOST_FOR_PLACEBOS, AverageEffect, Averages
from pife._counterfactual.checks import warn_if_unconverged
from pife._counterfactual.estimator import Estimator
from pife._counterfactual.gls import GlsImputation
from pife._counterfactual.reliability import warn_about_intervals, why_no_interval
from pife._counterfactual.treatment import Treatment, given_positions, warn_of_event_times
from pife._data.labels import positions_among
from pife._inference.inference import HypothesisTest
from pife._messages import count, listing, show, warn, warning_once
from pife._options import checked_keywords, one_or_more, significance
from pife._progress import progress_bar
from pife._report.fit_report import Description, EventStudyReport, FitReport
from pife._report.plots.counterfactual import plot_counterfactual
from pife._report.plots.event_study import plot_event_study
from pife._report.tables.content import NumericText, number
from pife._results.base import BaseResults
from pife._results.contrasts import tidy_table
from pife._results.description import (
    basic_report,
    describe_basis,
    describe_terms,
    name_clusters,
    name_effects,
)
from pife._results.rows import data_with_columns
from pife._sample.clusters import Grouping
from pife._sample.panel import Panel
from pife._sieve.terms import Sieve
from pife._typing import Bools, Floats
from pife.exceptions import IdentificationError, MissingValueWarning, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class CounterfactualResults(BaseResults):
    """What `Counterfactual.fit` returns. Its one parameter is ``"ATT"``.

    That is the mean effect over all treated rows. Each mean has the jackknife's interval if four
    or more entities are treated in it, and otherwise one from placebos, whose ``df`` is NaN.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder().reset_index()
    >>> data["placebo"] = (data.continent == "Europe") & (data.year >= 1997)
    >>> keys = {"entity": "country", "time": "year"}
    >>> results = pife.Counterfactual.from_formula("life ~ 1", data, "placebo", **keys).fit()
    >>> results.event_study()[["estimate", "lower", "upper", "n_treated"]].round(2)
                estimate  lower  upper  n_treated
    event_time
    -3             -1.44  -1.92  -0.96         30
    -2             -2.02  -2.64  -1.39         30
    -1             -1.58  -2.64  -0.52         30
     0              0.41  -0.19   1.00         30
     1              0.95  -0.10   2.00         30
     2              0.54  -0.58   1.67         30
    """

    _sample: Panel
    _estimator: Estimator
    _treatment: Treatment
    _sieve: Sieve | None
    _averages: Averages
    _grouping: Grouping
    _pre_periods: int

    @property
    def n_treated(self) -> int:
        """The number of entities with a treated row in the sample."""
        return int(self._averages.fit.design.treated.any(axis=1).sum())

    @property
    def rho(self) -> float | None:
        """The autocorrelation that GLS chose to start from, where 1 is a random walk; or None."""
        fit = self._averages.fit
        return fit.rho if isinstance(fit, GlsImputation) else None

    @property
    def exog_params(self) -> pd.Series:
        """The regressors' coefficients in the model of the untreated outcome."""
        return pd.Series(self._averages.fit.beta, self._sample.names, name="parameter", copy=True)

    @checked_keywords
    def event_study(
        self, alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return the mean effect by the number of calendar periods since the treatment began.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy` and ``n_treated``, indexed by ``event_time``. The rows before
            adoption are the held-out placebo effects of `pretrend_test`, and that test's fields are
            in ``attrs["pretrend_test"]``. Both are absent if the test is undefined.
        """
        alpha = significance(alpha, level)
        with warning_once(self._warned):
            warn_of_event_times(self._sample, self._treatment)
            before, after = self._by_event_time
            self._warn_about(after, "event time")
            if not before:
                self._warn_if_fewer_can_be_held_out()
            table = _table(before | after, alpha).rename_axis("event_time")
            with suppress(IdentificationError):
                table.attrs["pretrend_test"] = asdict(self.pretrend_test())
        return table

    def pretrend_test(self) -> HypothesisTest:
        """Test for an effect in the last periods before adoption, which are held out of the fit.

        Every adoption is moved ``pre_periods`` earlier, three by default, and everything is
        estimated again. The statistic is the mean effect in those periods over its standard error.

        Returns
        -------
        HypothesisTest
        """
        with warning_once(self._warned):
            mean, entities = self._mean_held_out, self._sample.spec.entities
            if np.isnan(mean.inference.cov).any():
                reason = why_no_interval(self._held_out, mean)
                raise IdentificationError(f"The pre-trend test is undefined. {reason}")
            warn_about_intervals(self._held_out, {"": mean}, "the held-out periods", entities)
        row = _table({0: mean}, 0.05).iloc[0]
        periods = count(self._pre_periods, "period")
        return HypothesisTest(
            name="Pre-trend test on held-out periods",
            null=f"The mean effect in the {periods} before adoption is zero",
            stat=float(row["statistic"]),
            pval=float(row["p_value"]),
            dist_name=mean.inference.reference,
            df=1,
            note=f"That mean is {mean.estimate:.4g}, over "
            f"{count(mean.n_treated, 'treated entity', 'treated entities')}.",
        )

    @checked_keywords
    def cohort_effects(
        self, alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Return the mean effect on each cohort, the entities that adopt in the same period.

        Parameters
        ----------
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy` and ``n_treated``, indexed by ``cohort``: the first period in
            which the treatment is one.
        """
        alpha, treatment = significance(alpha, level), self._treatment
        first_period = treatment.first_period[given_positions(self._sample)]
        with warning_once(self._warned):
            warn_of_event_times(self._sample, treatment)
            means = self._averages.by(first_period[:, None])
            cohorts = treatment.index.periods[list(means)].rename("cohort")
            self._warn_about(dict(zip(cohorts, means.values(), strict=True)), "cohort")
        return _table(means, alpha).set_axis(cohorts)

    @checked_keywords
    def average_effect(
        self,
        event_times: int | Iterable[int] | None = None,
        entities: Hashable | Iterable[Hashable] = None,
        *,
        alpha: float | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Return the mean effect over some of the treated rows.

        Parameters
        ----------
        event_times : int or list of int, optional
            The periods since the treatment began, such as ``range(5)`` for the first five. By
            default, all.
        entities : label or list of labels, optional
            The treated entities. By default, all.
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `tidy` and ``n_treated``.
        """
        alpha, design = significance(alpha, level), self._averages.fit.design
        rows = design.treated & self._chosen(entities)[:, None]
        with warning_once(self._warned):
            if event_times is not None:
                warn_of_event_times(self._sample, self._treatment)
                times = one_or_more(event_times)
                present = np.unique(self._event_times[rows]).astype(int).tolist()
                if (absent := [time for time in times if time not in present]) or not times:
                    raise OptionError(
                        f"No treated row has the event time {listing(absent) or 'None'}. Give "
                        f"event_times from {present[0]} to {present[-1]}."
                    )
                rows = rows & np.isin(self._event_times, times)
            (mean,) = self._averages.over([rows])
            self._warn_about({"": mean}, "this mean")
        return _table({"ATT": mean}, alpha)

    @checked_keywords
    def delta_method(
        self,
        function: Callable[[pd.Series], Any],
        alpha: float | None = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Estimate a smooth function of the ATT, by linearising it at the estimate.

        Parameters
        ----------
        function : callable
            Takes `params`, and returns a number, a list, a dict or a Series, as in
            ``lambda b: np.expm1(b["ATT"])``.
        alpha, level : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            One row for each value, with the columns of `tidy`.
        """
        if np.isnan(self._inference.cov).any():
            reason = why_no_interval(self._averages, self._averages.overall())
            raise IdentificationError(
                f"delta_method() needs the ATT's standard error, and this fit has none. {reason}"
            )
        return super().delta_method(function, alpha, level=level)

    def augment(self) -> pd.DataFrame:
        """Return the data that the model was given, with each row's counterfactual and effect.

        Returns
        -------
        pandas.DataFrame
            The rows in their own order and under their own index, with two more columns.
            ``counterfactual`` is the outcome without the treatment: the outcome itself before
            adoption, and its prediction from then on. ``effect`` is the outcome less that, in the
            treated rows alone, so that its weighted mean is the ATT. Both are NaN in a row that was
            dropped.
        """
        panel, fit = self._sample, self._averages.fit
        design, cells = fit.design, (panel.index.entity, panel.index.time)
        effects = np.where(design.untreated, 0, np.where(fit.is_determined, fit.effects, np.nan))
        columns = {
            "counterfactual": panel.by_row(panel.data.endog) - effects[cells],
            "effect": np.where(design.treated, effects, np.nan)[cells],
        }
        return data_with_columns(panel, {name: pd.Series(v) for name, v in columns.items()})

    @checked_keywords
    def plot_event_study(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        event_times: Iterable[int] | None = None,
    ) -> Axes:
        """Plot ``event_study(level=level)``. For several fits, see `compare`.

        Give `event_times`, such as ``range(-3, 9)``, to show only those. The latest ones often
        rest on a few early adopters.
        """
        alpha = significance(None, level)
        report = self._event_study_report(None, alpha)
        if event_times is not None:
            times = report.table.index
            if not (is_shown := times.isin(one_or_more(event_times))).any():
                raise OptionError(f"Give event_times from {times[0]} to {times[-1]}.")
            report = replace(report, table=report.table[is_shown])
        return plot_event_study(ax, {"Estimate": report}, alpha, {})

    @checked_keywords
    def plot_counterfactual(
        self,
        ax: Axes | None = None,
        *,
        entities: Hashable | Iterable[Hashable] = None,
        level: float = 0.95,
    ) -> Axes:
        """Plot the mean outcome of treated entities against its counterfactual.

        The horizontal axis is the calendar if they adopt together. Otherwise it is event time,
        from when half of them are observed. The mean is then over different entities at different
        event times, so each entity is first shifted to their mean in the last untreated period.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        entities : label or list of labels, optional
            The treated entities to average. By default, all.
        level : float
            The coverage of the band, in each period on its own.

        Returns
        -------
        matplotlib.axes.Axes
        """
        alpha, is_chosen = significance(None, level), self._chosen(entities)
        labels = self._sample.spec.entities[is_chosen]
        number = f"{'up to ' * self._is_staggered(is_chosen)}{len(labels):,}"
        who = str(labels[0]) if len(labels) == 1 else f"mean of {number} treated"
        with warning_once(self._warned):
            warn_of_event_times(self._sample, self._treatment)
            paths = self._paths(is_chosen, alpha)
        return plot_counterfactual(ax, paths, who, self._sample.spec.formula.dependent.name, alpha)

    def _paths(self, is_chosen: Bools, alpha: float) -> pd.DataFrame:
        """Return the mean paths of the chosen entities (N,), for `plot_counterfactual`."""
        design, panel = self._averages.fit.design, self._sample
        outcome, event_times = panel.layout.dense(panel.data.endog), self._event_times

        def mean_by_event_time(values: Floats, rows: Bools) -> pd.Series:
            rows = rows & is_chosen[:, None]
            times, weights = event_times[rows].astype(int), design.weights[rows]
            sums = pd.DataFrame({"value": values[rows] * weights, "weight": weights}).groupby(times)
            return sums["value"].sum() / sums["weight"].sum()

        if self._is_staggered(is_chosen):
            # Otherwise the path would jump whenever entities with other levels leave the mean.
            last = np.where(design.untreated, event_times, -np.inf)[is_chosen].argmax(axis=1)
            cells, outcome = (np.flatnonzero(is_chosen), last), outcome.copy()
            shifts = outcome[cells] - np.average(outcome[cells], weights=design.weights[cells])
            outcome[is_chosen] -= shifts[:, None]

        # Where some of the entities are treated, the paths are of those alone.
        is_treated_time = np.isin(event_times, event_times[design.treated & is_chosen[:, None]])
        actual = mean_by_event_time(
            outcome, np.where(is_treated_time, design.treated, design.observed)
        )
        effects = _table(self._averages.by(event_times, design.treated & is_chosen[:, None]), alpha)
        paths = pd.DataFrame({"actual": actual, "held_out": np.nan})
        for path, effect in [
            ("counterfactual", "estimate"),
            ("lower", "upper"),
            ("upper", "lower"),
        ]:
            paths[path] = actual - effects[effect]
        with suppress(IdentificationError):
            held_out = self._held_out.fit
            paths["held_out"] = actual - mean_by_event_time(
                held_out.effects, held_out.design.treated
            )
        if self._is_staggered(is_chosen):
            # Long before adoption only the latest cohorts are seen.
            earliest = np.where(design.observed, event_times, np.inf)[is_chosen].min(axis=1)
            shown: pd.DataFrame = paths[paths.index >= np.median(earliest)]
            return shown.rename_axis("Periods since adoption")
        return paths.set_axis(panel.spec.periods[np.isin(event_times[is_chosen][0], paths.index)])

    def _is_staggered(self, is_chosen: Bools) -> bool:
        return len(np.unique(self._averages.fit.design.adoption[is_chosen])) > 1

    def _chosen(self, entities: Any) -> Bools:
        """Mark the treated entities that the user names, or all of them, (N,)."""
        is_treated = np.asarray(self._averages.fit.design.treated.any(axis=1))
        if entities is None:
            return is_treated
        labels, given = self._sample.spec.entities, one_or_more(entities)
        positions = positions_among(labels, pd.Index(given), "the fit") if given else np.array([-1])
        if (is_wrong := (positions < 0) | ~is_treated[positions]).any():
            wrong = show(given[int(is_wrong.argmax())]) if given else "an empty list"
            raise OptionError(
                f"entities must name treated entities of the sample; got {wrong}. They are "
                f"{listing(labels[is_treated])}."
            )
        return np.isin(np.arange(len(labels)), positions)

    def _warn_if_fewer_can_be_held_out(self) -> None:
        if fewer := self._estimator.most_to_hold_out(self._model._design, self._pre_periods - 1):
            warn(
                "The event study has no periods before adoption, because the data have too few to "
                f"hold out {self._pre_periods}. Pass pre_periods={fewer} to fit() to show them.",
                MissingValueWarning,
            )

    def _warn_about(self, means: Mapping[Any, AverageEffect], what: str) -> None:
        warn_about_intervals(self._averages, means, what, self._sample.spec.entities)

    @property
    def _event_times(self) -> Floats:
        """The periods since the treatment began, (N, T), which are negative under anticipation."""
        return self._averages.fit.design.event_times - self._treatment.anticipation

    @cached_property
    def _held_out(self) -> Averages:
        """The placebo effects in the last periods before adoption."""
        with progress_bar("Pre-trend test"):
            fit = self._estimator.fit_held_out(self._model._design, self._pre_periods)
        warn_if_unconverged(fit, "The pre-trend test")
        return replace(self._averages, fit=fit)

    @cached_property
    def _mean_held_out(self) -> AverageEffect:
        return self._held_out.overall()

    @cached_property
    def _by_event_time(self) -> tuple[dict[int, AverageEffect], dict[int, AverageEffect]]:
        """The held-out effects, if there are any, and the effects of the treatment."""
        before = {}
        with suppress(IdentificationError):
            before = self._held_out.by(self._event_times)
        return before, self._averages.by(self._event_times)

    @cached_property
    def _by_least_squares(self) -> AverageEffect:
        with progress_bar("Counterfactual"):
            return replace(self._averages, fit=Estimator("ols").fit(self._model._design)).overall()

    @property
    def _names(self) -> list[str]:
        return ["ATT"]

    @property
    def _has_event_study(self) -> bool:
        return True

    def _event_study_report(self, term: str | None, alpha: float) -> EventStudyReport:  # noqa: ARG002
        outcome = self._sample.spec.formula.dependent.name
        return EventStudyReport(self.event_study(alpha), (), (None, None), outcome)

    def _report(self) -> FitReport:
        report = basic_report(self, self._describe())
        report = replace(report, n_clusters=int(self._averages.clusters.max()) + 1)
        if self._averages.has_groups or self.cov_type == "jackknife":
            report = replace(report, clustered_by=name_clusters(self._sample, [self._grouping]))
        if self._estimator.method == "ols":
            return report
        return replace(
            report, beside=lambda alpha: _table({"By least squares": self._by_least_squares}, alpha)
        )

    def _describe(self) -> Description:
        fit, formula, treatment = self._averages.fit, self._sample.spec.formula, self._treatment
        design, is_gls = fit.design, self._estimator.method == "gls"
        facts = {
            "Treatment": treatment.name,
            "Treated entities": NumericText(self.n_treated),
            "Treated rows": NumericText(int(design.treated.sum())),
            "Method": "GLS" if is_gls else "OLS",
            "Effects": name_effects(formula),
        }
        if self._estimator.n_factors:
            facts["Factors"] = NumericText(self._estimator.n_factors)
        if self._sieve is not None:
            facts |= describe_basis(self._sieve, design.basis.shape[1], cross_validated=False)
        notes = ["The ATT is the mean effect over the treated rows.", *describe_terms(formula)]
        if len(fit.beta):
            facts["Controls"] = NumericText(len(fit.beta))
            slopes = (f"{name} ({number(value)})" for name, value in self.exog_params.items())
            notes.append(f"Regressors, with their coefficients: {', '.join(slopes)}")
        if k := treatment.anticipation:
            facts["Anticipation"] = count(k, "period")
            notes.append(
                f"The ATT includes the {count(k, 'period')} of anticipation, whose event times are "
                "negative. average_effect() can leave them out."
            )
        if n_after := int((design.observed & ~design.untreated & ~design.treated).sum()):
            notes.append(f"Not used: {count(n_after, 'row')} after the treatment had ended.")
        if is_gls:
            if not np.allclose(design.fit_weights, self._model._design.fit_weights, atol=0):
                notes.append("GLS fits each entity with its mean weight. The ATT uses each row's.")
            notes.append(
                "GLS relies most on the last untreated periods. If least squares differs much, "
                "look for anticipation or trends in event_study()."
            )
        notes += self._describe_interval()
        if self._averages.has_groups:
            n_groups = self._averages.clusters.max() + 1
            notes.append(f"The jackknife leaves out each of {n_groups:,} groups of entities.")
        return Description("Counterfactual", facts, notes, fit.converged)

    def _describe_interval(self) -> list[str]:
        """Explain an interval that is much wider than its standard error suggests."""
        if self.cov_type == "placebo":
            return [
                "The interval and the p-value come from the ranks of the placebos, and not from "
                "the standard error. With few placebos, the largest one decides the interval."
            ]
        design = self._averages.fit.design
        shares = np.sum(design.weights * design.treated, axis=1)
        effective = shares.sum() ** 2 / np.sum(shares**2)
        if self._sample.weighted and effective <= MOST_FOR_PLACEBOS < self.n_treated:
            return [
                f"The weights leave in effect {effective:.1f} of the {self.n_treated} treated "
                "entities, so the interval has few degrees of freedom. Compare an unweighted fit."
            ]
        return []


def _table(means: Mapping[Any, AverageEffect], alpha: float) -> pd.DataFrame:
    """Return the columns of ``tidy()`` and ``n_treated``, with a row for each mean."""
    rows = [
        tidy_table(mean.inference, np.eye(1), np.array([mean.estimate]), [label], alpha)
        for label, mean in means.items()
    ]
    return pd.concat(rows).assign(n_treated=[mean.n_treated for mean in means.values()])
