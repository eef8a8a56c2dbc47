"""The memory estimate bounds the measured peak, and a fit beyond the limit is refused."""

import tracemalloc

import numpy as np
import pytest

from pife import PanelIFE
from pife.exceptions import (
    DataError,
    OptionError,
)
from tests.helpers.marks import ignore_warnings
from tests.helpers.panels import FLAT, build, fit, flat_panel, make_panel

DATA = flat_panel()


def panel_ife(formula, data=DATA, **options):
    return PanelIFE.from_formula(formula, data, **FLAT, **options)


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
    "plug-in": lambda d: build("PanelIFE", "x1", d).fit("plugin"),
    "plug-in, given factors": lambda d: build("PanelIFE", "x1", d).fit("plugin", n_factors=1),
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


@pytest.mark.slow_except(panel="balanced")
@ignore_warnings
@pytest.mark.parametrize("panel", PANELS)
@pytest.mark.parametrize("work", WORK)
def test_the_memory_estimate_bounds_the_peak(panel, work, monkeypatch):
    is_tight = panel in {"balanced", "unbalanced", "spells"}
    check_memory_estimate(WORK[work], PANELS[panel](), monkeypatch, is_tight=is_tight)


@pytest.mark.slow_except(panel="balanced")
@ignore_warnings
@pytest.mark.parametrize("panel", ["balanced", "unbalanced", "short spells", "long"])
def test_the_memory_estimate_bounds_the_peak_of_gls(panel, monkeypatch):
    panels = PANELS | {
        "short spells": lambda: rotating(1500, 24, 6),
        "long": lambda: flat_panel(30, 800),
    }

    def work(data):
        build("PanelIFE", "x1 + x2", data, entity_effects=True, method="gls").fit().tidy()

    check_memory_estimate(work, panels[panel](), monkeypatch, is_tight=panel != "long")


@pytest.mark.slow_except(panel="balanced")
@ignore_warnings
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


@ignore_warnings
@pytest.mark.parametrize("setting", ["lots", "nan", "-1"])
def test_a_memory_limit_that_is_none(setting, monkeypatch):
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", setting)
    with pytest.raises(OptionError, match="not a positive number"):
        build("CCE", "x1", DATA)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "y ~ x1 + C(firm) + loadings(~ z1)",
            r"limit is 8 GB.*'C\(firm\)' alone makes 30,000 columns",
        ),
        ("y ~ x1 + loadings(~ C(firm))", r"30,000 columns for 'C\(firm\)'.*limit is 8 GB"),
    ],
)
def test_a_design_too_large_is_refused_before_it_is_made(formula, message):
    data = make_panel(30_000, 2)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=message):
            fit(data, formula)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6


def test_the_memory_limit_can_be_set(data, monkeypatch):
    monkeypatch.setenv("PIFE_MEMORY_LIMIT_GB", "1e-6")
    with pytest.raises(DataError, match="PIFE_MEMORY_LIMIT_GB"):
        fit(data)
