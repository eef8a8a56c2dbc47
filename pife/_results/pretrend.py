"""The joint test that an event study has no effects before the event.

A Wald test of many coefficients needs a well estimated covariance, and an event study's rests on
the treated entities alone. With few of them, the test rejects far too often under CR1, the
bootstrap and the others. So it uses CR2 and Pustejovsky and Tipton's HTZ approximation on the
fit's clusters, whatever covariance the fit has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from pife._inference.clustered import cr2_inference
from pife._inference.covariance import CovarianceInputs
from pife._inference.flooring import Floored
from pife._inference.inference import HypothesisTest, Inference
from pife._inference.reliability import rests_on_one_cluster
from pife._messages import count, warn
from pife._regression.hat_matrix import WithLinearModel
from pife._regression.regression import Assumption, Regression
from pife._results.contrasts import wald_test
from pife._sample.clusters import ENTITIES, Grouping
from pife._sample.panel import Panel
from pife._typing import Floats
from pife.exceptions import DataError, IdentificationError, SpecificationWarning


@dataclass(frozen=True)
class PretrendInference:
    """The `inference` that a `fit`'s pre-trend test uses, and a `note` that says which it is.

    If CR2 is not available, it is the fit's own, and `is_reliable` is False. The `clusters` are
    the fit's groups of whole entities.
    """

    fit: Regression
    inference: Inference
    note: str
    clusters: Grouping
    is_reliable: bool = True

    @classmethod
    def of(cls, fit: Regression, own: Inference, inputs: CovarianceInputs) -> PretrendInference:
        """Compute CR2 for a fit whose covariance is `own`, unless that is CR2 already."""

        def without_cr2(reason: str, fix: str) -> PretrendInference:
            note = (
                f"The pre-trend test uses {own.name!r} and not CR2, as {reason}. It can then "
                f"reject far too often, above all with few treated entities. {fix}"
            )
            whole = next((g for g in inputs.groupings if g.holds_whole_entities), ENTITIES)
            return cls(fit, own, note, whole, is_reliable=False)

        # As with cov_type="two-way", the test leaves out clustering by the periods as well.
        groupings = [g for g in inputs.groupings if not g.is_periods] or inputs.groupings
        inputs, clusters = replace(inputs, groupings=tuple(groupings)), groupings[0]
        by = "entity" if clusters.labels is None else "the fit's groups of entities"
        if own.df_varies:
            return cls(fit, own, f"It uses the fit's covariance, {own.name}, by {by}.", clusters)
        if Assumption.ESTIMATED_WEIGHTS in fit.satisfies:
            return without_cr2("GLS has it only by default", "Use fit(), by entity.")
        if Assumption.HAT_MATRIX not in fit.satisfies or not isinstance(fit, WithLinearModel):
            return without_cr2("the mean group has none", "Use method='pooled'.")
        if not inputs.clusters_hold_entities:
            fix = "Cluster by entity, or by one grouping of whole entities."
            return without_cr2("it needs one grouping of whole entities", fix)
        if inputs.clusters is not None and not isinstance(inputs.sample, Panel):
            fix = "If the rows fit in memory, pass data.compute()."
            return without_cr2("Dask has it only by entity", fix)
        try:
            inference = cr2_inference(fit, inputs.clusters)
        except DataError as beyond_memory:
            return without_cr2("it is beyond the memory limit", str(beyond_memory))
        note = f"It uses CR2 by {by}, and not the fit's covariance, {own.name}."
        return cls(fit, inference, note, clusters)

    def test(self, params: Floats, names: list[str], before: Floats) -> HypothesisTest:
        """Test that the contrasts `before` the event (q, Q) are all zero."""
        if rests_on_one_cluster(self.fit, self.clusters, before):
            raise IdentificationError(
                "The pre-trend test is undefined: each earlier effect rests on a single entity or "
                "cluster, and no covariance holds then. Use pife.Counterfactual, whose pre-trend "
                "test compares a single treated entity with placebos."
            )
        if isinstance(self.inference, Floored):
            self.inference.require_unaffected(before)
        try:
            test = wald_test(self.inference, params, names, before)
        except IdentificationError as error:
            raise IdentificationError(
                "The pre-trend test is undefined: too few entities or clusters are treated to test "
                f"{count(len(before), 'earlier effect')} at once. Pool the earliest ones with a "
                "narrower window, as in event(first, window=(-2, 5)), or test their sum with "
                "wald_test."
            ) from error
        null = "The earlier effects are zero"
        return replace(test, name=f"Pre-trend {test.name}", null=null, note=self.note)

    def warn_if_unreliable(self) -> None:
        """Warn if the test could not use CR2."""
        if not self.is_reliable:
            warn(self.note, SpecificationWarning)
