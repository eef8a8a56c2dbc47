"""Fixtures and settings that all tests share."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import pife
from pife._layout import choose
from pife.datasets._growth_sources import FILES
from tests.helpers.panels import flat_panel, make_panel
from tests.helpers.references import SHARED_GROWTH, require_data

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

WARNING_FILTERS = [
    "error::pife.exceptions.PifeWarning",
    "error:::pife.*",
    # The tests' small panels have nine groups.
    "ignore:With only [0-9]+ clusters",
]


def pytest_configure(config):
    for line in WARNING_FILTERS:
        config.addinivalue_line("filterwarnings", line)


def pytest_itemcollected(item):
    """Mark a case as slow unless one of its test's `slow_except` marks describes it.

    A mark describes a case if each parameter that it names has the given value, or one of a list
    of values. So ``slow_except(name=["PCIFE", "CCE"], seed=0)`` keeps two cases in the quick set.
    """

    def describes(mark):
        return all(
            item.callspec.params[name] in (values if isinstance(values, list) else [values])
            for name, values in mark.kwargs.items()
        )

    marks = list(item.iter_markers("slow_except"))
    if marks and not any(map(describes, marks)):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def upstream():
    """The folder with the growth application's files; no test fetches them from their hosts."""
    folder = Path(os.environ.get("PIFE_DATA_DIR") or SHARED_GROWTH / "upstream")
    for name in FILES:
        require_data(folder / name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PIFE_DATA_DIR", str(folder))
        yield folder


@pytest.fixture(scope="session")
def growth(upstream):
    return {sample: pife.datasets.growth(sample) for sample in ("full", "paper", "oecd")}


@pytest.fixture
def data():
    return make_panel()


@pytest.fixture(params=["grid", "list"])
def layout(request, monkeypatch):
    """Put every panel in one layout, however many of its cells are missing."""
    monkeypatch.setattr(choose, "_LEAST_FILLED", 0 if request.param == "grid" else 2)
    return request.param


@pytest.fixture
def flat():
    """A flat frame with a column of text and one of whole numbers."""
    flat, rng = flat_panel(30, 12), np.random.default_rng(0)
    return flat.assign(
        g=rng.choice(["p", "q", "r"], len(flat)), age=rng.integers(20, 60, len(flat))
    )
