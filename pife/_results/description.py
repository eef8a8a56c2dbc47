"""Describe a fit for the tables.

`report_on` turns results into the `FitReport` that the summary, `compare` and maketables read. The
other functions write the facts and notes that several estimators put in their `Description`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from pife._formula.parse import Atom, Formula, term_name
from pife._inference.clusters import Clusters
from pife._inference.conley import ConleyBase
from pife._messages import count
from pife._report.fit_report import UNNAMED_WEIGHTS, Description, FitReport
from pife._report.tables.content import NumericText
from pife._results.instruments import with_instruments
from pife._results.joint_test import joint_test
from pife._sample.clusters import Grouping
from pife._sample.sample import Sample
from pife._sieve.families import FAMILY_NAMES
from pife._sieve.terms import Sieve

if TYPE_CHECKING:
    from pife._results.base import BaseResults
    from pife._results.results import Results


def report_on(results: Results) -> FitReport:
    """Collect what the tables need to know of a regression."""
    description = results._describe()
    if results._fit.first_stage:
        description = with_instruments(description, results._diagnostics)
    report, covariance = basic_report(results, description), results._covariance
    if hasattr(covariance, "clusters"):
        groupings = covariance.groupings(results._inputs)
        # Of two groupings the first is counted, unless it is the periods.
        counted = next((g for g in groupings if not g.is_periods), groupings[0])
        report = replace(
            report,
            clustered_by=name_clusters(results._sample, groupings),
            n_clusters=len(Clusters(results._fit, counted)),
        )
    if isinstance(covariance, ConleyBase):
        cutoff = float(covariance.cutoff or 0)
        report = replace(report, cov_name=f"{report.cov_name} ({cutoff:,.10g} km)")
    singletons = _describe_singletons(int((~results._fit.has_residuals).sum()))
    return replace(
        report,
        df_resid=results.df_resid,
        rsquared=results.rsquared,
        joint_test=partial(joint_test, results, report.n_clusters or report.n_entities),
        inference_notes=(*singletons, *report.inference_notes),
    )


def basic_report(results: BaseResults, description: Description) -> FitReport:
    """Collect what the tables know of any fit: its sample, its estimates and their inference."""
    sample, inference, spec = results._sample, results._inference, results._sample.spec
    return FitReport(
        description=description,
        dependent=spec.formula.dependent.name,
        tidy=results.tidy,
        terms={
            label: [[atom.name for atom in term] for term in terms]
            for label, terms in _factor_terms(spec.formula).items()
        },
        fixed_effects=_list_effects(sample),
        nobs=results.nobs,
        n_dropped=results.n_dropped,
        n_at_ends=sample.n_at_ends,
        n_entities=results.n_entities,
        n_periods=results.n_periods,
        balanced=sample.balanced,
        weights=(sample.weights_name or UNNAMED_WEIGHTS) if sample.weighted else None,
        cov_name=inference.name,
        reference=inference.reference,
        df_varies=inference.df_varies,
        inference_notes=inference.notes,
        on_one_cluster=inference.on_one_cluster,
    )


def name_clusters(sample: Sample, groupings: Sequence[Grouping]) -> list[str]:
    """Name the variable behind each grouping."""
    entity, time = _index_names(sample)

    def name(grouping: Grouping) -> str:
        if grouping.is_entities:
            return entity
        if grouping.name is not None:
            return str(grouping.name)
        return time if grouping.is_periods else "unnamed groups"

    return [name(grouping) for grouping in groupings]


def name_effects(formula: Formula) -> str:
    """Name a model's additive effects and trends."""
    present = {
        "Entity": formula.has_entity_level,
        "Time": formula.time_effects or bool(formula.loadings),
        "Entity trends": formula.entity_trends,
    }
    return ", ".join(name for name in present if present[name]) or "None"


def describe_terms(formula: Formula) -> list[str]:
    """Return the notes on what is inside ``loadings`` and ``factors``, and on the instruments."""
    return [
        f"{label}: {' + '.join(map(term_name, terms))}"
        for label, terms in _factor_terms(formula).items()
    ]


def describe_dynamic_bias(sample: Sample) -> list[str]:
    """Return the note on Nickell's bias, if the model has a lagged outcome and entity effects."""
    formula = sample.spec.formula
    if not (formula.has_entity_level and formula.has_lagged_outcome):
        return []
    return [
        "A lagged outcome beside entity effects has Nickell's bias, of order 1/T. "
        f"The entities have {sample.nobs / sample.shape[0]:.1f} periods on average."
    ]


def describe_basis(sieve: Sieve, rank: int, *, cross_validated: bool) -> dict[str, str]:
    """Return the facts on a sieve basis."""
    if sieve.terms and not sieve.has_smooth_terms:
        return {"Basis": "As given", "Basis rank": NumericText(rank)}
    return {
        "Basis": FAMILY_NAMES[sieve.basis],
        "Functions (J)": f"{sieve.size}, by CV" if cross_validated else NumericText(sieve.size),
        "Basis rank": NumericText(rank),
    }


def _index_names(sample: Sample) -> tuple[str, str]:
    """Return the names of the entity and period variables."""
    return str(sample.spec.entities.name or "Entity"), str(sample.spec.periods.name or "Time")


def _list_effects(sample: Sample) -> list[str]:
    """Give each set of absorbed effects a name of its own."""
    formula, (entity, time) = sample.spec.formula, _index_names(sample)
    additive = [
        (entity, formula.has_entity_level),
        (time, formula.time_effects or bool(formula.loadings)),
        (f"{entity} trends", formula.entity_trends),
    ]
    return [
        *(name for name, is_present in additive if is_present),
        *(f"Observed factor: {term_name(term)}" for term in formula.observed_factors),
        *(f"Loadings: {term_name(term)}" for term in formula.loadings),
    ]


def _factor_terms(formula: Formula) -> dict[str, tuple[tuple[Atom, ...], ...]]:
    """Return any terms inside ``loadings`` and ``factors``, and any instruments."""
    inside = {
        "Loadings": formula.loadings,
        "Observed factors": formula.observed_factors,
        "Instruments": formula.instruments,
    }
    return {label: terms for label, terms in inside.items() if terms}


def _describe_singletons(n_singletons: int) -> list[str]:
    if not n_singletons:
        return []
    entities = count(n_singletons, "entity is", "entities are")
    return [f"{entities} fitted exactly, and not counted in the standard errors."]
