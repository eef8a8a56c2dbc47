"""Calls that pife 0.2.0 answered, for what was new in it. Only add to them.

The stored values are the promise that published numbers stay, so they come from that release's own
code. To write numbers_0_2_0.json again, run this from the root of the repository::

    release=$(mktemp -d)
    git archive b58d7dd pife | tar -x -C "$release"
    PYTHONPATH="$release" python tests/released/calls_0_2_0.py

These results are left out, because the changelog lists them as corrected since:

- `pretrend_test` under any covariance but CR2, and with a single treated entity;
- CR1 where the clusters nest absorbed effects, and `fit("plugin")`;
- `long_run` of differences, of transformed lags and of lags that were built as columns;
- the `dist` and `dist_args` of `t_test` and `f_test`, and `df_denom` under the bootstrap;
- quarters and halves that are coded as numbers, events between periods, and `predict` of an event
  whose date is on only some rows.

Two-way and Conley covariances with negative eigenvalues are left out too, and `numbers` refuses
them: the tests that rest on a repaired matrix are not promised.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from linearmodels.datasets import munnell, wage_panel

import pife
from pife import CCE, PCIFE, PanelIFE

HERE = Path(__file__).parent
PLAIN = "life ~ np.log(gdp) + np.log(pop)"
LOCATED = PLAIN + " + loadings(~ lat + lon)"
STATES = "np.log(GSP) ~ np.log(PC) + np.log(EMP) + UNEMP"
STATIC = "y ~ x1 + x2"
DYNAMIC = "w ~ lag(w) + x1 + lag(x1) + x2"
EVENT = "y ~ x1 + event(first, window=(-3, 3))"
LOADINGS = " + loadings(~ z1 + z2)"
BOTH = " + EntityEffects + TimeEffects"


def world(gaps=False):
    data = pife.datasets.gapminder()
    return data[np.arange(len(data)) % 11 > 0] if gaps else data


def states():
    return munnell.load().set_index(["STATE", "YR"])


def panel(n_entities=60, n_periods=16, gaps=False):
    """Two factors, persistent errors, a staggered event in `y`, and a dynamic outcome `w`."""
    # NumPy promises that this generator's stream never changes.
    random = np.random.RandomState(0)
    z1, z2, size = random.uniform(size=(3, n_entities, 1))
    factors = random.normal(size=(2, n_periods))
    loadings = np.hstack([np.sin(3 * z1), 2 * z2**2]) + random.normal(0, 0.5, (n_entities, 2))
    common, shape = 2 * loadings @ factors, (n_entities, n_periods)
    x1, x2, errors, w = random.normal(size=(4, *shape))
    x1, x2 = x1 + 0.5 * common, x2 + loadings[:, :1] * factors[0]
    for t in range(1, n_periods):
        errors[:, t] += 0.5 * errors[:, t - 1]
        w[:, t] += 0.5 * w[:, t - 1] + x1[:, t] - x2[:, t] + common[:, t]
    firm, year = np.arange(n_entities)[:, None], 2000 + np.arange(n_periods)
    first = np.array([2005, 2008, 2011, np.nan])[firm % 4]
    columns = {
        "firm": firm,
        "year": year,
        "y": 2 * x1 - x2 + (year >= first) + common + errors,
        "w": w,
        "x1": x1,
        "x2": x2,
        "z1": z1,
        "z2": z2,
        "lat": 30 + 20 * z1,
        "lon": 20 * z2,
        "size": 0.5 + size,
        "first": first,
        "group": firm % 11,
        "market": factors[0] + random.normal(size=n_periods),
    }
    data = pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})
    data = data.set_index(["firm", "year"])
    return data[random.uniform(size=len(data)) > 0.08] if gaps else data


def spells(n_entities, n_periods, length):
    """A rotating panel, in which each entity stays for `length` periods."""
    data = panel(n_entities, n_periods)
    firm, year = (data.index.get_level_values(level) for level in (0, 1))
    age = year - 2000 - firm % (n_periods - length + 1)
    return data[(age >= 0) & (age < length)]


def panel_ife(formula=STATIC + LOADINGS, data=panel, **options):
    return lambda: PanelIFE.from_formula(formula, data(), **options)


def gls(formula=STATIC + LOADINGS, data=panel, **options):
    return panel_ife(formula, data, method="gls", **options)


def pcife(formula=STATIC + BOTH, data=panel, **options):
    return lambda: PCIFE.from_formula(formula, data(), **{"n_factors": 2} | options)


def cce(formula=STATIC, data=panel, **options):
    return lambda: CCE.from_formula(formula, data(), **options)


def estimates(results):
    sizes = [results.nobs, results.df_resid, results.rsquared, results.resid_ss]
    return [results.tidy(), results.cov, sizes]


def fit(build, *arguments, **options):
    def call():
        results = build().fit(*arguments, **options)
        return [*estimates(results), results.resids.iloc[:: results.nobs // 5]]

    return call


def read(reader, build, *arguments, **options):
    return lambda: reader(build().fit(*arguments, **options))


def outcome(test):
    return [[test.stat, test.pval]]


def event_study(results):
    # The reference period has no standard error, and no test.
    return [results.event_study().drop(-1), results.event_study(level=0.9).lower.drop(-1)]


def pretrend(results):
    test = results.pretrend_test()
    return [[test.stat, test.pval, test.df, test.df_denom]]


def long_run(results):
    return [results.long_run()]


def delta_method(results):
    return [results.delta_method(lambda b: {"ratio": b.x1 / b.x2, "growth": np.exp(b.x2)})]


def t_and_f_tests(results):
    t, f = results.t_test("x1 = 2, x1 + x2 = 1"), results.f_test("x1 = 2, x2 = -1")
    return [t.effect, t.sd, t.tvalue, t.pvalue, t.conf_int(), [f.fvalue, f.pvalue, f.df_num]]


def hausman(first, second):
    return lambda: outcome(pife.hausman(first().fit(), second().fit()))


def wages():
    formula = "lwage ~ union + married + EntityEffects + loadings(~ educ + initial(exper))"
    return PanelIFE.from_formula(
        formula, wage_panel.load(), entity="nr", time="year", n_basis=3, method="gls"
    )


def relabelled(label):
    """Shuffle the rows, so that only the labels can put the periods in order."""
    data = panel().rename(index=lambda year: label(year - 2000), level=1)
    return data.iloc[np.random.RandomState(0).permutation(len(data))]


def on_dask(formula):
    import dask.dataframe as dd

    data = dd.from_pandas(panel(gaps=True).reset_index(), npartitions=3)
    return estimates(PanelIFE.from_formula(formula, data, entity="firm", time="year").fit())


def comparison():
    fits = {
        "pife": panel_ife()().fit(clusters="group"),
        "statsmodels": smf.ols(STATIC, panel()).fit(cov_type="HC1"),
    }
    return [pife.compare(fits, variables=["x1", "x2"], stats=["Clusters"]).to_frame()]


GAPS = partial(panel, gaps=True)
SMALL = partial(panel, 24, 12)
MODELS = {"PanelIFE": panel_ife(), "GLS": gls(), "PCIFE": pcife(), "CCE": cce()}
EVENTS = {
    "PanelIFE": panel_ife(EVENT + LOADINGS + " + EntityEffects"),
    "GLS": gls(EVENT + LOADINGS + " + EntityEffects"),
    "PCIFE": pcife(EVENT + " + x2" + BOTH),
    "CCE": cce(EVENT),
}
DYNAMICS = {
    "PanelIFE": panel_ife(DYNAMIC + LOADINGS),
    "PCIFE": pcife(DYNAMIC + BOTH),
    "CCE": cce(DYNAMIC, partial(panel, 30, 40), lags=2),
    "CCE mean group": cce(DYNAMIC, partial(panel, 30, 40), lags=2, method="mean-group"),
}
PERIODS = {
    "1976:1": lambda t: f"{1976 + t // 12}:{t % 12 + 1}",
    "2001 [YR2001]": lambda t: f"{2001 + t} [YR{2001 + t}]",
    "weeks": lambda t: "{}-W{:02}".format(
        *(pd.Timestamp("2020-11-02") + pd.Timedelta(weeks=t)).isocalendar()
    ),
    "two-digit years": lambda t: f"FY{(92 + t) % 100:02}",
}

# The name of a call that ends in a search has "PCIFE" in it, which sets its tolerance.
CALLS = {
    "GLS": fit(gls(LOCATED, world)),
    "GLS, gaps": fit(gls(LOCATED, partial(world, gaps=True))),
    "GLS, wages": fit(wages),
    "GLS, entity effects and gaps": fit(gls(data=GAPS, entity_effects=True)),
    "GLS, late entry and early exit": fit(gls(data=partial(spells, 120, 12, 8))),
    "GLS, weights": fit(gls(weights="size")),
    "GLS, groups": fit(gls(), clusters="group"),
    "GLS, jackknife": fit(gls(data=partial(panel, 30, 6), n_basis=2), "jackknife"),
    "GLS, jackknife of groups": fit(gls(), "jackknife", clusters="group"),
    **{f"{name}, event study": read(event_study, build) for name, build in EVENTS.items()},
    "PanelIFE, event study by cohort": read(
        event_study, panel_ife("y ~ x1 + event(first, by_cohort=True) + EntityEffects" + LOADINGS)
    ),
    "PanelIFE, event study with gaps and another reference": fit(
        panel_ife("y ~ x1 + event(first, window=(-4, 2), reference=-2)" + LOADINGS, GAPS)
    ),
    "PanelIFE, pretrend_test": read(pretrend, EVENTS["PanelIFE"]),
    "GLS, pretrend_test": read(pretrend, EVENTS["GLS"]),
    **{f"{name}, long_run": read(long_run, build) for name, build in DYNAMICS.items()},
    **{f"{name}, delta_method": read(delta_method, build) for name, build in MODELS.items()},
    **{f"{name}, t_test and f_test": read(t_and_f_tests, build) for name, build in MODELS.items()},
    **{
        f"PanelIFE, {reader.__name__} of a bootstrap": read(
            reader, panel_ife(), "bootstrap", reps=200, seed=0
        )
        for reader in (delta_method, t_and_f_tests)
    },
    **{f"{name}, dynamic": fit(DYNAMICS[name]) for name in ("CCE", "CCE mean group")},
    **{
        f"{name}, half-panel jackknife": fit(DYNAMICS[name], bias_correction="jackknife")
        for name in ("CCE", "CCE mean group")
    },
    "CCE, automatic lags and gaps": fit(cce(DYNAMIC, partial(panel, 30, 40, True), lags="auto")),
    "CCE, more averages": fit(cce(STATES, states, averages=["P_CAP"])),
    "CCE, no averages": fit(cce(STATES, states, averages=False, method="mean-group")),
    **{
        f"{name}, {term}": fit(build(f"{formula} + {term}"))
        for name, build, formula in [
            ("PanelIFE", panel_ife, STATIC + LOADINGS),
            ("GLS", gls, STATIC + LOADINGS),
            ("PCIFE", pcife, STATIC),
            ("CCE", cce, STATIC),
        ]
        for term in ("EntityTrends", "factors(~ market)")
    },
    "PanelIFE, trends, observed factors and gaps": fit(
        panel_ife(STATIC + LOADINGS + " + EntityTrends + factors(~ market)", GAPS)
    ),
    "PCIFE, loadings": fit(pcife(STATIC + LOADINGS, n_basis=3)),
    "PCIFE, loadings and gaps": fit(pcife(STATIC + LOADINGS, GAPS, n_basis=3)),
    "PCIFE, intercept": fit(pcife(STATIC, intercept=True)),
    "PCIFE, Bai's correction with gaps": fit(pcife(data=GAPS), bias_correction=True),
    "PCIFE, Bai's correction with weights": fit(pcife(weights="size"), bias_correction=True),
    "PCIFE, dynamic correction with gaps": fit(
        pcife(DYNAMIC + BOTH, GAPS), bias_correction="dynamic"
    ),
    "PCIFE, ED": fit(pcife(n_factors="ED")),
    "PCIFE, factor_criteria": lambda: [pcife()().factor_criteria().loc["ED"].dropna()],
    "PCIFE, sensitivity": lambda: [pcife()().sensitivity(n_factors=[0, 1, 2])],
    "PCIFE, weak_factor_intervals": read(
        lambda results: [
            results.weak_factor_intervals(),
            results.weak_factor_intervals(1, 0.9, clustered=False),
        ],
        pcife(STATES + BOTH, states),
    ),
    "PanelIFE, CR2 of groups": fit(panel_ife(), clusters="group", correction="CR2"),
    "PanelIFE, CR2 of continents with gaps": fit(
        panel_ife(LOCATED + " + EntityEffects", partial(world, gaps=True)),
        clusters="continent",
        correction="CR2",
    ),
    "PanelIFE, studentized bootstrap with CR2 of groups": fit(
        panel_ife(),
        "bootstrap",
        reps=200,
        seed=0,
        interval="studentized",
        clusters="group",
        correction="CR2",
    ),
    "PanelIFE, jackknife of groups": fit(panel_ife(), "jackknife", clusters="group"),
    "PCIFE, jackknife": fit(pcife(data=SMALL), "jackknife", n_starts=3),
    "PCIFE, jackknife of groups": fit(pcife(), "jackknife", clusters="group", n_starts=3),
    "CCE, jackknife": fit(cce(data=SMALL), "jackknife"),
    "CCE, jackknife of groups": fit(cce(), "jackknife", clusters="group"),
    **{f"{name}, Conley": fit(build, "conley", cutoff=400) for name, build in MODELS.items()},
    "CCE mean group, Conley": fit(cce(method="mean-group"), "conley", cutoff=400),
    "PanelIFE, Conley with a uniform kernel": fit(
        panel_ife(LOCATED, world), "conley", cutoff=1000, kernel="uniform"
    ),
    "PanelIFE, Conley with lags": fit(panel_ife(), "conley", cutoff=400, lags=2),
    **{f"{name}, two-way": fit(MODELS[name], "two-way") for name in ("PanelIFE", "PCIFE", "CCE")},
    "PanelIFE, two-way CR0 of groups": fit(
        panel_ife(), "two-way", clusters="group", correction="CR0"
    ),
    **{
        f"{name}, variation_left": read(lambda results: [results.variation_left], build)
        for name, build in MODELS.items()
    },
    "cd_test of a column": lambda: outcome(pife.cd_test(GAPS(), "x2")),
    "plain cd_test of residuals": read(
        lambda results: outcome(results.cd_test(plain=True)), cce(averages=False)
    ),
    "unexplained_test": read(lambda results: outcome(results.unexplained_test()), panel_ife()),
    "hausman, GLS and least squares": hausman(gls(), panel_ife()),
    "hausman, GLS and PCIFE": hausman(gls(), pcife()),
    "PanelIFE, wavelets": fit(panel_ife(LOCATED, world, basis="wavelet")),
    "PanelIFE, eight wavelets and gaps": fit(panel_ife(data=GAPS, basis="wavelet", n_basis=8)),
    "PanelIFE, many entities": fit(panel_ife(data=partial(panel, 3000, 6))),
    "PanelIFE, many entities and gaps": fit(
        panel_ife(data=partial(panel, 3000, 6, True), entity_effects=True)
    ),
    # In these three the degrees of freedom come from a sketch of the sum over pairs of entities.
    "PanelIFE, sketch": fit(panel_ife(data=partial(panel, 2100, 6), n_basis=100)),
    "PanelIFE, sketch with gaps": fit(
        panel_ife(data=partial(panel, 1500, 10, True), n_basis=30, entity_effects=True)
    ),
    "PanelIFE, sketch for a regressor of few entities": fit(
        panel_ife("y ~ x1 + I(x2 * (z1 > 0.995))" + LOADINGS, partial(panel, 2100, 6), n_basis=30)
    ),
    "PanelIFE, rotating": fit(
        panel_ife(data=partial(spells, 900, 30, 4), entity_effects=True, n_basis=3)
    ),
    "PanelIFE, lead": fit(panel_ife("y ~ x1 + lead(x1) + lag(x2, -2)" + LOADINGS, GAPS)),
    "PanelIFE, consecutive": fit(
        panel_ife(
            "y ~ x1 + lag(x2)" + LOADINGS, lambda: panel().drop(2007, level=1), consecutive=True
        )
    ),
    **{
        f"PanelIFE, periods such as {name}": fit(
            panel_ife("y ~ x1 + lag(x2)" + LOADINGS, partial(relabelled, label))
        )
        for name, label in PERIODS.items()
    },
    "augment": read(lambda results: [results.augment().iloc[::97, -2:]], panel_ife(data=GAPS)),
    "compare with statsmodels": comparison,
    "Dask, entity effects and shifts": partial(
        on_dask, "y ~ lag(x1) + lead(x1) + diff(x2) + EntityEffects" + LOADINGS
    ),
    "Dask, trends and summaries of entities": partial(
        on_dask, STATIC + " + EntityTrends + loadings(~ entity_mean(x1) + initial(x2))"
    ),
}


def numbers(name):
    with warnings.catch_warnings(action="ignore", category=pife.exceptions.PifeWarning):
        warnings.filterwarnings("error", ".*negative eigenvalue")
        return np.concatenate([np.asarray(part, dtype=float).ravel() for part in CALLS[name]()])


if __name__ == "__main__":
    assert pife.__version__ == "0.2.0"
    # Later commits carry that version until the next release, and they have this model.
    assert not hasattr(pife, "Counterfactual")
    lines = (
        f"{json.dumps(name)}: {json.dumps([float(f'{value:.12g}') for value in numbers(name)])}"
        for name in CALLS
    )
    (HERE / "numbers_0_2_0.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
