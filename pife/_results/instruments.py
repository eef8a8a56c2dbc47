"""Read the options of the results' methods for instruments, and label what they return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pife._diagnostics.instruments import InstrumentDiagnostics
from pife._messages import listing
from pife._report.fit_report import Description
from pife._report.tables.content import NumericText
from pife._results.contrasts import tidy_table
from pife._typing import Floats
from pife.exceptions import OptionError


def strength_table(diagnostics: InstrumentDiagnostics) -> pd.DataFrame:
    """Return the statistics of the first stages, by endogenous regressor."""
    return pd.DataFrame(diagnostics.strength(), diagnostics.names)


def coefficient_table(diagnostics: InstrumentDiagnostics, alpha: float) -> pd.DataFrame:
    """Return the columns of ``tidy()`` for each instrument in each first stage."""
    stage, tables = diagnostics.stage, {}
    k, names = stage.n_instruments, [c.name for c in diagnostics.inputs.sample.spec.instruments]
    # This block of the triangular factor turns the orthonormal instruments back into the user's.
    to_units = stage.inv_chol[-k:, -k:]
    for name, reduced in zip(diagnostics.names, diagnostics.first_stages, strict=True):
        contrasts, params = to_units @ reduced.contrasts, to_units @ reduced.params
        tables[name] = tidy_table(reduced.inference, contrasts, params, names, alpha)
    return pd.DataFrame(pd.concat(tables, names=["endogenous", "instrument"]))


def read_null(null: Any, names: list[str]) -> Floats:
    """Return a value for each endogenous regressor, from a number, a list or a mapping."""
    given = null
    if isinstance(null, Mapping | pd.Series):
        null = [null[name] for name in names] if set(null.keys()) == set(names) else None
    try:
        values = np.broadcast_to(np.asarray(null, dtype=float), len(names))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise OptionError(
            f"null must be a number, or a list or dict with one for each of {listing(names)}; got "
            f"{given!r}."
        )
    return values


def with_instruments(description: Description, diagnostics: InstrumentDiagnostics) -> Description:
    """Add the method and the strength of the instruments to what an estimator says of its fit."""
    table, facts = strength_table(diagnostics), dict(description.facts)

    def written(column: str) -> str:
        return NumericText(", ".join(f"{value:.2f}" for value in table[column]))

    facts = {"Method": f"{facts.pop('Method', '')} 2SLS".strip(), **facts}
    facts["First-stage F"] = written("f_stat")
    note = f"Instrumented: {', '.join(diagnostics.names)}."
    note += f" The F statistics use {diagnostics.first_stages[0].inference.name}."
    if "conditional_f" in table:
        facts["Conditional F"] = written("conditional_f")
    else:
        facts["Effective F"] = written("effective_f")
    if diagnostics.why_unmeasured:
        note += f" {diagnostics.why_unmeasured}"
    elif "conditional_f" not in table:
        is_weak = table["effective_f"].item() < table["critical_value"].item()
        side = "below" if is_weak else "above"
        note += f" The effective F is {side} its critical value of {written('critical_value')}"
        note += ", so the instruments are weak: see anderson_rubin_set()." if is_weak else "."
    return replace(description, facts=facts, notes=[*description.notes, note])
