"""Warn of means of imputed effects whose intervals are missing, or cannot be trusted."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pife._counterfactual.averages import AverageEffect, Averages
from pife._counterfactual.influence import essential_clusters
from pife._counterfactual.placebos import FEWEST_PLACEBOS, PlaceboInference
from pife._messages import listing, warn
from pife.exceptions import LeverageWarning


def warn_about_att(averages: Averages, overall: AverageEffect, entities: pd.Index) -> None:
    """Warn about the interval of the ATT. `entities` are the sample's labels."""
    warn_about_intervals(averages, {"": overall}, "the ATT", entities)
    if not overall.has_interval:
        return
    if essential := essential_clusters(averages.fit, averages.clusters):
        named = entities[np.isin(averages.clusters, essential)]
        warn(
            f"Some counterfactuals rest on the untreated rows of entity {listing(named)} alone, as "
            "when a period or a category has a single untreated entity or cluster, or a regressor "
            "varies in only one. No interval allows for that entity's error, so the ATT's is too "
            "short. Drop the treated rows that depend on it, or simplify the model.",
            LeverageWarning,
        )


def warn_about_intervals(
    averages: Averages, means: Mapping[object, AverageEffect], what: str, entities: pd.Index
) -> None:
    """Warn of `means` that have no interval, or whose placebos could not be scaled.

    In the message, `what` is followed by the labels of those means.
    """
    by_placebos = [m for m in means.values() if isinstance(m.inference, PlaceboInference)]
    if lacking := {label: mean for label, mean in means.items() if not mean.has_interval}:
        named = what if list(lacking) == [""] else f"{what} {listing(lacking, most=8)}"
        reason = why_no_interval(averages, next(iter(lacking.values())))
        warn(f"There is no finite 95% interval for {named}. {reason}", LeverageWarning)
    has_scale = averages.fit.design.has_spare_rows
    if unscaled := {int(i) for mean in by_placebos for i in mean.entities if not has_scale[i]}:
        warn(
            "There are too few untreated rows to measure the volatility of entity "
            f"{listing(entities[sorted(unscaled)])}, so the placebos are not rescaled. The "
            "intervals are too short if the treated are more volatile than the never treated. Add "
            "earlier periods if you have them, and otherwise report that assumption.",
            LeverageWarning,
        )


def why_no_interval(averages: Averages, mean: AverageEffect) -> str:
    """Give the reason, and what to do about it."""
    if isinstance(mean.inference, PlaceboInference):
        return (
            f"One treated entity needs {FEWEST_PLACEBOS} never-treated ones as placebos, and there "
            f"are {len(mean.inference.draws)} that are observed in the same periods. Add entities, "
            "or report the estimate alone."
        )
    if len(np.unique(averages.clusters[mean.entities])) == 1:
        return (
            "A single cluster is treated. Average the data by cluster and period, and fit those "
            "means to get a placebo interval."
        )
    return "A single entity or cluster is untreated. Add more, or report the estimate alone."
