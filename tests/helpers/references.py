"""Real data, and the results that other programs gave on them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pife.datasets import gapminder

ROOT = Path(__file__).resolve().parents[2]
SHARED_DATA = ROOT.parent / "shared" / "data"
SHARED_GROWTH = SHARED_DATA / "growth"
GROWTH = "growth ~ con + gov + inv + invpri + young + fert + life + pop"
MUNNELL = "gsp ~ pcap + pc + emp + unemp"


def require_data(path):
    if not path.exists():
        reason = f"these data are not distributed with pife, and {path} is absent"
        (pytest.fail if os.environ.get("PIFE_REQUIRE_DATA") else pytest.skip)(reason)
    return path


def reference(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def munnell():
    from linearmodels.datasets import munnell

    raw = munnell.load().set_index(["STATE", "YR"])
    logs = np.log(raw[["GSP", "P_CAP", "PC", "EMP"]]).set_axis(["gsp", "pcap", "pc", "emp"], axis=1)
    return logs.assign(unemp=raw["UNEMP"])


def drop_patterned_cells(data, modulus, n_late):
    """Drop the rows that the stored references drop, by the entities' and periods' positions."""
    i, t = (pd.factorize(data.index.get_level_values(level))[0] for level in (0, 1))
    return data[((5 * i + 3 * t) % modulus != 0) & ~((i % 6 == 0) & (t < n_late))]


def munnell_peers(name):
    """Return Munnell's data under the names of a stored file, and that file's cases."""
    data = munnell().set_axis(["y", "lpcap", "lpc", "lemp", "unemp"], axis=1)
    places = reference("munnell_coordinates")[["lat", "lon"]].set_axis(data.index.unique(0))
    return data.join(places), dict(list(reference(name).groupby("options")))


def europe_and_americas():
    """The sample of tests/reference/make_groups.R."""
    data = gapminder().query("continent in ['Europe', 'Americas']")
    i, t = (pd.factorize(data.index.get_level_values(level))[0] for level in (0, 1))
    region = data.continent.astype(str) + (data.lat // 15).astype(str)
    return data.assign(region=region, w=1 + i % 3 + t % 2 / 2)
