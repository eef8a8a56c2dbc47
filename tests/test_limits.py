"""Limits on work and memory, and errors that are pife's own."""

import time
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife import CCE, PCIFE, PanelIFE
from pife.exceptions import DataError, FormulaError, OptionError, PifeError
from pife.simulation import Design, Estimator, study
from tests.panels import FLAT, build, flat_panel

pytestmark = pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
DATA = flat_panel()
HUGE = 10**12


def sum_of(n_terms):
    return " + ".join(f"c{j}" for j in range(n_terms))


def panel_ife(formula, data=DATA, **options):
    return PanelIFE.from_formula(formula, data, **FLAT, **options)


PAST_A_LIMIT = {
    "draws": lambda: build("PanelIFE", "x1", DATA).fit("bootstrap", reps=HUGE),
    "refits": lambda: build("PCIFE", "x1", DATA).fit("bootstrap", reps=HUGE),
    "permutations": lambda: build("PanelIFE", "x1", DATA).fit().loadings_test(reps=HUGE),
    "signs": lambda: build("CCE", "x1", DATA).fit().cd_test(draws=HUGE),
    "starts": lambda: build("PCIFE", "x1", DATA).fit(n_starts=HUGE),
    "replications": lambda: study(Design(9, 9), {"a": Estimator(CCE, "y ~ x1")}, reps=HUGE),
    "a design": lambda: Design(HUGE, 9).draw(),
    "terms": lambda: build("CCE", sum_of(2500), DATA),
    "a power": lambda: build("CCE", f"({sum_of(30)})**30", DATA),
    "a product": lambda: build("CCE", sum_of(30).replace("+", "*"), DATA),
    "characteristics": lambda: panel_ife(f"y ~ x1 + loadings(~ ({sum_of(30)})**30)"),
    "n_basis": lambda: panel_ife("y ~ x1 + loadings(~ z1)", flat_panel(5000, 2), n_basis=4000),
    "a tensor product": lambda: panel_ife(
        "y ~ x1 + loadings(~ C(firm):z1)", flat_panel(700, 2), n_basis=15
    ),
    "sizes": lambda: build("PanelIFE", "x1", DATA).sensitivity(n_basis=range(1, HUGE)),
    "a spline": lambda: build("CCE", f"bs(x1, df={HUGE})", DATA),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_past_a_limit_is_refused_at_once(case):
    start = time.process_time()
    with pytest.raises(PifeError, match="limit"):
        PAST_A_LIMIT[case]()
    assert time.process_time() - start < 5


def test_a_long_formula_within_the_limit():
    data = flat_panel(4, 400)
    data = data.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(1600, 600))).add_prefix("c")
    )
    found = PCIFE.from_formula(f"y ~ {sum_of(600)}", data, **FLAT, n_factors=0)
    assert found.exog_names == list(data.filter(regex=r"^c\d"))


def rotating(n_entities, n_periods, spell):
    flat = flat_panel(n_entities, spell)
    first = np.random.default_rng(0).integers(n_periods - spell + 1, size=n_entities)
    return flat.assign(year=flat.year + first.repeat(spell))


PANELS = {
    "balanced": lambda: flat_panel(6000, 20),
    "unbalanced": lambda: flat_panel(2500, 30, missing_share=0.1),
    "spells": lambda: rotating(2500, 60, 12),
    "few entities": lambda: flat_panel(900, 10),
    "long": lambda: flat_panel(30, 1500, missing_share=0.1),
}
WORK = {
    "PanelIFE": lambda d: panel_ife("y ~ x1 + x2 + loadings(~ z1 + z2)", d).fit().tidy(),
    "effects": lambda d: (
        build("PanelIFE", "x1 * x2", d, entity_effects=True, weights="w").fit().tidy()
    ),
    "plug-in": lambda d: build("PanelIFE", "x1", d).fit("plugin", n_factors=1),
    "PCIFE": lambda d: build("PCIFE", "x1 + x2", d, n_factors=1).fit(n_starts=1).factors(),
    "CCE": lambda d: build("CCE", "x1 + x2", d).fit().predict(d),
}


def check_memory_estimate(work, data, monkeypatch, *, is_tight):
    # A first run imports what is imported lazily.
    work(flat_panel(missing_share=0.1))
    tracemalloc.start()
    try:
        work(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", str(peak / 1e9))
    with pytest.raises(DataError, match="PIFE_MEMORY_LIMIT_GB"):
        work(data)
    if is_tight:
        monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", str(2.5 * peak / 1e9))
        work(data)


@pytest.mark.parametrize("panel", PANELS)
@pytest.mark.parametrize("work", WORK)
def test_the_memory_estimate_bounds_the_peak(panel, work, monkeypatch):
    is_tight = panel in {"balanced", "unbalanced", "spells"}
    check_memory_estimate(WORK[work], PANELS[panel](), monkeypatch, is_tight=is_tight)


@pytest.mark.parametrize("panel", ["balanced", "unbalanced", "short spells", "long"])
def test_the_memory_estimate_bounds_the_peak_of_gls(panel, monkeypatch):
    panels = PANELS | {
        "short spells": lambda: rotating(1500, 24, 6),
        "long": lambda: flat_panel(30, 800),
    }

    def work(data):
        build("PanelIFE", "x1 + x2", data, entity_effects=True, method="gls").fit().tidy()

    check_memory_estimate(work, panels[panel](), monkeypatch, is_tight=panel != "long")


@pytest.mark.parametrize("panel", ["balanced", "spells"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("PanelIFE", {"clusters": "group", "correction": "CR2"}),
        ("PanelIFE", {"clusters": "group", "cov_type": "jackknife"}),
        ("PanelIFE", {"clusters": "group", "cov_type": "two-way"}),
        ("PanelIFE", {"cov_type": "conley", "coordinates": ("z1", "z2"), "cutoff": 30, "lags": 1}),
        ("CCE", {"clusters": "group", "cov_type": "jackknife"}),
    ],
    ids=str,
)
def test_the_memory_estimate_bounds_the_peak_of_other_covariances(
    panel, name, options, monkeypatch
):
    def work(data):
        return build(name, "x1 + x2", data).fit(**options).variation_left

    check_memory_estimate(work, PANELS[panel](), monkeypatch, is_tight=False)


@pytest.mark.parametrize("setting", ["lots", "nan", "-1"])
def test_a_memory_limit_that_is_none(setting, monkeypatch):
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", setting)
    with pytest.raises(OptionError, match="not a positive number"):
        build("CCE", "x1", DATA)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_backends_of_joblib(backend):
    model = build("PCIFE", "x1", DATA, n_factors=1)
    expected = model.fit("bootstrap", reps=95, n_starts=1)
    with joblib.parallel_config(backend=backend):
        found = model.fit("bootstrap", reps=95, n_starts=1, n_jobs=2)
    assert_allclose(found.std_errors, expected.std_errors)


@pytest.mark.parametrize("junk", [1.5, "", ["a", "b"], {"a": 1}, np.ones((3, 2)), DATA.x1, len])
def test_an_option_of_the_wrong_type_gets_pifes_error(junk):
    model, pcife = build("PanelIFE", "x1", DATA), build("PCIFE", "x1", DATA)
    results = model.fit()
    for call in [
        *(
            lambda n=n: build("PanelIFE", "x1", DATA, **{n: junk})
            for n in ("entity", "time", "weights", "characteristics", "consecutive")
        ),
        *(lambda n=n: pcife.fit(**{n: junk}) for n in ("cov_type", "correction", "clusters")),
        lambda: pcife.fit("bootstrap", n_jobs=junk),
        lambda: model.sensitivity(basis=junk),
        lambda: results.plot_coefficients(variables=junk),
        lambda: results.plot_bootstrap(variable=junk),
        lambda: results.predict(junk),
        lambda: Estimator(CCE, "y ~ x1", fits=junk),
    ]:
        with pytest.raises(PifeError):
            call()


def test_odd_columns_get_pifes_error():
    odd = DATA.assign(
        lists=[[1]] * len(DATA), waves=DATA.x1 * 1j, days=pd.to_timedelta(DATA.year, "D")
    )
    for name in ("lists", "waves", "days"):
        for call in [
            lambda name=name: build("CCE", name, odd),
            lambda name=name: build("PCIFE", "x1", odd, weights=name),
            lambda name=name: build("CCE", "x1", odd, entity=name),
        ]:
            with pytest.raises(PifeError):
                call()
    with pytest.raises(FormulaError, match="cannot be read"):
        build("PanelIFE", "x1", DATA).fit().contrast("")
