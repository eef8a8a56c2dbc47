"""The studies' stored results, as the Markdown tables and the figures of the manual."""

import ast
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

_NAMES = {"n_entities": "N", "n_periods": "T", "n_factors": "K", "heterogeneity": "regime"}
_BENCHMARKS = Path(__file__).parents[2] / "benchmarks" / "results"
_CELL = ["K", "errors", "regime", "N", "T"]
# An RMSE within this share of the paper's counts as replicated.
_REPLICATES = 0.12


def read(name: str) -> pd.DataFrame:
    """Read one study's results."""
    return pd.read_csv(Path(__file__).parent / "results" / f"{name}.csv").rename(columns=_NAMES)


def table(frame: pd.DataFrame, digits: int = 3, *, align: bool = True) -> None:
    """Print a Markdown table with a fixed number of decimals, and without repeated row labels."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.{digits}f}"
        return str(value).replace("|", r"\|")

    labels = frame.index.to_frame(index=False).astype(str)
    labels = labels.mask((labels == labels.shift()).cummin(axis=1), "")
    # Markdown has one row of heads, so the levels of a column's name are joined.
    levels = frame.columns.to_frame(index=False).astype(str).to_numpy()
    heads = [name or "" for name in frame.index.names]
    heads += [", ".join(filter(None, names)) for names in levels]
    rule = ["---"] * labels.shape[1] + ["--:" if align else "---"] * frame.shape[1]
    body = np.hstack([labels.to_numpy(), frame.astype(object).map(text).to_numpy()]).tolist()
    widths = [
        max(map(len, column)) if align else 0 for column in zip(heads, rule, *body, strict=True)
    ]
    print()
    for row in [heads, rule, *body]:
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    print()


def published_call(name: str) -> None:
    """Print the function of published.py that fits one study."""
    source = (Path(__file__).parent / "published.py").read_text("utf-8")
    function = next(node for node in ast.parse(source).body if getattr(node, "name", "") == name)
    print(f"\n```python\n{ast.get_source_segment(source, function)}\n```\n")


def bias() -> None:
    """Bias and coverage, with and without the correction."""
    rows = read("bias").rename(columns={"coverage_95": "95% coverage"})
    rows["design"] = rows["design"].str.replace("gaps", "unbalanced")
    table(rows.pivot_table(["bias", "95% coverage"], ["design", "N", "T"], "fit", sort=False))


def dynamic_cce() -> None:
    """Bias and coverage of the lag's coefficient."""
    rows = read("dynamic_cce").rename(columns={"coverage_95": "95% coverage"})
    rows["fit"] = rows["estimator"].where(rows["fit"] == "plain", "with the jackknife")
    table(rows.pivot_table(["bias", "95% coverage"], ["K", "T"], "fit", sort=False))


def criteria() -> None:
    """How often each criterion finds the number of factors."""
    rows = read("criteria").rename(columns={"persistence": "errors' autocorrelation"})
    table(rows.set_index(list(rows.columns[1::-1])), 2)


def published(study: str) -> None:
    """One study's figures as printed, and pife's to as many decimals."""
    rows = pd.read_csv(Path(__file__).parent / "results" / "published.csv", dtype=str)
    rows = rows[rows["study"].str.startswith(study)].set_index(["specification", "variable"])
    columns = {}
    for name, theirs, ours in [
        ("coefficient", "coefficient", "pife"),
        ("standard error", "std_error", "pife_std_error"),
    ]:
        columns[name, "source"] = rows[theirs]
        columns[name, "pife"] = [
            "" if pd.isna(printed) else f"{float(value):.{len(printed.partition('.')[2])}f}"
            for printed, value in zip(rows[theirs], rows[ours], strict=True)
        ]
    table(pd.DataFrame(columns))


def _accuracy(rows: pd.DataFrame, cells: list[str]) -> None:
    rows = rows.rename(columns={"rmse": "RMSE", "coverage_95": "95% coverage"})
    table(rows.set_index([*cells, "estimator"])[["bias", "RMSE", "95% coverage"]])


def nested() -> None:
    """Each estimator of x1's slope, where x1 shares the unexplained loadings."""
    _accuracy(read("nested"), ["N", "T"])


def trends() -> None:
    """Each estimator of x1's slope, where entities have trends."""
    _accuracy(read("trends").rename(columns={"gaps": "share missing"}), ["share missing"])


def intervals() -> None:
    """Coverage of each kind of interval, for both coefficients."""
    cells, kinds = ["regime", "N", "T"], ["fit", "variable"]
    table(read("intervals").pivot_table("coverage_95", cells, kinds, sort=False))


def unbalanced() -> None:
    """Coverage where the leverage is approximate."""
    rows = read("unbalanced").astype({"gaps": str})
    rows = rows.rename(columns={"estimator": "weights", "gaps": "share missing"})
    cells = ["N", "T", "share missing", "weights"]
    table(rows.pivot_table("coverage_95", cells, "fit", sort=False))


def covariances() -> None:
    """How often each covariance rejects each kind of placebo."""
    rows = read("covariances").query("setting != 'weak factor'")
    labels = ["model", "covariance"]
    rates = rows.groupby([*labels, "setting"], sort=False)["rejects"].agg(mean="mean", worst="max")
    settings = rows["setting"].unique()
    wide = rates.unstack().swaplevel(axis=1).reindex(columns=settings, level=0)
    wide["length", ""] = rows.query("setting == 'independent'").groupby(labels)["length"].median()
    by_region = wide.index.get_level_values("covariance").str.startswith("Regions")
    models = list(rows["model"].unique())
    order = [
        (models.index(m), r, c != "Default", c)
        for (m, c), r in zip(wide.index, by_region, strict=True)
    ]
    table(wide.iloc[sorted(range(len(wide)), key=order.__getitem__)])


def weak_factor() -> None:
    """How often the main covariances reject, by the factor's strength."""
    rows = read("covariances").query("setting == 'weak factor'")
    rows = rows[rows["covariance"].str.match("Default|Regions, jackknife|Weak")]
    table(rows.pivot_table("rejects", ["model", "covariance"], "case", sort=False), 2)


def diagnostics() -> None:
    """Size and power of each test."""
    rows = read("diagnostics")
    rows["panel"] = [
        f"{n} x {t}" + ", unbalanced" * (share > 0)
        for n, t, share in rows[["N", "T", "share_missing"]].itertuples(False)
    ]
    table(rows.pivot_table(["size", "power"], "test", "panel", sort=False))


def gls_real(figure: str) -> None:
    """One figure for each estimator on the real outcomes."""
    rows = read("gls_real")
    rows["panel"] = rows["gaps"].map({"none": "balanced", "both": "unbalanced"})
    wide = rows.pivot_table(figure, ["panel", "regressors", "outcome"], "estimator", sort=False)
    if figure == "coverage":
        table(wide)
    else:
        table(wide.drop(columns="Least squares"), 2)


def _gls(rows: pd.DataFrame, cells: list[str]) -> None:
    columns = {
        "rmse_share": "RMSE over least squares'",
        "coverage": "coverage",
        "excess_length": "excess length",
        "hausman": "Hausman",
    }
    table(rows[rows.estimator == "GLS"].set_index(cells)[list(columns)].rename(columns=columns))


def gls_paper() -> None:
    """GLS on the paper's designs."""
    _gls(read("gls_paper"), ["regime", "N", "T"])


def gls_strained() -> None:
    """GLS where its weights are hard to estimate."""
    rows = read("gls_strained").rename(columns={"n_regressors": "Q"}).fillna({"other": ""})
    rows["missing cells"] = rows["gaps"].replace("both", "random and late entry")
    _gls(rows, ["N", "T", "Q", "errors", "missing cells", "other"])


def _rmse() -> pd.DataFrame:
    """Each cell's RMSE, averaged over the two coefficients."""
    columns = ["paper", "pife", "pife_uncentred"]
    return read("rmse").groupby(["estimator", *_CELL], sort=False)[columns].mean()


def rmse_ratios() -> None:
    """Plot each cell's RMSE over the paper's."""
    cells, (_, axes) = (
        _rmse(),
        plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained"),
    )
    for ax, name in zip(axes, cells.index.unique("estimator"), strict=True):
        ax.axhspan(1 - _REPLICATES, 1 + _REPLICATES, color="0.9")
        ax.plot(cells.paper[name], cells.pife[name] / cells.paper[name], ".")
        ax.set(title=name, xscale="log", xlabel="The paper's RMSE")
    axes[0].set_ylabel("pife's RMSE over the paper's")


def coverage_against_the_paper() -> None:
    """Plot the bootstrap's coverage against the paper's."""
    rows = read("coverage").query("estimator == 'P-IFE'")
    _, ax = plt.subplots(figsize=(5, 4), layout="constrained")
    grid = np.linspace(0.82, 1, 100)
    margin = 1.96 * np.sqrt(2 * grid * (1 - grid) / 500)
    ax.fill_between(
        grid, grid - margin, grid + margin, color="0.9", label="95% band of Monte Carlo error"
    )
    for level, own in rows.groupby("level"):
        ax.plot(own.paper, own.pife, ".", label=f"{level:.0%} intervals")
    ax.set(xlabel="The paper's coverage", ylabel="pife's coverage", ylim=(0.8, 1.005))
    ax.legend(frameon=False)


def not_replicated() -> None:
    """List the cells where either PC-IFE's RMSE is off the paper's, with the two ratios."""
    cells = _rmse()
    ratios = (cells.pife / cells.paper).unstack("estimator").drop(columns="P-IFE")
    table(ratios[((ratios - 1).abs() > _REPLICATES).any(axis=1)], 2)


def coverage_not_replicated() -> None:
    """List PC-IFE's coverages that are over 1.96 standard errors from the paper's."""
    rows = read("coverage").query("estimator == 'PC-IFE'").set_index(["regime", "N", "T", "level"])
    mean = (rows.paper + rows.pife) / 2
    apart = (rows.pife - rows.paper).abs() > 1.96 * np.sqrt(2 * mean * (1 - mean) / 500)
    table(rows.loc[apart, ["paper", "pife"]].rename(index=str, level="level"))


def winners() -> None:
    """Plot P-IFE's RMSE over that of PC-IFE without centring, under normal errors."""
    cells = _rmse().xs("normal", level="errors")
    ratios = cells.pife["P-IFE"] / cells.pife_uncentred["PC-IFE"]
    _, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for ax, (k, own) in zip(axes, ratios.groupby("K"), strict=True):
        ax.axhline(1, color="0.45", linewidth=0.8)
        for marker, (regime, line) in zip("os^", own.groupby("regime", sort=False), strict=True):
            ax.plot([f"{n} x\n{t}" for *_, n, t in line.index], line, marker + "-", label=regime)
        ax.set(title=f"{k} factors", xlabel="N x T", yscale="log")
        ax.set_yticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
        ax.minorticks_off()
    axes[0].set_ylabel("P-IFE's RMSE over PC-IFE's")
    axes[0].legend(frameon=False, title="Regime")


def paper_table(figure: str, n_factors: int, errors: str) -> None:
    """One of the paper's tables, each figure beside pife's."""
    rows = read(figure)
    rows = rows[(n_factors == rows.K) & (rows.errors == errors)]
    rows = rows.rename(columns={"pife_uncentred": "uncentred"})
    index = ["regime", "N", "T", "variable"]
    columns = ["estimator"] if figure == "rmse" else ["estimator", "level"]
    wide = rows.pivot_table(["paper", "pife", "uncentred"], index, columns, sort=False)
    wide = wide.reorder_levels([*range(1, len(columns) + 1), 0], axis=1).sort_index(axis=1)
    table(wide, 4 if figure == "rmse" else 3)


def benchmarks(*names: str) -> None:
    """Some of the benchmarks that have a peer."""
    rows = pd.concat(pd.read_csv(_BENCHMARKS / f"{name}.csv") for name in names)
    columns = {
        "seconds": "pife, s",
        "peer_seconds": "peer, s",
        "ratio": "ratio",
        "target": "target",
        "megabytes": "pife, MB",
        "peer_megabytes": "peer, MB",
    }
    rows = rows.set_index(["work", "peer"])[list(columns)].rename(columns=columns)
    table(rows.map(lambda v: f"{v:.0f}" if v >= 100 else f"{v:.3g}", na_action="ignore"))


def peers() -> None:
    """The nine shapes, with the geometric mean of each ratio."""
    rows = pd.read_csv(_BENCHMARKS / "peers.csv", index_col="work").rename_axis(None)
    rows.loc["Geometric mean"] = np.exp(np.log(rows.filter(like="ratio")).mean())
    names = {"seconds": "pife, s"}
    for peer in ("pyfixest", "fixest"):
        names |= {f"{peer}_seconds": f"{peer}, s", f"{peer}_ratio": f"ratio to {peer}"}
    table(rows.filter(names).rename(columns=names))


def degrees_of_freedom() -> None:
    """How far the default degrees of freedom are from the exact ones."""
    rows = read("degrees_of_freedom").set_index("regressor").rename_axis(None)
    rows = rows.rename(index=lambda name: name.replace("_", " "))[["median", "max"]]
    table(rows.set_axis(["median error, %", "largest error, %"], axis=1))


def cluster() -> None:
    """The run on Dask."""
    row = pd.read_csv(_BENCHMARKS / "dask.csv", index_col="work").rename_axis(None)
    names = ["seconds", "data, MB", "client's peak, MB", "a worker's peak, MB"]
    table(row.astype(float).set_axis(names, axis=1), 0)


def _by_number_treated(rows: pd.DataFrame, figures: dict[str, str]) -> None:
    """Pool the outcomes' draws, and show each figure by the number of treated entities."""
    labels = ["model", "covariance", "n_treated"]
    totals = rows[list(figures)].mul(rows["reps"], axis=0).join(rows[[*labels, "reps"]])
    totals = totals.groupby(labels, sort=False).sum()
    means = totals[list(figures)].div(totals["reps"], axis=0).rename(columns=figures)
    order = totals.index.droplevel("n_treated").unique()
    table(means.unstack().reindex(order).sort_index(axis=1), digits=2)


def few_treated() -> None:
    """Coverage, and how often the fit warns."""
    rows = read("few_treated").sort_values(["n_treated"], ascending=False, kind="stable")
    _by_number_treated(rows, {"coverage": "coverage", "warned": "share warned"})


def pretrends() -> None:
    """How often the pre-trend test rejects a true null, and how often it is undefined."""
    rows = read("few_treated").dropna(subset="rejects")
    rows["covariance"] = np.where(rows["covariance"] == "Regions, CR2", "by region", "by entity")
    _by_number_treated(rows, {"rejects": "rejects", "undefined": "undefined"})


def anderson_hsiao() -> None:
    """Coverage in short dynamic panels."""
    rows = read("anderson_hsiao")
    rows["loadings"] = np.where(rows["unexplained"] > 0, "partly unexplained", "fully explained")
    table(rows.set_index(["loadings", "T"])[["Least squares", "Anderson-Hsiao"]], 2)


def instruments(*columns: str) -> None:
    """Some figures of the study of instruments, by design and by the median effective F."""
    rows = read("instruments")
    rows["effective F"] = rows["effective F"].round().astype(int)
    table(rows.set_index(["design", "effective F"])[list(columns)], 2)


def imputation_race() -> None:
    """The geometric mean over the outcomes of each RMSE, relative to that of least squares."""
    rows = read("counterfactuals")
    rows = rows[rows["design"].isin(rows["design"][rows["estimator"] == "Synthetic DiD"])]
    logs = rows.assign(log=np.log(rows["relative"])).pivot_table(
        "log", "design", "estimator", sort=False
    )
    logs.loc["All"] = logs.mean()
    table(np.exp(logs).drop(columns="Least squares").rename_axis(None), 2)


def imputation_by_outcome() -> None:
    """The same under random adoption, for each outcome."""
    rows = read("counterfactuals").query("design == 'Random' and estimator != 'Least squares'")
    table(rows.pivot_table("relative", "outcome", "estimator", sort=False).rename_axis(None), 2)


def imputation_intervals() -> None:
    """Coverage and the size of the pre-trend test, as means over the outcomes."""
    rows = read("counterfactuals").query("estimator in ['GLS', 'Least squares']")
    names = {
        "covers": "ATT covered",
        "covers_at_adoption": "time 0 covered",
        "rejects": "test rejects",
    }
    wide = rows.pivot_table(list(names), "design", "estimator", sort=False).rename(columns=names)
    wide["RMSE ratio", "GLS"] = np.exp(
        np.log(rows.query("estimator == 'GLS'").set_index("design")["relative"])
        .groupby(level=0)
        .mean()
    )
    table(wide.rename_axis(None))


def basis_size() -> None:
    """Cross-validation against the default size, as ranges over panels and coefficients."""
    rows = read("basis_size")
    rows["outcomes"] = np.select(
        [rows["outcome"].isna(), rows["N"] < 100],
        ["Four of the paper's designs", "Three small panels"],
        "Two world panels",
    )
    kinds = {"policy": "Placebo policy", "spatial": "Spatial placebo", "real": "Real"}
    rows["regressors"] = rows["regressor"].map(kinds).fillna("Simulated")
    default, cv = (
        rows[rows["estimator"] == name].reset_index(drop=True) for name in ("default", "cv")
    )
    figures = {
        "RMSE, cross-validated over default": cv["rmse"] / default["rmse"],
        "coverage, default": default["coverage_95"],
        "coverage, cross-validated": cv["coverage_95"],
    }
    groups = pd.DataFrame(figures).groupby([default["outcomes"], default["regressors"]], sort=False)
    table(groups.agg(lambda values: f"{values.min():.2f} to {values.max():.2f}"))


def cce_weights() -> None:
    """Coverage of pooled CCE under skewed weights."""
    rows = read("cce_weights").rename(columns={"sigma": "standard deviation of the log weights"})
    rows["regressor"] = np.where(rows["treated"], "A policy that five entities adopt", "Continuous")
    table(rows.set_index(["regressor", rows.columns[0]])[["default", "CR1", "CR2"]], 2)


def profiles() -> None:
    """Where the time goes in the slowest benchmarks."""
    rows = pd.read_csv(_BENCHMARKS / "profiles.csv", index_col="work")
    table(rows.map("{:.0%}".format))
