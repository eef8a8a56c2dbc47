"""The two promises: each release's calls give its numbers, and 0.1.0's stored cells are read."""

import json
import shutil

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pife.simulation import _study, study
from tests.released import calls_0_1_0, calls_0_2_0
from tests.released.calls_0_1_0 import HERE, STUDY

STORED_0_1_0 = json.loads((HERE / "numbers_0_1_0.json").read_text())
STORED_0_2_0 = json.loads((HERE / "numbers_0_2_0.json").read_text())
# These end a search where it has converged, and not at the last digit.
SEARCHED = ("PCIFE", "cd_test", "hausman", "factor", "compare", "study")
# One short call for most features. All of the calls take about fifteen seconds.
QUICK_0_2_0 = [
    "GLS",
    "GLS, jackknife of groups",
    "PanelIFE, event study",
    "PanelIFE, pretrend_test",
    "PanelIFE, long_run",
    "PanelIFE, delta_method",
    "PanelIFE, t_test and f_test",
    "CCE, half-panel jackknife",
    "CCE, automatic lags and gaps",
    "PanelIFE, trends, observed factors and gaps",
    "PCIFE, loadings",
    "PanelIFE, CR2 of groups",
    "PanelIFE, jackknife of groups",
    "CCE, jackknife of groups",
    "PanelIFE, Conley",
    "PanelIFE, two-way",
    "PanelIFE, variation_left",
    "cd_test of a column",
    "unexplained_test",
    "PanelIFE, wavelets",
    "PanelIFE, sketch with gaps",
    "PanelIFE, rotating",
]


def assert_same(found, stored, *, searched):
    tolerance = 1e-6 if searched else 1e-8
    assert_allclose(found, stored, rtol=tolerance, atol=tolerance / 100)


def test_every_call_is_stored():
    assert list(STORED_0_1_0) == list(calls_0_1_0.CALLS)
    assert list(STORED_0_2_0) == list(calls_0_2_0.CALLS)
    assert set(QUICK_0_2_0) <= set(STORED_0_2_0)


@pytest.mark.parametrize("name", calls_0_1_0.CALLS)
def test_a_call_of_0_1_0_gives_its_numbers(name):
    assert_same(calls_0_1_0.numbers(name), STORED_0_1_0[name], searched=name.startswith(SEARCHED))


@pytest.mark.slow_except(name=QUICK_0_2_0)
@pytest.mark.parametrize("name", calls_0_2_0.CALLS)
def test_a_call_of_0_2_0_gives_its_numbers(name):
    assert_same(calls_0_2_0.numbers(name), STORED_0_2_0[name], searched="PCIFE" in name)


def test_released_cells_are_read_whole_and_left_as_they_are(tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "stored_cells", tmp_path / "cells")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    monkeypatch.setattr(_study, "replicate", lambda *_: pytest.fail("a cell was run again"))
    found = study(**STUDY, folder=folder)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
    stored = pd.concat(map(pd.read_csv, before))
    order = ["n_entities", "estimator", "fit", "variable"]
    found, stored = (table.sort_values(order, ignore_index=True) for table in (found, stored))
    assert len(found) == 16
    pd.testing.assert_frame_equal(found, stored, check_dtype=False)
