"""The studies' stored results, as the manual's tables and figures."""

from pathlib import Path

import pandas as pd
from IPython.display import HTML

_NAMES = {"n_entities": "N", "n_periods": "T", "n_factors": "K", "heterogeneity": "regime"}


def read(name: str) -> pd.DataFrame:
    """Read one study's results."""
    return pd.read_csv(Path(__file__).parent / "results" / f"{name}.csv").rename(columns=_NAMES)


def table(frame: pd.DataFrame, digits: int = 3) -> HTML:
    """Show every row, with a fixed number of decimals."""
    frame = frame.rename_axis(columns=[None] * frame.columns.nlevels)
    return HTML(frame.to_html(float_format=f"{{:.{digits}f}}".format, na_rep="", border=0))


def bias() -> HTML:
    """Bias and coverage, with and without the correction."""
    rows = read("bias").rename(columns={"coverage_95": "95% coverage"})
    return table(
        rows.pivot_table(["bias", "95% coverage"], ["design", "N", "T"], "fit", sort=False)
    )


def intervals() -> HTML:
    """Coverage of each kind of interval, for both coefficients."""
    cells, kinds = ["regime", "N", "T"], ["fit", "variable"]
    return table(read("intervals").pivot_table("coverage_95", cells, kinds, sort=False))


def gaps() -> HTML:
    """Coverage where the leverage is approximate."""
    rows = read("gaps").rename(columns={"estimator": "weights"}).astype({"gaps": str})
    return table(rows.pivot_table("coverage_95", ["N", "T", "gaps", "weights"], "fit", sort=False))


def diagnostics() -> HTML:
    """Size and power of each test."""
    rows = read("diagnostics")
    rows["panel"] = [
        f"{n} x {t}" + ", gaps" * (g > 0) for n, t, g in rows[["N", "T", "gaps"]].itertuples(False)
    ]
    return table(rows.pivot_table(["size", "power"], "test", "panel", sort=False))
