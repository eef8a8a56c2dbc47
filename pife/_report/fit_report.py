"""All that the tables and plots know of a fit.

These are plain records of names, counts and tables. Any estimator that can fill them in gets a
summary, a column in a comparison and a view for maketables. Nothing here assumes least squares.

A "tidy" table has a row for each coefficient, and the columns ``estimate``, ``std_error``,
``statistic``, ``df``, ``p_value``, ``lower`` and ``upper``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pife._report.tables.content import NumericText

# Stands in for the name of weights that have none.
UNNAMED_WEIGHTS = "As given"


@dataclass(frozen=True)
class Description:
    """What an estimator says about its own fit.

    Attributes
    ----------
    estimator
        Its name, for the summary's title and the comparison's row "Estimator".
    facts
        Labelled entries for the head of the summary, such as ``{"Effects": "Entity"}``.
    notes
        Sentences to print under the summary.
    converged
        False if an iterative estimator failed, so that its estimates cannot be trusted.
    """

    estimator: str
    facts: Mapping[str, str]
    notes: Sequence[str]
    converged: bool = True


@dataclass(frozen=True)
class JointTest:
    """The test that all coefficients are zero, or if there is an intercept, all the others.

    `statistic_name` is its distribution, as in "F(2,35.6)", if it has one with a name.
    """

    statistic_name: str
    statistic: float
    p_value: float
    has_intercept: bool


@dataclass(frozen=True, kw_only=True)
class FitReport:
    """One fit, as the tables need it.

    Attributes
    ----------
    tidy
        Takes alpha, and returns the tidy table with intervals of coverage 1 - alpha.
    beside
        Likewise for other estimates, which the summary alone prints below those.
    joint_test
        Returns the test that all coefficients but an intercept are zero, or None if the summary
        has none. It is a function because no other table needs it.
    terms
        The terms under "Loadings" and "Observed factors", where the model has any. Each term is
        the names of the variables that it interacts, so that a user's labels can replace them.
    fixed_effects
        A name for each set of absorbed effects: the entity and period variables, the trends, and
        each observed factor and term of the loadings.
    n_in_mean
        For a mean group, how many of the entities are in the mean.
    weights
        The name of the weights, or None if there are none.
    df_resid, rsquared
        None for an estimator that has no such number. The tables then leave it out.
    cov_name, reference
        The names of the covariance and of the reference distribution of its tests.
    df_varies
        Whether each coefficient has degrees of freedom of its own.
    clustered_by
        The names of the one or two variables that the covariance clusters by, if it does.
    n_clusters
        None unless the covariance clusters by entities or by groups of them.
    n_at_ends
        How many of the dropped rows a lag, lead or difference necessarily loses.
    inference_notes
        Sentences on the standard errors, to print after the description's notes.
    on_one_cluster
        The coefficients that rest on a single entity or cluster, and have no valid standard error.
    """

    description: Description
    dependent: str
    tidy: Callable[[float], pd.DataFrame]
    beside: Callable[[float], pd.DataFrame] | None = None
    joint_test: Callable[[], JointTest | None] = lambda: None
    terms: Mapping[str, Sequence[Sequence[str]]]
    fixed_effects: Sequence[str]

    nobs: int
    n_dropped: int
    n_entities: int
    n_periods: int
    balanced: bool
    n_in_mean: int | None = None
    weights: str | None = None
    df_resid: int | None = None
    rsquared: float | None = None

    cov_name: str
    reference: str
    df_varies: bool
    clustered_by: Sequence[str] = ()
    n_clusters: int | None = None
    inference_notes: Sequence[str]
    on_one_cluster: Sequence[str] = ()
    n_at_ends: int = 0

    @property
    def entities(self) -> str:
        """The number of entities, or for a mean group that leaves some out, as in "23 of 50"."""
        if self.n_in_mean in (None, self.n_entities):
            return NumericText(self.n_entities)
        return f"{self.n_in_mean} of {self.n_entities}"


@dataclass(frozen=True)
class EventStudyReport:
    """One event study, as its plot needs it.

    Attributes
    ----------
    table
        A tidy table indexed by event time. ``attrs["pretrend_test"]["pval"]``, if it is there, is
        shown in the legend.
    references
        The event times whose effects are zero by construction, if there are any.
    window
        The first and last event times, with which all beyond them are pooled; None for no limit.
    outcome
        The name of the dependent variable.
    """

    table: pd.DataFrame
    references: tuple[int, ...]
    window: tuple[int | None, int | None]
    outcome: str
