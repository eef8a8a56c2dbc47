"""The summary of one fit."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pife._formula.parse import Formula, term_name
from pife._messages import count
from pife._options import checked_keywords, significance
from pife._report.tables.content import CellGrid, Figure, TableContent, number
from pife._report.tables.formats import Printable
from pife._results.estimates import Estimates
from pife._sample.sample import Sample
from pife._sieve.families import FAMILY_NAMES
from pife._sieve.terms import Sieve


@dataclass(frozen=True)
class Description:
    """What a model says of its own fit: facts for the summary's head, and notes."""

    estimator: str
    facts: Mapping[str, str]
    notes: Sequence[str]


def name_effects(formula: Formula) -> str:
    """Name a model's additive effects and trends."""
    present = {
        "Entity": formula.has_entity_level,
        "Time": formula.time_effects or bool(formula.loadings),
        "Entity trends": formula.entity_trends,
    }
    return ", ".join(name for name in present if present[name]) or "None"


def describe_terms(formula: Formula) -> list[str]:
    """Return the notes on what is inside ``loadings`` and ``factors``."""
    inside = {"Loadings": formula.loadings, "Observed factors": formula.observed_factors}
    return [
        f"{label}: {' + '.join(map(term_name, terms))}" for label, terms in inside.items() if terms
    ]


def describe_dynamic_bias(sample: Sample) -> list[str]:
    """Return the note on a lagged outcome beside entity effects, for a fit with no correction."""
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
        return {"Basis": "As given", "Basis rank": Figure(rank)}
    return {
        "Basis": FAMILY_NAMES[sieve.basis],
        "Functions (J)": f"{sieve.size}, by CV" if cross_validated else Figure(sieve.size),
        "Basis rank": Figure(rank),
    }


class Summary(Printable):
    r"""A fit's summary, as ``results.summary`` returns it.

    Call it, as in statsmodels, to change the intervals: ``results.summary(alpha=0.1)``.

    Examples
    --------
    >>> import pife
    >>> data = pife.datasets.gapminder()
    >>> formula = "life ~ np.log(gdp) + EntityEffects + loadings(~ lat + lon)"
    >>> results = pife.PanelIFE.from_formula(formula, data).fit()
    >>> latex = results.summary(level=0.9).as_latex()
    >>> print(latex.splitlines()[0])
    \begin{tabular}{lrlr}
    """

    def __init__(self, results: Estimates, description: Description, alpha: float = 0.05) -> None:
        self._results, self._description = results, description
        self._layout = TableContent(
            f"{description.estimator} Estimation Summary",
            (_head(results, description, alpha), _coefficients(results, alpha)),
            (*description.notes, *_exact_fits(results), *results._inference.notes),
        )

    @checked_keywords
    def __call__(self, alpha: float | None = None, *, level: float | None = None) -> Summary:
        """Return the summary with intervals at another `alpha` or `level`."""
        return Summary(self._results, self._description, significance(alpha, level))


def _exact_fits(results: Estimates) -> list[str]:
    n_exact = int((~results._fit.has_residuals).sum())
    if not n_exact:
        return []
    entities = count(n_exact, "entity is", "entities are")
    return [f"{entities} fitted exactly, and not counted in the standard errors."]


def _head(results: Estimates, description: Description, alpha: float) -> CellGrid:
    sample, inference = results._sample, results._inference
    left = {
        "Dep. Variable": sample.spec.formula.dependent.name,
        "No. Observations": Figure(results.nobs),
        "Rows dropped": Figure(results.n_dropped),
        "Entities": Figure(results.n_entities),
        "Time periods": Figure(results.n_periods),
        "Panel": "Balanced" if sample.balanced else "Unbalanced",
        "Residual DF": Figure(results.df_resid),
        "Within R-squared": number(results.rsquared),
    }
    right = {
        **description.facts,
        "Weighted": "Yes" if sample.weighted else "No",
        "Cov. Estimator": inference.name,
        "Inference": inference.reference,
        "Confidence level": f"{100 * (1 - alpha):g}%",
    }
    sides = ([(f"{label}:", value) for label, value in side.items()] for side in (left, right))
    rows = tuple((*a, *b) for a, b in itertools.zip_longest(*sides, fillvalue=("", "")))
    return CellGrid((), (rows,), "lrlr", flexible=(1, 3))


def _coefficients(results: Estimates, alpha: float) -> CellGrid:
    table = results.tidy(alpha)
    columns = {
        "": table.index,
        "Parameter": map(number, table["estimate"]),
        "Std. Err.": map(number, table["std_error"]),
        "T-stat": (Figure(f"{t:.2f}" if abs(t) < 1e3 else f"{t:.0e}") for t in table["statistic"]),
        "DF": (Figure(f"{df:.{int(df < 1000)}f}") for df in table["df"]),
        "P-value": (Figure(f"{p:.4f}") for p in table["p_value"]),
        "Lower CI": map(number, table["lower"]),
        "Upper CI": map(number, table["upper"]),
    }
    if not results._inference.df_varies:
        del columns["DF"]
    rows = tuple(zip(*columns.values(), strict=True))
    return CellGrid((tuple(columns),), (rows,), "l" + "r" * (len(columns) - 1))
