"""Progress bars appear for slow work, and can be turned off."""

import threading
import time

import pytest

from pife import CCE, PCIFE, PanelIFE, _progress
from pife._absorb import absorber
from tests.helpers.marks import drops_rows, ignore_leverage
from tests.helpers.panels import FORMULA, MODELS, build, make_panel
from tests.helpers.pcife import pcife_model

BOTH = "y ~ x1 + x2 + EntityEffects + TimeEffects"


@pytest.mark.slow_except(shown="CCE")
@drops_rows
@ignore_leverage
@pytest.mark.parametrize(
    ("work", "shown"),
    [
        (lambda data: PCIFE.from_formula(BOTH, data, n_factors=1).fit(n_starts=2), "PCIFE: search"),
        (lambda data: PanelIFE.from_formula(FORMULA, data, n_basis=3), "PanelIFE: factoring"),
        (lambda data: CCE.from_formula("y ~ x1", data), "CCE"),
    ],
)
def test_a_slow_fit_shows_a_bar_and_a_quick_one_does_not(work, shown, monkeypatch, capsys):
    data, threads = make_panel(missing_share=0.1), threading.active_count()
    monkeypatch.setattr(_progress, "DELAY", 600)
    work(data)
    assert not capsys.readouterr().err
    assert threading.active_count() == threads
    without_singletons = absorber.without_singletons
    monkeypatch.setattr(
        absorber, "without_singletons", lambda slopes: time.sleep(0.7) or without_singletons(slopes)
    )
    monkeypatch.setattr(_progress, "DELAY", 0.1)
    work(data)
    assert shown in capsys.readouterr().err


@drops_rows
@ignore_leverage
def test_the_bar_can_be_turned_off(monkeypatch, capsys):
    model = PCIFE.from_formula(BOTH, make_panel(60, 20, missing_share=0.1), n_factors=2)
    monkeypatch.setattr(_progress, "DELAY", 0)
    model.fit(progress=False)
    assert not capsys.readouterr().err


def test_bootstrap_shows_progress(data, monkeypatch, capsys):
    import tqdm

    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    pcife_model(data).fit("bootstrap", reps=4, progress=False)
    assert not capsys.readouterr().err
    pcife_model(data).fit("bootstrap", reps=4)
    assert "0/4" in capsys.readouterr().err


@pytest.mark.parametrize("name", MODELS)
def test_the_jackknife_shows_a_bar_unless_told_not_to(name, monkeypatch):
    import tqdm

    bars, real = [], tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **given: bars.append(given) or real(**given))
    model = build(name, "x1", make_panel(36, 10))
    model.fit("jackknife", clusters="group")
    model.fit("jackknife", clusters="group", progress=False)
    assert [(bar["total"], bar["disable"]) for bar in bars] == [(9, False), (9, True)]
