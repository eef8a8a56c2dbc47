import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from tests.panels import make_panel

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED_GROWTH = Path(__file__).resolve().parents[2] / "shared" / "data" / "growth"


def require_growth_data(path):
    if not path.exists():
        reason = f"the growth data are not distributed with pife, and {path} is absent"
        (pytest.fail if os.environ.get("PIFE_REQUIRE_DATA") else pytest.skip)(reason)
    return path


@pytest.fixture(scope="session")
def growth():
    table = pd.read_csv(
        require_growth_data(SHARED_GROWTH / "growth.csv"), index_col=["iso3", "year"]
    )
    return {"full": table, "paper": table[table.paper_sample == 1], "oecd": table[table.oecd == 1]}


@pytest.fixture
def data():
    return make_panel()
