"""Calls that pife 0.1.0 answered. Run this file under that version to store what they gave.

It writes numbers_0_1_0.json and the folder stored_cells. Only add to it: the stored values are the
promise that published numbers stay.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from linearmodels.datasets import munnell, wage_panel

import pife
from pife import CCE, PCIFE, PanelIFE
from pife.simulation import Design, Estimator, study

HERE = Path(__file__).parent
PLAIN = "life ~ np.log(gdp) + np.log(pop)"
LOCATED = PLAIN + " + loadings(~ lat + lon)"
STATES = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP"
BOTH = " + EntityEffects + TimeEffects"
STUDY = {
    "designs": [Design(30, 8), Design(25, 12, 3, "weak", "t")],
    "estimators": {
        "P-IFE": Estimator(
            PanelIFE,
            "y ~ x1 + x2 + loadings(~ z1 + z2)",
            {"n_basis": 3},
            {"CR2": {}, "bootstrap": {"cov_type": "bootstrap", "reps": 200}},
        ),
        "PC-IFE": Estimator(PCIFE, "y ~ x1 + x2", {"n_factors": 3}, {"one": {"n_starts": 1}}),
        "CCE": Estimator(CCE, "y ~ x1 + x2"),
    },
    "reps": 4,
    "progress": False,
}


def world(gaps=False):
    data = pife.datasets.gapminder()
    return data[np.arange(len(data)) % 11 > 0] if gaps else data


def states(gaps=False):
    data = munnell.load().set_index(["STATE", "YR"])
    return data[np.arange(len(data)) % 23 > 0] if gaps else data


def panel_ife_model(formula=LOCATED, gaps=False, **options):
    return PanelIFE.from_formula(formula, world(gaps), **options)


def pcife_model(terms=BOTH, gaps=False, **options):
    return PCIFE.from_formula(STATES + terms, states(gaps), **{"n_factors": 2} | options)


def cce_model(formula=STATES, gaps=False, **options):
    return CCE.from_formula(formula, states(gaps), **options)


def wages():
    data = wage_panel.load()
    formula = (
        "lwage ~ union + C(married) + EntityEffects + loadings(~ educ + initial(exper) + black)"
    )
    return PanelIFE.from_formula(formula, data, entity="nr", time="year", n_basis=3)


def from_frames():
    data = Design(60, 8).draw(seed=1).data
    return PanelIFE(data.y, data[["x1", "x2"]], data[["z1", "z2"]])


def fit(build, *arguments, **options):
    def call():
        results = build().fit(*arguments, **options)
        sizes = [results.nobs, results.df_resid, results.rsquared, results.resid_ss]
        return [results.tidy(), results.cov, sizes, results.resids.iloc[::97]]

    return call


def tested(test):
    return [[test.stat, test.pval]]


def with_options(build, *arguments, **options):
    return lambda: build(*arguments, **options)


CALLS = {
    **{
        f"PanelIFE, {kind}": fit(panel_ife_model, kind)
        for kind in ("clustered", "jackknife", "unadjusted", "robust", "driscoll-kraay")
    },
    # 0.1.0 chose one factor here. The default takes other factors, so only this call is promised.
    "PanelIFE, plugin": fit(panel_ife_model, "plugin", n_factors=1),
    **{
        f"PanelIFE, {interval} bootstrap{label}": fit(
            panel_ife_model, "bootstrap", reps=200, seed=0, interval=interval, **clusters
        )
        for interval in ("symmetric", "percentile", "studentized")
        for label, clusters in [("", {}), (" of groups", {"clusters": "continent"})]
    },
    "PanelIFE, CR0": fit(panel_ife_model, correction="CR0"),
    "PanelIFE, clusters": fit(panel_ife_model, clusters="continent"),
    **{
        f"PanelIFE, {options}": fit(with_options(panel_ife_model, **options))
        for options in [
            {"basis": "polynomial"},
            {"basis": "fourier", "n_basis": 5},
            {"n_basis": "cv"},
            {"weights": "pop"},
            {"entity_effects": True},
            {"gaps": True},
            {"gaps": True, "entity_effects": True, "weights": "life"},
            {"formula": "diff(life) ~ lag(life) + center(gdp) + loadings(~ lat * lon)"},
            {"formula": PLAIN + " + loadings(~ continent + entity_mean(np.log(gdp)))"},
        ]
    },
    "PanelIFE, wages": fit(wages),
    "PanelIFE, frames": fit(from_frames),
    **{f"PCIFE, {kind}": fit(pcife_model, kind) for kind in ("clustered", "robust", "unadjusted")},
    "PCIFE, bootstrap": fit(pcife_model, "bootstrap", reps=40),
    "PCIFE, Bai's correction": fit(pcife_model, bias_correction=True),
    "PCIFE, dynamic": fit(
        with_options(pcife_model, " + lag(np.log(GSP)) + EntityEffects"), bias_correction="dynamic"
    ),
    **{
        f"PCIFE, {options}": fit(with_options(pcife_model, **options))
        for options in [
            {"n_factors": "IC2"},
            {"n_factors": 0},
            {"terms": "", "n_factors": "PC1", "center": True},
            {"terms": " + TimeEffects"},
            {"gaps": True, "n_factors": 1},
            {"weights": "EMP", "n_factors": 1},
        ]
    },
    "CCE": fit(cce_model),
    "CCE, clustered": fit(cce_model, "clustered"),
    "CCE, mean group": fit(with_options(cce_model, method="mean-group")),
    "CCE, gaps": fit(with_options(cce_model, gaps=True)),
    "CCE, a lagged outcome": fit(with_options(cce_model, "np.log(GSP) ~ lag(np.log(GSP)) + UNEMP")),
    "contrast": lambda: [panel_ife_model().fit().contrast("np.log(gdp) - np.log(pop)")],
    "wald_test": lambda: tested(panel_ife_model().fit().wald_test(np.eye(2), [5, 0])),
    "loadings_test": lambda: tested(panel_ife_model().fit().loadings_test()),
    "cd_test": lambda: tested(pcife_model().fit().cd_test()),
    "cd_test, many draws": lambda: tested(cce_model().fit().cd_test(draws=30)),
    "hausman": lambda: tested(
        pife.hausman(panel_ife_model().fit(), PCIFE.from_formula(PLAIN, world(), n_factors=2).fit())
    ),
    "factors": lambda: [
        build().fit().factors().factors for build in (panel_ife_model, pcife_model, cce_model)
    ],
    "loading_functions": lambda: [
        panel_ife_model().fit().factors(2).loading_functions({"lat": [0, 50], "lon": [20, 10]})
    ],
    "predict": lambda: [panel_ife_model(gaps=True).fit().predict(world().head(24))],
    "sensitivity": lambda: [panel_ife_model().sensitivity(n_basis=[1, 4])],
    "factor_criteria": lambda: [pcife_model().factor_criteria().loc[:"GR"]],
    "compare": lambda: [pife.compare([pcife_model().fit(), cce_model().fit()]).to_frame()],
    # The count of warnings follows the warnings, which are not promised.
    "study": lambda: [study(**STUDY).select_dtypes("number").drop(columns="n_warned")],
}


def numbers(name):
    with warnings.catch_warnings(action="ignore", category=pife.exceptions.PifeWarning):
        return np.concatenate([np.asarray(part, dtype=float).ravel() for part in CALLS[name]()])


if __name__ == "__main__":
    assert pife.__version__ == "0.1.0"
    lines = (
        f"{json.dumps(name)}: {json.dumps([float(f'{value:.12g}') for value in numbers(name)])}"
        for name in CALLS
    )
    (HERE / "numbers_0_1_0.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    study(**STUDY, folder=HERE / "stored_cells")
