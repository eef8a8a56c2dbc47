"""Progress bars appear for slow work, and can be turned off."""

import io
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from pife import CCE, PCIFE, PanelIFE, _progress
from pife._absorb import absorber
from pife.simulation import Design, Estimator, study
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


SLOW_WORK = {
    "search": lambda data: pcife_model(data).fit(n_starts=20),
    "bootstrap": lambda data: pcife_model(data).fit("bootstrap", reps=4, n_starts=1),
    "jackknife": lambda data: build("PanelIFE", "x1", data).fit("jackknife", clusters="group"),
    "study": lambda _: study([Design(30, 8)], {"CCE": Estimator(CCE, "y ~ x1")}, reps=2),
}


@pytest.fixture
def eager_bars(monkeypatch):
    """Make every bar appear at once."""
    import tqdm

    class Eager(tqdm.tqdm):
        def __init__(self, **options):
            super().__init__(**options | {"delay": 0})

    monkeypatch.setattr(tqdm, "tqdm", Eager)
    monkeypatch.setattr(_progress, "DELAY", 0)


@pytest.mark.usefixtures("eager_bars")
@pytest.mark.parametrize("work", SLOW_WORK)
def test_tqdm_disable_hides_every_bar(work, data, monkeypatch, capsys):
    monkeypatch.setenv("TQDM_DISABLE", "1")
    SLOW_WORK[work](data)
    assert not capsys.readouterr().err
    monkeypatch.setenv("TQDM_DISABLE", "0")
    SLOW_WORK[work](data)
    assert capsys.readouterr().err


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.usefixtures("eager_bars")
@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("work", SLOW_WORK)
def test_work_is_done_with_no_stream_for_a_bar(work, is_closed, data, monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", closed if is_closed else None)
    results = SLOW_WORK[work](data)
    assert np.isfinite(results["rmse"] if work == "study" else results.std_errors).all()


@pytest.mark.slow
def test_processes_start_with_no_stderr():
    code = (
        "import sys, pife; sys.stderr = None; "
        "model = pife.CCE.from_formula('life ~ gdp', pife.datasets.gapminder()); "
        "model.fit('jackknife', n_jobs=2); print(sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "None\n"
