"""The summary of one fit: facts about it, the table of coefficients, and notes."""

from __future__ import annotations

import itertools

import pandas as pd

from pife._messages import count
from pife._options import checked_keywords, significance
from pife._report.fit_report import FitReport
from pife._report.tables.content import CellGrid, NumericText, TableContent, decimals, number
from pife._report.tables.formats import Printable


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

    def __init__(self, report: FitReport, alpha: float = 0.05) -> None:
        self._report = report
        table = report.tidy(alpha)
        if report.beside:
            table = pd.concat([table, report.beside(alpha)])
        if table.empty:
            grids, notes = [_head(report, {})], []
        else:
            grids = [_head(report, _describe_inference(report, alpha))]
            grids.append(_coefficients(table, df_varies=report.df_varies))
            notes = _describe_joint_test(report)
        notes += [*report.description.notes, *_describe_ends(report), *report.inference_notes]
        if report.on_one_cluster:
            notes.append(
                "These coefficients rest on a single entity or cluster, so their standard errors "
                f"and tests are not valid: {', '.join(report.on_one_cluster)}."
            )
        title = f"{report.description.estimator} Estimation Summary"
        self._content = TableContent(title, tuple(grids), tuple(notes))

    @checked_keywords
    def __call__(self, alpha: float | None = None, *, level: float | None = None) -> Summary:
        """Return the summary with intervals at another `alpha` or `level`."""
        return Summary(self._report, significance(alpha, level))


def _describe_ends(report: FitReport) -> list[str]:
    if not report.n_at_ends:
        return []
    rows = count(report.n_at_ends, "row")
    return [f"Lags, leads or differences lose {rows} at the ends of the entities' periods."]


def _describe_joint_test(report: FitReport) -> list[str]:
    if (test := report.joint_test()) is None:
        return []
    tested = "all coefficients but the intercept" if test.has_intercept else "all coefficients"
    return [
        f"Joint test that {tested} are zero: {test.statistic_name} = "
        f"{number(test.statistic, 2)}, p-value {test.p_value:.4f}."
    ]


def _describe_inference(report: FitReport, alpha: float) -> dict[str, str]:
    facts = {"Cov. Estimator": report.cov_name}
    if report.clustered_by:
        facts["Clustered by"] = ", ".join(report.clustered_by)
    return facts | {"Inference": report.reference, "Confidence level": f"{100 * (1 - alpha):g}%"}


def _head(report: FitReport, inference: dict[str, str]) -> CellGrid:
    """Return the two columns of facts: the sample on the left, and the method on the right."""
    left = {
        "Dep. Variable": report.dependent,
        "No. Observations": NumericText(report.nobs),
        "Rows dropped": NumericText(report.n_dropped),
        "Entities": report.entities,
        "Time periods": NumericText(report.n_periods),
        "Panel": "Balanced" if report.balanced else "Unbalanced",
    }
    if report.df_resid is not None:
        left["Residual DF"] = NumericText(report.df_resid)
    if report.rsquared is not None:
        left["R-squared"] = number(report.rsquared)
    right = {**report.description.facts, "Weights": report.weights or "None", **inference}
    sides = ([(f"{label}:", value) for label, value in side.items()] for side in (left, right))
    rows = tuple((*a, *b) for a, b in itertools.zip_longest(*sides, fillvalue=("", "")))
    return CellGrid((), (rows,), "lrlr", flexible=(1, 3))


def _coefficients(table: pd.DataFrame, *, df_varies: bool) -> CellGrid:
    columns = {
        "": table.index,
        "Parameter": map(number, table["estimate"]),
        "Std. Err.": map(number, table["std_error"]),
        "T-stat": (
            NumericText(f"{t:.0e}") if abs(t) >= 1e3 else decimals(t, 2) for t in table["statistic"]
        ),
        "DF": (decimals(df, int(df < 1000)) for df in table["df"]),
        "P-value": (decimals(p, 4) for p in table["p_value"]),
        "Lower CI": map(number, table["lower"]),
        "Upper CI": map(number, table["upper"]),
    }
    if not df_varies:
        del columns["DF"]
    rows = tuple(zip(*columns.values(), strict=True))
    return CellGrid((tuple(columns),), (rows,), "l" + "r" * (len(columns) - 1))
