"""Run the benchmarks, or those that are named, and write their results as CSV."""

import argparse
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import r_fixest
from measure import peak_megabytes, race, seconds, time_shares
from workloads import (
    FORMULA,
    alternate,
    bootstrap_loop,
    grids,
    messy,
    panel,
    spells,
    with_cohorts,
    with_event_dummies,
    with_late_entry,
    with_missing_rows,
    with_places,
    with_policy,
    with_regressors,
)

import pife
from pife import CCE, PCIFE, Counterfactual, PanelIFE
from pife.exceptions import LeverageWarning

Rows = Iterator[dict[str, object]]
LABELS = {"entity": "entity", "time": "time"}


def regressors(flat: pd.DataFrame) -> str:
    """Return the formula of y on every x."""
    return f"y ~ {' + '.join(flat.filter(regex='^x'))}"


def intervals(flat: pd.DataFrame, **options: bool | str) -> pd.DataFrame:
    """Go from a flat frame to the default intervals."""
    formula = f"{regressors(flat)} + loadings(~ z1 + z2)"
    return PanelIFE.from_formula(formula, flat, **LABELS, **options).fit().conf_int()


def feols(flat: pd.DataFrame) -> pd.DataFrame:
    """Do the same with pyfixest's two-way effects, clustered by entity."""
    import pyfixest

    formula = f"{regressors(flat)} | entity + time"
    return pyfixest.feols(formula, flat, vcov={"CRV1": "entity"}).confint()


def two_way(indexed: pd.DataFrame, formula: str = "y ~ x1 + x2"):
    """Fit linearmodels' two-way effects, clustered by entity."""
    from linearmodels import PanelOLS

    model = PanelOLS.from_formula(f"{formula} + EntityEffects + TimeEffects", indexed)
    return model.fit(cov_type="clustered", cluster_entity=True)


def fixed_effects() -> Rows:
    """Compare with two-way fixed effects."""
    for n_entities in (20_000, 100_000):
        clean = panel(n_entities, 50)
        for kind, flat, target in [("clean", clean, 0.4), ("messy", messy(clean), 0.7)]:
            work, ours = f"{n_entities:,} x 50, {kind}", partial(intervals, flat)
            yield {"work": work, "peer": "pyfixest", "target": target} | race(
                ours, partial(feols, flat), 5
            )
            # linearmodels refuses periods that are text, and is handed its index ready made.
            indexed = flat.assign(time=pd.factorize(flat.time)[0]).set_index(["entity", "time"])
            yield {"work": work, "peer": "linearmodels"} | race(ours, partial(two_way, indexed), 3)


def shapes() -> Rows:
    """Compare with pyfixest on unbalanced panels, short spells and many regressors."""

    def unbalanced(n_entities: int, n_periods: int) -> pd.DataFrame:
        return with_missing_rows(panel(n_entities, n_periods))

    for work, make, effects, target in [
        ("20,000 x 50, unbalanced", lambda: unbalanced(20_000, 50), True, 0.6),
        ("20,000 x 20, 40 regressors", lambda: with_regressors(panel(20_000, 20), 40), True, 1),
        (
            "1,900 x 30, 40 regressors, unbalanced",
            lambda: with_regressors(unbalanced(1900, 30), 40),
            True,
            3,
        ),
        (
            "1,900 x 300, 10 regressors, unbalanced",
            lambda: with_regressors(unbalanced(1900, 300), 10),
            False,
            1,
        ),
        ("2,000 x 2,500, unbalanced", lambda: unbalanced(2000, 2500), True, 1),
        ("6,000 x 25, 25 regressors", lambda: with_regressors(panel(6000, 25), 25), True, 1),
        (
            "50,000 spells of 10 in 60, normal",
            lambda: spells(50_000, 10, 60, skewed=False),
            True,
            1,
        ),
        ("50,000 spells of 10 in 60", lambda: spells(50_000, 10, 60), True, None),
        (
            "20,000 spells of 8 in 45, normal",
            lambda: spells(20_000, 8, 45, skewed=False),
            True,
            1.5,
        ),
        (
            "20,000 x 22, 38 event dummies",
            lambda: with_event_dummies(panel(20_000, 22), 40),
            True,
            None,
        ),
        (
            "1,900 x 30, 38 event dummies, unbalanced",
            lambda: with_event_dummies(unbalanced(1900, 30), 40),
            True,
            None,
        ),
        (
            "500 x 30, 40 regressors, unbalanced",
            lambda: with_regressors(unbalanced(500, 30), 40),
            True,
            None,
        ),
        (
            "5,000 x 30, 30 regressors, unbalanced",
            lambda: with_regressors(unbalanced(5000, 30), 30),
            True,
            None,
        ),
        (
            "1,000 x 1,000, 30% missing",
            lambda: with_missing_rows(panel(1000, 1000), 0.3),
            True,
            None,
        ),
        ("20,000 spells of 8 in 30", lambda: spells(20_000, 8, 30), True, None),
    ]:
        flat, name = make(), work + (", effects" if effects else "")
        ours = partial(intervals, flat, entity_effects=effects)
        yield {"work": name, "peer": "pyfixest", "target": target} | race(
            ours, partial(feols, flat), 5
        )


def peers() -> Rows:
    """Compare with pyfixest and with R's fixest on nine shapes, with entity effects."""
    has_fixest = r_fixest.is_available()
    if not has_fixest:
        print("Rscript with fixest was not found, so its columns are left out.")
    for work, make in [
        ("50 x 30", lambda: panel(50, 30)),
        ("129 x 29, 8 regressors", lambda: with_regressors(panel(129, 29), 8)),
        ("2,000 x 20, unbalanced", lambda: with_missing_rows(panel(2000, 20))),
        ("3,000 x 40", lambda: panel(3000, 40)),
        ("300 x 500, unbalanced", lambda: with_missing_rows(panel(300, 500))),
        ("6,000 x 25, 25 regressors", lambda: with_regressors(panel(6000, 25), 25)),
        ("50,000 spells of 10 in 60", lambda: spells(50_000, 10, 60)),
        ("20,000 x 50, unbalanced", lambda: with_missing_rows(panel(20_000, 50))),
        ("20,000 x 50", lambda: panel(20_000, 50)),
    ]:
        flat = make()
        times = race(partial(intervals, flat, entity_effects=True), partial(feols, flat), 7, False)
        row = {"work": work, "rows": len(flat), "seconds": times["seconds"]}
        row |= {"pyfixest_seconds": times["peer_seconds"], "pyfixest_ratio": times["ratio"]}
        if has_fixest:
            coefficient, peer_seconds = r_fixest.time_fixest(flat, regressors(flat), 7)
            np.testing.assert_allclose(coefficient, feols(flat).iloc[0].mean(), rtol=1e-4)
            row |= {"fixest_seconds": peer_seconds, "fixest_ratio": times["seconds"] / peer_seconds}
        yield row


def event_study() -> Rows:
    """Compare CR2 with CR1 in an event study by cohort, which has 156 coefficients."""
    flat = with_cohorts(panel(600, 40), 4)
    formula = "y ~ event(first, by_cohort=True) + EntityEffects + loadings(~ z1 + z2)"

    def run(table: str, **options: str) -> pd.DataFrame:
        return getattr(PanelIFE.from_formula(formula, flat, **LABELS).fit(**options), table)()

    # The pre-trend test in event_study() uses CR2 under any covariance, and tidy() has no test.
    for peer, table, target in [
        ("the same with CR1", "event_study", 4),
        ("CR1's tidy()", "tidy", None),
    ]:
        work = {"work": "600 x 40, four cohorts, event_study()", "peer": peer, "target": target}
        yield work | race(partial(run, "event_study"), partial(run, table, correction="CR1"), 3)


def profiles() -> Rows:
    """Split the time of the slowest rows among the steps of a fit."""
    steps = {
        "reading the data": ["source.py:from_formula", "panel.py:build_panel"],
        "removing the effects": ["absorber.py:build", "absorber.py:residuals"],
        "leverage and cross-products": ["absorber.py:leverage", "moments.py:from_rows"],
        "CR2": ["covariance.py:infer"],
        "degrees of freedom": ["satterthwaite.py:each"],
        "the joint test's degrees of freedom": ["satterthwaite.py:joint"],
    }
    events = "y ~ event(first, by_cohort=True) + EntityEffects + loadings(~ z1 + z2)"

    def run(flat: pd.DataFrame) -> pd.DataFrame:
        if "first" in flat:
            return PanelIFE.from_formula(events, flat, **LABELS).fit().event_study()
        return intervals(flat, entity_effects=True)

    for work, flat in [
        ("20,000 x 50, unbalanced", with_missing_rows(panel(20_000, 50))),
        ("6,000 x 25, 25 regressors", with_regressors(panel(6000, 25), 25)),
        ("20,000 spells of 8 in 45, normal", spells(20_000, 8, 45, skewed=False)),
        (
            "1,900 x 30, 40 regressors, unbalanced",
            with_regressors(with_missing_rows(panel(1900, 30)), 40),
        ),
        ("300 x 500, unbalanced", with_missing_rows(panel(300, 500))),
        ("600 x 40, four cohorts", with_cohorts(panel(600, 40), 4)),
    ]:
        yield {"work": work} | time_shares(partial(run, flat), steps)


def gls() -> Rows:
    """Compare GLS with least squares, with entity effects."""
    growth = pife.datasets.growth("paper")
    names = ["con", "gov", "inv", "invpri", "young", "fert", "life", "pop"]
    columns = {name: f"x{j}" for j, name in enumerate(names, 1)}
    columns |= {"growth": "y", "lat": "z1", "lon": "z2"}
    growth = growth.rename(columns=columns).rename_axis(["entity", "time"]).reset_index()
    late_entry = [("166 x 50, late entry", with_late_entry(panel(166, 50)), None)]
    if path := os.environ.get("PIFE_TEMPERATURE_CSV"):
        columns = {"iso": "entity", "year": "time", "growth": "y", "temp": "x1"}
        climate = pd.read_csv(path).rename(columns=columns | {"lat": "z1", "lon": "z2"})
        late_entry.append(("Temperature and growth, 166 x 50", climate.eval("x2 = x1**2"), 60))
    for work, flat, target in [
        *late_entry,
        ("20,000 x 50", panel(20_000, 50), 4),
        ("Growth, 129 x 29, 8 regressors", growth, 30),
        ("Growth, unbalanced", with_missing_rows(growth), 150),
        ("20,000 x 50, unbalanced", with_missing_rows(panel(20_000, 50)), None),
        ("1,000 x 100", panel(1000, 100), None),
        ("50 x 500", panel(50, 500), None),
        ("500 x 60, unbalanced", with_missing_rows(panel(500, 60)), None),
    ]:
        plain = partial(intervals, flat, entity_effects=True)
        yield {"work": work, "peer": "least squares", "target": target} | race(
            partial(plain, method="gls"), plain, 5 if target else 1
        )


def covariances() -> Rows:
    """Compare other covariances with the default fit, on a million rows."""
    clean = with_places(panel(20_000, 50))
    # Each entity has about 100 neighbours within this cutoff.
    conley, regions = {"cov_type": "conley", "cutoff": 90}, {"clusters": "region"}
    for_groups = {
        "CR2": {"correction": "CR2"},
        "jackknife": {"cov_type": "jackknife", "progress": False},
        "studentized CR2": {
            "cov_type": "bootstrap",
            "interval": "studentized",
            "correction": "CR2",
        },
    }

    def fit(flat: pd.DataFrame, options: dict[str, object]) -> pd.DataFrame:
        model = PanelIFE.from_formula(FORMULA, flat, entity_effects=flat is not clean, **LABELS)
        return model.fit(**options).conf_int()

    cases = [
        ("Conley", clean, conley, 3),
        ("Conley, 3 lags", clean, conley | {"lags": 3}, 3),
        ("Two-way", clean, {"cov_type": "two-way"}, None),
    ]
    for suffix, flat in [("", clean), (", unbalanced, effects", with_missing_rows(clean))]:
        for name, options in for_groups.items():
            cases.append((f"50 regions, {name}{suffix}", flat, options | regions, None))
    for work, flat, options, target in cases:
        yield {"work": work, "peer": "the default", "target": target} | race(
            partial(fit, flat, options), partial(fit, flat, {}), 7 if target else 3
        )


def memory() -> Rows:
    """Compare the memory on a nearly empty grid with the input's."""
    # The first and last periods have few entities.
    warnings.simplefilter("ignore", LeverageWarning)
    flat = spells(50_000, 4, 240)
    size = flat.memory_usage().sum() / 1e6
    for effects, target in [(False, 15), (True, None)]:
        work = partial(intervals, flat, entity_effects=effects)
        elapsed, peak = np.median([seconds(work) for _ in range(3)]), peak_megabytes(work)
        name = "50,000 spells of 4 in 240" + (", effects" if effects else "")
        figures = {
            "seconds": elapsed,
            "ratio": peak / size,
            "megabytes": peak,
            "peer_megabytes": size,
        }
        yield {"work": name, "peer": "memory of the input", "target": target} | figures


def pcife_unbalanced() -> Rows:
    """Compare PC-IFE on an unbalanced and a balanced panel, with three factors and both effects."""

    def fit(flat: pd.DataFrame, n_factors: int | str, n_starts: int | None) -> None:
        formula = "y ~ x1 + x2 + EntityEffects + TimeEffects"
        model = PCIFE.from_formula(formula, flat, n_factors=n_factors, **LABELS)
        results = model.fit(n_starts=n_starts, progress=False)
        assert results.converged
        assert results.n_factors == 3

    for shape, share, targets in [((2000, 100), 0.1, (5, 25)), ((5000, 40), 0.25, (None, None))]:
        full = panel(*shape)
        for name, options, target in zip(
            ["one start", "defaults"], [(3, 1), ("IC2", None)], targets, strict=True
        ):
            work = f"PC-IFE, {shape[0]:,} x {shape[1]}, {share:.0%} missing, {name}"
            ours, peer = (
                partial(fit, flat, *options) for flat in (with_missing_rows(full, share), full)
            )
            yield {"work": work, "peer": "pife on the balanced panel", "target": target} | race(
                ours, peer, 5
            )


def bootstrap() -> Rows:
    """Compare with a loop over the projected rows; both start from the projection."""
    flat = panel(2000, 100)
    model = PanelIFE.from_formula(FORMULA, flat, **LABELS)
    terms = " + ".join(f"bs({z}, df={model.fit().n_basis - 1})" for z in ("z1", "z2"))
    span = np.linalg.qr(patsy.dmatrix(terms, flat[::100]))[0]
    rows = np.ascontiguousarray((grids(flat) - span @ (span.T @ grids(flat))).transpose(1, 2, 0))
    ours, peer = partial(model.fit, "bootstrap", seed=0), partial(bootstrap_loop, rows, 1000)
    np.testing.assert_allclose(ours().std_errors, peer().std(axis=0, ddof=1), rtol=1e-6)
    work = {"work": "1,000 draws, 2,000 x 100", "peer": "NumPy loop", "target": 0.02}
    yield work | race(lambda: ours().conf_int(), peer, 7)


def small() -> Rows:
    """Compare with linearmodels on a panel of the growth application's size."""
    data = panel(129, 29).set_index(["entity", "time"])
    names = [f"x{j}" for j in range(1, 9)]
    data[names[2:]] = np.random.default_rng(1).standard_normal((len(data), 6))
    formula = f"y ~ {' + '.join(names)}"
    yield {
        "work": "129 x 29, 8 regressors, to summary",
        "peer": "linearmodels",
        "target": 1,
    } | race(
        lambda: str(PanelIFE.from_formula(f"{formula} + loadings(~ z1 + z2)", data).fit().summary),
        lambda: str(two_way(data, formula).summary),
        21,
    )


def pcife() -> Rows:
    """Compare with the textbook alternation, to coefficients that agree within 1e-8."""
    flat = panel(5000, 200)

    def ours() -> pd.Series:
        return PCIFE.from_formula("y ~ x1 + x2", flat, n_factors=3, **LABELS).fit(n_starts=1).params

    peer = partial(alternate, grids(flat), 3, 1e-8)
    np.testing.assert_allclose(ours(), peer(), rtol=0, atol=1e-8)
    work = {"work": "PC-IFE, 5,000 x 200", "peer": "alternation with SVD", "target": 0.1}
    yield work | race(ours, peer, 5)


def counterfactual() -> Rows:
    """Compare imputation by GLS with PanelIFE, and its memory with that at a fifth of the size."""

    def impute(flat: pd.DataFrame, formula: str) -> pd.DataFrame:
        return Counterfactual.from_formula(formula, flat, "policy", **LABELS).fit().conf_int()

    for n_entities, n_periods, target in [(129, 29, 5), (3000, 40, 10), (50_000, 20, 10)]:
        flat, shape = with_policy(panel(n_entities, n_periods)), f"{n_entities:,} x {n_periods}"
        for kind, rows, formula, aim in [
            ("y ~ 1", flat, "y ~ 1", target),
            ("regressors and a basis", flat, FORMULA, target),
            ("the same, unbalanced", with_missing_rows(flat), FORMULA, None),
        ]:
            work = {"work": f"{shape}, {kind}", "peer": "PanelIFE", "target": aim}
            yield work | race(partial(impute, rows, formula), partial(intervals, rows), 5)
    large, small = (partial(impute, with_policy(panel(n, 20)), FORMULA) for n in (250_000, 50_000))
    work = {"work": "250,000 x 20, regressors and a basis", "peer": "the same at 50,000 x 20"}
    yield work | race(large, small, 1)


def instruments() -> Rows:
    """Compare 2SLS, with its check of the first stage, with least squares on the same columns."""

    def fit(model: type, formula: str, flat: pd.DataFrame, **options: int) -> pd.DataFrame:
        return model.from_formula(formula, flat, **LABELS, **options).fit().conf_int()

    basis, effects = " + EntityEffects + loadings(~ z1 + z2)", " + EntityEffects + TimeEffects"
    for work, flat, model, rest, options in [
        ("129 x 29", panel(129, 29), PanelIFE, basis, {}),
        ("20,000 x 50", panel(20_000, 50), PanelIFE, basis, {}),
        ("3,000 x 40, unbalanced", with_missing_rows(panel(3000, 40)), PanelIFE, basis, {}),
        ("6,000 x 25, 20 regressors", with_regressors(panel(6000, 25), 20), PanelIFE, basis, {}),
        ("20,000 x 50, two-way effects", panel(20_000, 50), PCIFE, effects, {"n_factors": 0}),
        ("20,000 x 50, CCE", panel(20_000, 50), CCE, "", {}),
    ]:
        noise = np.random.default_rng(4).standard_normal((2, len(flat)))
        flat = flat.assign(q1=flat.x1 + noise[0], q2=flat.x1 + noise[1])
        others = regressors(flat.drop(columns="x1")) + rest
        ours, peer = (
            partial(fit, model, f"{others} + {terms}", flat, **options)
            for terms in ("[x1 ~ q1 + q2]", "x1 + q1 + q2")
        )
        yield {"work": work, "peer": "least squares", "target": 2} | race(ours, peer, 5)


def scaling() -> Rows:
    """Compare ten million rows with one million, and the memory with the input's."""
    base = partial(intervals, panel(100_000, 10))
    for shape in [(1_000_000, 10), (100_000, 100)]:
        flat = panel(*shape)
        work = {"work": f"{shape[0]:,} x {shape[1]}", "peer": "pife at 100,000 x 10", "target": 13}
        yield work | race(partial(intervals, flat), base, 5)
        if shape[0] == 1_000_000:
            peak = peak_megabytes(partial(intervals, flat))
            size = flat.drop(columns=["entity", "time"]).memory_usage().sum() / 1e6
            figures = {"ratio": peak / size, "megabytes": peak, "peer_megabytes": size}
            yield work | {"peer": "memory of the 5 input columns", "target": 4} | figures


def importing() -> Rows:
    """Start a new interpreter for each import."""
    ours, peer = (
        partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)
        for name in ("pife", "linearmodels")
    )
    yield {"work": "import", "peer": "linearmodels", "target": 1} | race(
        ours, peer, 7, memory=False
    )


def dask() -> Rows:
    """Fit 50 million rows on a local cluster."""
    from cluster import on_cluster

    yield {"work": "500,000 x 100, 7 regressors"} | on_cluster(
        share_missing=0, entity_effects=False
    )
    yield {"work": "The same rows over 111 periods, unbalanced, effects"} | on_cluster(
        share_missing=0.1, entity_effects=True
    )


if __name__ == "__main__":
    known = {
        f.__name__: f
        for f in (
            dask,
            fixed_effects,
            shapes,
            peers,
            event_study,
            profiles,
            gls,
            counterfactual,
            instruments,
            covariances,
            memory,
            bootstrap,
            small,
            pcife,
            pcife_unbalanced,
            scaling,
            importing,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(known))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    for name in options.names or known:
        table = pd.DataFrame(known[name]())
        table.to_csv(options.out / f"{name}.csv", index=False, float_format="%.4g")
        print(table.to_string(index=False, float_format="{:.4g}".format), flush=True)
