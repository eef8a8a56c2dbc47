"""The diagnostics of instruments: their strength, Anderson and Rubin's test, and Hansen's J.

All of them regress some combination of w and y on the exogenous regressors and the instruments.
The instruments are orthonormal there, net of those regressors. Let pi be their k coefficients, V
the covariance of those, and W = pi'V^-1 pi the Wald statistic.

    first-stage F       W / k, in the regression of w
    effective F         pi'pi / tr(V), of Montiel Olea and Pflueger (2013)
    conditional F       W / (k - p + 1), for what 2SLS on the other endogenous regressors leaves of
                        w, as in Sanderson and Windmeijer (2016)
    Anderson-Rubin      the test of W, in the regression of y - w b0
    Hansen's J          the minimum over b of (delta - Pi b)' V^-1 (delta - Pi b), where V is the
                        CR1 covariance of the instruments' scores at the 2SLS residuals

V is CR2 on the fit's clusters, and the tests are HTZ. A fit whose covariance allows for dependence
between entities or clusters keeps that covariance here.

Shapes: p endogenous regressors, and k instruments.
See "Instruments" in docs/formulas.md.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pife._diagnostics.reduced_form import Reduced, refuse_indefinite, values_not_rejected
from pife._inference.clustered import Clustered, TwoWay
from pife._inference.clusters import Clusters
from pife._inference.conley import Conley
from pife._inference.conventional import DriscollKraay
from pife._inference.covariance import Covariance, CovarianceInputs
from pife._inference.inference import HypothesisTest, Inference, chi2_or_f_test, wald_statistic
from pife._inference.reliability import MORE_THAN_ONE, effective_clusters
from pife._inference.two_stage import first_stage_of
from pife._messages import collected_warnings, count, listing, show, warn
from pife._regression.first_stage import FirstStage
from pife._regression.moments import Moments
from pife._regression.regression import FittedRows, Regression
from pife._sample.clusters import ENTITIES
from pife._typing import Floats
from pife.exceptions import (
    IdentificationError,
    LeverageWarning,
    SpecificationWarning,
    WeakInstrumentWarning,
)

# With more groups than this, CR2 is slow and hardly differs from CR1.
_MOST_GROUPS_FOR_CR2 = 500
# Staiger and Stock's rule of thumb. The effective F and its critical value are for p = 1 alone.
_LEAST_CONDITIONAL_F = 10
# CR2's variance is not this many times CR1's, unless a single cluster carries the instrument.
_MOST_CR2_OVER_CR1 = 4
_UNMEASURED = "The instruments' strength cannot be measured."


@dataclass(frozen=True)
class InstrumentDiagnostics:
    """The diagnostics of a 2SLS `fit`, whose own covariance is `own`."""

    fit: Regression
    own: Covariance[Any]
    inputs: CovarianceInputs

    @property
    def stage(self) -> FirstStage:
        return first_stage_of(self.fit)

    @property
    def names(self) -> list[str]:
        """The names of the endogenous regressors."""
        return [column.name for column in self.inputs.sample.spec.columns if column.is_endogenous]

    @cached_property
    def first_stages(self) -> list[Reduced]:
        """The regression of each endogenous regressor on the instruments."""
        return [self._regress(weights) for weights in np.eye(len(self.stage.resids))[:-1]]

    def strength(self) -> list[dict[str, float]]:
        """Return the statistics of each first stage."""
        rows: list[dict[str, Any]] = []
        for reduced, test in zip(self.first_stages, self._first_stage_tests, strict=True):
            explained = float(reduced.params @ reduced.params)
            row = {"partial_rsquared": explained / (explained + reduced.resid_ss)}
            row |= dict.fromkeys(["f_stat", "p_value", "effective_f", "critical_value"], np.nan)
            if isinstance(test, HypothesisTest):
                row |= {"f_stat": reduced.wald / len(reduced.params), "p_value": test.pval}
                if len(self.first_stages) == 1:
                    row["effective_f"] = reduced.effective_f
                    row["critical_value"] = reduced.critical_value
            rows.append(row)
        if rows[1:]:
            for row, statistic in zip(rows, self._conditional_f, strict=True):
                row["conditional_f"] = statistic
        return rows

    @property
    def why_unmeasured(self) -> str | None:
        """Why a first stage has no F statistic, if one has none."""
        reasons = [test for test in self._first_stage_tests if isinstance(test, str)]
        return f"{_UNMEASURED} {reasons[0]}" if reasons else None

    def warn_if_weak(self) -> None:
        """Give one warning if the instruments are too weak for the usual intervals."""
        try:
            self._require_tests()
        except IdentificationError as error:
            # With one instrument, the fit has already named the entity that it rests on.
            if self.stage.n_instruments > 1:
                warn(f"{_UNMEASURED} {error}", LeverageWarning)
            return
        # Under the fit's own covariance the tests are cheap, and may meet negative eigenvalues.
        if self._keeps_own_covariance and self.why_unmeasured:
            warn(self.why_unmeasured, SpecificationWarning)
            return
        if self.stage.n_endogenous > 1:
            if not (is_weak := self._conditional_f < _LEAST_CONDITIONAL_F).any():
                return
            names, least = listing(np.array(self.names)[is_weak]), np.nanmin(self._conditional_f)
            finding = f"the conditional F is {least:.1f}, and should exceed 10"
            remedy = "anderson_rubin_test()"
        else:
            if self._is_surely_strong():
                return
            (reduced,), names = self.first_stages, show(self.names[0])
            if not reduced.effective_f < reduced.critical_value:
                return
            if self.why_unmeasured:
                warn(self.why_unmeasured, LeverageWarning)
                return
            finding = (
                f"the effective F is {reduced.effective_f:.1f}, below its critical value of "
                f"{reduced.critical_value:.1f}"
            )
            remedy = "anderson_rubin_set()"
        fewer = ", or use fewer instruments" if self.stage.n_instruments > len(self.names) else ""
        warn(
            f"The instruments for {names} are weak: {finding}. The estimate may be biased, and its "
            f"interval too short. Report {remedy}, which holds however weak they are{fewer}.",
            WeakInstrumentWarning,
        )

    def anderson_rubin_test(self, null: Floats) -> HypothesisTest:
        """Test that the endogenous regressors' coefficients are `null` (p,)."""
        self._prepare_test()
        words = ", ".join(f"{name} = {b:g}" for name, b in zip(self.names, null, strict=True))
        reduced = self._regress(np.append(-null, 1))
        test = reduced.test(words)
        name = test.name.replace("Wald", "Anderson-Rubin")
        return replace(test, name=name, note=f"It uses the covariance {reduced.inference.name}.")

    def anderson_rubin_set(self, alpha: float) -> list[tuple[float, float]]:
        """Return the values of b that the test does not reject, for one endogenous regressor."""
        self._prepare_test()
        (estimate,), (first,) = self.fit.params[self.stage.is_endogenous], self.first_stages
        at_estimate = self._regress(np.array([-estimate, 1]))
        # In units of this, the three terms of the covariance have similar sizes.
        scale = np.sqrt(
            np.trace(at_estimate.cov) / (np.trace(first.cov) + first.params @ first.params)
        )
        below = self._regress(np.array([scale - estimate, 1]))
        pieces = values_not_rejected(at_estimate, below, first, scale, alpha)
        return [
            (float(estimate + scale * low), float(estimate + scale * high)) for low, high in pieces
        ]

    def overid_test(self) -> HypothesisTest:
        """Return Hansen's J."""
        stage, k, p = self.stage, self.stage.n_instruments, self.stage.n_endogenous
        if k == p:
            raise IdentificationError(
                f"With {count(k, 'instrument')} for {count(p, 'endogenous regressor')}, the model "
                "is exactly identified, and there is nothing to test. Hansen's J needs more "
                "instruments than that."
            )
        if (n_clusters := self._n_clusters) <= len(stage.exog):
            raise IdentificationError(
                f"Hansen's J needs more clusters than the {len(stage.exog)} instruments and "
                f"exogenous regressors, and there are {n_clusters}. Use fewer of those, or finer "
                "clusters."
            )
        self._prepare_test()
        inference = self._estimate(self._cr1, self.fit.rows.resid)
        refuse_indefinite(inference)
        wald_statistic(np.ones(k), inference.cov)
        whitened = np.linalg.solve(np.linalg.cholesky(inference.cov), stage.coefficients[-k:])
        basis = np.linalg.qr(whitened[:, :-1])[0]
        left = whitened[:, -1] - basis @ (basis.T @ whitened[:, -1])
        null = "Every instrument is uncorrelated with the error"
        test = chi2_or_f_test("Hansen's J test", null, float(left @ left), k - p, np.inf)
        return replace(test, note=f"It uses the covariance {inference.name}.")

    def _require_tests(self) -> None:
        """Refuse to test the instruments if too few clusters carry them."""
        if (k := self.stage.n_instruments) >= self._n_clusters:
            raise IdentificationError(
                f"There are {count(k, 'instrument')} and only {self._n_clusters} clusters, too few "
                "to test them. Use fewer instruments, or finer clusters."
            )
        if self._in_one_cluster:
            raise IdentificationError(
                f"The instrument {listing(self._in_one_cluster)} varies mostly in one entity or "
                "cluster, and no test of the instruments holds then. Remove it, or use finer "
                "clusters."
            )

    def _prepare_test(self) -> None:
        """Refuse a test that is undefined, and warn of one that rejects too often."""
        self._require_tests()
        if self.stage.n_instruments > 1 and self._keeps_own_covariance:
            warn(
                "With several instruments, the Anderson-Rubin test and Hansen's J can reject far "
                "too often under a covariance that has no small-sample correction for joint tests. "
                "Use one instrument, or cluster by one grouping of whole entities.",
                SpecificationWarning,
            )

    @cached_property
    def _first_stage_tests(self) -> list[HypothesisTest | str]:
        """Each first stage's test of the instruments, or the reason that it is refused."""
        tests: list[HypothesisTest | str] = []
        for reduced in self.first_stages:
            try:
                self._require_tests()
                tests.append(reduced.test(""))
            except IdentificationError as error:
                tests.append(str(error))
        return tests

    @cached_property
    def _n_clusters(self) -> int:
        return min(len(Clusters(self.fit, g)) for g in self._cr1.groupings(self.inputs))

    @cached_property
    def _in_one_cluster(self) -> list[str]:
        """The instruments whose coefficients in the first stage rest on a single cluster."""
        stage, k = self.stage, self.stage.n_instruments
        grouping = next((g for g in self.inputs.groupings if g.holds_whole_entities), ENTITIES)
        regression = self._regression(stage.exog[-k:], stage.resids[0], stage.leverage)
        effective = effective_clusters(Clusters(regression, grouping), stage.inv_chol[-k:, -k:])
        columns = zip(self.inputs.sample.spec.instruments, effective, strict=True)
        return [column.name for column, n in columns if n < MORE_THAN_ONE.effective]

    @property
    def _keeps_own_covariance(self) -> bool:
        return self._cr1 is self.own or not self.inputs.clusters_hold_entities

    @cached_property
    def _conditional_f(self) -> Floats:
        k, p = self.stage.n_instruments, self.stage.n_endogenous
        coefficients, statistics = self.stage.coefficients[-k:, :p], np.full(p, np.nan)
        scales = np.linalg.norm(coefficients, axis=0)
        for j, others in enumerate(~np.eye(p, dtype=bool)):
            weights = np.append(1.0 * ~others, 0)
            fitted = np.linalg.lstsq(
                (coefficients / scales)[:, others], coefficients[:, j], rcond=None
            )
            weights[:p][others] = -fitted[0] / scales[others]
            with suppress(IdentificationError):
                self._require_tests()
                statistics[j] = self._regress(weights).wald / (k - p + 1)
        return statistics

    def _is_surely_strong(self) -> bool:
        """Whether CR1 shows a strong instrument, where CR2 would cost more than the fit did."""
        if self._covariance is self._cr1 or self.own == self._covariance:
            return False
        screen = self._regress(np.array([1.0, 0.0]), self._cr1)
        return screen.effective_f > _MOST_CR2_OVER_CR1 * screen.critical_value

    @cached_property
    def _cr1(self) -> Covariance[Any]:
        """CR1 on the fit's clusters, or its own covariance if that allows for more dependence."""
        if isinstance(self.own, TwoWay | Conley | DriscollKraay):
            return self.own
        return Clustered("CR1")

    @cached_property
    def _covariance(self) -> Covariance[Any]:
        inputs = self.inputs
        if self._keeps_own_covariance:
            return self._cr1
        n_groups = 0 if inputs.clusters is None else int(inputs.clusters.max()) + 1
        return self._cr1 if n_groups > _MOST_GROUPS_FOR_CR2 else Clustered("CR2")

    def _regress(self, weights: Floats, covariance: Covariance[Any] | None = None) -> Reduced:
        """Regress the combination of w and y with these `weights` (p + 1,) on the instruments."""
        stage = self.stage
        resid = np.tensordot(weights, stage.resids, 1)
        inference = self._estimate(covariance or self._covariance, resid)
        params = stage.coefficients[-stage.n_instruments :] @ weights
        return Reduced(params, inference, float(np.vdot(resid, resid)))

    def _estimate(self, covariance: Covariance[Any], resid: Floats) -> Inference:
        """Apply a covariance to the regression on Z that has these residuals."""
        stage, sample = self.stage, self.inputs.sample
        # Only CR2 needs the exogenous regressors, for their leverage.
        is_cr2 = covariance == Clustered("CR2")
        exog = stage.exog if is_cr2 else stage.exog[-stage.n_instruments :]
        regression = self._regression(exog, resid, stage.leverage if is_cr2 else None)
        sample = replace(sample, spec=replace(sample.spec, columns=sample.spec.instruments))
        # The fit has warned about these clusters, and negative eigenvalues are refused later.
        with collected_warnings():
            return covariance.estimate(regression, replace(self.inputs, sample=sample))

    def _regression(self, exog: Floats, resid: Floats, leverage: Floats | None) -> Regression:
        """Return the fit with these orthonormal regressors and residuals in place of its own."""
        fit, stage, rows = self.fit, self.stage, np.concatenate([exog, resid[None]])
        return replace(
            fit,
            params=np.zeros(len(exog)),
            inv_chol=np.eye(len(exog)),
            moments=Moments.from_rows(fit.rows.layout, rows, leverage),
            stored_rows=FittedRows(rows, fit.rows.layout),
            df_resid=fit.df_resid + stage.n_endogenous - stage.n_instruments,
        )
