import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import pife
from pife._layout import choose
from pife.datasets._growth_sources import FILES
from tests.panels import make_panel

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SHARED_GROWTH = SHARED_DATA / "growth"


def require_data(path):
    if not path.exists():
        reason = f"these data are not distributed with pife, and {path} is absent"
        (pytest.fail if os.environ.get("PIFE_REQUIRE_DATA") else pytest.skip)(reason)
    return path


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
